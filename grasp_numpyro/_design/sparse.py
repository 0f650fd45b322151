"""A design that holds only its entries, and is centred and scaled as it is multiplied."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._base.sparse_product import Tiles, sparse_product
from .base import Design


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseDesign(Design):
    """(matrix − centre) / scale, held as the tiles of the matrix and of its transpose."""

    centre: Any
    scale: Any
    tiles: tuple[Tiles, Tiles]
    shape: tuple[int, int] = field(metadata={"static": True})
    is_sparse = True

    @classmethod
    def of(cls, matrix: Any, centre: Any = 0.0, scale: Any = 1.0) -> "SparseDesign":
        matrix = sparse.csr_array(matrix)
        rows, columns = matrix.shape
        transposed = Tiles.of(matrix.T)  # first, so that its temporary copy is gone before the other is made
        centre, scale = (np.broadcast_to(each, columns).astype(float) for each in (centre, scale))
        return cls(centre, scale, (Tiles.of(matrix), transposed), (rows, columns))

    @property
    def matrix(self) -> sparse.csr_array:
        data, row, column = self.tiles[0].entries()
        return sparse.csr_array((data, (row, column)), shape=self.shape)

    def times(self, beta: Array) -> Array:
        def product(vector: Array) -> Array:
            scaled = jnp.asarray(vector) / jnp.asarray(self.scale)
            return sparse_product(scaled, *self.tiles, self.shape[0]) - scaled @ self.centre

        return jnp.vectorize(product, signature="(p)->(n)")(beta)

    def values_of(self, combinations: np.ndarray) -> np.ndarray:
        scaled = combinations / self.scale[:, None]
        return self.matrix @ scaled - self.centre @ scaled

    def uncentred_values_of(self, combinations: Any) -> Any:
        return self.matrix @ (combinations / self.scale[:, None])

    def products_with(self, y: np.ndarray) -> np.ndarray:
        return (y @ self.matrix - y.sum() * self.centre) / self.scale

    def block(self, positions: np.ndarray) -> np.ndarray:
        return (self.matrix[:, positions].toarray() - self.centre[positions]) / self.scale[positions]

    def filled(self) -> np.ndarray:
        return np.bincount(self.tiles[0].entries()[2], minlength=self.shape[1])

    def moments(self) -> tuple[Any, Any]:
        matrix, (rows, columns) = self.matrix, self.shape
        mean = matrix.mean(axis=0)
        squares = np.bincount(matrix.indices, (matrix.data - mean[matrix.indices]) ** 2, columns)
        sd = np.sqrt((squares + (rows - np.bincount(matrix.indices, minlength=columns)) * mean**2) / rows)
        return (mean - self.centre) / self.scale, sd / self.scale

    def unscaled(self, scale: np.ndarray) -> tuple[Any, Any]:
        return self.matrix * (scale / self.scale), self.centre * scale / self.scale

    def regressors(self, positions: Sequence[int], y: np.ndarray) -> Design:
        return self.of(self.matrix[:, positions], self.centre[positions], self.scale[positions])

    def with_columns(self, positions: np.ndarray, values: np.ndarray) -> Design:
        if len(positions) == self.shape[1]:
            return super().with_columns(positions, values)
        is_kept = ~np.isin(np.arange(self.shape[1]), positions)
        placing = sparse.eye_array(self.shape[1], format="csr")[positions]
        matrix = self.matrix * is_kept + sparse.csr_array(values) @ placing
        return self.of(matrix, self.centre * is_kept, np.where(is_kept, self.scale, 1.0))
