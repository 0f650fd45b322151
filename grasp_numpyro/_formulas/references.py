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


class _Span(NamedTuple):
    """A term spans the products of its `fixed` factors with any of the others, which sum to the constant."""

    factors: frozenset[str]
    fixed: frozenset[str]


def choose_references(terms: Sequence[Term], intercept: bool) -> None:
    """Set the `references` of the unpenalized terms."""
    spans = [_Span(frozenset(), frozenset())] if intercept else []
    for term in sorted((term for term in terms if term.unpenalized), key=lambda term: len(term.factors)):
        names = [factor.expression.code for factor in (*term.categorical, *term.numeric)]
        fixed = frozenset(f.expression.code for f in term.numeric if not f.sums_to_one)
        margins = {span.factors & set(names) for span in spans if span.fixed == fixed}
        margins = {margin for margin in margins if not any(margin < other for other in margins)}
        within = list(product(*(range(len(factor.suffixes)) for factor in term.numeric)))
        slots = np.array([(*cell, *k) for cell in term.cells for k in within], dtype=int)
        slots = slots.reshape(-1, len(names))
        outside = [[name not in margin for name in names] for margin in sorted(margins, key=sorted)]
        # As in treatment coding: a slot is a reference if it is at the first level outside some margin.
        is_reference = np.zeros(len(slots), dtype=bool)
        for mask in outside:
            is_reference |= ~slots[:, mask].any(axis=1)
        if outside and len(term.cells) < prod(len(factor.levels or ()) for factor in term.categorical):
            _stand_in_for_empty_cells(is_reference, [slots[:, np.logical_not(mask)] for mask in outside])
        term.references = np.flatnonzero(is_reference).tolist()
        spans.append(_Span(frozenset(names), fixed))


def _stand_in_for_empty_cells(is_reference: np.ndarray, margins: list[np.ndarray]) -> None:
    """Mark further slots, earliest first, until there is one for each dimension that the margins span.

    `margins` holds each slot's levels in each margin. Elimination on their indicators finds the slots.
    """
    groups = [np.unique(levels, axis=0, return_inverse=True)[1].ravel() for levels in margins]
    if len(is_reference) * sum(group.max() + 1 for group in groups) > _MAX_ENTRIES:
        return
    left = np.hstack([group[:, None] == np.arange(group.max() + 1) for group in groups]).astype(float)
    for slot in np.argsort(~is_reference, kind="stable"):
        pivot = np.abs(left[slot]).argmax()
        if abs(left[slot, pivot]) > 1e-9:
            is_reference[slot] = True
            rows = np.flatnonzero(left[:, pivot])
            left[rows] -= np.outer(left[rows, pivot] / left[slot, pivot], left[slot])
