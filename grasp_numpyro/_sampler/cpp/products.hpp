// The cross-products of a narrow matrix whose rows must first be shifted and scaled.
//
// BLAS would need a changed copy, which at a hundred columns adds almost half to the cost of the product.
#pragma once

#include <vector>

#include "lanes.hpp"

namespace grasp {

// Row k is factors[k] × [matrix[k] − origin, tail[k]]. Both matrices are stored row after row.
struct Rows {
  size_t count;
  int columns, tail_columns;
  const double *matrix, *origin, *tail, *factors;
};

// Write the sum of the rows' outer products, a square of columns + tail_columns, to `out`.
inline void cross_products(const Rows& rows, double* out) {
  // A chunk of rows stays in the nearest cache, and a tile of sums in the registers.
  constexpr int kChunk = 32, kTileRows = 4, kTileLanes = 3, kTileColumns = kTileLanes * kLanes;
  const int width = rows.columns + rows.tail_columns;
  const int stride = (width + kTileColumns - 1) / kTileColumns * kTileColumns;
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
        Lanes sums[kTileRows][kTileLanes] = {};
        for (const double* row = chunk; row < chunk + filled * stride; row += stride) {
          for (int a = 0; a < kTileRows; ++a) {
            for (int b = 0; b < kTileLanes; ++b) sums[a][b] += row[i + a] * load(row + c + b * kLanes);
          }
        }
        for (int a = 0; a < kTileRows; ++a) {
          for (int b = 0; b < kTileLanes; ++b) {
            double* at = total + (i + a) * stride + c + b * kLanes;
            store(at, load(at) + sums[a][b]);
          }
        }
      }
    }
  }
  for (int i = 0; i < width; ++i) {
    for (int c = 0; c <= i; ++c) out[i * width + c] = out[c * width + i] = total[i * stride + c];
  }
}

}  // namespace grasp
