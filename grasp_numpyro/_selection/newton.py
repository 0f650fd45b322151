"""The linear predictor within a span that is nearest in deviance to a given one, for many draws at once."""

from collections.abc import Callable

import numpy as np

from .._base.warnings import ConvergenceWarning, warn
from .._families.deviance import CoupledDeviance, Deviance
from .span import Span

_TOLERANCE = 1e-13
_TRIFLE = 1e4
_NEWTON_STEPS = 200
_CONJUGATE_STEPS = 50
_CONJUGATE_TOLERANCE = 1e-6

Linear = Callable[[np.ndarray], np.ndarray]


class Nearest:
    """Newton's method, with step halving.

    A point is (draw, value): the coordinates of each linear predictor in the span, and then any thresholds.

    Args:
        weights, offset: Those of the rows.
        reference: The deviance's linear predictors to come near, as (draw, linear predictor, row).
        thresholds: The values to start from, as (draw, threshold). Most families have none.
    """

    def __init__(
        self,
        span: Span,
        weights: np.ndarray,
        offset: np.ndarray,
        deviance: Deviance,
        reference: np.ndarray,
        thresholds: np.ndarray,
    ) -> None:
        self._span, self._weights, self._offset, self._deviance = span, weights, offset, deviance
        self._has_thresholds = bool(thresholds.shape[1])
        self.target = deviance.mean(reference)
        self._cumulant, self._natural = deviance.cumulant(reference), deviance.natural(reference)
        self.tolerance = _TOLERANCE * (1 + self.slopes(reference)[1].sum(axis=1) @ weights)
        eta = (
            (reference + thresholds[..., None]).mean(1, keepdims=True) if self._has_thresholds else reference
        )
        coordinates = span.products(weights * (eta - offset))
        self._shape = coordinates.shape
        # Least squares is exact when nothing is dropped, but can overshoot when some η are extreme.
        first, second = self._joined(coordinates, thresholds), self._joined(0 * coordinates, thresholds)
        losses = self._loss(first), self._loss(second)
        self._start = np.where((losses[0] <= losses[1])[:, None], first, second), np.minimum(*losses)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates and the thresholds at the minimum."""
        point, current = self._start
        active = np.ones(len(point), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            step, gain = self._step(point)
            length = active.astype(float)
            while True:
                trial = self._loss(point - length[:, None] * step)
                is_small = ~(length * gain > self.tolerance)
                if (is_small | (trial < current)).all():
                    break
                length[~is_small & (trial >= current)] /= 2
            point = np.where((trial <= current)[:, None], point - length[:, None] * step, point)
            current, active = np.minimum(trial, current), ~is_small
            if not active.any():
                break
        # Where the span separates the classes there is no minimum, and the loss goes on falling by a trifle.
        if (gain > _TRIFLE * self.tolerance)[active].any():
            warn("A projection did not converge; the selected model may be inexact.", ConvergenceWarning)
        return self._parts(point)

    def slopes(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope and the curvature in each row's η, and the curvature in each of `predictors`."""
        slope, diagonal = self._deviance.slopes(predictors, self.target)
        if not self._has_thresholds:
            return slope, diagonal, diagonal
        assert isinstance(self._deviance, CoupledDeviance)
        along = self._deviance.hessian(predictors, self.target)(np.ones_like(predictors))
        return slope, np.maximum(along.sum(axis=1, keepdims=True), 0.0), diagonal

    def _step(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step, and twice the fall in the loss that it promises."""
        deviance, weights, predictors = self._deviance, self._weights, self._offset + self._values(point)
        slope, curvature, diagonal = self.slopes(predictors)
        # The ridge keeps the step finite where the curvature underflows; it does not move the minimum.
        ridge, gradient = self.tolerance[:, None], self._products(slope)
        solve = self._span.solver(weights * curvature, ridge[..., None])
        of_thresholds = diagonal @ weights + ridge if self._has_thresholds else 1.0

        def by_diagonal(right: np.ndarray) -> np.ndarray:
            coordinates, thresholds = self._parts(right)
            return self._joined(solve(coordinates), thresholds / of_thresholds)

        if isinstance(deviance, CoupledDeviance):
            hessian = deviance.hessian(predictors, self.target)
            step = _conjugate_gradients(
                lambda v: self._products(hessian(self._values(v))) + ridge * v, by_diagonal, gradient, ridge
            )
        else:
            step = by_diagonal(gradient)
        return step, _dot(step, gradient)[:, 0]

    def _loss(self, point: np.ndarray) -> np.ndarray:
        deviance, predictors = self._deviance, self._offset + self._values(point)
        with np.errstate(all="ignore"):
            linear = self.target * (deviance.natural(predictors) - self._natural)
            rows = (deviance.cumulant(predictors) - self._cumulant)[:, 0] - linear.sum(axis=1)
            return np.nan_to_num(rows @ self._weights, nan=np.inf, posinf=np.inf, neginf=np.inf)

    def _values(self, point: np.ndarray) -> np.ndarray:
        coordinates, thresholds = self._parts(point)
        return less_thresholds(self._span.values(coordinates), thresholds)

    def _products(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_values`, with the rows' weights."""
        weighted = self._weights * values
        if self._has_thresholds:
            return self._joined(self._span.products(weighted.sum(axis=1)), -weighted.sum(axis=2))
        return self._span.products(weighted).reshape(len(values), -1)

    def _parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self._shape[1] * self._shape[2]
        return point[:, :size].reshape(self._shape), point[:, size:]

    @staticmethod
    def _joined(coordinates: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        return np.hstack([coordinates.reshape(len(coordinates), -1), thresholds])


def less_thresholds(eta: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The deviance's linear predictors: η less each threshold, or η itself if there is none."""
    return eta - thresholds[..., None] if thresholds.shape[-1] else eta


def _conjugate_gradients(
    times: Linear, precondition: Linear, right: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Solve each draw's equations. Every iterate is a direction of descent, so an early end does no harm."""
    solution, residual, direction = np.zeros_like(right), right, precondition(right)
    size = _dot(residual, direction)
    # A residual that is only rounding may lie along a direction that changes no prediction.
    enough, active = np.maximum(_CONJUGATE_TOLERANCE * size, floor**2), np.ones_like(size, dtype=bool)
    for _ in range(_CONJUGATE_STEPS):
        if not (active := active & (size > enough)).any():
            break
        product = times(direction)
        active &= (curvature := _dot(direction, product)) > 0
        length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
        solution, residual = solution + length * direction, residual - length * product
        scaled = precondition(residual)
        earlier, size = size, _dot(residual, scaled)
        direction = scaled + np.divide(size, earlier, out=np.zeros_like(size), where=active) * direction
    return solution


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)[:, None]
