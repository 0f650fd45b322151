"""Projecting posterior draws onto a subset of the columns.

A projection replaces a draw by the coefficients, zero outside the subset, whose predictions at the training
rows are closest in deviance to the draw's own. A submodel is scored by the projection of the posterior mean
prediction: `loss` is the deviance a row that this gives up on new responses, and `p_as_good` the posterior
probability that it gives up none.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from .._base.blas import one_blas_thread
from .._base.warnings import ConvergenceWarning, warn
from .._families.base import Family
from .._families.deviance import Deviance
from .._families.location_scale import LocationScale
from .columns import Columns, blocks_of

# Pseudo-rows come from cross-products, which leave exact dependencies with singular values near 1e-8.
RANK_TOLERANCE = 1e-6
_NEWTON_STEPS = 200
_NEWTON_TOLERANCE = 1e-13


class Submodel(NamedTuple):
    """A subset's score, and the weighted slopes of half its deviance in each row's linear predictor."""

    loss: float
    p_as_good: float
    gradient: np.ndarray
    curvature: np.ndarray


class Projected(NamedTuple):
    """Projected draws.

    `level` is the linear predictor at the columns' origin. `parameters` are the family's own, in which the
    signal that is left out has turned into noise.
    """

    beta: np.ndarray
    level: np.ndarray
    parameters: dict[str, np.ndarray]


class Projector(Protocol):
    """Scores and projects subsets of columns under one loss."""

    @property
    def columns(self) -> Columns:
        """The design."""

    @property
    def beta(self) -> np.ndarray:
        """The draws of the coefficients."""

    def score(self, positions: np.ndarray) -> Submodel:
        """Score the submodel on these columns."""

    def project(self, positions: np.ndarray) -> Projected:
        """Project every draw onto these columns."""


def orthonormalize(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return T such that the columns of `block @ T` are a weighted orthonormal basis of the block's span.

    T gives the smallest standardized coefficients, so dependent columns share a change evenly.
    """
    norms = np.sqrt(weights @ block**2)
    inverse = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    _, singular, right = np.linalg.svd(block * inverse * np.sqrt(weights)[:, None], full_matrices=False)
    kept = singular > RANK_TOLERANCE
    return inverse[:, None] * right[kept].T / singular[kept]


def _dropped(beta: np.ndarray, positions: np.ndarray) -> np.ndarray:
    dropped = beta.copy()
    dropped[..., positions] = 0.0
    return dropped


@dataclass(frozen=True, eq=False)
class SquaredProjector:
    """Least squares, which needs only cross-products. With centred columns the level stays as it is.

    `family` is None for a term of a composed model.
    """

    columns: Columns
    beta: np.ndarray
    level: np.ndarray
    family: LocationScale | None
    parameters: dict[str, np.ndarray]

    def score(self, positions: np.ndarray) -> Submodel:
        columns, mean = self.columns, self.beta.mean(axis=0)
        block = columns.block(positions)
        basis = block @ orthonormalize(block, columns.weights)
        lost = columns.values(_dropped(mean, positions))
        gap = lost - basis @ ((columns.weights * lost) @ basis)
        loss = float(columns.weights @ gap**2)
        if loss <= RANK_TOLERANCE**2 * (columns.weights @ lost**2):
            return Submodel(0.0, 1.0, np.zeros_like(gap), columns.weights)
        direction = columns.moments_with(gap)
        regret = loss + 2 * (self.beta @ direction - mean @ direction)
        return Submodel(loss, float(np.mean(regret <= 0)), -columns.weights * gap, columns.weights)

    def project(self, positions: np.ndarray) -> Projected:
        columns = self.columns
        block = columns.block(positions)
        to_beta = orthonormalize(block, columns.weights)
        dropped = _dropped(self.beta, positions)
        recovered = dropped @ columns.moments_with((block @ to_beta).T).T
        beta = self.beta - dropped
        beta[:, positions] += recovered @ to_beta.T
        if self.family is None:
            return Projected(beta, self.level, {})
        sigma = self.family.widened_scale(self.parameters["sigma"], columns.mean_square(self.beta - beta))
        return Projected(beta, self.level, self.parameters | {"sigma": sigma})


class DevianceProjector:
    """Newton's method on a family's deviance, which needs the rows."""

    def __init__(
        self,
        columns: Columns,
        beta: np.ndarray,
        level: np.ndarray,
        offset: np.ndarray,
        family: Family,
        parameters: dict[str, np.ndarray],
    ) -> None:
        self.columns, self.beta, self.level = columns, beta, level
        self._offset, self._family, self._parameters = offset, family, parameters
        # Submodels are scored at the posterior medians of the family's parameters.
        deviance = family.deviance({name: np.median(values, axis=0) for name, values in parameters.items()})
        self._deviance = deviance
        self._blocks = list(blocks_of(len(beta), len(offset)))
        # The link of the mean prediction, in logs, because under separation the mean rounds to 0 or 1.
        sums = (logsumexp(deviance.log_odds_parts(self._eta(part)), axis=1) for part in self._blocks)
        numerator, denominator = reduce(np.logaddexp, sums)
        self._reference = numerator - denominator

    def score(self, positions: np.ndarray) -> Submodel:
        weights, deviance = self.columns.weights, self._deviance
        basis, _ = self._basis(positions)
        target = deviance.mean(self._reference)
        eta = self._offset + basis @ self._minimize(basis, self._reference, deviance)
        base = weights @ (deviance.cumulant(eta) - deviance.cumulant(self._reference))
        direction = weights * (deviance.natural(eta) - deviance.natural(self._reference))
        regret = base - np.concatenate([deviance.mean(self._eta(part)) @ direction for part in self._blocks])
        gradient, curvature = deviance.slopes(eta, target)
        loss, rounding = 2 * float(regret.mean()), 10 * _NEWTON_TOLERANCE * (1 + weights @ target)
        score = (loss, float(np.mean(regret <= 0))) if loss > rounding else (0.0, 1.0)
        return Submodel(*score, weights * gradient, weights * curvature)

    @one_blas_thread()
    def project(self, positions: np.ndarray) -> Projected:
        columns, weights = self.columns, self.columns.weights
        basis, to_beta = self._basis(positions)
        beta = self.beta - _dropped(self.beta, positions)
        level = self.level.copy()
        family, parameters = self._family, {name: values.copy() for name, values in self._parameters.items()}
        block = columns.block(positions)
        for draw in range(len(beta)):
            own = {name: values[draw] for name, values in self._parameters.items()}
            eta = self._eta(slice(draw, draw + 1))[0]
            best = self._minimize(basis, eta, family.deviance(own))
            change = best - (weights * (level[draw] + block @ beta[draw, positions])) @ basis
            beta[draw, positions] += to_beta @ change[: to_beta.shape[1]]
            if columns.centred:
                level[draw] += change[-1]
            kept = self._offset + basis @ best
            for name, value in family.projected_parameters(own, eta, kept, weights).items():
                parameters[name][draw] = value
        return Projected(beta, level, parameters)

    def _eta(self, draws: slice) -> np.ndarray:
        return self._offset + self.level[draws, None] + self.columns.values(self.beta[draws])

    def _basis(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block = self.columns.block(positions)
        to_beta = orthonormalize(block, self.columns.weights)
        basis = block @ to_beta
        return (np.column_stack([basis, self.columns.ones]) if self.columns.centred else basis), to_beta

    def _minimize(self, basis: np.ndarray, reference: np.ndarray, deviance: Deviance) -> np.ndarray:
        """The coordinates in `basis` of the linear predictor nearest in deviance to `reference`."""
        weights, target = self.columns.weights, deviance.mean(reference)
        tolerance = _NEWTON_TOLERANCE * (1 + weights @ target)
        cumulant, natural = deviance.cumulant(reference), deviance.natural(reference)

        def loss(point: np.ndarray) -> float:
            eta = self._offset + basis @ point
            with np.errstate(over="ignore", invalid="ignore"):
                rows = deviance.cumulant(eta) - cumulant - target * (deviance.natural(eta) - natural)
                return float(np.nan_to_num(weights @ rows, nan=np.inf, posinf=np.inf))

        # Least squares is exact when nothing is dropped, but can overshoot when some η are extreme.
        point = min((weights * (reference - self._offset)) @ basis, np.zeros(basis.shape[1]), key=loss)
        current = loss(point)
        for _ in range(_NEWTON_STEPS):
            slope, curvature = deviance.slopes(self._offset + basis @ point, target)
            gradient = (weights * slope) @ basis
            hessian = (basis.T * (weights * curvature)) @ basis
            # The ridge keeps the step finite where the curvature underflows; it does not move the minimum.
            step = np.linalg.solve(hessian + tolerance * np.eye(len(point)), gradient)
            while step @ gradient > tolerance and (trial := loss(point - step)) >= current:
                step = step / 2
            if step @ gradient <= tolerance:
                return point - step if loss(point - step) <= current else point
            point, current = point - step, trial
        warn("A projection did not converge; the selected model may be inexact.", ConvergenceWarning)
        return point
