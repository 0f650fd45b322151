"""Reading a formula and the options that name columns, before any row is seen."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._base.labels import listing
from .._base.warnings import warn
from .._expressions.expression import Expression
from .._expressions.frames import require_columns, warn_of_row_numbers
from .._expressions.functions import vocabulary
from .._families.table import family_choices
from .._notation.bars import Bar, refuse_smooths, split_bars, take_bars
from .._notation.leakage import refuse_leakage
from .._notation.operators import expand, named_factors, read_sides
from .._notation.r_notation import function_hint, refuse_ambiguous, with_r_logic
from .._notation.scope import caller_scope, is_from_library
from .._notation.smooth_terms import is_smooth, spell_out
from .._notation.survival import is_strata, left_roles, split_strata
from .._notation.text import column_name, identifier, names_in, syntax_tree, to_code, to_text

_WITH_TRIALS = family_choices(lambda family: family.takes_trials)
_CBIND = f'Put the successes on the left and pass {_WITH_TRIALS} with trials="column".'


@dataclass(frozen=True)
class ParsedFormula:
    """A parsed formula.

    Attributes:
        terms: Each term as the code of its factors.
        expressions: What each piece of code reads, before it has learned anything.
        roles: The code for "response", and for "weights", "offset", "event" and so on if they are columns.
        scope: The caller's objects that the code names.
        unpenalized: The terms, as the user named them, that the prior does not shrink.
        written: The names of the terms that were not written as products, by their factors.
        treatment: The treatment's terms or variables, as the user named them.
        weights: The `Weighting` of the frame's rows, if the formula does not say all of it.
        bars: The random terms.
        spare: The terms that `by=` added, and that a random intercept stands for if they are categorical.
        with_priors: Those of `unpenalized` that were given a prior.
    """

    text: str
    terms: list[list[str]]
    intercept: bool
    expressions: dict[str, Expression]
    roles: dict[str, str]
    scope: dict[str, Any]
    unpenalized: tuple[str, ...]
    drop_missing: bool
    written: dict[frozenset[str], str]
    treatment: tuple[str, ...] = ()
    weights: Any = None
    bars: tuple[Bar, ...] = ()
    spare: Sequence[list[str]] = ()
    with_priors: tuple[str, ...] = ()

    @property
    def products(self) -> list[Sequence[str]]:
        """The factors of each fixed term, and of each grouping and slope of the random ones."""
        return [*self.terms, *(part for bar in self.bars for part in (bar.grouping, *bar.effects) if part)]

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
    is_survival: bool = False,
) -> ParsedFormula:
    """Parse a formula for a frame with these columns. `options` holds the weights, offset and trials."""
    if not isinstance(formula, str):
        raise TypeError(f'The formula must be text such as "y ~ a + b", not {type(formula).__name__}.')
    if missing not in ("error", "drop"):
        raise ValueError(f'missing must be "error" or "drop", not {missing!r}.')
    known = set(columns)
    roles = {role: _option_code(role, text, known, columns) for role, text in (options or {}).items()}
    without_bars, named_bars = take_bars(to_code(formula, known), formula)
    left, right = read_sides(without_bars, formula)
    sides = left_roles(left)
    left = sides["response"]
    every_bar = [bar for bars in named_bars.values() for bar in bars]
    written = [code for code in named_factors(right) if code not in named_bars]
    written += [code for bar in every_bar for code in bar.codes]
    groupings = (code for bar in every_bar for code in bar.grouping)
    # A dot stands for the columns that have no other role.
    taken = {
        name
        for code in (*roles.values(), *sides.values(), *filter(_has_role, written), *groupings)
        for name in names_in(code)[0]
    }
    terms, not_found = expand(right, [identifier(name) for name in columns if name not in taken])
    scope = _borrowed_objects([*roles.values(), *sides.values(), *written], known)
    refuse_smooths(every_bar, scope)
    # Also those that are only removed, where a misspelt name would leave its column in.
    expressions = {
        code: _expression(code, columns, known, scope)
        for code in written
        if not code.isdigit() and not _is_offset(code)
    }
    _warn_of_idle_removals(not_found, taken)
    terms, bars = split_bars(terms, named_bars)
    terms, strata = split_strata(terms)
    if twice := roles.keys() & {*sides, *strata}:
        raise ValueError(
            f"{' and '.join(sorted(twice))} is given both in the formula and as an option. Give it once."
        )
    roles |= sides | strata
    terms, offsets = _split_offsets(terms)
    if offsets:
        roles["offset"] = " + ".join([*offsets, *([f"({roles['offset']})"] if "offset" in roles else [])])
    has_intercept = ["1"] in terms
    if intercept and not has_intercept:
        raise ValueError("The formula removes the intercept but intercept=True. Leave one of them out.")
    terms = [term for term in terms if term != ["1"]]
    if not terms and not bars:
        raise ValueError(f"The formula {formula!r} has no predictors.")
    terms, names, spare = spell_out(terms, scope, (bar.grouping for bar in bars if not bar.effects[0]), roles)
    factors = list(dict.fromkeys(code for term in (*terms, *(bar.codes for bar in bars)) for code in term))
    refuse_leakage(roles, factors, known, scope, is_survival or "event" in roles)

    codes = list(dict.fromkeys([left, *factors, *roles.values()]))
    expressions = {code: expressions.get(code) or _expression(code, columns, known, scope) for code in codes}
    has_intercept = has_intercept and (intercept is None or bool(intercept))
    parsed = ParsedFormula(
        formula,
        terms,
        has_intercept,
        expressions,
        roles,
        scope,
        tuple(unpenalized),
        missing == "drop",
        names,
        bars=bars,
        spare=spare,
    )
    require_columns(parsed.columns, columns)
    warn_of_row_numbers(parsed.columns)
    return parsed


def _warn_of_idle_removals(terms: list[list[str]], taken: set[str]) -> None:
    """A column with another role, such as the weights, may be removed from a dot although it is not in it."""
    if idle := [term for term in terms if not taken.issuperset(map(column_name, term))]:
        warn(
            f"The formula removes {listing(':'.join(map(to_text, term)) for term in idle)}, which it does "
            "not hold at that point, so nothing is removed. For a difference write I(a - b).",
            UserWarning,
        )


def _is_offset(code: str) -> bool:
    return re.fullmatch(r"offset\(.+\)", code) is not None


def _has_role(code: str) -> bool:
    return _is_offset(code) or is_strata(code)


def _split_offsets(terms: list[list[str]]) -> tuple[list[list[str]], list[str]]:
    offsets = dict.fromkeys(term[0] for term in terms if len(term) == 1 and _is_offset(term[0]))
    others = [term for term in terms if len(term) > 1 or term[0] not in offsets]
    return others, [code.removeprefix("offset") for code in offsets]


def _option_code(role: str, text: str, known: set[str], columns: Sequence[str]) -> str:
    if text in known:
        return identifier(text)
    code = to_code(text, known).strip()
    if role != "event" and re.fullmatch(r"~\s*\w+", code):
        raise ValueError(
            f"{role}={text!r} is a formula in R and a negation in Python. Leave out the ~, or compare the "
            "column with 0."
        )
    code = with_r_logic(code)
    try:
        return ast.unparse(syntax_tree(code))
    except (ValueError, RecursionError):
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
        # `from sklearn.preprocessing import scale` and `scale = 2.0` are not meant for the formula.
        return callable(value) and value is not vocabulary()[name] and not is_from_library(name, value)

    return {name: value for name, value in caller_scope(wanted).items() if overrides(name, value)}


def _expression(code: str, columns: Sequence[str], known: set[str], scope: Mapping[str, Any]) -> Expression:
    values, called = names_in(code)
    if smooth := is_smooth(code, scope):
        called = [name for name in called if name not in ("s", "c")]
    for name in called:
        if (hint := _CBIND if name == "cbind" else function_hint(name)) and not callable(scope.get(name)):
            raise ValueError(f"There is no function {name} in the term {to_text(code)}. {hint}")
    if not code.isidentifier():
        refuse_ambiguous(code, known, scope)
    variables = [name for name in values if name in known]
    if not variables:
        require_columns(
            [name for name in values if name not in vocabulary() and not hasattr(builtins, name)] or values,
            columns,
        )
        raise ValueError(
            f"The term {to_text(code)} uses no column of the data. Remove it, or put the arithmetic that it "
            "belongs to in I(), as in I(x / 100)."
        )
    borrowed = [
        name
        for name in dict.fromkeys([*called, *values])
        if name in scope and (name in called or name not in known)
    ]
    return Expression(code, variables, borrowed, smooth=smooth)
