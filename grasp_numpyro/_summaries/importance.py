"""How the explained variation divides among the groups, and how much of the response it is."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.blocks import blocks_of
from .._base.labels import Label
from .._data.product_centring import ProductCentring
from .._families.base import Family
from .._fitted.columns import Columns
from .._fitted.fitted import Fitted, thinned
from .._fitted.main_effects import orthogonalised
from .._fitted.parts import Parts
from .stacks import stacks


class Importance(NamedTuple):
    """Draws × groups of each measure, for the groups in `members`."""

    members: dict[Label, np.ndarray]
    share: np.ndarray
    effect_sd: np.ndarray
    sparsity: np.ndarray

    def ranking(self) -> np.ndarray:
        """The groups' positions, by falling mean share."""
        return np.argsort(-self.share.mean(axis=0), kind="stable")


def measured(fitted: Fitted) -> Fitted:
    """The fit as importance sees it: by trial, among compared rows, interactions less main effects."""
    if fitted.response is not None and fitted.response.trials is not None:
        fitted = replace(fitted, columns=fitted.columns.reweighted(fitted.response.trials))
    return orthogonalised(_among_compared(_with_centred_slopes(fitted.centred())))


def _among_compared(fitted: Fitted) -> Fitted:
    """What differs only between rows that are never compared, as between strata, explains nothing."""
    columns = fitted.columns
    if fitted.response is None or (compared := fitted.response.compared(columns.weights)) is None:
        return fitted
    rows, sets, weights = compared
    members = replace(columns, matrix=columns.matrix[rows], ones=columns.ones[rows], weights=weights)
    return replace(fitted, columns=members.within(sets))


def _with_centred_slopes(fitted: Fitted) -> Fitted:
    """Measure the variables of random slopes from where the prior does."""
    if (record := fitted.record) is None:
        return fitted
    entries = (
        (level[0], j, -place * record.scaling.scale[j])
        for term, origin in zip(fitted.random, record.origins, strict=True)
        for level in term.columns.tolist()
        for j, place in zip(level, origin, strict=True)
        if place
    )
    return replace(fitted, products=ProductCentring(tuple(entries))).centred()


def importance(fitted: Fitted) -> Importance:
    """Measure each group in each draw.

    With f = Xβ = Σ f_g, a group is credited with var(f_g) + max(cov(f_g, f − f_g), 0), and its share is its
    fraction of all credit. Without the max this is the Shapley value of var(f), under which a group that
    offsets the others comes out negative, or near zero however much the fit needs it.
    """
    fitted = measured(fitted)
    columns, parts, draws = fitted.columns.compact, Parts(fitted), fitted.flat("beta")
    stacked, spread = list(stacks(columns, list(parts.members.values()))), columns.spread[parts.positions]
    divisions, predictors = _divisions(fitted, parts.members), math.prod(draws.shape[1:-1])
    share, effect_sd, sparsity = np.empty((3, len(parts.members), len(draws)))
    for block in blocks_of(len(draws), predictors * max(len(spread), len(columns.ones))):
        beta = _by_predictor(draws[block])
        covariance, credit = _covariances(columns, beta), np.empty((len(share), len(beta)))
        # With the draws last, a sum over a small group still runs along whole rows.
        all_parts = np.ascontiguousarray(_by_predictor(parts.end_to_end(block)).T)
        by_column = np.ascontiguousarray(covariance.T)
        for stack in stacked:
            groups, part, own_spread = stack.groups, all_parts[stack.places], spread[stack.places]
            variance = stack.variance(part.reshape(*stack.places.shape, -1))
            variance = variance.reshape(len(groups), predictors, -1).mean(axis=1)
            shared = np.einsum("gjkd,gjkd->gd", part, by_column[parts.positions[stack.places]]) / predictors
            credit[groups], effect_sd[groups, block] = np.maximum(variance, shared), np.sqrt(variance)
            sizes = np.abs(part).max(axis=2) * own_spread[..., None]
            sparsity[groups, block] = _hoyer(sizes, np.count_nonzero(own_spread, axis=1))
        for division, is_rest in divisions:
            total = credit[division].sum(axis=0)
            if is_rest.any():
                total += _credit(columns, beta * is_rest, covariance)
            share[division, block] = _ratio(credit[division], total)
    return Importance(parts.members, share.T, effect_sd.T, sparsity.T)


def _credit(columns: Columns, part: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The credit of one part of the coefficients that is as wide as the design."""
    variance = columns.mean_square(part.reshape(-1, part.shape[-1])).reshape(part.shape[:2]).mean(axis=1)
    return np.maximum(variance, np.einsum("dkj,dkj->d", part, covariance) / part.shape[1])


def shares_within(fitted: Fitted, positions: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Draws × columns of each column's share of its group's effect, by the same rule of credit."""
    columns, part = fitted.columns.compact.take(positions).compact, _by_predictor(part)
    own, shared = (part * columns.spread) ** 2, part * _covariances(columns, part)
    credit = np.maximum(own.sum(axis=1), shared.sum(axis=1))
    return _ratio(credit, credit.sum(axis=1, keepdims=True))


def bayesian_r2(fitted: Fitted, family: Family) -> np.ndarray:
    """Chains × draws of explained variance / (explained variance + var(noise)).

    What is explained is the mean less its value with every column at its average, so that an offset and the
    numbers of trials earn no credit. The noise variance is σ² for the Gaussian family. For the others, whose
    modelled variance need not be finite, it is that of the residuals, in up to 1,000 draws since each costs a
    pass over the rows. Classes count as a 0 or 1 for each, and their variances are added. Survival times have
    no mean, so there it is η that is explained, against the extreme-value noise that the Cox model implies.
    """
    columns, response = fitted.columns, fitted.response
    assert response is not None
    if (noise := family.noise_variance(fitted.parameters())) is not None:
        explained = _among_compared(fitted).columns.mean_square(fitted.flat("beta"))
        return (explained / (explained + noise)).reshape(fitted.shape)
    few = thinned(fitted, 1000)
    parameters, beta, level, y = (
        few.parameters(),
        few.flat("beta"),
        few.level(columns),
        family.as_mean(response.y),
    )
    r2 = np.empty(len(beta))
    for block in blocks_of(len(beta), len(y) * max(len(family.categories), 1)):
        own = {name: values[block, None] for name, values in parameters.items()}
        effect = columns.values(beta[block].reshape(-1, beta.shape[-1])).reshape(*beta[block].shape[:-1], -1)
        eta, effect = few.offset + level[block, None], np.moveaxis(effect, -1, 1)
        known, mean = (family.mean(each, own, response.trials) for each in (eta, eta + effect))
        explained, residual = (_variance(values, columns.weights) for values in (mean - known, y - mean))
        r2[block] = _ratio(explained, explained + residual)
    return r2.reshape(few.shape)


def _by_predictor(beta: np.ndarray) -> np.ndarray:
    """Draws × linear predictors × columns. What all classes share has no effect, and is taken out."""
    return beta[:, None] if beta.ndim == 2 else beta - beta.mean(axis=1, keepdims=True)


def _covariances(columns: Columns, beta: np.ndarray) -> np.ndarray:
    """The covariance of each column with Xβ."""
    covariance, flat = np.empty(beta.shape), beta.reshape(-1, beta.shape[-1])
    for block in blocks_of(len(flat), max(columns.matrix.shape)):
        covariance.reshape(flat.shape)[block] = columns.moments_with(columns.values(flat[block]))
    return covariance


def _divisions(fitted: Fitted, members: dict[Label, np.ndarray]) -> list[tuple[list[int], np.ndarray]]:
    """Sets of groups whose parts, with the marked other columns, add up to f. Product overlap has several."""
    if fitted.overlap != "product":
        return [(list(range(len(members))), np.zeros(len(fitted.labels), bool))]
    divisions: list[tuple[list[int], np.ndarray]] = []
    for g, positions in enumerate(members.values()):
        fitting = next((division for division in divisions if division[1][positions].all()), None)
        if fitting is None:
            divisions.append(fitting := ([], np.ones(len(fitted.labels), bool)))
        groups, free = fitting
        groups.append(g)
        free[positions] = False
    return divisions


def _hoyer(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(√m − L1/L2) / (√m − 1): 0 when the m coefficients are equally large, 1 when only one is not zero.

    `sizes` is groups × columns × draws, and each group's m, in `counts`, leaves out its constant columns.
    """
    root = np.sqrt(np.where(counts < 2, np.nan, counts))[:, None]
    # The coefficients of a group that is switched off can be too small to square.
    largest = sizes.max(axis=1, keepdims=True)
    sizes = sizes / np.where(largest > 0, largest, 1.0)
    l1_over_l2 = _ratio(sizes.sum(axis=1), np.sqrt(np.einsum("gjd,gjd->gd", sizes, sizes)))
    return (root - np.maximum(l1_over_l2, 1.0)) / (root - 1)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)


def _variance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The variance over the rows, which are the second axis, summed over any classes."""
    values = np.atleast_3d(values).swapaxes(1, 2)
    return ((values - (values @ weights)[..., None]) ** 2 @ weights).sum(axis=1)
