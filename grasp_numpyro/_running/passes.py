"""The log likelihood of rows on Dask's workers, and its derivatives, at many points in one pass.

A point holds the coefficients in the sampler's units, then any intercept, then the logs of the family's own
parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.jax_settings import own_settings
from .._data.remote import RemoteRows
from .._data.rows import Rows
from .._design.matrices import as_dense
from .._families.base import Family
from .._preparation.record import Record

# So many rows and points at a time stay in the cache.
_TILE_ROWS, _TILE_POINTS = 2048, 64


class Expansion(NamedTuple):
    """Means over some points, of the log likelihood, its gradient, and minus its Hessian.

    Attributes:
        curvature: It leaves out the terms between a parameter of the family and anything else.
        moved: How many rows a given step moves by over ½ in their linear predictor.
    """

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    moved: float


@dataclass(frozen=True, eq=False)
class RemoteLikelihood:
    """The likelihood of a fit whose rows stay on the workers."""

    record: Record
    rows: RemoteRows

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the log likelihood at each point."""
        return self.rows.total(partial(_values, self.record, points))

    def expand(self, points: np.ndarray, step: np.ndarray | None = None) -> Expansion:
        """Return the mean of the expansions at these points."""
        step = np.zeros(points.shape[1]) if step is None else step
        table = self.rows.total(partial(_expansion, self.record, points, step))
        return Expansion(table[-1, -1], table[-1, :-1], table[:-1, :-1], table[0, -1])


def _tiles(record: Record, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The design with any intercept, and the vectors, padded by rows of no weight to one of a few lengths."""
    factor, width = 1 / np.array(record.scaling.scale), len(record.columns)
    factor[list(record.constant)] = 0.0
    centre = np.array(record.scaling.centre)
    for start in range(0, len(rows.y), _TILE_ROWS):
        part = rows.take(slice(start, start + _TILE_ROWS))
        count = len(part.y)
        length = next(size for size in (_TILE_ROWS // 8, _TILE_ROWS) if size >= count)
        design, vectors = np.zeros((length, width + record.options.intercept)), np.zeros((4, length))
        design[:count, :width] = (as_dense(part.X) - centre) * factor
        design[:count, width:] = 1.0
        given = part.y, part.weights, part.trials, part.offset
        for vector, values, absent in zip(vectors, given, (0.0, 1.0, 1.0, 0.0), strict=True):
            vector[:count] = absent if values is None else values
        yield design, vectors


def _by_row(family: Family, eta: Array, logs: Array, vectors: Array) -> Array:
    """Points × rows of the weighted log likelihood."""
    y, weights, trials, offset = vectors
    parameters = {name: jnp.exp(logs[:, k, None]) for k, name in enumerate(family.parameters)}
    return weights * family.distribution(eta + offset, parameters, trials).log_prob(y)


@partial(jax.jit, static_argnums=0)
def _sums(family: Family, eta: Array, logs: Array, vectors: Array) -> Array:
    return _by_row(family, eta, logs, vectors).sum(axis=1)


@partial(jax.jit, static_argnums=0)
def _derivatives(family: Family, eta: Array, logs: Array, vectors: Array) -> tuple[Any, ...]:
    """The mean value, and the mean first and second derivatives in each row's η and in each parameter."""

    def total(eta: Array, logs: Array) -> Array:
        return _by_row(family, eta, logs, vectors).sum() / len(eta)

    def slopes(function: Any, at: Array) -> list[Array]:
        return [each.sum(axis=0) for each in jax.jvp(jax.grad(function), (at,), (jnp.ones_like(at),))]

    return total(eta, logs), *slopes(partial(total, logs=logs), eta), *slopes(partial(total, eta), logs)


@own_settings()
def _values(record: Record, points: np.ndarray, rows: Rows) -> np.ndarray:
    found = np.zeros(len(points))
    for design, vectors in _tiles(record, rows):
        for start in range(0, len(points), _TILE_POINTS):
            some = slice(start, start + _TILE_POINTS)
            linear, logs = np.split(points[some], [design.shape[1]], axis=1)
            found[some] += np.asarray(_sums(record.options.family, linear @ design.T, logs, vectors))
    return found


@own_settings()
def _expansion(record: Record, points: np.ndarray, step: np.ndarray, rows: Rows) -> np.ndarray:
    """The curvature, bordered by the rest of an `Expansion` so that blocks can be added."""
    table, width = np.zeros((len(step) + 1,) * 2), len(record.columns) + record.options.intercept
    (linear, logs), own = np.split(points, [width], axis=1), np.arange(width, len(step))
    for design, vectors in _tiles(record, rows):
        found = _derivatives(record.options.family, linear @ design.T, logs, vectors)
        value, first, second, own_first, own_second = map(np.asarray, found)
        # A step that overshoots may overflow, which shows in the value.
        with np.errstate(invalid="ignore", over="ignore"):
            weighted = design * np.sqrt(np.maximum(-second, 0))[:, None]
            table[:width, :width] += weighted.T @ weighted
            table[own, own] -= own_second
            table[-1] += np.hstack([first @ design, own_first, value])
        table[0, -1] += np.count_nonzero(np.abs(design @ step[:width]) > 0.5)
    return table
