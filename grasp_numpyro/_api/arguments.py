"""From the arguments of the entry points to the data and the model's options."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.labels import listing
from .._data.read import read_data
from .._data.regression_data import RegressionData
from .._data.rows import ROW_OPTIONS
from .._data.weights import with_weight_type
from .._families.table import get_family
from .._formulas.groups import term_groups, term_priors
from .._formulas.learn import learn_design
from .._formulas.read import read_formula_data
from .._formulas.treatment import treatment_columns, treatment_names
from .._model.options import PRECISION, SAMPLING, ModelOptions


class Inputs(NamedTuple):
    """What a fit is made from. After a formula, `kept` marks the rows of the frame that are in `data`."""

    data: RegressionData
    options: ModelOptions
    kept: np.ndarray | None = None


def from_arrays(
    X: Any, y: Any, *, groups: Any = None, unpenalized: Any = (), treatment: Any = None, **arguments: Any
) -> Inputs:
    """Read the arguments of `fit` that hold the data or describe the model."""
    by_row, model = split(arguments, ROW_OPTIONS)
    # First, so that a mistake in them does not cost a pass over the data.
    options = ModelOptions.from_arguments(**model)
    data = read_data(X, y, options.family, **by_row)
    data, options = with_weight_type(data, options, model.get("weight_type"))
    return Inputs(data, options.with_groups(data.columns, groups, unpenalized, treatment))


def from_formula(
    formula: str,
    frame: Any,
    *,
    groups: Any = None,
    unpenalized: Any = (),
    treatment: Any = None,
    intercept: bool | None = None,
    missing: str = "error",
    learn: Any = learn_design,
    **arguments: Any,
) -> Inputs:
    """Read the arguments of `fit_formula` that hold the data or describe the model."""
    by_row, model = split(arguments, ROW_OPTIONS)
    family = get_family(model["family"]) if "family" in model else ModelOptions.family
    names = treatment_names(treatment)
    data, design, has_intercept, kept = read_formula_data(
        formula,
        frame,
        family,
        by_row,
        unpenalized=unpenalized,
        treatment=names,
        intercept=intercept,
        missing=missing,
        relative_weights=model.get("weight_type") in (PRECISION, SAMPLING),
        learn=learn,
    )
    options = ModelOptions.from_arguments(intercept=has_intercept, **model)
    options = replace(options, random=tuple(term.described() for term in design.random)).with_groups(
        data.columns,
        term_groups(design, groups),
        term_priors(design, unpenalized),
        treatment_columns(design.terms, names),
    )
    return Inputs(*with_weight_type(data, options, model.get("weight_type")), kept)


def split(arguments: Mapping[str, Any], names: Iterable[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments that have these names, and the rest."""
    chosen = {name: arguments[name] for name in names if name in arguments}
    return chosen, {name: value for name, value in arguments.items() if name not in chosen}


def refuse_unknown(arguments: Iterable[str], function: str, also: Iterable[str] = ()) -> None:
    """Refuse the keywords that are not about the model or its rows, unless they are `also` allowed."""
    known = {*ModelOptions.names(), *ROW_OPTIONS, *also}
    if unknown := [name for name in arguments if name not in known]:
        raise TypeError(f"{function} has no option {listing(unknown)}.")
