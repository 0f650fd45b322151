"""An expression's value as a checked column of numbers or of levels."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing
from .._base.rounding import at_known
from .expression import Expression
from .frames import kind_of, level_label, tidy
from .functions import Categories
from .undefined import UndefinedRows

_NO_EXPOSURE = "Drop the rows with no exposure: nothing can happen in them, so they tell nothing of a rate."


def as_known(values: Iterable[Any], levels: Collection[Label]) -> list[Label]:
    """Return the label of each value, or of the level from which it differs only by rounding."""
    labels = list(map(level_label, values))
    others = [k for k, label in enumerate(labels) if not isinstance(label, str) and label not in levels]
    if others and (numbers := {float(level): level for level in levels if not isinstance(level, str)}):
        given = np.array([labels[k] for k in others], float)
        for k, before, after in zip(others, given, at_known(given, np.array(list(numbers))), strict=True):
            labels[k] = labels[k] if after == before else numbers.get(after, labels[k])
    return labels


def as_column(value: Any, name: str, index: pd.Index) -> pd.Series:
    """Return an expression's value as one tidy column without missing values."""
    values = value.values if isinstance(value, Categories) else value
    if np.shape(values) != (len(index),):
        raise ValueError(f"{name} must give one value for each of {len(index)} rows, not {np.shape(values)}.")
    column = tidy(pd.Series(values, name=name)).set_axis(index)
    if (missing := column.isna().to_numpy()).any():
        raise UndefinedRows(f"{name} is missing or not a number in rows {listing(index[missing])}.", missing)
    return column


def as_numbers(value: Any, name: str, index: pd.Index, advice: str | None = None) -> np.ndarray:
    """Return an expression's value as a finite matrix with a row for each row of the frame."""
    if np.ndim(value) == 2 and len(value) == len(index):
        numbers = np.asarray(value, dtype=np.float64)
    else:
        column = as_column(value, name, index)
        if (kind := kind_of(column)) != "numbers":
            raise TypeError(f"{name} must be numbers, but holds {kind} such as {listing(column.iloc[:1])}.")
        numbers = column.to_numpy(dtype=np.float64)[:, None]
    if (bad := ~np.isfinite(numbers).all(axis=1)).any():
        raise UndefinedRows(
            f"{name} is infinite or not a number in {bad.sum()} of {len(index)} rows: {listing(index[bad])}. "
            + (advice or "Correct or remove them, or change the term; for example, log1p(x) allows zeros."),
            bad,
        )
    return numbers


def role_numbers(
    role: str, expression: Expression, frame: pd.DataFrame, scope: Mapping[str, Any] | None
) -> np.ndarray:
    """Return the weights, offset or trials of some rows."""
    value = expression.evaluate(frame, scope)
    advice = _NO_EXPOSURE if role == "offset" and "log" in expression.code else "Correct or remove them."
    numbers = as_numbers(value, f"{role} ({expression.name})", frame.index, advice)
    if numbers.shape[1] != 1:
        raise ValueError(f"{role} must be one column, but {expression.name} gives several.")
    return numbers[:, 0]
