"""The terms of a formula that hold a treatment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._model.unpenalized import Treatment, refuse_treatment_values
from .groups import term_list
from .terms import Term, TermIndex


def treatment_names(treatment: Any) -> list[str]:
    """Return what `treatment=` names, as a list."""
    refuse_treatment_values(treatment)
    return term_list(treatment, "treatment")


def treatment_columns(terms: Sequence[Term], names: Sequence[str]) -> Treatment | None:
    """Return the positions of the treatment's columns, and of the others that hold it."""
    if not names:
        return None
    return Treatment(
        *(tuple(j for term in some for j in term.columns) for some in treatment_terms(terms, names))
    )


def treatment_terms(terms: Sequence[Term], names: Sequence[str]) -> tuple[list[Term], list[Term]]:
    """Return the treatment's own terms, and the others that hold it, which are no confounders.

    A variable's name stands for every term of that variable alone, such as `dose + I(dose**2)`.
    """
    index = TermIndex(terms)
    found = {term.name for name in names for term in index.find(name, "treatment")}
    own = [term for term in terms if term.name in found or any(term.variables == (name,) for name in names)]
    found = {term.name for term in own}
    return own, [term for term in terms if term.name not in found and any(_holds(term, part) for part in own)]


def _holds(term: Term, treatment: Term) -> bool:
    codes, wanted = ({factor.expression.code for factor in each.factors} for each in (term, treatment))
    return codes >= wanted or set(term.variables) > set(treatment.variables)


def centre_interactions(interactions: Sequence[Term], values: Mapping[str, Any], weights: Any) -> None:
    """Measure each number in the treatment's interactions from its mean, in every term that has it.

    Otherwise the prior would shrink towards no difference in whichever arm is coded 1, and a product's
    spread, which sets its prior scale, would depend on where the covariate's zero is.
    """
    weights = _usable(weights)
    for term in interactions:
        for factor in term.numeric if len(term.factors) > 1 else ():
            if len(factor.suffixes) == 1:
                numbers = np.asarray(values[factor.expression.code], dtype=np.float64).ravel()
                factor.centre = float(np.average(numbers, weights=weights))


def _usable(weights: Any) -> np.ndarray | None:
    """The weights, unless there are none or they are faulty, which reading the rows will report."""
    numbers = pd.to_numeric(np.ravel(np.asarray(weights, object)), errors="coerce").astype(float)
    return numbers if np.isfinite(numbers).all() and numbers.min() >= 0 < numbers.max() else None
