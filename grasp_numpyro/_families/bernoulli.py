"""The Bernoulli family: one trial, with probability logistic(η)."""

import numpy as np
import numpyro.distributions as dist
from jax import Array

from .augmentation import Augmentation, Observations, draw_logistic, has_few_trials_and_common_events
from .base import Parameters, Trials
from .binomial import Binomial
from .support import refuse_values


def _draw_precisions(key: Array, data: Observations) -> tuple[Array, Array]:
    return draw_logistic(key, data, total=None)


class Bernoulli(Binomial):
    name = "bernoulli"
    is_binary = True
    takes_trials = False
    augmentation = Augmentation(
        "Pólya–Gamma", "logits", None, None, _draw_precisions, has_few_trials_and_common_events
    )
    distribution_types = (dist.BernoulliLogits,)

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        advice = f'Recode it as 0 and 1, or use family="{Binomial.name}" with trials for counts of successes.'
        refuse_values(y, (y != 0) & (y != 1), f'y must be 0 or 1 for family="{self.name}"', advice)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return dist.BernoulliLogits(eta)

    def probabilities(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        return np.stack([self.inverse_link(-eta), self.inverse_link(eta)], axis=-1)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        return (rng.random(eta.shape) < self.inverse_link(eta)).astype(np.float64)
