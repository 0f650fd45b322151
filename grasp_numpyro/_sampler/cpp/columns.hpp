// A new λ for one column, with its coefficient integrated out.
#pragma once

#include "regression.hpp"

namespace grasp {

// A table loses as many digits as a variance in it has, so a louder coefficient is held and not integrated
// out. No move that integrates takes a column across this limit, which keeps each of them exact.
constexpr int kLoudestIntegrated = 18;

// The new log λ², for a loudness of `rest` + log λ².
// The likelihood is exp(slope·effect − precision·effect²/2).
inline double choose_local(Random& random, const ScalePrior& prior, double x, double rest, double precision,
                           double slope) {
  Candidates candidates(random, prior, x, rest);
  Lanes loudness = rest + candidates.values;
  Lanes variance = loudness < double(kLoudestIntegrated) ? exp(loudness) : all(kNaN);
  Lanes shrink = 1 / (1 + variance * precision);
  return candidates.choose(random, 0.5 * slope * slope * variance * shrink, sqrt(shrink));
}

// Choose each λ of group g and draw its coefficient, given all other coefficients.
inline void update_columns(Random& random, Hierarchy& h, int g, Regression& regression) {
  const ScalePrior prior = h.local.prior_of(g);
  Lanes noise{};
  for (int i = 0; i < h.size_of(g); ++i) {
    if (i % kLanes == 0) noise = random.normal();
    int part = h.parts_of(g)[i], j = h.first + part;
    double rest = regression.offset(j) + h.above(g), &x = h.local.x[part];
    if (!(rest + x < kLoudestIntegrated)) continue;
    double precision = regression.own_precision(j),
           slope = regression.gradient(j) + precision * regression.effect(j);
    x = choose_local(random, prior, x, rest, precision, slope);
    double sd = std::exp((rest + x) / 2), shrink = 1 / (1 + sd * sd * precision);
    double z = sd * slope * shrink + noise[i % kLanes] * std::sqrt(shrink);
    regression.set(j, sd * z, z);
  }
}

}  // namespace grasp
