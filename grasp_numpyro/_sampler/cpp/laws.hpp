// The laws of the log variances and the priors of the shapes and τ, as `_model` states them.
#pragma once

#include "random.hpp"

namespace grasp {

GRASP_INLINE Lanes stirling_tail(Lanes x) {
  Lanes inverse = 1 / x, r = inverse * inverse;
  return inverse * (1. / 12 - r * (1. / 360 - r * (1. / 1260 - r * (1. / 1680 - r * (1. / 1188)))));
}

// x (x + 1) ... (x + 7)
GRASP_INLINE Lanes rising(Lanes x) {
  Lanes y = x * (x + 7);
  return (y * (y + 6)) * ((y + 10) * (y + 12));
}

// log Γ(x + 8)
GRASP_INLINE Lanes log_gamma_shifted(Lanes x) {
  x += 8;
  return (x - 0.5) * log_in_range(x) - x + 0.91893853320467274178 + stirling_tail(x);
}

// To about 1e-12.
inline Lanes log_gamma(Lanes x) { return log_gamma_shifted(x) - log(rising(x)); }

// log B(a, b), with the two large log-gammas cancelled by hand.
GRASP_INLINE Lanes log_beta(Lanes a, Lanes b) {
  Lanes small = min(a, b), large = max(a, b), from = large + 8, to = from + small;
  Lanes gap = (from - 0.5) * log1p(small / from) + small * (log_in_range(to) - 1);
  gap += stirling_tail(to) - stirling_tail(from);
  return log_gamma_shifted(small) - gap + log(rising(a + b) / (rising(a) * rising(b)));
}

// The asymmetric Laplace law with about the same mean and variance as a law. Only proposals use it.
struct Outline {
  Lanes centre, left, right;
};

// Sums over some log variances, whose log density is base − a·below − b·above − count·log_normaliser.
struct Statistics {
  Lanes below, above, base;
  GRASP_INLINE Lanes log_kernel(Lanes a, Lanes b) const { return base - a * below - b * above; }
};

struct Law {
  // A level that the prior lacks is `kNone`, and its log variances stay at 0.
  enum Kind { kNone, kBetaPrime, kGamma, kInverseGamma } kind;
  double log_scale;  // of the inverse gamma

  template <class Value>
  GRASP_INLINE Statistics statistics(int count, Value value) const {
    Lanes below{}, above{}, base{};
    if (kind == kBetaPrime) {
      LogProduct<1> tails;
      for (int i = 0; i < count; ++i) {
        Lanes x = value(i);
        tails.add(decay(x));
        below -= min(x, 0), above += max(x, 0);
      }
      Lanes shared = tails.total();
      return {below + shared, above + shared, base};
    }
    for (int i = 0; i < count && kind != kNone; ++i) {
      Lanes x = kind == kGamma ? value(i) : log_scale - value(i);
      (kind == kGamma ? below : above) -= x;
      base -= exp(x);
    }
    return {below, above, base};
  }

  GRASP_INLINE Lanes log_kernel(Lanes x, Lanes a, Lanes b) const {
    return statistics(1, [&](int) { return x; }).log_kernel(a, b);
  }

  GRASP_INLINE Lanes log_normaliser(Lanes a, Lanes b) const {
    if (kind == kBetaPrime) return log_beta(a, b);
    return kind == kNone ? Lanes{} : log_gamma(kind == kGamma ? a : b);
  }

  GRASP_INLINE Outline outline(Lanes a, Lanes b) const {
    // A log gamma is a log gamma of the next shape less an exponential, and ψ(1 + x) ≈ log(x + 0.56).
    constexpr double kKnee = 0.56;
    if (kind == kNone) return {Lanes{}, all(1), all(1)};
    Lanes near_a = kind == kInverseGamma ? all(1) : a + kKnee, near_b = kind == kGamma ? all(1) : b + kKnee;
    Lanes tail_a = kind == kInverseGamma ? Lanes{} : 1 / a, tail_b = kind == kGamma ? Lanes{} : 1 / b;
    Lanes both = 1 / (near_a * near_b);
    Lanes bulk = (kind == kBetaPrime ? near_a + near_b : all(1)) * both / 2;
    Lanes left = sqrt(bulk + tail_a * tail_a), right = sqrt(bulk + tail_b * tail_b);
    Lanes centre = log_scale + log_in_range(near_a * near_a * both) + (left - tail_a) - (right - tail_b);
    return {centre, left, right};
  }

  Lanes draw(Random& random, Lanes a, Lanes b) const {
    if (kind == kNone) return Lanes{};
    Lanes up = kind == kInverseGamma ? all(log_scale) : random.log_gamma(a);
    return kind == kGamma ? up : up - random.log_gamma(b);
  }
};

// The prior of t = log(value), where value^root ~ HalfCauchy(scale) and t lies in (low, high).
struct Hyperprior {
  bool free;
  double log_scale, root, low, high;

  bool is_standard() const {
    return free && root == 1 && log_scale == 0 && low == -kInfinity && high == kInfinity;
  }
  GRASP_INLINE Lanes standard(Lanes t) const { return root * t - log_scale; }

  // Up to a constant.
  GRASP_INLINE Lanes log_density(Lanes t) const {
    if (!free) return Lanes{};
    Lanes s = standard(t), density = -abs(s) - log_in_range(1 + decay(2 * s));
    return ((t > low) & (t < high)) ? density : all(-kInfinity);
  }

  // For a prior without bounds.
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
