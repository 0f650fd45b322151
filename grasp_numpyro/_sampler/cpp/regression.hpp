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
    return inverse_norm_[i] * inverse_norm_[j] *
           (system_.wide ? dot(row(i), row(j), system_.length) : row(i)[j]);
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
    subtract(residual_, 1, &j, &effect);
    effect_[j] = effect, z[j] = standardised;
  }

  // Set some effects if that raises the log likelihood by more than `threshold`.
  bool judge(int count, const int* columns, const double* effects, const double* standardised,
             double threshold) {
    trial_ = residual_;
    subtract(trial_, count, columns, effects);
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

  // Take the changes to some effects from a residual, four rows at a time.
  void subtract(std::vector<double>& residual, int count, const int* columns, const double* effects) const {
    // All changes below this together are less than one rounding error of the noise.
    const double negligible = std::numeric_limits<double>::epsilon() / size;
    const double* rows[4];
    double weights[4];
    int found = 0;
    for (int i = 0; i < count; ++i) {
      const int j = columns[i];
      const double change = effects[i] - effect_[j];
      rows[found] = row(j), weights[found] = change * inverse_norm_[j];
      found += !(std::abs(change) < negligible);
      if (found == 4) subtract<4>(residual.data(), rows, weights), found = 0;
    }
    if (found & 2) subtract<2>(residual.data(), rows, weights);
    if (found & 1) subtract<1>(residual.data(), rows + found - 1, weights + found - 1);
  }

  template <int count>
  GRASP_INLINE void subtract(double* residual, const double* const* rows, const double* weights) const {
    const int length = system_.length;
    int i = 0;
    for (; i + kLanes <= length; i += kLanes) {
      Lanes value = load(residual + i);
      for (int k = 0; k < count; ++k) value -= weights[k] * load(rows[k] + i);
      store(residual + i, value);
    }
    for (; i < length; ++i) {
      for (int k = 0; k < count; ++k) residual[i] -= weights[k] * rows[k][i];
    }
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
