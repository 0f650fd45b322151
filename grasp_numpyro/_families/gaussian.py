"""The Gaussian family: y ~ Normal(η, σ)."""

import math

import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import special

from .augmentation import Augmentation
from .base import Parameters, Trials
from .location_scale import LocationScale


class Gaussian(LocationScale):
    name = "gaussian"
    parameters = ("sigma",)
    fits_from_moments = True
    augmentation = Augmentation("Gaussian", "loc", "scale", None, None)
    distribution_types = (dist.Normal,)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return dist.Normal(eta, parameters["sigma"])

    def noise_log_density(self, z: np.ndarray, parameters: Parameters) -> np.ndarray:
        return -0.5 * (z**2 + math.log(2 * math.pi))

    def noise_quantile(self, level: np.ndarray, parameters: Parameters) -> np.ndarray:
        return special.ndtri(level)

    def noise(self, rng: np.random.Generator, shape: tuple[int, ...], parameters: Parameters) -> np.ndarray:
        return rng.standard_normal(shape)

    def noise_variance(self, parameters: Parameters) -> np.ndarray:
        return parameters["sigma"] ** 2
