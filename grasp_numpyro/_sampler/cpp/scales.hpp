// The paper's conditional updates of λ², δ² and τ² given the coefficients.
//
// A log variance x over `count` coefficients has the likelihood exp(−count·x/2 − energy·e^−x).
#pragma once

#include "hierarchy.hpp"

namespace grasp {

// Neal's slice sampler, shrinking a randomly placed interval.
template <class Prior>
Lanes slice_scale(Random& random, Prior log_prior, Lanes x, Lanes count, Lanes log_energy) {
  auto log_density = [&](Lanes at) { return log_prior(at) - count * at / 2 - exp(log_energy - at); };
  Lanes level = log_density(x) + random.log_uniform(), width = 12 / sqrt(max(count, 1));
  Lanes low = x - width * random.uniform(), high = low + width, found = x;
  Mask open = ~Mask{};
  for (int shrinks = 0; shrinks < 200 && any(open); ++shrinks) {
    Lanes point = low + (high - low) * random.uniform();
    // A hyperprior can be +∞ where its argument has underflowed.
    Lanes height = log_density(point);
    Mask inside = open & (height > level) & (height < kInfinity);
    low = point < x ? point : low, high = point < x ? high : point;
    found = inside ? point : found;
    open &= ~inside;
  }
  return found;
}

inline Lanes draw_scale(Random& random, Law law, Lanes a, Lanes b, Lanes x, Lanes count, Lanes log_energy) {
  if (law.kind != Law::kBetaPrime && law.kind != Law::kInverseGamma) {
    return slice_scale(random, [&](Lanes at) { return law.log_kernel(at, a, b); }, x, count, log_energy);
  }
  // Under the beta prime, ν ~ IG(a + b, 1 + e^−x) is drawn here and never kept, so it cannot go stale.
  Lanes log_rate = law.kind == Law::kBetaPrime ? random.log_gamma(a + b) - softplus(-x) : all(law.log_scale);
  return log_add(log_rate, log_energy) - random.log_gamma(b + count / 2);
}

inline double draw_tau(Random& random, const Hyperprior& prior, double tau, double count, double log_energy) {
  if (prior.is_half_cauchy() && prior.root == 1) {
    double unit = 2 * prior.log_scale;  // τ²/scale² ~ BetaPrime(½, ½)
    Law law{Law::kBetaPrime};
    return unit +
           draw_scale(random, law, all(.5), all(.5), all(tau - unit), all(count), all(log_energy - unit))[0];
  }
  auto log_prior = [&](Lanes at) { return prior.log_density(at / 2); };
  return slice_scale(random, log_prior, all(tau), all(count), all(log_energy))[0];
}

// Draw λ², δ² and τ² in turn with β held. z is β over its prior standard deviation, before and after.
inline void update_scales(Random& random, Hierarchy& h, double* z) {
  const Grouping& groups = *h.groups;
  const int parts = groups.parts;
  for (int first = 0; first < parts && h.local.learned; first += kLanes) {
    auto shape = [&](int which) {
      return exp(
          gather(first, parts, [&](int part) { return h.local.log_shape(which, groups.cell_of(part)); }));
    };
    Lanes old = load(h.local.x, first, parts), own = load(z, first, parts);
    Lanes drawn = draw_scale(random, h.local.law, shape(0), shape(1), old, all(1), log(own * own / 2) + old);
    store(h.local.x, first, parts, drawn);
    store(z, first, parts, own * exp((old - drawn) / 2));
  }

  // Only groups of one layer are independent given the rest.
  for (int first = 0, end; first < groups.count && h.group.learned; first = end) {
    end = first + 1;
    while (end < std::min(first + kLanes, groups.count) && groups.layer_of(end) == groups.layer_of(first))
      ++end;
    auto each_z = [&](int g, auto visit) {
      for (int i = 0; i < groups.size_of(g); ++i) visit(z[groups.parts_of(g)[i]]);
    };
    auto shape = [&](int which) {
      return exp(gather(first, end, [&](int g) { return h.group.log_shape(which, g); }));
    };
    Lanes old = load(h.group.x, first, end),
          count = gather(first, end, [&](int g) { return groups.size_of(g); });
    Lanes energy = gather(first, end, [&](int g) {
      double total = 0;
      each_z(g, [&](double own) { total += own * own / 2; });
      return total;
    });
    Lanes drawn = draw_scale(random, h.group.law, shape(0), shape(1), old, count, log(energy) + old);
    Lanes factor = exp((old - drawn) / 2);
    store(h.group.x, first, end, drawn);
    for (int g = first; g < end; ++g) each_z(g, [&](double& own) { own *= factor[g - first]; });
  }

  if (h.tau_prior.learned) {
    double energy = std::inner_product(z, z + parts, z, 0.0) / 2, old = *h.tau;
    *h.tau = draw_tau(random, h.tau_prior, old, parts, std::log(energy) + old);
    double factor = std::exp((old - *h.tau) / 2);
    for (int part = 0; part < parts; ++part) z[part] *= factor;
  }
}

}  // namespace grasp
