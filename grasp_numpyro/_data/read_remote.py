"""The first pass over Dask data whose rows stay on the workers: checking them and summarising the design."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._base.revisions import revised
from .._families.base import Family
from .._families.table import refuse_idle_row_options
from .centring import Tally
from .dask import each_block
from .inputs import read_design
from .moments import Moments, contents, summarise
from .regression_data import RegressionData
from .remote import RemoteRows, pair, sum_over
from .response import read_rows
from .rows import Rows


def read_remote(X: Any, y: Any, family: Family, **by_row: Any) -> RegressionData:
    """Summarise Dask arrays or frames, and keep the way back to their rows."""
    refuse_idle_row_options(family, **by_row)
    vectors = {name: by_row.get(name) for name in ("weights", "offset", "trials")}
    return summarise_blocks(each_block(partial(_whole_block, family), X, y, vectors))


def read_block(family: Family, X: Any, y: Any, *weights_offset_trials: Any) -> RegressionData:
    """Check some rows. One block cannot tell which of two labels is the success, so text is refused."""
    values = np.ravel(y)
    if values.dtype.kind in "OUS" and any(isinstance(item, str | bytes) for item in values):
        raise TypeError(
            'With Dask data y must hold numbers or booleans, not text. Recode it, for example as y == "yes".'
        )
    return read_rows(read_design(X), y, family, *weights_offset_trials)


@revised
def summarise_blocks(blocks: Sequence[Any]) -> RegressionData:
    """Make the first pass over delayed iterables of `RegressionData`."""
    moments, (successes, trials, offset, count, sum_of_y) = sum_over(blocks, _summary)
    centred, named, has_offset = contents(moments)
    # The columns' means and spreads count each trial, but the number of rows does not.
    if not math.isclose(count, trials):
        centred = centred._replace(rows=float(count), products=centred.products * (count / trials))
    # Data without rows are refused later, in the words that any fit uses.
    remote = RemoteRows(blocks, successes / (trials or 1), offset / (centred.rows or 1), sum_of_y)
    return RegressionData(centred, moments.columns, named, has_offset, remote=remote)


def _whole_block(family: Family, *block: Any) -> list[RegressionData]:
    return [read_block(family, *block)]


def _summary(data: RegressionData) -> np.ndarray:
    """A pair that adds: the moments, with a y that varies if there is anything to fit, and five sums."""
    rows = data.rows
    trials = np.ones(len(rows.y)) if rows.trials is None else rows.trials
    weights = (1.0 if rows.weights is None else rows.weights) * (trials > 0)
    offset = np.zeros(len(rows.y)) if rows.offset is None else rows.offset
    centred = summarise(Rows(rows.X, rows.y / np.maximum(trials, 1), weights * trials, offset), data.columns)
    centred = centred._replace(tally=Tally.of(len(weights), None if rows.weights is None else weights))
    sums = np.append(
        weights @ np.column_stack([rows.y, trials, offset]), [weights.sum(), rows.y @ (weights > 0)]
    )
    return pair(Moments(centred, data.columns, data.named, data.has_offset), sums)
