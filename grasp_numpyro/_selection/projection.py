"""Projecting posterior draws onto a subset of the columns.

A projection replaces a draw by the coefficients, zero outside the subset, whose predictions at the training
rows are closest in deviance to the draw's own. A submodel is scored by the projection of the posterior mean
prediction: `loss` is the deviance a row that this gives up on new responses, and `p_as_good` the posterior
probability that it gives up none.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.blocks import blocks_of
from .._families.location_scale import LocationScale
from .._fitted.columns import Columns
from .span import RANK_TOLERANCE, Span

_MOST_PRODUCTS = 20_000_000


class Submodel(NamedTuple):
    """A subset's score, and the weighted slopes of half its deviance, as (linear predictor, row)."""

    loss: float
    p_as_good: float
    gradient: np.ndarray
    curvature: np.ndarray


class Projected(NamedTuple):
    """Projected draws.

    `beta` has the subset's columns only. `parameters` are the family's own, in which the signal that is
    left out has turned into noise.
    """

    beta: np.ndarray
    intercept: np.ndarray
    parameters: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Projector(ABC):
    """Scores and projects subsets of columns under one loss.

    Attributes:
        factors: Sets of columns that share no row.
        beta: The draws, as (draw, linear predictor, column). Most families have one linear predictor.
        level: Those at the columns' origin, as (draw, linear predictor).
    """

    columns: Columns
    factors: Sequence[np.ndarray]
    beta: np.ndarray
    level: np.ndarray
    parameters: dict[str, np.ndarray]

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of `beta`."""
        return self.beta.mean(axis=0)

    def span(self, positions: np.ndarray, weights: np.ndarray | None = None) -> Span:
        """The span of these columns, under the rows' own weights unless others are given."""
        return Span(
            self.columns, positions, self.factors, self.columns.weights if weights is None else weights
        )

    @abstractmethod
    def score(self, span: Span) -> Submodel:
        """Score the submodel with this span."""

    @abstractmethod
    def project(self, span: Span) -> Projected:
        """Project every draw onto this span."""


@dataclass(frozen=True, eq=False)
class SquaredProjector(Projector):
    """Least squares, which needs only cross-products. `family` is None for a term of a composed model."""

    family: LocationScale | None

    def score(self, span: Span) -> Submodel:
        columns, weights, dropped = self.columns, self.columns.weights, self.mean[0].copy()
        dropped[span.positions] = 0.0
        lost = columns.values(dropped)
        gap = lost - span.values(span.products(weights * lost))
        loss = float(weights @ gap**2)
        if loss <= RANK_TOLERANCE**2 * (weights @ lost**2):
            return Submodel(0.0, 1.0, np.zeros_like(gap)[None], weights[None])
        if self._values is None:
            along = self.beta[:, 0] @ columns.moments_with(gap)
        else:
            along = self._values @ (weights * gap)
        regret = loss + 2 * (along - along.mean())
        return Submodel(loss, float(np.mean(regret <= 0)), -(weights * gap)[None], weights[None])

    def project(self, span: Span) -> Projected:
        draws, weights = self.beta[:, 0], self.columns.weights
        left_out = np.setdiff1d(np.arange(draws.shape[1]), span.positions)
        dropped = self.columns.take(left_out)
        products = span.products(dropped.matrix.T * weights)
        products -= np.outer(dropped.origin - dropped.shift, span.products(weights * dropped.ones))
        mean_square = _mean_square(dropped)
        beta, level, lost = draws[:, span.positions], self.level[:, 0].copy(), np.empty(len(draws))
        for part in blocks_of(*draws.shape):
            coordinates = (some := draws[part][:, left_out]) @ products
            change, shift = span.coefficients(coordinates)
            beta[part] += change
            level[part] += shift
            lost[part] = np.maximum(mean_square(some) - np.square(coordinates).sum(axis=1), 0.0)
        widened = (
            {}
            if self.family is None
            else {"sigma": self.family.widened_scale(self.parameters["sigma"], lost)}
        )
        intercept = level - beta @ self.columns.origin[span.positions]
        return Projected(beta[:, None], intercept[:, None], self.parameters | widened)

    @cached_property
    def _values(self) -> np.ndarray | None:
        """Each draw's predictions, where they are fewer than its coefficients."""
        rows, count = self.columns.matrix.shape
        return self.columns.values(self.beta[:, 0]) if 2 * rows < count else None


def _mean_square(columns: Columns) -> Callable[[np.ndarray], np.ndarray]:
    """`Columns.mean_square`, through the cross-products where they are sparse."""
    matrix, centre = columns.matrix, columns.origin - columns.shift
    if (
        not sparse.issparse(matrix)
        or np.square(np.bincount(matrix.indices), dtype=float).sum() > _MOST_PRODUCTS
    ):
        return columns.mean_square
    products = (matrix.T * columns.weights) @ matrix
    return lambda beta: np.einsum("ij,ij->i", beta @ products, beta) - (beta @ centre) ** 2
