// The Gaussian likelihood, with each coefficient in units of its own noise.
//
// For target ~ N(X β, σ² I), column j's effect is β_j |X_j| / σ, and its loudness is the log of the effect's
// prior variance. So the data notice a coefficient when its loudness is above about 0.
#pragma once

#include <memory>

#include "hierarchy.hpp"

namespace grasp {

// Left uninitialised, since a sweep makes many and lasts microseconds.
template <class T>
std::unique_ptr<T[]> scratch(size_t size) {
  return std::unique_ptr<T[]>(new T[size]);
}

inline double dot(const double* x, const double* y, int size) {
  Lanes even{}, odd{};
  int i = 0;
  for (; i + 2 * kLanes <= size; i += 2 * kLanes) {
    even += load(x + i) * load(y + i), odd += load(x + i + kLanes) * load(y + i + kLanes);
  }
  double total = sum(even + odd);
  for (; i < size; ++i) total += x[i] * y[i];
  return total;
}

// A tall system has X'X and X'target. A wide one has the columns of X, one after another, and the target.
struct System {
  bool wide;
  int columns, length;
  const double *matrix, *vector, *norms;
  double square;  // target'target
};

class Regression {
 public:
  const int size;
  double* const z;  // each effect over its prior standard deviation

  // `log_scale` is each coefficient's log prior standard deviation apart from τ, δ and λ.
  Regression(const System& system, double sigma, const double* log_scale, double* z)
      : size(system.columns),
        z(z),
        system_(system),
        sigma_(sigma),
        inverse_norm_(size),
        offset_(size),
        effect_(size),
        residual_(system.length) {
    for (int j = 0; j < size; j += kLanes) {
      // Any positive norm is valid, and an empty column needs one.
      Lanes norm = max(load(system.norms, j, size), 1e-60 * sigma);
      store(inverse_norm_.data(), j, size, 1 / norm);
      store(offset_.data(), j, size, 2 * (load(log_scale, j, size) + log(norm / sigma)));
    }
    clear();
  }

  // The loudness at τ = δ = λ = 1.
  double offset(int j) const { return offset_[j]; }
  double effect(int j) const { return effect_[j]; }
  double square() const { return system_.square / (sigma_ * sigma_); }

  // The log likelihood's slope in an effect, and minus its second derivatives.
  double gradient(int j) const {
    return inverse_norm_[j] * (system_.wide ? dot(row(j), residual_.data(), system_.length) : residual_[j]);
  }
  double gram(int i, int j) const {
    return inverse_norm_[i] * inverse_norm_[j] * (system_.wide ? dot(row(i), row(j), system_.length) : row(i)[j]);
  }
  double own_precision(int j) const {
    double length = system_.norms[j] * inverse_norm_[j];
    return length * length;
  }

  // Set every effect to 0. z is left for the caller to set.
  void clear() {
    std::fill(effect_.begin(), effect_.end(), 0);
    for (int i = 0; i < system_.length; ++i) residual_[i] = system_.vector[i] / sigma_;
  }

  void set(int j, double effect, double standardised) {
    subtract(residual_, j, effect - effect_[j]);
    effect_[j] = effect, z[j] = standardised;
  }

  // Set some effects if that raises the log likelihood by more than `threshold`.
  bool judge(int count, const int* columns, const double* effects, const double* standardised, double threshold) {
    trial_ = residual_;
    for (int i = 0; i < count; ++i) subtract(trial_, columns[i], effects[i] - effect_[columns[i]]);
    double twice = 0;
    for (int i = 0; i < system_.length && system_.wide; ++i) {
      twice += (residual_[i] - trial_[i]) * (residual_[i] + trial_[i]);
    }
    for (int i = 0; i < count && !system_.wide; ++i) {
      int j = columns[i];
      twice += (effects[i] - effect_[j]) * inverse_norm_[j] * (residual_[j] + trial_[j]);
    }
    if (!(twice / 2 > threshold)) return false;
    residual_.swap(trial_);
    for (int i = 0; i < count; ++i) effect_[columns[i]] = effects[i], z[columns[i]] = standardised[i];
    return true;
  }

 private:
  const double* row(int j) const { return system_.matrix + size_t(j) * system_.length; }

  void subtract(std::vector<double>& residual, int j, double change) const {
    // All such changes together are less than one rounding error of the noise.
    if (std::abs(change) * size < std::numeric_limits<double>::epsilon()) return;
    double* __restrict to = residual.data();
    const double *__restrict from = row(j), weight = change * inverse_norm_[j];
    for (int i = 0, length = system_.length; i < length; ++i) to[i] -= weight * from[i];
  }

  System system_;
  double sigma_;
  std::vector<double> inverse_norm_, offset_, effect_;
  // (target − Xβ)/σ in a wide system, and X' times that in a tall one.
  std::vector<double> residual_, trial_;
};

// A coefficient: a part of a hierarchy, or one of fixed prior variance, which has none.
struct Column {
  int index;
  Hierarchy* hierarchy;

  int part() const { return index - hierarchy->first; }
  double loudness(const Regression& regression) const {
    return regression.offset(index) + (hierarchy ? hierarchy->log_variance(part()) : 0);
  }
};

}  // namespace grasp
