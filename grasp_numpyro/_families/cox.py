"""The Cox family: a time to an event, whose hazard is exp(η) times an unknown function of time."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .base import Family, Outcomes, Parameters, Trials
from .margins import Margins
from .risk_sets import RiskSets
from .support import refuse_values


class Cox(Family):
    """The data's likelihood is the partial one, which needs all the rows at once: see `RiskSets`.

    The model has no prior on the baseline hazard. So the methods for single rows, which serve draws from the
    prior, take it as constant. They read the parameter `reference`, the η at which the hazard is 1.
    """

    name = "cox"
    ratio_name = "hazard ratio"
    mean_title = "hazard, relative to the mean row"
    scale_title = "the log hazard"
    ratio_title = "{ratio}"
    has_intercept = False
    is_survival = True
    is_non_negative = True

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        advice = "Measure time from an origin before every event, or drop the rows with no time at risk."
        refuse_values(y, y <= 0, f'y must be a positive time for family="{self.name}"', advice)

    def margins(self, rows: Outcomes) -> Margins:
        return RiskSets.of(rows).margins()

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return dist.Exponential(jnp.exp(eta))

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def mean(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """The hazard relative to that at the reference."""
        return super().mean(eta - parameters["reference"], parameters, None)

    def noise_variance(self, parameters: Parameters) -> float:
        """That of the extreme-value noise which the model implies on the scale of η."""
        return np.pi**2 / 6

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        raise ValueError(
            f'Under family="{self.name}" a row has a likelihood only among those at risk with it.'
        )

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        with np.errstate(over="ignore"):
            return rng.standard_exponential(eta.shape) * np.exp(parameters["reference"] - eta)
