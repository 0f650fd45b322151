// Integrating coefficients out of a Gaussian likelihood, one column after another.
//
// A tableau is the lower triangle of [target, X]' M⁻¹ [target, X], where M is the covariance of the target.
// Adding a column of prior variance v to M lowers the tableau by v/(1 + v·diagonal) times its row's outer
// product. That is a step of a Cholesky factorisation, and as stable.
#pragma once

#include "lanes.hpp"

namespace grasp {

// A prior variance below this, in units of the noise, changes no tableau by a rounding error.
constexpr double kNegligible = 1e-19;

// Row and column 0 are the target's. A row is padded to whole lanes, which are idle past the diagonal.
struct Tableau {
  double* values;
  int size, stride;  // size counts the columns of X

  static size_t storage(int size) { return size_t(size + 1) * padded(size + 1); }
  Tableau(double* values, int size) : values(values), size(size), stride(padded(size + 1)) {}
  GRASP_INLINE double* row(int i) const { return values + size_t(i) * stride; }
  GRASP_INLINE double& at(int i, int c) const { return row(std::max(i, c))[std::min(i, c)]; }

  // Clear the idle end of a row, before the row is written.
  GRASP_INLINE double* cleared_row(int i) const {
    store(row(i) + i / kLanes * kLanes, Lanes{});
    return row(i);
  }

  Tableau copy(double* to) const {
    Tableau made(to, size);
    for (int i = 0; i <= size; ++i) {
      for (int c = 0; c <= i; c += kLanes) store(made.row(i) + c, load(row(i) + c));
    }
    return made;
  }

  // A copy with the first `count` columns moved to the end.
  Tableau rotated(double* to, int count) const {
    Tableau made(to, size);
    const int rest = size - count;
    made.cleared_row(0)[0] = row(0)[0];
    for (int i = 1; i <= rest; ++i) {
      double *out = made.cleared_row(i), *in = row(count + i);
      out[0] = in[0];
      for (int c = 1; c <= i; ++c) out[c] = in[count + c];
    }
    for (int i = 1; i <= count; ++i) {
      double *out = made.cleared_row(rest + i), *in = row(i);
      out[0] = in[0];
      for (int c = 1; c <= rest; ++c) out[c] = row(count + c)[i];
      for (int c = 1; c <= i; ++c) out[rest + c] = in[c];
    }
    return made;
  }

  // Integrate out the last `count` columns, which have these prior variances. Each of their rows is left as
  // it stood when its turn came. A negative variance takes back some of what was integrated out before.
  void eliminate(int count, const double* variances) {
    const int kept = size - count;
    // Four pivots at a time are taken from the rows above, which then are read and written once.
    for (int top = size; top > kept;) {
      const double* pivots[4];
      double weights[4];
      int found = 0;
      for (; top > kept && found < 4; --top) {
        double* own = row(top);
        for (int k = 0; k < found; ++k) {
          Lanes factor = all(weights[k] * pivots[k][top]);
          for (int c = 0; c <= top; c += kLanes) store(own + c, load(own + c) - factor * load(pivots[k] + c));
        }
        double variance = variances[top - kept - 1];
        if (std::abs(variance) > kNegligible)
          pivots[found] = own, weights[found++] = variance / (1 + variance * own[top]);
      }
      switch (found) {
        case 1:
          lower<1>(top, pivots, weights);
          break;
        case 2:
          lower<2>(top, pivots, weights);
          break;
        case 3:
          lower<3>(top, pivots, weights);
          break;
        case 4:
          lower<4>(top, pivots, weights);
          break;
      }
    }
    size = kept;
  }

 private:
  template <int rank>
  GRASP_INLINE void lower(int top, const double* const* pivots, const double* weights) {
    for (int c = 0; c <= top; c += kLanes) {
      Lanes weighted[rank];
      for (int k = 0; k < rank; ++k) weighted[k] = weights[k] * load(pivots[k] + c);
      double* at = row(c) + c;
      for (int i = c, step = stride; i <= top; ++i, at += step) {
        Lanes value = load(at);
        for (int k = 0; k < rank; ++k) value -= pivots[k][i] * weighted[k];
        store(at, value);
      }
    }
  }
};

}  // namespace grasp
