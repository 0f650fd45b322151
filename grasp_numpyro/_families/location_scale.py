"""What the families with additive noise share: y = η + σ · noise."""

from abc import abstractmethod

import numpy as np

from .base import Family, Parameters, Trials


class LocationScale(Family):
    """A family that is defined by its noise at σ = 1. Its first parameter is `sigma`.

    The coefficients' prior is in units of σ, so the sampler can work on a centred and scaled response, and
    `select` projects by least squares.
    """

    scale_title = "{y}"
    has_scale = True
    takes_precisions = True

    @abstractmethod
    def noise_log_density(self, z: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the log density of the noise."""

    @abstractmethod
    def noise_quantile(self, level: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the quantiles of the noise."""

    @abstractmethod
    def noise(self, rng: np.random.Generator, shape: tuple[int, ...], parameters: Parameters) -> np.ndarray:
        """Draw the noise."""

    def widened_scale(self, sigma: np.ndarray, added_variance: np.ndarray | float) -> np.ndarray:
        """Return σ for a submodel whose errors have this much more variance."""
        return np.sqrt(sigma**2 + added_variance)

    def at_precision(self, parameters: Parameters, precision: np.ndarray | float) -> Parameters:
        return {**parameters, "sigma": parameters["sigma"] / precision**0.5}

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        """Any real number is a response."""

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        sigma = parameters["sigma"]
        return self.noise_log_density((y - eta) / sigma, parameters) - np.log(sigma)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        return eta + parameters["sigma"] * self.noise(rng, eta.shape, parameters)

    def stratified_noise(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Return σ · noise for each posterior draw, at evenly spaced quantiles in random order.

        Shared by all rows, it gives intervals with less Monte Carlo error than independent noise would.
        """
        sigma = parameters["sigma"]
        level = (rng.permutation(sigma.shape[-1]) + 0.5) / sigma.shape[-1]
        return sigma * self.noise_quantile(level, parameters)
