"""A sparse matrix times a vector in JAX, at about SciPy's speed in both directions.

XLA's scatter is slow on a CPU, so each row is cut into tiles of a few entries that are summed before they are
scattered. The transpose that JAX would derive from that scatters every entry again, so the product is a
primitive whose transpose is the same product with the tiles of the transposed matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_WIDEST_TILE = 8
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Tiles(NamedTuple):
    """Values and columns as (entry, tile), padded with zeros, and the row of each tile."""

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
        shifts = width * (np.cumsum(counts) - counts) - matrix.indptr[:-1]
        tile, entry = np.divmod(np.repeat(shifts, lengths) + np.arange(matrix.nnz), width)
        data, column = np.zeros((width, counts.sum())), np.zeros((width, counts.sum()), np.int32)
        data[entry, tile], column[entry, tile] = matrix.data, matrix.indices
        return cls(data, column, np.repeat(np.arange(len(lengths), dtype=np.int32), counts))


def sparse_product(vector: Array, tiles: Tiles, transposed: Tiles, rows: int) -> Array:
    """The matrix with these tiles times a vector. The matrix counts as a constant in derivatives."""
    return _product.bind(vector, *map(jnp.asarray, (*tiles, *transposed)), rows=rows)


def _evaluate(vector: Array, data: Array, column: Array, row: Array, *transposed: Array, rows: int) -> Array:
    # Written out, the sum becomes one loop. As a reduction it takes four times as long.
    sums = sum(
        data[k].astype(vector.dtype) * vector.at[column[k]].get(**_IN_BOUNDS) for k in range(len(data))
    )
    return jnp.zeros(rows, vector.dtype).at[row].add(sums, **_IN_BOUNDS)


def _transpose(cotangent: Any, vector: Any, *tiles: Array, rows: int) -> list[Array | None]:
    result = _product.bind(ad.instantiate_zeros(cotangent), *tiles[3:], *tiles[:3], rows=vector.aval.shape[0])
    return [result, *[None] * len(tiles)]


def _batch(_: Any, operands: Any, axes: Any, rows: int) -> tuple[Array, int | None]:
    mapped = {i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    if not mapped:
        return _product.bind(*operands, rows=rows), None
    return lax.map(
        lambda one: _product.bind(*(dict(enumerate(operands)) | one).values(), rows=rows), mapped
    ), 0


_product = Primitive("sparse_product")
_product.def_impl(jax.jit(_evaluate, static_argnames="rows"))
_product.def_abstract_eval(lambda vector, *tiles, rows: vector.update(shape=(rows,)))
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _product, lambda tangent, vector, *tiles, rows: _product.bind(tangent, *tiles, rows=rows), *[None] * 6
)
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch
