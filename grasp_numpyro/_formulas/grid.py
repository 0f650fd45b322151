"""Grids over the training range of a term's variables, on which to show its effect."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._expressions.column_types import ColumnType
from .._expressions.frames import kind_of, level_label
from .rows import EncodedRows
from .terms import Factor, Term, TermRows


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


@dataclass(frozen=True)
class Grid:
    """Points at which some terms' joint effect is `beta[columns] @ basis.T`.

    Attributes:
        frame: A row for each point.
        x: The column of `frame` that is a number axis, if any.
        by: Its other columns; each combination of them is one curve, or one point if there is no `x`.
    """

    frame: pd.DataFrame
    basis: np.ndarray
    columns: list[int]
    x: str | None
    by: tuple[str, ...]


def effect_grid(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    numbers: Callable[[Factor, pd.DataFrame], np.ndarray],
    points: int,
    surface: bool = False,
) -> Grid:
    """Cross the cells that the terms have in common with values of their numeric factors' variables.

    All numbers but the first are held at their quartiles, except on a `surface`.
    """
    names = list(dict.fromkeys(v for term in terms for f in term.numeric for v in f.expression.variables))
    x = next((name for name in names if variables[name].kind != "text"), None)
    tables = [
        pd.DataFrame(term.cell_levels, columns=[factor.expression.name for factor in term.categorical])
        for term in terms
        if term.categorical
    ]
    crossed = {name for table in tables for name in table.columns}
    x = None if x in crossed else x
    others = {name: variables[name] for name in names if name != x and name not in crossed}
    tables += [(v.spread(points) if surface else v.typical()).to_frame(name) for name, v in others.items()]
    if x is not None:
        tables.append(variables[x].spread(points).to_frame(x))
    frame = reduce(_join, tables).reset_index(drop=True)

    columns = [j for term in terms for j in term.columns]
    basis = np.empty((len(frame), 0))
    for term in terms:
        codes = [f.codes(frame[f.expression.name], frame.index)[0] for f in term.categorical]
        part = TermRows(term, term.find_cells(codes, len(frame)), [numbers(f, frame) for f in term.numeric])
        own = EncodedRows(frame.index, term.columns.stop, [part]).sparse_matrix()[:, term.start :]
        basis = np.hstack([basis, own.toarray()])
    return Grid(frame, basis, columns, x, tuple(name for name in frame.columns if name != x))


def _join(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    shared = [name for name in left.columns if name in right.columns]
    return left.merge(right, on=shared) if shared else left.merge(right, how="cross")
