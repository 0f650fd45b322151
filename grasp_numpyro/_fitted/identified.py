"""The combinations of the coefficients that the data identify.

A penalized factor has a column for every level, so a constant can move between its coefficients and the
intercept, and a main effect between a term and its interaction, without changing the fit. Only the prior
says where they end up. Treatment coding moves them to the simplest term, in every draw.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base.labels import Label
from .._formulas.design import Formula
from .._formulas.references import Coding, treatment_coding
from .bases import are_levels, are_spline, constant_sums
from .fitted import Fitted

_MOST_SEARCHED_COLUMNS = 500
_RANK_TOLERANCE = 1e-10


class Identified(NamedTuple):
    """The coefficients under treatment coding.

    Attributes:
        beta: Draws × columns, which are 0 for a reference.
        shift: What each draw adds to the intercept, for the linear predictor to stay the same.
        is_reference: Which columns are references.
        versus: The level with which each column is compared, or "" for none.
        is_implied: Marks one column of each group that is measured from its mean, as the others fix it.
        in_curve: Marks the columns of smooths and other bases, whose coefficients mean nothing one by one.
        bases: The columns of each group that is a spline basis made without a formula.
    """

    beta: np.ndarray
    shift: np.ndarray
    is_reference: np.ndarray
    versus: np.ndarray
    is_implied: np.ndarray
    in_curve: np.ndarray
    bases: dict[Label, np.ndarray]


def identified(fitted: Fitted) -> Identified:
    """Recode a formula's terms, or else each group whose columns add up to a constant."""
    beta, count = fitted.flat("beta"), len(fitted.labels)
    is_reference, is_implied, in_curve = np.zeros((3, count), bool)
    versus = np.full(count, "", object)
    found = Identified(beta, np.zeros(beta.shape[:-1]), is_reference, versus, is_implied, in_curve, {})
    if fitted.formula is None:
        return _recode_groups(found, fitted)
    for term in fitted.formula.terms:
        in_curve[term.columns] = term.is_curve
    return _recode_terms(found, fitted.formula, fitted.absorbs_constant)


def collinear(fitted: Fitted, positions: np.ndarray) -> np.ndarray:
    """Those of some columns that the others determine. A design that is wide or large is not searched."""
    columns = fitted.columns.compact
    positions = positions[columns.spread[positions] > 0]
    rows = len(columns.ones) if fitted.record is None else fitted.record.rows
    if not 1 < len(positions) <= min(_MOST_SEARCHED_COLUMNS, rows - 1) or not fitted.has_design:
        return positions[:0]
    columns = columns.take(positions)
    products = (columns if fitted.absorbs_constant else columns.from_zero()).cross_products()
    sizes = np.sqrt(np.diag(products))
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    return positions[(vectors[:, values < _RANK_TOLERANCE] ** 2).sum(axis=1) > _RANK_TOLERANCE]


def _recode_groups(found: Identified, fitted: Fitted) -> Identified:
    sums, columns = constant_sums(fitted), fitted.columns.compact
    beta, members = (found.beta.copy(), fitted.penalized_members()) if sums else (found.beta, {})
    for name, positions in sums.items():
        if are_spline(columns, positions):
            found.bases[name], found.in_curve[members[name]] = positions, True
        if not fitted.absorbs_constant:
            continue
        first, mean = positions[0], columns.origin[positions]
        if are_levels(columns, positions):
            moved, found.is_reference[first] = beta[..., first].copy(), True
            found.versus[positions[1:]] = str(fitted.labels[first])
        else:
            # No column is a level to compare with, so the effect is measured from its mean over the rows.
            is_whole = abs(mean.sum()) > columns.spread[positions].max() / len(positions)
            moved = np.average(beta[..., positions], axis=-1, weights=mean if is_whole else None)
            found.is_implied[first] = True
        found.shift[...] += moved * mean.sum()
        beta[..., positions] -= moved[..., None]
    return found._replace(beta=beta)


def _recode_terms(found: Identified, design: Formula, intercept: bool) -> Identified:
    codings = treatment_coding(design.terms, intercept)
    if not any(coding.is_reference.any() for coding in codings):
        return found
    beta = found.beta.reshape(-1, found.beta.shape[-1]).copy()
    # An unpenalized term's references have no column, but may hold an interaction's part for a while.
    values = {}
    for coding in codings:
        columns = coding.term.slot_columns.ravel()
        values[coding.term.name] = np.where(columns >= 0, beta[:, columns], 0.0)
    for coding in reversed(codings):
        own, columns = values[coding.term.name], coding.term.slot_columns.ravel()
        if coding.is_reference.any():
            for owner, moved in _move_margins(coding, own):
                if owner is None:
                    found.shift[...] += moved.reshape(found.shift.shape)
                else:
                    values[owner.term.name] += moved
            kept = ~coding.is_reference
            found.versus[columns[kept]] = _versus(coding)[kept]
        beta[:, columns[columns >= 0]] = own[:, columns >= 0]
        found.is_reference[columns[coding.is_reference & (columns >= 0)]] = True
    return found._replace(beta=beta.reshape(found.beta.shape))


def _move_margins(coding: Coding, own: np.ndarray) -> list[tuple[Coding | None, np.ndarray]]:
    """Take from draws × slots what makes the references 0. Return what each simpler term's slots gain."""
    mine, theirs, total = [], [], 0
    for margin, owner in coding.margins.items():
        levels = [
            coding.levels_in(margin),
            np.empty((1, 0), int) if owner is None else owner.levels_in(margin),
        ]
        distinct, codes = np.unique(np.vstack(levels), axis=0, return_inverse=True)
        codes = codes.ravel() + total
        mine.append(codes[: len(coding.slots)])
        theirs.append(codes[len(coding.slots) :])
        total += len(distinct)
    # Any solution u of Bu = (the references' values) will do, where B marks each one's level in each margin.
    at = np.array(mine)[:, coding.is_reference]
    count = at.shape[1]
    B = sparse.csc_array((np.ones(at.size), (np.tile(np.arange(count), len(at)), at.ravel())), (count, total))
    system = splu(sparse.block_array([[sparse.eye_array(total), B.T], [B, None]], format="csc"))
    u = system.solve(np.vstack([np.zeros((total, len(own))), own[:, coding.is_reference].T]))[:total].T
    for codes in mine:
        own -= u[:, codes]
    own[:, coding.is_reference] = 0.0
    return [(owner, u[:, codes]) for owner, codes in zip(coding.margins.values(), theirs, strict=True)]


def _versus(coding: Coding) -> np.ndarray:
    """For each slot, the reference levels of the factors along which it is a difference."""
    term = coding.term
    levels = [f.slots for f in (*term.categorical, *term.numeric)]
    names = coding.names[: len(term.categorical)]
    along = [k for k, name in enumerate(names) if any(name not in margin for margin in coding.margins)]
    references = np.zeros_like(coding.slots)
    if len(coding.margins) == 1:
        # Where factors are nested, each level of the outer one has its own reference.
        cells = np.unique(coding.levels_in(*coding.margins), axis=0, return_inverse=True)[1].ravel()
        first = np.zeros(cells.max() + 1, int)
        first[cells[coding.is_reference]] = np.flatnonzero(coding.is_reference)
        references = coding.slots[first[cells]]
    elif len(coding.slots) < prod(map(len, levels)):
        return np.full(len(coding.slots), "other cells", object)
    return np.array([":".join(str(levels[k][slot[k]]) for k in along) for slot in references], object)
