"""Slice sampling, for a scale whose conditional has no closed form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base import random

_MAX_SHRINKS = 200


def slice_step(key: Array, log_density: Callable[[Array], Array], x: Array, width: Array) -> Array:
    """Neal's slice sampler on independent coordinates, shrinking a randomly placed interval."""
    start_key, key = random.split(key)
    height, place = random.uniforms(start_key, (2, *x.shape))
    level = log_density(x) + jnp.log(height)

    def shrink(carry: Any) -> Any:
        count, low, high, new, done = carry
        point = low + (high - low) * random.uniforms(random.fold_in(key, count), x.shape)
        # A hyperprior can be +∞ where its argument has underflowed.
        density = log_density(point)
        inside = ~done & (density > level) & (density < jnp.inf)
        low, high = jnp.where(point < x, point, low), jnp.where(point < x, high, point)
        return count + 1, low, high, jnp.where(inside, point, new), done | inside

    low = x - width * place
    first = (jnp.array(0), low, low + width, x, jnp.zeros(x.shape, bool))
    return lax.while_loop(lambda c: (c[0] < _MAX_SHRINKS) & ~c[4].all(), shrink, first)[3]
