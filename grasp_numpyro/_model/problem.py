"""A regression with its data, as the sampler takes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._design.base import Design
from .._families.partial_likelihood import TiledRiskSets
from .options import ModelOptions


@dataclass(frozen=True, eq=False)
class Problem:
    """A model's options, and checked arrays in the sampler's units.

    Survival times come with their `risk_sets`.

    Attributes:
        units: If some priors or results are in the user's units, what one of those is for each coefficient.
        origins: For each random term, where the prior places its intercept along each of its effects.
        unshrunk: (combinations, columns). Any multiple of each may be added to β, under a flat prior.
        spanned: With `unshrunk`, marks the penalized columns that it leaves nothing of to shrink.
        spreads: If some columns are standardised together, each penalized column's own spread.
    """

    X: Design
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
        return float(self.X.rows if self.weights is None else np.sum(self.weights))
