"""From data and a model's options to the problem that the sampler solves, if that has a posterior."""

from dataclasses import fields, replace

import numpy as np

from .._base.revisions import revised
from .._data.centring import Centred, mean_and_variance, total_weight
from .._data.moments import check_squares, summarise
from .._data.regression_data import RegressionData
from .._data.rows import Rows
from .._model.options import AUTO, ModelOptions
from .._model.problem import Problem
from .aliasing import warn_of_aliased, without_aliased, without_aliased_in_summary
from .compression import compress, correlation_roots
from .prepared import Prepared
from .propriety import (
    check_flat_columns,
    check_flat_rows,
    check_outcomes,
    check_random_levels,
    check_row_count,
    warn_of_exact_fit,
    warn_of_repeated_wide_rows,
)
from .record import Record
from .scaling import Scaling, is_constant
from .slab import choose_slab, slab_without_response
from .sparsity import is_quicker_by_rows
from .standardize import (
    scaled_columns,
    warn_of_constant_columns,
    with_column_scaling,
    with_level,
    with_scaling,
)

_MAX_COMPRESSED_COLUMNS = 4000


def prepare(data: RegressionData, options: ModelOptions, *, is_fold: bool = False) -> Prepared:
    """Check that the data give a posterior, and put them in the form and the units that are sampled.

    In a fold of a cross-validation a constant column is no surprise: it is a level that is held out.
    """
    record = _new_record(data, options)
    if isinstance(data.values, Centred):
        if data.remote is not None and is_constant(data.values.mean(), data.values.sd())[-1]:
            raise ValueError("y is constant, so there is nothing to fit.")
        _warn_of_columns_left_out((prepared := _compressed(record, data.values, None)).record)
        return replace(prepared, remote=data.remote)
    used = data.rows.counted()
    centred = data.products.rows(used)
    if options.family.fits_from_moments and _is_tall(record, used):
        prepared = _compressed(record, summarise(centred, record.columns), data.rows)
    else:
        prepared = Prepared.from_rows(_checked_against_rows(record, centred), data.rows)
    if not is_fold:
        _warn_of_columns_left_out(prepared.record)
    if options.slab == AUTO:
        prepared = replace(prepared.with_slab(choose_slab(prepared.record, used)), chose_slab=True)
    return replace(prepared, frame=data.frame)


def recorded_data(record: Record, rows: Rows) -> RegressionData:
    """Return the data of a fit again, from its rows and what its record took from them."""
    taken = {each.name for each in fields(RegressionData)} & {each.name for each in fields(Record)}
    described = {name: getattr(record, name) for name in taken}
    categories, products = record.options.family.categories, record.scaling.products
    return RegressionData(rows, categories=categories, products=products, **described)


def prior_record(data: RegressionData, options: ModelOptions) -> Record:
    """Describe the model for draws from its prior, on which y bears only through the choice of slab."""
    record, used = _new_record(data, options), data.rows.counted()
    mean, variance = column_moments(used)
    record = with_level(with_column_scaling(record, mean, np.sqrt(variance)), used)
    warn_of_constant_columns(record)
    if options.slab != AUTO:
        return record
    slab = slab_without_response(record, used) if np.isnan(used.y).any() else choose_slab(record, used)
    return replace(record, options=replace(record.options, slab=slab))


def _warn_of_columns_left_out(record: Record) -> None:
    warn_of_constant_columns(record)
    warn_of_aliased(record)


def _new_record(data: RegressionData, options: ModelOptions) -> Record:
    """The record of a fit whose units, and any automatic slab, are still to be chosen."""
    if isinstance(data.values, Centred):
        count, weight = None, data.values.rows
    else:
        counts = data.rows.counts()
        count = int(np.count_nonzero(counts))
        weight = total_weight(count, None if data.rows.weights is None else data.rows.weights[counts])
    check_row_count(count, weight)
    options = replace(
        options.with_categories(data.categories), slab=None if options.slab == AUTO else options.slab
    )
    options.structure(len(data.columns), weight)
    check_random_levels(options, weight)
    return Record(
        data.columns,
        data.named,
        weight,
        options,
        Scaling((), (), products=data.products),
        labels=data.labels,
        has_offset=data.has_offset,
        formula=data.formula,
        blocks=data.blocks,
        response=data.response,
        dropped=data.dropped,
        strata=data.strata,
        event_coding=data.event_coding,
    )


def _compressed(record: Record, centred: Centred, rows: Rows | None) -> Prepared:
    record = with_scaling(record, centred.mean(), centred.sd())
    check_flat_columns(record, centred.of_columns(record.options.flat))
    record, roots = without_aliased_in_summary(record, centred), correlation_roots(centred)
    roots.matrix[:, list(record.aliased)] = 0.0
    if roots.exact and record.options.family.has_scale:
        warn_of_exact_fit(np.sqrt(roots.unexplained))
    return Prepared(Problem(*compress(centred, roots, record), record.options), record, rows)


def _checked_against_rows(record: Record, rows: Rows) -> Record:
    """Choose the units for a fit that needs its rows, and check that they give a posterior."""
    has_scale = record.options.family.has_scale
    y = rows.y_less_offset() if has_scale else rows.y
    of_x, of_y = column_moments(rows), mean_and_variance(y[:, None], rows.weights)
    mean, variance = np.hstack([of_x, of_y])
    check_squares(variance, rows, record.columns)
    if not has_scale:
        check_outcomes(record, rows)
    record = with_level(with_scaling(record, mean, np.sqrt(variance)), rows)
    flat = list(record.options.flat)
    check_flat_rows(record, rows, None if has_scale else scaled_columns(record, rows.X, flat)[0])
    record = without_aliased(record, rows)
    if not has_scale:
        return record
    if _is_tall(record, rows):
        if correlation_roots(summarise(rows, record.columns)).exact:
            warn_of_exact_fit(None)
    elif len(y) <= len(record.columns) + 1:
        warn_of_repeated_wide_rows(len(y), rows.total_weight())
    return record


@revised
def column_moments(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances. A row of several trials counts as that many rows of one."""
    return mean_and_variance(rows.X, rows.observations())


def _is_tall(record: Record, rows: Rows) -> bool:
    """Whether the cross-products are smaller than the rows, and worth forming."""
    count, width = rows.X.shape
    is_small = width <= _MAX_COMPRESSED_COLUMNS and not is_quicker_by_rows(record, rows.X)
    return max(count, rows.total_weight()) > width + 1 and is_small
