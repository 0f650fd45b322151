"""The negative binomial family: counts with mean μ = exp(η) and variance μ + μ² / dispersion."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.util import validate_sample
from scipy.special import betaln, expit, log_expit

from .._base.special import log_gamma, softplus_pair
from .augmentation import Augmentation, Observations, draw_logistic, has_small_counts
from .base import Parameters, Trials
from .deviance import Deviance
from .poisson import Poisson, PoissonDeviance, draw_counts


def _draw_precisions(key: Array, data: Observations) -> tuple[Array, Array]:
    return draw_logistic(key, data, total=data.value + data.shape)


class _QuickNegativeBinomial(dist.NegativeBinomialLogits):
    """The same density. XLA's log-gamma and its derivatives would take most of a sweep."""

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        size, count, (below, above) = self.total_count, 1.0 * value, softplus_pair(self.logits)
        return log_gamma(count + size) - log_gamma(count + 1) - log_gamma(size) - size * above - count * below


class NegativeBinomial(Poisson):
    """A gamma mixture of Poisson counts, with their support and their link."""

    name = "negative_binomial"
    parameters = ("dispersion",)
    augmentation = Augmentation(
        "Pólya–Gamma", "logits", None, "total_count", _draw_precisions, has_small_counts
    )
    distribution_types = (dist.NegativeBinomialLogits, _QuickNegativeBinomial)

    def prior(self, name: str) -> dist.Distribution:
        return dist.Gamma(1.0, 0.05)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        # Pólya–Gamma draws need the logit form.
        dispersion = parameters["dispersion"]
        return _QuickNegativeBinomial(dispersion, eta - jnp.log(dispersion))

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        dispersion = parameters["dispersion"]
        logit, log_ways = eta - np.log(dispersion), -betaln(y + 1, dispersion) - np.log(y + dispersion)
        return log_ways + y * log_expit(logit) + dispersion * log_expit(-logit)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        mixing = rng.standard_gamma(parameters["dispersion"], eta.shape) / parameters["dispersion"]
        return draw_counts(rng, np.where(mixing > 0, self.mean(eta, parameters, None), 0.0) * mixing)

    def deviance(self, parameters: Parameters) -> Deviance:
        return _NegativeBinomialDeviance(parameters["dispersion"])

    def projected_parameters(
        self, parameters: Parameters, full: np.ndarray, projected: np.ndarray, weights: np.ndarray
    ) -> Parameters:
        # Match the mean squared error about the projected mean, beyond Poisson noise.
        mean, kept = np.exp(full), np.exp(projected)
        excess = mean**2 / parameters["dispersion"] + (mean - kept) ** 2
        return {"dispersion": (weights @ kept**2) / (weights @ excess)}


@dataclass(frozen=True)
class _NegativeBinomialDeviance(PoissonDeviance):
    """A count with the log link and variance μ + μ² / dispersion."""

    dispersion: float

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return log_expit(eta - np.log(self.dispersion))

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return -self.dispersion * log_expit(np.log(self.dispersion) - eta)

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = eta - np.log(self.dispersion)
        chance, rest = expit(odds), expit(-odds)
        return self.dispersion * chance - target * rest, (self.dispersion + target) * chance * rest
