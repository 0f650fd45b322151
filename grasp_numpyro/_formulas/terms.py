"""The terms of a fitted formula, and the columns that they make of a frame's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.labels import Label, listing
from .._notation.limits import MAX_COLUMNS, MAX_FACTORS, MAX_PRODUCT_COLUMNS, MAX_TERMS, require_within
from .._notation.text import spelling
from .kinds import CategoricalFactor, Factor

_NO_PRIOR = "The term is unpenalized, so there is no prior to draw their effect from."
_NEW_LEVELS = {
    "error": 'Correct them, or pass new_levels="prior" to draw their effect from the prior.',
    "prior": None,
}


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
        return self.written or ":".join(factor.name for factor in self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in self.all_factors for name in f.variables))

    @property
    def all_factors(self) -> list[Factor]:
        """Every factor that its columns depend on."""
        return self.factors

    @property
    def codes(self) -> set[str]:
        return {factor.code for factor in self.factors}

    @property
    def categorical(self) -> list[CategoricalFactor]:
        return [factor for factor in self.factors if isinstance(factor, CategoricalFactor)]

    @property
    def numeric(self) -> list[Factor]:
        return [factor for factor in self.factors if not isinstance(factor, CategoricalFactor)]

    @property
    def numeric_variables(self) -> list[str]:
        return [name for factor in self.numeric for name in factor.variables]

    @property
    def is_curve(self) -> bool:
        return any(factor.is_curve for factor in self.factors)

    @property
    def smooths(self) -> list[Factor]:
        return [factor for factor in self.factors if factor.is_smooth]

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
        levels = [factor.levels for factor in self.categorical]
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
        return list(map(":".join, product(*(factor.labels(levels) for factor in self.factors))))

    def rows(self, values: Mapping[str, Any], index: pd.Index) -> "TermRows":
        """Return its value in some rows, from the `values` of each factor by its code."""
        cells = self.find_cells([values[factor.code][0] for factor in self.categorical], len(index))
        return TermRows(self, cells, self.numbers(values, index))

    def numbers(self, values: Mapping[str, Any], index: pd.Index) -> list[np.ndarray]:
        """Return the matrices whose products fill the slots of each row's cell."""
        return [values[factor.code] for factor in self.numeric]

    def refusal(self, new_levels: str) -> str | None:
        """Return why a level that training lacked cannot be predicted, unless it can."""
        return _NO_PRIOR if self.unpenalized else _NEW_LEVELS[new_levels]

    def to_dict(self, position: Mapping[str, int]) -> dict[str, Any]:
        """Return JSON values, with the `position` of each factor's code in place of the factor."""
        return asdict(replace(self, factors=[])) | {"factors": [position[f.code] for f in self.factors]}

    @classmethod
    def from_dict(cls, values: dict[str, Any], factors: Sequence[Factor]) -> Self:
        term = cls(**values)
        term.factors = [factors[k] for k in values["factors"]]
        return term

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
            if len(term.smooths) == 1 and len(variables := tuple(term.smooths[0].variables)) == 1:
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
