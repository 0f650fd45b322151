"""The deviances of the ordinal, categorical and Cox families. Arrays are (draw, linear predictor, row)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax

from .deviance import CoupledDeviance
from .risk_sets import RiskSets

_SMALLEST_FLOAT = np.finfo(float).tiny
_MOST_RESCALINGS = 1000


class SoftmaxDeviance(CoupledDeviance):
    """A linear predictor for each class. The mean is the classes' probabilities."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return softmax(eta, axis=1)

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([log_softmax(eta, axis=1), np.zeros_like(eta)])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return log_softmax(eta, axis=1)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta[:, :1])

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = self.mean(eta)
        return chance - target, chance * (1 - chance)

    def hessian(self, eta: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        chance = self.mean(eta)
        return lambda change: chance * (change - (chance * change).sum(axis=1, keepdims=True))


class CumulativeDeviance(CoupledDeviance):
    """The log odds of a grade above each cutpoint. The mean is the grades' probabilities.

    A grade's probability is σ(odds below) · σ(−odds above) · (1 − exp(−gap)), with the gap between the two.
    """

    thresholds = "cutpoints"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        chances = np.exp(self.natural(eta))
        # An inner grade with no probability at all would not keep its cutpoints from crossing.
        chances[:, 1:-1] = np.maximum(chances[:, 1:-1], 1e-11)
        return chances

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([log_expit(eta), log_expit(-eta)])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        above = log_expit(eta)
        return (
            _padded(above, 1, 0) + _padded(above - eta, 0, 1) + _padded(np.log(-np.expm1(-_gaps(eta))), 1, 1)
        )

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta[:, :1])

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        push, stiffness = self._of_gaps(eta, target)
        slope = target[:, :-1] * expit(eta) - target[:, 1:] * expit(-eta) - np.diff(push, axis=1)
        return slope, self._own_curvature(eta, target) + stiffness[:, :-1] + stiffness[:, 1:]

    def hessian(self, eta: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        own, stiffness = self._own_curvature(eta, target), self._of_gaps(eta, target)[1]
        return lambda change: (
            own * change - np.diff(stiffness * _padded(np.diff(change, axis=1), 1, 1), axis=1)
        )

    def _own_curvature(self, eta: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (target[:, :-1] + target[:, 1:]) * expit(eta) * expit(-eta)

    def _of_gaps(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Less the first, and the second, derivative in each grade's gap. The outer grades have none."""
        gaps = _gaps(eta)
        rate = _padded(np.exp(-gaps) / -np.expm1(-gaps), 1, 1)
        return target * rate, target * rate * (1 + rate)


def _gaps(eta: np.ndarray) -> np.ndarray:
    """NaN where the cutpoints are out of order. Rounding may close a gap, but gives it no infinite loss."""
    gaps = -np.diff(eta, axis=1)
    return np.where(gaps > -1e-12, np.maximum(gaps, 1e-100), np.nan)


def _padded(values: np.ndarray, before: int, after: int) -> np.ndarray:
    padded = np.zeros((len(values), before + values.shape[1] + after, values.shape[2]))
    padded[:, before : before + values.shape[1]] = values
    return padded


@dataclass(frozen=True, eq=False)
class PartialDeviance(CoupledDeviance):
    """At each event time, which of the rows at risk has the event, with Breslow's form for ties.

    The mean is a row's expected number of events. This is a Poisson deviance in which the baseline hazard
    has been fitted to η.
    """

    sets: RiskSets

    def mean(self, eta: np.ndarray) -> np.ndarray:
        hazard, total, _ = self._sums(eta)
        return (hazard * self._over_times(self.sets.deaths[:, None] / total)).T[:, None]

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([np.log(np.maximum(self.mean(eta), _SMALLEST_FLOAT)), np.zeros_like(eta)])

    def link(self, parts: np.ndarray) -> np.ndarray:
        """Iterative proportional fitting. Without late entry, each round about halves the error."""
        eta = np.zeros_like(parts[0])
        for _ in range(_MOST_RESCALINGS):
            eta += (change := parts[0] - self.log_odds_parts(eta)[0])
            if np.abs(change).max() < 1e-10:
                break
        return eta

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        sets, (_, total, shift) = self.sets, self._sums(eta)
        return (sets.dying.T @ (np.log(total) + shift[sets.time_strata])).T[:, None]

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean - target, mean

    def hessian(self, eta: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        (hazard, total, _), mean = self._sums(eta), self.mean(eta)

        def times(change: np.ndarray) -> np.ndarray:
            average = self._over_rows(hazard * change[:, 0].T) / total
            shared = hazard * self._over_times(self.sets.deaths[:, None] * average / total)
            return mean * change - shared.T[:, None]

        return times

    def _sums(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's hazard and each time's sum of them, relative to a shift for each stratum."""
        shift = self.sets.shift(eta[:, 0].T)
        hazard = np.exp(eta[:, 0].T - shift[self.sets.strata])
        total = self._over_rows(hazard)
        # Beyond the range of float64 the deviance is NaN, and a search steps back.
        return hazard, np.where(total > _SMALLEST_FLOAT, total, np.nan), shift

    def _over_rows(self, values: np.ndarray) -> np.ndarray:
        """For each time, the weighted sum over the rows at risk."""
        sets, weighted = self.sets, self.sets.weights[:, None] * values
        return sets.ancestors @ (sets.cover @ weighted) + sets.dying @ weighted

    def _over_times(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over the times at which it is at risk."""
        return self.sets.cover.T @ (self.sets.ancestors.T @ values) + self.sets.dying.T @ values
