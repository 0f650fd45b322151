"""A family's deviance as a function of the linear predictor η, for projecting onto a submodel.

Half the deviance of η against a mean μ is `cumulant(η) − μ · natural(η)`, up to a term free of η. It is
linear in μ, so the η that is best on average over the posterior is the one that is best for the mean of μ.
"""

from typing import Protocol

import numpy as np


class Deviance(Protocol):
    """What a projection needs to know of a family."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        """Two stacked logs whose difference is η, and whose exponentials are linear in the mean."""

    def natural(self, eta: np.ndarray) -> np.ndarray:
        """The natural parameter."""

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        """The log normaliser."""

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of half the deviance against the mean `target`."""
