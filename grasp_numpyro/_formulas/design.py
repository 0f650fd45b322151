"""A fitted formula: all that is needed to turn new rows into the columns of the fit, as JSON values."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._base.warnings import warn
from .expression import Expression
from .frames import kind_of, read_columns, require_complete
from .grid import Grid, Variable, effect_grid
from .rows import EncodedRows
from .scope import caller_scope, recall, remember
from .terms import Factor, Term, TermIndex, TermRows, as_numbers

_PER_ROW_OPTIONS = ("offset", "trials")


@dataclass
class Design:
    """The right-hand side of a formula, with what it learned from the training rows.

    Attributes:
        text: The formula as the user wrote it.
        roles: The expressions for "response", and for "weights", "offset" and "trials" if they are columns.
        scope: What the caller's names mean; None keeps evaluation to the fixed vocabulary.
    """

    text: str
    terms: tuple[Term, ...]
    variables: dict[str, Variable]
    roles: dict[str, Expression]
    scope: Mapping[str, Any] | None = None

    @property
    def response(self) -> str:
        return self.roles["response"].name

    @property
    def labels(self) -> list[str]:
        return [label for term in self.terms for label in term.labels]

    def expressions(self, skip: Collection[str] = ()) -> list[Expression]:
        """Return the expressions that new rows need."""
        found = {factor.expression.code: factor.expression for term in self.terms for factor in term.factors}
        options = [self.roles[role] for role in _PER_ROW_OPTIONS if role in self.roles and role not in skip]
        return [*found.values(), *options]

    def encode(self, data: Any, new_levels: str = "error", skip: Collection[str] = ()) -> EncodedRows:
        """Check and evaluate a new frame. `skip` names the options ("offset", "trials") not to read."""
        expressions = self.expressions(skip)
        _require_row_wise(expressions)
        frame = read_columns(data, list(dict.fromkeys(name for e in expressions for name in e.variables)))
        require_complete(frame, "Fill them in or remove those rows.")
        for name, column in frame.items():
            if len(column) and (kind := kind_of(column)) != self.variables[name].kind:
                raise TypeError(
                    f"Column {name!r} held {self.variables[name].kind} in training but now holds {kind}, "
                    f"such as {listing(column.iloc[:1])}. Convert it."
                )
        return self.evaluate(frame, new_levels, skip)

    def evaluate(
        self, frame: pd.DataFrame, new_levels: str = "error", skip: Collection[str] = ()
    ) -> EncodedRows:
        """Evaluate a frame that `read_columns` gave."""
        rows = EncodedRows(frame.index, self.terms[-1].columns.stop)
        factors = {factor.expression.code: factor for term in self.terms for factor in term.factors}
        values = {code: self._factor_values(factor, frame) for code, factor in factors.items()}
        for term in self.terms:
            coded = [values[factor.expression.code] for factor in term.categorical]
            cells = term.find_cells([codes for codes, _ in coded], len(frame))
            part = TermRows(term, cells, [values[factor.expression.code] for factor in term.numeric])
            if (cells < 0).any():
                rows.add_unseen(part, coded, allowed=new_levels == "prior")
            rows.terms.append(part)
        rows.offset, rows.trials = (None if r in skip else self.numbers(r, frame) for r in _PER_ROW_OPTIONS)
        return rows

    def numbers(self, role: str, frame: pd.DataFrame) -> np.ndarray | None:
        """Return the weights, offset or trials of these rows, if the fit read them from its frame."""
        if role not in self.roles:
            return None
        value = self.roles[role].evaluate(frame, self.scope)
        numbers = as_numbers(value, f"{role} ({self.roles[role].name})", frame.index)
        if numbers.shape[1] != 1:
            raise ValueError(f"{role} must be one column, but {self.roles[role].name} gives several.")
        return numbers[:, 0]

    def _factor_values(self, factor: Factor, frame: pd.DataFrame) -> Any:
        if factor.levels is None and len(frame) == 0:
            return np.empty((0, len(factor.suffixes)))
        name, value = factor.expression.name, factor.expression.evaluate(frame, self.scope)
        if factor.levels is not None:
            return factor.codes(value, frame.index)
        numbers = as_numbers(value, f"The term {name}", frame.index)
        if numbers.shape[1] != len(factor.suffixes):
            raise ValueError(
                f"{name} gives {numbers.shape[1]} columns, but {len(factor.suffixes)} in training."
            )
        return numbers

    def find_terms(self, name: str) -> tuple[Term, ...]:
        """Return the term with this name, however it is spaced, or else the terms of this one variable."""
        return TermIndex(self.terms).find(name, "The request")

    def grid(self, terms: Sequence[Term], points: int = 200) -> Grid:
        """Return values of the terms' variables that span the training data, with the terms' columns."""
        _require_row_wise(factor.expression for term in terms for factor in term.numeric)
        return effect_grid(terms, self.variables, self._factor_values, points)

    def rug(self, variable: str) -> np.ndarray:
        """Return training values of a variable, evenly spaced in rank."""
        return self.variables[variable].column().to_numpy()

    def to_dict(self) -> dict[str, Any]:
        """Return JSON values, with a key to the caller's functions that works in this process only."""
        factors = {factor.expression.code: factor for term in self.terms for factor in term.factors}
        position = {code: k for k, code in enumerate(factors)}
        needy = [expression for expression in self.expressions() if expression.needs_trust]
        key = None
        if needy and self.scope is not None:
            scope = {name: self.scope[name] for e in needy for name in e.borrowed if name in self.scope}
            key = remember((expression.code for expression in self.expressions()), scope)
        return {
            "text": self.text,
            "factors": [asdict(factor) for factor in factors.values()],
            "terms": [
                asdict(replace(term, factors=[]))
                | {"factors": [position[f.expression.code] for f in term.factors]}
                for term in self.terms
            ],
            "variables": {name: vars(variable) for name, variable in self.variables.items()},
            "roles": {role: asdict(expression) for role, expression in self.roles.items()},
            "scope_key": key,
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], trusted: bool = False) -> "Design":
        """Rebuild a design. With `trusted`, its expressions may run any code, in the caller's scope."""
        factors = [Factor(**f | {"expression": Expression(**f["expression"])}) for f in values["factors"]]
        design = cls(
            values["text"],
            tuple(
                Term(**term | {"factors": [factors[k] for k in term["factors"]]}) for term in values["terms"]
            ),
            {name: Variable(**variable) for name, variable in values["variables"].items()},
            {role: Expression(**expression) for role, expression in values["roles"].items()},
        )
        expressions = design.expressions()
        design.scope = recall(values["scope_key"], (expression.code for expression in expressions))
        if design.scope is None and trusted:
            design.scope = caller_scope(name for expression in expressions for name in expression.borrowed)
        return design


def portable(formula: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Return a design's JSON values for a file, and warn if the file alone will not be enough to predict."""
    if formula is None:
        return None
    if needy := [e.name for e in Design.from_dict(formula).expressions() if e.needs_trust]:
        warn(
            f"The file cannot hold the Python code behind {listing(needy)}. To predict from it, define the "
            "same functions and pass trusted=True.",
            UserWarning,
        )
    return {**formula, "scope_key": None}


def match_terms(terms: Sequence[Term], name: str) -> tuple[Term, ...]:
    """Return the terms that a name refers to, if any."""
    return TermIndex(terms).get(name)


def _require_row_wise(expressions: Iterable[Expression]) -> None:
    if shifting := [expression.name for expression in expressions if not expression.row_wise]:
        raise ValueError(
            f"This fit cannot be applied to new rows, because a row's value of {listing(shifting)} depends "
            "on the other rows. Compute it as a column of the data and fit again."
        )
