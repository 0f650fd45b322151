"""The collapsed moves under any differentiable likelihood, made exact by a Metropolis–Hastings correction.

Draw m ~ N(β + g(β)/D, 1/D), with g the log likelihood's gradient (Titsias and Papaspiliopoulos, 2018). The
moves are reversible for prior × N(m; β, 1/D), so they serve as a proposal, and what is left of the joint density
for the acceptance ratio is log L(β) + (m − β)·g(β) − g(β)²/2D.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _random as random
from .stack import Stack
from .state import Scales

ROUNDS = 4


def surrogate_moves(
    key: Array,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    precision: Array,
    log_likelihood: Callable[[Array], tuple[Array, Array]],
) -> tuple[list[Scales], Array, Array]:
    """The new scales and z, and the mean acceptance probability. `precision` is D, and any value is valid."""

    def evaluate(scales: list[Scales], z: Array) -> tuple[Any, ...]:
        beta = stack.sd(scales) * z
        return scales, z, beta, *log_likelihood(beta)

    def step(current: tuple[Any, ...], key: Array) -> tuple[tuple[Any, ...], Array]:
        noise_key, move_key, accept_key = random.split(key, 3)
        scales, _, beta, _, gradient = current
        observed = beta + gradient / precision + random.normals(noise_key, beta.shape) * lax.rsqrt(precision)

        def remainder(beta: Array, value: Array, gradient: Array) -> Array:
            return value + gradient @ (observed - beta - gradient / (2 * precision))

        proposed = evaluate(
            *stack.collapsed_moves(move_key, scales, precision, observed, resample=True, reversible=True)
        )
        change = remainder(*proposed[2:]) - remainder(*current[2:])
        chance = jnp.where(jnp.isnan(change), 0, jnp.exp(jnp.minimum(change, 0)))
        accept = random.uniforms(accept_key) < chance
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current), chance

    (scales, z, *_), chances = lax.scan(step, evaluate(scales, z), random.split(key, ROUNDS))
    return scales, z, chances.mean()
