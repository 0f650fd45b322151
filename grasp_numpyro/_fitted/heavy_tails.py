"""Estimates of quantities that hold draws from the prior, and so may have no moments."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .fitted import Fitted
from .tables import estimates


def estimates_with_tails(
    draws: np.ndarray, is_heavy: np.ndarray, prob: float, median: bool = False
) -> pd.DataFrame:
    """Return `estimates`. As in `predict`, a heavy quantity has its median and half its 68% interval."""
    table = estimates(draws, prob, median)
    if is_heavy.any():
        central = estimates(draws[:, is_heavy], 2 * ndtr(1.0) - 1, median=True)
        table.loc[is_heavy, "mean"] = central["median"].to_numpy()
        table.loc[is_heavy, "sd"] = (central["upper"] - central["lower"]).to_numpy() / 2
    return table


def heavy_columns(fitted: Fitted, coefficients: Callable[[Fitted], np.ndarray]) -> np.ndarray:
    """Mark the columns whose `coefficients` are the prior's, for a level that some imputed frames lack."""
    if fitted.unseen is None:
        return np.zeros(len(fitted.labels), bool)
    return (coefficients(fitted.whole()) != coefficients(fitted)).reshape(-1, len(fitted.labels)).any(axis=0)
