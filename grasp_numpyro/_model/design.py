"""The design matrix in its sparse, narrow and compressed forms."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._base.aligned import aligned_zeros
from .._base.missing_calls import has_int8, refuse_missing_calls
from .._base.narrow import centred_rows, narrow_product
from .._base.sparse_product import Tiles, sparse_product


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseDesign:
    """(matrix − centre) / scale, held as the tiles of the matrix and of its transpose."""

    centre: Any
    scale: Any
    tiles: tuple[Tiles, Tiles]
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def from_scipy(cls, matrix: Any, centre: Any = 0.0, scale: Any = 1.0) -> "SparseDesign":
        matrix = scipy.sparse.csr_array(matrix)
        rows, columns = matrix.shape
        transposed = Tiles.of(matrix.T)  # first, so that its temporary copy is gone before the other is made
        return cls(
            np.broadcast_to(centre, columns).astype(float),
            np.broadcast_to(scale, columns).astype(float),
            (Tiles.of(matrix), transposed),
            (rows, columns),
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix, before centring and scaling."""
        data, row, column = self.tiles[0].entries()
        return scipy.sparse.csr_array((data, (row, column)), shape=self.shape)

    def times(self, vector: Array) -> Array:
        scaled = jnp.asarray(vector) / jnp.asarray(self.scale)
        return sparse_product(scaled, *self.tiles, self.shape[0]) - scaled @ self.centre


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NarrowDesign:
    """(matrix − centre) · factor, for a matrix that stays int8 or float32. `values` is its transpose."""

    values: Any
    centre: Any
    factor: Any

    @classmethod
    def of(cls, matrix: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> "NarrowDesign":
        values = aligned_zeros(matrix.T.shape, matrix.dtype)
        values[:] = matrix.T
        return cls(values, centre, factor)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[::-1]

    def take(self, positions: Array) -> Array:
        """Some columns, along the first axis."""
        return centred_rows(self.values, self.centre, positions) * jnp.take(self.factor, positions)[:, None]

    def times(self, vectors: Array) -> Array:
        return narrow_product(jnp.asarray(vectors) * self.factor, self.values, self.centre)

    def transposed_times(self, vectors: Array) -> Array:
        return narrow_product(vectors, self.values, self.centre, transposed=True) * self.factor


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompressedDesign:
    """A few pseudo-rows with the Gaussian likelihood of many.

    With A = [ones, matrix] and the pseudo-response y, A'A and A'y are the cross-products of the real rows,
    y'y + residual is their y'y, and `rows` is their number.
    """

    matrix: Any
    ones: Any
    rows: Any
    residual: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape


def as_design(X: Any) -> Any:
    """X as something that `times` takes."""
    if isinstance(X, (SparseDesign, NarrowDesign, CompressedDesign)):
        return X
    if scipy.sparse.issparse(X):
        refuse_missing_calls(scipy.sparse.csr_array(X), range(X.shape[1]), has_int8(X))
        return SparseDesign.from_scipy(X)
    matrix = X if isinstance(X, jax.Array) else np.asarray(X, float)
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(f"X must have rows and at least one column, but its shape is {matrix.shape}.")
    if isinstance(matrix, np.ndarray) and not np.isfinite(matrix).all():
        bad = ~np.isfinite(matrix)
        column = int(bad.any(axis=0).argmax())
        raise ValueError(f"Column {column} of X has {bad[:, column].sum()} missing or infinite values.")
    if not isinstance(matrix, jax.core.Tracer):
        refuse_missing_calls(np.asarray(matrix), getattr(X, "columns", range(matrix.shape[1])), has_int8(X))
    return matrix


def times(X: Any, beta: Array) -> Array:
    """Xβ along the last axis of β."""
    if isinstance(X, SparseDesign):
        return jnp.vectorize(X.times, signature="(p)->(n)")(beta)
    if isinstance(X, NarrowDesign):
        return X.times(beta)
    return jnp.inner(beta, X.matrix if isinstance(X, CompressedDesign) else X)
