"""Partially centred coefficients, in which the scales can move freely wherever the data allow.

With h a rough precision of the likelihood, write w = β √(1/variance + h). Holding w holds β where the data
pin it down, and holds β/sd where they do not. A priori w ~ N(0, 1 + variance·h), which is a likelihood for
the scales that factorises over coefficients. Moves that are reversible under it serve as proposals, and the
true likelihood of the β that they imply accepts or rejects them. Any h is valid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.compilation import log1p_unit

# At this log ratio of prior variance to noise the noise is 1e-12 of the signal, near the end of float64.
CEILING = 55.0


class Evidence(NamedTuple):
    """w, and the offset for which offset + log(τ²δ²λ²) is log(variance·h)."""

    offset: Array
    w: Array

    @classmethod
    def of(cls, offset: Array, log_variance: Array, z: Array) -> "Evidence":
        return cls(offset, z * jnp.sqrt(1 + jnp.exp(log_variance + offset)))

    def z(self, log_variance: Array) -> Array:
        """β over its prior standard deviation."""
        return self.w * lax.rsqrt(1 + jnp.exp(log_variance + self.offset))

    def log_likelihood(self, log_variance: Array) -> Array:
        """The log density of w, up to a constant.

        It is NaN above the ceiling, so that a move neither enters nor leaves that region. That keeps the
        move exact, and leaves the region to the conditional updates.
        """
        x = log_variance + self.offset
        small = jnp.exp(-jnp.abs(x))
        twice = jnp.maximum(x, 0) + log1p_unit(small) + self.w**2 * jnp.where(x > 0, small, 1) / (1 + small)
        return jnp.where(x < CEILING, -0.5 * twice, jnp.nan)
