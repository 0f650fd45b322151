"""The Laplace family: y ~ Laplace(η, σ), whose variance is 2σ²."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .._base import random
from .augmentation import Augmentation, Observations, weight_of
from .base import Parameters, Trials
from .location_scale import LocationScale


def _draw_precisions(key: Array, data: Observations) -> tuple[Array, Array]:
    """precision ~ InverseGaussian(mean weight/|residual|, shape weight²), by Michael, Schucany and Haas."""
    normal_key, uniform_key = random.split(key)
    weight = weight_of(data)
    inverse_mean = weight * jnp.abs(data.value - data.linear) / data.scale
    half = random.normals(normal_key, inverse_mean.shape) ** 2 / 2
    # The reciprocal of the smaller root, in a form that holds as the residual goes to 0.
    inverse = inverse_mean + half + jnp.sqrt(half * (half + 2 * inverse_mean))
    smaller = random.uniforms(uniform_key, half.shape) * (inverse + inverse_mean) < inverse
    return weight**2 * jnp.where(smaller, 1 / inverse, inverse / inverse_mean**2), data.value


class Laplace(LocationScale):
    name = "laplace"
    parameters = ("sigma",)
    augmentation = Augmentation("exponential mixture", "loc", "scale", None, _draw_precisions)
    distribution_types = (dist.Laplace,)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return dist.Laplace(eta, parameters["sigma"])

    def noise_log_density(self, z: np.ndarray, parameters: Parameters) -> np.ndarray:
        return -np.abs(z) - math.log(2)

    def noise_quantile(self, level: np.ndarray, parameters: Parameters) -> np.ndarray:
        return np.sign(0.5 - level) * np.log1p(-np.abs(2 * level - 1))

    def noise(self, rng: np.random.Generator, shape: tuple[int, ...], parameters: Parameters) -> np.ndarray:
        return rng.laplace(size=shape)

    def widened_scale(self, sigma: np.ndarray, added_variance: np.ndarray | float) -> np.ndarray:
        return super().widened_scale(sigma, added_variance / 2)
