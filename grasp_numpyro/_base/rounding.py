"""Numbers that differ only by rounding, such as 0.1 + 0.2 and 0.3, or two differences of ages."""

import numpy as np

from .revisions import revised


@revised
def merged(values: np.ndarray) -> np.ndarray:
    """Give each run of numbers that differ only by rounding the one value that has the fewest digits."""
    distinct, positions = np.unique(values, return_inverse=True)
    is_same = _are_same(distinct[:-1], distinct[1:], distinct)
    if not is_same.any():
        return values
    runs = np.r_[0, np.cumsum(~is_same)]
    digits, tied = np.zeros(len(distinct)), np.bincount(runs)[runs] > 1
    digits[tied] = [len(repr(value)) for value in distinct[tied].tolist()]
    shortest = np.lexsort((digits, runs))[np.searchsorted(runs, runs)]
    return distinct[shortest][positions]


def at_known(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Replace each number by the nearest of the `known` ones, if only rounding sets the two apart."""
    known = np.unique(known)
    after = np.minimum(np.searchsorted(known, values), len(known) - 1)
    below, above = known[np.maximum(after - 1, 0)], known[after]
    nearest = np.where(np.abs(values - below) < np.abs(values - above), below, above)
    return np.where(_are_same(values, nearest, known), nearest, values)


def count_outside(values: np.ndarray, lower: float, upper: float) -> int:
    """Count the numbers that lie outside a range by more than rounding."""
    beyond = at_known(values[(values < lower) | (values > upper)], np.array([lower, upper], float))
    return int(np.count_nonzero((beyond < lower) | (beyond > upper)))


@np.errstate(invalid="ignore")
def _are_same(first: np.ndarray, second: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Subtraction loses digits, so five may be wrong, if that is far less than the `distinct` ones differ."""
    size, widest = np.abs(second), np.diff(distinct[np.isfinite(distinct)]).max(initial=0)
    is_zero = (first == 0) | (second == 0)
    last_bits = 2 * np.finfo(float).eps * np.where(is_zero, widest, size)
    is_near = np.abs(first - second) <= np.maximum(np.minimum(1e-11 * size, 1e-6 * widest), last_bits)
    # Whole numbers are exact, and large ones may be identifiers.
    return is_near & np.isfinite(size) & ((first % 1 != 0) | (second % 1 != 0))
