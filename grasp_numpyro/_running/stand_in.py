"""A normal stand-in Q for the likelihood of rows on Dask's workers, found in a few passes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .._base.jax_settings import own_settings
from .._base.labels import listing
from .._design.compressed import CompressedDesign
from .._families.base import Family, Parameters
from .._model.problem import Problem
from .._preparation.record import Record
from .passes import Expansion, RemoteLikelihood

# The family's own parameters are skewed and few, so their proposal has heavy tails.
_DEGREES = 8
_MOST_NEWTON_STEPS = 100
# Squared Newton decrements: near enough to the maximum, and so near that only separation still moves a row.
_NEAR, _FLAT = 0.25, 1e-4


class _UnitNormal(Family):
    """The likelihood of Q's pseudo-rows."""

    name = "unit_normal"

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        """Any number will do."""

    def distribution(self, eta: Any, parameters: Parameters, trials: Any) -> dist.Distribution:
        return dist.Normal(eta, 1.0)

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Any) -> np.ndarray:
        return -((y - eta) ** 2 + np.log(2 * np.pi)) / 2


class _Roots(NamedTuple):
    """R with R'R a curvature, and S with SS' its pseudo-inverse and RS the projection on its range."""

    root: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, curvature: np.ndarray) -> "_Roots":
        size = np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
        # The rest are the rounding errors of exactly collinear columns.
        real = values > len(values) * np.finfo(float).eps * values.max()
        roots, vectors = np.sqrt(values[real]), vectors[:, real]
        return cls((vectors * roots) @ vectors.T * size, (vectors / roots) @ vectors.T / size[:, None])


@dataclass(frozen=True, eq=False)
class StandIn:
    """log Q = −|target − root · x|²/2 in the coefficients and intercept x, and a Student-t in each other log.

    The latter stands for the parameter's prior too.
    """

    record: Record
    roots: _Roots
    target: np.ndarray
    location: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, record: Record, points: np.ndarray, expansion: Expansion) -> "StandIn":
        """Make the quadratic that has this mean gradient and curvature over the points."""
        width, centre = _width(record), points.mean(axis=0)
        roots = _Roots.of(expansion.curvature[:width, :width])
        target = roots.root @ centre[:width] + expansion.gradient[:width] @ roots.inverse
        step, curvature = _own_step(record, points, expansion)
        return cls(record, roots, target, centre[width:] + step, curvature**-0.5)

    def problem(self, compressed: Problem) -> Problem:
        """Return the Gaussian regression whose posterior is the prior times Q."""
        matrix, ones = np.split(self.roots.root, [len(self.record.columns)], axis=1)
        X = CompressedDesign(np.ascontiguousarray(matrix), ones.sum(axis=1), compressed.X.rows, np.float64(0))
        return replace(
            compressed, X=X, y=self.target, options=replace(compressed.options, family=_UnitNormal())
        )

    def draw_logs(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw the logs of the family's own parameters."""
        return self.location + self.scale * rng.standard_t(_DEGREES, (count, len(self.location)))

    def log_weights(self, likelihood: RemoteLikelihood, points: np.ndarray) -> np.ndarray:
        """Return the log of the posterior over the prior times Q, up to a constant, in one pass."""
        linear, logs = np.split(points, [_width(self.record)], axis=1)
        log_q = (
            -(_DEGREES + 1) / 2 * np.log1p(((logs - self.location) / self.scale) ** 2 / _DEGREES).sum(axis=1)
        )
        log_q -= np.square(self.target - linear @ self.roots.root.T).sum(axis=1) / 2
        return likelihood.at(points) + _own_prior(self.record, logs)[0].sum(axis=1) - log_q

    def directions(self, precision: np.ndarray) -> np.ndarray:
        """Return, for each coefficient, the step that moves it furthest for a fall of ½ in log Q.

        The random effects have normal priors of these precisions too. Each one's step moves only its own
        level's rows, since the intercept's uncertainty would hide how far from normal their likelihood is.
        """
        curvature = self.roots.root.T @ self.roots.root + np.diag(precision)
        inverse, scaling = _Roots.of(curvature).inverse, self.record.scaling
        steps = inverse @ inverse.T
        for j in self.record.options.random_columns:
            steps[j] = 0.0
            steps[j, j], steps[j, len(scaling.centre) :] = 1.0, scaling.centre[j] / scaling.scale[j]
        lengths = np.sqrt(np.maximum(((steps @ curvature) * steps).sum(axis=1, keepdims=True), 0.0))
        return steps / np.where(lengths > 0, lengths, 1)


def at_maximum(likelihood: RemoteLikelihood) -> tuple[StandIn, np.ndarray]:
    """Expand the likelihood at its maximum, and give that too. Separated data have none.

    A Newton step that moves no row's η by 1 or more rules separation out: the rows' scores, extrapolated
    along it, keep their signs and are orthogonal to every column.
    """
    record, width = likelihood.record, _width(likelihood.record)
    if not likelihood.rows.mean_response:
        raise ValueError("y is 0 in every row, so there is nothing to fit.")
    # A random effect is bounded by the other levels, so its own rows need not do it.
    ridge = np.isin(np.arange(width + len(record.options.family.parameters)), record.options.random_columns)

    def expand(point: np.ndarray, step: np.ndarray | None = None) -> tuple[Expansion, float]:
        found = likelihood.expand(point[None], step)
        return found, found.value + log_prior(point[None])[0]

    def log_prior(points: np.ndarray) -> np.ndarray:
        return _own_prior(record, points[:, width:])[0].sum(axis=1) - points**2 @ ridge / 2

    point, is_bounded = _start(likelihood), False
    expansion, value = expand(point)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = (expansion.gradient - ridge * point)[:width]
        inverse = _Roots.of((expansion.curvature + np.diag(ridge))[:width, :width]).inverse
        own, curvature = _own_step(record, point[None], expansion)
        step = np.append(inverse @ (gradient @ inverse), own)
        decrement = gradient @ step[:width] + own**2 @ curvature
        further, further_value = expand(point + step, step)
        is_bounded |= not further.moved
        is_last = decrement < (_NEAR if is_bounded else _FLAT)
        if not further_value > value:
            if is_last:
                break
            tried = point + step / 2.0 ** np.arange(1, 65)[:, None]
            step = tried[np.nanargmax(likelihood.at(tried) + log_prior(tried))] - point
            further, further_value = expand(point + step)
        point, expansion, value = point + step, further, further_value
        if is_last:
            break
    if not is_bounded:
        raise _separation(record, step)
    return StandIn.of(record, point[None], expansion), point


def _width(record: Record) -> int:
    return len(record.columns) + record.options.intercept


def _start(likelihood: RemoteLikelihood) -> np.ndarray:
    """The point at which only an intercept explains the mean response."""
    record, rows, levels = likelihood.record, likelihood.rows, np.linspace(-30, 30, 601)
    # At η = 0 exactly, the derivatives of a density that is written with |η| are wrong.
    point = np.full(_width(record) + len(record.options.family.parameters), 1e-12)
    level = np.interp(rows.mean_response, record.options.family.inverse_link(levels), levels)
    point[len(record.columns) : _width(record)] = level - rows.mean_offset
    return point


def _own_prior(record: Record, logs: np.ndarray) -> np.ndarray:
    """The log prior of the logs of the family's own parameters, and its first two derivatives."""
    family, found = record.options.family, np.zeros((3, *logs.shape))
    with own_settings():
        for k, name in enumerate(family.parameters):
            density: Any = partial(_log_density_of_log, family.prior(name))
            for order in range(3):
                found[order, :, k], density = jax.vmap(density)(logs[:, k]), jax.grad(density)
    return found


def _log_density_of_log(prior: dist.Distribution, log: Any) -> Any:
    return prior.log_prob(jnp.exp(log)) + log


def _own_step(record: Record, points: np.ndarray, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The Newton step, of at most 1, in the logs of the family's own parameters, and its curvature."""
    width = _width(record)
    _, first, second = _own_prior(record, points[:, width:]).mean(axis=1)
    curvature = np.maximum(np.abs(expansion.curvature.diagonal()[width:] - second), 1)
    return np.clip((expansion.gradient[width:] + first) / curvature, -1, 1), curvature


def _separation(record: Record, step: np.ndarray) -> ValueError:
    size = np.abs(step[: len(record.columns)])
    leading = [j for j in np.argsort(-size) if size[j] > 0.2 * size.max()]
    return ValueError(
        f"There is separation, led by the columns {listing(record.columns[j] for j in leading)}: they "
        "predict y perfectly in some or all rows, as a level without events does. A fit from Dask needs rows "
        "that bound every coefficient. Merge or drop such levels, or load the rows with .compute()."
    )
