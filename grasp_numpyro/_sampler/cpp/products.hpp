// Products of small matrices, and the cross-products of one whose rows must first be shifted and scaled.
//
// docs/sampler.md compares them with BLAS and Eigen.
#pragma once

#include <vector>

#include "lanes.hpp"

namespace grasp {

inline double dot(const double* x, const double* y, int size) {
  Lanes even{}, odd{};
  int i = 0;
  for (; i + 2 * kLanes <= size; i += 2 * kLanes) {
    even += load(x + i) * load(y + i), odd += load(x + i + kLanes) * load(y + i + kLanes);
  }
  double total = sum(even + odd);
  for (; i < size; ++i) total += x[i] * y[i];
  return total;
}

// A tile of sums stays in the registers.
constexpr int kTileRows = 4, kTileLanes = 3, kTileColumns = kTileLanes * kLanes;
inline int whole_tiles(int columns) { return (columns + kTileColumns - 1) / kTileColumns * kTileColumns; }

// `take(a, b, value)` gets the dot product of vector(a) and vector(b), for first ≤ a < end and b ≤ a.
template <class Vector, class Take>
void dots(Vector vector, int first, int end, int length, Take take) {
  for (int b = 0; b < end; b += kTileLanes) {
    for (int a = std::max(first, b); a < end; a += kTileRows) {
      const double *left[kTileRows], *right[kTileLanes];
      for (int r = 0; r < kTileRows; ++r) left[r] = vector(std::min(a + r, end - 1));
      for (int c = 0; c < kTileLanes; ++c) right[c] = vector(std::min(b + c, end - 1));
      Lanes sums[kTileRows][kTileLanes] = {};
      int i = 0;
      for (; i + kLanes <= length; i += kLanes) {
        for (int r = 0; r < kTileRows; ++r) {
          for (int c = 0; c < kTileLanes; ++c) sums[r][c] += load(left[r] + i) * load(right[c] + i);
        }
      }
      double totals[kTileRows][kTileLanes];
      for (int r = 0; r < kTileRows; ++r) {
        for (int c = 0; c < kTileLanes; ++c) totals[r][c] = sum(sums[r][c]);
      }
      for (int r = 0; r < kTileRows && a + r < end; ++r) {
        for (int c = 0; c < kTileLanes && b + c <= a + r; ++c) {
          for (int k = i; k < length; ++k) totals[r][c] += left[r][k] * right[c][k];
          take(a + r, b + c, totals[r][c]);
        }
      }
    }
  }
}

// A matrix whose entry (i, k) is at i · down + k · across.
struct Strided {
  const double* values;
  int down, across;
};

// Add to the tile of `out` at (i, c) that of left · right. The rows of `out` and `right` are `stride` apart.
template <int rows>
GRASP_INLINE void add_tile(double* out, int i, int c, Strided left, const double* right, int terms,
                           int stride) {
  Lanes sums[rows][kTileLanes] = {};
  const double* factors = left.values + size_t(i) * left.down;
  for (right += c; terms--; right += stride, factors += left.across) {
    for (int a = 0; a < rows; ++a) {
      for (int b = 0; b < kTileLanes; ++b) sums[a][b] += factors[a * left.down] * load(right + b * kLanes);
    }
  }
  for (int a = 0; a < rows; ++a) {
    for (int b = 0; b < kTileLanes; ++b) {
      double* at = out + size_t(i + a) * stride + c + b * kLanes;
      store(at, load(at) + sums[a][b]);
    }
  }
}

// Add left · right to `out`, or only the tiles that reach its lower triangle. The stride is in whole tiles.
template <bool lower>
GRASP_INLINE void add_product(double* out, int rows, Strided left, const double* right, int terms,
                              int stride) {
  for (int c = 0; c < stride; c += kTileColumns) {
    int i = lower ? c : 0;
    for (; i + kTileRows <= rows; i += kTileRows) add_tile<kTileRows>(out, i, c, left, right, terms, stride);
    if (i + 2 <= rows) add_tile<2>(out, i, c, left, right, terms, stride), i += 2;
    if (i < rows) add_tile<1>(out, i, c, left, right, terms, stride);
  }
}

// Row k is factors[k] × [matrix[k] − origin, tail[k]]. Both matrices are stored row after row.
struct Rows {
  size_t count;
  int columns, tail_columns;
  const double *matrix, *origin, *tail, *factors;
};

// Write the sum of the rows' outer products, a square of columns + tail_columns, to `out`.
inline void cross_products(const Rows& rows, double* out) {
  // A chunk of rows stays in the nearest cache.
  constexpr int kChunk = 32;
  const int width = rows.columns + rows.tail_columns, stride = whole_tiles(width);
  std::vector<Lanes> workspace(size_t(kChunk + stride) * stride / kLanes);
  double *chunk = reinterpret_cast<double*>(workspace.data()), *total = chunk + kChunk * stride;

  for (size_t next = 0; next < rows.count;) {
    int filled = 0;
    for (; next < rows.count && filled < kChunk; ++next) {
      const double factor = rows.factors[next], *from = rows.matrix + next * rows.columns;
      if (factor == 0) continue;
      double* __restrict to = chunk + stride * filled++;
      for (int j = 0; j < rows.columns; ++j) to[j] = factor * (from[j] - rows.origin[j]);
      for (int j = 0; j < rows.tail_columns; ++j) {
        to[rows.columns + j] = factor * rows.tail[next * rows.tail_columns + j];
      }
    }
    const double *ahead = rows.matrix + next * rows.columns, *end = rows.matrix + rows.count * rows.columns;
    for (int c = 0; c < width; c += kTileColumns) {
      for (int i = c; i < width; i += kTileRows) {
        for (int line = 0; line < 4 && end - ahead >= 8; ++line, ahead += 8) __builtin_prefetch(ahead, 0, 2);
        add_tile<kTileRows>(total, i, c, {chunk, 1, stride}, chunk, filled, stride);
      }
    }
  }
  for (int i = 0; i < width; ++i) {
    for (int c = 0; c <= i; ++c) out[i * width + c] = out[c * width + i] = total[i * stride + c];
  }
}

}  // namespace grasp
