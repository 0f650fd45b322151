"""Reading the design of new rows, with its columns matched to those of a fit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import Label, listing, plain_label, repeated
from .._base.missing_calls import has_int8, refuse_missing_calls
from .._data.inputs import Table, as_frame, check_finite, read_design
from .record import Record


def read_new_design(X: Any, record: Record) -> Table:
    """Return X as finite numbers, with the fit's columns in the fit's order."""
    width = len(record.columns)
    frame = as_frame(_one_row_as_frame(X, record))
    if frame is not None:
        table = read_design(X := _matched_by_name(frame, record), record.columns, are_new=True)
    else:
        table = read_design(X, are_new=True)
        is_one_row = width > 1 and table.values.shape[1] == 1 and np.ndim(X) == 1
        values = _of_width(table.values.T if is_one_row else table.values, width)
        table = replace(table, values=values, columns=record.columns)
    check_finite(table.values, "X", record.columns)
    refuse_missing_calls(table.values, record.columns, has_int8(X), *_training_moments(record))
    return table


def without_columns(X: Any, record: Record, unread: Sequence[Label]) -> Any:
    """Return X with zeros in these of the fit's columns, which a frame need not have."""
    left_out = set(unread)
    is_used = np.array([label not in left_out for label in record.columns])
    used = replace(record, columns=tuple(compress(record.columns, is_used)))
    frame = as_frame(_one_row_as_frame(X, used if used.columns else record))
    if frame is not None and (record.named or set(used.columns) <= set(frame.columns) <= set(record.columns)):
        frame = frame.drop(columns=[name for name in frame.columns if plain_label(name) in left_out])
        return pd.concat([frame, pd.DataFrame(0.0, frame.index, pd.Index(unread))], axis=1)
    if frame is None and np.shape(X)[-1:] == (len(used.columns),):
        raise ValueError(
            f"X has {len(used.columns)} of the fit's {len(is_used)} columns, and does not name them. "
            f"Pass all, or a data frame whose columns are named {listing(used.columns)}."
        )
    if frame is not None and frame.shape[1] == len(is_used):
        return frame.where(np.broadcast_to(is_used, frame.shape), 0.0)
    return np.where(is_used, X, 0) if isinstance(X, np.ndarray) and X.shape[-1:] == is_used.shape else X


def _training_moments(record: Record) -> np.ndarray:
    """The columns' means and standard deviations, or NaN where the sampler's units are not those."""
    moments = np.array([record.scaling.centre, record.scaling.scale])
    moments[:, list(record.constant)] = np.nan
    return moments if record.options.standardize and record.options.absorbs_shifts else moments * np.nan


def _one_row_as_frame(X: Any, record: Record) -> Any:
    """A Series is one row, such as `frame.iloc[0]`, unless it can be the fit's only column."""
    if isinstance(X, pd.Series):
        first = record.columns[0]
        if len(record.columns) > 1 or (record.named and first in X.index and X.name != first):
            return X.to_frame(0 if X.name is None else X.name).T
        return X.to_frame(first) if X.name is None else X
    is_row = isinstance(X, dict) and not sparse.issparse(X) and all(map(np.isscalar, X.values()))
    return pd.DataFrame([X]) if is_row else X


def _matched_by_name(frame: pd.DataFrame, record: Record) -> pd.DataFrame:
    names = [plain_label(name) for name in frame.columns]
    if not record.named and set(names) != set(record.columns):
        return _of_width(frame, len(record.columns))
    position = {name: j for j, name in enumerate(names)}
    if missing := [name for name in record.columns if name not in position]:
        raise ValueError(
            f"X lacks the columns {listing(missing)}, which the fit had. It has {listing(names)}."
        )
    if twice := [name for name in repeated(names) if name in record.columns]:
        raise ValueError(f"X has duplicate column names: {listing(twice)}. Rename or drop them.")
    return frame if tuple(names) == record.columns else frame.iloc[:, [position[c] for c in record.columns]]


def _of_width(X: Any, width: int) -> Any:
    if X.shape[-1] != width:
        raise ValueError(f"X has {X.shape[-1]} columns, but the fit had {width}. Pass the same columns.")
    return X
