"""Projection under a family's deviance, which needs the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.special import logsumexp

from .._base.blas import one_blas_thread
from .._base.blocks import blocks_of
from .._families.base import Family, Parameters
from .._families.deviance import CoupledDeviance, Deviance
from .._fitted.columns import Columns
from .newton import Nearest, less_thresholds
from .projection import Projected, Projector, Submodel
from .span import Span

_MOST_HELD_MEANS = 25_000_000
# Draws are projected a few at a time, so that their rows stay in the processor's cache.
_CACHED_VALUES = 2**14


@dataclass(frozen=True, eq=False)
class DevianceProjector(Projector):
    """`deviance_at` gives the deviance of these rows at some values of the family's parameters."""

    offset: np.ndarray
    family: Family
    deviance_at: Callable[[Parameters], Deviance]

    @one_blas_thread()
    def score(self, span: Span) -> Submodel:
        weights, deviance, reference = self.columns.weights, self._deviance, self._reference
        nearest = Nearest(span, weights, self.offset, deviance, reference, self._thresholds(self._medians, 1))
        coordinates, thresholds = nearest.solve()
        eta = less_thresholds(self.offset + span.values(coordinates), thresholds)
        base = np.sum(weights * (deviance.cumulant(eta) - deviance.cumulant(reference)))
        direction = (weights * (deviance.natural(eta) - deviance.natural(reference))).ravel()
        regret = base - np.concatenate([means @ direction for means in self._held_means or self._means()])
        loss = 2 * float(regret.mean())
        score = (loss, float(np.mean(regret <= 0))) if loss > 10 * nearest.tolerance[0] else (0.0, 1.0)
        slope, curvature, _ = nearest.slopes(eta)
        gradient = slope[0].reshape(len(curvature[0]), -1, len(weights)).sum(axis=1)
        return Submodel(*score, weights * gradient, weights * curvature[0])

    @one_blas_thread()
    def project(self, span: Span) -> Projected:
        weights, kept = self.columns.weights, self.columns.take(span.positions)
        beta, level = self.beta[..., span.positions], self.level.copy()
        parameters = {name: values.copy() for name, values in self.parameters.items()}
        step = max(_CACHED_VALUES // self._reference.size, 1)
        for block in self._blocks():
            etas = self._eta(block)
            for start in range(0, len(etas), step):
                eta = etas[start : start + step]
                some = slice(block.start + start, block.start + start + len(eta))
                own = {name: values[some] for name, values in self.parameters.items()}
                thresholds = self._thresholds(own, len(eta))
                deviance = self.deviance_at({name: v.reshape(len(v), -1, 1) for name, v in own.items()})
                reference = less_thresholds(eta, thresholds)
                best, thresholds = Nearest(
                    span, weights, self.offset, deviance, reference, thresholds
                ).solve()
                without_dropped = level[some, :, None] + _values(kept, beta[some])
                change, shift = span.coefficients(best - span.products(weights * without_dropped))
                beta[some] += change
                level[some] += shift
                found = self._parameters(own, eta, self.offset + span.values(best), thresholds)
                for name, values in found.items():
                    parameters[name][some] = values
        if beta.shape[1] > 1:
            # What all classes share changes no probability, so it is 0 as in the fit.
            beta, level = (values - values.mean(axis=1, keepdims=True) for values in (beta, level))
        intercept = level - beta @ kept.origin
        if self._threshold_name is not None:
            parameters[self._threshold_name] -= intercept
        return Projected(beta, intercept if self.family.has_intercept else 0 * intercept, parameters)

    def _parameters(
        self, own: Parameters, full: np.ndarray, projected: np.ndarray, thresholds: np.ndarray
    ) -> Parameters:
        """The family's parameters for some projected draws."""
        if self._threshold_name is not None:
            return {self._threshold_name: thresholds}
        found = [
            self.family.projected_parameters(
                {name: values[k] for name, values in own.items()}, *etas, self.columns.weights
            )
            for k, etas in enumerate(zip(full[:, 0], projected[:, 0], strict=True))
        ]
        return {name: [draw[name] for draw in found] for name in found[0]}

    @cached_property
    def _medians(self) -> Parameters:
        return {name: np.median(values, axis=0) for name, values in self.parameters.items()}

    @cached_property
    def _deviance(self) -> Deviance:
        """Submodels are scored at the posterior medians of the family's parameters."""
        return self.deviance_at(self._medians)

    @property
    def _threshold_name(self) -> str | None:
        return self._deviance.thresholds if isinstance(self._deviance, CoupledDeviance) else None

    def _thresholds(self, parameters: Parameters, count: int) -> np.ndarray:
        name = self._threshold_name
        return np.empty((count, 0)) if name is None else parameters[name].reshape(count, -1)

    @cached_property
    def _reference(self) -> np.ndarray:
        """The link of the mean prediction, in logs, because under separation the mean rounds to 0 or 1."""
        deviance = self._deviance
        sums = (logsumexp(deviance.log_odds_parts(eta), axis=1, keepdims=True) for eta in self._predictors())
        parts = reduce(np.logaddexp, sums) - np.log(len(self.beta))
        return deviance.link(parts) if isinstance(deviance, CoupledDeviance) else parts[0] - parts[1]

    @cached_property
    def _held_means(self) -> list[np.ndarray] | None:
        return list(self._means()) if len(self.beta) * self._reference.size <= _MOST_HELD_MEANS else None

    def _means(self) -> Iterator[np.ndarray]:
        return (self._deviance.mean(eta).reshape(len(eta), -1) for eta in self._predictors())

    def _predictors(self) -> Iterator[np.ndarray]:
        thresholds = self._thresholds(self.parameters, len(self.beta))
        return (less_thresholds(self._eta(block), thresholds[block]) for block in self._blocks())

    def _blocks(self) -> Iterator[slice]:
        predictors = max(self.beta.shape[1], self._thresholds(self._medians, 1).size)
        return blocks_of(len(self.beta), predictors * len(self.offset))

    def _eta(self, draws: slice) -> np.ndarray:
        return self.offset + self.level[draws, :, None] + _values(self.columns, self.beta[draws])


def _values(columns: Columns, beta: np.ndarray) -> np.ndarray:
    draws, predictors, count = beta.shape
    return columns.values(beta.reshape(draws * predictors, count)).reshape(draws, predictors, -1)
