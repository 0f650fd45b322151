"""A random term: a small design of its own, repeated for each level of a grouping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._model.random_effects import INTERCEPT, RandomEffects
from .._notation.bars import Bar
from .._notation.limits import MAX_RANDOM_EFFECTS, require_within
from .._notation.text import spelling
from .kinds import Factor
from .references import choose_references
from .rows import EncodedRows
from .terms import Term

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
    def slope_factors(self) -> list[Factor]:
        return [factor for slope in self.slopes for factor in slope.factors]

    @property
    def all_factors(self) -> list[Factor]:
        return [*self.slope_factors, *self.factors]

    @property
    def grouping_variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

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

    def numbers(self, values: Mapping[str, Any], index: pd.Index) -> list[np.ndarray]:
        return [self.effect_values(values, index)]

    def refusal(self, new_levels: str) -> None:
        """A new level comes from the population."""

    def to_dict(self, position: Mapping[str, int]) -> dict[str, Any]:
        return super().to_dict(position) | {"slopes": [slope.to_dict(position) for slope in self.slopes]}

    @classmethod
    def from_dict(cls, values: dict[str, Any], factors: Sequence[Factor]) -> Self:
        slopes = [Term.from_dict(slope, factors) for slope in values["slopes"]]
        return super().from_dict(values | {"slopes": slopes}, factors)

    def described(self) -> RandomEffects:
        """Return what the model needs to know of the term."""
        correlated = self.correlated and self.width > 1
        effects = tuple(self.effects)
        return RandomEffects(self.name, self.grouping, effects, self.start, len(self.cells), correlated)

    def effect_values(self, values: Mapping[str, Any], index: pd.Index) -> np.ndarray:
        """Return rows × effects, from each factor's `values`."""
        rows = EncodedRows(index, self.width - self.has_intercept)
        for slope in self.slopes:
            rows.add(slope, values, f"{self.name} has no variance for them.")
        return np.column_stack([*[np.ones(len(index))] * self.has_intercept, rows.matrix()])


def random_term(bar: Bar, grouping: Term, slopes: list[Term]) -> RandomTerm:
    """Join the learned parts of a bar."""
    has_intercept = not bar.effects[0]
    if len(grouping.cells) < 2:
        raise ValueError(
            f"{bar.grouping_name} has only one level, so there is no variation for {bar.name} to estimate. "
            "Remove the term."
        )
    choose_references(slopes, has_intercept)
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


def find_effects(terms: Sequence[RandomTerm], name: str) -> list[tuple[RandomTerm, int]]:
    """Return the term and place of each effect in `(x | g)`, in the grouping `g`, or in just `x|g`."""
    wanted = spelling(name).replace("(1+", "(")
    every = [(term, k) for term in terms for k in range(term.width)]
    return [(term, k) for term, k in every if wanted in (spelling(term.name), spelling(term.grouping))] or [
        (term, k)
        for term, k in every
        if wanted in (label := spelling(f"{term.effects[k]}|{term.grouping}"), f"({label})")
    ]
