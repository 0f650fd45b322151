// Random variates from four xoshiro256++ generators (Blackman and Vigna, 2021), seeded by SplitMix64.
#pragma once

#include "lanes.hpp"

namespace grasp {

class Random {
 public:
  explicit Random(uint64_t seed) {
    for (Bits& word : state_) {
      for (int lane = 0; lane < kLanes; ++lane) {
        uint64_t x = seed += 0x9E3779B97F4A7C15;
        x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9;
        x = (x ^ (x >> 27)) * 0x94D049BB133111EB;
        word[lane] = x ^ (x >> 31);
      }
    }
  }

  GRASP_INLINE Bits bits() {
    auto& [s0, s1, s2, s3] = state_;
    Bits result = rotated(s0 + s3, 23) + s0, shifted = s1 << 17;
    s2 ^= s0, s3 ^= s1, s1 ^= s2, s0 ^= s3;
    s2 ^= shifted, s3 = rotated(s3, 45);
    return result;
  }

  // On the open interval (0, 1), and symmetric about ½.
  GRASP_INLINE Lanes uniform() { return Lanes((bits() >> 12) | 0x3FF0000000000000) - (1 - 0x1p-53); }
  GRASP_INLINE Lanes symmetric() { return 2 * uniform() - 1; }
  GRASP_INLINE Lanes log_uniform() { return log_in_range(uniform()); }

  // By Box and Muller.
  Lanes normal() {
    Lanes radius = sqrt(-2 * log_uniform());
    return radius * sin_pi(uniform() - 0.5);
  }

  Lanes cauchy() {
    Lanes angle = uniform() - 0.5;
    return sin_pi(angle) / sin_pi(0.5 - abs(angle));
  }

  // Marsaglia and Tsang's step gives Gamma(shape + 1), and a uniform takes it down by one without underflow.
  Lanes log_gamma(Lanes shape) {
    Lanes d = shape + 2. / 3, spread = 1 / sqrt(9 * d), log_cube{};
    for (Mask open = ~Mask{}; any(open);) {
      Lanes x = normal(), root = 1 + x * spread, proposed = 3 * log(root);
      log_cube = open ? proposed : log_cube;
      // Written as a rejection, so that a NaN shape ends the loop and comes out as NaN.
      open &= (root <= 0) | (log_uniform() > x * x / 2 + d * (1 - root * root * root + proposed));
    }
    return log(d) + log_cube + log_uniform() / shape;
  }

 private:
  static GRASP_INLINE Bits rotated(Bits x, int by) { return (x << by) | (x >> (64 - by)); }
  Bits state_[4];
};

}  // namespace grasp
