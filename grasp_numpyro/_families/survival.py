"""Survival times as a response: their likelihood is that of the risk sets of all the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._base.blocks import blocks_of
from .base import Parameters
from .coupled_deviances import PartialDeviance
from .partial_likelihood import TiledRiskSets
from .response import Response
from .risk_sets import RiskSets

# A period ends once about this share of the rows at risk is new, so a row is in 1 / share + 1 on average.
_RENEWED_SHARE = 0.25
# No sum of simple fractions meets this, so rounding does not decide where a period ends.
_PERIOD_PHASE = 1 / np.pi


@dataclass(frozen=True, eq=False)
class SurvivalTimes(Response):
    """A row is at risk after its `entry`, up to y. An `event` is 0 or 1, and `strata` count from 0."""

    is_independent = False

    event: np.ndarray = field(kw_only=True)
    entry: np.ndarray | None = None
    strata: np.ndarray | None = None

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Each set of rows keeps strata of its own."""
        if len(parts) == 1:
            return parts[0]
        count = 1 + max(part._strata().max() for part in parts)
        return super().stacked(
            [replace(part, strata=k * count + part._strata()) for k, part in enumerate(parts)]
        )

    def _strata(self) -> np.ndarray:
        return np.zeros(len(self.y), int) if self.strata is None else self.strata.astype(int)

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets.of(self)

    def log_densities(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        return self.risk_sets.log_likelihood_terms(eta)

    def log_likelihood(self) -> Partial:
        return Partial(_log_likelihood, TiledRiskSets.of(self.risk_sets))

    def deviance(self, parameters: Parameters) -> PartialDeviance:
        return PartialDeviance(self.risk_sets)

    def compared(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The sets are the rows at risk in each period of a stratum's follow-up.

        A period starts at a time of entry, and its rows share the weight of those that enter during it. So
        without late entry the periods are the strata, with the same weights. Those must be positive.
        """
        if self.entry is None:
            return None if self.strata is None else (np.arange(len(self.y)), self.strata, weights)
        entries = np.unique(self.entry)
        enters, leaves = (
            self._strata() * (len(entries) + 1) + entries.searchsorted(t) for t in (self.entry, self.y)
        )
        keys, first = np.unique(enters, return_inverse=True)
        stop, entering = keys.searchsorted(leaves), np.bincount(first, weights)
        at_risk = np.cumsum(entering - np.bincount(stop, weights, len(keys) + 1)[:-1])
        renewed, strata = (
            np.cumsum(share := entering / np.maximum(at_risk, entering)),
            keys // (len(entries) + 1),
        )
        renewed -= (renewed - share)[strata.searchsorted(strata)]
        steps = np.floor(renewed / _RENEWED_SHARE + _PERIOD_PHASE)
        period = np.cumsum((np.diff(steps, prepend=-1) != 0) | (np.diff(strata, prepend=-1) != 0)) - 1
        first, lengths = period[first], period[stop - 1] - period[first] + 1
        rows = np.repeat(np.arange(len(self.y)), lengths)
        periods = np.arange(len(rows)) - (np.cumsum(lengths) - lengths - first)[rows]
        factors = np.bincount(first, weights) / np.bincount(periods, weights[rows])
        return rows, periods, weights[rows] * factors[periods]

    def concordant_pairs(self, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each event: the weight of the rows that outlive it with a lower risk, and of all that do.

        Those are at risk at its time, in its stratum, and have no event then. An equal risk counts as half.
        The ratio of the two sums is Harrell's concordance.
        """
        count, is_event = len(self.y), self.event == 1
        weights = np.ones(count) if self.weights is None else self.weights
        events, concordant, compared = np.flatnonzero(is_event), np.zeros(count), np.zeros(count)
        for block in blocks_of(len(events), count):
            some = events[block]
            times = self.y[some, None]
            outlives = (self.y > times) | ((self.y == times) & ~is_event)
            if self.entry is not None:
                outlives &= self.entry < times
            if self.strata is not None:
                outlives &= self.strata == self.strata[some, None]
            compared[some] = outlives @ weights
            concordant[some] = (outlives * (1 + np.sign(risk[some, None] - risk))) @ weights / 2
        return concordant, compared


def _log_likelihood(risk_sets: TiledRiskSets, eta: Array, parameters: Parameters) -> Array:
    return risk_sets.log_likelihood(eta)
