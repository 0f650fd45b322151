// The laws of the log variances, as `_model/laws.py` states them.
#pragma once

#include "expression.hpp"
#include "random.hpp"

namespace grasp {

// The asymmetric Laplace distribution with about the mean and the variance of a law. Only proposals use it.
struct AsymmetricLaplace {
  Lanes centre, left, right;
};

// Sums over some log variances, whose log density is base − a·below − b·above − count·log_normaliser.
struct Statistics {
  Lanes below, above, base;
  GRASP_INLINE Lanes log_kernel(Lanes a, Lanes b) const { return base - a * below - b * above; }
};

// The methods of a law that has no C++ of its own.
struct LawExpressions {
  Expression statistics, log_normaliser, approximation;

  explicit LawExpressions(const Arguments& settings)
      : statistics(settings.section("statistics"), 1, 3),
        log_normaliser(settings.section("log_normaliser"), 2, 1),
        approximation(settings.section("approximation"), 2, 3) {}
};

struct Law {
  // `kNone` stands for scales that the prior lacks, or that a move holds.
  enum Kind { kNone, kBetaPrime, kGamma, kInverseGamma, kExpressions } kind = kNone;
  double log_scale = 0;  // of the inverse gamma
  const LawExpressions* expressions = nullptr;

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
      if (kind == kExpressions) {
        Lanes x = value(i), each[3];
        expressions->statistics.evaluate(&x, each);
        below += each[0], above += each[1], base += each[2];
        continue;
      }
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
    if (kind == kExpressions) return expressions->log_normaliser(a, b);
    return kind == kNone ? Lanes{} : log_gamma(kind == kGamma ? a : b);
  }

  GRASP_INLINE AsymmetricLaplace approximation(Lanes a, Lanes b) const {
    if (kind == kNone) return {Lanes{}, all(1), all(1)};
    if (kind == kExpressions) {
      Lanes shapes[] = {a, b}, found[3];
      expressions->approximation.evaluate(shapes, found);
      return {found[0], found[1], found[2]};
    }
    // A log gamma is a log gamma of the next shape less an exponential, and ψ(1 + x) ≈ log(x + 0.56).
    constexpr double kShift = 0.56;
    Lanes near_a = kind == kInverseGamma ? all(1) : a + kShift, near_b = kind == kGamma ? all(1) : b + kShift;
    Lanes tail_a = kind == kInverseGamma ? Lanes{} : 1 / a, tail_b = kind == kGamma ? Lanes{} : 1 / b;
    Lanes both = 1 / (near_a * near_b);
    Lanes bulk = (kind == kBetaPrime ? near_a + near_b : all(1)) * both / 2;
    Lanes left = sqrt(bulk + tail_a * tail_a), right = sqrt(bulk + tail_b * tail_b);
    Lanes centre = log_scale + log_in_range(near_a * near_a * both) + (left - tail_a) - (right - tail_b);
    return {centre, left, right};
  }

  bool can_draw() const { return kind != kExpressions; }

  Lanes draw(Random& random, Lanes a, Lanes b) const {
    if (kind == kNone) return Lanes{};
    Lanes up = kind == kInverseGamma ? all(log_scale) : random.log_gamma(a);
    return kind == kGamma ? up : up - random.log_gamma(b);
  }
};

// A law with its shapes.
struct ScalePrior {
  Law law;
  Lanes a, b;
  AsymmetricLaplace approximation;

  ScalePrior() = default;
  ScalePrior(Law law, double log_a, double log_b)
      : law(law), a(exp(all(log_a))), b(exp(all(log_b))), approximation(law.approximation(a, b)) {}
  GRASP_INLINE Lanes log_kernel(Lanes x) const { return law.log_kernel(x, a, b); }
};

}  // namespace grasp
