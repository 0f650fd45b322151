"""Reading the rows to predict, and matching their columns to those of the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing, plain_label, repeated
from .._data.inputs import Matrix, as_frame, check_finite, read_design, shared_index
from .._data.record import Record
from .._data.rows import read_offset, read_trials
from .._formulas.design import Design
from .._formulas.rows import Unseen


@dataclass(frozen=True, eq=False)
class NewRows:
    """Checked rows. `design` makes a stretch of them, so that a formula's matrix is never held whole."""

    index: pd.Index
    design: Callable[[slice], Matrix]
    offset: np.ndarray | None
    trials: np.ndarray | None
    unseen: Sequence[Unseen] = ()


def read_new_rows(
    record: Record, formula: Design | None, X: Any, offset: Any, trials: Any, *, kind: str, new_levels: str
) -> NewRows:
    """Read X, and the offset and trials that go with it."""
    if formula is None:
        X = _matched(record, X)
        values = read_design(X, record.columns).values
        check_finite(values, "X", record.columns)
        index = shared_index(X, offset, trials)
        count, design, unseen = values.shape[0], values.__getitem__, []
    else:
        skip = ["offset"] * (offset is not None) + ["trials"] * (trials is not None or kind == "linear")
        encoded = formula.encode(X, new_levels, skip)
        offset = encoded.offset if offset is None else offset
        trials = encoded.trials if trials is None else trials
        index = shared_index(X, offset, trials)
        count, design, unseen = (
            len(encoded),
            lambda rows: encoded.matrix(rows.start, rows.stop),
            encoded.unseen,
        )

    if offset is None and record.has_offset:
        raise ValueError("The fit had an offset, so pass offset= for these rows too, or offset=0 for none.")
    if trials is None and record.family == "binomial" and kind == "response":
        raise ValueError('kind="response" needs trials= for the binomial family.')
    offset, trials = read_offset(offset, count, index), read_trials(trials, record.family, count, index)
    return NewRows(pd.RangeIndex(count) if index is None else index, design, offset, trials, unseen)


def _matched(record: Record, X: Any) -> Any:
    """X with the fit's columns in the fit's order."""
    width = len(record.columns)
    if isinstance(X, pd.Series) and (
        width > 1 or (record.named and record.columns[0] in X.index and X.name != record.columns[0])
    ):
        X = X.to_frame(0 if X.name is None else X.name).T  # one row, such as frame.iloc[0]
    elif isinstance(X, pd.Series) and X.name is None:
        X = X.to_frame(record.columns[0])
    elif isinstance(X, dict) and all(map(np.isscalar, X.values())):
        X = pd.DataFrame([X])
    frame = as_frame(X)
    if frame is None:
        values = read_design(X).values
        is_one_row = width > 1 and values.shape[1] == 1 and np.ndim(X) == 1
        return _of_width(values.T if is_one_row else values, width)

    names = [plain_label(name) for name in frame.columns]
    if not record.named and set(names) != set(record.columns):
        return _of_width(frame, width)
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
