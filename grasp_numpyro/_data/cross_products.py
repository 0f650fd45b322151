"""Checking cross-products that were computed elsewhere, and undoing what rounding did to their rank.

In any data, y's correlations r with the columns lie in the range of the columns' own correlations R. Rounding
breaks that a little. R from other rows, such as a reference panel, breaks it by the sampling error of r (Zou,
Carbonetto, Wang and Stephens, 2022, "Fine-mapping from summary data with the Sum of Single Effects model").
"""

from collections.abc import Sequence

import numpy as np

from .._base.blas import one_blas_thread
from .._base.labels import Label, listing
from .._base.warnings import warn

_EPS = np.finfo(np.float64).eps
# The share of an uncentred sum of squares that is left after centring it: below the first, fewer than six
# digits remain; below the second, it is rounding error.
_FEW_DIGITS, _NO_DIGITS = 1e-10, 1e-13
# Correlations may be rounded to four decimals. Rounding to a step has the standard deviation step / √12.
_DECIMALS = range(4, 8)
_COARSEST = 1e-4 / np.sqrt(12)


@one_blas_thread()  # so that the rounding, and with it the draws, do not depend on the number of cores
def checked_products(
    given: np.ndarray, mean: np.ndarray, rows: float, centered: bool, names: Sequence[Label]
) -> np.ndarray:
    """Centre the cross-products of [X, y], and make sure that some data could have them."""
    size = np.sqrt(np.abs(given.diagonal()))
    # A correlation and its mirror image may have been rounded apart.
    if (np.abs(given - given.T) > 4 * _COARSEST * np.outer(size, size)).any():
        raise ValueError("xtx must be symmetric, as X'X is.")
    products = (given + given.T) / 2 - (0.0 if centered else rows * np.outer(mean, mean))

    left = products.diagonal() / np.where(size > 0, size**2, 1.0)
    resolved = np.abs(left) >= _NO_DIGITS
    products *= np.outer(resolved, resolved)

    spread = np.where(resolved, np.sqrt(np.abs(products.diagonal())), 1.0)
    lost = min(1e-14 * len(size) / np.abs(left[resolved]).min(initial=1.0), 0.5)
    if (mended := _mended(products / np.outer(spread, spread), rows, lost)) is not None:
        products = mended * np.outer(spread * resolved, spread * resolved)
    if vague := [
        name for name, share, norm in zip(names, left, size, strict=True) if share < _FEW_DIGITS and norm
    ]:
        warn(
            f"Uncentred cross-products hold few or no digits of the spread of {listing(vague)}. Unless that "
            "spread is zero, pass centred products with centered=True, or use Moments.from_rows."
        )
    return products


def _mended(correlations: np.ndarray, rows: float, lost: float) -> np.ndarray | None:
    """Correlations of [X, y] that data could have, within rounding of these, or None if these will do.

    `lost` bounds what float64, and the digits that centring took, do to an eigenvalue.
    """
    of_x, of_y = correlations[:-1, :-1], correlations[:-1, -1]
    values, vectors = np.linalg.eigh(of_x)
    rounding, deficit, width = _rounding(of_x), max(-values[0], 0.0), len(values)
    # Independent errors move an eigenvalue by 2 sd √p, and errors that are all alike by up to √3 sd p.
    if deficit > lost + max(6 * _COARSEST * np.sqrt(width), np.sqrt(3) * rounding * width):
        raise _impossible()
    lost = max(lost, width * _EPS * values[-1])
    if deficit > lost:
        rounding = max(rounding, deficit / (2 * np.sqrt(width)))
    # Rounding scatters the eigenvalues that were 0 about as far to either side.
    is_null = values <= (1.25 * deficit + 5 * rounding if rounding else width * _EPS * values[-1])
    along = of_y @ vectors
    kept, within, outside = values[~is_null], along[~is_null], along[is_null]

    # r may be rounded too, or come from z statistics with two decimals.
    error = _COARSEST + 0.003 / np.sqrt(rows)
    # A direction that is taken for null may have a small variance, and with it its own sampling error.
    unresolved = max(values[is_null].sum(), 0.0) + (10 * deficit + 50 * rounding) * is_null.any()
    # The errors of R act through the coefficients. Other rows' R would inflate those, and so excuse itself.
    variance = error**2 + rounding**2 * min(np.sum((within / kept) ** 2), 25 + 3 * np.sum(1 / kept) / rows)
    if outside @ outside > variance * (2 * len(outside) + 30) + 2 * unresolved / rows + lost:
        raise ValueError(
            f"xtx and xty are not from the same rows: the {width:,} columns of xtx have rank {len(kept):,}, "
            "but xty varies in directions that they lack. Correlations from a reference panel cannot stand "
            f"in for those of the {rows:,.12g} rows. Compute all from those, to four decimals or more."
        )

    # The same correlations, with X turned to its principal axes and the null ones left out.
    turned = np.diag(np.append(kept, correlations[-1, -1]))
    turned[-1, :-1] = turned[:-1, -1] = within
    least = np.linalg.eigvalsh(turned)[0]
    if -least > lost + deficit + 5 * (rounding + error):
        raise _impossible()
    if least > -lost and not (rounding and is_null.any()):
        return None
    # A residual below the rounding is not known to be 0, so it must not pass for an exact fit.
    turned += max(max(rounding, -least) - least, 0.0) * np.eye(len(turned))
    axes = np.pad(vectors[:, ~is_null], (0, 1))
    axes[-1, -1] = 1.0
    return axes @ turned @ axes.T


def _rounding(correlations: np.ndarray) -> float:
    """The standard deviation of the rounding that the largest correlations show, or 0 if they show none."""
    sizes = np.abs(correlations[np.abs(correlations) < 1 - 1e-7])
    # Within a power of ten, rounding to significant digits is rounding to decimals.
    sizes = np.unique(sizes[sizes >= 10 ** np.floor(np.log10(sizes.max(initial=1e-3)))][:4096].round(13))
    for decimals in range(_DECIMALS.stop):
        # They may have been stored in single precision since, but a few can come that near by chance.
        near = min(2e-7, 10.0 ** (-decimals - 1)) if len(sizes) >= 16 else 1e-13
        if np.abs(sizes - sizes.round(decimals)).max(initial=0.0) < near:
            return 10.0**-decimals / np.sqrt(12) if decimals in _DECIMALS else 0.0
    return 0.0


def _impossible() -> ValueError:
    return ValueError(
        "No data have these statistics: they imply a negative variance. Check that all come from the same "
        "rows, that correlations have at least four decimals, and pass centered=True if and only if the "
        "products are about the means."
    )
