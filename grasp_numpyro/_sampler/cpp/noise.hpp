// A move of σ that needs no factorisation, for the sweeps that end without a joint draw.
#pragma once

#include "regression.hpp"
#include "shifts.hpp"

namespace grasp {

// With z held, β grows with σ. For u = target/σ and the residual r = u − Xβ/σ, the growth e^s of σ has the
// log density −dof·s − |r + (e^−s − 1) u|²/2. Gives that factor, by some Gibbs steps among evenly spaced
// values.
inline double move_sigma(Random& random, const Regression& regression, double dof) {
  constexpr int kSteps = 8;
  double cross = 0, s = 0;
  for (int i = 0; i < regression.rows(); ++i) cross += regression.target(i) * regression.residual(i);
  // The spacing must not depend on σ, so it is that of a fit that explains nothing.
  const double square = regression.square(), width = 1 / std::sqrt(2 * dof);
  for (int step = 0; step < kSteps; ++step) {
    s += width * draw_shift(random, [&](Lanes shifts) {
           const Lanes tried = s + width * shifts, change = exp(-tried) - 1;
           return -dof * tried - change * (cross + change * square / 2);
         });
  }
  return std::exp(s);
}

}  // namespace grasp
