"""Statistics of rows that each stand for a count of rows: what they would be if the rows were repeated."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._base.resources import require_memory

# The name of the columns' index, by which a part such as x[g == "a"] is known to hold positions of rows.
POSITION = "row position"


def quantiles(x: Any, counts: np.ndarray, shares: Any) -> np.ndarray:
    """Return `numpy.quantile` of the repeated values.

    That interpolates between two neighbours in rank, and so is the mean over one unit of rank, which also
    has a meaning for counts that are not whole.
    """
    values, positions = np.unique(np.asarray(x, dtype=np.float64), return_inverse=True)
    ends = np.cumsum(np.bincount(positions, counts))
    unit = min(1.0, ends[-1] / 2)

    def at(share: float) -> float:
        if not 0 <= share <= 1:
            raise ValueError(f"a quantile must be between 0 and 1, not {share}")
        if share in (0, 1):
            return values[-int(share)]
        start = share * (ends[-1] - unit)
        first, last = np.searchsorted(ends, [start, start + unit], "right")
        steps = np.diff(values[first : last + 1])
        return values[first] + steps @ (start + unit - ends[first:][: len(steps)]) / unit

    return np.vectorize(at, otypes=[float])(shares)


def variance(x: Any, counts: np.ndarray, ddof: float, centre: Any = None) -> Any:
    """Return the mean square of each column about `centre`, or else about its mean."""
    deviations = x - (np.average(x, axis=0, weights=counts) if centre is None else centre)
    # Weights that add up to no more than that are refused later, with their own reason.
    return counts @ deviations**2 / (counts.sum() - ddof * (counts.sum() > ddof))


def statistic(
    function: Any, args: list[Any], kwargs: dict[str, Any], counts: np.ndarray
) -> Callable[[], Any] | None:
    """Return a stand-in for a call of NumPy or pandas that summarises a column, if there is one."""
    name, owner = getattr(function, "__name__", ""), getattr(function, "__self__", None)
    if isinstance(owner, pd.Series | np.ndarray):
        args = [owner, *args]
    elif function is not getattr(np, name, None) and function not in (len, min, max, sum):
        return None
    column, others = (args[0], args[1:]) if args else (None, [])
    if isinstance(column, pd.Series) and column.index.name == POSITION:
        counts = counts[column.index]
    elif not isinstance(column, pd.Series | np.ndarray) or column.shape != counts.shape:
        return None
    is_pandas = isinstance(owner, pd.Series)
    if (name := name.removeprefix("nan")) in ("min", "max", "nunique") and not others:
        return lambda: function(*args[owner is column :], **kwargs)
    if name == "len":
        return counts.sum
    if column.dtype.kind not in "biuf" or pd.isna(column).all():
        return None
    x = np.asarray(column, dtype=np.float64)
    if np.isnan(x).any():
        if not is_pandas and name == function.__name__:
            return None
        x, counts = x[~np.isnan(x)], counts[~np.isnan(x)]
    options = {key: value for key, value in kwargs.items() if key not in ("axis", "skipna")}
    options |= zip(["q", "other"], others, strict=False)
    match name, *options:
        case ["mean" | "average"]:
            return lambda: np.average(x, weights=counts)
        case ["sum"]:
            return lambda: counts @ x
        case ["var" | "std"] | ["var" | "std", "ddof"]:
            return lambda: (
                variance(x, counts, options.get("ddof", is_pandas)) ** (1 if name == "var" else 0.5)
            )
        case ["median"] | ["quantile" | "percentile", "q"]:
            shares = np.divide(options.get("q", 0.5), 100 if name == "percentile" else 1)
            values = quantiles(x, counts, shares)[()]
            return lambda: pd.Series(values, shares) if is_pandas and shares.ndim else values
    return None


def are_whole(counts: np.ndarray) -> bool:
    """Whether rows can be repeated so often."""
    return bool((counts % 1 == 0).all())


def repeated(column: pd.Series, counts: np.ndarray) -> pd.Series:
    """Return each value as often as it counts, for a function that `statistic` does not know."""
    require_memory(
        32.0 * counts.sum(),
        f"The {counts.sum():,.0f} rows that the weights stand for",
        "Compute the term's constants yourself, and write them as numbers.",
    )
    return pd.Series(column.array.repeat(counts.astype(np.int64)), name=column.name)
