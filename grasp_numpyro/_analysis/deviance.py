"""Deviances of the binomial and count families as functions of the linear predictor η.

Half the deviance of η against a mean μ is `cumulant(η) − μ · natural(η)`, up to a term free of η. It is
linear in μ, so the η that is best on average over the posterior is the one that is best for the mean of μ.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, log_expit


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


class BinomialDeviance:
    """One trial with the logit link."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([log_expit(eta), log_expit(-eta)])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.logaddexp(0.0, eta)

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(eta)
        return chance - target, chance * expit(-eta)


class PoissonDeviance:
    """A count with the log link."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def log_odds_parts(self, eta: np.ndarray) -> np.ndarray:
        return np.stack([eta, np.zeros_like(eta)])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate - target, rate


@dataclass(frozen=True)
class NegativeBinomialDeviance(PoissonDeviance):
    """A count with the log link and variance μ + μ² / dispersion."""

    dispersion: float

    def natural(self, eta: np.ndarray) -> np.ndarray:
        return log_expit(eta - np.log(self.dispersion))

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return -self.dispersion * log_expit(np.log(self.dispersion) - eta)

    def slopes(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = eta - np.log(self.dispersion)
        chance, rest = expit(odds), expit(-odds)
        return self.dispersion * chance - target * rest, (self.dispersion + target) * chance * rest
