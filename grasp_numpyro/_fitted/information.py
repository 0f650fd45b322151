"""How much the data say about each coefficient and each row, in any family.

Both come from how the score, the slope of the log likelihood, varies with the draws. Minus the covariance of
β_j with its score is a coefficient's effective degrees of freedom. It is 1 under a flat prior, by Stein's
identity, and for a quadratic log likelihood with curvature H it is the usual diagonal of cov(β) H.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._base.blocks import blocks_of
from .._base.jax_settings import own_settings
from .._families.deviance import CoupledDeviance
from .._families.response import Response
from .._model.options import PRECISION
from .columns import Columns
from .fitted import Fitted, thinned

# Each draw costs a pass over the rows, unless the family is fitted from moments.
_MOST_DRAWS = 2000


class Information(NamedTuple):
    """What the likelihood contributes.

    Attributes:
        edf: The effective degrees of freedom of each column, added over any classes.
        precision: From the positions of some columns to the curvature of the log likelihood in their
            coefficients, less what the intercept, the cutpoints or the baseline hazards could stand for.
        residuals: Each row's mean score over the average curvature, which puts it in the units of η. A row's
            own curvature can depend on its response, and so would bias it. None for a family that is
            fitted from moments.
    """

    edf: np.ndarray
    precision: Callable[[np.ndarray], np.ndarray]
    residuals: np.ndarray | None = None


def information(fitted: Fitted) -> Information:
    """Measure a result of `fit`."""
    response = fitted.response
    assert fitted.record is not None and response is not None
    if response.family.fits_from_moments:
        columns, precision = fitted.columns.compact, fitted.record.rows / fitted.parameters()["sigma"] ** 2
        deviations, edf = _deviations(fitted, fitted.flat("beta")), np.zeros(len(fitted.labels))
        for block in blocks_of(len(deviations), max(columns.matrix.shape)):
            edf += precision[block] @ (
                deviations[block] * columns.moments_with(columns.values(deviations[block]))
            )
        return Information(edf / len(deviations), partial(_by_row, columns, float(np.median(precision))))

    few, columns = thinned(fitted, _MOST_DRAWS), fitted.columns
    beta, level, parameters = few.flat("beta"), few.level(columns), few.parameters()
    # A row sees the level only against the cutpoints, which move with it when a column's zero does.
    seen = level - parameters["cutpoints"].mean(axis=-1) if "cutpoints" in parameters else level
    deviations, level_deviations = _deviations(few, beta), _deviations(few, seen)
    if fitted.record.options.weight_type == PRECISION:
        precisions = columns.weights / columns.weights.mean()
        response = replace(response, weights=precisions, precisions=precisions)
    scores_at, edf = _scores(response), np.zeros(beta.shape[-1])
    mean_score, covariance, variance = np.zeros((3, len(columns.ones)))
    for block in blocks_of(len(beta), len(columns.ones) * level[0].size):
        eta = level[block, ..., None] + columns.values(beta[block]) + fitted.offset
        scores = scores_at(eta, {name: values[block] for name, values in parameters.items()})
        moved = level_deviations[block, ..., None] + columns.values(deviations[block])
        leading = tuple(range(eta.ndim - 1))
        edf -= (deviations[block] * columns.moments_with(scores)).sum(leading)
        mean_score += scores.sum(leading) / len(beta)
        covariance += (moved * scores).sum(leading)
        variance += (moved**2).sum(leading)
    if not response.is_independent:
        # The baseline hazards absorb whatever the rows at risk together share, which no slope would know.
        deviance = response.deviance({})
        assert isinstance(deviance, CoupledDeviance)
        eta = (columns.values(beta.mean(axis=0)) + fitted.offset)[None, None]
        expected = deviance.mean(eta)
        average = float(columns.weights @ expected[0, 0])
        precision = partial(_by_risk_set, columns, fitted.record.rows, deviance.hessian(eta, expected))
    else:
        # The slope of a row's score on its η. Under a heavy-tailed likelihood an outlier's slope is positive.
        curvature = np.maximum(-covariance, 0) / np.where(variance > 0, variance, np.inf)
        average = float(columns.weights @ curvature)
        weighted = columns.reweighted(curvature) if average else columns
        precision = partial(_by_row, weighted, fitted.record.rows * average)
    return Information(fitted.record.rows * edf / len(beta), precision, mean_score / (average or np.nan))


def _by_row(columns: Columns, total: float, positions: np.ndarray) -> np.ndarray:
    """The precision where the rows are weighted by their curvatures, which add up to `total`."""
    return total * columns.compact.take(positions).cross_products()


def _by_risk_set(
    columns: Columns, rows: float, hessian: Callable[[np.ndarray], np.ndarray], positions: np.ndarray
) -> np.ndarray:
    """The sum over the events of the columns' covariance among the rows at risk."""
    some, each = columns.take(positions), np.eye(len(positions))
    changes = (some.values(each[block])[:, None] for block in blocks_of(len(each), len(columns.ones)))
    return rows * np.vstack([some.moments_with(hessian(change)[:, 0]) for change in changes])


def _deviations(fitted: Fitted, draws: np.ndarray) -> np.ndarray:
    """Flat draws less the mean of their own imputed frame. What all classes share has no effect."""
    if fitted.draws["beta"].ndim == 4:
        draws = draws - draws.mean(axis=1, keepdims=True)
    frames = np.broadcast_to(fitted.imputation[:, None], fitted.shape).ravel()
    distinct, frames = np.unique(frames, return_inverse=True)
    return draws - np.stack([draws[frames == k].mean(axis=0) for k in range(len(distinct))])[frames]


def _scores(response: Response) -> Callable[[np.ndarray, dict[str, np.ndarray]], np.ndarray]:
    """The function from draws of η, with the rows last, to each row's score at a weight of 1."""
    log_likelihood, weights = response.log_likelihood(), 1.0 if response.weights is None else response.weights
    gradient = jax.jit(jax.vmap(jax.grad(lambda eta, parameters: log_likelihood(eta.T, parameters))))

    def scores(eta: np.ndarray, parameters: dict[str, np.ndarray]) -> np.ndarray:
        with own_settings():
            return np.asarray(gradient(eta, parameters)) / weights

    return scores
