"""A regression with its data, as the sampler takes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._families.partial_likelihood import TiledRiskSets
from .design import CompressedDesign
from .options import ModelOptions


@dataclass(frozen=True, eq=False)
class Problem:
    """A model's options, and checked arrays in the sampler's units.

    `X` is an array or one of the forms in `design.py`. Survival times come with their `risk_sets`.

    Attributes:
        units: If some priors or results are in the user's units, what one of those is for each coefficient.
        origins: For each random term, where the prior places its intercept along each of its effects.
        unshrunk: (combinations, columns). Any multiple of each may be added to β, under a flat prior.
        spanned: With `unshrunk`, marks the penalized columns that it leaves nothing of to shrink.
        spreads: If some columns are standardised together, each penalized column's own spread.
    """

    X: Any
    y: Any
    options: ModelOptions
    weights: Any = None
    offset: Any = None
    trials: Any = None
    risk_sets: TiledRiskSets | None = None
    units: Any = None
    unshrunk: Any = None
    spanned: Any = None
    spreads: Any = None
    origins: Any = ()

    @property
    def rows(self) -> float:
        """The number of rows that the data stand for."""
        if isinstance(self.X, CompressedDesign):
            return float(self.X.rows)
        return self.X.shape[0] if self.weights is None else float(np.sum(self.weights))
