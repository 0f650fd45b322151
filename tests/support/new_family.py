"""A family that the package does not have, written as one of its own would be.

The response is gamma with mean exp(η). It has a parameter of its own and no Gaussian form, and 0 lies outside
its support.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import gammaln

from grasp_numpyro._families.base import Family
from grasp_numpyro._families.support import refuse_values


class BareGamma(Family):
    """Only what every family must define, and the prior of its parameter."""

    name = "bare_gamma"
    parameters = ("concentration",)
    link_scale = "the log mean"

    def check_support(self, y, trials):
        refuse_values(y, y <= 0, f'y must be positive for family="{self.name}"')

    def separation_signs(self, y, trials):
        return np.zeros(len(y))

    def prior(self, name):
        return dist.LogNormal(1.0, 1.0)

    def distribution(self, eta, parameters, trials):
        return dist.Gamma(parameters["concentration"], parameters["concentration"] * jnp.exp(-eta))

    def inverse_link(self, eta):
        return np.exp(eta)

    def log_density(self, y, eta, parameters, trials):
        k = parameters["concentration"]
        return k * (np.log(k * y) - eta - y * np.exp(-eta)) - np.log(y) - gammaln(k)


class ToyGamma(BareGamma):
    """With the optional methods too."""

    name = "toy_gamma"

    def sample(self, rng, eta, parameters, trials):
        k = parameters["concentration"]
        return rng.standard_gamma(k, eta.shape) / k * np.exp(eta)

    def deviance(self, parameters):
        return GammaDeviance()

    def projected_parameters(self, parameters, full, projected, weights):
        # Match the mean squared relative error about the projected mean.
        ratio = np.exp(full - projected)
        return {"concentration": 1 / (weights @ (ratio**2 / parameters["concentration"] + (ratio - 1) ** 2))}


class GammaDeviance:
    def mean(self, eta):
        return np.exp(eta)

    def log_odds_parts(self, eta):
        return np.stack([eta, np.zeros_like(eta)])

    def natural(self, eta):
        return -np.exp(-eta)

    def cumulant(self, eta):
        return eta

    def slopes(self, eta, target):
        return 1 - target * np.exp(-eta), target * np.exp(-eta)
