"""Tying the survival times that differ only by rounding, as exit ages less entry ages do.

The partial likelihood reads only the order of the times, so a last bit would otherwise break a tie, or put a
row at risk before its entry. R's `aeqSurv` ties neighbours that are within √ε of each other, absolutely or
relative to the mean time. Here the scale is the time itself or the times' spread, whichever is less, so that
neither small units nor a distant origin tie what is distinct.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.revisions import revised

_RELATIVE = math.sqrt(np.finfo(float).eps)
# The errors of float32 are as large as the gaps between continuous times. So they are told by being far below
# every other gap, and below a share of the time and of the spread.
_SEPARATION, _RELATIVE_IN_FLOAT32 = 100, 2e-3
# Multiples of this, such as whole seconds and half days, have no rounding error.
_EXACT_STEP = 1 / 16


@dataclass(frozen=True)
class Rounding:
    """How far some survival times may be from the values that they stand for.

    Attributes:
        spread: The mean distance of the distinct times from the first.
        in_float32: The largest error of times that have been float32, and 0 for others.
        most: A bound on any error.
    """

    spread: float
    in_float32: float = 0.0
    most: float = math.inf

    @classmethod
    def of(cls, time: np.ndarray, entry: np.ndarray | None) -> "Rounding":
        """Judge by the values alone, since their type does not last through a formula or a file."""
        parts = [np.unique(part).astype(float) for part in (time, entry) if part is not None]
        pooled, distances = np.unique(np.concatenate(parts)), parts[0] - parts[0][0]
        if len(pooled) > 1 and any(map(_was_float32, parts)):
            gaps, most = np.sort(np.diff(pooled)), _RELATIVE_IN_FLOAT32 * np.median(distances)
            jumps = np.flatnonzero((gaps[1:] >= _SEPARATION * gaps[:-1]) & (gaps[:-1] <= most))
            return cls(distances.mean(), min(gaps[jumps.max(initial=-1) + 1] / _SEPARATION, most))
        return cls(distances.mean(), most=_EXACT_STEP / 2 if _is_exact(pooled, np.float64) else math.inf)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return how far from each of these times another can be, and still be the same."""
        size = np.abs(times)
        error = _RELATIVE * np.minimum(size, self.spread) + 4 * np.spacing(size)
        if self.in_float32:
            error += np.spacing(size.astype(np.float32)) / 2
        error = np.maximum(error, np.minimum(_RELATIVE_IN_FLOAT32 * size, self.in_float32))
        return np.minimum(error, self.most)


@revised
def tied_times(
    time: np.ndarray, entry: np.ndarray | None, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the times and entries with each run of near-equal values set to its first.

    A row of weight 0 takes no part.
    """
    table = np.array([time] if entry is None else [time, entry], float)
    counts = np.ones(len(time), bool) if weights is None else np.asarray(weights) > 0
    counts &= np.isfinite(table).all(axis=0)
    if counts.any():
        used = table[:, counts]
        distinct, position = np.unique(used.ravel(), return_inverse=True)
        error = Rounding.of(used[0], None if entry is None else used[1]).at(distinct[1:])
        is_first = np.r_[True, np.diff(distinct) > error]
        table[:, counts] = distinct[is_first][np.cumsum(is_first) - 1][position].reshape(used.shape)
    return table[0], None if entry is None else table[1]


def _is_exact(values: np.ndarray, dtype: type[np.floating]) -> bool:
    """Whether all are multiples of the exact step, and not merely too large for that type to say."""
    return not (values % _EXACT_STEP).any() and np.abs(values).max() < 2.0 ** (np.finfo(dtype).nmant + 1)


def _was_float32(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values, values.astype(np.float32)) and not _is_exact(values, np.float32)
