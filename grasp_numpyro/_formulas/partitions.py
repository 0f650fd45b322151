"""A formula on a Dask frame, whose first pass learns the levels and knots for the later ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from .._base.labels import listing
from .._base.optional import require
from .._data.moments import Moments
from .._data.read_remote import read_block, summarise_blocks
from .._data.regression_data import RegressionData
from .._data.remote import in_block, reduce_blocks
from .._expressions.frames import column_names, read_columns
from .._families.base import Family
from .counts import Weighting, row_counts
from .design import Formula
from .learn import TrainingRows, covering_rows, learn_counts, learn_design, report_dropped, training_rows
from .parse import ParsedFormula

# Knots and centres come from a sample of this many rows, which places a quantile to about 0.002. With
# weights it is a priority sample (Duffield, Lund and Thorup, 2007), which holds every heavy row.
SAMPLE_ROWS = 100_000
# A partition is expanded into the design's columns in slabs of about this many values.
_SLAB_VALUES = 8_000_000


class _Subsample(NamedTuple):
    """What the first pass keeps: the rows with the lowest random keys, and those with rare values."""

    rows: int
    complete: int
    counted: int
    sample: pd.DataFrame
    keys: np.ndarray
    counts: np.ndarray
    covering: pd.DataFrame


def read_partitions(parsed: ParsedFormula, data: Any) -> tuple[Formula, Moments, int]:
    """Learn a formula from all partitions of a Dask frame, summarise its design, and count dropped rows."""
    design, parts, dropped = _learned(parsed, data, _moments)
    return design, reduce_blocks(sum, parts), dropped


def read_remote_partitions(
    parsed: ParsedFormula, data: Any, family: Family
) -> tuple[Formula, RegressionData, int]:
    """The same for a family that has to come back to the rows."""
    design, blocks, dropped = _learned(parsed, data, partial(_LazyPartition, family))
    return design, replace(summarise_blocks(blocks), columns=tuple(design.labels), named=True), dropped


def _learned(
    parsed: ParsedFormula, data: Any, function: Callable[..., Any]
) -> tuple[Formula, list[Any], int]:
    """The design, the delayed `function(parsed, design, partition)` of each, and the dropped rows."""
    dask = require("dask", "dask")
    used = [
        column
        for column, name in zip(data.columns, column_names(data), strict=True)
        if name in parsed.columns
    ]
    partitions = data[used].to_delayed()
    shared = dask.delayed(parsed, traverse=False)

    subsamples = [
        dask.delayed(in_block)(_subsample, shared, part, seed) for seed, part in enumerate(partitions)
    ]
    first_pass = reduce_blocks(_merge, subsamples)
    report_dropped(dropped := first_pass.rows - first_pass.complete, first_pass.rows)
    frame, weighting = first_pass.sample, parsed.weights or Weighting()
    if first_pass.counted > SAMPLE_ROWS:
        frame = _stack([frame, first_pass.covering])
        if (first_pass.counts != 1).any():
            chances = np.minimum(first_pass.keys.max() * first_pass.counts, 1)
            weighting = replace(weighting, expansion=np.r_[1 / chances, np.ones(len(first_pass.covering))])
    design = learn_design(replace(parsed, weights=weighting), frame)
    _require_row_wise(design, read_columns(frame, parsed.columns))

    learned = dask.delayed(design, traverse=False)
    parts = [dask.delayed(in_block)(function, shared, learned, part) for part in partitions]
    return design, parts, dropped


def _complete(parsed: ParsedFormula, part: pd.DataFrame) -> pd.DataFrame:
    if not parsed.drop_missing:
        return part
    return part[read_columns(part, parsed.columns).notna().all(axis=1).to_numpy()]


def _subsample(parsed: ParsedFormula, part: pd.DataFrame, seed: int) -> _Subsample:
    complete = _complete(parsed, part).reset_index(drop=True)
    counts, frame = np.ones(len(complete)), read_columns(complete, parsed.columns)
    # Missing values are left to `covering_rows`, which refuses them.
    if len(frame) and frame.notna().all(axis=None):
        counts = learn_counts(replace(parsed, weights=None), frame, counts > 0)[1]
    counted, counts = complete[counts > 0], counts[counts > 0]
    covering = counted.loc[covering_rows(parsed, counted).index]
    keys = np.random.default_rng(seed).random(len(counted)) / counts
    return _Subsample(len(part), len(complete), len(counted), *_lowest_keys(counted, keys, counts), covering)


def _merge(subsamples: list[_Subsample]) -> _Subsample:
    rows, complete, counted, samples, keys, counts, covering = zip(*subsamples, strict=True)
    sample = _lowest_keys(_stack(samples), np.concatenate(keys), np.concatenate(counts))
    return _Subsample(sum(rows), sum(complete), sum(counted), *sample, _stack(covering))


def _lowest_keys(
    frame: pd.DataFrame, keys: np.ndarray, counts: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    if len(frame) <= SAMPLE_ROWS:
        return frame, keys, counts
    chosen = np.sort(np.argpartition(keys, SAMPLE_ROWS)[:SAMPLE_ROWS])
    return frame.iloc[chosen], keys[chosen], counts[chosen]


def _stack(frames: Any) -> pd.DataFrame:
    """Concatenate frames. Left to itself, pandas would turn categories that differ into plain numbers."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    stacked = pd.concat(frames, ignore_index=True)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and stacked[name].dtype != dtype:
            columns = [frame[name] for frame in frames]
            stacked[name] = union_categoricals(columns, sort_categories=True, ignore_order=True)
    return stacked


def _require_row_wise(design: Formula, frame: pd.DataFrame) -> None:
    """Refuse an expression whose value for a row would depend on the partition that the row is in."""
    shifting = [expression.name for expression in design.expressions() if not expression.row_wise]
    for role in ("response", "weights"):
        if (expression := design.roles.get(role)) is not None:
            whole, half = (
                np.ravel(expression.evaluate(rows, design.scope)) for rows in (frame, frame.iloc[::2])
            )
            if whole.dtype.kind in "biuf" and not np.allclose(
                whole[::2], half, rtol=1e-9, atol=0, equal_nan=True
            ):
                shifting.append(expression.name)
    if shifting:
        raise ValueError(
            f"A row's value of {listing(shifting)} depends on the other rows, so it would differ between "
            "partitions. Compute it as a column of the Dask frame."
        )


def _slabs(parsed: ParsedFormula, design: Formula, part: pd.DataFrame) -> Iterator[TrainingRows]:
    complete, step = _complete(parsed, part), max(_SLAB_VALUES // len(design.labels), 1)
    if len(complete):
        frame = design.restore(read_columns(complete, parsed.columns))
        complete = complete[
            row_counts(None, design.roles, frame, np.ones(len(frame), bool), design.scope) > 0
        ]
    for start in range(0, len(complete), step):
        rows = training_rows(parsed, design, complete.iloc[start : start + step])
        yield replace(rows, X=design.products.columns(rows.X))


def _moments(parsed: ParsedFormula, design: Formula, part: pd.DataFrame) -> Moments:
    total = Moments.from_rows(np.empty((0, len(design.labels))), np.empty(0))
    for rows in _slabs(parsed, design, part):
        total += Moments.from_rows(rows.X, rows.y, weights=rows.weights, offset=rows.offset)
    return total


@dataclass(frozen=True, eq=False)
class _LazyPartition:
    """A partition that is expanded as it is read."""

    family: Family
    parsed: ParsedFormula
    design: Formula
    part: pd.DataFrame

    def __iter__(self) -> Iterator[RegressionData]:
        for rows in _slabs(self.parsed, self.design, self.part):
            if rows.order and rows.order not in ([0], [1], [0, 1]):
                raise TypeError(
                    f"With a Dask frame the response {rows.y.name} must hold numbers or booleans, "
                    'not levels. Recode it, for example as I(y == "yes").'
                )
            yield read_block(self.family, rows.X, rows.y, rows.weights, rows.offset, rows.trials)
