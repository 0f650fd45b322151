"""From what the user passed to the problem that the sampler solves."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.labels import listing
from .._base.warnings import warn
from .._families.table import get_family
from .._model.design import SparseDesign
from .._model.problem import Problem
from .centring import Centred, centred_products, mean_and_variance, shift_sparse
from .compression import compress, correlation_roots
from .inputs import Matrix, check_finite, column_labels, read_design
from .moments import Moments, check_squares, contents, summarise
from .options import ModelOptions
from .propriety import (
    check_flat_columns,
    check_row_count,
    warn_of_exact_fit,
    warn_of_repeated_wide_rows,
)
from .record import Record
from .response import read_rows
from .rows import Rows
from .scaling import NEGLIGIBLE, Scaling, is_constant
from .separation import check_separation

_MAX_COMPRESSED_COLUMNS = 4000


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array, sparse matrix or `Moments` with the names of its columns and the formula that made it."""

    X: Any
    columns: Sequence[Any]
    formula: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Prepared:
    """The sampler's problem, how it relates to the user's, and the user's rows if they are at hand."""

    problem: Problem
    record: Record
    rows: Rows | None


def prepare(
    X: Any,
    y: Any = None,
    options: ModelOptions | None = None,
    *,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> Prepared:
    """Read and check the data, and put them in the form and the units in which they are sampled."""
    options = options or ModelOptions()
    X, columns, formula = (X.X, X.columns, X.formula) if isinstance(X, Labelled) else (X, None, None)
    if isinstance(X, Moments):
        _refuse_rows(options.family, y=y, weights=weights, offset=offset, trials=trials)
        centred, named, has_offset = contents(X)
        names = X.columns if columns is None else column_labels(columns, len(X.columns))
        check_row_count(None, centred.rows)
        record = options.record(names, named or columns is not None, centred.rows)
        return _compressed(replace(record, formula=formula, has_offset=has_offset), centred, None)

    table = read_design(X, columns)
    check_finite(table.values, "X", table.columns)
    if formula is None:
        _warn_of_row_numbers(table.columns)
    rows, labels = read_rows(table, y, options.family, weights, offset, trials)
    used = rows.counted()
    weight = used.total_weight()
    check_row_count(len(used.y), weight)
    record = options.record(table.columns, table.named, weight)
    record = replace(record, formula=formula, labels=labels, has_offset=offset is not None)
    if options.family == "gaussian" and _is_tall(used):
        return _compressed(record, summarise(used, record.columns), rows)
    record = _checked_against_rows(record, used)
    return Prepared(row_problem(record, rows), record, rows)


def row_problem(record: Record, rows: Rows) -> Problem:
    """Put the rows in the sampler's units. The same record and rows always give the same problem."""
    rows, scaling = rows.counted(), record.scaling
    X, centre = _scaled_columns(record, rows.X)
    if not isinstance(X, np.ndarray):
        X = SparseDesign.from_scipy(X, centre, np.ones(len(centre)))
    if get_family(record.family).has_scale:
        y = (rows.y_less_offset() - scaling.y_centre) / scaling.y_scale
        return pose(record, X, y, weights=rows.weights)
    return pose(record, X, rows.y, weights=rows.weights, offset=rows.offset, trials=rows.trials)


def pose(
    record: Record,
    X: Any,
    y: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    offset: np.ndarray | None = None,
    trials: np.ndarray | None = None,
) -> Problem:
    """Join the record's model to data that are in the sampler's units."""
    return Problem(
        X=X,
        y=y,
        groups=record.groups,
        prior=record.prior,
        family=record.family,
        unpenalized=record.unpenalized,
        intercept=record.intercept,
        weights=weights,
        offset=offset,
        trials=trials,
        sigma_prior=record.sigma_prior,
        intercept_prior=record.intercept_prior,
    )


def with_column_scaling(record: Record, mean: np.ndarray, sd: np.ndarray) -> Record:
    """Choose the centres and scales of columns with these means and spreads, and note the constant ones."""
    level = is_constant(mean, sd)
    # Without an intercept, a constant column that is not zero does an intercept's work.
    constant = level if record.intercept else level & (np.abs(mean) <= NEGLIGIBLE)
    scale = np.where(constant, 1.0, np.where(level, np.abs(mean), sd))
    if not record.standardize:
        # A flat prior is the same in any units, so the unpenalized columns are scaled regardless.
        scale[list(record.penalized)] = 1.0
    # Centring changes the meaning of the intercept, which only a flat prior is indifferent to.
    centre = np.where(constant | (not record.flat_intercept), 0.0, mean)
    positions = tuple(np.flatnonzero(constant).tolist())
    if dropped := sorted(set(positions) - set(record.unpenalized)):
        warn(
            f"The columns {listing(record.columns[j] for j in dropped)} are constant. "
            "Their coefficients are reported as 0, and the others are unaffected."
        )
    return replace(record, scaling=Scaling(tuple(centre.tolist()), tuple(scale.tolist())), constant=positions)


def _with_scaling(record: Record, mean: np.ndarray, sd: np.ndarray) -> Record:
    """Choose the units of [X, y]. Those of y change only as far as the posterior is indifferent to it."""
    if not get_family(record.family).has_scale:
        return with_column_scaling(record, mean[:-1], sd[:-1])
    if is_constant(mean, sd)[-1]:
        less = " less the offset" if record.has_offset else ""
        raise ValueError(f"y{less} is constant ({mean[-1]:g} in every row), so there is nothing to fit.")
    record = with_column_scaling(record, mean[:-1], sd[:-1])
    unitless = record.sigma_prior is None and record.intercept_prior is None
    y_centre, y_scale = float(mean[-1]) if record.flat_intercept else 0.0, float(sd[-1]) if unitless else 1.0
    return replace(record, scaling=replace(record.scaling, y_centre=y_centre, y_scale=y_scale))


def _compressed(record: Record, centred: Centred, rows: Rows | None) -> Prepared:
    record = _with_scaling(record, centred.mean(), centred.sd())
    check_flat_columns(record, centred.of_columns(record.unpenalized))
    roots = correlation_roots(centred)
    if roots.exact:
        warn_of_exact_fit(np.sqrt(roots.unexplained))
    return Prepared(pose(record, *compress(centred, roots, record)), record, rows)


def _checked_against_rows(record: Record, rows: Rows) -> Record:
    """Choose the units for a fit that needs its rows, and check that they give a posterior."""
    has_scale = get_family(record.family).has_scale
    y = rows.y_less_offset() if has_scale else rows.y
    of_x, of_y = mean_and_variance(rows.X, rows.weights), mean_and_variance(y[:, None], rows.weights)
    mean, variance = np.hstack([of_x, of_y])
    check_squares(variance, rows, record.columns)
    if not has_scale and not any(np.ptp(part) for part in (y, rows.offset, rows.trials) if part is not None):
        raise ValueError(f"y is constant ({y[0]:g} in every row), so there is nothing to fit.")
    record = _with_scaling(record, mean, np.sqrt(variance))
    check_flat_columns(record, centred_products(rows.X[:, list(record.unpenalized)], y, rows.weights))
    if not has_scale:
        check_separation(record, rows, _scaled_columns(record, rows.X)[0])
    elif _is_tall(rows):
        if correlation_roots(summarise(rows, record.columns)).exact:
            warn_of_exact_fit(None)
    elif len(y) <= len(record.columns) + 1:
        warn_of_repeated_wide_rows(len(y), rows.total_weight())
    return record


def _is_tall(rows: Rows) -> bool:
    count, width = rows.X.shape
    return max(count, rows.total_weight()) > width + 1 and width <= _MAX_COMPRESSED_COLUMNS


def _scaled_columns(record: Record, X: Matrix) -> tuple[Matrix, np.ndarray]:
    """Return X in the sampler's units, but for a centre that is still to be subtracted if X is sparse."""
    centre, factor = np.array(record.scaling.centre), 1 / np.array(record.scaling.scale)
    factor[list(record.constant)] = 0.0
    if isinstance(X, np.ndarray):
        scaled = np.subtract(X, centre, order="C")
        scaled *= factor
        return scaled, np.zeros(len(centre))
    shifted, shift = shift_sparse(X, centre, np.sqrt(mean_and_variance(X, None)[1]))
    return sparse.csr_array(shifted @ sparse.diags_array(factor)), (centre - shift) * factor


def _warn_of_row_numbers(columns: Sequence[Any]) -> None:
    if nameless := [name for name in columns if re.fullmatch(r"Unnamed: \d+", str(name))]:
        warn(
            f"X has the columns {listing(nameless)}, which had no name in their file and are often its row "
            "numbers. They are used as predictors. To leave them out, read the file with index_col=0."
        )


def _refuse_rows(family: str, **given: Any) -> None:
    if family != "gaussian":
        raise ValueError(f'family="{family}" needs the rows. Moments are enough only for family="gaussian".')
    if extra := [name for name, value in given.items() if value is not None]:
        raise TypeError(
            f"With Moments in place of X, leave out {' and '.join(extra)}: the summary already holds y, and "
            "Moments.from_rows takes weights and offset."
        )
