"""Choosing the sampler's units for X and y, and putting a design in them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.aligned import aligned_zeros
from .._base.labels import listing
from .._base.warnings import warn
from .._data.centring import mean_and_variance, shift_sparse
from .._data.inputs import Matrix
from .._data.rows import Rows
from .._model.random_effects import INTERCEPT, RandomEffects
from .record import Record
from .scaling import NEGLIGIBLE, Scaling, is_constant, pooled_spreads


def with_column_scaling(record: Record, mean: np.ndarray, sd: np.ndarray) -> Record:
    """Choose the centres and scales of columns with these means and spreads, and note the constant ones."""
    level = is_constant(mean, sd)
    # Without an intercept, a constant column that is not zero does an intercept's work.
    has_level = record.options.intercept or record.options.absorbs_shifts
    constant = level if has_level else level & (np.abs(mean) <= NEGLIGIBLE)
    pooled = pooled_spreads(record.scaling.products.spreads(sd), record.blocks)
    scale = np.where(constant, 1.0, np.where(level, np.abs(mean), pooled))
    if record.blocks:
        record = replace(record, spreads=np.where(level, 1.0, sd / np.where(level, 1.0, pooled)).tolist())
    if not record.options.standardize:
        # The priors of the unpenalized columns do not depend on this, so those are scaled regardless.
        scale[list(record.penalized)] = 1.0
    origins = []
    for term in record.options.random:
        # A level without rows is no constant to drop: its effects are draws from the population.
        constant[term.columns] = False
        scale[term.columns], origin = _effect_units(term, mean[term.columns], sd[term.columns])
        origins.append(origin.tolist())
    # Centring changes the meaning of the intercept, which only a flat prior is indifferent to.
    centre = np.where(constant | (not record.options.absorbs_shifts), 0.0, mean)
    positions = tuple(np.flatnonzero(constant).tolist())
    scaling = Scaling(tuple(centre.tolist()), tuple(scale.tolist()), products=record.scaling.products)
    return replace(record, scaling=scaling, constant=positions, origins=origins)


def _effect_units(term: RandomEffects, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each effect's variable, and its origin in that scale, from its columns by level.

    Slopes that are correlated with an intercept are measured from their means. The model is the same from any
    origin, and so the prior is too. Any other slope is tied to the variable's own zero.
    """
    origin, squares = mean.sum(axis=0), (sd**2 + mean**2).sum(axis=0)
    origin[: 1 if term.correlated and term.effects[0] == INTERCEPT else None] = 0.0
    variance = squares - origin**2
    scale = np.sqrt(np.where(variance > 1e-12 * squares, variance, 1.0))
    return scale, origin / scale


def warn_of_constant_columns(record: Record) -> None:
    """Name the constant columns, other than those with a flat prior, which are an error."""
    if dropped := sorted(set(record.constant) - {*record.options.flat, *record.aliased}):
        warn(
            f"The columns {listing(record.columns[j] for j in dropped)} are constant. "
            "Their coefficients are reported as 0, and the others are unaffected."
        )


def with_scaling(record: Record, mean: np.ndarray, sd: np.ndarray) -> Record:
    """Choose the units of [X, y]. Those of y change only as far as the posterior is indifferent to it."""
    if not record.options.family.has_scale:
        return with_column_scaling(record, mean[:-1], sd[:-1])
    if is_constant(mean, sd)[-1]:
        less = " less the offset" if record.has_offset else ""
        raise ValueError(f"y{less} is constant ({mean[-1]:g} in every row), so there is nothing to fit.")
    record = with_column_scaling(record, mean[:-1], sd[:-1])
    unitless = record.options.sigma_prior is None and record.options.intercept_prior is None
    y_centre, y_scale = (
        float(mean[-1]) if record.options.flat_intercept else 0.0,
        float(sd[-1]) if unitless else 1.0,
    )
    return replace(record, scaling=replace(record.scaling, y_centre=y_centre, y_scale=y_scale))


def with_level(record: Record, rows: Rows) -> Record:
    """Choose the constant that is added to the offset, for a family without a scale."""
    if record.options.family.has_scale or not record.options.absorbs_shifts:
        return record
    return replace(record, scaling=replace(record.scaling, y_centre=record.options.family.level(rows)))


def centre_and_factor(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return what puts X in the sampler's units, as (X − centre) · factor."""
    centre, factor = np.array(record.scaling.centre), 1 / np.array(record.scaling.scale)
    factor[list(record.constant)] = 0.0
    return centre, factor


def scaled_columns(record: Record, X: Matrix, positions: Any = None) -> tuple[Matrix, np.ndarray]:
    """Return X, or its columns at `positions`, whose products are centred, in the sampler's units.

    If X is sparse, the centre that comes with it is still to be subtracted.
    """
    centre, factor = centre_and_factor(record)
    if positions is not None:
        X, centre, factor = X[:, positions], centre[positions], factor[positions]
    if isinstance(X, np.ndarray):
        scaled = np.subtract(X, centre, out=aligned_zeros(X.shape))
        scaled *= factor
        return scaled, np.zeros(len(centre))
    shifted, shift = shift_sparse(X, centre, np.sqrt(mean_and_variance(X, None)[1]))
    return sparse.csr_array(shifted @ sparse.diags_array(factor)), (centre - shift) * factor
