"""The training rows about a curve: its value at each row, plus what the whole fit leaves unexplained."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitted.fitted import Fitted
from .._fitted.information import information
from .._formulas.design import Formula
from .._results.container import InferenceData, group, required_rows
from .._results.stored_frame import read_variables
from .effects import Effect, level_names


def training_variables(idata: InferenceData, formula: Formula) -> pd.DataFrame | None:
    """The variables of the rows that counted in the fit, if the result holds them."""
    constant = group(idata, "constant_data")
    if (frame := read_variables(constant, formula.variables)) is None:
        return None
    return formula.restore(frame[required_rows(idata, "A plot of the rows").counts()])


def partial_residuals(
    idata: InferenceData, fitted: Fitted, effect: Effect, curve: np.ndarray
) -> pd.DataFrame:
    """Each row's `x`, `level` and `value`, given the mean of the effect at its points."""
    factors = {factor.name: factor for term in effect.terms for factor in term.categorical}
    if not effect.terms or effect.x is None or not set(effect.levels.columns) <= factors.keys():
        raise ValueError("residuals=True needs a formula's curve in one number, or one for each level.")
    assert fitted.formula is not None and fitted.family is not None
    if fitted.family.predictor_shape or len(np.unique(fitted.imputation)) > 1:
        raise ValueError(
            "residuals=True needs one residual for each row, but a fit to imputed frames or with a linear "
            "predictor for each class has several."
        )
    rows = required_rows(idata, "residuals=True").counted()
    frame = training_variables(idata, fitted.formula)
    if frame is None:
        raise ValueError(
            "residuals=True needs the variables of the training rows, which this result does not hold."
        )
    if fitted.family.has_scale:
        intercept = fitted.flat("intercept").mean() if "intercept" in fitted.draws else 0.0
        residuals = rows.y_less_offset() - intercept - rows.X @ fitted.flat("beta").mean(axis=0)
    else:
        residuals = information(fitted).residuals

    levels = pd.DataFrame(index=range(len(frame)))
    for name in effect.levels.columns:
        codes, known = factors[name].values(frame, fitted.formula.scope)
        levels[name] = np.array(known, object)[codes]
    table = pd.DataFrame({"x": frame[effect.x_name].to_numpy(effect.x.dtype), "level": curve_names(levels)})
    values, of_points = np.empty(len(table)), pd.Series(curve_names(effect.levels))
    for level, found in table.groupby("level", sort=False).indices.items():
        own = (of_points == level).to_numpy()
        values[found] = np.interp(
            table["x"].to_numpy()[found].astype(float), effect.x[own].astype(float), curve[own]
        )
    return table.assign(value=values + residuals).dropna()


def curve_names(levels: pd.DataFrame) -> list[Any]:
    """The name of the curve that each row of some levels is on."""
    return level_names(levels) if levels.shape[1] else [""] * len(levels)
