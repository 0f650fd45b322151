// The priors of the shapes and of τ, as `_model/hyperpriors.py` states them.
#pragma once

#include "expression.hpp"
#include "random.hpp"

namespace grasp {

// The prior of t = log(value) on (low, high): value^root ~ HalfCauchy(scale), or any other log density.
struct Hyperprior {
  bool learned = false;
  double log_scale = 0, root = 1, low = -kInfinity, high = kInfinity;
  Expression other;

  Hyperprior() = default;

  // No settings mean that the quantity is held.
  explicit Hyperprior(const Arguments& settings) : learned(!settings.empty()) {
    if (!learned) return;
    if (settings.has("half_cauchy_root")) {
      log_scale = settings.number("half_cauchy_log_scale"), root = settings.number("half_cauchy_root");
      settings.require(std::isfinite(log_scale), "half_cauchy_log_scale", "must be finite");
      settings.require(root > 0 && root < kInfinity, "half_cauchy_root", "must be finite and above 0");
    } else {
      other = Expression(settings.section("log_density"), 1, 1);
    }
    const auto bounds = settings.array<const double>("log_bounds", 2);
    low = bounds[0], high = bounds[1];
    settings.require(low < high, "log_bounds", "must increase");
  }

  bool is_half_cauchy() const { return learned && !other.exists() && low == -kInfinity && high == kInfinity; }
  bool is_standard() const { return is_half_cauchy() && root == 1 && log_scale == 0; }
  GRASP_INLINE Lanes standard(Lanes t) const { return root * t - log_scale; }

  // Up to a constant.
  GRASP_INLINE Lanes log_density(Lanes t) const {
    if (!learned) return Lanes{};
    Lanes s = standard(t), density = other.exists() ? other(t) : -abs(s) - log_in_range(1 + decay(2 * s));
    return ((t > low) & (t < high)) ? density : all(-kInfinity);
  }

  // Only where `is_half_cauchy`.
  Lanes draw(Random& random) const { return (log(abs(random.cauchy())) + log_scale) / root; }
};

// The log density of a pair of log shapes, up to a constant.
GRASP_INLINE Lanes log_density(const Hyperprior* priors, Lanes log_a, Lanes a, Lanes log_b, Lanes b) {
  // The usual priors need no exponential beyond the shapes themselves.
  if (priors[0].is_standard() && priors[1].is_standard())
    return log_a + log_b - log((1 + a * a) * (1 + b * b));
  return priors[0].log_density(log_a) + priors[1].log_density(log_b);
}

}  // namespace grasp
