"""Random variates for the sweep, from SplitMix64 streams seeded by a JAX key.

A sweep draws small arrays in a few dozen places. On a CPU each `jax.random` call site takes about as long to
compile as a whole update, whereas SplitMix64 (Steele, Lea and Flood, 2014) is nine integer operations that
fuse into their consumer. Every function takes either a JAX key or a stream made by `split`.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@jax.jit
def _mix(x: Array) -> Array:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _stream(key: Array) -> Array:
    if key.dtype == np.uint64:
        return key
    stream = jnp.asarray(_GOLDEN)
    for word in jax.random.key_data(key):
        stream = _mix(stream + word.astype(np.uint64))
    return stream


def bits(key: Array, shape: tuple[int, ...]) -> Array:
    """The stream's first 64-bit outputs."""
    counter = lax.iota(np.uint64, math.prod(shape)).reshape(shape) + np.uint64(1)
    return _mix(_stream(key) + counter * _GOLDEN)


def split(key: Array, count: int = 2) -> Array:
    """Independent streams."""
    return bits(key, (count,))


def fold_in(key: Array, index: ArrayLike) -> Array:
    """The stream that `split` gives at `index`."""
    return _mix(_stream(key) + (jnp.asarray(index).astype(np.uint64) + np.uint64(1)) * _GOLDEN)


def key_like(key: Array, template: Array) -> Array:
    """A JAX key of the same kind as `template`."""
    data = bits(key, jax.random.key_data(template).shape).astype(np.uint32)
    if jnp.issubdtype(template.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(template))
    return data


@partial(jax.jit, static_argnums=1)
def uniforms(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniform on the open interval (0, 1), and symmetric about ½."""
    mantissa = bits(key, shape) >> np.uint64(12)
    one_to_two = lax.bitcast_convert_type(mantissa | np.uint64(0x3FF0000000000000), np.float64)
    return one_to_two - (1 - 2.0**-53)


@partial(jax.jit, static_argnums=1)
def normals(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal, by Box and Muller."""
    radius, angle = split(key)
    return jnp.sqrt(-2 * jnp.log(uniforms(radius, shape))) * jnp.cos(np.pi * uniforms(angle, shape))


@jax.jit
def log_gammas(key: Array, concentration: Array) -> Array:
    """Logs of Gamma(concentration, 1) draws, which do not underflow however small the concentration.

    Marsaglia and Tsang's rejection step gives Gamma(concentration + 1), and a uniform takes it down by one.
    """
    shape = jnp.shape(concentration)
    d = concentration + 2 / 3
    boost, key = split(key)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        round_, cube = carry
        normal, uniform = split(fold_in(key, round_))
        x = normals(normal, shape)
        root = 1 + x * lax.rsqrt(9 * d)
        new = root**3
        # Written as "not rejected" so that a NaN concentration ends the loop and comes out as NaN.
        rejected = (root <= 0) | (
            jnp.log(uniforms(uniform, shape)) > x * x / 2 + d * (1 - new + jnp.log(new))
        )
        return round_ + 1, jnp.where((cube < 0) & ~rejected, new, cube)

    _, cube = lax.while_loop(lambda c: jnp.any(c[1] < 0), attempt, (jnp.array(0), jnp.full(shape, -1.0)))
    return jnp.log(d * cube) + jnp.log(uniforms(boost, shape)) / concentration
