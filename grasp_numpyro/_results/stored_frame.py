"""How a result holds the labels of its training rows, and the variables that its formula read."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._data.regression_data import TrainingFrame
from .._expressions.frames import kind_of, level_label
from .._expressions.variable import Variable

_LABELS, _VALUES = "row_label", "variable_value"
_LARGEST_EXACT = 2**53


def row_coordinate(frame: TrainingFrame | None, count: int) -> np.ndarray:
    """The coordinate `obs`. It counts the rows, or names them in a frame of which some may be left out."""
    if frame is None or frame.positions is None:
        return np.arange(count)
    labels = _plain_labels(frame.variables.index)
    return labels if labels is not None and frame.variables.index.is_unique else frame.positions


def frame_variables(frame: TrainingFrame) -> dict[str, Any]:
    """The variables of `constant_data`. A column of anything but numbers is held as codes of its values."""
    stored: dict[str, Any] = {}
    index = frame.variables.index
    if not index.equals(pd.RangeIndex(len(index))) and (labels := _plain_labels(index)) is not None:
        stored[_LABELS] = ("obs", labels)
    values = np.empty(frame.variables.shape)
    coded: dict[Any, list[Any] | None] = {}
    for j, (name, column) in enumerate(frame.variables.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(column.cat.categories.dtype)
        if kind_of(column) == "numbers" and np.abs(column.to_numpy(float)).max() < _LARGEST_EXACT:
            values[:, j], coded[name] = column, None
        else:
            values[:, j], distinct = pd.factorize(column)
            coded[name] = [level_label(value) for value in distinct]
    if coded:
        stored[_VALUES] = (("obs", "variable"), values, {"values_by_variable": json.dumps(coded)})
    return stored


def read_row_labels(constant: xr.Dataset) -> pd.Index:
    """The index that the training rows had, or else their `obs`."""
    return pd.Index(constant[_LABELS if _LABELS in constant else "obs"].to_numpy())


def read_variables(constant: xr.Dataset, variables: Mapping[str, Variable]) -> pd.DataFrame | None:
    """The columns of the training frame that the formula reads, if they were kept."""
    if _VALUES not in constant:
        return None
    columns, coded = {}, json.loads(constant[_VALUES].attrs["values_by_variable"])
    for (name, distinct), values in zip(coded.items(), constant[_VALUES].to_numpy().T, strict=True):
        decoded = None if distinct is None else replace(variables[name], values=distinct).column().array
        columns[name] = values if decoded is None else decoded[values.astype(int)]
    return pd.DataFrame(columns, read_row_labels(constant))


def _plain_labels(index: pd.Index) -> np.ndarray | None:
    """The labels, if NetCDF can hold them."""
    if index.hasnans if index.nlevels == 1 else True:
        return None
    labels = index.to_numpy()
    if labels.dtype.kind in "iufM":
        return labels.copy()
    return labels.astype(str) if pd.api.types.infer_dtype(labels) == "string" else None
