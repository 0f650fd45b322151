"""A normal-means likelihood, under which each coefficient integrates out on its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _random as random
from .._special import softplus

# At this log ratio of prior variance to noise the noise is 1e-12 of the signal, near the end of float64.
CEILING = 55.0


class Evidence(NamedTuple):
    """One observation m ~ N(β, 1/precision) of each coefficient.

    Attributes:
        offset: The log of precision × (the term's scale)², so that x = offset + log(τ²δ²λ²) is the log ratio
            of the prior variance to the noise.
        score: m √precision.
    """

    offset: Array
    score: Array

    def log_likelihood(self, log_variance: Array) -> Array:
        """log N(score; 0, 1 + e^x) and a constant.

        It is NaN above the ceiling, so that a move neither enters nor leaves that region. That keeps the
        move exact, and leaves the region to the conditional updates.
        """
        x = log_variance + self.offset
        small = jnp.exp(-jnp.abs(x))
        noise_share = jnp.where(x > 0, small, 1) / (1 + small)
        return jnp.where(x < CEILING, -0.5 * (softplus(x) + self.score**2 * noise_share), jnp.nan)

    def draw(self, key: Array, log_variance: Array) -> Array:
        """β over its prior standard deviation, given the observation."""
        ratio = jnp.exp((log_variance + self.offset) / 2)
        shrink = lax.rsqrt(1 + ratio * ratio)
        return shrink * (self.score * ratio * shrink + random.normals(key, self.score.shape))
