"""What a formula remembers of one column of its training rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .column_types import ColumnType
from .frames import kind_of, level_label


@dataclass
class Variable:
    """What a column held in training: its kind, and values evenly spaced in rank from least to greatest.

    Fits that were saved by releases up to 0.2 have no `type`, and take new rows as they come.
    """

    kind: str
    values: list[Any]
    type: ColumnType | None = None

    @classmethod
    def of(cls, column: pd.Series, size: int, type: ColumnType, counts: np.ndarray) -> "Variable":
        """Describe a column, whose rows stand for `counts` of rows, by at most `size` of its values."""
        kind = kind_of(column)
        if size == 0:
            return cls(kind, [], type)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(column.cat.categories.dtype)
        if kind == "text":
            column = column.drop_duplicates()
            counts = np.ones(len(column))
        order = column.array.argsort(kind="quicksort")
        ends = np.cumsum(counts[order])
        total = max(round(ends[-1]), min(len(ends), 2))
        # Just short of the middle of each rank, where sums of weights such as ½ do not fall.
        ranks = np.linspace(0, total - 1, min(total, size)).round() + 0.499
        positions = np.searchsorted(ends * (total / ends[-1]), ranks)
        positions[[0, -1]] = 0, len(ends) - 1
        kept = column.iloc[order[positions]]
        return cls(kind, kept.tolist() if kind == "numbers" else [level_label(value) for value in kept], type)

    def restore(self, column: pd.Series, bits: int | None = None) -> pd.Series:
        """Give a tidy column its type of training. `bits` is the precision in which floats were given."""
        is_alike = len(column) and kind_of(column) == self.kind
        return self.type.restore(column, bits) if self.type and is_alike else column

    def column(self) -> pd.Series:
        values = pd.Series(self.values)
        if self.kind == "dates":
            if self.type is None or self.type.zone is None:
                return pd.to_datetime(values, format="ISO8601")
            return replace(self.type, categories=None).restore(
                pd.to_datetime(values, format="ISO8601", utc=True)
            )
        return pd.to_timedelta(values) if self.kind == "durations" else values

    def spread(self, points: int) -> pd.Series:
        """Return evenly spaced values, or the values themselves where there is nothing between them."""
        values = self.column()
        has_categories = self.type is not None and self.type.categories is not None
        if self.kind == "numbers" and values.nunique() > 2 and not has_categories:
            return pd.Series(np.linspace(values.iloc[0], values.iloc[-1], points))
        return values.drop_duplicates()

    def typical(self) -> pd.Series:
        """Return the quartiles, or every value of a text or binary column."""
        values = self.column()
        if self.kind != "text" and values.nunique() > 2:
            values = values.iloc[[round(share * (len(values) - 1)) for share in (0.25, 0.5, 0.75)]]
        return values.drop_duplicates()
