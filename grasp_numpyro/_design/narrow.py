"""A design that stays int8 or float32, of which only a block at a time becomes float64."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator

from .._base.aligned import aligned_zeros
from .._base.blocks import blocks_of
from .._base.narrow import centred_rows, narrow_product
from .base import Design


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NarrowDesign(Design):
    """(values' − centre) · factor."""

    values: Any
    centre: Any
    factor: Any
    is_narrow = True

    @classmethod
    def of(cls, matrix: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> "NarrowDesign":
        values = aligned_zeros(matrix.T.shape, matrix.dtype)
        values[:] = matrix.T
        return cls(values, centre, factor)

    @property
    def matrix(self) -> LinearOperator:
        return _InBlocks(self)

    def take(self, positions: Array) -> Array:
        """Some columns, along the first axis, in JAX."""
        return centred_rows(self.values, self.centre, positions) * jnp.take(self.factor, positions)[:, None]

    def times(self, beta: Array) -> Array:
        return narrow_product(jnp.asarray(beta) * self.factor, self.values, self.centre)

    def transposed_times(self, vectors: Array) -> Array:
        return narrow_product(vectors, self.values, self.centre, transposed=True) * self.factor

    def unscaled(self, scale: np.ndarray) -> tuple[Any, Any]:
        return replace(self, factor=self.factor * scale).matrix, 0.0


class _InBlocks(LinearOperator):
    """A narrow design for NumPy, which would convert all of it in a product. Indexing gives float64."""

    def __init__(self, design: NarrowDesign) -> None:
        super().__init__(float, design.values.shape[::-1])
        self._design = design

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        block = self._design.values[columns].T[rows] - self._design.centre[columns]
        block *= self._design.factor[columns]
        return block

    def _blocks(self) -> Iterator[slice]:
        """Columns of a few megabytes, which stay in the cache."""
        return blocks_of(self.shape[1], 8 * self.shape[0])

    def _matmat(self, right: np.ndarray) -> Any:
        return sum(self[:, some] @ right[some] for some in self._blocks())

    def _rmatmat(self, left: np.ndarray) -> np.ndarray:
        return np.vstack([self[:, some].T @ left for some in self._blocks()])

    def _rmatvec(self, left: np.ndarray) -> np.ndarray:
        return self._rmatmat(left.reshape(-1, 1))
