"""Checks that the data are enough for a posterior, given the parts of the prior that are flat."""

import math

import numpy as np

from .._base.labels import listing
from .._base.warnings import warn
from .._data.centring import Centred, centred_products
from .._data.inputs import Matrix
from .._data.rows import Rows
from .._design.matrices import as_dense
from .._families.categories import WithCategories
from .._model.options import PRECISION, ModelOptions
from .._model.random_effects import INTERCEPT
from .record import Record
from .separation import refuse_flat_separation

# For each column: an eigenvalue of their correlations below this cannot be told from zero.
_LEAST_EIGENVALUE = 1e-13


def check_row_count(count: int | None, rows: float) -> None:
    """Refuse fewer than two rows. `count` is their number, if known, and `rows` the sum of their weights."""
    if count is not None and count >= 2 and rows < 2:
        raise ValueError(
            f"weights sum to {rows:g}, but at least 2 rows are needed. They are frequencies: a weight of 2 "
            'counts a row twice. For relative weights, pass weight_type="sampling" or "precision".'
        )
    if (least := rows if count is None else count) < 2:
        raise ValueError(f"At least 2 rows are needed for a fit (weight 0 does not count), not {least:g}.")


def check_random_levels(options: ModelOptions, rows: float) -> None:
    """Refuse a random intercept for each row where that is what the noise is."""
    # Precisions tell the two apart, as in a meta-analysis.
    for term in options.random if options.family.has_scale and options.weight_type != PRECISION else ():
        if term.effects[0] == INTERCEPT and math.isclose(term.levels, rows):
            raise ValueError(
                f"{term.name} has a level for each of the {rows:g} rows, so the data cannot tell its "
                "intercepts from the noise. Remove it, or check the grouping."
            )


def check_outcomes(record: Record, rows: Rows) -> None:
    """Refuse responses that leave nothing to fit, under a family without a scale. All the rows count."""
    family = record.options.family
    if rows.event is not None and not rows.event.any():
        raise ValueError("There are no events: every time is censored. event must be 1 or True for an event.")
    if not any(np.ptp(part) for part in (rows.y, rows.offset, rows.trials, rows.event) if part is not None):
        raise ValueError(f"y is constant ({rows.y[0]:g} in every row), so there is nothing to fit.")
    if family.is_survival and not len(family.margins(rows).is_fixed):
        raise ValueError(
            "No event has another row at risk beside it, so there is nothing to fit. Check strata."
        )
    if isinstance(family, WithCategories) and record.options.flat_intercept:
        absent = np.flatnonzero(~np.isin(family.values, rows.y))
        if absent.size:
            raise ValueError(
                f"No row with a weight has the class {listing(family.categories[k] for k in absent)}, so the "
                "posterior of its flat intercept is improper. Drop the class, or give intercept_prior."
            )


def check_flat_columns(record: Record, flat: Centred) -> None:
    """Refuse unpenalized columns that the data cannot pin down. `flat` summarises them and y."""
    if constant := sorted(set(record.constant) & set(record.options.flat)):
        raise ValueError(
            f"The unpenalized columns {listing(record.columns[j] for j in constant)} are constant, so "
            "they are collinear with the intercept or zero, and the posterior is improper. Drop them: fit "
            "adds its own intercept unless intercept=False."
        )
    options, gram = record.options, flat.products[:-1, :-1]
    if not options.absorbs_shifts:
        gram = gram + flat.rows * np.outer(flat.mean()[:-1], flat.mean()[:-1])
    if names := _collinear(record, gram):
        raise ValueError(
            f"The unpenalized columns {names} are collinear"
            f"{' (with each other or the intercept)' if options.absorbs_shifts else ''}, so the posterior is "
            "improper. Drop one, such as a factor's reference level, or take them out of unpenalized."
        )
    count = len(gram) + options.flat_intercept
    if options.family.has_scale and options.sigma_prior is None and flat.rows <= count * (1 + 1e-9):
        raise ValueError(
            f"{count} unpenalized coefficients (counting any intercept) leave none of the {flat.rows:g} rows "
            "to estimate sigma from, so the posterior is improper. Penalize some, or give sigma_prior."
        )


def check_flat_rows(record: Record, rows: Rows, scaled: Matrix | None) -> None:
    """The same from the rows. A family without a scale also needs the flat columns `scaled`."""
    family, flat = record.options.family, list(record.options.flat)
    check_flat_columns(record, centred_products(rows.X[:, flat], rows.y, rows.weights))
    if scaled is not None and not family.has_scale:
        margins = family.margins(rows)
        if family.is_survival:
            _check_compared_columns(record, margins.of_eta[0] @ scaled)
        refuse_flat_separation(record, margins, scaled)


def _check_compared_columns(record: Record, differences: Matrix) -> None:
    """Refuse unpenalized columns that are collinear in the `differences` of rows at risk together."""
    gram = differences.T @ differences
    if names := _collinear(record, as_dense(gram)):
        raise ValueError(
            f"The unpenalized columns {names} are constant or collinear among the rows that are at risk "
            "together, as a column that defines the strata is, so the posterior is improper. Drop them."
        )


def _collinear(record: Record, gram: np.ndarray) -> str:
    """The names of the unpenalized columns that make their cross-products singular, if any do."""
    length = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(length, length))
    involved = np.abs(vectors[:, values < _LEAST_EIGENVALUE * len(values)]).max(axis=1, initial=0.0) > 1e-4
    return listing(record.columns[record.options.flat[j]] for j in np.flatnonzero(involved))


def warn_of_exact_fit(noise: float | None) -> None:
    """Say that the residual is zero, and what noise, as a share of y's spread, was put in its place."""
    remedy = "" if noise is None else f" The residual was set to {noise:.0e} of the spread of y."
    warn(
        "y is an exact linear function of X, as nearly as float64 can tell, so the noise cannot be estimated."
        f"{remedy} Do not rely on sigma, the prior's scales or the widths of intervals. Look for a column "
        "that gives y away, or for rows that are repeated or weighted while the columns outnumber the rows."
    )


def warn_of_repeated_wide_rows(count: int, rows: float) -> None:
    """Warn if weights repeat rows that the columns can fit exactly, which reads as a lack of any noise."""
    if rows > count * (1 + 1e-9):
        warn(
            f"weights sum to {rows:g}, but there are only {count} rows, few enough for the columns to fit "
            "exactly. A weight counts a row several times, and identical repeats drive sigma to zero. "
            'If the weights are not counts, pass weight_type="precision" or "sampling".'
        )
