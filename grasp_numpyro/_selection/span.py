"""The linear predictors that a subset of the columns can make, in an orthonormal basis.

The columns of a factor's levels share no row, so they are orthogonal already. They stay sparse, and only the
other columns are factorised. The cost is then linear in the number of levels.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._design.matrices import as_dense
from .._fitted.columns import Columns

# Pseudo-rows come from cross-products, which leave exact dependencies with singular values near 1e-8.
RANK_TOLERANCE = 1e-6
_FEWEST_LEVELS = 32


def find_factors(X: Any, sets: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Return the long runs, within these sets of columns, in which no two columns share a row."""
    factors = []
    for members in (members for members in sets if len(members) >= _FEWEST_LEVELS):
        filled = X[:, members] != 0
        is_rare = np.asarray(filled.sum(axis=0)) < X.shape[0]
        members, filled = members[is_rare], sparse.csc_array(filled[:, np.flatnonzero(is_rare)])
        last_filled, starts = np.full(X.shape[0], -1), [0]
        for j, rows in enumerate(np.split(filled.indices, filled.indptr[1:-1])):
            if last_filled[rows].max(initial=-1) >= starts[-1]:
                starts.append(j)
            last_filled[rows] = j
        factors += [run for run in np.split(members, starts[1:]) if len(run) >= _FEWEST_LEVELS]
    return factors


class Span:
    """A basis of some columns, and of the constant if they are centred, that is orthonormal under `weights`.

    Coordinates and rows lie along the last axis of every array. Of the `factors`, the one with the most
    columns among `positions` comes first in the basis.
    """

    def __init__(
        self, columns: Columns, positions: np.ndarray, factors: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        self._columns, self.positions = columns, positions
        shared = (np.isin(positions, factor) for factor in factors)
        self._is_level = max(shared, key=np.count_nonzero, default=np.zeros(len(positions), dtype=bool))
        levels = sparse.csc_array(columns.matrix[:, positions[self._is_level]])
        self._level_scale = _inverse(np.sqrt(weights @ levels**2))
        self._levels = sparse.csr_array((levels * self._level_scale).T)

        block = columns.block(positions[~self._is_level])
        block = np.column_stack([block, columns.ones]) if columns.centred else block
        scale = _inverse(np.sqrt(weights @ block**2))
        self._within_levels = self._levels @ (weights[:, None] * block)
        block -= self._levels.T @ self._within_levels
        _, singular, right = np.linalg.svd(block * scale * np.sqrt(weights)[:, None], full_matrices=False)
        kept = singular > RANK_TOLERANCE
        # These are the smallest standardized coefficients, so dependent columns share a change evenly.
        self._to_block = scale[:, None] * right[kept].T / singular[kept]
        self._dense = np.ascontiguousarray((block @ self._to_block).T)
        self._split = len(self._level_scale)
        self.rank = int(np.count_nonzero(self._level_scale)) + len(self._dense)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """The value in each row of the vector with these coordinates."""
        flat = _flat(coordinates)
        values = flat[:, self._split :] @ self._dense
        if self._split:
            values += flat[:, : self._split] @ self._levels
        return values.reshape(*coordinates.shape[:-1], values.shape[-1])

    def products(self, vectors: Any) -> np.ndarray:
        """The sum over the rows of each basis vector times these, which may be a sparse matrix."""
        flat = vectors if sparse.issparse(vectors) else _flat(vectors)
        products = flat @ self._dense.T
        if self._split:
            by_level = flat @ self._levels.T
            products = np.hstack([as_dense(by_level), products])
        return products.reshape(*vectors.shape[:-1], products.shape[-1])

    def coefficients(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the columns that make this vector, and its value at the columns' origin."""
        columns, is_level = self._columns, self._is_level
        of_block = coordinates[..., self._split :] @ self._to_block.T
        of_levels = (coordinates[..., : self._split] - of_block @ self._within_levels.T) * self._level_scale
        beta = np.empty((*coordinates.shape[:-1], len(is_level)))
        beta[..., is_level], beta[..., ~is_level] = of_levels, of_block[..., : np.count_nonzero(~is_level)]
        level = of_levels @ (columns.origin - columns.shift)[self.positions[is_level]]
        return beta, level + of_block[..., -1] if columns.centred else level

    def solver(self, weights: np.ndarray, ridge: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that solves the normal equations under other weights, for each set of them."""
        split, count, dense = self._split, len(self._dense), self._dense
        ridge = np.broadcast_to(ridge, (*weights.shape[:-1], 1))
        weighted = _flat(weights[..., None, :] * dense)
        products = self.products(weighted).reshape(*weights.shape[:-1], count, split + count)
        diagonal = (_flat(weights) @ (self._levels**2).T).reshape(*weights.shape[:-1], split) + ridge
        across = products[..., :split] / diagonal[..., None, :]
        schur = products[..., split:] - across @ products[..., :split].swapaxes(-1, -2)
        schur += ridge[..., None] * np.eye(count)

        def solve(right: np.ndarray) -> np.ndarray:
            of_dense = np.linalg.solve(schur, right[..., split:, None] - across @ right[..., :split, None])
            of_levels = right[..., :split] / diagonal - (across.swapaxes(-1, -2) @ of_dense)[..., 0]
            return np.concatenate([of_levels, of_dense[..., 0]], axis=-1)

        return solve


def _inverse(norms: np.ndarray) -> np.ndarray:
    return np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)


def _flat(values: np.ndarray) -> np.ndarray:
    """One matrix product is quicker than a stack of them."""
    return values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
