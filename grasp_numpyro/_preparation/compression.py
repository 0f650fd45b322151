"""Replacing the rows of a Gaussian regression by p + 1 pseudo-rows with the same likelihood."""

from typing import NamedTuple

import numpy as np

from .._base.blas import one_blas_thread
from .._data.centring import Centred
from .._design.compressed import CompressedDesign
from .record import Record
from .scaling import is_constant

_EPS = np.finfo(np.float64).eps
# The least share of y's variance that the cross-products, and the sampler's own, resolve as a residual.
_RESOLUTION = 1e-12


class Roots(NamedTuple):
    """R and z with R'R the correlations of the columns, and R'z their correlations with y.

    `unexplained` is 1 − R² of least squares. If the fit is `exact`, although the rows outnumber the
    independent columns, it is the least value that can be told from zero.
    """

    matrix: np.ndarray
    response: np.ndarray
    unexplained: float
    exact: bool


@one_blas_thread()  # so that the rounding, and with it the draws, do not depend on the number of cores
def correlation_roots(centred: Centred) -> Roots:
    """Take the symmetric square root, which unlike a pivoted factor is continuous in the data."""
    sd = centred.sd()
    varying = np.flatnonzero(~is_constant(centred.mean(), sd)[:-1])
    chosen = np.append(varying, -1)
    correlations = centred.products[np.ix_(chosen, chosen)] / np.outer(sd[chosen], centred.rows * sd[chosen])
    values, vectors = np.linalg.eigh(correlations[:-1, :-1])
    # The rest are the rounding errors of exactly collinear columns.
    real = values > len(values) * _EPS * values.max(initial=0.0)
    values, vectors = values[real], vectors[:, real]
    effects = vectors.T @ correlations[:-1, -1] / np.sqrt(values)

    size = len(sd) - 1
    matrix, response = np.zeros((size, size)), np.zeros(size)
    matrix[np.ix_(varying, varying)] = (vectors * np.sqrt(values)) @ vectors.T
    response[varying] = vectors @ effects

    unexplained = float(1 - effects @ effects)
    # The error of 1 − R² grows with the squared length of the least-squares coefficients.
    resolution = max(_RESOLUTION, float(4 * _EPS * np.sum(effects**2 / values)))
    if unexplained >= resolution:
        return Roots(matrix, response, unexplained, False)
    exact = centred.rows > (len(values) + 1) * (1 + 1e-9)
    return Roots(matrix, response, resolution if exact else 0.0, exact)


def compress(centred: Centred, roots: Roots, record: Record) -> tuple[CompressedDesign, np.ndarray]:
    """Return the pseudo-rows and pseudo-response in the sampler's units.

    The first row carries the means and is the only one in which the intercept appears.
    """
    scaling, root_rows = record.scaling, np.sqrt(centred.rows)
    centre, scale = np.append(scaling.centre, scaling.y_centre), np.append(scaling.scale, scaling.y_scale)
    first = root_rows * ((centred.origin - centre) + centred.drift) / scale
    first[list(record.constant)] = 0.0
    length = root_rows * centred.sd() / scale
    ones = np.zeros(len(first))
    ones[0] = root_rows
    matrix = np.vstack([first[:-1], roots.matrix * length[:-1]])
    residual = np.float64(roots.unexplained * length[-1] ** 2)
    design = CompressedDesign(matrix, ones, np.float64(centred.rows), residual)
    return design, np.append(first[-1], roots.response * length[-1])
