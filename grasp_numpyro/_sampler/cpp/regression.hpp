// The Gaussian likelihood, with each coefficient in units of its own standard error.
//
// For target ~ N(X β, σ² I), column j's effect is β_j |X_j| / σ. The effect's prior variance is the column's
// signal-to-noise ratio, so the data notice a coefficient when its log SNR is above about 0.
#pragma once

#include <optional>

#include "hierarchy.hpp"
#include "narrow.hpp"
#include "products.hpp"

namespace grasp {

// A wide system has the columns of X, one after another or as `NarrowColumns`, and the target. A tall one has
// X'X and X'target, and if it is partial, only for the columns that it lists: the likelihood is then flat in
// the others. Several coefficients may share a column, and `shared` then gives the column of each. A slab
// adds rows whose target is 0, in one of which each column has an entry. `norms` includes them.
struct System {
  bool wide, partial;
  int length;
  std::optional<NarrowColumns> narrow;
  int distinct;
  const double *matrix, *vector, *norms;
  double sigma, square;   // square is target'target
  std::vector<int> rows;  // each column's row of the matrix, or −1
  const int32_t* slab_row = nullptr;
  const double* slab_weight = nullptr;

  System(const Arguments& inputs, int columns)
      : wide(inputs.has("target")),
        partial(!wide && inputs.has("indexes")),
        length(wide      ? inputs.length<double>("target")
               : partial ? inputs.length<int32_t>("indexes")
                         : inputs.length<double>("cross")),
        narrow(wide && !inputs.section("narrow").empty()
                   ? std::optional(NarrowColumns(inputs.section("narrow"), length))
                   : std::nullopt),
        distinct(!wide    ? length
                 : narrow ? narrow->count
                 : inputs.has("shared")
                     ? int(inputs.array<const double>("columns").size / std::max(length, 1))
                     : columns),
        matrix(narrow
                   ? nullptr
                   : inputs.array<const double>(wide ? "columns" : "gram", size_t(distinct) * length).data),
        vector(inputs.array<const double>(wide ? "target" : "cross", length).data),
        norms(inputs.array<const double>("norms", columns).data),
        sigma(inputs.number("sigma")),
        square(wide      ? dot(vector, vector, length)
               : partial ? 0
                         : inputs.number("square")),
        rows(columns, -1) {
    if (inputs.has("slab_row")) {
      inputs.require(!partial, "slab_row", "does not go with a partial system");
      slab_row = inputs.indexes("slab_row", columns - 1, columns).data;
      slab_weight = inputs.array<const double>("slab_weight", columns).data;
    }
    if (inputs.has("shared")) {
      std::copy_n(inputs.indexes("shared", distinct - 1, columns).data, columns, rows.begin());
      return;
    }
    if (!partial) {
      inputs.require(distinct == columns, narrow ? "narrow.centre" : "cross",
                     "must have an entry for each coefficient");
      std::iota(rows.begin(), rows.end(), 0);
      return;
    }
    // An index one past the last column is padding.
    const auto indexes = inputs.indexes("indexes", columns);
    for (int row = 0; row < length; ++row) {
      if (indexes[row] == columns) continue;
      inputs.require(rows[indexes[row]] < 0, "indexes", "lists a column twice");
      rows[indexes[row]] = row;
    }
  }
};

class Regression {
 public:
  const int size;
  double* const z;  // each effect over its prior standard deviation

  // `log_scale` is each coefficient's log prior standard deviation apart from τ, δ and λ.
  Regression(System system, const double* log_scale, double* z)
      : size(int(system.rows.size())),
        z(z),
        system_(std::move(system)),
        inverse_norm_(size),
        offset_(size),
        effect_(size),
        residual_(system_.length),
        slab_residual_(system_.slab_row ? size : 0) {
    for (int j = 0; j < size; j += kLanes) {
      // Any positive norm is valid, and an empty column needs one.
      Lanes norm = max(load(system_.norms, j, size), 1e-60 * system_.sigma);
      store(inverse_norm_.data(), j, size, 1 / norm);
      store(offset_.data(), j, size, 2 * (load(log_scale, j, size) + log(norm / system_.sigma)));
    }
    clear();
  }

  bool is_partial() const { return system_.partial; }
  bool covers(int j) const { return system_.rows[j] >= 0; }

  // The log SNR at τ = δ = λ = 1.
  double offset(int j) const { return offset_[j]; }
  double effect(int j) const { return effect_[j]; }
  double square() const { return system_.square / (system_.sigma * system_.sigma); }

  // Of a wide system: the target and the residual over σ, and a column over its norm.
  bool is_wide() const { return system_.wide; }
  int rows() const { return system_.length; }
  double target(int i) const { return system_.vector[i] / system_.sigma; }
  double residual(int i) const { return residual_[i]; }
  void normalised(int j, double* to) const {
    if (system_.narrow) system_.narrow->write(system_.rows[j], to);
    const double *from = system_.narrow ? to : row(j), factor = inverse_norm_[j];
    for (int i = 0; i < system_.length; ++i) to[i] = factor * from[i];
  }

  // A column's row of the slab, and the precision that this gives its effect.
  int slab_row(int j) const { return system_.slab_row ? system_.slab_row[j] : j; }
  double slab_precision(int j) const {
    const double weight = system_.slab_row ? system_.slab_weight[j] * inverse_norm_[j] : 0;
    return weight * weight;
  }

  // For columns that it covers: the log likelihood's slope in an effect, and minus its second derivatives.
  double gradient(int j) const {
    double total = system_.narrow ? system_.narrow->dot(system_.rows[j], residual_.data())
                   : system_.wide ? dot(row(j), residual_.data(), system_.length)
                                  : residual_[system_.rows[j]];
    if (system_.slab_row) total += system_.slab_weight[j] * slab_residual_[system_.slab_row[j]];
    return inverse_norm_[j] * total;
  }
  // `take(a, b, value)` gets those of columns[a] and columns[b], for first ≤ a < end and b ≤ a.
  template <class Take>
  void gram(const int* columns, int first, int end, Take take) const {
    auto finish = [&](int a, int b, double total) {
      const int i = columns[a], j = columns[b];
      if (system_.slab_row && system_.slab_row[i] == system_.slab_row[j]) {
        total += system_.slab_weight[i] * system_.slab_weight[j];
      }
      take(a, b, inverse_norm_[i] * inverse_norm_[j] * total);
    };
    if (system_.wide) {
      const size_t stride = system_.length;
      formed_.resize(std::max(formed_.size(), system_.narrow ? end * stride : 0));
      for (int a = 0; a < end && system_.narrow; ++a)
        system_.narrow->write(system_.rows[columns[a]], formed_.data() + a * stride);
      auto column = [&](int a) { return system_.narrow ? formed_.data() + a * stride : row(columns[a]); };
      return dots(column, first, end, system_.length, finish);
    }
    for (int a = first; a < end; ++a) {
      for (int b = 0; b <= a; ++b) finish(a, b, row(columns[a])[system_.rows[columns[b]]]);
    }
  }
  double own_precision(int j) const {
    double length = system_.norms[j] * inverse_norm_[j];
    return length * length;
  }

  // Set every effect to 0. z is left for the caller to set.
  void clear() {
    std::fill(effect_.begin(), effect_.end(), 0), std::fill(slab_residual_.begin(), slab_residual_.end(), 0);
    for (int i = 0; i < system_.length; ++i) residual_[i] = system_.vector[i] / system_.sigma;
  }

  void set(int count, const int* columns, const double* effects, const double* standardised) {
    subtract(residual_, count, columns, effects);
    for (int i = 0; i < count; ++i) {
      const int j = columns[i];
      if (system_.slab_row) slab_residual_[system_.slab_row[j]] -= slab_change(j, effects[i]);
      effect_[j] = effects[i], z[j] = standardised[i];
    }
  }
  void set(int j, double effect, double standardised) { set(1, &j, &effect, &standardised); }

  // Set some effects if that raises the log likelihood by more than `threshold`. Says whether it did.
  bool set_if_accepted(int count, const int* columns, const double* effects, const double* standardised,
                       double threshold) {
    trial_ = residual_;
    subtract(trial_, count, columns, effects);
    double twice = 0;
    for (int i = 0; i < system_.length && system_.wide; ++i) {
      twice += (residual_[i] - trial_[i]) * (residual_[i] + trial_[i]);
    }
    for (int i = 0; i < count && !system_.wide; ++i) {
      const int j = columns[i], at = system_.rows[j];
      if (at >= 0) twice += (effects[i] - effect_[j]) * inverse_norm_[j] * (residual_[at] + trial_[at]);
    }
    slab_before_.resize(system_.slab_row ? count : 0);
    for (int i = 0; i < int(slab_before_.size()); ++i) {
      double& now = slab_residual_[system_.slab_row[columns[i]]];
      const double change = slab_change(columns[i], effects[i]);
      slab_before_[i] = now, twice += change * (2 * now - change), now -= change;
    }
    if (!(twice / 2 > threshold)) {
      for (int i = int(slab_before_.size()); i--;)
        slab_residual_[system_.slab_row[columns[i]]] = slab_before_[i];
      return false;
    }
    residual_.swap(trial_);
    for (int i = 0; i < count; ++i) effect_[columns[i]] = effects[i], z[columns[i]] = standardised[i];
    return true;
  }

 private:
  const double* row(int j) const { return system_.matrix + size_t(system_.rows[j]) * system_.length; }

  double slab_change(int j, double effect) const {
    return system_.slab_weight[j] * inverse_norm_[j] * (effect - effect_[j]);
  }

  // Take the changes to some effects from a residual, four rows at a time.
  void subtract(std::vector<double>& residual, int count, const int* columns, const double* effects) const {
    // All changes below this together are less than one rounding error of the noise.
    const double negligible = std::numeric_limits<double>::epsilon() / size;
    int rows[4], found = 0;
    double weights[4];
    for (int i = 0; i < count; ++i) {
      const int j = columns[i];
      if (!covers(j)) continue;
      const double change = effects[i] - effect_[j];
      rows[found] = system_.rows[j], weights[found] = change * inverse_norm_[j];
      found += !(std::abs(change) < negligible);
      if (found == 4) subtract<4>(residual.data(), rows, weights), found = 0;
    }
    if (found & 2) subtract<2>(residual.data(), rows, weights);
    if (found & 1) subtract<1>(residual.data(), rows + found - 1, weights + found - 1);
  }

  template <int count>
  GRASP_INLINE void subtract(double* residual, const int* at, const double* weights) const {
    if (system_.narrow) return system_.narrow->subtract<count>(residual, at, weights);
    const double* rows[count];
    for (int k = 0; k < count; ++k) rows[k] = system_.matrix + size_t(at[k]) * system_.length;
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
  std::vector<double> inverse_norm_, offset_, effect_;
  // (target − Xβ)/σ in a wide system, and X' times that in a tall one.
  std::vector<double> residual_, trial_;
  std::vector<double> slab_residual_, slab_before_;
  mutable std::vector<double> formed_;  // some columns of a narrow system
};

// A coefficient: a part of a hierarchy, or one of fixed prior variance, which has none.
struct Column {
  int index;
  Hierarchy* hierarchy;

  int part() const { return index - hierarchy->first; }
  GRASP_INLINE double log_snr(const Regression& regression) const {
    return regression.offset(index) + (hierarchy ? hierarchy->log_variance(part()) : 0);
  }
};

}  // namespace grasp
