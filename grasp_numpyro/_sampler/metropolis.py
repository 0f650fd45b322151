"""The engine's moves as Metropolis–Hastings proposals, for a likelihood L that only JAX can evaluate.

The engine runs a reversible schedule under a Gaussian stand-in Q for L. Its result is accepted with
probability min(1, (L/Q)(β*) / (L/Q)(β)), which is exact for any Q that does not depend on what moves
(Liu, 2001, on surrogate transitions).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from . import engine
from .schedule import Schedule
from .stack import Stack
from .state import Scales

# Each 256 columns of the Hessian allow so many values of the likelihood's rows at a time.
_BATCH_VALUES = 2**21
# A block's columns are formed all at once up to so many values.
MOST_COLUMN_VALUES = 2**23
# β is rounded by about 10⁻¹⁴ of itself, and so log Q by that share of Σ|β_j ∂log Q/∂β_j|.
_LARGEST_SENSITIVITY = 1e10


class LogLikelihood(NamedTuple):
    """A function of all the coefficients, and about how many rows it sums over.

    A quadratic may come with `gram`, which gives minus its Hessian in some coefficients from their columns.
    """

    function: Callable[[Array], Array]
    rows: int
    gram: Callable[[Array], Array] | None = None


class Current(NamedTuple):
    """The state of the chain, with its coefficients and their log likelihood."""

    scales: list[Scales]
    z: Array
    beta: Array
    value: Array

    @classmethod
    def at(cls, stack: Stack, scales: list[Scales], z: Array, likelihood: LogLikelihood) -> "Current":
        beta = stack.sd(scales) * z
        return cls(scales, z, beta, likelihood.function(beta))


def accept_or_reject(key: Array, old: Any, new: Any, change_of_q: Any) -> tuple[Any, Array]:
    """One of two states whose `value` is log L, and the probability that it is the new one."""
    log_ratio = new.value - old.value - change_of_q
    chance = jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    return jax.tree.map(partial(jnp.where, random.uniforms(key) < chance), new, old), chance


def change_of_quadratic(before: Array, after: Array, centre: Array, gradient: Array, gram: Array) -> Array:
    """The change in log Q."""
    return _change_along(before, after, gradient - gram @ ((after + before) / 2 - centre))


def _change_along(before: Array, after: Array, slope: Array) -> Array:
    """It is infinite where rounding would decide, which refuses the reverse move too."""
    resolved = (jnp.abs(before) + jnp.abs(after)) @ jnp.abs(slope) < _LARGEST_SENSITIVITY
    return jnp.where(resolved, (after - before) @ slope, jnp.inf)


def centred_proposals(
    key: Array,
    schedule: Schedule,
    stack: Stack,
    current: Current,
    likelihood: LogLikelihood,
    precision: Array,
) -> tuple[Current, Array]:
    """Each batch of the partly centred moves, and twice those of the group level, with Q flat.

    Any `precision` is valid. A larger one holds β more tightly, so that more is accepted and less moves.
    Also gives the mean acceptance probability of the level that fared worse.
    """
    system = engine.partial_system(jnp.sqrt(precision))

    def propose(current: Current, inputs: Any) -> tuple[Current, Array]:
        move_key, accept_key = random.split(inputs[0])
        swept = engine.sweep(
            move_key, schedule, stack, *current[:2], system, jnp.ones_like(precision), batch=inputs[1]
        )
        return accept_or_reject(accept_key, current, Current.at(stack, *swept[:2], likelihood), 0.0)

    batches = np.minimum(np.arange(schedule.batches + 2), schedule.batches)
    current, chances = lax.scan(propose, current, (random.split(key, len(batches)), batches))
    return current, jnp.minimum(chances[:-2].mean(), chances[-2:].mean())


def diagonal_proposals(
    key: Array,
    schedule: Schedule,
    stack: Stack,
    current: Current,
    likelihood: LogLikelihood,
    precision: Array,
    reference: Array,
) -> Current:
    """The same moves with Q the expansion about `reference` that takes the columns for orthogonal.

    In units of standard errors Q is exp(k e − e²/2) in each column, and with e integrated out that is
    Normal(k; 0, 1 + s). So the engine, holding w = k, moves the scales under Q's marginal likelihood. Each e
    then keeps its quantile under Q. This suits the levels of a factor, however many.
    """
    norms = jnp.sqrt(precision)
    k = norms * reference + jax.grad(likelihood.function)(reference) / norms
    system = engine.partial_system(norms)

    def mean_and_spread(scales: list[Scales]) -> tuple[Array, Array]:
        """Those of z under Q."""
        sd = stack.sd(scales) * norms
        return k * sd / (1 + sd**2), lax.rsqrt(1 + sd**2)

    def propose(old: Current, inputs: Any) -> tuple[Current, Array]:
        move_key, accept_key = random.split(inputs[0])
        mean, spread = mean_and_spread(old.scales)
        scales = engine.sweep(
            move_key, schedule, stack, old.scales, k * spread, system, jnp.ones_like(k), batch=inputs[1]
        ).scales
        new_mean, new_spread = mean_and_spread(scales)
        new = Current.at(stack, scales, new_mean + new_spread * (old.z - mean) / spread, likelihood)
        change_of_q = _change_along(old.beta, new.beta, norms * (k - norms * (old.beta + new.beta) / 2))
        return accept_or_reject(accept_key, old, new, change_of_q)

    batches = np.arange(schedule.batches + 1)
    return lax.scan(propose, current, (random.split(key, len(batches)), batches))[0]


def expand(likelihood: LogLikelihood, beta: Array, indexes: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian at β, in the listed coefficients. One past the last is padding."""
    count = len(indexes)
    slope = jax.grad(lambda step: likelihood.function(beta.at[indexes].add(step, mode="drop")))
    if likelihood.gram is not None and count * max(likelihood.rows, len(beta)) <= MOST_COLUMN_VALUES:
        return slope(jnp.zeros(count)), likelihood.gram(indexes)
    gradient, along = jax.linearize(slope, jnp.zeros(count))
    # Batches of equal size leave no remainder to compile.
    most = max(_BATCH_VALUES * math.ceil(count / 256) // max(likelihood.rows, len(beta)), 1)
    batches = math.ceil(count / most)
    size = math.ceil(count / batches)
    hessian = lax.map(along, jnp.eye(batches * size, count), batch_size=size)[:count]
    return gradient, -(hessian + hessian.T) / 2


def with_overlooked(
    relevance: Array, likelihood: LogLikelihood, beta: Array, precision: Array, is_warmup: Array
) -> Array:
    """The columns' odds of being in the block, raised in warm-up for those that are off and should not be.

    Only the block switches a column on at once. The evidence for one is about its squared score over 2.
    """

    def raised() -> Array:
        evidence = jax.grad(likelihood.function)(beta) ** 2 / (2 * precision)
        return jnp.fmax(relevance, jax.nn.sigmoid(evidence - 2 * math.log(len(beta))))

    return lax.cond(is_warmup, raised, lambda: relevance)


def _is_semidefinite(matrix: Array) -> Array:
    size = jnp.sqrt(jnp.where(jnp.diag(matrix) == 0, 1, jnp.diag(matrix)))
    return jnp.isfinite(
        jnp.linalg.cholesky(matrix / jnp.outer(size, size) + 1e-10 * jnp.eye(len(size)))
    ).all()


def block_proposals(
    key: Array,
    schedule: Schedule,
    stack: Stack,
    current: Current,
    likelihood: LogLikelihood,
    precision: Array,
    relevance: Array,
    reference: Array,
    repeats: int,
) -> Current:
    """The moves of a block of columns, with Q the second-order expansion of log L in them.

    The expansion is about `reference` for the block and the present values of the other coefficients. The
    block is all columns if they fit. Where log L is not concave there, nothing is proposed.
    """
    block_key, move_key = random.split(key)
    if len(reference) <= schedule.block_size:
        indexes = jnp.arange(len(reference), dtype=np.int32)
    else:
        indexes = engine.choose_block(block_key, schedule, stack, relevance)

    def of_block(values: Array) -> Array:
        return values.at[indexes].get(mode="fill", fill_value=0)

    centre = of_block(reference)
    gradient, gram = expand(likelihood, current.beta.at[indexes].set(centre, mode="drop"), indexes)
    # The engine passes over a column that its curvature calls negligible, so a slope must come with some.
    typical = jnp.maximum(of_block(precision), gradient**2)
    gram += jnp.diag(jnp.where(jnp.abs(jnp.diag(gram)) < 1e-8 * typical, typical, 0))
    norms = jnp.sqrt(precision.at[indexes].set(jnp.diag(gram), mode="drop"))
    cross = gradient + gram @ centre
    system = engine.partial_system(norms, indexes, gram, cross)

    # Where Q is the likelihood itself, the repeats make one proposal, which saves evaluating it.
    repeats, runs = (repeats, 1) if likelihood.gram is None else (1, repeats)

    def propose(turn: Array, current: Current) -> Current:
        sweep_key, accept_key = random.split(random.fold_in(move_key, turn))

        def move(run: Array, old: tuple[list[Scales], Array]) -> tuple[list[Scales], Array]:
            return engine.sweep(random.fold_in(sweep_key, run), schedule, stack, *old, system, relevance)[:2]

        scales, z = lax.fori_loop(0, runs, move, current[:2])
        new = Current.at(stack, scales, z, likelihood)
        change_of_q = change_of_quadratic(of_block(current.beta), of_block(new.beta), centre, gradient, gram)
        return accept_or_reject(accept_key, current, new, change_of_q)[0]

    usable = _is_semidefinite(gram) & jnp.isfinite(cross).all()
    return lax.fori_loop(0, jnp.where(usable, repeats, 0), propose, current)
