"""A formula on a Dask frame, in two passes: one learns the levels and knots, one sums the cross-products."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from .._base.labels import listing
from .._base.optional import require
from .._data.dask import in_block, reduce_blocks
from .._data.moments import Moments
from .design import Design
from .frames import column_names, read_columns
from .learn import learn_design, report_dropped, training_rows, witness_rows
from .parse import Request

# Knots and centres come from a uniform sample of this many rows, which places a quantile to about 0.002.
SAMPLE_ROWS = 100_000
# A partition is expanded into the design's columns in slabs of about this many values.
_SLAB_VALUES = 8_000_000


class _Survey(NamedTuple):
    """What the first pass keeps: the rows with the lowest lottery tickets, and those with rare values."""

    rows: int
    complete: int
    sample: pd.DataFrame
    tickets: np.ndarray
    witnesses: pd.DataFrame


def read_partitions(request: Request, data: Any) -> tuple[Design, Moments]:
    """Learn a formula from all partitions of a Dask frame, and summarise its design."""
    dask = require("dask", "dask")
    used = [
        column
        for column, name in zip(data.columns, column_names(data), strict=True)
        if name in request.columns
    ]
    partitions = data[used].to_delayed()
    shared = dask.delayed(request, traverse=False)

    surveys = [dask.delayed(in_block)(_survey, shared, part, seed) for seed, part in enumerate(partitions)]
    survey = reduce_blocks(_merge, surveys)
    report_dropped(survey.rows - survey.complete, survey.rows)
    frame = survey.sample if survey.complete <= SAMPLE_ROWS else _stack([survey.sample, survey.witnesses])
    design = learn_design(request, frame)
    _require_row_wise(design, read_columns(frame, request.columns))

    learned = dask.delayed(design, traverse=False)
    parts = [dask.delayed(in_block)(_moments, shared, learned, part) for part in partitions]
    return design, reduce_blocks(sum, parts)


def _complete(request: Request, part: pd.DataFrame) -> pd.DataFrame:
    if not request.drop_missing:
        return part
    return part[read_columns(part, request.columns).notna().all(axis=1).to_numpy()]


def _survey(request: Request, part: pd.DataFrame, seed: int) -> _Survey:
    complete = _complete(request, part).reset_index(drop=True)
    witnesses = complete.loc[witness_rows(request, complete).index]
    tickets = np.random.default_rng(seed).random(len(complete))
    return _Survey(len(part), len(complete), *_winners(complete, tickets), witnesses)


def _merge(surveys: list[_Survey]) -> _Survey:
    rows, complete, samples, tickets, witnesses = zip(*surveys, strict=True)
    sample = _winners(_stack(samples), np.concatenate(tickets))
    return _Survey(sum(rows), sum(complete), *sample, _stack(witnesses))


def _winners(frame: pd.DataFrame, tickets: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    if len(frame) <= SAMPLE_ROWS:
        return frame, tickets
    chosen = np.sort(np.argpartition(tickets, SAMPLE_ROWS)[:SAMPLE_ROWS])
    return frame.iloc[chosen], tickets[chosen]


def _stack(frames: Any) -> pd.DataFrame:
    """Concatenate frames. Left to itself, pandas would turn categories that differ into plain numbers."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    stacked = pd.concat(frames, ignore_index=True)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and stacked[name].dtype != dtype:
            columns = [frame[name] for frame in frames]
            stacked[name] = union_categoricals(columns, sort_categories=True, ignore_order=True)
    return stacked


def _require_row_wise(design: Design, frame: pd.DataFrame) -> None:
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


def _moments(request: Request, design: Design, part: pd.DataFrame) -> Moments:
    complete, width = _complete(request, part), len(design.labels)
    total = Moments.from_rows(np.empty((0, width)), np.empty(0))
    step = max(_SLAB_VALUES // width, 1)
    for start in range(0, len(complete), step):
        rows = training_rows(request, design, complete.iloc[start : start + step])
        total += Moments.from_rows(rows.X, rows.y, weights=rows.weights, offset=rows.offset)
    return total
