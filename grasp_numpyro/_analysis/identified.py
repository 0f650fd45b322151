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

from .._formulas.design import Design
from .._formulas.references import Coding, treatment_coding
from .fitted import Fitted

_MOST_SEARCHED_COLUMNS = 500
_ROUNDING = 1e-10


class Identified(NamedTuple):
    """The coefficients under treatment coding.

    Attributes:
        beta: Draws × columns, which are 0 for a reference.
        shift: What each draw adds to the intercept, for the linear predictor to stay the same.
        is_reference: Which columns are references.
        versus: The level with which each column is compared, or "" for none.
    """

    beta: np.ndarray
    shift: np.ndarray
    is_reference: np.ndarray
    versus: np.ndarray


def identified(fitted: Fitted) -> Identified:
    """Recode a formula's terms, or else each group whose columns add up to a constant."""
    beta, count = fitted.flat("beta"), len(fitted.labels)
    found = Identified(beta, np.zeros(beta.shape[:-1]), np.zeros(count, bool), np.full(count, "", object))
    if fitted.formula is not None:
        return _recode_terms(found, fitted.formula, fitted.absorbs_constant)
    if fitted.groups is not None and fitted.has_design and fitted.absorbs_constant:
        return _recode_groups(found, fitted)
    return found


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
    return positions[(vectors[:, values < _ROUNDING] ** 2).sum(axis=1) > _ROUNDING]


def _recode_groups(found: Identified, fitted: Fitted) -> Identified:
    columns, beta, taken = fitted.columns.compact, found.beta, np.zeros(len(fitted.labels), bool)
    for positions in fitted.penalized_members().values():
        positions = positions[columns.spread[positions] > 0]
        if len(positions) < 2 or taken[positions].any():
            continue
        of_sum = columns.weights @ columns.take(positions).values(np.ones(len(positions))) ** 2
        if of_sum > (_ROUNDING * columns.spread[positions].max()) ** 2:
            continue
        beta = beta.copy() if beta is found.beta else beta
        first = positions[0]
        found.shift[...] += beta[..., first] * columns.origin[positions].sum()
        beta[..., positions] -= beta[..., [first]]
        taken[positions], found.is_reference[first] = True, True
        found.versus[positions[1:]] = str(fitted.labels[first])
    return found._replace(beta=beta)


def _recode_terms(found: Identified, design: Design, intercept: bool) -> Identified:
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
    levels = [f.levels or f.suffixes for f in (*term.categorical, *term.numeric)]
    along = [k for k, name in enumerate(coding.names) if any(name not in margin for margin in coding.margins)]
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
