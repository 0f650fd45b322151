"""A treatment's whole effect in each subgroup that one of its interactions defines."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._fitted.classes import side_by_side
from .._fitted.fitted import Fitted
from .._fitted.names import mean_name, outcome_name, scale_name
from .._fitted.tables import shorten
from .._formulas.changes import FormulaRows
from .._formulas.design import Formula
from .._formulas.kinds import Factor
from .._formulas.terms import Term
from .._results.container import InferenceData, required_rows, whole_fit
from .._results.draws import Draws
from .._results.imputations import pool_effects
from .averaged_rows import read_averaged_rows, subgroups_of
from .averages import Average
from .effects import Effect
from .marginal import SLOPE, effects_of
from .response_scale import ResponseScale, compared_times

_CURVE_POINTS = 41
# The columns of labels that are not the user's. No formula spells a name like these.
_CHANGE, _QUANTITY = "\nchange", "\nquantity"


def subgroup_effects(
    idata: InferenceData, fitted: Fitted, name: Any, linear: bool, trusted: bool
) -> tuple[Effect, str] | None:
    """Return the treatment's effects, and what they are, if `name` is one of its interactions.

    A level's effect is the average over its rows. At a value of a number, every row is given that value. Any
    random effects are the population's.
    """
    design, record = fitted.formula, fitted.record
    if design is None or record is None or record.options.treatment is None or not isinstance(name, str):
        return None
    treatment, terms = record.options.treatment, design.match_terms(name)
    own = {v for term in design.terms if term.start in treatment.columns for v in term.variables}
    if len(terms) != 1 or terms[0].start not in treatment.interactions:
        return None
    required_rows(idata, "A plot of a treatment's effect by subgroup")
    changed = [variable for variable in terms[0].variables if variable in own]
    factors, numbers = _modifiers(design, terms[0], own)
    times = None if linear else compared_times(idata, None)

    def of_fit(part: InferenceData, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        scale = _linear(part) if linear else ResponseScale.of(part, times, seed)
        return _effects(part, scale, changed, factors, numbers, trusted)

    labels, draws = pool_effects(idata, of_fit)
    change = labels[_CHANGE].iloc[0] if labels[_CHANGE].nunique() == 1 else " and ".join(changed)
    scale = scale_name(record) if linear else f"the {mean_name(record)}"
    if record.options.family.is_survival and not linear:
        scale = f"survival to {labels.pop(_QUANTITY).iloc[0]:.4g}"
    labels = labels.drop(columns=[_CHANGE] * (labels[_CHANGE].nunique() == 1))
    labels = labels.rename(columns={_CHANGE: "change", _QUANTITY: outcome_name(record)})
    quantity = f"Effect of {shorten([change], 40)[0]} on {scale}"
    if not numbers:
        return Effect(draws, labels), quantity
    axis = next(iter(numbers))
    x = labels.pop(axis).to_numpy()
    return Effect(draws, labels, axis, x, design.rug(axis)), quantity


def _modifiers(design: Formula, term: Term, own: set[str]) -> tuple[list[Factor | str], dict[str, pd.Series]]:
    """What groups the rows, which is a factor or a variable with few values, and each number's values."""
    factors: list[Factor | str] = [f for f in term.categorical if not own >= set(f.variables)]
    numbers: dict[str, pd.Series] = {}
    for name in dict.fromkeys(v for v in term.numeric_variables if v not in own):
        variable = design.variables[name]
        if variable.kind == "text" or variable.column().nunique() <= 2:
            factors.append(name)
        else:
            numbers[name] = variable.typical() if numbers else variable.spread(_CURVE_POINTS)
    return factors, numbers


def _linear(idata: InferenceData) -> ResponseScale:
    record, posterior = whole_fit(idata)
    family = record.options.family
    classes = pd.DataFrame({"category": family.categories[1:]} if family.predictor_shape else None)
    return ResponseScale(Draws.of(family, posterior), classes, is_linear=True)


def _effects(
    idata: InferenceData,
    scale: ResponseScale,
    changed: list[str],
    factors: list[Factor | str],
    numbers: dict[str, pd.Series],
    trusted: bool,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of the effects, and draws × effects."""
    rows = read_averaged_rows(idata, whole_fit(idata)[0], trusted=trusted)
    given = rows.values
    assert isinstance(given, FormulaRows)
    levels = pd.DataFrame(dict(_levels(given, f) for f in factors), pd.RangeIndex(len(given.frame)))
    subgroups, shares = subgroups_of(levels, rows.shares.data)
    quantities = scale.labels.to_numpy().ravel().tolist()

    labels, values = [], []
    for point in product(*numbers.values()):
        at = dict(zip(numbers, point, strict=True))
        altered = given.at(at)
        for name, contrast, effects, _ in effects_of(
            altered, Average(scale, altered.linear, shares), changed
        ):
            if scale.is_linear and scale.draws.family.predictor_shape:
                effects = effects[..., 1:] - effects[..., :1]
            values.append(side_by_side(effects.swapaxes(0, 1)))
            text = name if contrast == SLOPE else f"{name} ({contrast})"
            labels.append(pd.DataFrame([{_CHANGE: text} | at]).merge(subgroups, how="cross"))
    table = pd.concat(labels, ignore_index=True)
    if quantities:
        table = table.merge(pd.DataFrame({_QUANTITY: quantities}), how="cross")
    return table, np.hstack(values)


def _levels(rows: FormulaRows, factor: Factor | str) -> tuple[str, Any]:
    if isinstance(factor, str):
        return factor, rows.frame[factor].array
    return factor.name, pd.Categorical.from_codes(*factor.values(rows.frame, rows.design.scope))
