"""The kinds of factor that a term multiplies: numbers, levels, a basis and a smooth.

A kind says how its columns are made, reported and plotted. A new one is a subclass of `Factor` in `_KINDS`.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._base.warnings import held_warnings
from .._expressions.expression import Expression
from .._expressions.smooth import LINEAR
from .._expressions.values import as_column, as_known, as_numbers
from .._expressions.variable import Variable
from .._notation.powers import powers_of
from .._notation.text import identifier

Scope = Mapping[str, Any] | None


@dataclass
class Factor:
    """One expression of a term, which gives columns of numbers. Every kind is saved as these fields.

    Attributes:
        levels: Those of a categorical factor.
        suffixes: What follows the name in the label of each column of numbers.
        sums_to_one: Whether those columns add up to the constant, as a complete spline basis does.
        centre: What is subtracted from a number that is in an interaction of the treatment.
    """

    expression: Expression
    levels: list[Label] | None = None
    suffixes: list[str] = field(default_factory=list)
    sums_to_one: bool = False
    centre: float = 0.0

    # A curve is reported as a whole, since its coefficients mean nothing one by one.
    is_curve: ClassVar[bool] = False
    # A smooth's columns carry a roughness penalty, and so must not be scaled one by one.
    is_smooth: ClassVar[bool] = False

    def is_of_kind(self) -> bool:
        """Whether the fields describe a factor of this class."""
        return True

    @property
    def code(self) -> str:
        return self.expression.code

    @property
    def name(self) -> str:
        return self.expression.name

    @property
    def variables(self) -> list[str]:
        return self.expression.variables

    @property
    def slots(self) -> list[Any]:
        """Its levels, or the suffixes of its columns."""
        return self.levels or self.suffixes

    @property
    def grid_points(self) -> int:
        """How many values of its variable show its shape."""
        return 200

    def labels(self, cell: Iterator[Label]) -> list[str]:
        """Return the labels of its columns. A factor with levels takes the next one of the `cell`."""
        return [self.name + suffix for suffix in self.suffixes]

    def values(self, frame: pd.DataFrame, scope: Scope, counts: np.ndarray | None = None) -> Any:
        """Return its columns in rows that have the types of training. Only training rows have `counts`."""
        if len(frame) == 0:
            return np.empty((0, len(self.suffixes)))
        name, value = self.name, self.expression.evaluate(frame, scope, counts=counts)
        numbers = as_numbers(value, f"The term {name}", frame.index)
        if numbers.shape[1] != len(self.suffixes):
            raise ValueError(
                f"{name} gives {numbers.shape[1]} columns, but {len(self.suffixes)} in training."
            )
        return numbers - self.centre if self.centre else numbers

    def has_levels_of(self, variable: str) -> bool:
        """Whether its levels are the values of this variable."""
        return False

    def powers(self) -> list[tuple[float, Counter[str]]] | None:
        """Return each column as a multiple of powers of numbers, or None if they are not."""
        return powers_of(self.code, len(self.suffixes))

    def lines(self, variables: Mapping[str, Variable], scope: Scope) -> np.ndarray | None:
        """Return columns × the coefficients that leave it a line in its variable, if they are known."""
        return np.eye(len(self.suffixes))


class CategoricalFactor(Factor):
    """A factor with a column for each level."""

    levels: list[Label]

    def is_of_kind(self) -> bool:
        return self.levels is not None

    def labels(self, cell: Iterator[Label]) -> list[str]:
        return [f"{self.name}[{next(cell)}]"]

    def values(self, frame: pd.DataFrame, scope: Scope, counts: np.ndarray | None = None) -> Any:
        return self.codes(self.expression.evaluate(frame, scope, counts=counts), frame.index)

    def codes(self, value: Any, index: pd.Index) -> tuple[np.ndarray, list[Label]]:
        """Return each row's position in a list of levels: the known ones, followed by any new ones."""
        codes, distinct = pd.factorize(as_column(value, self.name, index))
        position = {level: k for k, level in enumerate(self.levels)}
        known = [position.setdefault(level, len(position)) for level in as_known(distinct, position)]
        return np.array(known, dtype=np.int64)[codes], list(position)

    def has_levels_of(self, variable: str) -> bool:
        plain = re.escape(identifier(variable))
        return bool(re.fullmatch(rf"{plain}|C\({plain}(,.*)?\)", self.code))


class BasisFactor(Factor):
    """A spline or orthogonal polynomials. Plain powers speak for themselves, and so are numbers."""

    is_curve = True

    def is_of_kind(self) -> bool:
        return len(self.suffixes) > 1 and self.expression.calls_basis and not self.powers()

    def lines(self, variables: Mapping[str, Variable], scope: Scope) -> np.ndarray | None:
        if self.code.startswith("cc("):
            return np.empty((len(self.suffixes), 0))
        name, *others = self.variables
        if others or self.expression.needs_trust or variables[name].kind != "numbers":
            return None
        x = variables[name].column().to_numpy(float)
        with held_warnings():  # the fit has given them
            basis = self.values(pd.DataFrame({name: variables[name].restore(pd.Series(x, name=name))}), scope)
        line = np.linalg.lstsq(basis - basis.mean(axis=0), x - x.mean(), rcond=1e-10)[0]
        # The first column of a complete basis may be a reference.
        return (line - line[0] * self.sums_to_one)[:, None]


class SmoothFactor(Factor):
    """A call of the formula's own `s`."""

    is_curve = is_smooth = True

    def is_of_kind(self) -> bool:
        return self.expression.smooth

    @property
    def grid_points(self) -> int:
        return max(super().grid_points, 4 * len(self.suffixes))

    def powers(self) -> None:
        return None

    def lines(self, variables: Mapping[str, Variable], scope: Scope) -> np.ndarray:
        return np.eye(len(self.suffixes))[:, [suffix == f"[{LINEAR}]" for suffix in self.suffixes]]


_KINDS = (CategoricalFactor, SmoothFactor, BasisFactor, Factor)


def factor_of(expression: Expression, **fields: Any) -> Factor:
    """Return a factor of the first kind that these fields of `Factor` describe."""
    return next(factor for kind in _KINDS if (factor := kind(expression, **fields)).is_of_kind())
