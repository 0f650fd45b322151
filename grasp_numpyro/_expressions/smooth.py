"""One call of `s` in a formula: its arguments, and the spline that it keeps from the training rows."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import whole_number
from .._base.labels import listing
from .._base.revisions import revised
from .._base.rounding import count_outside, merged
from .._base.warnings import warn
from .._notation.limits import MAX_SMOOTH_KNOTS, require_within
from .frames import kind_of
from .splines import Spline, learn_spline
from .undefined import UndefinedRows

KNOTS = 12
ADAPTIVE_KNOTS = 128
# The name of a smooth's first column, unless it is cyclic.
LINEAR = "linear"
# mgcv's names. In one dimension its plain bases are all close to a cubic spline, which stands for them here.
_PLAIN, _CYCLIC, _ADAPTIVE = ("cr", "cs", "tp", "ts", "ps"), ("cc", "cp"), ("ad",)


class Smooth:
    """The smooth of a column whose text is `name`, with the formula's other arguments."""

    def __init__(self, x: Any, name: str, k: Any = None, bs: Any = "cr", period: Any = None) -> None:
        if not isinstance(bs, str) or bs not in (*_PLAIN, *_CYCLIC, *_ADAPTIVE):
            hint = ". For a random effect, write (1 | g)" * (bs == "re")
            raise ValueError(f'bs must be "cr", "cc" (cyclic) or "ad" (adaptive), not {bs!r}{hint}')
        self._is_local, self._is_cyclic = bs in _ADAPTIVE, bs in _CYCLIC or period is not None
        self._k = (ADAPTIVE_KNOTS if self._is_local else KNOTS) if k is None else whole_number(k, "k", 2)
        require_within(self._k, MAX_SMOOTH_KNOTS, "its k is {}", "Use a smaller one.")
        if period is not None and not (isinstance(period, Real) and 0 < float(period) < np.inf):
            raise ValueError(f"period must be a number above 0, not {period!r}")
        if np.ndim(x) != 1 or kind_of(column := pd.Series(x)) != "numbers":
            raise TypeError(
                f"{name} must be one column of numbers. For a curve in each level of a factor g, write "
                "s(x, by=g)"
            )
        self._x, self._name = column.to_numpy(np.float64, na_value=np.nan), name
        self._period = None if period is None else float(period)
        if (bad := ~np.isfinite(self._x)).any():
            raise UndefinedRows(
                f"{name} is not finite in {bad.sum()} rows, where it is {listing(self._x[bad])}", bad
            )

    def learn(self, state: dict[str, Any], counts: np.ndarray | None) -> pd.DataFrame:
        """Return the columns of the training rows, and put the spline in `state`."""
        period = self._period
        if self._is_cyclic and period is None:
            period = period_of_data(self._x, counts, self._name)
        spline = learn_spline(self._x, self._k, period, self._is_local, counts)
        state.update(vars(spline), lower=self._x.min(), upper=self._x.max())
        return self._columns(spline)

    def apply(self, state: dict[str, Any]) -> pd.DataFrame:
        """Return the columns of any rows, with the `state` from training."""
        lower, upper = state["lower"], state["upper"]
        if not state["cyclic"] and (count := count_outside(self._x, lower, upper)):
            warn(
                f"{count} of {len(self._x)} rows lie outside the range of {self._name} in training, "
                f"{lower:.6g} to {upper:.6g}. Its smooth goes on there as a straight line."
            )
        return self._columns(Spline(state["knots"], state["values"], state["cyclic"]))

    def _columns(self, spline: Spline) -> pd.DataFrame:
        names: list[Any] = [LINEAR] * (not spline.cyclic) + list(range(1, spline.values.shape[1] + 1))
        return pd.DataFrame(spline(self._x), columns=names[: spline.values.shape[1]], copy=False)


@revised
def period_of_data(x: np.ndarray, counts: np.ndarray | None, name: str) -> float | None:
    """The ends of the data meet, as in mgcv, unless they are steps such as months or hours."""
    values = np.unique(merged(x))
    if len(values) == 1:
        return None
    lower, upper, step = values[0], values[-1], np.diff(values).min()
    steps, is_whole = (values - lower) / step, not (values % 1).any()
    has_ties = round(len(x) if counts is None else counts.sum()) > len(values)
    if not is_whole and not (has_ties and np.abs(steps - steps.round()).max() < 1e-3):
        return float(upper - lower)
    step = np.gcd.reduce(np.diff(values).astype(np.int64)) if is_whole else step
    warn(
        f"In the cyclic smooth of {name}, {lower:g} comes one step after {upper:g}, whereas mgcv "
        f"takes {lower:g} and {upper:g} for the same point. Write period={upper - lower + step:g} to "
        "confirm this, or give another period."
    )
    return float(upper - lower + step)
