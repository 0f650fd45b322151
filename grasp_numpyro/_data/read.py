"""From the arrays, frames, `Moments` or Dask collections that a user passes to `RegressionData`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._base.warnings import warn
from .._families.base import Family
from .._families.table import family_choices
from .dask import read_moments, require_dask_suffices
from .inputs import check_finite, column_labels, is_dask, read_design, shared_index
from .moments import Moments, contents
from .read_remote import read_remote
from .regression_data import RegressionData, TrainingFrame
from .response import read_rows
from .rows import Rows
from .totals import MOST_COLUMNS, sum_of_others, warn_of_totals


def read_data(X: Any, y: Any, family: Family, **by_row: Any) -> RegressionData:
    """Check and convert the arguments of `fit` that hold data. `by_row` has weights and the like."""
    if is_dask(X):
        require_dask_suffices(family)
        if family.fits_from_blocks:
            return read_remote(X, y, family, **by_row)
        weights, offset = by_row.pop("weights", None), by_row.pop("offset", None)
        X, y = read_moments(X, y, weights=weights, offset=offset), None
    if isinstance(X, Moments):
        _refuse_rows(family, y=y, **by_row)
        return read_summary(X)
    data = read_in_memory(X, y, family, **by_row)
    if isinstance(name := getattr(y, "name", None), str) and name and not is_dask(y):
        data = replace(data, response=name)
    _warn_of_row_numbers(data.columns)
    _warn_of_totals(data.rows, index := shared_index(X, y))
    return data if index is None else replace(data, frame=TrainingFrame(pd.DataFrame(index=index)))


def read_in_memory(
    X: Any,
    y: Any,
    family: Family,
    *,
    columns: Sequence[Any] | None = None,
    needs_y: bool = True,
    **by_row: Any,
) -> RegressionData:
    """Check and convert an array, data frame or sparse matrix, and the vectors that go with its rows."""
    table = read_design(X, columns, narrow=True)
    check_finite(table.values, "X", table.columns)
    return read_rows(table, y, family, needs_y=needs_y, **by_row)


def label_rows(rows: Rows, family: Family, names: Sequence[Any] | None) -> RegressionData:
    """Check the response of rows whose design is already converted, and give the columns their names."""
    check_finite(rows.y, "y")
    family.check_support(rows.y, rows.trials)
    width = rows.X.shape[1]
    columns = column_labels(range(width) if names is None else names, width)
    _warn_of_row_numbers(columns)
    return RegressionData(rows, columns, named=names is not None, categories=family.categories)


def read_summary(moments: Moments, columns: Sequence[Any] | None = None) -> RegressionData:
    """Convert `Moments`. `columns` gives its columns other names."""
    centred, named, has_offset = contents(moments)
    data = RegressionData(centred, moments.columns, named, has_offset)
    if columns is None:
        return data
    return replace(data, columns=column_labels(columns, len(data.columns)), named=True)


def _warn_of_row_numbers(columns: Sequence[Any]) -> None:
    if nameless := [name for name in columns if re.fullmatch(r"Unnamed: \d+", str(name))]:
        warn(
            f"X has the columns {listing(nameless)}, which had no name in their file and are often its row "
            "numbers. They are used as predictors. To leave them out, read the file with index_col=0."
        )


def _warn_of_totals(rows: Rows, index: Any) -> None:
    # y is looked at first, which spares nearly every fit a pass over X.
    if sum_of_others(rows.y) not in (None, -1):
        X = rows.X[:, :MOST_COLUMNS].astype(float, copy=False)
        columns = X.T if isinstance(X, np.ndarray) else (column.toarray().ravel() for column in X.T.tocsr())
        warn_of_totals(chain([rows.y], columns), range(len(rows.y)) if index is None else index)


def _refuse_rows(family: Family, **given: Any) -> None:
    if not family.fits_from_moments:
        allowed = family_choices(lambda other: other.fits_from_moments)
        raise ValueError(f'family="{family.name}" needs the rows. Moments are enough only for {allowed}.')
    if extra := [name for name, value in given.items() if value is not None]:
        raise TypeError(
            f"With Moments in place of X, leave out {' and '.join(extra)}: the summary already holds y, and "
            "Moments.from_rows takes weights and offset."
        )
