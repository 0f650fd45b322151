"""Fresh values for the local scales, to choose among with β integrated out.

The current value and independent draws from a proposal q are weighted by prior × likelihood / q, and one is
chosen in proportion to its weight. That is an exact, reversible move (iterated importance resampling).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import random
from .._base.special import log_add
from .._model.laws import Law

# Half of q covers the variances that the data can tell from zero, in logs above the noise of one column.
_VISIBLE_CENTRE, _VISIBLE_WIDTH = 3.0, 1.5


class Candidates(NamedTuple):
    """Along the first axis, the current log λ² and the fresh ones.

    Attributes:
        values: log λ².
        scores: log(prior / q).
    """

    values: Array
    scores: Array


def gumbels(key: Array, shape: tuple[int, ...]) -> Array:
    """Noise that turns the largest of some log weights into a draw in proportion to the weights."""
    return -jnp.log(-jnp.log(random.uniforms(key, shape)))


def best(values: Array, totals: Array) -> Array:
    """The value with the largest total along the first axis. A NaN is neither entered nor left."""
    top, value = totals[0], values[0]
    for i in range(1, len(totals)):
        better = totals[i] > top
        top, value = jnp.where(better, totals[i], top), jnp.where(better, values[i], value)
    return value


def draw_candidates(
    key: Array, law: Law, a: Array, b: Array, x: Array, noise_level: Array, draws: int
) -> Candidates:
    """`noise_level` is the log λ² at which a coefficient's prior variance equals its noise."""
    centre, left, right = law.outline(a, b)
    visible = noise_level + _VISIBLE_CENTRE
    kind, length = random.uniforms(key, (2, draws, len(x)))
    length = jnp.log(length)
    from_prior = centre + jnp.where(2 * kind * (left + right) < left, left, -right) * length
    from_data = visible + jnp.where(kind < 0.75, _VISIBLE_WIDTH, -_VISIBLE_WIDTH) * length
    values = jnp.vstack([x, jnp.where(kind < 0.5, from_prior, from_data)])

    prior_part = -jnp.abs(values - centre) / jnp.where(values < centre, left, right) - jnp.log(left + right)
    data_part = -jnp.abs(values - visible) / _VISIBLE_WIDTH - np.log(2 * _VISIBLE_WIDTH)
    return Candidates(values, law.log_kernel(values, a, b) - log_add(prior_part, data_part))
