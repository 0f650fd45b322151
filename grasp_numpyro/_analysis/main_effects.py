"""The whole effect of some variables, which the data do not divide between a term and its interactions."""

import numpy as np
from scipy import linalg

from .._base.blocks import blocks_of
from .._formulas.design import Design
from .._formulas.terms import Term
from .fitted import Fitted


def terms_through(formula: Design, named: tuple[Term, ...]) -> tuple[list[Term], list[Term]]:
    """The terms that are functions of what the named ones read, and the others that share a variable."""

    def reads(term: Term) -> set[tuple[str, str]]:
        levels = {("levels", factor.expression.code) for factor in term.categorical}
        return levels | {("number", name) for factor in term.numeric for name in factor.expression.variables}

    read, variables = set().union(*map(reads, named)), {name for term in named for name in term.variables}
    sharing = [term for term in formula.terms if variables & set(term.variables)]
    return [t for t in sharing if reads(t) <= read], [t for t in sharing if not reads(t) <= read]


def whole_coefficients(fitted: Fitted, own: list[Term], others: list[Term]) -> np.ndarray:
    """The coefficients of some terms, plus the part of their interactions, `others`, that they can stand for.

    That part comes from a regression, over the training rows, of the interactions on these terms and on the
    remaining variables. It needs only cross-products, and empty cells do not hinder it.
    """
    positions = [j for term in own for j in term.columns]
    beta = _whole_centred(fitted.centred(), positions, own, others)
    if not fitted.products:
        return beta
    return beta @ fitted.products.matrix(len(fitted.labels))[np.ix_(positions, positions)].toarray().T


def _whole_centred(fitted: Fitted, positions: list[int], own: list[Term], others: list[Term]) -> np.ndarray:
    beta = fitted.flat("beta")
    if not others:
        return beta[..., positions]
    columns, moved = fitted.columns.compact, [j for term in others for j in term.columns]
    regressors = columns.sums([*([j] for j in positions), *_adjustments(fitted, own, others)])
    interactions, slopes = columns.take(np.array(moved)), beta[..., moved].reshape(-1, len(moved))
    blocks = blocks_of(len(slopes), len(columns.ones))
    moments = np.vstack([regressors.moments_with(interactions.values(slopes[block])) for block in blocks])
    sizes = np.where(regressors.spread > 0, regressors.spread, np.inf)
    inverse = linalg.pinvh(regressors.cross_products() / np.outer(sizes, sizes), rtol=1e-10)
    gained = ((moments / sizes) @ inverse / sizes)[:, : len(positions)]
    return beta[..., positions] + gained.reshape(*beta.shape[:-1], -1)


def _adjustments(fitted: Fitted, own: list[Term], others: list[Term]) -> list[list[int]]:
    """The sets of columns whose sums are the main effects of the remaining variables."""
    assert fitted.formula is not None
    variables = {name for term in own for name in term.variables}
    remaining = {name for term in others for name in term.variables} - variables
    sums = [[j] for term in fitted.formula.terms if set(term.variables) <= remaining for j in term.columns]
    for term in others:
        numbers = {name for factor in term.numeric for name in factor.expression.variables}
        # A curve for each level spans the common curve, which need not be a term.
        if numbers and numbers == set(term.variables) - variables and not term.references:
            sums += term.slot_columns.T.tolist()
    return sums
