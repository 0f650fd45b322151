"""Passes over blocks of rows that stay on Dask's workers."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base.blas import one_blas_thread
from .._base.filters import ignoring
from .._base.optional import require
from .rows import Rows
from .shuffles import PERSIST_ADVICE

# How many partial results one task merges. A fixed tree makes the rounding the same on any scheduler.
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class RemoteRows:
    """Delayed blocks, each an iterable of `RegressionData`. Every pass computes those that are not persisted.

    `mean_response` is that of one trial. `sum_of_y` shows whether a later pass has read the same rows.
    """

    blocks: Sequence[Any]
    mean_response: float
    mean_offset: float
    sum_of_y: float

    def total(self, function: Callable[[Rows], Any]) -> Any:
        """Return the sum of a function over the rows that count, in one pass."""
        total, sum_of_y = sum_over(self.blocks, partial(_of_counted, function))
        if not math.isclose(sum_of_y, self.sum_of_y, rel_tol=1e-9):
            raise ValueError(
                "The Dask data gave other rows when they were read again, as a sample of a shuffled frame "
                f"does, and this fit reads them several times. {PERSIST_ADVICE}"
            )
        return total


def pair(first: Any, second: Any) -> np.ndarray:
    """Return a pair that adds item by item."""
    return np.fromiter((first, second), object)


def sum_over(blocks: Sequence[Any], function: Callable[[Any], Any]) -> Any:
    """Compute the sum of a function over the items of delayed iterables."""
    delayed = require("dask", "dask").delayed
    # The function may hold the draws, so the graph has it once and not once for each block.
    shared = delayed(partial(partial, function), pure=False)()
    with ignoring("Sending large graph"):
        return reduce_blocks(sum, [delayed(in_block)(_of_block, shared, block) for block in blocks])


def reduce_blocks(merge: Callable[[list[Any]], Any], parts: Sequence[Any]) -> Any:
    """Compute `merge` of the delayed `parts`, in order, without ever holding many of them."""
    delayed = require("dask", "dask").delayed
    while len(parts) > 1:
        parts = [delayed(merge)(parts[first : first + _FAN_IN]) for first in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


@one_blas_thread()
def in_block(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on one block, and say so if it finds fault with the data."""
    try:
        return function(*arguments)
    except (ValueError, TypeError) as error:
        error.add_note("The counts and row numbers are those of one block of the Dask data.")
        raise


def _of_block(function: Callable[[Any], Any], block: Iterable[Any]) -> Any:
    return sum(map(function, block))


def _of_counted(function: Callable[[Rows], Any], data: Any) -> np.ndarray:
    rows = data.rows.counted()
    return pair(function(rows), rows.y.sum())
