// The elementary functions and random variates of the engine, on arrays whose lengths are multiples of four.
#include "laws.hpp"

using namespace grasp;

#define EXPORT(name, value)                                                          \
  extern "C" void test_##name(int count, const double* xs, const double* ys, double* out) { \
    Random random(count);                                                            \
    for (int i = 0; i < count; i += kLanes) {                                        \
      Lanes x = load(xs + i), y = load(ys + i);                                      \
      store(out + i, value);                                                         \
    }                                                                                \
  }

EXPORT(exp, exp(x))
EXPORT(log, log(x))
EXPORT(log1p, log1p(x))
EXPORT(softplus, softplus(x))
EXPORT(sin_pi, sin_pi(x))
EXPORT(log_gamma, log_gamma(x))
EXPORT(log_beta, log_beta(x, y))
EXPORT(uniform, random.uniform())
EXPORT(normal, random.normal())
EXPORT(cauchy, random.cauchy())
EXPORT(log_gamma_variate, random.log_gamma(x))
