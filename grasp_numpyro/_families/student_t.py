"""The Student-t family: y = η + σ · t(df)."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import special

from .._base import random
from .augmentation import Augmentation, Observations, weight_of
from .base import Parameters, Trials
from .location_scale import LocationScale


def _draw_precisions(key: Array, data: Observations) -> tuple[Array, Array]:
    """precision ~ Gamma(weight (df + 1)/2, rate (df + residual²)/2): a gamma scale mixture."""
    weight, residual = weight_of(data), (data.value - data.linear) / data.scale
    concentration = jnp.broadcast_to(weight * (data.shape + 1) / 2, residual.shape)
    return 2 * jnp.exp(random.log_gammas(key, concentration)) / (data.shape + residual**2), data.value


class StudentTFamily(LocationScale):
    name = "student_t"
    parameters = ("sigma", "df")
    augmentation = Augmentation("gamma mixture", "loc", "scale", "df", _draw_precisions)
    distribution_types = (dist.StudentT,)

    def prior(self, name: str) -> dist.Distribution:
        return dist.Gamma(2.0, 0.1)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return dist.StudentT(parameters["df"], eta, parameters["sigma"])

    def noise_log_density(self, z: np.ndarray, parameters: Parameters) -> np.ndarray:
        df = parameters["df"]
        return -(df + 1) / 2 * np.log1p(z**2 / df) - (np.log(df) / 2 + special.betaln(df / 2, 0.5))

    def noise_quantile(self, level: np.ndarray, parameters: Parameters) -> np.ndarray:
        return special.stdtrit(parameters["df"], level)

    def noise(self, rng: np.random.Generator, shape: tuple[int, ...], parameters: Parameters) -> np.ndarray:
        return rng.standard_t(parameters["df"], shape)
