"""The rows of a regression: design, response, weights, offset and trials, read and checked together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._families.base import Family
from .._families.support import not_counts, refuse_values
from .._families.table import refuse_idle_row_options
from .centring import total_weight
from .inputs import Matrix, read_vector

SURVIVAL_OPTIONS = ("event", "entry", "strata")
ROW_OPTIONS = ("weights", "offset", "trials", *SURVIVAL_OPTIONS)


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked data in the user's units. All is float64, except that a wide X may be int8 or float32.

    Classes and grades are the family's `values`. An `event` is 0 or 1, and `strata` count from 0.
    """

    X: Matrix
    y: np.ndarray
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    event: np.ndarray | None = None
    entry: np.ndarray | None = None
    strata: np.ndarray | None = None

    def take(self, positions: np.ndarray | slice) -> "Rows":
        """Return some of the rows."""
        return Rows(**{name: part[positions] for name, part in vars(self).items() if part is not None})

    def in_float64(self) -> "Rows":
        """Return the rows with X in float64, as any arithmetic within X needs."""
        return replace(self, X=self.X.astype(float, copy=False))

    def counted(self) -> "Rows":
        """Return the rows that count: those whose weight and number of trials are not zero."""
        keep = self.counts()
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def counts(self) -> np.ndarray:
        """Mark the rows that `counted` keeps."""
        keep = np.ones(len(self.y), dtype=bool)
        for part in (self.weights, self.trials):
            if part is not None:
                keep &= part > 0
        return keep

    def observations(self) -> np.ndarray:
        """Return how many single outcomes each row stands for: its weight times its trials."""
        factors = (part for part in (self.weights, self.trials) if part is not None)
        return np.prod([np.ones(len(self.y)), *factors], axis=0)

    def total_weight(self) -> float:
        """Return the number of rows that these stand for."""
        return total_weight(len(self.y), self.weights)

    def y_less_offset(self) -> np.ndarray:
        """Return what the coefficients have to explain under an identity link."""
        return self.y if self.offset is None else self.y - self.offset


def read_weights(weights: Any, count: int, index: pd.Index | None) -> np.ndarray | None:
    """Read the rows' weights, of whatever type."""
    if weights is None:
        return None
    values = read_vector(weights, "weights", count, index)
    refuse_values(values, values < 0, "weights must not be negative")
    return values


def read_offset(offset: Any, count: int, index: pd.Index | None) -> np.ndarray | None:
    """Read a known term of the linear predictor."""
    return None if offset is None else read_vector(offset, "offset", count, index)


def read_trials(trials: Any, family: Family, count: int, index: pd.Index | None) -> np.ndarray | None:
    """Read the binomial family's number of trials."""
    if trials is None:
        return None
    refuse_idle_row_options(family, trials=trials)
    values = read_vector(trials, "trials", count, index)
    refuse_values(values, not_counts(values), "trials must be whole numbers that are not negative")
    return values
