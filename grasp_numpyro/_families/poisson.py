"""The Poisson family: counts with mean exp(η). Its likelihood has no Gaussian form."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import gammaln

from .base import Family, Parameters, Trials
from .deviance import Deviance
from .support import require_counts

# NumPy cannot draw Poisson counts much beyond this, where their skewness is down to 3e-8.
_NORMAL_COUNTS = 1e15


class Poisson(Family):
    name = "poisson"
    link_scale = "the log mean"
    has_log_link = True
    ratio_name = "rate ratio"
    fits_from_blocks = True
    is_discrete = True
    is_non_negative = True

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        require_counts(y, self.name, "Model a rate with offset.")

    def separation_signs(self, y: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return np.where(y == 0, -1.0, 0.0)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return dist.Poisson(jnp.exp(eta))

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        with np.errstate(over="ignore"):
            return y * eta - np.exp(eta) - gammaln(y + 1)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        return draw_counts(rng, self.mean(eta, parameters, None))

    def deviance(self, parameters: Parameters) -> Deviance:
        return PoissonDeviance()


def draw_counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Draw Poisson counts as floats, however large the means."""
    huge = mean > _NORMAL_COUNTS
    counts = rng.poisson(np.where(huge, 0.0, mean)).astype(np.float64)
    counts[huge] = np.round(mean[huge] * (1 + rng.standard_normal(huge.sum()) / np.sqrt(mean[huge])))
    return counts


class PoissonDeviance:
    """A count with the log link."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([eta, np.zeros_like(eta)])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate - target, rate
