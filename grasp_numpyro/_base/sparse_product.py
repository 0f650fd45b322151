"""A sparse matrix times a vector in JAX, at about SciPy's speed in both directions.

XLA's scatter is slow on a CPU, so each row is cut into tiles of a few entries that are summed before they are
scattered. The transpose that JAX would derive from that scatters every entry again, so the product is a
primitive whose transpose is the same product with the tiles of the transposed matrix.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .aligned import aligned_zeros

_WIDEST_TILE = 8
# A column's tiles are added so many at a time. A matrix of few tiles is not worth the longer compilation.
_CHUNK_TILES, _MANY_TILES = 32, 4096
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Tiles(NamedTuple):
    """Values and columns as (tile, entry), padded with zeros, and the row of each tile, in rising order."""

    data: Any
    column: Any
    row: Any

    @classmethod
    def of(cls, matrix: Any) -> "Tiles":
        matrix = scipy.sparse.csr_array(matrix)
        lengths = np.diff(matrix.indptr)
        # Short rows would be mostly padding.
        width = int(np.clip(matrix.nnz // len(lengths), 1, _WIDEST_TILE))
        counts = -(-lengths // width)
        row = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
        filled = np.ones((len(row), width), bool)
        filled[np.cumsum(counts)[counts > 0] - 1] = (
            np.arange(width) <= (lengths[counts > 0, None] - 1) % width
        )
        data, column = aligned_zeros(filled.shape), aligned_zeros(filled.shape, np.int32)
        data[filled], column[filled] = matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz]
        return cls(data, column, row)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values that are not zero, with their rows and columns, in the order of the matrix."""
        data, column, row = map(np.asarray, self)
        filled = data != 0
        return data[filled], np.repeat(row, filled.sum(axis=1)), column[filled]


def sparse_product(vector: Array, tiles: Tiles, transposed: Tiles, rows: int) -> Array:
    """The matrix with these tiles times a vector. The matrix counts as a constant in derivatives."""
    return _product.bind(vector, *map(jnp.asarray, (*tiles, *transposed)), rows=rows, may_be_unit=False)


def _evaluate(vector: Array, *arrays: Array, rows: int, may_be_unit: bool) -> Array:
    by_rows = partial(_by_rows, vector, Tiles(*arrays[:3]), rows)
    if not may_be_unit or len(arrays[-1]) < _MANY_TILES:
        return by_rows()
    return lax.cond(
        jnp.count_nonzero(vector) > 1, by_rows, partial(_one_column, vector, Tiles(*arrays[3:]), rows)
    )


def _by_rows(vector: Array, tiles: Tiles, rows: int) -> Array:
    data, column, row = tiles
    # Written out, the sum becomes one loop. As a reduction it takes four times as long.
    sums = sum(
        data[:, k].astype(vector.dtype) * vector.at[column[:, k]].get(**_IN_BOUNDS)
        for k in range(data.shape[1])
    )
    return jnp.zeros(rows, vector.dtype).at[row].add(sums, **_IN_BOUNDS)


def _one_column(vector: Array, transposed: Tiles, rows: int) -> Array:
    """The product with a vector that has at most one entry, at the cost of that column alone."""
    place = jnp.argmax(vector != 0)
    first, end = jnp.searchsorted(transposed.row, place + np.arange(2))

    def add(chunk: Array, total: Array) -> Array:
        tile = first + _CHUNK_TILES * chunk + np.arange(_CHUNK_TILES)
        data, row = (part.at[tile].get(mode="clip") for part in transposed[:2])
        return total.at[row].add(jnp.where(tile[:, None] < end, data.astype(total.dtype), 0), **_IN_BOUNDS)

    return vector[place] * lax.fori_loop(
        0, -((first - end) // _CHUNK_TILES), add, jnp.zeros(rows, vector.dtype)
    )


def _transpose(cotangent: Any, vector: Any, *tiles: Array, rows: int, may_be_unit: bool) -> list[Any]:
    swapped, cotangent = (*tiles[3:], *tiles[:3]), ad.instantiate_zeros(cotangent)
    result = _product.bind(cotangent, *swapped, rows=vector.aval.shape[0], may_be_unit=False)
    return [result, *[None] * len(tiles)]


def _batch(_: Any, operands: Any, axes: Any, rows: int, may_be_unit: bool) -> tuple[Array, int | None]:
    mapped = {i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    if not mapped:
        return _product.bind(*operands, rows=rows, may_be_unit=may_be_unit), None
    # A batch of vectors is mostly the unit vectors of a Jacobian or a Hessian.
    product = partial(_product.bind, rows=rows, may_be_unit=True)
    return lax.map(lambda one: product(*(dict(enumerate(operands)) | one).values()), mapped), 0


_product = Primitive("sparse_product")
_product.def_impl(jax.jit(_evaluate, static_argnames=("rows", "may_be_unit")))
_product.def_abstract_eval(lambda vector, *tiles, rows, may_be_unit: vector.update(shape=(rows,)))
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _product,
    lambda tangent, vector, *tiles, **options: _product.bind(tangent, *tiles, **options),
    *[None] * 6,
)
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch
