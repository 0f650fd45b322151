"""Pólya–Gamma draws in float64, with no error beyond rounding.

The work is done on J(h, c) = 4·PG(h, 2c), whose Laplace transform is (cosh c / cosh √(c² + 2s))^h.
The series written out below are theta functions, each used where the next term is below 1e-20.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._base.random import split, uniforms

_SLOWEST_RATE = math.pi**2 / 8  # the right tail of J(h, 0) decays at this rate
_CROSSOVER = 2 / math.pi  # the series for small and for large x converge equally fast here
_JUMP_BOUND = 1.6  # the largest value of _excess(x) / x is 1.58
_MANY_JUMPS = 64.0  # from here on, inverting the distribution function is cheaper than adding jumps

# The inversion works in standard deviations. With h > 62, as _MANY_JUMPS implies, less than 1e-16 of the
# mass lies outside the window, and the characteristic function is below 1e-16 beyond the last frequency.
_WINDOW = (-9.0, 13.0)
_FREQUENCIES = 44
_BISECTIONS = 52


def polya_gamma(key: Array, h: ArrayLike, z: ArrayLike) -> Array:
    """Draw PG(h, z) elementwise, for any real h ≥ 0.

    The cost of a draw grows with h up to about h = 64 and is constant from there. PG(0, z) is 0. The draw
    is NaN where z is NaN, or where h is negative or not finite.
    """
    h, z = jnp.broadcast_arrays(jnp.asarray(h, float), jnp.asarray(z, float))
    if z.size == 0:
        return z
    valid = (h >= 0) & jnp.isfinite(h) & ~jnp.isnan(z)
    positive = (valid & (h > 0) & jnp.isfinite(z)).ravel()
    h, c = jnp.where(positive, h.ravel(), 0), jnp.where(positive, jnp.abs(z).ravel() / 2, 0)

    tilt = jnp.hypot(c, math.pi / 2)
    jumps = _JUMP_BOUND * h / tilt
    # Inversion runs on every element or none, so a few large h among many small ones do not call for it.
    invert = (jumps > _MANY_JUMPS) & (jumps.mean() > _MANY_JUMPS)
    base_key, jump_key = split(key)
    u = uniforms(base_key, (2, h.size))

    draw = _inverse_gaussian(_half_normal(u[0]) ** 2, u[1], h, tilt)
    draw += _sum_of_jumps(jump_key, jnp.where(invert, 0, jumps), tilt)
    draw = lax.cond(invert.any(), lambda: jnp.where(invert, _quantile(u[0], h, c), draw), lambda: draw)
    return jnp.where(valid, jnp.where(positive, draw / 4, 0).reshape(z.shape), jnp.nan)


def polya_gamma_one(key: Array, z: ArrayLike) -> Array:
    """Draw PG(1, z) elementwise, by rejection. The draw is NaN where z is."""
    z = jnp.asarray(z, float)
    c = jnp.abs(z) / 2
    # The masses of the two pieces of the envelope that `_propose_one` uses for c < 1.
    rate = _SLOWEST_RATE + c**2 / 2
    left_mass = 2 * math.erfc(1 / math.sqrt(2 * _CROSSOVER))
    left_share = left_mass / (left_mass + math.pi / 2 * jnp.exp(-rate * _CROSSOVER) / rate)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, draw = state
        key, round_key = split(key)
        proposal = _propose_one(uniforms(round_key, (3, *z.shape)), c, left_share)
        return key, jnp.where(draw < 0, proposal, draw)

    start = jnp.where(jnp.isfinite(c), -1, 1 / c)  # negative while pending
    return lax.while_loop(lambda state: (state[1] < 0).any(), attempt, (split(key)[0], start))[1] / 4


def _propose_one(u: Array, c: Array, left_share: Array) -> Array:
    """One proposal for J(1, c) from three uniforms: the draw, or −1 if it is rejected (at most 12% are).

    The density is cosh(c)·exp(−c²x/2) times either of

        √(2/πx³)·exp(−1/2x)·S(exp(−4/x))   and   (π/2)·exp(−π²x/8)·S(exp(−π²x)),

    where S(q) = 1 − 3q + 5q³ − 7q⁶ + … ≤ 1 (Devroye 2009). For c ≥ 1 the envelope is the first form
    without S, an inverse Gaussian. For c < 1 it is a Lévy density left of the crossover and an exponential
    right of it. Every piece is drawn directly, so no loop is nested.
    """
    steep = c >= 1
    normal = _half_normal(u[0] * jnp.where(steep, 1, math.erfc(1 / math.sqrt(2 * _CROSSOVER))))
    exponential = _CROSSOVER - jnp.log(u[0]) / (_SLOWEST_RATE + c**2 / 2)
    x = jnp.where(u[1] < left_share, normal**-2, exponential)
    x = jnp.where(steep, _inverse_gaussian(normal**2, u[1], 1.0, c), x)

    left = x < _CROSSOVER
    q = jnp.exp(jnp.where(left, -4 / x, -(math.pi**2) * x))
    series = 1 - 3 * q + 5 * q**3 - 7 * q**6
    # Density over envelope: the Lévy piece lacks the tilt, and the inverse Gaussian is the first form.
    factor = jnp.exp(jnp.where(left, -(c**2) * x / 2, 0.5 / x - _SLOWEST_RATE * x))
    factor *= jnp.where(left, 1, jnp.sqrt((math.pi / 2 * x) ** 3))
    return jnp.where(u[2] <= series * jnp.where(steep == left, 1, factor), x, -1)


def _half_normal(tail: Array) -> Array:
    """The value that |N(0, 1)| exceeds with probability `tail`."""
    return math.sqrt(2) * lax.erf_inv(1 - jnp.maximum(tail, jnp.finfo(tail.dtype).epsneg))


def _inverse_gaussian(chi_square: Array, u: Array, h: ArrayLike, tilt: Array) -> Array:
    """A draw with mean h/tilt and shape h² (Michael, Schucany and Haas 1976), free of cancellation."""
    r = chi_square / 2 / h / tilt
    root = 1 + r + jnp.sqrt(r) * jnp.sqrt(r + 2)
    return jnp.where(u * (1 + 1 / root) <= 1, 1 / root, root) * (h / tilt)


class _Jumps(NamedTuple):
    key: Array
    reached: Array
    total: Array


def _sum_of_jumps(key: Array, expected: Array, tilt: Array) -> Array:
    """The part of J(h, c) that remains beside an inverse Gaussian: a finite sum of jumps.

    J(h, c) is infinitely divisible, with Lévy density

        h·(2πx³)^(−½)·exp(−tilt²·x/2)·(1 + excess(x)),   tilt² = c² + π²/4.

    The 1 is the Lévy density of an inverse Gaussian. The excess is positive and below _JUMP_BOUND·x, so its
    jumps are a thinned Poisson process: `expected` candidates on average, each a χ²₁ over tilt². The
    elements' processes are laid end to end on one line, so the work follows the sum of h, not its maximum.
    """
    ends = jnp.cumsum(expected)
    block = max(expected.size, 32)

    def add_block(state: _Jumps) -> _Jumps:
        key, block_key = split(state.key)
        u = uniforms(block_key, (3, block))
        arrivals = state.reached - jnp.cumsum(jnp.log(u[0]))
        owner = jnp.searchsorted(ends, arrivals, side="right")
        size = (_half_normal(u[1]) / tilt.at[owner].get(mode="clip")) ** 2
        kept = jnp.where(u[2] * _JUMP_BOUND * size < _excess(size), size, 0)
        return _Jumps(key, arrivals[-1], state.total.at[owner].add(kept, mode="drop"))

    start = _Jumps(key, jnp.zeros(()), jnp.zeros_like(tilt))
    return lax.while_loop(lambda state: state.reached < ends[-1], add_block, start).total


def _excess(x: Array) -> Array:
    """θ(x)·exp(π²x/8) − 1, where θ(x) = Σₙ (−1)ⁿ·exp(−2n²/x) = √(2πx)·Σₖ exp(−π²(k − ½)²x/2)."""
    left = x < _CROSSOVER
    q = jnp.exp(jnp.where(left, -2 / x, -(math.pi**2) * x))
    growth = jnp.expm1(_SLOWEST_RATE * x)
    return jnp.where(
        left,
        growth - 2 * (1 + growth) * (q - q**4 + q**9),
        jnp.sqrt(2 * math.pi * x) * (1 + q + q**3 + q**6) - 1,
    )


def _quantile(u: Array, h: Array, c: Array) -> Array:
    """The u-quantile of J(h, c) for large h, by bisection on the Fourier series of its distribution function.

    F(x) = ½ − Σₖ Im[φ(tₖ)·exp(−i·tₖ·x)] / π(k + ½), with tₖ = (k + ½)·step (Davies 1973).
    """
    small = c < 1e-2
    mean = h * jnp.where(c < 1e-8, 1, jnp.tanh(c) / c)
    sd = jnp.sqrt(h * jnp.where(small, 2 / 3, (jnp.tanh(c) / c - jnp.cosh(c) ** -2) / c**2))

    step = 2 * math.pi / (_WINDOW[1] - _WINDOW[0])
    order = jnp.arange(_FREQUENCIES)[:, None] + 0.5
    t = order * step / sd
    # log(cosh(c + shift) / cosh c), in a form that neither cancels nor leaves the principal branch.
    shift = -2j * t / (jnp.sqrt(c**2 - 2j * t) + c)
    log_ratio = shift + jnp.log1p(jax.nn.sigmoid(-2 * c) * jnp.expm1(-2 * shift))
    terms = jnp.exp(-h * log_ratio - 1j * t * mean) / (math.pi * order)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, width = state
        turn = jnp.exp(-0.5j * step * x)
        cdf = 0.5 - jnp.imag(turn * jnp.polyval(terms[::-1], turn**2, unroll=_FREQUENCIES))
        return jnp.where(cdf < u, x + width / 4, x - width / 4), width / 2

    lowest = jnp.maximum(_WINDOW[0], -mean / sd)
    x, _ = lax.fori_loop(0, _BISECTIONS, halve, ((lowest + _WINDOW[1]) / 2, _WINDOW[1] - lowest))
    return mean + sd * x
