"""The linear functions of η that a likelihood rewards, in terms of which separation is defined."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Margins:
    """The likelihood never falls along a direction that lowers no margin and leaves the fixed ones alone.

    Attributes:
        of_eta: For each linear predictor, margins × rows. With one predictor for each category, the last
            category's is taken as 0.
        is_fixed: Marks the margins that cannot grow either without the likelihood falling in the end.
        of_cutpoints: Margins × cutpoints, if the family has any.
    """

    of_eta: tuple[sparse.csr_array, ...]
    is_fixed: np.ndarray
    of_cutpoints: sparse.csr_array | None = None

    def at(self, eta: np.ndarray, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return margins × draws, given η as (row, draw) or (row, draw, category)."""
        predictors = [eta] if eta.ndim == 2 else np.moveaxis(eta[..., :-1] - eta[..., -1:], -1, 0)
        values: Any = sum(part @ each for part, each in zip(self.of_eta, predictors, strict=True))
        return values + (0.0 if self.of_cutpoints is None else self.of_cutpoints @ parameters["cutpoints"].T)


def selection(columns: np.ndarray, width: int, values: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return the matrix whose row i holds values[i] in columns[i], and nothing else."""
    entries = np.broadcast_to(values, len(columns)).astype(np.float64)
    return sparse.csr_array((entries, (np.arange(len(columns)), columns)), shape=(len(columns), width))
