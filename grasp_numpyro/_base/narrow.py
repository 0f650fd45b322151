"""Matrices kept as int8 or float32, of which only a few rows at a time become float64.

Left to itself, XLA converts a whole matrix before it multiplies, and a derivative of a loop over parts would
keep every part. So the product is a primitive, with its own transpose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# As float64 these stay in a processor's cache.
_CHUNK_ENTRIES = 2**15


def is_narrow(matrix: Any) -> bool:
    """Whether this is a NumPy matrix of int8 or float32, with some entries."""
    is_matrix = isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.size > 0
    return is_matrix and matrix.dtype in (np.int8, np.float32)


def chunks(count: int, length: int) -> Array:
    """The positions of `count` vectors of some length, as (chunk, position). The last chunk runs over."""
    size = min(max(_CHUNK_ENTRIES // length, 32), count)
    return jnp.arange(-(-count // size) * size).reshape(-1, size)


def by_chunks(function: Callable[[Array], Any], count: int, length: int) -> Any:
    """`function(arange(count))`, for a function whose results have a leading axis of those positions."""
    found = lax.map(function, jnp.minimum(chunks(count, length), count - 1))
    return jax.tree.map(
        lambda part: part.reshape(part.shape[0] * part.shape[1], *part.shape[2:])[:count], found
    )


def centred_rows(matrix: Array, centre: Array, positions: Array) -> Array:
    """Some rows, each less its centre. A position past the end gives the last."""
    rows, own = (jnp.take(part, positions, axis=0, mode="clip") for part in (matrix, centre))
    return rows - own[:, None]


def narrow_product(vectors: Array, matrix: Array, centre: Array, *, transposed: bool = False) -> Array:
    """`vectors @ A`, or `vectors @ A.T`, for A = matrix − centre[:, None]. A is a constant in derivatives."""
    return _product.bind(
        vectors, jnp.asarray(matrix), jnp.asarray(centre, vectors.dtype), transposed=transposed
    )


def _evaluate(vectors: Array, matrix: Array, centre: Array, *, transposed: bool) -> Array:
    rows = partial(centred_rows, matrix, centre)
    if transposed:
        return jnp.moveaxis(by_chunks(lambda some: jnp.inner(rows(some), vectors), *matrix.shape), 0, -1)

    def add(total: Array, some: Array) -> tuple[Array, None]:
        return total + jnp.take(vectors, some, axis=-1, mode="fill", fill_value=0) @ rows(some), None

    zeros = jnp.zeros((*vectors.shape[:-1], matrix.shape[1]), vectors.dtype)
    return lax.scan(add, zeros, chunks(*matrix.shape))[0]


def _transpose(cotangent: Any, _: Any, *constants: Array, transposed: bool) -> list[Any]:
    return [_product.bind(ad.instantiate_zeros(cotangent), *constants, transposed=not transposed), None, None]


def _batch(_: Any, operands: Any, axes: Any, transposed: bool) -> tuple[Array, int | None]:
    (vectors, *constants), (axis, *others) = operands, axes
    if any(other is not None for other in others):
        return jax.vmap(partial(_evaluate, transposed=transposed), tuple(axes))(*operands), 0
    vectors = vectors if axis is None else jnp.moveaxis(vectors, axis, 0)
    return _product.bind(vectors, *constants, transposed=transposed), None if axis is None else 0


_product = Primitive("narrow_product")
_product.def_impl(jax.jit(_evaluate, static_argnames="transposed"))
_product.def_abstract_eval(
    lambda vectors, matrix, centre, transposed: vectors.update(
        shape=(*vectors.shape[:-1], matrix.shape[0 if transposed else 1])
    )
)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _product,
    lambda tangent, _, *constants, **options: _product.bind(tangent, *constants, **options),
    None,
    None,
)
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch
