"""What the rows' weights mean: frequencies, precisions or sampling weights."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.options import PRECISION, SAMPLING, ModelOptions
from .centring import Centred, Tally, is_whole
from .regression_data import RegressionData
from .rows import Rows

# Published weights that were scaled to average 1 have been rounded since. This moves an interval by 0.5%.
_MEAN_WEIGHT_TOLERANCE = 0.01


class Replication(NamedTuple):
    """Each row stands for `copies` independent observations, each of which has the weight `share`."""

    copies: np.ndarray
    share: np.ndarray


def observations(rows: Rows, weight_type: str | None) -> Replication:
    """Say what a row is to a cross-validation. Only whole frequencies make it several observations."""
    counts = 1.0 * rows.counts()
    if rows.weights is None or weight_type == PRECISION:
        return Replication(counts, np.ones(len(counts)))
    weights = counts * rows.weights
    if weight_type == SAMPLING:
        return Replication(counts, weights * (counts.sum() / weights.sum()))
    if is_whole(weights).all():
        return Replication(np.round(weights), np.ones(len(counts)))
    return Replication(counts, weights)


def with_weight_type(
    data: RegressionData, options: ModelOptions, asked: str | None
) -> tuple[RegressionData, ModelOptions]:
    """Check a user's weights against the `weight_type` that was `asked` for, and put them in its units."""
    values = data.values
    if isinstance(values, Centred):
        tally, total = values.tally, values.rows
    else:
        weights = None if values.weights is None else values.weights * values.counts()
        tally, total = Tally.of(len(values.y), weights), 0.0 if weights is None else weights.sum()
    if asked is None and tally is not None and tally.fractional:
        # Rows that were dropped as incomplete took their weights with them.
        slack = _MEAN_WEIGHT_TOLERANCE + data.dropped / tally.rows
        if min(abs(total / tally.rows - 1), abs(total / tally.counted - 1)) > slack:
            raise ValueError(
                f"The weights are not whole numbers and average {total / tally.counted:.4g}, so their "
                'meaning is unclear, and it decides the width of every interval. Pass weight_type="sampling" '
                'for survey or inverse-probability weights, weight_type="precision" if the variance of a '
                'row\'s noise is σ²/weight, or weight_type="frequency" if a row stands for that many.'
            )
    if options.weight_type == SAMPLING and isinstance(values, Centred):
        raise ValueError(
            'weight_type="sampling" needs each row\'s residual, so it takes neither Moments nor Dask data. '
            "Pass the rows in memory."
        )
    if options.weight_type is not None and (tally is None or not tally.weighted):
        raise ValueError(f'weight_type="{asked}" needs weights. Pass them, or leave weight_type out.')
    return normalised(data, options)


def normalised(data: RegressionData, options: ModelOptions) -> tuple[RegressionData, ModelOptions]:
    """Scale precisions or sampling weights to average 1 over the rows that count."""
    values = data.values
    if options.weight_type is None:
        return data, options
    if isinstance(values, Centred):
        assert values.tally is not None
        if not (count := values.tally.counted):
            return data, options
        mean = values.rows / count
        values = values._replace(rows=float(count), products=values.products / mean)
    else:
        assert values.weights is not None
        if not (counts := values.counts()).any():
            return data, options
        weights = values.weights
        if options.weight_type == SAMPLING:
            # Without their last digits, weights that differ only in scale give the very same draws.
            mantissa, exponent = np.frexp(weights / weights.max())
            weights = np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
        mean = math.fsum(weights[counts]) / np.count_nonzero(counts)
        values = replace(values, weights=weights / mean)
    if options.weight_type == PRECISION:
        options = replace(options, mean_precision=float(options.mean_precision * mean))
    return replace(data, values=values), options
