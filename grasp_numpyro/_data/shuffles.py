"""Refusing Dask inputs whose rows may not come in the same order.

A shuffle leaves the rows of a partition in the order in which they happened to arrive. Columns of one frame
share its shuffle, but `.values` and `.compute()` each give their result a shuffle of its own.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from .inputs import is_dask

PERSIST_ADVICE = "Call frame = frame.persist() first, and take every input from that frame."
# Dask's names for a step within each kind of shuffle and join. A persisted frame has none of them.
_STEPS = ("shuffle-transfer-", "hash-join-transfer-", "group-taskshuffle-", "inter-broadcastjoin-")
# The steps of a shuffle on disk are named at random, so it is known by its result.
_DISK_STEP, _DISK_RESULT = "zpartd-", "diskshuffle-"


def for_paired_rows(function: Callable[..., Any], X: Any, vectors: Mapping[str, Any]) -> Callable[..., Any]:
    """Return a function of blocks of X and the vectors, if their rows can be paired."""
    own = _shuffles(X) if vectors else set()
    apart = [name for name, values in vectors.items() if _shuffles(values) != own]
    if not apart:
        return function
    if all(_has_row_labels(each) for each in (X, *(vectors[name] for name in apart))):
        return partial(_by_label, apart[0], function)
    raise _unpaired(apart[0])


def require_fixed_order(array: Any) -> None:
    """Refuse an array whose rows, which have no labels, would come in an order that nothing else shares."""
    if _shuffles(array):
        raise _unpaired("its predictions")


def _shuffles(values: Any) -> set[str]:
    if not is_dask(values):
        return set()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in values.__dask_graph__()}
    on_disk = any(name.startswith(_DISK_STEP) for name in names)
    return {name for name in names if name.startswith((*_STEPS, _DISK_RESULT) if on_disk else _STEPS)}


def _has_row_labels(values: Any) -> bool:
    """After a merge, the index only numbers the rows of each partition, and the divisions are unknown."""
    return isinstance(values, pd.Series | pd.DataFrame) or getattr(values, "known_divisions", False)


def _by_label(name: str, function: Callable[..., Any], X: pd.DataFrame, *others: Any) -> Any:
    if not X.index.is_unique:
        raise _unpaired(name)
    return function(X, *others)


def _unpaired(name: str) -> ValueError:
    return ValueError(
        f"The rows of X and {name} cannot be paired: they do not come from the same run of a Dask shuffle (a "
        "merge, set_index, sort_values or groupby), and each run leaves the rows in another order. "
        f"{PERSIST_ADVICE} Or pass columns of one Dask frame, without .values or .to_dask_array()."
    )
