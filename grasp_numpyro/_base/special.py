"""Special functions in forms that neither cancel nor overflow over the range that the shapes visit."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_SHIFT = 8


@jax.jit
def softplus_pair(x: Array) -> tuple[Array, Array]:
    """log(1 + e^-x) and log(1 + e^x)."""
    positive = x > 0
    tail = jnp.log1p(jnp.exp(jnp.where(positive, -x, x)))
    return tail - jnp.where(positive, 0, x), tail + jnp.where(positive, x, 0)


def softplus(x: Array) -> Array:
    return softplus_pair(x)[1]


@jax.jit
def log_add(x: Array, y: Array) -> Array:
    """log(e^x + e^y)."""
    return jnp.maximum(x, y) + jnp.log1p(jnp.exp(-jnp.abs(x - y)))


def _stirling_tail(x: Array) -> Array:
    r = 1 / (x * x)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x


def _rising_factors(x: Array) -> tuple[Array, ...]:
    """Four numbers whose product is x (x + 1) ... (x + 7)."""
    y = x * (x + 7)
    return y, y + 6, y + 10, y + 12


@jax.jit
def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0, to about 1e-12."""
    shifted = x + _SHIFT
    # The product would overflow far beyond this, where its logarithm is below the rounding of the result.
    first, second, third, fourth = _rising_factors(jnp.minimum(x, 1e20))
    stirling = (shifted - 0.5) * jnp.log(shifted) - shifted + 0.5 * math.log(2 * math.pi)
    return stirling + _stirling_tail(shifted) - jnp.log(first * second * third * fourth)


@jax.jit
def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b), with the two large log-gammas cancelled by hand."""
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    shifted = large + _SHIFT
    gap = (shifted - 0.5) * jnp.log1p(small / shifted) + small * (jnp.log(shifted + small) - 1)
    gap += _stirling_tail(shifted + small) - _stirling_tail(shifted)
    ratios = [up / down for up, down in zip(_rising_factors(a + b), _rising_factors(large), strict=True)]
    return log_gamma(small) - gap + jnp.log(ratios[0] * ratios[1] * ratios[2] * ratios[3])


def rough_digamma_gap(a: Array, b: Array) -> Array:
    """a (ψ(a + b) − ψ(a)) to three digits: enough to place a proposal, and never part of a target."""
    near, far = a + 1.5, a + b + 1.5
    series = jnp.log1p(b / near) - b * (near + far) / (24 * (near * far) ** 2)
    return b / (a + b) + a * (b / ((a + 1) * (a + b + 1)) + series)


def group_sum(values: Array, index: Array, count: int) -> Array:
    """Sums by group. An index of `count` is in no group."""
    return jnp.zeros(count, values.dtype).at[index].add(values, mode="drop")
