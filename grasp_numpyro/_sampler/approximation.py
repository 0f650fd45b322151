"""Proposals from one normal approximation to the likelihood, which warm-up learns and then leaves as it is.

The vector x holds the coefficients β and then θ, the unconstrained values of all other sites. The target is
p(scales) · p(β | scales, θ) · L(x), where L is the likelihood times the prior of θ and any slab. Q is the
quadratic that has the mean gradient and Hessian of log L over warm-up, which is the best fit to it by least
squares if the posterior is normal (Opper and Archambeau, 2009). A proposal then costs one evaluation of L.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._base import random
from . import engine
from .metropolis import LogLikelihood, accept_or_reject, change_of_quadratic, expand
from .schedule import Schedule
from .stack import Stack
from .state import Scales

# Of a Hessian with a unit diagonal. Smaller ones are rounding.
_LEAST_EIGENVALUE = 1e-13
_MOST_HALVINGS = 60
# A longer step in the log of a parameter can land where its density is all rounding error.
_LONGEST_STEP = 2.0
# A Cholesky pivot loses the digits by which it falls short of its diagonal.
_LEAST_PIVOT = 1e-8


class Target(NamedTuple):
    """What is approximated.

    Attributes:
        function: From x, log L and the stack's `log_scale` there.
        rows: About how many values L sums over.
        stack: The hierarchies.
        in_scale: Marks the entries of θ on which `log_scale` depends.
    """

    function: Callable[[Array], tuple[Array, Array]]
    rows: int
    stack: Stack
    in_scale: np.ndarray


class Evaluated(NamedTuple):
    """The state of the chain. `value` is log L."""

    scales: list[Scales]
    z: Array
    log_scale: Array
    x: Array
    value: Array


class Approximation(NamedTuple):
    """log Q = gradient · d − d' · curvature · d / 2 for d = x − centre, and what proposals need of it.

    Attributes:
        expansions: How many it averages.
        shear: How θ follows β, which is as its mean under Q does, except in the entries that set the scale.
        gram: The curvature in β when θ follows so.
        factor, root: The Cholesky factor of the curvature in θ, and its inverse transposed.
        acceptance: The mean acceptance probabilities of the engine's proposals, and of those of θ.
    """

    expansions: Array
    centre: Array
    gradient: Array
    curvature: Array
    shear: Array
    gram: Array
    factor: Array
    root: Array
    acceptance: Array

    @classmethod
    def start(cls, columns: int, others: int) -> "Approximation":
        size = columns + others
        quadratic = jnp.zeros(size), jnp.zeros(size), jnp.eye(size)
        derived = jnp.zeros((others, columns)), jnp.eye(columns), jnp.eye(others), jnp.eye(others)
        return cls(jnp.zeros(()), *quadratic, *derived, jnp.zeros(2))

    def to_power(self, power: Array) -> "Approximation":
        """Q to this power. One below 1 is wider."""
        return self._replace(
            gradient=power * self.gradient,
            curvature=power * self.curvature,
            gram=power * self.gram,
            factor=self.factor * jnp.sqrt(power),
            root=self.root / jnp.sqrt(power),
        )


def _sd(target: Target, position: Evaluated) -> Array:
    return replace(target.stack, log_scale=position.log_scale).sd(position.scales)


def _at(
    target: Target, old: Evaluated, scales: list[Scales], z: Array, theta: Array
) -> tuple[Evaluated, Array]:
    """The position with these values, where z is under the old scale and β is held as θ changes that scale.

    Also gives the change that this makes to log p(β | scales, θ).
    """
    x = jnp.concatenate([_sd(target, old._replace(scales=scales)) * z, theta])
    value, log_scale = target.function(x)
    if not target.in_scale.any():
        return Evaluated(scales, z, old.log_scale, x, value), jnp.zeros(())
    fall = old.log_scale - log_scale
    change = jnp.sum(fall - z**2 * jnp.expm1(2 * fall) / 2)
    return Evaluated(scales, z * jnp.exp(fall), log_scale, x, value), change


def position_at(target: Target, scales: list[Scales], z: Array, theta: Array) -> Evaluated:
    x = jnp.concatenate([target.stack.sd(scales) * z, theta])
    return Evaluated(scales, z, target.stack.log_scale, x, target.function(x)[0])


def _positive(matrix: Array) -> Array:
    """The matrix with its eigenvalues made positive, in the units in which its diagonal is 1."""
    size = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    size = jnp.where(size > 0, size, 1)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(size, size))
    half = jnp.sqrt(jnp.maximum(jnp.abs(values), _LEAST_EIGENVALUE))[:, None] * vectors.T * size
    return half.T @ half


def learn(
    target: Target, old: Approximation, position: Evaluated, may_climb: Array
) -> tuple[Approximation, Evaluated, Array]:
    """Add the expansion at this position to the average. This is for warm-up only.

    A chain that starts very far from strong data cannot move by any step that leaves the posterior unchanged.
    So if it `may_climb` and is that far, it takes a Newton step, and the average starts again. The last
    result says whether it did.
    """
    x, columns = position.x, len(position.z)
    likelihood = LogLikelihood(lambda x: target.function(x)[0], target.rows)
    gradient, curvature = expand(likelihood, x, jnp.arange(len(x)))
    step, decrement = _newton_step(target, position, gradient, curvature)
    # The squared decrement is about χ² on len(x) degrees of freedom in the bulk of the posterior.
    climbs = may_climb & (decrement > 4 * len(x) + 50)

    count = jnp.where(climbs, 0, old.expansions)
    rate = 4 / (4 + count)
    centre, gradient, curvature = (
        (1 - rate) * before + rate * now
        for before, now in zip(old[1:4], (x, gradient, curvature), strict=True)
    )
    curvature = _positive(curvature)
    follows = ~target.in_scale
    of_theta, across = curvature[columns:, columns:], curvature[columns:, :columns]
    apart = jnp.where(np.outer(follows, follows), of_theta, np.eye(len(follows)))
    shear = -jnp.linalg.solve(apart, follows[:, None] * across)
    along = jnp.vstack([jnp.eye(columns), shear])
    gram, factor = along.T @ curvature @ along, jnp.linalg.cholesky(of_theta)
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True).T
    new = Approximation(
        count + ~climbs, centre, gradient, curvature, shear, (gram + gram.T) / 2, factor, root, old.acceptance
    )
    usable = jnp.stack([jnp.isfinite(each).all() for each in new]).all() & (jnp.diag(gram) > 0).all()
    position = _line_search(target, position, step, jnp.where(climbs, _MOST_HALVINGS, 0))
    return jax.tree.map(partial(jnp.where, usable), new, old), position, climbs


def _newton_step(
    target: Target, position: Evaluated, gradient: Array, curvature: Array
) -> tuple[Array, Array]:
    """The step in (z, θ) towards the mode given the scales, and the squared Newton decrement."""
    unit = jnp.append(_sd(target, position), jnp.ones(len(target.in_scale)))
    is_coefficient = np.arange(len(unit)) < len(position.z)
    slope = unit * gradient - jnp.append(position.z, jnp.zeros(len(target.in_scale)))
    matrix = curvature * jnp.outer(unit, unit) + np.diag(is_coefficient * 1.0)
    step = jnp.linalg.solve(_positive(matrix), slope)
    longest = jnp.max(jnp.abs(step[len(position.z) :]), initial=_LONGEST_STEP)
    return step * (_LONGEST_STEP / longest), step @ slope


def _line_search(target: Target, start: Evaluated, step: Array, tries: Array) -> Evaluated:
    """The first of the step, half of it and so on that raises the posterior density, or else the start."""
    columns = len(start.z)

    def attempt(carry: Any) -> Any:
        turn, _, _ = carry
        part = step / 2.0**turn
        z = start.z + part[:columns]
        new, change = _at(target, start, start.scales, z, start.x[columns:] + part[columns:])
        gain = new.value - start.value + change + (start.z @ start.z - z @ z) / 2
        rises = (gain > 0) & (gain < jnp.inf)
        return turn + 1, rises, jax.tree.map(partial(jnp.where, rises), new, start)

    return lax.while_loop(lambda c: (c[0] < tries) & ~c[1], attempt, (0, False, start))[2]


def joint_draw(key: Array, gram: Array, cross: Array, sd: Array, z: Array) -> Array:
    """A draw of z = β/sd under the log likelihood cross·β − β'·gram·β/2.

    Where that would lose more than eight digits, which depends on the scales alone, z stays as it is.
    """
    matrix = jnp.eye(len(z)) + sd[:, None] * gram * sd
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    half = solve_triangular(factor, sd * cross, lower=True) + random.normals(key, z.shape)
    is_accurate = jnp.all(jnp.diag(factor) ** 2 > _LEAST_PIVOT * jnp.diag(matrix))
    return jnp.where(is_accurate, solve_triangular(factor, half, lower=True, trans=1), z)


def proposals(
    key: Array,
    schedule: Schedule,
    target: Target,
    q: Approximation,
    position: Evaluated,
    relevance: Array,
    repeats: Array,
    together: Any = False,
    joint_share: float = 0.0,
) -> tuple[Evaluated, Array]:
    """Surrogate transitions by the engine, so many times, and then one independence proposal for θ.

    The engine moves the scales and β under Q, and θ follows by the shear, whose Jacobian is 1. The proposal
    for θ is its conditional under Q. If no θ sets the scale, the two can be made `together`, since under Q
    what the shear leaves of θ is independent of β. Each is accepted with probability min(1, (π/Q)* / (π/Q)).

    The `joint_share` of the engine's proposals also draw all of β under Q. A fair coin puts that draw before
    or after the engine's moves, so that the whole is reversible.

    Also gives their mean acceptance probabilities.
    """
    columns, others = len(position.z), len(target.in_scale)
    together = together & ~target.in_scale.any()
    centre, across = q.centre[:columns], q.curvature[columns:, :columns]
    held = jnp.where(target.in_scale, position.x[columns:] - q.centre[columns:], 0)
    slope = q.gradient - q.curvature[:, columns:] @ held
    slope = slope[:columns] + slope[columns:] @ q.shear
    system = engine.quadratic_system(q.gram, slope + q.gram @ centre)

    def by_engine(key: Array, old: Evaluated) -> tuple[list[Scales], Array]:
        stack = replace(target.stack, log_scale=old.log_scale)

        def move(key: Array, scales: list[Scales], z: Array) -> tuple[list[Scales], Array]:
            return engine.sweep(key, schedule, stack, scales, z, system, relevance)[:2]

        def draw(key: Array, scales: list[Scales], z: Array) -> tuple[list[Scales], Array]:
            return scales, joint_draw(key, q.gram, system["cross"], stack.sd(scales), z)

        if not joint_share:
            return move(key, *old[:2])
        order_key, step_key = random.split(key)
        choice, coin = random.uniforms(order_key, (2,))
        draws = choice < joint_share

        def step(turn: Array, carry: tuple[list[Scales], Array]) -> tuple[list[Scales], Array]:
            return lax.cond(
                draws & (turn == (coin < 0.5)), draw, move, random.fold_in(step_key, turn), *carry
            )

        return lax.fori_loop(0, 1 + draws, step, old[:2])

    def propose(turn: Array, carry: tuple[Evaluated, Array]) -> tuple[Evaluated, Array]:
        (old, chances), is_engine = carry, turn < repeats
        engine_key, theta_key, accept_key = random.split(random.fold_in(key, turn), 3)
        scales, z = lax.cond(is_engine, by_engine, lambda _, old: old[:2], engine_key, old)
        before, after = old.x[:columns], _sd(target, old._replace(scales=scales)) * z
        theta = old.x[columns:] + jnp.where(is_engine, q.shear @ (after - before), 0)
        change_of_q = jnp.where(is_engine, change_of_quadratic(before, after, centre, slope, q.gram), 0)

        mean = q.centre[columns:] + q.root @ ((q.gradient[columns:] - across @ (after - centre)) @ q.root)
        noise, residual = random.normals(theta_key, (others,)), (theta - mean) @ q.factor
        draws_theta = together | ~is_engine
        theta = jnp.where(draws_theta, mean + q.root @ noise, theta)
        change_of_q += jnp.where(draws_theta, (residual @ residual - noise @ noise) / 2, 0)

        new, change_of_prior = _at(target, old, scales, z, theta)
        kept, chance = accept_or_reject(accept_key, old, new, change_of_q - change_of_prior)
        return kept, chances + chance * jnp.array([is_engine / repeats, ~is_engine])

    turns = repeats + (~together if others else 0)
    return lax.fori_loop(0, turns, propose, (position, jnp.array([0.0, not others])))
