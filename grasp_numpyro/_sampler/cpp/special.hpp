// The log gamma and log beta functions, where the smallest argument is below 1e38.
#pragma once

#include "lanes.hpp"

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
  Lanes share = small / from, gap = (from - 0.5) * log1p(share) + small * (log_in_range(to) - 1);
  gap += stirling_tail(to) - stirling_tail(from);
  // Far below the size at which a rising product overflows, the ratio of two depends on `share` alone.
  Lanes capped = min(large, 1e30), both = large < 1e30 ? a + b : capped * (1 + share);
  return log_gamma_shifted(small) - gap + log(rising(both) / rising(capped) / rising(small));
}

}  // namespace grasp
