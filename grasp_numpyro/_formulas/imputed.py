"""Imputed frames: checking that they are copies of one data set, and learning one design from all."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from .._base.labels import listing
from .._base.warnings import warn
from .._data.inputs import is_dask
from .._expressions.frames import as_table, column_names, float_bits, kind_of, read_columns
from .design import Formula
from .learn import learn_design
from .parse import ParsedFormula
from .row_order import reordered_columns

# How many of the formula's columns, and of the others, are searched for signs of the rows' order.
_ORDER_COLUMNS = 30


def imputed_frames(data: Any) -> Sequence[Any]:
    """Return a formula's data as a list: of the imputed frames, or of the only one."""
    return data if isinstance(data, list | tuple) and data else [data]


class SharedDesign:
    """Stands in for `learn_design`, with the levels, knots and centres of all the frames together."""

    def __init__(self, frames: Sequence[Any]) -> None:
        if others := [frame for frame in frames if is_dask(frame) or not hasattr(frame, "columns")]:
            raise TypeError(
                "A list as data must hold imputed data frames that are in memory, but it holds a "
                f"{type(others[0]).__name__}."
            )
        self._tables = [as_table(frame) for frame in frames]
        self._design: Formula | None = None

    def __call__(self, parsed: ParsedFormula, table: Any) -> Formula:
        if self._design is None:
            self._design = learn_design(parsed, self._stacked(parsed))
        return self._design

    def _stacked(self, parsed: ParsedFormula) -> pd.DataFrame:
        frames = []
        for k, table in enumerate(self._tables):
            try:
                frames.append(read_columns(table, parsed.columns))
                _require_alike(frames[-1], frames[0])
            except (TypeError, ValueError) as error:
                raise type(error)(f"Imputed frame {k}: {error}") from None
        self._require_one_order(frames)
        if all(frame.equals(frames[0]) for frame in frames[1:]):
            warn(
                "The imputed frames agree in every column that the formula uses. If values were filled in, "
                "the intervals ignore that they are uncertain: draw them at random, with another seed for "
                "each frame."
            )
        # Of the first frame's own precision, so that new rows in it find their levels.
        short = {
            name: f"float{bits}"
            for name, bits in float_bits(self._tables[0], parsed.columns).items()
            if bits < 64
        }
        stacked = pd.concat(frames)
        return stacked.astype({name: kind for name, kind in short.items() if stacked[name].dtype == float})

    def _require_one_order(self, frames: list[pd.DataFrame]) -> None:
        """An index that was reset says nothing of the order. Other columns may, such as an identifier."""
        columns = {name: [frame[name] for frame in frames] for name in frames[0].columns[:_ORDER_COLUMNS]}
        for name in [name for name in column_names(self._tables[0]) if name not in frames[0]][
            :_ORDER_COLUMNS
        ]:
            # A column that the formula does not use need not be in every frame, or be readable.
            with suppress(TypeError, ValueError):
                columns[name] = [read_columns(table, [name])[name] for table in self._tables]
        if moved := reordered_columns(columns):
            raise ValueError(
                f"The imputed frames list their rows in different orders: the values of {listing(moved)} "
                "turn up in other rows, as if each frame had been sorted and numbered afresh. Put all in one "
                "order, for example by sorting them by an identifier."
            )


def _require_alike(frame: pd.DataFrame, first: pd.DataFrame) -> None:
    if len(frame) != len(first):
        raise ValueError(
            f"It has {len(frame):,} rows and the first has {len(first):,}. All need the same rows."
        )
    if not frame.index.equals(first.index):
        raise ValueError(
            "Its index differs from that of the first. All need the same rows, in the same order."
        )
    if not frame.notna().all(axis=1).equals(first.notna().all(axis=1)):
        raise ValueError(
            "Other rows are incomplete than in the first. Fill in the same values in every frame."
        )
    for name, column in frame.items():
        is_category = "category" in (column.dtype, first[name].dtype)
        if kind_of(column) != kind_of(first[name]) or (is_category and column.dtype != first[name].dtype):
            raise TypeError(
                f"Column {listing([name])} has another type, or other categories, than in the first."
            )
