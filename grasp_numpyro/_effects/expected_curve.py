"""The expected response along one term, in the population and with the other terms at their means."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import plain_label
from .._fitted.classes import side_by_side
from .._fitted.fitted import Fitted
from .._formulas.design import Formula
from .._formulas.random_terms import RandomTerm
from .._results.container import InferenceData, group
from .averaged_rows import training_weights
from .effects import Effect
from .partial_residuals import training_variables
from .response_scale import ResponseScale


def expected_response(idata: InferenceData, fitted: Fitted, effect: Effect, name: Any) -> np.ndarray:
    """Return draws × points, for each class in turn. The points also set the offset and random slopes."""
    if fitted.family is None or not effect.centred:
        raise ValueError(
            f'scale="response" needs a curve or a factor of a result of fit or fit_formula, which '
            f"{plain_label(name)!r} is not. marginal_effects gives the effects of columns on that scale."
        )
    if fitted.family.is_survival:
        return fitted.family.inverse_link(effect.draws)  # a hazard is known only relative to another
    design, origin, count = fitted.formula, fitted.columns.origin, effect.draws.shape[-1]
    points = pd.DataFrame(index=range(count)) if design is None else _variables(design, effect)
    beta, Z = fitted.flat("beta"), [np.empty((count, 0))]
    eta = fitted.level(fitted.columns)[..., None] + effect.draws + _offset(idata, design, points)
    for term in () if design is None else design.random:
        assert design is not None
        values = _effect_values(design, term, points, origin)
        has_population = term not in design.without_population
        Z.append(values * has_population)
        if has_population or term.grouping_variables[0] in points:
            eta -= (beta[..., term.columns] @ origin[term.columns])[..., None]
            if not has_population:
                cells = term.factors[0].values(points, design.scope)[0]
                eta += (beta[..., term.slot_columns[cells]] * values).sum(axis=-1)
    response = ResponseScale.of(idata).at(np.moveaxis(eta, -1, 0), np.hstack(Z), np.zeros(count, int))
    return side_by_side(response.transpose(1, 2, 0))


def is_log_normal(fitted: Fitted) -> bool:
    """Whether the response is averaged over a population under a log link: see `ResponseScale.lacks_mean`."""
    if fitted.family is None or fitted.formula is None or not fitted.family.has_log_link:
        return False
    return len(fitted.random) > len(fitted.formula.without_population)


def _variables(design: Formula, effect: Effect) -> pd.DataFrame:
    """The values of the variables that the points set."""
    given = effect.levels if effect.x is None else effect.levels.assign(**{str(effect.x_name): effect.x})
    columns = {name: given[name].array for name in given if name in design.variables}
    for factor in (factor for term in design.terms for factor in term.categorical):
        for name in factor.variables:
            if factor.name in given and factor.has_levels_of(name):
                values = given[factor.name].tolist()
                columns[name] = replace(design.variables[name], values=values).column().array
    return design.restore(pd.DataFrame(columns, pd.RangeIndex(len(given))))


def _offset(idata: InferenceData, design: Formula | None, points: pd.DataFrame) -> Any:
    """The mean offset of the training rows, when they are given the values of each point."""
    constant = group(idata, "constant_data")
    used = design.roles["offset"].variables if design is not None and "offset" in design.roles else []
    shared = [name for name in used if name in points]
    if design is not None and shared and shared == used:
        return design.numbers("offset", points)
    if "offset" not in constant:
        return 0.0
    weights = training_weights(idata)
    if design is None or not shared or (rows := training_variables(idata, design)) is None:
        return np.average(constant["offset"], weights=weights)
    each = (
        design.numbers("offset", rows[used].assign(**point)) for point in points[shared].to_dict("records")
    )
    return np.array(list(each)) @ weights[weights > 0] / weights.sum()


def _effect_values(design: Formula, term: RandomTerm, points: pd.DataFrame, origin: np.ndarray) -> np.ndarray:
    """Points × effects. A slope's variable that the points do not set is at its mean."""
    values = np.tile(origin[term.slot_columns].sum(axis=0), (len(points), 1))
    known = [slope for slope in term.slopes if set(slope.variables) <= set(points)]
    factors = design.values((factor for slope in known for factor in slope.factors), points)
    for slope in known:
        alone = replace(term, has_intercept=False, slopes=[replace(slope, start=0)])
        values[:, np.add(slope.columns, term.has_intercept)] = alone.effect_values(factors, points.index)
    return values
