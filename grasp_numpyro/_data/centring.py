"""Means, variances and centred cross-products that keep their digits when a mean dwarfs the spread.

A mean is carried as `origin + drift`: a float near it, which is subtracted from the data before anything is
multiplied, and the small remainder.
"""

from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.blas import one_blas_thread
from .._base.blocks import blocks_of
from .._base.narrow import is_narrow
from .._sampler import native
from .._sampler.products import cross_products, suits_engine
from .inputs import Matrix

# Few enough rows for a shifted block to stay in cache until it is multiplied.
_BLOCK_ROWS, _BLOCK_ENTRIES = 4096, 2**17
# With fewer rows the products take milliseconds either way.
_NATIVE_ROWS = 20_000
# Correcting for a drift of up to 4 standard deviations after multiplying costs about one digit.
_MAX_SQUARED_DRIFT = 16.0


class Tally(NamedTuple):
    """How many rows there are, and how many have a weight, one above 0, and one that is not whole."""

    rows: int
    weighted: int
    counted: int
    fractional: int

    @classmethod
    def of(cls, count: int, weights: np.ndarray | None) -> "Tally":
        if weights is None:
            return cls(count, 0, count, 0)
        return cls(count, count, int(np.count_nonzero(weights)), int(np.count_nonzero(~is_whole(weights))))


def is_whole(weights: np.ndarray) -> np.ndarray:
    """Mark the weights that are whole numbers but for rounding, as a share times a total is."""
    return np.abs(weights - np.round(weights)) <= 1e-12 * weights


class Centred(NamedTuple):
    """The total weight, the means, and the cross-products about the means, of the columns of [X, y]."""

    rows: float
    origin: np.ndarray
    drift: np.ndarray
    products: np.ndarray
    tally: Tally | None = None

    def mean(self) -> np.ndarray:
        return self.origin + self.drift

    def sd(self) -> np.ndarray:
        """The standard deviations, with divisor n."""
        return np.sqrt(np.maximum(self.products.diagonal(), 0.0) / self.rows)

    def of_columns(self, positions: Sequence[int]) -> "Centred":
        """The summary of some columns of X, in the order given, and y."""
        order = [*positions, -1]
        products = self.products[np.ix_(order, order)]
        return self._replace(origin=self.origin[order], drift=self.drift[order], products=products)


def total_weight(count: int, weights: np.ndarray | None) -> float:
    """Return the number of rows that `count` rows with these frequency weights stand for."""
    return float(count if weights is None else weights.sum())


def centred_products(X: Matrix, y: np.ndarray, weights: np.ndarray | None) -> Centred:
    """Summarise rows. NaN or infinity in a column shows on the diagonal of the products."""
    return _products(X, y, weights)._replace(tally=Tally.of(len(y), weights))


def _products(X: Matrix, y: np.ndarray, weights: np.ndarray | None) -> Centred:
    rows, size = total_weight(len(y), weights), X.shape[1] + 1
    if rows == 0:
        return Centred(0.0, np.zeros(size), np.zeros(size), np.zeros((size, size)))
    with np.errstate(invalid="ignore", over="ignore"):
        if not isinstance(X, np.ndarray):
            both = sparse.hstack([X, sparse.csr_array(y[:, None])], format="csr")
            return _sparse_products(both, weights, rows)
        step = max(len(y) // 32, 1)
        origin = np.median(np.column_stack([X[::step], y[::step]]), axis=0)
        result = _dense_products(X, y, weights, rows, origin)
        if (rows * result.drift**2 > _MAX_SQUARED_DRIFT * result.products.diagonal()).any():
            result = _dense_products(X, y, weights, rows, origin + result.drift)
    return result


def merge(first: Centred, second: Centred) -> Centred:
    """Summarise the rows of both, by the pairwise update of Chan, Golub and LeVeque."""
    small, large = sorted((first, second), key=lambda part: part.rows)
    tally = Tally(*map(add, small.tally, large.tally)) if small.tally and large.tally else None
    if small.rows == 0:
        return large._replace(tally=tally)
    rows = small.rows + large.rows
    gap = (small.origin - large.origin) + (small.drift - large.drift)
    products = small.products + large.products + np.outer(gap, gap) * (small.rows * large.rows / rows)
    drift = large.drift + gap * (small.rows / rows)
    origin = large.origin + drift
    return Centred(rows, origin, drift - (origin - large.origin), products, tally)


@one_blas_thread()  # so that the rounding does not depend on the number of cores
def mean_and_variance(X: Matrix, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (divisor n) of each column, without forming cross-products."""
    if is_narrow(X):
        parts = (X[:, some].astype(float) for some in blocks_of(X.shape[1], X.shape[0]))
        mean, variance = np.hstack([mean_and_variance(part, weights) for part in parts])
        return mean, variance
    share = (np.ones(X.shape[0]) if weights is None else weights) / total_weight(X.shape[0], weights)
    with np.errstate(invalid="ignore", over="ignore"):
        origin = share @ X
        if isinstance(X, np.ndarray):
            gaps = X - origin
            drift, square = share @ gaps, share @ np.square(gaps, out=gaps)
        else:
            drift, square = _sparse_gaps(X, share, origin)
        return origin + drift, np.maximum(square - drift**2, 0.0)


def shift_sparse(
    X: sparse.csr_array, mean: np.ndarray, sd: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Subtract the mean from the columns where it dwarfs the spread. Return the result and the shifts.

    Such a column has hardly any zeros, so little is filled in.
    """
    shift = np.where(np.abs(mean) > np.sqrt(_MAX_SQUARED_DRIFT) * sd, mean, 0.0)
    if shift.any():
        X = X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(shift[None, :])
    return X, shift


def _sparse_gaps(X: sparse.csr_array, share: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of X − origin and of its square."""
    totals, step = np.zeros((4, X.shape[1])), max(_BLOCK_ENTRIES * X.shape[0] // max(X.nnz, 1), 1)
    for start in range(0, X.shape[0], step):
        block = X[start : start + step]
        entry_share = np.repeat(share[start : start + step], np.diff(block.indptr))
        gaps = block.data - origin[block.indices]
        terms = np.sign(entry_share), entry_share, entry_share * gaps, entry_share * gaps**2
        for total, values in zip(totals, terms, strict=True):
            np.add.at(total, block.indices, values)
    count, filled, drift, square = totals
    # A full column must get exactly none: rounding here would be multiplied by the squared mean.
    zeros = np.where(count == np.count_nonzero(share), 0.0, np.maximum(1 - filled, 0.0))
    return drift - zeros * origin, square + zeros * origin**2


def _dense_products(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, rows: float, origin: np.ndarray
) -> Centred:
    # One symmetric product of [X − origin, y − origin, 1] gives the sums along with the cross-products.
    count, width = X.shape
    in_place = count >= _NATIVE_ROWS and X.flags.c_contiguous and X.flags.aligned and X.dtype == float
    product = _native_product if in_place and suits_engine(width + 2) else _blas_product
    total = np.zeros((width + 2, width + 2))
    for start in range(0, count, _BLOCK_ROWS):
        part = slice(start, start + _BLOCK_ROWS)
        tail = np.ones((len(y[part]), 2))
        np.subtract(y[part], origin[-1], out=tail[:, 0])
        total += product(X[part], origin[:-1], tail, None if weights is None else np.sqrt(weights[part]))
    return _about_the_mean(rows, origin, total[-1, :-1], total[:-1, :-1])


def _blas_product(
    X: np.ndarray, origin: np.ndarray, tail: np.ndarray, factors: np.ndarray | None
) -> np.ndarray:
    """B'B, where B is [X − origin, tail] with each row times its factor."""
    count, width = X.shape
    block = np.empty((count, width + 2), order="F" if abs(X.strides[0]) < abs(X.strides[1]) else "C")
    np.subtract(X, origin, out=block[:, :width])
    block[:, width:] = tail
    if factors is not None:
        block *= factors[:, None]
    return block.T @ block


def _native_product(
    X: np.ndarray, origin: np.ndarray, tail: np.ndarray, factors: np.ndarray | None
) -> np.ndarray:
    """The same without forming B."""
    factors = np.ones(len(X)) if factors is None else factors.astype(float)
    return cross_products(X, origin.astype(float), tail, factors, native.call_on_host)


def _sparse_products(both: sparse.csr_array, weights: np.ndarray | None, rows: float) -> Centred:
    mean, variance = mean_and_variance(both, weights)
    shifted, origin = shift_sparse(both, mean, np.sqrt(variance))
    weighted = shifted if weights is None else sparse.diags_array(weights) @ shifted
    return _about_the_mean(rows, origin, weighted.sum(axis=0), (shifted.T @ weighted).toarray())


def _about_the_mean(rows: float, origin: np.ndarray, sums: np.ndarray, products: np.ndarray) -> Centred:
    drift = sums / rows
    return Centred(rows, origin, drift, products - rows * np.outer(drift, drift))
