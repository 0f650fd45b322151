"""The model that a call fitted under format 1, as stand-ins for the steps that have changed since.

Where a formula was misread there is none: its columns differ from the checkpoint's, which is refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import unwrap
from typing import Any

import numpy as np
import pandas as pd

from .._base.revisions import Steps
from .._base.rounding import merged
from .._data.centring import mean_and_variance
from .._data.moments import Moments, contents, summarise
from .._data.product_centring import ProductCentring
from .._data.read_remote import summarise_blocks
from .._data.regression_data import RegressionData
from .._data.remote import sum_over
from .._data.rows import Rows
from .._expressions.expression import Expression
from .._expressions.frames import read_columns
from .._expressions.smooth import period_of_data
from .._families.ties import tied_times
from .._formulas.counts import Weighting, row_counts
from .._formulas.design import Formula
from .._formulas.factors import learn_factor, learn_factors, levels_of
from .._formulas.kinds import Factor, factor_of
from .._formulas.learn import learn_design
from .._formulas.parse import ParsedFormula
from .._formulas.treatment import treatment_terms
from .._notation.survival import is_constant_in_strata
from .._preparation.aliasing import without_aliased, without_aliased_in_summary
from .._preparation.confounders import with_exposures
from .._preparation.lacking_levels import with_lacking_levels
from .._preparation.mundlak import Contrast, contrasts
from .._preparation.prepare import column_moments


def _learn_design(parsed: ParsedFormula, data: Any) -> Formula:
    """No product was centred, but every number in a treatment's interactions was."""
    design: Formula = unwrap(learn_design)(parsed, data)
    for term in design.all_terms:
        for factor in term.all_factors:
            factor.centre = 0.0
    interactions = treatment_terms(design.terms, parsed.treatment)[1]
    products = (term for term in interactions if len(term.factors) > 1)
    if numbers := {f.code: f for term in products for f in term.numeric if len(f.suffixes) == 1}:
        frame = read_columns(data, parsed.columns)
        kept = frame.notna().all(axis=1).to_numpy()
        frame = design.restore(frame[kept])
        given, roles = (
            {role: each[role] for role in each if role == "weights"}
            for each in (parsed.weights.given, design.roles)
        )
        weights = unwrap(row_counts)(Weighting(given), roles, frame, kept, design.scope)
        for factor in numbers.values():
            factor.centre = float(np.average(factor.values(frame, design.scope)[:, 0], weights=weights))
    return replace(design, products=ProductCentring())


def _learn_factors(
    parsed: ParsedFormula,
    expressions: Mapping[str, Expression],
    values: Mapping[str, Any],
    index: pd.Index,
    counts: np.ndarray,
) -> dict[str, Factor]:
    """A boolean was a number, except beside a smooth."""
    used = dict.fromkeys(code for term in parsed.products for code in term)
    factors = {code: learn_factor(expressions[code], values[code], index, counts) for code in used}
    for code in {code for term in parsed.terms if any(expressions[c].smooth for c in term) for code in term}:
        if getattr(values[code], "dtype", None) == np.bool_ and np.ndim(values[code]) == 1:
            factors[code] = factor_of(expressions[code], levels=levels_of(pd.Series(values[code])))
    return factors


def _summarise_blocks(blocks: Sequence[Any]) -> RegressionData:
    """The trials did not count in the columns' spreads."""
    return replace(unwrap(summarise_blocks)(blocks), values=contents(sum_over(blocks, _moments))[0])


def _moments(data: RegressionData) -> Moments:
    rows = data.rows
    trials = np.ones(len(rows.y)) if rows.trials is None else rows.trials
    weights = (1.0 if rows.weights is None else rows.weights) * (trials > 0)
    offset = np.zeros(len(rows.y)) if rows.offset is None else rows.offset
    centred = summarise(Rows(rows.X, rows.y / np.maximum(trials, 1), weights, offset), data.columns)
    return Moments(centred, data.columns, data.named, data.has_offset)


FORMAT_1: Steps = {
    learn_design: _learn_design,
    learn_factors: _learn_factors,
    # Each row counted once in knots, centres and levels, and the trials did not count in a column's spread.
    row_counts: lambda weighting, roles, frame, kept, scope: np.ones(len(frame)),
    column_moments: lambda rows: mean_and_variance(rows.X, rows.weights),
    summarise_blocks: _summarise_blocks,
    # The ends of a cyclic smooth's data always met.
    period_of_data: lambda x, counts, name: float(np.ptp(x)) or None,
    # `by=` added its term beside the strata too.
    is_constant_in_strata: lambda term, roles: False,
    # Numbers that differ by rounding stayed apart.
    merged: lambda values: values,
    tied_times: lambda time, entry, weights: (time, entry),
    # Only constant columns were left out, and those that only some imputed frames lack were among them.
    without_aliased: lambda record, rows: record,
    without_aliased_in_summary: lambda record, centred: record,
    with_lacking_levels: list,
    # A treatment's first stage knew nothing of trials, exposures, clusters and strata.
    with_exposures: lambda prepared: prepared,
    contrasts: lambda prepared, columns, confounders: [Contrast(each[:, None]) for each in columns.T],
}
