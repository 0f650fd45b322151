"""Reading a formula and the options that name columns, before any row is seen."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._base.optional import require
from .._families.table import family_choices
from .expression import Expression
from .frames import require_columns, warn_of_row_numbers
from .functions import vocabulary
from .scope import caller_scope
from .text import identifier, names_in, to_code, to_text, with_backticks

_WITH_TRIALS = family_choices(lambda family: family.takes_trials)
_HINTS = {
    "factor": "Write C(x) for a factor.",
    "ns": "Write cr(x, df=...) for a natural cubic spline.",
    "s": "Write bs(x, df=...) for a smooth term.",
    "cbind": f'Put the successes on the left and pass {_WITH_TRIALS} with trials="column".',
    "Q": "Put the column's name in backticks.",
}


@dataclass(frozen=True)
class ParsedFormula:
    """A parsed formula.

    Attributes:
        terms: Each term as the code of its factors.
        expressions: What each piece of code reads, before it has learned anything.
        roles: The code for "response", and for "weights", "offset" and "trials" if they are columns.
        scope: The caller's objects that the code names.
        unpenalized: The terms, as the user named them, that get a flat prior.
    """

    text: str
    terms: list[list[str]]
    intercept: bool
    expressions: dict[str, Expression]
    roles: dict[str, str]
    scope: dict[str, Any]
    unpenalized: tuple[str, ...]
    drop_missing: bool

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it needs."""
        return list(dict.fromkeys(name for e in self.expressions.values() for name in e.variables))


def read_formula(
    formula: str,
    columns: Sequence[str],
    *,
    options: Mapping[str, str] | None = None,
    unpenalized: Sequence[str] = (),
    intercept: bool | None = None,
    missing: str = "error",
) -> ParsedFormula:
    """Parse a formula for a frame with these columns. `options` holds the weights, offset and trials."""
    if not isinstance(formula, str):
        raise TypeError(f'The formula must be text such as "y ~ a + b", not {type(formula).__name__}.')
    if missing not in ("error", "drop"):
        raise ValueError(f'missing must be "error" or "drop", not {missing!r}.')
    known = set(columns)
    roles = {role: _option_code(text, known, columns) for role, text in (options or {}).items()}
    code = to_code(" ".join(formula.splitlines()), known)
    left, terms = _terms(code, [identifier(name) for name in columns], formula)
    roles["response"] = left
    terms, offsets = _split_offsets(terms)
    if "." in code:
        # A dot stands for the columns that have no other role.
        taken = {name for other in (*roles.values(), *offsets) for name in names_in(other)[0]}
        free = [identifier(name) for name in columns if name not in taken]
        terms, _ = _split_offsets(_terms(code, free, formula)[1])
    if offsets:
        roles["offset"] = " + ".join([*offsets, *([f"({roles['offset']})"] if "offset" in roles else [])])
    has_intercept = ["1"] in terms
    if intercept and not has_intercept:
        raise ValueError("The formula removes the intercept but intercept=True. Leave one of them out.")
    terms = [term for term in terms if term != ["1"]]
    if not terms:
        raise ValueError(f"The formula {formula!r} has no predictors.")
    if [left] in terms:
        raise ValueError(f"The response {to_text(left)} is also a term. Remove it from the right-hand side.")

    codes = list(dict.fromkeys([left, *(factor for term in terms for factor in term), *roles.values()]))
    scope = _borrowed_objects(codes, known)
    expressions = {code: _expression(code, columns, known, scope) for code in codes}
    has_intercept = has_intercept and (intercept is None or bool(intercept))
    parsed = ParsedFormula(
        formula, terms, has_intercept, expressions, roles, scope, tuple(unpenalized), missing == "drop"
    )
    require_columns(parsed.columns, columns)
    warn_of_row_numbers(parsed.columns)
    return parsed


def _terms(code: str, available: list[str], formula: str) -> tuple[str, list[list[str]]]:
    formulaic = require("formulaic", "formula")
    try:
        parsed = formulaic.Formula(
            code, _ordering="none", _context={"__formulaic_variables_available__": available}
        )
        left, right = parsed.lhs, parsed.rhs
    except AttributeError:
        raise ValueError(f'The formula {formula!r} has no response. Write it as "y ~ terms".') from None
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = with_backticks(str(error).partition("\n")[0])
        hint = "Names with spaces or signs go in backticks."
        if "|" in code:
            hint = "For (1 | g) write C(g): its levels are shrunk together, as a random effect's are."
        raise ValueError(f"The formula {formula!r} could not be read: {reason} {hint}") from None
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right)):
        raise ValueError(f"The formula {formula!r} has several parts. Write it without |.")
    if len(left) != 1 or len(left[0].factors) != 1:
        raise ValueError(f"The formula {formula!r} must have one response. For a sum write I(a + b).")

    def factor_code(factor: Any) -> str:
        return (
            identifier(factor.expr)
            if factor.eval_method.value == "lookup" and "." in factor.expr
            else factor.expr
        )

    return factor_code(left[0].factors[0]), [[factor_code(f) for f in term.factors] for term in right]


def _split_offsets(terms: list[list[str]]) -> tuple[list[list[str]], list[str]]:
    offsets = [term for term in terms if len(term) == 1 and re.fullmatch(r"offset\(.+\)", term[0])]
    return [term for term in terms if term not in offsets], [t[0].removeprefix("offset") for t in offsets]


def _option_code(text: str, known: set[str], columns: Sequence[str]) -> str:
    if text in known:
        return identifier(text)
    try:
        return ast.unparse(ast.parse(to_code(text, known).strip(), mode="eval"))
    except SyntaxError:
        require_columns([text], columns)
        raise


def _borrowed_objects(codes: Sequence[str], columns: set[str]) -> dict[str, Any]:
    """Return the caller's objects that the code names. A column comes first, except as a function."""
    wanted = set()
    for code in codes:
        values, called = names_in(code)
        wanted |= (set(values) - columns) | set(called)

    def overrides(name: str, value: Any) -> bool:
        if name not in vocabulary():
            return True
        # `from math import log` and `scale = 2.0` are not meant for the formula.
        is_function = callable(value) and getattr(value, "__module__", None) != "math"
        return is_function and value is not vocabulary()[name]

    return {name: value for name, value in caller_scope(wanted).items() if overrides(name, value)}


def _expression(code: str, columns: Sequence[str], known: set[str], scope: Mapping[str, Any]) -> Expression:
    values, called = names_in(code)
    for name in called:
        if name in _HINTS and not callable(scope.get(name)):
            raise ValueError(f"There is no function {name} in {to_text(code)}. {_HINTS[name]}")
    variables = [name for name in values if name in known]
    if not variables:
        require_columns(
            [name for name in values if name not in vocabulary() and not hasattr(builtins, name)] or values,
            columns,
        )
        raise ValueError(f"The term {to_text(code)} uses no column of the data. Remove it.")
    borrowed = [
        name
        for name in dict.fromkeys([*called, *values])
        if name in scope and (name in called or name not in known)
    ]
    return Expression(code, variables, borrowed)
