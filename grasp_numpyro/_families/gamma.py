"""The gamma family: a positive response with mean μ = exp(η) and variance dispersion × μ²."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.util import validate_sample
from scipy.special import gammaln, logsumexp

from .._base.special import log_gamma
from .base import Family, Outcomes, Parameters, Trials
from .deviance import Deviance
from .poisson import PoissonDeviance
from .support import refuse_values


class Gamma(Family):
    """The dispersion is that of a GLM: the squared coefficient of variation, and 1 / shape."""

    name = "gamma"
    parameters = ("dispersion",)
    link_scale = "the log mean"
    has_log_link = True
    ratio_name = "mean ratio"
    is_non_negative = True
    takes_precisions = True

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        advice = "Model whether y is 0 separately, and fit this to the positive values."
        refuse_values(y, y <= 0, f'y must be positive for family="{self.name}"', advice)

    def level(self, rows: Outcomes) -> float:
        log_rates = np.log(rows.y) - (0.0 if rows.offset is None else rows.offset)
        weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
        return float(logsumexp(log_rates, b=weights / weights.sum()))

    def prior(self, name: str) -> dist.Distribution:
        return dist.LogNormal(-1.0, 2.0)

    def at_precision(self, parameters: Parameters, precision: np.ndarray | float) -> Parameters:
        return {**parameters, "dispersion": parameters["dispersion"] / precision}

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return _LogLinkGamma(eta, 1 / parameters["dispersion"])

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        shape, log_ratio = 1 / parameters["dispersion"], np.log(y) - eta
        with np.errstate(over="ignore"):
            return shape * (np.log(shape) + log_ratio - np.exp(log_ratio)) - gammaln(shape) - np.log(y)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        noise = rng.standard_gamma(1 / parameters["dispersion"], eta.shape) * parameters["dispersion"]
        return np.where(noise > 0, self.mean(eta, parameters, None), 0.0) * noise

    def deviance(self, parameters: Parameters) -> Deviance:
        return _GammaDeviance()

    def projected_parameters(
        self, parameters: Parameters, full: np.ndarray, projected: np.ndarray, weights: np.ndarray
    ) -> Parameters:
        # Match the mean squared relative error about the projected mean.
        ratio = np.exp(full - projected)
        return {"dispersion": weights @ (ratio**2 * parameters["dispersion"] + (ratio - 1) ** 2)}


class _LogLinkGamma(dist.Distribution):
    """NumPyro's `Gamma` would take a logarithm of exp(η) and a log-gamma in every row."""

    support = dist.constraints.positive
    pytree_data_fields = ("log_mean", "concentration")

    def __init__(self, log_mean: Any, concentration: Any) -> None:
        self.log_mean, self.concentration = log_mean, concentration
        super().__init__(jnp.broadcast_shapes(jnp.shape(log_mean), jnp.shape(concentration)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        log_noise = jax.random.loggamma(key, self.concentration, self.shape(sample_shape))
        return jnp.exp(self.log_mean + log_noise) / self.concentration

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        shape, log_value = self.concentration, jnp.log(value)
        kernel = log_value - self.log_mean - value * jnp.exp(-self.log_mean)
        return shape * kernel - log_value + (shape * jnp.log(shape) - log_gamma(shape))


class _GammaDeviance(PoissonDeviance):
    """A positive response with the log link and a variance proportional to μ²."""

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return -np.exp(-eta)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = target * np.exp(-eta)
        return 1 - ratio, ratio
