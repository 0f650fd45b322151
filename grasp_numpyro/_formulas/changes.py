"""How a formula's columns change with one variable: by its levels, or along its slope."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import listing
from .design import Design
from .frames import level_label
from .terms import Factor

SLOPE = "slope"
_MOST_STEPS = 20
# A difference quotient's step, as a share of the distance between neighbouring training values.
_STEP = 1e-4


class Linear(NamedTuple):
    """The design and the offset of some rows."""

    X: Any
    offset: Any

    def less(self, other: "Linear", divisor: Any = 1.0) -> "Linear":
        """The difference from other rows, over a divisor for each row."""
        factor = np.ones(len(self.offset)) / divisor
        return Linear(sparse.diags_array(factor) @ (self.X - other.X), factor * (self.offset - other.offset))


class Change(NamedTuple):
    """The rows `start`, and their derivative if `contrast` is `SLOPE`, or else what a new level adds."""

    contrast: str
    start: Linear
    change: Linear


@dataclass(frozen=True, eq=False)
class FormulaRows:
    """Rows in the types of training.

    Attributes:
        offset: That of the rows, or None if the formula computes it.
        training: The variables of the training rows, if they were kept.
    """

    design: Design
    frame: pd.DataFrame
    offset: np.ndarray | None
    training: pd.DataFrame | None

    def linear(self, frame: pd.DataFrame | None = None) -> Linear:
        """The design of the rows, or of an altered copy."""
        unread = ["trials"] if self.offset is None else ["trials", "offset"]
        rows = self.design.evaluate(self.frame if frame is None else frame, skip=unread)
        if rows.unseen:
            raise ValueError(
                f"The fit has not seen the levels {listing(level.label for level in rows.unseen)}. Leave "
                "those rows out of data, or subtract two results of predict_draws."
            )
        return Linear(rows.sparse_matrix(), rows.offset if self.offset is None else self.offset)

    def changes(self, name: str, given: Linear, as_levels: bool = False) -> Iterator[Change]:
        """The slope of a number at the rows as `given`, or each level's difference from the first."""
        variable = self.design.variables[name]
        is_level = variable.type is not None and (variable.type.kind == "b" or variable.type.categories)
        terms = (*self.design.terms, *(slope for term in self.design.random for slope in term.slopes))
        factors = [f for term in terms for f in term.factors if name in f.expression.variables]
        is_number = variable.kind == "numbers" and not is_level and all(f.levels is None for f in factors)
        if is_number and not as_levels and not any(self._has_steps(factor, name) for factor in factors):
            below, above = self._neighbours(name, self.frame, _STEP)
            slope = self.linear(above).less(self.linear(below), (above[name] - below[name]).to_numpy())
            yield Change(SLOPE, given, slope)
            return
        first, *others = self._levels(name, factors)
        start = self._at_level(name, first)
        for level in others:
            contrast = f"{level_label(level)} - {level_label(first)}"
            yield Change(contrast, start, self._at_level(name, level).less(start))

    def _at_level(self, name: str, level: Any) -> Linear:
        column = self.design.restore(pd.DataFrame({name: [level] * len(self.frame)}))[name]
        return self.linear(_with(self.frame, name, column.array))

    def _neighbours(self, name: str, frame: pd.DataFrame, step: float) -> list[pd.DataFrame]:
        """The rows with a value just below and just above their own. They do not leave the training range."""
        x, known = frame[name].to_numpy(float), np.unique(self.design.variables[name].values).astype(float)
        gaps = np.pad(np.diff(known), 1)
        around = np.maximum(gaps[:-1], gaps[1:]) if len(known) > 1 else np.ones(1)
        size = step * np.maximum(np.interp(x, known, around), 1e-7 * np.abs(x))
        inside = (known[0] <= x) & (x <= known[-1]) & (len(known) > 1)
        moved = (np.where(inside, np.clip(x + s, known[0], known[-1]), x + s) for s in (-size, size))
        return [_with(frame, name, values) for values in moved]

    def _has_steps(self, factor: Factor, name: str) -> bool:
        """Whether a factor jumps at one of the rows, or is flat at all the training values of `name`."""

        def change(frame: pd.DataFrame, step: float) -> np.ndarray:
            below, above = (self.design.factor_values(factor, f) for f in self._neighbours(name, frame, step))
            difference = np.abs(above - below)
            return np.where(difference > 1e-13 * np.abs(above), difference, 0.0)

        if factor.expression.code.isidentifier():
            return False
        known = pd.DataFrame({name: self.design.variables[name].values})
        if factor.expression.variables == [name] and not change(known, _STEP).any():
            return True
        # A smooth function's change shrinks with the step.
        wide, narrow = change(self.frame, _STEP), change(self.frame, _STEP / 16)
        return bool((narrow > wide / 2 + 1e-3 * wide.max()).any())

    def _levels(self, name: str, factors: list[Factor]) -> list[Any]:
        """The variable's values in training, in the order of the first factor that has them as levels."""
        column = (self.frame if self.training is None else self.training)[name]
        values = column.drop_duplicates().sort_values().tolist()
        by_label = {level_label(value): value for value in values}
        for factor in factors:
            if factor.levels is not None and set(by_label) <= set(factor.levels) and len(values) > 1:
                return [by_label[level] for level in factor.levels if level in by_label]
        kind = self.design.variables[name].kind
        if len(values) < 2:
            raise ValueError("it has only one value")
        if kind != "text" and len(values) > _MOST_STEPS:
            reason = "the formula changes in steps with it" if kind == "numbers" else f"it holds {kind}"
            raise ValueError(
                f"{reason}, so it has no slope, and its {len(values):,} values are too many to compare. "
                "Subtract two results of predict_draws"
            )
        return values


def _with(frame: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    altered = frame.copy(deep=False)
    altered[name] = values
    return altered
