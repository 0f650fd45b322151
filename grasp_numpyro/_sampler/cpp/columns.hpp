// A new λ for one column, with its coefficient integrated out.
#pragma once

#include "candidates.hpp"
#include "order.hpp"
#include "regression.hpp"

namespace grasp {

// A tableau loses as many digits as a variance in it has, so a coefficient with a larger log SNR is held
// and not integrated out. No move that integrates takes a column across this limit, which keeps each of them
// exact.
constexpr int kLargestIntegrated = 18;

// The new log λ², for a log SNR of `rest` + log λ².
// The likelihood is exp(slope·effect − precision·effect²/2).
inline double choose_local(Random& random, const ScalePrior& prior, double x, double rest, double precision,
                           double slope) {
  Candidates candidates(random, prior, x, all(rest));
  Lanes log_snr = rest + candidates.values;
  Lanes variance = log_snr < double(kLargestIntegrated) ? exp(log_snr) : all(kNaN);
  Lanes shrink = 1 / (1 + variance * precision);
  return candidates.values[candidates.choose(random, 0.5 * slope * slope * variance * shrink, sqrt(shrink))];
}

// Choose the λ of each included part of cell g, and draw its coefficient given all others.
// A coefficient that the likelihood does not cover is partly centred instead, as in `Centred`.
template <class Included>
void update_columns(Random& random, Hierarchy& h, int g, Regression& regression, Order order,
                    Included included) {
  const ScalePrior prior = h.local.prior_of(g);
  Lanes noise{};
  int draws = 0;
  order.for_each(h.groups->size_of(g), [&](int i) {
    const int part = h.groups->parts_of(g)[i], j = h.first + part;
    double rest = regression.offset(j) + h.above(part), &x = h.local.x[part];
    if (!included(part) || !(rest + x < kLargestIntegrated)) return;
    if (!regression.covers(j)) {
      const double w = regression.z[j] * std::sqrt(1 + std::exp(rest + x));
      x = choose_local(random, prior, x, rest, 1, w);
      const double sd = std::exp((rest + x) / 2), z = w / std::sqrt(1 + sd * sd);
      return regression.set(j, sd * z, z);
    }
    if (draws % kLanes == 0) noise = random.normal();
    const double precision = regression.own_precision(j);
    const double slope = regression.gradient(j) + precision * regression.effect(j);
    x = choose_local(random, prior, x, rest, precision, slope);
    const double sd = std::exp((rest + x) / 2), shrink = 1 / (1 + sd * sd * precision);
    const double z = sd * slope * shrink + noise[draws++ % kLanes] * std::sqrt(shrink);
    regression.set(j, sd * z, z);
  });
}

}  // namespace grasp
