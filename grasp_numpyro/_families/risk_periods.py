"""The rows that are at risk together, in few enough sets to list them all."""

import numpy as np

# A period ends once about this share of the rows at risk is new, so a row is in 1 / share + 1 on average.
_RENEWED_SHARE = 0.25
# No sum of simple fractions meets this, so rounding does not decide where a period ends.
_PHASE = 1 / np.pi


def risk_periods(
    time: np.ndarray, entry: np.ndarray | None, strata: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each stratum's follow-up into periods, and return the row, period and weight of each stay in one.

    A period starts at a time of entry, and its rows share the weight of those that enter during it. So
    without late entry the periods are the strata, and the weights, which must be positive, stay as they are.
    """
    if entry is None:
        return np.arange(len(time)), strata, weights
    entries = np.unique(entry)
    enters, leaves = (
        strata.astype(int) * (len(entries) + 1) + entries.searchsorted(t) for t in (entry, time)
    )
    keys, first = np.unique(enters, return_inverse=True)
    stop, entering = keys.searchsorted(leaves), np.bincount(first, weights)
    at_risk = np.cumsum(entering - np.bincount(stop, weights, len(keys) + 1)[:-1])
    renewed = np.cumsum(share := entering / np.maximum(at_risk, entering))
    own_strata = keys // (len(entries) + 1)
    renewed -= (renewed - share)[own_strata.searchsorted(own_strata)]
    steps = np.floor(renewed / _RENEWED_SHARE + _PHASE)
    period = np.cumsum((np.diff(steps, prepend=-1) != 0) | (np.diff(own_strata, prepend=-1) != 0)) - 1
    first, lengths = period[first], period[stop - 1] - period[first] + 1
    rows = np.repeat(np.arange(len(time)), lengths)
    periods = np.arange(len(rows)) - (np.cumsum(lengths) - lengths - first)[rows]
    factors = np.bincount(first, weights) / np.bincount(periods, weights[rows])
    return rows, periods, weights[rows] * factors[periods]
