"""The whole effect of some variables, which the data do not divide between a term and its interactions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from .._base.blocks import blocks_of
from .._data.product_centring import ProductCentring
from .._formulas.design import Formula
from .._formulas.terms import Term
from .._preparation.sparsity import DENSE_ENTRIES
from .columns import Columns
from .fitted import Fitted

# The regression of an interaction on its main effects is cubic in their columns.
_MOST_REGRESSORS = 1000


def with_margins(terms: Sequence[Term]) -> Iterator[tuple[Term, list[Term]]]:
    """Yield each interaction with the simpler terms within it."""
    by_variable: dict[str, list[Term]] = {}
    for term in terms:
        by_variable.setdefault(term.variables[0], []).append(term)
    for term in terms:
        related = [other for variable in term.variables for other in by_variable.get(variable, ())]
        if margins := list(_margins(term, related)):
            yield term, margins


def _margins(term: Term, others: Sequence[Term]) -> Iterator[Term]:
    """The terms that have some of this one's factors, or failing those, some of its variables.

    So `x:g` follows `x` if the formula has it, and otherwise `bs(x)`. `I(x / z)` is one variable of its own.
    """
    parts = [set(factor.variables) for factor in term.factors]
    exact = [other for other in others if other.codes < term.codes]
    yield from exact
    covered = {frozenset(other.variables) for other in exact} | {frozenset(term.variables)}
    for other in others:
        variables = frozenset(other.variables)
        if variables not in covered and variables == set().union(*(p for p in parts if p <= variables)):
            yield other


def orthogonalised(fitted: Fitted) -> Fitted:
    """The same linear predictor, in which an interaction keeps only what its main effects cannot stand for.

    A slope for each level can also hold the common slope, and only the prior says which term has it.
    """
    if fitted.formula is None or not (interactions := list(with_margins(fitted.formula.terms))):
        return fitted
    columns, entries = fitted.columns.compact, []
    for term, margins in interactions:
        simpler = [j for margin in margins for j in margin.columns]
        is_filled_in = (
            sparse.issparse(columns.matrix) and len(columns.ones) * len(term.columns) > DENSE_ENTRIES
        )
        if len(simpler) <= _MOST_REGRESSORS and not is_filled_in:
            regressors = columns.take(np.array(simpler))
            slopes = _regression(regressors, regressors.moments_with(columns.block(np.array(term.columns)).T))
            entries += [
                (i, j, -slopes[k, m]) for k, j in enumerate(term.columns) for m, i in enumerate(simpler)
            ]
    return replace(fitted, columns=columns, products=ProductCentring(tuple(entries))).centred()


def terms_through(formula: Formula, named: tuple[Term, ...]) -> tuple[list[Term], list[Term]]:
    """The terms that are functions of what the named ones read, and the others that share a variable."""

    def reads(term: Term) -> set[tuple[str, str]]:
        levels = {("levels", factor.code) for factor in term.categorical}
        return levels | {("number", name) for name in term.numeric_variables}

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
    gained = _regression(regressors, moments)[:, : len(positions)]
    return beta[..., positions] + gained.reshape(*beta.shape[:-1], -1)


def _regression(regressors: Columns, moments: np.ndarray) -> np.ndarray:
    """The least-squares coefficients for each row of cross-products with regressors that may be collinear."""
    sizes = np.where(regressors.spread > 0, regressors.spread, np.inf)
    inverse = linalg.pinvh(regressors.cross_products() / np.outer(sizes, sizes), rtol=1e-10)
    return (moments / sizes) @ inverse / sizes


def _adjustments(fitted: Fitted, own: list[Term], others: list[Term]) -> list[list[int]]:
    """The sets of columns whose sums are the main effects of the remaining variables."""
    assert fitted.formula is not None
    variables = {name for term in own for name in term.variables}
    remaining = {name for term in others for name in term.variables} - variables
    sums = [[j] for term in fitted.formula.terms if set(term.variables) <= remaining for j in term.columns]
    for term in others:
        numbers = set(term.numeric_variables)
        # A curve for each level spans the common curve, which need not be a term.
        if numbers and numbers == set(term.variables) - variables and not term.references:
            sums += term.slot_columns.T.tolist()
    return sums
