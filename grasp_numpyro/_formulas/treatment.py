"""The terms of a formula that hold a treatment."""

from collections.abc import Sequence
from typing import Any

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
    return term.codes >= treatment.codes or set(term.variables) > set(treatment.variables)
