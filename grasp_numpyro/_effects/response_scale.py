"""What marginal effects are effects on: the mean, each category's probability, or survival."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._expressions.weights import quantiles
from .._families.table import family_choices
from .._prediction.baseline_hazard import BaselineHazard, read_times
from .._prediction.population import Population, mean_softmax, quadratures
from .._results.container import InferenceData, required_rows, whole_fit
from .._results.draws import Draws
from .._results.imputations import imputations

# The step in the linear predictor at which the response is differentiated.
_DIFFERENCE_STEP = 5e-5
# A draw whose variance is beyond this stays finite, and far beyond any quantile that has a meaning.
_MOST_VARIANCE = 1000.0


@dataclass(frozen=True, eq=False)
class ResponseScale:
    """Its methods take η as (row, draw) and any classes, and give (row, draw, quantity).

    They average over the random effects that `Z` takes from the population.

    Attributes:
        labels: A row for each quantity, with its category or time if there is one.
        is_linear: Whether the quantities are η itself.
    """

    draws: Draws
    labels: pd.DataFrame
    is_linear: bool
    population: Population | None = None
    baseline: BaselineHazard | None = None

    @classmethod
    def of(cls, idata: InferenceData, times: np.ndarray | None = None, seed: int = 0) -> "ResponseScale":
        """With `times`, which are from `compared_times`, the response is survival."""
        record, posterior = whole_fit(idata)
        draws = Draws.of(family := record.options.family, posterior)
        population = (
            Population.of(record, posterior) if record.options.random and not family.has_scale else None
        )
        if times is None:
            labels = pd.DataFrame({"category": family.categories} if family.categories else None)
            return cls(
                draws, labels if family.categories else pd.DataFrame(index=[0]), family.has_scale, population
            )
        baseline = BaselineHazard.of(draws, required_rows(idata, "The baseline hazard"), seed, times)
        return cls(draws, pd.DataFrame({"time": times}), False, population, baseline)

    def lacks_mean(self, Z: np.ndarray | None) -> bool:
        """Whether the response of such rows has no posterior mean.

        Under a log link it is exp(η + sd² / 2), and with any number of levels sd has a polynomial tail.
        """
        return self.draws.family.has_log_link and Z is not None and bool(Z.any())

    def warn_beyond_follow_up(self, strata: np.ndarray) -> None:
        if self.baseline is not None:
            self.baseline.warn_beyond_follow_up(strata, self.labels["time"].to_numpy())

    def at(self, eta: np.ndarray, Z: np.ndarray, strata: np.ndarray) -> np.ndarray:
        if self.population is None or not Z.any():
            return self._given_effects(eta, strata)
        variance, classes = self.population.variance(Z), sum(eta.shape[2:])
        if self.draws.family.has_log_link:
            return self._given_effects(eta + np.minimum(variance, _MOST_VARIANCE) / 2, strata)
        result = np.empty((*eta.shape[:2], len(self.labels)))
        # Survival falls more abruptly with η than a logistic curve does.
        needs = variance * (1 if self.baseline is None else 3)
        for some, nodes, weights in quadratures(needs, result[:, 0].size, classes):
            part, middle, sd = self._of_draws(some), eta[:, some], np.sqrt(variance[:, some])
            if classes:
                result[:, some] = mean_softmax(middle, sd, nodes, weights)
            else:
                each = (part._given_effects(middle + node * sd, strata) for node in nodes)
                result[:, some] = sum(map(np.multiply, weights, each))
        return result

    def slopes(
        self, eta: np.ndarray, Z: np.ndarray, strata: np.ndarray, own: np.ndarray | None
    ) -> tuple[np.ndarray, Any]:
        """The derivative by each linear predictor, along a first axis, and that by the random variance.

        The latter is half the sum of the second derivatives, as in the heat equation. It is given if `own`,
        the response at η, is.
        """
        count = sum(eta.shape[2:]) or 1
        first, second = np.empty((count, *eta.shape[:2], len(self.labels))), 0.0
        for k, step in enumerate(_DIFFERENCE_STEP * np.eye(count)):
            below, above = self.at(eta - step, Z, strata), self.at(eta + step, Z, strata)
            first[k] = (above - below) / (2 * _DIFFERENCE_STEP)
            if own is not None:
                second += (above + below - 2 * own) / (2 * _DIFFERENCE_STEP**2)
        return first, second

    def _given_effects(self, eta: np.ndarray, strata: np.ndarray) -> np.ndarray:
        if self.baseline is not None:
            return self.baseline.survival(eta, strata, self.labels["time"].to_numpy())
        if self.draws.family.categories:
            return self.draws.probabilities(eta)
        return self.draws.mean(eta, None)[..., None]

    def _of_draws(self, some: np.ndarray) -> "ResponseScale":
        """Enough of these draws for `_given_effects`."""
        parameters = {name: values[some] for name, values in self.draws.parameters.items()}
        baseline = self.baseline and replace(
            self.baseline, log_cumulative=self.baseline.log_cumulative[:, some]
        )
        return replace(self, draws=replace(self.draws, parameters=parameters), baseline=baseline)


def compared_times(idata: InferenceData, times: Any) -> np.ndarray | None:
    """Return the times at which survival is compared, by default the median of those of the events."""
    if not whole_fit(idata)[0].options.family.is_survival:
        if times is not None:
            raise ValueError(f"times is only for {family_choices(lambda other: other.is_survival)}.")
        return None
    if times is None:
        parts = [required_rows(part, "The baseline hazard") for part in imputations(idata)]
        events = [rows.take(np.flatnonzero(rows.counts() & (rows.event == 1))) for rows in parts]
        counts = [np.ones(len(rows.y)) if rows.weights is None else rows.weights for rows in events]
        times = quantiles(np.concatenate([rows.y for rows in events]), np.concatenate(counts), 0.5)
    return read_times(times)
