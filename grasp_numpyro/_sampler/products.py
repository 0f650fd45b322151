"""The engine's cross-products of a matrix of few columns, which need no shifted or scaled copy of it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.revisions import revised
from . import native

# Beyond this many columns they outgrow the caches, and BLAS is faster.
_MOST_COLUMNS = 320


@revised
def suits_engine(width: int) -> bool:
    """Whether they are the faster way for so many columns."""
    return width <= _MOST_COLUMNS and native.is_vectorised()


def cross_products(matrix: Any, origin: Any, tail: Any, factors: Any, call: Callable[..., Any]) -> Any:
    """B'B, where row k of B is factors[k] × [matrix[k] − origin, tail[k]].

    `call` is `native.call` for JAX arrays and `native.call_on_host` for NumPy's.
    """
    width = len(origin) + tail.shape[1]
    inputs = {"matrix": matrix, "origin": origin, "tail": tail, "factors": factors}
    outputs = {"products": jax.ShapeDtypeStruct((width, width), np.float64)}
    return call("cross_products", {"tail_columns": tail.shape[1]}, inputs, outputs)["products"]
