"""Checks that the data are enough for a posterior, given the parts of the prior that are flat."""

import numpy as np

from .._base.labels import listing
from .._base.warnings import warn
from .centring import Centred
from .record import Record

# For each column: an eigenvalue of their correlations below this cannot be told from zero.
_COLLINEAR = 1e-13


def check_row_count(count: int | None, rows: float) -> None:
    """Refuse fewer than two rows. `count` is their number, if known, and `rows` the sum of their weights."""
    if count is not None and count >= 2 and rows < 2:
        raise ValueError(
            f"weights sum to {rows:g}, but at least 2 rows are needed. They are frequencies: a weight of 2 "
            "counts a row twice. Relative weights should be scaled to sum to the number of rows."
        )
    if (least := rows if count is None else count) < 2:
        raise ValueError(f"At least 2 rows are needed for a fit (weight 0 does not count), not {least:g}.")


def check_flat_columns(record: Record, flat: Centred) -> None:
    """Refuse unpenalized columns that the data cannot pin down. `flat` summarises them and y."""
    if constant := sorted(set(record.constant) & set(record.options.unpenalized)):
        raise ValueError(
            f"The unpenalized columns {listing(record.columns[j] for j in constant)} are constant, so "
            "they are collinear with the intercept or zero, and the posterior is improper. Drop them: fit "
            "adds its own intercept unless intercept=False."
        )
    options, gram = record.options, flat.products[:-1, :-1]
    if not options.flat_intercept:
        gram = gram + flat.rows * np.outer(flat.mean()[:-1], flat.mean()[:-1])
    length = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(length, length))
    if (null := values < _COLLINEAR * len(values)).any():
        involved = np.flatnonzero(np.abs(vectors[:, null]).max(axis=1) > 1e-4)
        names = listing(record.columns[options.unpenalized[j]] for j in involved)
        raise ValueError(
            f"The unpenalized columns {names} are collinear"
            f"{' (with each other or the intercept)' if options.flat_intercept else ''}, so the posterior is "
            "improper. Drop one, such as a factor's reference level, or take them out of unpenalized."
        )
    count = len(values) + options.flat_intercept
    if options.family.has_scale and options.sigma_prior is None and flat.rows <= count:
        raise ValueError(
            f"{count} unpenalized coefficients (counting any intercept) leave none of the {flat.rows:g} rows "
            "to estimate sigma from, so the posterior is improper. Penalize some, or give sigma_prior."
        )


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
            "Scale the weights to sum to the number of rows."
        )
