"""Harrell's concordance: of two rows at risk together, does the one with the higher risk fail first?"""

import numpy as np

from .._base.blocks import blocks_of
from .._data.rows import Rows


def concordant_pairs(rows: Rows, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each event: the weight of the rows that outlive it with a lower risk, and of all that outlive it.

    Those are at risk at its time, in its stratum, and have no event then. An equal risk counts as half.
    """
    count, is_event = len(rows.y), np.asarray(rows.event) == 1
    weights = np.ones(count) if rows.weights is None else rows.weights
    events, concordant, compared = np.flatnonzero(is_event), np.zeros(count), np.zeros(count)
    for block in blocks_of(len(events), count):
        some = events[block]
        times = rows.y[some, None]
        outlives = (rows.y > times) | ((rows.y == times) & ~is_event)
        if rows.entry is not None:
            outlives &= rows.entry < times
        if rows.strata is not None:
            outlives &= rows.strata == rows.strata[some, None]
        compared[some] = outlives @ weights
        concordant[some] = (outlives * (1 + np.sign(risk[some, None] - risk))) @ weights / 2
    return concordant, compared
