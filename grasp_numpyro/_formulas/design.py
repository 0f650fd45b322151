"""A fitted formula: all that is needed to turn new rows into the columns of the fit, as JSON values."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._base.warnings import warn
from .._data.product_centring import ProductCentring
from .._expressions.column_types import ColumnType
from .._expressions.expression import Expression, NeedsTrust
from .._expressions.frames import as_table, float_bits, kind_of, level_label, read_columns, require_complete
from .._expressions.functions import Categories
from .._expressions.values import as_column, role_numbers
from .._expressions.variable import Variable
from .._notation.scope import caller_scope, recall, remember
from .._preparation.sparsity import keeps_sparse
from .grid import Grid, effect_grid
from .kinds import Factor, factor_of
from .random_terms import RandomTerm, find_effects
from .rows import EncodedRows
from .terms import Term, TermIndex, require_small

_PER_ROW_OPTIONS = ("offset", "trials")


@dataclass
class Formula:
    """The right-hand side of a formula, with what it learned from the training rows.

    Attributes:
        text: The formula as the user wrote it.
        roles: The expressions for "response", and for "weights", "event" and so on if they are columns.
        scope: What the caller's names mean; None keeps evaluation to the fixed vocabulary.
        absorbed: Unpenalized interactions that simpler terms left no column. They still know their cells.
        left_out: The positions in `all_terms` of those that a selection or a prediction does without. New
            rows have zeros in their columns.
        random: The random terms, whose columns follow those of the fixed `terms`.
        products: What centres the products for the prior. The fit's record holds it, so `to_dict` does not.
    """

    text: str
    terms: tuple[Term, ...]
    variables: dict[str, Variable]
    roles: dict[str, Expression]
    scope: Mapping[str, Any] | None = None
    absorbed: tuple[Term, ...] = ()
    left_out: tuple[int, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    products: ProductCentring = field(default_factory=ProductCentring)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return (*self.terms, *self.random)

    def without_random_terms(self) -> "Formula":
        """Return the design in which new rows need no groupings, and have no random effects."""
        return replace(self, left_out=(*self.left_out, *range(len(self.terms), len(self.all_terms))))

    @property
    def response(self) -> str:
        return self.roles["response"].name

    @property
    def labels(self) -> list[str]:
        return [label for term in self.all_terms for label in term.labels]

    def is_sparse(self, rows: int) -> bool:
        """Whether so many rows are better held by their entries that can differ from zero."""
        return keeps_sparse(rows, self.all_terms[-1].columns.stop, self.filled, bool(self.random))

    @property
    def filled(self) -> int:
        """How many entries of a row can differ from zero."""
        return sum(term.width for term in self.all_terms)

    @property
    def blocks(self) -> tuple[tuple[int, int], ...]:
        """The start and stop of the columns of each penalized smooth, which are standardised together."""
        spans = (term.columns for term in self.terms if term.smooths and not term.unpenalized)
        return tuple((columns.start, columns.stop) for columns in spans)

    @property
    def used_terms(self) -> list[Term]:
        """The terms that new rows need."""
        left_out = set(self.left_out)
        return [term for k, term in enumerate(self.all_terms) if k not in left_out]

    @property
    def checked_terms(self) -> list[Term]:
        """Those, and the absorbed terms of their factors, which refuse cells that training lacked."""
        codes = {factor.code for term in self.used_terms for factor in term.all_factors}
        return [*self.used_terms, *(term for term in self.absorbed if term.codes <= codes)]

    @property
    def strata_roles(self) -> dict[str, Expression]:
        return {role: expression for role, expression in self.roles.items() if role.startswith("strata")}

    @property
    def without_population(self) -> list[RandomTerm]:
        """The random terms whose grouping is a fixed factor too, as in `s(x, by=g) + (1 | g)`."""
        factors = (factor for term in self.terms for factor in term.categorical)
        fixed = [[name] for factor in factors for name in factor.variables if factor.has_levels_of(name)]
        return [term for term in self.random if term.grouping_variables in fixed]

    def expressions(self, skip: Collection[str] = ()) -> list[Expression]:
        """Return the expressions that new rows need."""
        found = {f.code: f.expression for term in self.used_terms for f in term.all_factors}
        options = [self.roles[role] for role in _PER_ROW_OPTIONS if role in self.roles and role not in skip]
        return [*found.values(), *options]

    def needed_variables(self) -> list[str]:
        """Return the columns that new rows need."""
        return list(dict.fromkeys(name for expression in self.expressions() for name in expression.variables))

    def encode(self, data: Any, new_levels: str = "error", skip: Collection[str] = ()) -> EncodedRows:
        """Check and evaluate a new frame. `skip` names the options ("offset", "trials") not to read."""
        expressions = self.expressions(skip)
        require_row_wise(expressions)
        return self.evaluate(self.read(data, expressions), new_levels, skip)

    def read(self, data: Any, expressions: Sequence[Expression]) -> pd.DataFrame:
        """Return the columns of a new frame that these expressions need, in the types of training."""
        table = as_table(data)
        frame = read_columns(table, list(dict.fromkeys(name for e in expressions for name in e.variables)))
        require_complete(frame, "Fill them in or remove those rows.")
        for name, column in frame.items():
            if len(column) and (kind := kind_of(column)) != self.variables[name].kind:
                raise TypeError(
                    f"Column {name!r} held {self.variables[name].kind} in training but now holds {kind}, "
                    f"such as {listing(column.iloc[:1])}. Convert it."
                )
        frame = self.restore(frame, float_bits(table, frame.columns))
        for expression in expressions:
            self._require_known_order(expression, frame)
        return frame

    def restore(self, frame: pd.DataFrame, bits: Mapping[str, int] | None = None) -> pd.DataFrame:
        """Give tidy columns the types of training. `bits` holds the precision in which floats were given."""
        known, bits = self.variables, bits or {}
        columns = {
            name: (known[name].restore(column, bits.get(name)) if name in known else column).array
            for name, column in frame.items()
        }
        return pd.DataFrame(columns, frame.index, copy=False)

    def _require_known_order(self, expression: Expression, frame: pd.DataFrame) -> None:
        """Refuse a new category where a term needs its place among the others."""
        for name in () if expression.code.isidentifier() or frame.empty else expression.variables:
            known = self.variables[name].type
            if known is None or not (new := known.new_categories(frame[name])):
                continue
            refusal = ValueError(
                f"Column {name!r} holds {listing(new)}, which {expression.name} cannot place among its "
                f"categories in training: {listing(known.categories or (), 20)}. Correct those rows."
            )
            if re.search(r"\.codes\b", expression.code):
                raise refusal
            if known.ordered:
                # With a new category the column has no order, so pandas refuses to compare it.
                try:
                    expression.evaluate(frame, self.scope)
                except ValueError as error:
                    raise error if isinstance(error, NeedsTrust) else refusal from None

    def responses(self, data: Any) -> pd.Series:
        """Return the response of a new frame, as the labels of its levels if `C` made it a factor."""
        return self.column("response", data)

    def strata(self, data: Any) -> pd.DataFrame | None:
        """Return a column for each variable of the strata, if the fit read them from its frame."""
        columns = {role: self.column(role, data) for role in self.strata_roles}
        return pd.DataFrame(columns) if columns else None

    def column(self, role: str, data: Any) -> pd.Series:
        """Return the values, of any type, that have a role in a frame."""
        expression = self.roles[role]
        frame = read_columns(data, expression.variables)
        value = expression.evaluate(self.restore(frame), self.scope)
        column = as_column(value, f"The {role} {expression.name}", frame.index)
        return column.astype(object).map(level_label) if isinstance(value, Categories) else column

    def evaluate(
        self,
        frame: pd.DataFrame,
        new_levels: str = "error",
        skip: Collection[str] = (),
        counts: np.ndarray | None = None,
    ) -> EncodedRows:
        """Evaluate a frame whose columns have the types of training. Only training rows have `counts`."""
        rows = EncodedRows(frame.index, self.all_terms[-1].columns.stop)
        values = self.values((f for term in self.used_terms for f in term.all_factors), frame, counts)
        for term in self.checked_terms:
            rows.add(term, values, term.refusal(new_levels))
        rows.offset, rows.trials = (None if r in skip else self.numbers(r, frame) for r in _PER_ROW_OPTIONS)
        return rows

    def numbers(self, role: str, frame: pd.DataFrame) -> np.ndarray | None:
        """Return the weights, offset or trials of these rows, if the fit read them from its frame."""
        return role_numbers(role, self.roles[role], frame, self.scope) if role in self.roles else None

    def values(
        self, factors: Iterable[Factor], frame: pd.DataFrame, counts: np.ndarray | None = None
    ) -> dict[str, Any]:
        """Return the values of some factors by their code, each evaluated once."""
        return {code: f.values(frame, self.scope, counts) for code, f in {f.code: f for f in factors}.items()}

    def match_terms(self, name: str) -> tuple[Term, ...]:
        """Return the fixed terms that a name refers to, if any."""
        return TermIndex(self.terms).get(name)

    def match_random_effects(self, name: Any) -> list[tuple[RandomTerm, int]]:
        """Return the random effects that a name refers to, unless it is that of a fixed term."""
        return find_effects(self.random, name) if isinstance(name, str) and not self.match_terms(name) else []

    def find_terms(self, name: str) -> tuple[Term, ...]:
        """Return the term with this name, however it is spaced, or else the terms of this one variable."""
        return TermIndex(self.terms).find(name, "The request")

    def grid(self, terms: Sequence[Term], points: int | None = None, surface: bool = False) -> Grid:
        """Return values of the terms' variables that span the training data, with the terms' columns."""
        require_row_wise(factor.expression for term in terms for factor in term.numeric)

        def numbers(factor: Factor, frame: pd.DataFrame) -> np.ndarray:
            return factor.values(self.restore(frame[factor.variables]), self.scope)

        return effect_grid(terms, self.variables, numbers, points, surface)

    def rug(self, variable: str) -> np.ndarray:
        """Return training values of a variable, evenly spaced in rank."""
        return self.variables[variable].column().to_numpy()

    def to_dict(self) -> dict[str, Any]:
        """Return JSON values, with a key to the caller's functions that works in this process only."""
        factors = {factor.code: factor for term in self.all_terms for factor in term.all_factors}
        position = {code: k for k, code in enumerate(factors)}
        needy = [expression for expression in self.expressions() if expression.needs_trust]
        key = None
        if needy and self.scope is not None:
            scope = {name: self.scope[name] for e in needy for name in e.borrowed if name in self.scope}
            key = remember((expression.code for expression in self.expressions()), scope)

        return {
            "text": self.text,
            "factors": [asdict(factor) for factor in factors.values()],
            "terms": [term.to_dict(position) for term in self.terms],
            "absorbed": [term.to_dict(position) for term in self.absorbed],
            "variables": {
                name: vars(variable) | {"type": variable.type and vars(variable.type)}
                for name, variable in self.variables.items()
            },
            "roles": {role: asdict(expression) for role, expression in self.roles.items()},
            "scope_key": key,
            **({"left_out": list(self.left_out)} if self.left_out else {}),
            **({"random": [term.to_dict(position) for term in self.random]} if self.random else {}),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], trusted: bool = False) -> "Formula":
        """Rebuild a design. With `trusted`, its expressions may run any code, in the caller's scope."""
        try:
            design = cls._from_values(values)
        except (AttributeError, LookupError, TypeError) as error:
            raise ValueError(f"The formula of this fit is damaged: {error!r}.") from error
        expressions = design.expressions()
        design.scope = recall(values["scope_key"], (expression.code for expression in expressions))
        if design.scope is None and trusted:
            design.scope = caller_scope(name for expression in expressions for name in expression.borrowed)
        return design

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> "Formula":
        factors = [factor_of(**f | {"expression": Expression(**f["expression"])}) for f in values["factors"]]
        terms = tuple(Term.from_dict(term, factors) for term in values["terms"])
        absorbed = tuple(Term.from_dict(term, factors) for term in values.get("absorbed", ()))
        random = tuple(RandomTerm.from_dict(term, factors) for term in values.get("random", ()))
        if not (every := terms + random):
            raise LookupError("it has no terms")
        require_small(every + absorbed)
        if [term.start for term in every] != [0, *(term.columns.stop for term in every[:-1])]:
            raise LookupError("its columns do not follow one another")
        variables = {
            name: Variable(**stored | {"type": ColumnType(**stored["type"]) if stored.get("type") else None})
            for name, stored in values["variables"].items()
        }
        roles = {role: Expression(**expression) for role, expression in values["roles"].items()}
        design = cls(
            values["text"],
            terms,
            variables,
            roles,
            None,
            absorbed,
            tuple(map(int, values.get("left_out", ()))),
            random,
        )
        if unknown := {name for e in design.expressions() for name in e.variables} - variables.keys():
            raise LookupError(f"it does not describe {listing(unknown)}")
        return design


def portable(formula: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Return a design's JSON values for a file, and warn if the file alone will not be enough to predict."""
    if formula is None:
        return None
    if needy := [e.name for e in Formula.from_dict(formula).expressions() if e.needs_trust]:
        warn(
            f"The file cannot hold the Python code behind {listing(needy)}. To predict from it, define the "
            "same functions and pass trusted=True.",
            UserWarning,
        )
    return {**formula, "scope_key": None}


def require_row_wise(expressions: Iterable[Expression]) -> None:
    """Refuse expressions whose value in a row depends on the other rows."""
    if shifting := [expression.name for expression in expressions if not expression.row_wise]:
        raise ValueError(
            f"This fit cannot be applied to new rows, because a row's value of {listing(shifting)} depends "
            "on the other rows. Compute it as a column of the data and fit again."
        )
