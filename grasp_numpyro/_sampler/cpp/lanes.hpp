// Four doubles at a time, and the elementary functions on them. Each is accurate to a few rounding errors.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#define GRASP_INLINE inline __attribute__((always_inline))

namespace grasp {

constexpr int kLanes = 4;
using Lanes = double __attribute__((vector_size(8 * kLanes)));
using Bits = uint64_t __attribute__((vector_size(8 * kLanes)));
using Mask = decltype(Lanes{} < Lanes{});

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kPi = 3.14159265358979323846;

GRASP_INLINE Lanes all(double x) { return Lanes{x, x, x, x}; }
GRASP_INLINE bool any(Mask m) { return (m[0] | m[1]) | (m[2] | m[3]); }
GRASP_INLINE double sum(Lanes x) { return (x[0] + x[1]) + (x[2] + x[3]); }
GRASP_INLINE int padded(int count) { return (count + kLanes - 1) / kLanes * kLanes; }

// Left uninitialised, since a sweep makes many and lasts microseconds.
template <class T>
std::unique_ptr<T[]> scratch(size_t size) {
  return std::unique_ptr<T[]>(new T[size]);
}

GRASP_INLINE Lanes load(const double* from) {
  Lanes x;
  std::memcpy(&x, from, sizeof x);
  return x;
}
#ifdef __AVX2__
GRASP_INLINE Lanes load(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
GRASP_INLINE Lanes load(const int8_t* from) {
  int32_t bytes;
  std::memcpy(&bytes, from, sizeof bytes);
  return _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(_mm_cvtsi32_si128(bytes)));
}
#else
GRASP_INLINE Lanes load(const float* from) { return Lanes{from[0], from[1], from[2], from[3]}; }
GRASP_INLINE Lanes load(const int8_t* from) {
  return Lanes{1. * from[0], 1. * from[1], 1. * from[2], 1. * from[3]};
}
#endif
GRASP_INLINE void store(double* to, Lanes x) { std::memcpy(to, &x, sizeof x); }

// value(i) for i from `first`. Lanes at or past `end` repeat the last entry.
template <class Value>
GRASP_INLINE Lanes gather(int first, int end, Value value) {
  auto at = [&](int lane) -> double { return value(std::min(first + lane, end - 1)); };
  return Lanes{at(0), at(1), at(2), at(3)};
}
GRASP_INLINE Lanes load(const double* from, int first, int end) {
  return first + kLanes <= end ? load(from + first) : gather(first, end, [&](int i) { return from[i]; });
}
GRASP_INLINE void store(double* to, int first, int end, Lanes x) {
  if (first + kLanes <= end) return store(to + first, x);
  for (int i = first; i < end; ++i) to[i] = x[i - first];
}

// A NaN in the first argument comes through.
GRASP_INLINE Lanes max(Lanes x, Lanes y) { return y > x ? y : x; }
GRASP_INLINE Lanes min(Lanes x, Lanes y) { return y < x ? y : x; }
GRASP_INLINE Lanes max(Lanes x, double y) { return max(x, all(y)); }
GRASP_INLINE Lanes min(Lanes x, double y) { return min(x, all(y)); }
GRASP_INLINE Lanes abs(Lanes x) { return Lanes(Bits(x) & (~uint64_t{0} >> 1)); }
GRASP_INLINE Lanes where(Mask m, Lanes x) { return Lanes(Bits(x) & Bits(m)); }
GRASP_INLINE Mask is_finite(Lanes x) { return abs(x) < kInfinity; }

GRASP_INLINE Lanes sqrt(Lanes x) {
  return Lanes{std::sqrt(x[0]), std::sqrt(x[1]), std::sqrt(x[2]), std::sqrt(x[3])};
}

constexpr double kLog2High = 6.93147180369123816490e-01, kLog2Low = 1.90821492927058770002e-10;

// e^x for |x| up to 708.
GRASP_INLINE Lanes exp_in_range(Lanes x) {
  constexpr double kRounder = 0x1.8p52;  // adding it leaves the nearest integer in the lowest bits
  Lanes shifted = x * 1.44269504088896340736 + kRounder, k = shifted - kRounder;
  Lanes r = (x - k * kLog2High) - k * kLog2Low, r2 = r * r, r4 = r2 * r2;
  Lanes low = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
  Lanes middle = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
  Lanes high = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
  Lanes series = low + r4 * (middle + r4 * (high + r4 * (1. / 479001600)));
  return series * Lanes((Bits(shifted) + 1023) << 52);
}

GRASP_INLINE Lanes exp(Lanes x) { return x > 709 ? all(kInfinity) : where(~(x < -708), exp_in_range(x)); }

// e^-|x|
GRASP_INLINE Lanes decay(Lanes x) { return exp_in_range(max(-abs(x), -708)); }

// log x for a normal, finite x above 0.
GRASP_INLINE Lanes log_in_range(Lanes x) {
  constexpr uint64_t kRootHalf = 0x3FE6A09E667F3BCD, kOne = 0x3FF0000000000000;
  Bits exponent = (Bits(x) + (kOne - kRootHalf)) >> 52;
  Lanes m = Lanes(Bits(x) - (exponent << 52) + kOne);
  Lanes k = Lanes(exponent | 0x4330000000000000) - (0x1p52 + 1023);
  Lanes s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
  Lanes low = (2. / 3 + s2 * (2. / 5)) + s4 * (2. / 7 + s2 * (2. / 9));
  Lanes high = (2. / 11 + s2 * (2. / 13)) + s4 * (2. / 15 + s2 * (2. / 17));
  return k * kLog2High + ((2 * s + k * kLog2Low) + s * s2 * (low + s8 * (high + s8 * (2. / 19))));
}

GRASP_INLINE Lanes log(Lanes x) {
  Lanes outside = x > 1 ? x : x >= 0 ? all(-kInfinity) : all(kNaN);
  return ((x >= std::numeric_limits<double>::min()) & (x < kInfinity)) ? log_in_range(x) : outside;
}

GRASP_INLINE Lanes log1p(Lanes x) {
  Lanes y = 1 + x;
  return log(y) + (x - (y - 1)) / y;
}

GRASP_INLINE Lanes softplus(Lanes x) { return max(x, 0) + log1p(decay(x)); }
GRASP_INLINE Lanes log_add(Lanes x, Lanes y) { return max(x, y) + log1p(decay(x - y)); }

// sin(πx) for |x| up to ½.
GRASP_INLINE Lanes sin_pi(Lanes x) {
  Lanes angle = kPi * x, square = angle * angle, series = all(1);
#pragma GCC unroll 10
  for (int n = 20; n > 0; n -= 2) series = 1 - (square * (1. / (n * (n + 1)))) * series;
  return angle * series;
}

// The sum of log(1 + x) over many x in [0, e^bound], for the price of few logarithms.
template <int bound>
class LogProduct {
 public:
  GRASP_INLINE void add(Lanes x) {
    excess_ = excess_ * (1 + x) + x;
    if (++count_ == 600 / bound) logs_ += log1p(excess_), excess_ = Lanes{}, count_ = 0;
  }
  GRASP_INLINE Lanes total() const { return logs_ + log1p(excess_); }

 private:
  Lanes logs_{}, excess_{};
  int count_ = 0;
};

}  // namespace grasp
