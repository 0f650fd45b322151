"""Learning a formula's levels, knots and columns from the training rows."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._base.resources import require_memory
from .._base.revisions import revised
from .._base.warnings import held_warnings, warn
from .._expressions.column_types import ColumnType
from .._expressions.expression import Expression, NeedsTrust
from .._expressions.frames import (
    as_table,
    float_bits,
    kind_of,
    level_label,
    read_columns,
    require_complete,
)
from .._expressions.functions import Categories
from .._expressions.values import as_column
from .._expressions.variable import Variable
from .._notation.bars import as_levels
from .counts import COUNTING_ROLES, describable, row_counts
from .design import Formula
from .factors import is_categorical, learn_factor, learn_factors, learn_values, levels_of, ordered_levels
from .kinds import CategoricalFactor, Factor
from .origins import centre_products
from .parse import ParsedFormula
from .random_terms import RandomTerm, check_slopes, random_term
from .references import choose_references
from .terms import Term, TermIndex, require_small
from .treatment import treatment_terms

# How many distinct floats of a column that an expression reads are kept, to know them in another precision.
_LANDMARKS = 100
_MISSING_ADVICE = (
    'Impute them several times and pass fit_formula the list of frames, or pass missing="drop" to leave '
    "those rows out."
)


@dataclass(frozen=True)
class TrainingRows:
    """The arguments of `fit` for some rows. `kept` marks those of the frame that are among them.

    It lacks the `dropped` ones, which were incomplete, and any of weight 0 that the fit cannot describe.
    `counted` marks those among the kept whose weight is not 0.

    `order` holds the levels of y, if the formula gave their order, and `declared` also those that it lists
    but no row has. `variables` has the columns that new rows need, and `survival` any event, entry
    and strata.
    """

    X: Any
    y: pd.Series
    weights: np.ndarray | None
    offset: np.ndarray | None
    trials: np.ndarray | None
    kept: np.ndarray
    order: list[Label] | None
    variables: pd.DataFrame
    declared: list[Label] | None
    survival: dict[str, Any]
    counted: np.ndarray
    dropped: int


@revised
def learn_design(parsed: ParsedFormula, data: Any) -> Formula:
    """Learn everything about a formula that depends on the data."""
    table = as_table(data)
    frame, kept = _complete_rows(parsed, table)
    if len(frame) < 2:
        raise ValueError(f"A fit needs at least 2 complete rows, but the data have {len(frame)}.")
    counting, counts = learn_counts(parsed, frame, kept)
    if (count := np.count_nonzero(counts)) < 2:
        raise ValueError(f"A fit needs at least 2 rows whose weights and trials are not 0, but has {count}.")
    if count < len(frame):
        frame, counts = frame[counts > 0], counts[counts > 0]
    expressions = deepcopy(parsed.expressions)
    values = {code: learn_values(each, frame, parsed.scope, counts) for code, each in expressions.items()}
    factors = learn_factors(parsed, expressions, values, frame.index, counts)
    codes = {
        c: f.codes(values[c], frame.index)[0] for c, f in factors.items() if isinstance(f, CategoricalFactor)
    }

    def product(term: Sequence[str]) -> Term:
        cells = _cells([codes[c] for c in term if c in codes])
        return Term([factors[c] for c in term], cells, written=parsed.written.get(frozenset(term)))

    spare = [term for term in parsed.spare if all(code in codes for code in term)]
    terms = [product(term) for term in parsed.terms if term not in spare]
    random = [
        random_term(bar, product(bar.grouping), [product(effect) for effect in bar.effects if effect])
        for bar in parsed.bars
    ]
    require_small([*terms, *random])
    _refuse_fixed_and_random(terms, random, parsed)
    if parsed.treatment:
        _mark_treatment(terms, parsed)
    _leave_unpenalized(terms, parsed, frame, values, counts)
    used = {code for term in terms if term.columns for code in term.codes}
    absorbed = tuple(term for term in terms if not term.columns and term.codes <= used)
    terms = [term for term in terms if term.columns]
    if not terms and not random:
        raise ValueError(f"The formula {parsed.text!r} gives no columns: its factors have only one level.")
    for before, term in pairwise([*terms, *random]):
        term.start = before.columns.stop

    variables = _variables(
        [*terms, *(s for term in random for s in (term, *term.slopes))],
        frame,
        float_bits(table, frame.columns),
        counts,
    )
    roles = {role: expressions[code] for role, code in parsed.roles.items()} | counting
    design = Formula(
        parsed.text, tuple(terms), variables, roles, parsed.scope, absorbed, random=tuple(random)
    )
    design.products = centre_products(terms, random, parsed, values, counts)
    for expression in design.expressions():
        _probe(expression, values[expression.code], frame, parsed.scope)
    mixing = [e.code for e in design.expressions() if not e.row_wise and parsed.expressions[e.code].row_wise]
    if mixing and (counts != 1).any():
        # Now that they are known to mix rows, they are given the repeated ones.
        known = {code: replace(parsed.expressions[code], row_wise=False) for code in mixing}
        with held_warnings():
            return learn_design(replace(parsed, expressions=parsed.expressions | known), table)
    for term in random:
        check_slopes(term, term.effect_values(design.values(term.slope_factors, frame, counts), frame.index))
    return design


def learn_counts(
    parsed: ParsedFormula, frame: pd.DataFrame, kept: np.ndarray
) -> tuple[dict[str, Expression], np.ndarray]:
    """Return the expressions for the weights and trials, and what they make each complete row count for."""
    roles = {r: deepcopy(parsed.expressions[parsed.roles[r]]) for r in COUNTING_ROLES if r in parsed.roles}
    for expression in roles.values():
        learn_values(expression, frame, parsed.scope, getattr(parsed.weights, "expansion", None))
    return roles, row_counts(parsed.weights, roles, frame, kept, parsed.scope)


def training_rows(
    parsed: ParsedFormula, design: Formula, data: Any, allow_sparse: bool = False
) -> TrainingRows:
    """Evaluate the design, the response and the weights on the training rows, or a part of them."""
    frame, kept = _complete_rows(parsed, data)
    # A partition of a Dask frame may have categories of its own.
    frame, complete = design.restore(frame), kept
    counts = row_counts(parsed.weights, design.roles, frame, kept, design.scope)
    counted = counts > 0
    rows = design.evaluate(frame if counted.all() else frame[counted], counts=counts[counted])
    if not counted.all():
        # The other rows are kept for their predictions, and are no cause for an error or a warning.
        kept = complete.copy()
        kept[complete] = usable = describable(design, frame, counted)
        frame, counted = frame[usable], counted[usable]
        with held_warnings():
            rows = rows if counted.all() else design.evaluate(frame, "prior")
    for part in rows.terms:
        part.clear_rounding(counted)
    is_sparse = allow_sparse and design.is_sparse(len(rows))
    response = design.roles["response"].evaluate(frame, design.scope)
    y = as_column(response, f"The response {design.response}", frame.index).rename(design.response)
    require_memory(
        8.0 * len(rows) * (design.filled if is_sparse else rows.column_count),
        f"The formula's {rows.column_count:,} columns for {len(rows):,} rows",
        "Use smaller bases or fewer interactions, or pass a Dask frame.",
    )
    order = declared = None
    if isinstance(response, Categories) and response.sets_order:
        order = ordered_levels(levels_of(y[counted]), response, design.response)
        declared = None if response.order is None else list(dict.fromkeys(map(level_label, response.order)))
    X = rows.sparse_matrix() if is_sparse else rows.matrix()
    strata = [name for expression in design.strata_roles.values() for name in expression.variables]
    variables = frame[list(dict.fromkeys([*design.needed_variables(), *strata]))]
    weights = design.numbers("weights", frame)
    survival = {
        "event": design.column("event", frame) if "event" in design.roles else None,
        "entry": design.numbers("entry", frame),
        "strata": design.strata(frame),
    }
    return TrainingRows(
        X,
        y,
        weights,
        rows.offset,
        rows.trials,
        kept,
        order,
        variables,
        declared,
        survival,
        counted,
        int(np.count_nonzero(~complete)),
    )


def covering_rows(parsed: ParsedFormula, data: Any) -> pd.DataFrame:
    """Return a few rows that hold every combination of levels in a term, and the extremes of each number."""
    frame, _ = _complete_rows(parsed, data)
    if frame.empty:
        return frame
    positions, levels = [], {}
    for _, column in frame.items():
        if kind_of(column) != "text" and not isinstance(column.dtype, pd.CategoricalDtype):
            positions += [column.argmin(), column.argmax()]
    for code in dict.fromkeys(code for term in parsed.products for code in term):
        # A spline is never a factor, and its knots may not be defined by so few rows.
        if not parsed.expressions[code].calls_basis:
            expression = deepcopy(parsed.expressions[code])
            value = learn_values(expression, frame, parsed.scope)
            if is_categorical(value, expression.name, frame.index):
                levels[code] = pd.factorize(as_column(value, expression.name, frame.index))[0]
    for term in parsed.products:
        if cells := {code: levels[code] for code in term if code in levels}:
            positions += pd.DataFrame(cells).drop_duplicates().index.tolist()
    return frame.iloc[np.unique(np.array(positions, dtype=int))]


def report_dropped(count: int, total: int) -> None:
    """Say how many rows were left out."""
    if count:
        warn(f"Dropped {count} of {total} rows because they have missing values; {total - count} remain.")


def _complete_rows(parsed: ParsedFormula, data: Any) -> tuple[pd.DataFrame, np.ndarray]:
    frame = read_columns(data, parsed.columns)
    if not parsed.drop_missing:
        require_complete(frame, _MISSING_ADVICE)
        return frame, np.ones(len(frame), dtype=bool)
    kept = frame.notna().all(axis=1).to_numpy()
    if kept.all():
        return frame, kept
    # Booleans with missing values were read as floats.
    table = as_table(data)
    rest = table[kept] if isinstance(table, pd.DataFrame) else table.filter(kept.tolist())
    gapped = read_columns(rest, list(frame.columns[frame.isna().any()]))
    booleans = {name: bool for name, column in gapped.items() if column.dtype == bool}
    return frame[kept].astype(booleans), kept


def _variables(
    terms: list[Term], frame: pd.DataFrame, bits: dict[str, int], counts: np.ndarray
) -> dict[str, Variable]:
    shown = {name for term in terms for name in term.numeric_variables}
    # A design with thousands of variables keeps fewer values of each, so that its record stays small.
    size = int(np.clip(20_000 // max(len(shown), 1), 21, 500))
    landmarks = dict.fromkeys(frame.columns, 0)
    for factor in (factor for term in terms for factor in term.factors):
        if not factor.code.isidentifier():
            for name in factor.variables:
                landmarks[name] = max(landmarks[name], _LANDMARKS, len(factor.levels or ()))
    return {
        name: Variable.of(
            column, size * (name in shown), ColumnType.of(column, bits[name], landmarks[name]), counts
        )
        for name, column in frame.items()
    }


def _cells(codes: list[np.ndarray]) -> list[list[int]]:
    if not codes:
        return [[]]
    # Cells are numbered one factor at a time, in their sorted order, so that the numbers stay small.
    number = np.zeros(len(codes[0]), dtype=np.int64)
    for levels in codes:
        _, first, number = np.unique(number * len(levels) + levels, return_index=True, return_inverse=True)
    return np.transpose([levels[first] for levels in codes]).tolist()


def _refuse_fixed_and_random(terms: list[Term], random: list[RandomTerm], parsed: ParsedFormula) -> None:
    if not random:
        return
    fixed = {frozenset(map(as_levels, t.codes)): t for t in terms if not t.numeric}
    for term in random:
        if term.has_intercept and (same := fixed.get(frozenset(term.codes))):
            raise ValueError(
                f"{same.name} and {term.name} both give each level an intercept, and the data cannot tell "
                "the two apart. Keep one."
            )
    for name in (*parsed.unpenalized, *parsed.treatment):
        if not TermIndex(terms).get(name) and ("|" in name or any(name in t.variables for t in random)):
            raise ValueError(
                f"{name!r} is only in a random term, so it can be neither unpenalized nor a treatment. Those "
                "options name fixed terms, such as the x of y ~ x + (x | g)."
            )


def _mark_treatment(terms: list[Term], parsed: ParsedFormula) -> None:
    for term in treatment_terms(terms, parsed.treatment)[0]:
        if term.categorical and len(term.cells) == 1:
            raise ValueError(
                f"The treatment {term.name} has only one level, so it has no effect to estimate."
            )
        term.unpenalized = True


def _leave_unpenalized(
    terms: list[Term], parsed: ParsedFormula, frame: pd.DataFrame, values: dict[str, Any], counts: np.ndarray
) -> None:
    """Mark the unpenalized terms, and rid them of the columns that their own making leaves redundant."""
    if not parsed.unpenalized and not parsed.treatment:
        return
    index = TermIndex(terms)
    for name in parsed.unpenalized:
        for term in index.find(name, "unpenalized"):
            term.unpenalized = True
    flat = {f.code: f for term in terms if term.unpenalized for f in term.numeric}
    for code, factor in flat.items():
        if len(factor.suffixes) > 1 and factor.expression.states and _is_deficient(factor, values[code]):
            values[code] = factor.expression.evaluate(
                frame, parsed.scope, learn=True, merge_knots=True, counts=counts
            )
            merged = learn_factor(factor.expression, values[code], frame.index, counts)
            factor.suffixes, factor.sums_to_one = merged.suffixes, merged.sums_to_one
    choose_references([term for term in terms if term.unpenalized], parsed.intercept)


def _is_deficient(factor: Factor, basis: Any) -> bool:
    columns = np.asarray(basis, dtype=np.float64)
    if not factor.sums_to_one:
        columns = np.column_stack([columns, np.ones(len(columns))])
    return bool(np.linalg.matrix_rank(columns) < columns.shape[1])


def _probe(expression: Expression, value: Any, frame: pd.DataFrame, scope: dict[str, Any]) -> None:
    """Find out whether an expression needs the caller's code, and if so whether that works row by row."""
    if expression.code.isidentifier():
        return
    with held_warnings():
        try:
            expression.evaluate(frame.iloc[:2], None)
            return
        except NeedsTrust:
            expression.needs_trust = True
        whole = _comparable(value)
        first = pd.factorize(whole[:, 0], sort=True)[0]
        for rows in ([0], [first.argmin()], [first.argmax()], np.arange(len(frame))[::-2][:1000]):
            try:
                part = _comparable(expression.evaluate(frame.iloc[rows], scope))
            except ValueError:
                expression.row_wise = False
            else:
                expression.row_wise &= _same(part, whole[rows])
    if not expression.row_wise:
        warn(
            f"A row's value of {expression.name} depends on the other rows, so this fit will not be able to "
            "predict. If you need that, compute the term as a column of the data."
        )


def _comparable(value: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(value.values if isinstance(value, Categories) else value))
    return values.reshape(len(values), -1)


def _same(part: np.ndarray, whole: np.ndarray) -> bool:
    if part.shape != whole.shape:
        return False
    if part.dtype.kind == whole.dtype.kind == "f":
        return bool(np.allclose(part, whole, rtol=1e-9, atol=1e-12 * np.abs(whole).max()))
    return bool((part == whole).all())
