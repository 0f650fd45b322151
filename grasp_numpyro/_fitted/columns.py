"""The columns of a fit in the user's units, as the geometry that summaries and selection work in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.blocks import blocks_of
from .._design.matrices import as_dense
from .._preparation.scaling import is_constant

_MOST_COMPACTED_SPARSE_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Columns:
    """A design X = matrix + outer(ones, shift), with a weight for each row.

    The rows may be pseudo-rows that only share the cross-products of the real ones; `ones` is then what
    became of the constant column. A sparse matrix is never made dense.

    Attributes:
        matrix: Rows × columns, in float64: an array, a SciPy CSC array, or a narrow design's operator.
        ones: The constant column.
        weights: Scaled so that `weights @ ones**2` is 1, which makes weighted sums means.
        shift: What was subtracted from each column.
        centred: Whether the methods measure the columns from their means or from zero.
    """

    matrix: Any
    ones: np.ndarray
    weights: np.ndarray
    shift: np.ndarray
    centred: bool = True

    @classmethod
    def of(cls, matrix: Any, *, ones: Any = None, weights: Any = None, shift: Any = None) -> "Columns":
        """Fill in the defaults of plain, unweighted rows."""
        rows, count = matrix.shape
        ones = np.ones(rows) if ones is None else np.asarray(ones, float)
        weights = np.ones(rows) if weights is None else np.asarray(weights, float)
        return cls(
            sparse.csc_array(matrix, dtype=float) if sparse.issparse(matrix) else matrix,
            ones,
            weights / (weights @ ones**2),
            np.zeros(count) if shift is None else np.asarray(shift, float),
        )

    @classmethod
    def stacked(cls, parts: Sequence["Columns"]) -> "Columns":
        """The rows of several designs, each of which has the same total weight."""
        if len(parts) == 1:
            return parts[0]
        shift, matrices = parts[0].shift, []
        for part in parts:
            # A difference that is only rounding would fill a sparse column.
            gap = np.where(np.abs(part.shift - shift) > 1e-13 * part.spread, part.shift - shift, 0.0)
            matrices.append(part.matrix + sparse.csc_array(part.ones[:, None]) @ sparse.csc_array(gap[None]))
        matrix = sparse.vstack(matrices) if sparse.issparse(matrices[0]) else np.vstack(matrices)
        ones, weights = np.hstack([part.ones for part in parts]), np.hstack([part.weights for part in parts])
        return cls.of(matrix, ones=ones, weights=weights, shift=shift)

    def from_zero(self) -> "Columns":
        """The same design measured from zero, for a model with no intercept to absorb the means."""
        matrix = self.matrix + np.outer(self.ones, self.shift) if self.shift.any() else self.matrix
        return replace(self, matrix=matrix, shift=np.zeros_like(self.shift), centred=False)

    def reweighted(self, factors: Any) -> "Columns":
        """The same design with each row's weight multiplied."""
        weights = self.weights * factors
        return replace(self, weights=weights / (weights @ self.ones**2))

    def within(self, strata: np.ndarray) -> "Columns":
        """Pseudo-rows whose cross-products are those of real rows about their strata's means.

        Rows of a stratum are merged in pairs, and each merger leaves a difference (Chan, Golub and LeVeque,
        1983). Unlike subtracting the means, that keeps a sparse matrix sparse and a constant exactly 0.
        """
        is_sparse, order = sparse.issparse(self.matrix), np.argsort(strata, kind="stable")
        order = order[self.weights[order] > 0]
        means = (self.matrix.tocsr() if is_sparse else self.matrix)[order]
        strata, totals, differences, weights = strata[order], self.weights[order], [means[:0]], [np.empty(0)]
        while len(second := np.flatnonzero((np.arange(len(strata)) - strata.searchsorted(strata)) % 2)):
            first, kept = second - 1, np.delete(np.arange(len(strata)), second)
            share = totals[second] / (totals[first] + totals[second])
            differences.append(means[second] - means[first])
            weights.append(totals[first] * share)
            totals[first] += totals[second]
            moves = sparse.csr_array((share, (first, np.arange(len(first)))), (len(strata), len(first)))
            means, strata, totals = means[kept] + moves[kept] @ differences[-1], strata[kept], totals[kept]
        matrix = sparse.csc_array(sparse.vstack(differences)) if is_sparse else np.vstack(differences)
        return Columns(matrix, np.ones(matrix.shape[0]), np.hstack(weights), 0 * self.shift, centred=False)

    @cached_property
    def compact(self) -> "Columns":
        """Pseudo-rows with the same cross-products, where there are fewer of them to multiply."""
        rows, count = self.matrix.shape
        is_sparse = sparse.issparse(self.matrix)
        if rows <= 2 * (count + 1) or (is_sparse and count > _MOST_COMPACTED_SPARSE_COLUMNS):
            return self
        matrix = self.matrix.tocsr() if is_sparse else self.matrix
        root: Any = np.empty((0, count + 1))
        for part in blocks_of(rows, min(count + 1, 500)):
            block = np.column_stack([self.ones[part], as_dense(matrix[part])])
            root = np.linalg.qr(np.vstack([root, block * np.sqrt(self.weights[part, None])]), mode="r")
        return replace(self, matrix=root[:, 1:], ones=root[:, 0], weights=np.ones(len(root)))

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.matrix.T @ (self.weights * self.ones) if self.centred else np.zeros_like(self.shift)

    @property
    def origin(self) -> np.ndarray:
        """The point from which the columns are measured: their means, or zero."""
        return self.shift + self._centre

    @cached_property
    def spread(self) -> np.ndarray:
        """Each column's root mean square about the origin."""
        count = self.matrix.shape[1]
        if sparse.issparse(self.matrix) and (self.ones == 1).all():
            return self._sparse_spread()
        blocks = (self.block(np.arange(count)[part]) for part in blocks_of(count, len(self.ones)))
        return np.sqrt(np.concatenate([self.weights @ block**2 for block in blocks]))

    def _sparse_spread(self) -> np.ndarray:
        entries, centre, (rows, count) = self.matrix.tocoo(), self._centre, self.matrix.shape
        weights, column = self.weights[entries.row], entries.col
        is_full = np.bincount(column, minlength=count) == rows
        of_zeros = np.where(is_full, 0.0, np.maximum(1 - np.bincount(column, weights, count), 0.0))
        squares = np.bincount(column, weights * (entries.data - centre[column]) ** 2, count)
        spread = np.sqrt(squares + of_zeros * centre**2)
        return np.where(is_constant(centre, spread), 0.0, spread)

    def block(self, positions: np.ndarray) -> np.ndarray:
        """Some columns, dense and measured from the origin. One that is only rounding becomes zero."""
        centre = self._centre[positions]
        block = as_dense(self.matrix[:, positions]) - np.outer(self.ones, centre)
        block[:, is_constant(centre, np.sqrt(self.weights @ block**2))] = 0.0
        return block

    def take(self, positions: np.ndarray | slice) -> "Columns":
        """The design of some of the columns."""
        return replace(self, matrix=self.matrix[:, positions], shift=self.shift[positions])

    def times(self, combinations: sparse.csc_array) -> "Columns":
        """The design that has a column for each of these combinations of the columns."""
        return replace(self, matrix=self.matrix @ combinations, shift=self.shift @ combinations)

    def sums(self, sets: Sequence[Sequence[int]]) -> "Columns":
        """The design that has a column for the sum of each set of columns."""
        rows, owners = np.concatenate(sets), np.repeat(np.arange(len(sets)), list(map(len, sets)))
        return self.times(
            sparse.csc_array((np.ones(len(rows)), (rows, owners)), (len(self.shift), len(sets)))
        )

    def values(self, beta: np.ndarray) -> np.ndarray:
        """(X − origin) β: a value for each row, after any leading axis of draws."""
        return beta @ self.matrix.T - np.multiply.outer(beta @ self._centre, self.ones)

    def moments_with(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of each column of X − origin times `values`."""
        weighted = values * self.weights
        return weighted @ self.matrix - np.multiply.outer(weighted @ self.ones, self._centre)

    def cross_products(self) -> np.ndarray:
        """The weighted mean of the product of each two columns of X − origin."""
        each = np.eye(self.matrix.shape[1])
        return np.vstack(
            [self.moments_with(self.values(each[b])) for b in blocks_of(len(each), len(self.ones))]
        )

    def mean_square(self, beta: np.ndarray) -> np.ndarray:
        """The weighted mean of ((X − origin) β)² for each draw: its variance, if the columns are centred."""
        columns = self.compact
        blocks = blocks_of(len(beta), len(columns.ones))
        return np.concatenate([columns.values(beta[part]) ** 2 @ columns.weights for part in blocks])
