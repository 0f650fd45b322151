"""The binomial family: y successes in a number of trials, each with probability logistic(η)."""

from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import betaln, expit, log_expit

from .augmentation import Augmentation, Observations, draw_logistic, has_few_trials_and_common_events
from .base import Family, Parameters, Trials
from .deviance import Deviance
from .support import refuse_values, require_counts


def _draw_precisions(key: Array, data: Observations) -> tuple[Array, Array]:
    return draw_logistic(key, data, total=data.shape)


class Binomial(Family):
    name = "binomial"
    link_scale = "the log odds"
    ratio_name = "odds ratio"
    fits_from_blocks = True
    is_discrete = True
    is_proportion = True
    takes_trials = True
    augmentation = Augmentation(
        "Pólya–Gamma", "logits", None, "total_count", _draw_precisions, has_few_trials_and_common_events
    )
    distribution_types: ClassVar[tuple[type, ...]] = (dist.BinomialLogits,)

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        require_counts(y, self.name, "Pass the number of successes.")
        refuse_values(y, y > _most(trials), "y must not exceed trials")

    def separation_signs(self, y: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return np.where(y == 0, -1.0, np.where(y == _most(trials), 1.0, 0.0))

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        if trials is None:
            raise ValueError(f'family="{self.name}" needs `trials`, the number of trials in each row.')
        return dist.BinomialLogits(eta, trials)

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        failures = _most(trials) - y
        log_ways = -betaln(y + 1, failures + 1) - np.log1p(y + failures)
        return log_ways + y * log_expit(eta) + failures * log_expit(-eta)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        return rng.binomial(np.asarray(trials, dtype=np.int64), expit(eta)).astype(np.float64)

    def deviance(self, parameters: Parameters) -> Deviance:
        return _BinomialDeviance()


def _most(trials: Any) -> Any:
    """The most successes that a row can have: one, for a binary response."""
    return 1.0 if trials is None else trials


class _BinomialDeviance:
    """One trial with the logit link."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([log_expit(eta), log_expit(-eta)])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.logaddexp(0.0, eta)

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(eta)
        return chance - target, chance * expit(-eta)
