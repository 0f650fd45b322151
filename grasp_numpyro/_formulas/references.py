"""The columns that an unpenalized term goes without, because the intercept or a simpler term spans them.

A flat prior on every level of a factor beside the intercept would make the posterior improper.
"""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from .terms import Term

# Beyond this many entries the search for further references is left out, and collinearity is refused.
_MAX_ENTRIES = 50_000_000


class _TermSpan(NamedTuple):
    """A term spans the products of its fixed factors with any of the others, which sum to the constant."""

    factors: frozenset[str]
    owner: "Coding | None"


class Coding(NamedTuple):
    """A term's slots under treatment coding.

    Attributes:
        names: The term's factors, the categorical ones first.
        slots: Each slot's level, or column of a basis, in each factor.
        margins: The sets of its factors that a simpler term spans, each with that term, or with None for the
            intercept.
    """

    term: Term
    names: list[str]
    slots: np.ndarray
    margins: dict[frozenset[str], "Coding | None"]
    is_reference: np.ndarray

    def levels_in(self, margin: frozenset[str]) -> np.ndarray:
        """Return each slot's levels in some of the factors."""
        return self.slots[:, [self.names.index(name) for name in sorted(margin)]]


def choose_references(terms: Sequence[Term], intercept: bool) -> None:
    """Set the `references` of terms that do without them: unpenalized ones, or random slopes."""
    for coding in treatment_coding(terms, intercept):
        coding.term.references = np.flatnonzero(coding.is_reference).tolist()


def treatment_coding(terms: Sequence[Term], intercept: bool) -> list[Coding]:
    """Find the slots of each term that simpler ones make redundant. The simplest term comes first."""
    spans = {frozenset[str](): [_TermSpan(frozenset(), None)] * intercept}
    codings = []
    for term in sorted(terms, key=lambda term: len(term.factors)):
        names = [factor.code for factor in (*term.categorical, *term.numeric)]
        fixed = frozenset(f.code for f in term.numeric if not f.sums_to_one)
        owners = {span.factors & set(names): span.owner for span in reversed(spans.setdefault(fixed, []))}
        margins = {m: owners[m] for m in sorted(owners, key=sorted) if not any(m < other for other in owners)}
        within = list(product(*(range(len(factor.suffixes)) for factor in term.numeric)))
        slots = np.array([(*cell, *k) for cell in term.cells for k in within], dtype=int)
        slots = slots.reshape(-1, len(names))
        coding = Coding(term, names, slots, margins, np.zeros(len(slots), dtype=bool))
        # A slot is a reference if it is at the first level outside some margin.
        for margin in margins:
            coding.is_reference[~coding.levels_in(frozenset(names) - margin).any(axis=1)] = True
        if not coding.is_reference[term.references].all():
            # Slots that already have no column stay references.
            coding.is_reference[:] = np.isin(np.arange(len(slots)), term.references)
        if margins and len(term.cells) < prod(len(factor.levels) for factor in term.categorical):
            _stand_in_for_empty_cells(coding.is_reference, [coding.levels_in(margin) for margin in margins])
        codings.append(coding)
        spans[fixed].append(_TermSpan(frozenset(names), coding))
    return codings


def _stand_in_for_empty_cells(is_reference: np.ndarray, margins: list[np.ndarray]) -> None:
    """Mark further slots, earliest first, until there is one for each dimension that the margins span.

    `margins` holds each slot's levels in each margin. Elimination on their indicators finds the slots.
    """
    groups = [np.unique(levels, axis=0, return_inverse=True)[1].ravel() for levels in margins]
    if len(groups) == 1:
        order = np.argsort(~is_reference, kind="stable")
        is_reference[order[np.unique(groups[0][order], return_index=True)[1]]] = True
        return
    if len(is_reference) * sum(group.max() + 1 for group in groups) > _MAX_ENTRIES:
        return
    left = np.hstack([group[:, None] == np.arange(group.max() + 1) for group in groups]).astype(float)
    for slot in np.argsort(~is_reference, kind="stable"):
        pivot = np.abs(left[slot]).argmax()
        if abs(left[slot, pivot]) > 1e-9:
            is_reference[slot] = True
            rows = np.flatnonzero(left[:, pivot])
            left[rows] -= np.outer(left[rows, pivot] / left[slot, pivot], left[slot])
