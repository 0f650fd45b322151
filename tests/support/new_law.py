"""The one file that adding a law takes, written by the steps in docs/developing.md."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.special import gammaln, polygamma

from grasp_numpyro._model.hyperpriors import HalfCauchy
from grasp_numpyro._model.laws import Law
from grasp_numpyro._model.priors import GivenLevel, Prior, ShapeArgument

LEARNED = HalfCauchy()


@dataclass(frozen=True)
class SquaredGammaLaw(Law):
    """Standard deviation ~ Gamma(a, 1)."""

    def statistics(self, x):
        return -x / 2, 0.0, -jnp.exp(x / 2)

    def log_normaliser(self, a, b):
        return gammaln(a) + math.log(2)

    def draw(self, log_gammas, a, b):
        return 2 * log_gammas(a)

    def variance(self, a, b):
        return 4 * polygamma(1, jnp.asarray(a, float))

    def approximation(self, a, b):
        return 2 * jnp.log(a + 0.5), 2 * jnp.sqrt(1 / (a + 0.5) + a**-2), 2 / jnp.sqrt(a + 0.5)


@dataclass(frozen=True)
class GammaScales(Prior):
    """λ ~ Gamma(a_local, 1), with a shape for each group, and δ ~ Gamma(a_group, 1)."""

    a_local: ShapeArgument = LEARNED
    a_group: ShapeArgument = LEARNED

    def _levels(self):
        law = SquaredGammaLaw()
        return GivenLevel(law, self.a_local, None, per_group=True), GivenLevel(law, self.a_group, None)
