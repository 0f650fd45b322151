"""A random term: a small design of its own, repeated for each level of a grouping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._model.random_effects import INTERCEPT, RandomEffects
from .._notation.bars import Bar
from .._notation.limits import MAX_RANDOM_EFFECTS, require_within
from .references import treatment_coding
from .rows import EncodedRows
from .terms import Factor, Term, TermRows

# Beyond this ratio of a slope's mean to its spread, the cross-products do not tell it from the intercept.
_FURTHEST_ORIGIN = 1e5


@dataclass
class RandomTerm(Term):
    """Its `factors` and `cells` are those of the grouping, and a cell has a slot for each effect.

    Attributes:
        grouping: The name of the grouping.
        slopes: The terms before the bar, under treatment coding, with columns counted from 0.
    """

    grouping: str = ""
    has_intercept: bool = True
    slopes: list[Term] = field(default_factory=list)
    correlated: bool = True

    @property
    def all_factors(self) -> list[Factor]:
        return [*(factor for slope in self.slopes for factor in slope.factors), *self.factors]

    @property
    def width(self) -> int:
        return self.has_intercept + sum(len(slope.columns) for slope in self.slopes)

    @property
    def effects(self) -> list[str]:
        return [INTERCEPT] * self.has_intercept + [label for slope in self.slopes for label in slope.labels]

    @property
    def labels(self) -> list[str]:
        effects = self.effects
        return [f"{effect}|{self.grouping}[{level}]" for level in self.levels for effect in effects]

    def slot_labels(self, cell: Sequence[Label]) -> list[str]:
        return [f"{effect}|{self.grouping}[{':'.join(map(str, cell))}]" for effect in self.effects]

    def described(self) -> RandomEffects:
        """Return what the model needs to know of the term."""
        correlated = self.correlated and self.width > 1
        effects = tuple(self.effects)
        return RandomEffects(self.name, self.grouping, effects, self.start, len(self.cells), correlated)

    def effect_values(self, values: Mapping[str, Any], index: pd.Index) -> np.ndarray:
        """Return rows × effects, from each factor's `Formula.factor_values`."""
        rows = EncodedRows(index, self.width - self.has_intercept)
        for slope in self.slopes:
            coded = [values[factor.expression.code] for factor in slope.categorical]
            cells = slope.find_cells([codes for codes, _ in coded], len(index))
            rows.terms.append(TermRows(slope, cells, [values[f.expression.code] for f in slope.numeric]))
            if (cells < 0).any():
                rows.add_unseen(rows.terms[-1], coded, f"{self.name} has no variance for them.")
        return np.column_stack([*[np.ones(len(index))] * self.has_intercept, rows.matrix()])


def random_term(bar: Bar, grouping: Term, slopes: list[Term]) -> RandomTerm:
    """Join the learned parts of a bar."""
    has_intercept = not bar.effects[0]
    if len(grouping.cells) < 2:
        raise ValueError(
            f"{bar.grouping_name} has only one level, so there is no variation for {bar.name} to estimate. "
            "Remove the term."
        )
    for coding in treatment_coding(slopes, has_intercept):
        coding.term.references = np.flatnonzero(coding.is_reference).tolist()
    if empty := [slope.name for slope in slopes if not slope.columns]:
        raise ValueError(f"In {bar.name}, {empty[0]} has only one level, so it has no effect. Remove it.")
    for before, slope in pairwise(slopes):
        slope.start = before.columns.stop
    term = RandomTerm(
        grouping.factors,
        grouping.cells,
        written=bar.name,
        grouping=bar.grouping_name,
        has_intercept=has_intercept,
        slopes=slopes,
        correlated=bar.correlated,
    )
    advice = "For levels of one factor within another, write (1 | g) + (1 | g:f)."
    require_within(term.width, MAX_RANDOM_EFFECTS, f"{bar.name} has {{}} effects for each level", advice)
    return term


def check_slopes(term: RandomTerm, values: np.ndarray) -> None:
    """Refuse a slope that the training rows, whose effects have these `values`, cannot tell from another."""
    first = int(term.has_intercept)
    for name, column in zip(term.effects[first:], values.T[first:], strict=True):
        if not column.any() or (term.has_intercept and not np.ptp(column)):
            raise ValueError(f"In {term.name}, {name} is constant, so it has no slope. Remove it.")
        if term.has_intercept and abs(column.mean()) > _FURTHEST_ORIGIN * column.std():
            raise ValueError(
                f"In {term.name}, {name} is so far from 0, for its spread, that its slope cannot be told "
                f"from the intercept. Write center({name})."
            )
