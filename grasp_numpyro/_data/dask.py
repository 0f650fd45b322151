"""Fitting and predicting from Dask arrays and frames, a block of rows at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._base.optional import require
from .._families.base import Family
from .._families.table import family_choices
from .inputs import is_dask
from .moments import Moments
from .remote import in_block, reduce_blocks
from .shuffles import for_paired_rows, require_fixed_order


def require_dask_suffices(family: Family) -> None:
    """Refuse, before anything is read, a family that would have to gather the rows."""
    if not _suits_dask(family):
        raise ValueError(
            f"Dask data can only be fitted with {family_choices(_suits_dask)}: family={family.name!r} needs "
            "every row in each sweep. If the rows fit in memory, load them with .compute() first."
        )


def read_moments(X: Any, y: Any, *, weights: Any = None, offset: Any = None) -> Moments:
    """Summarise Dask data in one pass, or two if the blocks' lengths must be counted to pair them up."""
    return reduce_blocks(sum, each_block(_moments, X, y, {"weights": weights, "offset": offset}))


def each_block(function: Callable[..., Any], X: Any, y: Any, vectors: Mapping[str, Any]) -> list[Any]:
    """Return the delayed `function(X, y, *vectors)` of each block of rows."""
    if y is None:
        raise TypeError("y is missing. Pass the response, one value for each row of X.")
    X, vectors = _by_rows(X), {"y": y, **vectors}
    function = for_paired_rows(function, X, _varying(vectors))
    if not _are_frames(X, vectors):
        return _map_blocks(function, X, vectors)
    boxed = _map_partitions(partial(_boxed, function), X, vectors, pd.Series(dtype=object))
    return [block.iloc[0] for block in boxed.to_delayed()]


def predict_lazily(
    function: Callable[..., pd.DataFrame], X: Any, *, offset: Any = None, trials: Any = None
) -> Any:
    """Return a Dask frame of `function(X, offset, trials)` for each block of rows."""
    dask, frames = require("dask", "dask"), require("dask.dataframe", "dask")
    X, vectors = _by_rows(X), {"offset": offset, "trials": trials}
    # A block of no rows shows now, not at compute(), whether the columns are right.
    empty = X._meta if _is_frame(X) else np.empty((0, X.shape[1]))
    meta = function(empty, *(None if values is None else np.empty(0) for values in vectors.values()))
    function = for_paired_rows(function, X, _varying(vectors))
    if not _is_frame(X):
        require_fixed_order(X)
    # The function holds the draws, so the graph has it once and not once for each block.
    shared = dask.delayed(partial(partial, function), pure=False)()
    if _are_frames(X, vectors):
        return _map_partitions(_call, X, vectors, meta, shared)
    parts = _map_blocks(_call, X, vectors, shared)
    if _is_frame(X) or math.isnan(X.shape[0]):
        return frames.from_delayed(parts, meta)
    starts = [0, *accumulate(X.chunks[0])]
    numbered = [dask.delayed(_numbered)(part, start) for part, start in zip(parts, starts, strict=False)]
    divisions = (*starts[:-1], starts[-1] - 1) if all(X.chunks[0]) else None
    return frames.from_delayed(numbered, meta, divisions)


def _moments(X: Any, y: Any, weights: Any, offset: Any) -> Moments:
    return Moments.from_rows(X, y, weights=weights, offset=offset)


def _boxed(function: Callable[..., Any], *block: Any) -> pd.Series:
    return pd.Series([function(*block)], dtype=object)


def _suits_dask(family: Family) -> bool:
    return family.fits_from_moments or family.fits_from_blocks


def _call(X: Any, offset: Any, trials: Any, function: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    return function(X, offset, trials)


def _numbered(frame: pd.DataFrame, start: int) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(start, start + len(frame)))


def _is_frame(value: Any) -> bool:
    return is_dask(value) and hasattr(value, "map_partitions")


def _is_constant(value: Any) -> bool:
    return value is None or np.isscalar(value)


def _varying(vectors: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in vectors.items() if not _is_constant(values)}


def _are_frames(X: Any, vectors: Mapping[str, Any]) -> bool:
    return _is_frame(X) and all(map(_is_frame, _varying(vectors).values()))


def _by_rows(X: Any) -> Any:
    """X as a frame, or as a matrix each of whose blocks has all the columns."""
    if _is_frame(X):
        return X.to_frame() if X.ndim == 1 else X
    if not hasattr(X, "chunks") or X.ndim not in (1, 2):
        raise TypeError(f"X must be a Dask array of two dimensions or a Dask data frame, not {X!r}.")
    if X.ndim == 1:
        return X[:, None]
    if X.numblocks[1] == 1:
        return X
    return X.rechunk({1: -1} if math.isnan(X.shape[0]) else {0: "auto", 1: -1})


def _require_same_partitions(X: Any, vectors: Mapping[str, Any]) -> None:
    for name, values in vectors.items():
        if _is_frame(values) and values.npartitions != X.npartitions:
            raise ValueError(
                f"X and {name} are not cut into the same partitions. Take both from one Dask frame, "
                f"or join {name} to X first."
            )


def _map_partitions(
    function: Callable[..., Any], X: Any, vectors: Mapping[str, Any], meta: Any, *more: Any
) -> Any:
    """Apply a function to frames that Dask pairs by their index, reading a shared source once."""
    _require_same_partitions(X, vectors)
    return X.map_partitions(
        partial(in_block, function), *vectors.values(), *more, meta=meta, enforce_metadata=False
    )


def _map_blocks(function: Callable[..., Any], X: Any, vectors: Mapping[str, Any], *more: Any) -> list[Any]:
    """Apply a function to each block of X and the same rows of each vector."""
    dask = require("dask", "dask")
    blocks = _blocks(X)
    lengths = (math.nan,) * len(blocks) if _is_frame(X) else X.chunks[0]
    if math.isnan(sum(lengths)) and _varying(vectors):
        lengths = dask.compute(*map(dask.delayed(len), blocks))
    indexed = {name: values for name, values in vectors.items() if _is_frame(X) and _is_frame(values)}
    _require_same_partitions(X, indexed)
    pieces = [
        _blocks(values) if name in indexed else _cut(name, values, lengths)
        for name, values in vectors.items()
    ]
    return [dask.delayed(in_block)(function, *block, *more) for block in zip(blocks, *pieces, strict=True)]


def _blocks(collection: Any) -> list[Any]:
    # Optimised apart, X and y would each compute the blocks that they share, and might be cut differently.
    blocks = collection.to_delayed(optimize_graph=False)
    return blocks if _is_frame(collection) else list(blocks.ravel())


def _cut(name: str, values: Any, lengths: Sequence[Any]) -> list[Any]:
    """A vector in pieces of the given lengths."""
    if _is_constant(values):
        return [values] * len(lengths)
    if _is_frame(values):
        values = values.to_dask_array(lengths=True)
    elif is_dask(values) and math.isnan(values.shape[0]):
        values = values.copy().compute_chunk_sizes()
    elif not is_dask(values) and not isinstance(values, pd.Series | pd.DataFrame):
        values = np.asanyarray(values)
    if values.shape not in ((sum(lengths),), (sum(lengths), 1)):
        raise ValueError(
            f"{name} must hold one value for each of X's {sum(lengths)} rows, not {values.shape}."
        )
    if is_dask(values):
        return _blocks(values.rechunk({0: tuple(lengths)}))
    rows = getattr(values, "iloc", values)
    return [rows[start:stop] for start, stop in pairwise([0, *accumulate(lengths)])]
