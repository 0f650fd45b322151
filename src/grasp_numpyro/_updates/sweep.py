"""One sweep of a stack of hierarchies, as a list of steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import random
from .coefficients import Tall, Wide, draw_sigma
from .collapsed import BLOCK, sweep_columns
from .evidence import CEILING
from .focus import focused_sweeps
from .iterative import Iterative
from .judges import DensityJudge, GaussianJudge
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


class Outcome(NamedTuple):
    scales: list[Scales]
    z: Array
    tuning: Tuning
    shape_chances: Array
    sigma: Any = None
    saturated: Any = False


def _average(old: Array, new: Array, rate: Array) -> Array:
    return jnp.where((rate > 0) & jnp.isfinite(new), (1 - rate) * old + rate * new, old)


def _is_saturated(sd: Array, precision: Array) -> Array:
    return ~jnp.all((sd**2 * precision < jnp.exp(CEILING - 5)) | (precision == _LEAST_PRECISION))


def _tuned_moves(
    key: Array,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    tuning: Tuning,
    rate: Array,
    precision: Array,
    log_likelihood: Any,
    resample: bool,
) -> tuple[list[Scales], Array, Tuning]:
    """The corrected moves with sets judged in batches: the more sets, the more centring they need."""
    precision = precision * jnp.exp(tuning.log_damping)
    scales, z, share = stack.corrected_moves(
        key, scales, z, precision, DensityJudge(log_likelihood), resample
    )
    damping = tuning.log_damping + 2 * jnp.sqrt(rate) * (_TARGET_ACCEPTANCE - share)
    return scales, z, tuning._replace(log_damping=jnp.clip(damping, 0, 30))


def gaussian_sweep(
    key: Array,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    tuning: Tuning,
    rate: Array,
    system: Tall | Wide | Iterative,
    sigma: Array,
    dof: Array | None,
    extra_moves: bool,
) -> Outcome:
    """A sweep under the likelihood target ~ N(rows · β, σ² I). It ends with a joint draw of the coefficients.

    Args:
        rate: The weight of this sweep in the tuning, 0 after warm-up.
        dof: The degrees of freedom of σ² if it is to be drawn too, with every prior scale proportional to σ.
        extra_moves: Whether the paper's updates are joined by the moves with β integrated out.
    """
    paper_key, move_key, column_key, solve_key, sigma_key, probe_key, focus_key = random.split(key, 7)
    scales, z, chances = stack.paper_updates(paper_key, scales, z)

    if isinstance(system, Iterative):
        squares = lax.cond(rate > 0, system.probe_squares, lambda _: tuning.curvature, probe_key)
        tuning = tuning._replace(curvature=_average(tuning.curvature, squares, rate))
        system = replace(system, norms=jnp.sqrt(tuning.curvature))
    column_precision = jnp.maximum((system.norms / sigma) ** 2, _LEAST_PRECISION)

    if extra_moves:
        resample = len(z) > BLOCK
        if isinstance(system, Iterative):
            log_likelihood = partial(system.log_likelihood, sigma=sigma)
            scales, z, tuning = _tuned_moves(
                move_key, stack, scales, z, tuning, rate, column_precision, log_likelihood, resample
            )
        else:
            judge = GaussianJudge(system, sigma)
            scales, z, _ = stack.corrected_moves(move_key, scales, z, column_precision, judge, resample)
        # Restricting a tall system goes back to its rows, which must not come to cost more than the solve.
        if not isinstance(system, Tall) or len(system.rows) <= 10 * len(z):
            scales, z = focused_sweeps(focus_key, stack, scales, z, system, sigma, tuning.focus, _small_sweep)
        if any(member.spec.moves("local") for member in stack.members):
            scales = sweep_columns(
                column_key, stack, scales, z, system, sigma, column_precision, tuning.focus
            )

    sd = stack.sd(scales)
    solution = system.solve(solve_key, sd / sigma, sigma)
    if dof is not None:
        sigma = draw_sigma(sigma_key, solution.misfit, dof)
    ratio = sd**2 * column_precision
    tuning = tuning._replace(focus=_average(tuning.focus, ratio / (4 + ratio), rate))
    saturated = _is_saturated(sd, column_precision) | ~jnp.asarray(solution.converged)
    return Outcome(scales, solution.mean / sigma + solution.noise, tuning, chances, sigma, saturated)


def _small_sweep(
    key: Array, stack: Stack, scales: list[Scales], z: Array, system: Tall
) -> tuple[list[Scales], Array]:
    outcome = gaussian_sweep(
        key, stack, scales, z, Tuning.start(len(z)), jnp.zeros(()), system, jnp.ones(()), None, True
    )
    return outcome.scales, outcome.z


def general_sweep(
    key: Array,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    tuning: Tuning,
    rate: Array,
    log_likelihood: Callable[[Array], Array],
    extra_moves: bool,
) -> Outcome:
    """A sweep of hierarchies whose coefficients another kernel moves."""
    paper_key, move_key = random.split(key)
    # The mean squared gradient estimates the curvature.
    gradient = jax.grad(log_likelihood)(stack.sd(scales) * z)
    tuning = tuning._replace(curvature=_average(tuning.curvature, gradient**2, rate))
    precision = jnp.maximum(tuning.curvature, _LEAST_PRECISION)
    scales, z, chances = stack.paper_updates(paper_key, scales, z)
    if extra_moves:

        def moves(
            turn: Array, carry: tuple[list[Scales], Array, Tuning]
        ) -> tuple[list[Scales], Array, Tuning]:
            return _tuned_moves(
                random.fold_in(move_key, turn), stack, *carry, rate, precision, log_likelihood, resample=True
            )

        scales, z, tuning = lax.fori_loop(0, _GENERAL_TURNS, moves, (scales, z, tuning))
    saturated = _is_saturated(stack.sd(scales), precision)
    return Outcome(scales, z, tuning, chances, saturated=saturated)
