"""What the rest of the package may ask of a response family."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpyro.distributions import Distribution

from .augmentation import Augmentation
from .deviance import Deviance

# The family's own parameters by name. Each broadcasts against the linear predictor.
Parameters = Mapping[str, Any]


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response, given its linear predictor η and the family's own parameters.

    A family must define the abstract methods. If it leaves out an optional one, what needs that method
    raises an error that says so. `distribution` is traced by JAX; the other methods work in NumPy, where a
    new shape of draws × rows costs no compilation.

    Attributes:
        name: The value of `family=`, which saved fits hold too.
        parameters: The names of its own parameters, in the order in which they are sampled and reported.
        link_scale: What η is, for an axis label. None if it is in the units of the response.
        ratio_name: What the exponential of a difference in η is. None if it has no meaning.
        has_scale: Whether y = η + σ · noise. Set by `LocationScale`.
        fits_from_moments: Whether the likelihood depends on the rows only through their means and
            cross-products, with σ² as the variance of the noise.
        is_discrete: Whether the response is a whole number.
        is_proportion: Whether the inverse link is a probability of success.
        is_binary: Whether the response has just two outcomes, which may be given as labels.
        takes_trials: Whether each row has a number of trials.
        augmentation: How the likelihood becomes Gaussian given auxiliary draws. None if it does not.
        distribution_type: The class that `distribution` returns. The kernel finds `augmentation` by it, in
            users' models too.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]] = ()
    link_scale: ClassVar[str | None] = "the linear predictor"
    ratio_name: ClassVar[str | None] = None
    has_scale: ClassVar[bool] = False
    fits_from_moments: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    is_proportion: ClassVar[bool] = False
    is_binary: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False
    augmentation: ClassVar[Augmentation | None] = None
    distribution_type: ClassVar[type | None] = None

    @abstractmethod
    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        """Raise a `ValueError` if some of the finite numbers in y cannot be responses."""

    @abstractmethod
    def separation_signs(self, y: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """Return +1 or −1 for a row whose likelihood keeps rising as η goes that way, and otherwise 0."""

    @abstractmethod
    def distribution(self, eta: Any, parameters: Parameters, trials: Any) -> Distribution:
        """Return the NumPyro distribution of the response."""

    @abstractmethod
    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean of the response, or of one trial."""

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Any) -> np.ndarray:
        """Return the log density or log probability of y, with its normalising constant."""

    def prior(self, name: str) -> Distribution:
        """Return the prior of one of `parameters`. That of σ is an option of the model instead."""
        raise self._lacks("prior", f"its parameter {name}")

    def mean(self, eta: np.ndarray, parameters: Parameters, trials: Any) -> np.ndarray:
        """Return the mean of the response; without `trials`, that of one trial."""
        with np.errstate(over="ignore"):
            mean = self.inverse_link(eta)
        return mean if trials is None else mean * trials

    def suits_augmentation(self, y: Any, weights: Any, trials: Any) -> bool:
        """Return whether `augmentation`, if there is one, pays on these data."""
        return True

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Any
    ) -> np.ndarray:
        """Draw a response for each η, as floats, since a count drawn from a prior may be huge. Optional."""
        raise self._lacks("sample", 'prior_predictive and predictions of kind="response"')

    def deviance(self, parameters: Parameters) -> Deviance:
        """Return the deviance at one value of each parameter. Optional."""
        raise self._lacks("deviance", "select")

    def projected_parameters(
        self, parameters: Parameters, full: np.ndarray, projected: np.ndarray, weights: np.ndarray
    ) -> Parameters:
        """Return one draw's parameters for a submodel, in which the signal that is left out becomes noise.

        `full` and `projected` are the rows' η under the draw and under its projection, and `weights` sum to
        1. Optional, and not needed by a family without parameters.
        """
        if self.parameters:
            raise self._lacks("projected_parameters", "select")
        return {}

    def _lacks(self, method: str, purpose: str) -> ValueError:
        return ValueError(f'family="{self.name}" does not define {method}, which is needed for {purpose}.')
