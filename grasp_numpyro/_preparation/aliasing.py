"""Directions of the coefficients that the likelihood cannot see, and that the prior's heavy tail would fill.

A shrunk column is aliased if the flat columns and the intercept, or the baseline hazards, can stand in for
it. It is then left out like a constant one. The baseline hazards can also absorb a combination of columns,
as of sites within strata, which is taken out of the draws.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._base.blas import one_blas_thread
from .._base.blocks import blocks_of
from .._base.labels import listing
from .._base.revisions import revised
from .._base.warnings import warn
from .._data.centring import Centred
from .._data.inputs import Matrix
from .._data.rows import Rows
from .._design.matrices import as_dense
from .._model.random_effects import INTERCEPT
from .record import Record
from .scaling import is_constant
from .standardize import scaled_columns

# A column is a combination of others if they leave less than this share of its sum of squares.
_ALIASING_TOLERANCE = 1e-10
# The search for combinations is cubic in the columns.
_MOST_SEARCHED = 2000


@revised
@one_blas_thread()
def without_aliased_in_summary(record: Record, centred: Centred) -> Record:
    """Leave out the aliased columns, from the cross-products."""
    if not (flat := _flat(record)):
        return record
    products, mean = centred.products[:-1, :-1], centred.mean()[:-1]
    if not record.options.absorbs_shifts:
        products = products + centred.rows * np.outer(mean, mean)
    explained = _explained(products[np.ix_(flat, flat)])(products[flat])
    return _without(record, explained >= (1 - _ALIASING_TOLERANCE) * products.diagonal())


@revised
@one_blas_thread()
def without_aliased(record: Record, rows: Rows) -> Record:
    """Leave out the aliased columns, and note the combinations that only the baseline hazards absorb."""
    flat, family = _flat(record), record.options.family
    if not flat and not family.is_survival:
        return record
    # The partial likelihood sees only the differences between rows that are at risk together.
    pairs = family.margins(rows).of_eta[0] if family.is_survival else None

    def seen(positions: Any) -> tuple[Matrix, np.ndarray]:
        scaled, _ = scaled_columns(record, rows.X, positions)
        if pairs is not None:
            return pairs @ scaled, np.zeros(scaled.shape[1])
        return scaled, scaled.mean(axis=0) * record.options.absorbs_shifts

    of_flat, is_aliased = seen(flat), np.zeros(len(record.columns), bool)
    explained, size = _explained(_products(of_flat, of_flat)), _sizes(record)
    for some in blocks_of(len(is_aliased), rows.X.size // len(is_aliased)):
        matrix, mean = own = seen(some)
        squares = np.maximum((matrix**2).sum(axis=0) - matrix.shape[0] * mean**2, 0.0)
        is_aliased[some] = is_constant(size[some], np.sqrt(squares / matrix.shape[0]))
        is_aliased[some] |= explained(_products(of_flat, own)) >= (1 - _ALIASING_TOLERANCE) * squares
    record = _without(record, is_aliased)
    return record if pairs is None else _with_absorbed_combinations(record, rows, pairs)


def warn_of_aliased(record: Record) -> None:
    """Name the columns that were left out, and those of which a combination was."""
    is_survival = record.options.family.is_survival
    absorbing = ["the baseline hazard"] * is_survival + ["the unpenalized columns"] * bool(_flat(record))
    example = ", as for a column that is constant within strata" if is_survival else ""
    if record.aliased:
        warn(
            f"The data say nothing of the columns {listing(record.columns[j] for j in record.aliased)}, "
            f"because {' or '.join(absorbing)} can stand in for them{example}. Like constant columns they "
            "are left out, with coefficients of 0."
        )
    if record.scaling.absorbed:
        directions = np.abs([direction for direction, _ in record.scaling.absorbed])
        involved = np.flatnonzero((directions > 1e-6 * directions.max()).any(axis=0))
        warn(
            f"A combination of the columns {listing(record.columns[j] for j in involved)} is constant within "
            "strata, or among the rows at risk together, so the data say nothing of it and it is set to 0. "
            "Compare those columns' effects only within a stratum."
        )


def _flat(record: Record) -> list[int]:
    """A column that a treatment can stand in for is a confounder that determines it, which is an error."""
    treatment = record.options.treatment
    return sorted(set(record.options.flat) - set(treatment.columns if treatment else ()))


def _sizes(record: Record) -> np.ndarray:
    """The size of each column's values before centring, in the sampler's units, which sets their rounding."""
    return 1 + np.abs(record.scaling.centre) / np.array(record.scaling.scale)


def _products(left: tuple[Matrix, np.ndarray], right: tuple[Matrix, np.ndarray]) -> np.ndarray:
    """The cross-products of two matrices, each about the means that come with it."""
    return as_dense(left[0].T @ right[0]) - left[0].shape[0] * np.outer(left[1], right[1])


def _explained(gram: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The function from columns' cross-products with the flat ones to their regression sums of squares."""
    length = np.sqrt(gram.diagonal())[:, None]
    root = np.linalg.cholesky(gram / (length * length.T))
    return lambda cross: np.square(linalg.solve_triangular(root, cross / length, lower=True)).sum(axis=0)


def _without(record: Record, is_aliased: np.ndarray) -> Record:
    _refuse_aliased_random_terms(record, is_aliased)
    candidates = set(record.penalized) - set(record.constant)
    aliased = tuple(j for j in np.flatnonzero(is_aliased).tolist() if j in candidates)
    return replace(record, aliased=aliased, constant=tuple(sorted((*record.constant, *aliased))))


def _refuse_aliased_random_terms(record: Record, is_aliased: np.ndarray) -> None:
    for term in record.options.random:
        for effect, columns in zip(term.effects, term.columns.T, strict=True):
            if is_aliased[columns].all():
                what = "intercepts" if effect == INTERCEPT else f"slopes of {effect}"
                has_slopes = effect == INTERCEPT and len(term.effects) > 1
                advice = "Keep only its slopes, as in (0 + x | g)" if has_slopes else "Keep one or the other"
                raise ValueError(
                    f"The strata or the unpenalized terms can stand in for the {what} of {term.name}, so the "
                    f"data say nothing of their variance. {advice}."
                )


def _with_absorbed_combinations(record: Record, rows: Rows, pairs: sparse.csr_array) -> Record:
    """Find the combinations that vary over the rows, but not among those at risk together.

    Each draw is moved along them to where its shrunk coefficients are smallest. With more columns than rows
    there always are some, and the prior tells them apart as it does all else. So it does within a smooth.
    """
    in_smooths = [j for start, stop in record.blocks for j in range(start, stop)]
    used = np.setdiff1d(record.options.fixed(len(record.columns)), [*record.constant, *in_smooths])
    if not 1 < len(used) <= min(_MOST_SEARCHED, pairs.shape[0] - 1):
        return record
    scaled, _ = scaled_columns(record, rows.X, used)
    differences = pairs @ scaled, np.zeros(len(used))
    unseen = _null_space(_products(differences, differences))
    if not unseen.size:
        return record
    everywhere = _null_space(_products(*[(scaled, scaled.mean(axis=0))] * 2))
    if (count := unseen.shape[1] - everywhere.shape[1]) <= 0:
        return record
    # Those that are constant over all rows, as a factor's levels together are, change no prediction.
    is_shrunk = ~np.isin(used, record.options.flat)[:, None]
    if everywhere.size:
        unseen = unseen - everywhere @ np.linalg.lstsq(is_shrunk * everywhere, is_shrunk * unseen)[0]
    _, lengths, rotation = np.linalg.svd(is_shrunk * unseen, full_matrices=False)
    directions, measures = np.zeros((2, count, len(record.columns)))
    directions[:, used] = rotation[:count] @ unseen.T / lengths[:count, None]
    measures[:, used] = directions[:, used] * is_shrunk.T
    absorbed = tuple(zip(map(tuple, directions.tolist()), map(tuple, measures.tolist()), strict=True))
    return replace(record, scaling=replace(record.scaling, absorbed=absorbed))


def _null_space(gram: np.ndarray) -> np.ndarray:
    length = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(length, length))
    return np.linalg.qr(vectors[:, values < 1e-13 * len(values)] / length[:, None])[0]
