"""The derivative of an expression by one of its variables, as a limit of difference quotients."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._base.warnings import held_warnings

# The first step is a share of the variable's range, so neither its zero nor its units matter.
_FIRST_STEP, _SHRINKAGE, _MOST_STEPS = 2.0**-10, 8, 100
_TOLERANCE = 1e-6
_RELATIVE_ERROR = 4 * np.finfo(float).eps


class Jumps(ValueError):
    """An expression changes in steps."""


def derivative(
    function: Callable[[pd.DataFrame], np.ndarray], frame: pd.DataFrame, name: str, low: float, high: float
) -> np.ndarray:
    """Differentiate rows × columns by `name`, whose training values lie between `low` and `high`.

    Each row's step shrinks until two quotients agree. It never crosses those bounds, beyond which a spline
    is flat and a root may not exist. At a corner the result is the mean of the two sides' slopes.
    """
    x = frame[name].to_numpy(float)
    span = (high - low) or np.ptp(x) or abs(low) or 1.0
    x = np.where(np.abs(x - (inside := np.clip(x, low, high))) < 1e-9 * span, inside, x)
    lower, upper = np.where(x > high, high, np.minimum(x, low)), np.where(x < low, low, np.maximum(x, high))
    if low == high:
        lower, upper = x - span, x + span

    def at(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        part = frame.iloc[rows].copy()
        part[name] = values
        with held_warnings():  # the rows as they were given have had theirs
            return function(part)

    rows, step, jumps = np.arange(len(x)), _FIRST_STEP * span * _SHRINKAGE, False
    own = at(rows, x)
    slopes, bends, sizes = np.full(own.shape, np.nan), np.zeros(len(x)), np.full(len(x), np.nan)
    peak, is_at_bound = np.abs(own).max(), (x == lower) | (x == upper)
    for _ in range(_MOST_STEPS):
        step /= _SHRINKAGE
        below, above = np.maximum(x[rows] - step, lower[rows]), np.minimum(x[rows] + step, upper[rows])
        width = above - below
        if step < 16 * _RELATIVE_ERROR * np.abs(x[rows]).max():
            break
        try:
            left, right = np.split(at(np.tile(rows, 2), np.r_[below, above]), 2)
        except ValueError:
            continue  # the step left the domain, as that of log(x - z) can
        slope, bend = (right - left) / width[:, None], _largest(right + left - 2 * own[rows]) / width
        sizes[rows] = np.where(np.isnan(sizes[rows]), _largest(slope), sizes[rows])
        size, change = sizes[rows] + _largest(slope), slope - slopes[rows]
        noise = _RELATIVE_ERROR * (peak + size * np.abs(x[rows])) / width
        allowed = _TOLERANCE * size + noise
        # The two sides of a cusp cancel in the quotient, but their difference grows.
        drift = np.maximum(_largest(change), bend - 1.1 * bends[rows])
        is_done = drift <= allowed
        jumps = bool((bend > 0.9 * _SHRINKAGE * bends[rows])[drift > allowed].any())
        if ((drift > np.maximum(allowed, (size + bend) / 20)) & (noise > (size + bend) / 200)).any():
            break  # it still grows, and rounding is about to hide that
        # A one-sided quotient's error is in proportion to the step (Richardson's extrapolation).
        slopes[rows] = np.where(
            (is_done & is_at_bound[rows])[:, None], slope + change / (_SHRINKAGE - 1), slope
        )
        bends[rows] = bend
        if not (rows := rows[~is_done]).size:
            return slopes
    if jumps:
        raise Jumps
    raise ValueError(f"its slope is infinite where {name} is {x[rows[bends[rows].argmax()]]:.6g}")


def _largest(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=1)
