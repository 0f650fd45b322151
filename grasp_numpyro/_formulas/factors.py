"""Learning one factor of a formula from the training rows: its levels, or its columns of numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing
from .._base.revisions import revised
from .._base.rounding import merged
from .._expressions.expression import Expression
from .._expressions.frames import kind_of, level_label, refuse_disguised_text, warn_of_doubtful_levels
from .._expressions.functions import Categories
from .._expressions.values import as_column, as_known, as_numbers
from .._notation.text import identifier, to_text, with_backticks, without_c
from .kinds import Factor, factor_of
from .parse import ParsedFormula


def learn_values(
    expression: Expression, frame: pd.DataFrame, scope: dict[str, Any], counts: np.ndarray | None = None
) -> Any:
    """Return an expression's values in the training rows, and let it learn its knots and constants."""
    try:
        return expression.evaluate(frame, scope, learn=True, counts=counts)
    except ValueError:
        # The failure of log(x) says less than the value in x that made it text.
        for name in expression.variables:
            if kind_of(frame[name]) == "text" and frame[name].dtype != "category":
                refuse_disguised_text(frame[name], identifier(name))
            elif kind_of(frame[name]) in ("dates", "durations"):
                _refuse_dates(kind_of(frame[name]), identifier(name))
        raise


def is_categorical(value: Any, name: str, index: pd.Index) -> bool:
    """Whether an expression's value has levels."""
    if isinstance(value, Categories):
        return True
    if np.ndim(value) != 1:
        return False
    column = as_column(value, f"The term {name}", index)
    return column.dtype == "category" or kind_of(column) != "numbers"


def learn_factor(expression: Expression, value: Any, index: pd.Index, counts: np.ndarray) -> Factor:
    """Return the factor that has these values, in rows that stand for `counts` of rows."""
    name = expression.name
    if not is_categorical(value, name, index):
        numbers = as_numbers(value, f"The term {name}", index)
        if np.ndim(value) == 1:
            return factor_of(expression, suffixes=[""])
        suffixes = [f"[{key}]" for key in getattr(value, "columns", range(numbers.shape[1]))]
        sums_to_one = bool(np.allclose(numbers.sum(axis=1), 1, rtol=0, atol=1e-9))
        return factor_of(expression, suffixes=suffixes, sums_to_one=sums_to_one)

    column = as_column(value, f"The term {name}", index)
    if not isinstance(value, Categories) and column.dtype != "category":
        if kind_of(column) != "text":
            _refuse_dates(kind_of(column), expression.code)
        # A table of counts has each level once, which is no sign of an identifier.
        refuse_disguised_text(column.repeat(np.clip(counts, 1, 3).astype(int)), expression.code)
    levels = levels_of(column)
    # The C of a grouping is not the user's.
    warn_of_doubtful_levels(levels, to_text(without_c(expression.code)))
    return factor_of(
        expression, levels=ordered_levels(levels, value, name) if isinstance(value, Categories) else levels
    )


@revised
def learn_factors(
    parsed: ParsedFormula,
    expressions: Mapping[str, Expression],
    values: Mapping[str, Any],
    index: pd.Index,
    counts: np.ndarray,
) -> dict[str, Factor]:
    """Return every factor of the terms, by its code.

    As in R, a boolean has two levels. One column stands for them, unless the false rows would then lack what
    the true ones get: a level in `0 + L`, a slope in `L / x`, or a curve of their own.
    """
    used = dict.fromkeys(code for term in parsed.products for code in term)
    factors = {code: learn_factor(expressions[code], values[code], index, counts) for code in used}
    booleans = {
        code
        for code in used
        if factors[code].suffixes == [""] and pd.api.types.is_bool_dtype(getattr(values[code], "dtype", None))
    }
    fixed = [*[()] * parsed.intercept, *parsed.terms]
    for terms in (fixed, *(bar.effects for bar in parsed.bars)) if booleans else ():
        spans: dict[frozenset[str], list[frozenset[str]]] = {}
        for term in sorted(terms, key=lambda term: (len(term), not booleans.isdisjoint(term))):
            for code in booleans.intersection(term):
                numbers, levels = _parts(factors, booleans, term)
                is_spanned = any(levels - {code} <= other for other in spans.get(numbers, ()))
                if not is_spanned or any(expressions[other].smooth for other in term):
                    factors[code] = factor_of(expressions[code], levels=levels_of(pd.Series(values[code])))
            numbers, levels = _parts(factors, booleans, term)
            spans.setdefault(numbers, []).append(levels)
    return factors


def _parts(
    factors: Mapping[str, Factor], booleans: set[str], term: Sequence[str]
) -> tuple[frozenset[str], frozenset[str]]:
    """A term's numbers, and its factors with levels. It spans their products with any of the latter."""
    levels = frozenset(code for code in term if code in booleans or factors[code].levels is not None)
    return frozenset(term) - levels, levels


def levels_of(column: pd.Series) -> list[Label]:
    """Return a column's levels in their order. Numbers that differ only by rounding are one level."""
    distinct = column.drop_duplicates().sort_values().tolist()
    if all(isinstance(value, float) for value in distinct):
        distinct = merged(np.array(distinct)).tolist()
    return list(dict.fromkeys(map(level_label, distinct)))


def _refuse_dates(kind: str, code: str) -> None:
    text = with_backticks(code)
    number = f"({text} - {text}.min()).dt.days" if kind == "dates" else f"{text}.dt.days"
    raise TypeError(
        f"{text} holds {kind}, which are neither numbers nor a factor. For a number write I({number}), "
        f"and for a factor C({text})" + (f" or C({text}.dt.month)." if kind == "dates" else ".")
    ) from None


def ordered_levels(levels: list[Label], marked: Categories, name: str) -> list[Label]:
    """Put levels in the order that `C` gave them."""
    if marked.order is not None:
        order = list(dict.fromkeys(map(level_label, marked.order)))
        levels = as_known(levels, set(order))
        if others := [level for level in levels if level not in order]:
            raise ValueError(f"The data hold {listing(others)}, which the levels= of {name} do not list.")
        levels = [level for level in order if level in levels]
    if marked.reference is not None:
        if (reference := as_known([marked.reference], levels)[0]) not in levels:
            raise ValueError(f"The reference of {name} is not among its levels, {listing(levels)}.")
        levels = [reference, *(level for level in levels if level != reference)]
    return levels
