"""A family's deviance as a function of the linear predictor η, for projecting onto a submodel.

Half the deviance of η against a mean μ is `cumulant(η) − μ · natural(η)`, up to a term free of η. It is
linear in μ, so the η that is best on average over the posterior is the one that is best for the mean of μ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Protocol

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


class CoupledDeviance(Deviance, ABC):
    """A deviance whose second derivatives tie several values of η together: a row's classes, or a risk set.

    It has the methods of `Deviance`, for arrays of (draw, linear predictor, row). `mean` and `natural` may
    have another length along the second axis, over which their product is summed, and `cumulant` has length
    1 there. `slopes` gives the diagonal of the second derivatives, or a positive stand-in for it.

    Attributes:
        thresholds: The family's parameter, if any, whose elements are each taken from the model's one η to
            make the deviance's linear predictors. A projection fits it too.
    """

    thresholds: ClassVar[str | None] = None

    @abstractmethod
    def hessian(self, eta: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that multiplies a change in η by the second derivatives of half the deviance."""

    def link(self, parts: np.ndarray) -> np.ndarray:
        """Return the η of a mean prediction, given the log of the mean exponential of `log_odds_parts`."""
        return parts[0] - parts[1]
