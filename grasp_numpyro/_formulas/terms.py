"""Factors and terms of a fitted formula, and the columns that they make of a frame's rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing
from .._base.rounding import at_known
from .._expressions.expression import Expression
from .._expressions.frames import kind_of, level_label, tidy
from .._expressions.functions import Categories
from .._expressions.undefined import UndefinedRows
from .._notation.limits import MAX_COLUMNS, MAX_FACTORS, MAX_PRODUCT_COLUMNS, MAX_TERMS, require_within
from .._notation.text import spelling

_NO_EXPOSURE = "Drop the rows with no exposure: nothing can happen in them, so they tell nothing of a rate."


@dataclass
class Factor:
    """One expression of a term: categorical if it has `levels`, or else one or more columns of numbers.

    Attributes:
        suffixes: What follows the name in the label of each column of numbers.
        sums_to_one: Whether those columns add up to the constant, as a complete spline basis does.
        centre: What is subtracted from a number that is in an interaction of the treatment.
    """

    expression: Expression
    levels: list[Label] | None = None
    suffixes: list[str] = field(default_factory=list)
    sums_to_one: bool = False
    centre: float = 0.0

    def codes(self, value: Any, index: pd.Index) -> tuple[np.ndarray, list[Label]]:
        """Return each row's position in a list of levels: the known ones, followed by any new ones."""
        codes, distinct = pd.factorize(as_column(value, self.expression.name, index))
        position = {level: k for k, level in enumerate(self.levels or ())}
        known = [position.setdefault(level, len(position)) for level in as_known(distinct, position)]
        return np.array(known, dtype=np.int64)[codes], list(position)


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


@dataclass
class Term:
    """A product of factors.

    It has a slot for each cell (a combination of levels seen in training) and each product of the columns of
    its numeric factors. Every slot is a column of X, except the references of an unpenalized term.

    Attributes:
        cells: The cells, as positions in each categorical factor's levels; one empty cell if there is none.
        start: The position in X of its first column.
        references: The slots that have no column.
        written: Its name, if the formula did not write it as a product, as with `s(x, by=g)`.
    """

    factors: list[Factor]
    cells: list[list[int]]
    start: int = 0
    unpenalized: bool = False
    references: list[int] = field(default_factory=list)
    written: str | None = None

    @property
    def name(self) -> str:
        return self.written or ":".join(factor.expression.name for factor in self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in self.all_factors for name in f.expression.variables))

    @property
    def all_factors(self) -> list[Factor]:
        """Every factor that its columns depend on."""
        return self.factors

    @property
    def categorical(self) -> list[Factor]:
        return [factor for factor in self.factors if factor.levels is not None]

    @property
    def numeric(self) -> list[Factor]:
        return [factor for factor in self.factors if factor.levels is None]

    @property
    def smooths(self) -> list[Factor]:
        """The factors whose columns carry a roughness penalty, and so must not be scaled one by one."""
        return [factor for factor in self.factors if factor.expression.smooth]

    @property
    def kind(self) -> str:
        if not self.numeric:
            return "factor"
        return "numeric" if not self.categorical and len(self.variables) == 1 else "interaction"

    @property
    def width(self) -> int:
        """The number of slots in a cell."""
        return prod(len(factor.suffixes) for factor in self.numeric)

    @property
    def columns(self) -> range:
        return range(self.start, self.start + len(self.cells) * self.width - len(self.references))

    @cached_property
    def slot_columns(self) -> np.ndarray:
        """The position in X of each slot, by cell, or -1 for a reference."""
        positions = np.full(len(self.cells) * self.width, -1)
        positions[np.setdiff1d(np.arange(positions.size), self.references)] = self.columns
        return positions.reshape(len(self.cells), self.width)

    @property
    def cell_levels(self) -> list[list[Label]]:
        levels = [factor.levels or [] for factor in self.categorical]
        return [[known[k] for known, k in zip(levels, cell, strict=True)] for cell in self.cells]

    @property
    def levels(self) -> tuple[str, ...]:
        return tuple(":".join(map(str, cell)) for cell in self.cell_levels) if self.categorical else ()

    @property
    def labels(self) -> list[str]:
        labels = [label for cell in self.cell_levels for label in self.slot_labels(cell)]
        return [label for label, j in zip(labels, self.slot_columns.flat, strict=True) if j >= 0]

    def slot_labels(self, cell: Sequence[Label]) -> list[str]:
        """Return the labels of the slots of the cell with these levels."""
        levels = iter(cell)
        endings = [f.suffixes if f.levels is None else [f"[{next(levels)}]"] for f in self.factors]
        names = [factor.expression.name for factor in self.factors]
        return [":".join(map(str.__add__, names, ending)) for ending in product(*endings)]

    def find_cells(self, codes: Sequence[np.ndarray], rows: int) -> np.ndarray:
        """Return each row's cell from the codes of its categorical factors, or -1 if it was not seen."""
        if not codes:
            return np.zeros(rows, dtype=np.int64)
        if len(codes) == 1:
            return np.where(codes[0] < len(self.cells), codes[0], -1)
        return pd.MultiIndex.from_arrays(np.transpose(self.cells)).get_indexer(
            pd.MultiIndex.from_arrays(codes)
        )


def require_small(terms: Sequence[Term]) -> None:
    """Refuse terms that are too many or too wide, before any of their columns is made."""
    require_within(len(terms), MAX_TERMS, "The formula has {} terms", "Use fewer.")
    advice = "Use smaller bases or fewer interactions."
    for term in terms:
        require_within(len(term.factors), MAX_FACTORS, "A term of the formula has {} factors", advice)
        claim = f"The bases in {term.name} multiply to {{}} columns"
        require_within(term.width, MAX_PRODUCT_COLUMNS, claim, advice)
    sizes = [len(term.cells) * term.width for term in terms]
    widest = terms[sizes.index(max(sizes))]
    claim = f"With the {max(sizes):,} of {widest.name}, the formula has {{}} columns"
    require_within(sum(sizes), MAX_COLUMNS, claim, advice)


class TermIndex:
    """Finds terms by their name, by their one variable, or by another spelling, in that order."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._named = {term.name: (term,) for term in terms}
        self._of_variable: dict[str, tuple[Term, ...]] = {}
        self._spelled = {}
        for term in terms:
            if len(variables := term.variables) == 1:
                self._of_variable[variables[0]] = (*self._of_variable.get(variables[0], ()), term)
            self._spelled[_in_any_order(term.name)] = (term,)
        for term in terms:
            if len(term.smooths) == 1 and len(variables := tuple(term.smooths[0].expression.variables)) == 1:
                self._of_variable.setdefault(variables[0], (term,))

    def get(self, name: str) -> tuple[Term, ...]:
        return (
            self._named.get(name) or self._of_variable.get(name) or self._spelled.get(_in_any_order(name), ())
        )

    def find(self, name: str, owner: str) -> tuple[Term, ...]:
        """Like `get`, but raise if there is none. `owner` says who asked."""
        if found := self.get(name):
            return found
        raise ValueError(
            f"{owner} names {name!r}, which is not a term. The terms are {listing(self._named, 20)}."
        )


def _in_any_order(name: str) -> tuple[str, ...]:
    return tuple(sorted(spelling(name).split(":")))


@dataclass
class TermRows:
    """A term's value for some rows, in far less memory than its columns would take."""

    term: Term
    cells: np.ndarray
    numbers: list[np.ndarray]

    def clear_rounding(self, counted: np.ndarray | bool = True) -> None:
        """Set to 0 a basis's column in a cell where it holds only rounding, as in an arm with one dose.

        Scaled to unit variance, such a column would multiply the prediction for any other dose by 10¹⁶.
        Only the `counted` rows decide, and only they change.
        """
        for k, factor in enumerate(self.term.numeric):
            if any(factor.expression.states.values()):
                mask = np.reshape(counted, (-1, 1))
                size = np.abs(self.numbers[k]) * mask
                floor = 1e-13 * size.max(initial=0)
                if ((size > 0) & (size < floor)).any():
                    peak = pd.DataFrame(size).groupby(self.cells).transform("max").to_numpy()
                    self.numbers[k] = np.where((peak < floor) & mask, 0.0, self.numbers[k])

    def values(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return what these rows hold in the slots of their own cell."""
        count = len(self.cells[rows])
        values = np.ones((count, 1))
        for numbers in self.numbers:
            width = values.shape[1] * numbers.shape[1]
            values = (values[:, :, None] * numbers[rows, None, :]).reshape(count, width)
        return values

    def entries(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, column and value of the entries of X that can differ from zero."""
        cells = self.cells[rows]
        columns = self.term.slot_columns[cells]
        kept = (columns >= 0) & (cells >= 0)[:, None]
        return np.nonzero(kept)[0], columns[kept], self.values(rows)[kept]
