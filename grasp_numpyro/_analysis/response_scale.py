"""What marginal effects are effects on: the mean, each category's probability, or survival."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._families.table import family_choices
from .._results.container import InferenceData, required_rows, whole_fit
from .._results.draws import Draws
from .baseline_hazard import BaselineHazard, read_times

# The step in the linear predictor at which the response is differentiated.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class ResponseScale:
    """Its methods take (row, draw) and any classes, and give (row, draw, quantity).

    Attributes:
        labels: A row for each quantity, with its category or time if there is one.
    """

    draws: Draws
    labels: pd.DataFrame
    baseline: BaselineHazard | None = None
    strata: Any = None

    @classmethod
    def of(cls, idata: InferenceData, times: Any, strata: np.ndarray) -> "ResponseScale":
        """`strata` are those of the rows that will be averaged."""
        record, posterior = whole_fit(idata)
        draws = Draws.of(family := record.options.family, posterior)
        if not family.is_survival:
            if times is not None:
                raise ValueError(f"times is only for {family_choices(lambda other: other.is_survival)}.")
            classes = pd.DataFrame({"category": family.categories})
            return cls(draws, classes if family.categories else pd.DataFrame(index=[0]))
        rows = required_rows(idata, "The baseline hazard")
        times = read_times(np.median(rows.y[(rows.event == 1) & rows.counts()]) if times is None else times)
        baseline = BaselineHazard.of(draws, rows, 0, times)
        baseline.warn_beyond_follow_up(strata, times)
        return cls(draws, pd.DataFrame({"time": times}), baseline, strata)

    def at(self, eta: np.ndarray, chunk: slice) -> np.ndarray:
        if self.baseline is not None:
            return self.baseline.survival(eta, self.strata[chunk], self.labels["time"].to_numpy())
        if self.draws.family.categories:
            return self.draws.probabilities(eta)
        return self.draws.mean(eta, None)[..., None]

    def slope(self, eta: np.ndarray, direction: np.ndarray, chunk: slice) -> np.ndarray:
        """The derivative as η moves along `direction`."""
        size = np.abs(direction).max(axis=tuple(range(2, eta.ndim)), keepdims=True)
        step = _STEP / 2 * direction / np.where(size > 0, size, 1.0)
        return (self.at(eta + step, chunk) - self.at(eta - step, chunk)) * np.atleast_3d(size) / _STEP
