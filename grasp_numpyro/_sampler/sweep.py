"""One sweep of a stack of hierarchies, as a list of steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import random
from . import native, schedule
from .collapsed import BLOCK, sweep_columns
from .evidence import CEILING
from .focus import focused_sweeps
from .iterative import Iterative
from .judges import DensityJudge, GaussianJudge
from .solvers import Tall, Wide, draw_sigma
from .stack import Stack
from .state import Scales

_TARGET_ACCEPTANCE = 0.4
# What proposals assume of a coefficient that the likelihood ignores. Any positive value is valid.
_LEAST_PRECISION = 1e-120
# A NUTS trajectory costs far more than the moves, so they are repeated beside it.
_GENERAL_TURNS = 3


class Tuning(NamedTuple):
    """What warm-up learns. It steers proposals only, and is frozen afterwards.

    Attributes:
        focus: How often each coefficient's prior variance is large enough for the data to matter.
        curvature: The log likelihood's curvature in each coefficient, where no matrix gives it.
        log_damping: The log of the centring precision over the curvature.
    """

    focus: Array
    curvature: Array
    log_damping: Array

    @classmethod
    def start(cls, size: int) -> "Tuning":
        return cls(jnp.ones(size), jnp.ones(size), jnp.array(2.0))


class Point(NamedTuple):
    """What a sweep changes. z is β over its prior standard deviation."""

    scales: list[Scales]
    z: Array
    tuning: Tuning


class Gaussian(NamedTuple):
    """The likelihood target ~ N(rows · β, σ² I).

    Attributes:
        dof: The degrees of freedom of σ² if it is to be drawn too, with every prior scale proportional to σ.
    """

    system: Tall | Wide | Iterative
    sigma: Array
    dof: Array | None

    def column_precision(self) -> Array:
        return jnp.maximum((self.system.norms / self.sigma) ** 2, _LEAST_PRECISION)

    def draw(self, key: Array, sd: Array) -> tuple[Array, Array, Array]:
        """z and σ given the prior standard deviations, and whether the solver converged."""
        solve_key, sigma_key = random.split(key)
        solution = self.system.solve(solve_key, sd / self.sigma, self.sigma)
        sigma = self.sigma if self.dof is None else draw_sigma(sigma_key, solution.misfit, self.dof)
        return solution.mean / sigma + solution.noise, sigma, jnp.asarray(solution.converged)


class Outcome(NamedTuple):
    point: Point
    shape_chances: Array
    saturated: Array
    sigma: Any = None


def _average(old: Array, new: Array, rate: Array) -> Array:
    return jnp.where((rate > 0) & jnp.isfinite(new), (1 - rate) * old + rate * new, old)


def _is_saturated(sd: Array, precision: Array) -> Array:
    return ~jnp.all((sd**2 * precision < jnp.exp(CEILING - 5)) | (precision == _LEAST_PRECISION))


def _tuned_moves(
    key: Array, stack: Stack, point: Point, rate: Array, precision: Array, judge: DensityJudge, resample: bool
) -> Point:
    """The corrected moves with sets judged in batches: the more sets, the more centring they need."""
    scales, z, tuning = point
    scales, z, share = stack.corrected_moves(
        key, scales, z, precision * jnp.exp(tuning.log_damping), judge, resample
    )
    damping = tuning.log_damping + 2 * jnp.sqrt(rate) * (_TARGET_ACCEPTANCE - share)
    return Point(scales, z, tuning._replace(log_damping=jnp.clip(damping, 0, 30)))


def _added_moves(key: Array, stack: Stack, point: Point, rate: Array, likelihood: Gaussian) -> Point:
    """The moves in JAX. The coefficients must be drawn again before anything uses them."""
    move_key, focus_key, column_key = random.split(key, 3)
    (system, sigma, _), precision = likelihood, likelihood.column_precision()
    (scales, z, tuning), resample = point, len(point.z) > BLOCK
    if isinstance(system, Iterative):
        judge = DensityJudge(partial(system.log_likelihood, sigma=sigma))
        scales, z, tuning = _tuned_moves(move_key, stack, point, rate, precision, judge, resample)
    else:
        exact = GaussianJudge(system, sigma)
        scales, z, _ = stack.corrected_moves(move_key, scales, z, precision, exact, resample)
    # Restricting a tall system goes back to its rows, which must not come to cost more than the solve.
    if not isinstance(system, Tall) or len(system.rows) <= 10 * len(z):
        scales, z = focused_sweeps(focus_key, stack, scales, z, system, sigma, tuning.focus, _small_sweep)
    if any(member.spec.moves("local") for member in stack.members):
        scales = sweep_columns(column_key, stack, scales, z, system, sigma, precision, tuning.focus)
    return Point(scales, z, tuning)


def gaussian_sweep(
    key: Array, stack: Stack, point: Point, rate: Array, likelihood: Gaussian, extra_moves: bool
) -> Outcome:
    """A sweep that ends with a joint draw of the coefficients.

    Args:
        rate: The weight of this sweep in the tuning, 0 after warm-up.
        extra_moves: Whether the paper's updates are joined by the moves with β integrated out.
    """
    paper_key, move_key, draw_key, probe_key = random.split(key, 4)
    (scales, z, tuning), system = point, likelihood.system
    if isinstance(system, Iterative):
        squares = lax.cond(rate > 0, system.probe_squares, lambda _: tuning.curvature, probe_key)
        tuning = tuning._replace(curvature=_average(tuning.curvature, squares, rate))
        likelihood = likelihood._replace(system=replace(system, norms=jnp.sqrt(tuning.curvature)))

    if not isinstance(system, Iterative) and native.serves(stack):
        groups = max(member.layout.groups for member in stack.members)
        steps = schedule.schedule_for(len(z), groups) if extra_moves else schedule.PAPER
        scales, z, growth, chances = native.sweep(
            move_key, steps, stack, scales, z, system, likelihood.sigma, likelihood.dof, tuning.focus
        )
        sd, drawn = stack.sd(scales), (z, likelihood.sigma * growth, jnp.array(True))
        z, sigma, converged = lax.cond(
            jnp.isnan(growth), lambda: likelihood.draw(draw_key, sd), lambda: drawn
        )
    else:
        scales, z, chances = stack.paper_updates(paper_key, scales, z)
        if extra_moves:
            scales, z, tuning = _added_moves(move_key, stack, Point(scales, z, tuning), rate, likelihood)
        sd = stack.sd(scales)
        z, sigma, converged = likelihood.draw(draw_key, sd)

    precision = likelihood.column_precision()
    ratio = sd**2 * precision
    tuning = tuning._replace(focus=_average(tuning.focus, ratio / (4 + ratio), rate))
    return Outcome(Point(scales, z, tuning), chances, _is_saturated(sd, precision) | ~converged, sigma)


def _small_sweep(
    key: Array, stack: Stack, scales: list[Scales], z: Array, system: Tall
) -> tuple[list[Scales], Array]:
    point, likelihood = Point(scales, z, Tuning.start(len(z))), Gaussian(system, jnp.ones(()), None)
    return gaussian_sweep(key, stack, point, jnp.zeros(()), likelihood, True).point[:2]


def general_sweep(
    key: Array,
    stack: Stack,
    point: Point,
    rate: Array,
    log_likelihood: Callable[[Array], Array],
    extra_moves: bool,
) -> Outcome:
    """A sweep of hierarchies whose coefficients another kernel moves."""
    paper_key, move_key = random.split(key)
    scales, z, tuning = point
    # The mean squared gradient estimates the curvature.
    gradient = jax.grad(log_likelihood)(stack.sd(scales) * z)
    tuning = tuning._replace(curvature=_average(tuning.curvature, gradient**2, rate))
    precision = jnp.maximum(tuning.curvature, _LEAST_PRECISION)
    scales, z, chances = stack.paper_updates(paper_key, scales, z)
    point, judge = Point(scales, z, tuning), DensityJudge(log_likelihood)

    def moves(turn: Array, point: Point) -> Point:
        return _tuned_moves(random.fold_in(move_key, turn), stack, point, rate, precision, judge, True)

    if extra_moves:
        point = lax.fori_loop(0, _GENERAL_TURNS, moves, point)
    return Outcome(point, chances, _is_saturated(stack.sd(point.scales), precision))
