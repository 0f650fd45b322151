"""What the rest of the package may ask of a response family."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from .._base.labels import Label
from .augmentation import Augmentation
from .deviance import Deviance
from .margins import Margins, selection

# The family's own parameters by name. Each broadcasts against the linear predictor, but for a last axis of
# its own, such as that of the cutpoints.
Parameters = Mapping[str, Any]
# The number of trials in each row. None unless the family takes them.
Trials = np.ndarray | None


class Outcomes(Protocol):
    """What a family may read of the rows. All but `y` may be None."""

    @property
    def y(self) -> np.ndarray: ...
    @property
    def weights(self) -> np.ndarray | None: ...
    @property
    def offset(self) -> np.ndarray | None: ...
    @property
    def trials(self) -> np.ndarray | None: ...


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response, given its linear predictor η and the family's own parameters.

    A family must define the abstract methods. If it leaves out an optional one, what needs that method
    raises an error that says so. `distribution` is traced by JAX; the other methods work in NumPy, where a
    new shape of draws × rows costs no compilation.

    Attributes:
        name: The value of `family=`, which saved fits hold too.
        parameters: The names of its own parameters, in the order in which they are sampled and reported.
        link_scale: What η is, for an axis label.
        ratio_name: What the exponential of a difference in η is. None if it has no meaning.
        mean_title, scale_title, ratio_title: Templates for the labels of the mean, of η and of a ratio.
        has_scale: Whether y = η + σ · noise. Set by `LocationScale`.
        has_log_link: Whether the mean of the response is exp(η).
        fits_from_moments: Whether the likelihood depends on the rows only through their means and
            cross-products, with σ² as the variance of the noise.
        fits_from_blocks: Whether it can be fitted in a few passes over rows that stay on Dask's workers. Its
            log density must be concave in η, and its own parameters positive numbers.
        is_discrete: Whether the response is a whole number.
        is_proportion: Whether the inverse link is a probability of success.
        is_binary: Whether the response has just two outcomes, which may be given as labels.
        is_non_negative: Whether a negative response is impossible, for a response that is not a class.
        is_survival: Whether the response is a time with an event, and the likelihood that of `RiskSets`.
        has_intercept: Whether the model can have one. If not, something else absorbs a shift of η.
        takes_trials: Whether each row has a number of trials.
        takes_precisions: Whether the noise has a dispersion, which `at_precision` divides by a row's weight.
        takes_offset: Whether an offset has a meaning.
        augmentation: How the likelihood becomes Gaussian given auxiliary draws. None if it does not.
        distribution_types: The class that `distribution` returns, and any other with that density. The kernel
            finds `augmentation` by them, in users' models too.
        categories: The labels of the classes or grades, once a `WithCategories` has read a response.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]] = ()
    link_scale: ClassVar[str] = "the linear predictor"
    ratio_name: ClassVar[str | None] = None
    mean_title: ClassVar[str] = "{mean} of {y}"
    scale_title: ClassVar[str] = "{link} of {y}"
    ratio_title: ClassVar[str] = "{ratio} for {y}"
    has_scale: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = False
    fits_from_moments: ClassVar[bool] = False
    fits_from_blocks: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    is_proportion: ClassVar[bool] = False
    is_binary: ClassVar[bool] = False
    is_non_negative: ClassVar[bool] = False
    is_survival: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True
    takes_trials: ClassVar[bool] = False
    takes_precisions: ClassVar[bool] = False
    takes_offset: ClassVar[bool] = True
    augmentation: ClassVar[Augmentation | None] = None
    distribution_types: ClassVar[tuple[type, ...]] = ()

    categories: tuple[Label, ...] = ()

    @property
    def predictor_shape(self) -> tuple[int, ...]:
        """The last axes of η: none, or one if each category has a linear predictor."""
        return ()

    @abstractmethod
    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        """Raise a `ValueError` if some of the finite numbers in y cannot be responses."""

    @abstractmethod
    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> Distribution:
        """Return the NumPyro distribution of the response."""

    @abstractmethod
    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean of the response, or of one trial."""

    @abstractmethod
    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        """Return the log density or log probability of y, with its normalising constant."""

    def separation_signs(self, y: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """Return +1 or −1 for a row whose likelihood keeps rising as η goes that way, and otherwise 0."""
        return np.zeros(len(y))

    def margins(self, rows: Outcomes) -> Margins:
        """Return what separation would raise. For one η and independent rows, `separation_signs` says it."""
        signs, count = self.separation_signs(rows.y, rows.trials), len(rows.y)
        return Margins((selection(np.arange(count), count, signs + (signs == 0)),), signs == 0)

    def level(self, rows: Outcomes) -> float:
        """Return a constant that the sampler adds to the offset, where the model can absorb it."""
        if self.has_intercept or rows.offset is None:
            return 0.0
        return -float(np.average(rows.offset, weights=rows.weights))

    def prior(self, name: str) -> Distribution:
        """Return the prior of one of `parameters`. That of σ is an option of the model instead."""
        raise self._lacks("prior", f"its parameter {name}")

    def at_precision(self, parameters: Parameters, precision: np.ndarray | float) -> Parameters:
        """Return the parameters of noise whose variance is divided by `precision`. Other keys stay."""
        return parameters

    def mean(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Return the mean of the response; without `trials`, that of one trial."""
        with np.errstate(over="ignore"):
            mean = self.inverse_link(eta)
        return mean if trials is None else mean * trials

    def as_mean(self, y: np.ndarray) -> np.ndarray:
        """Return responses in the form of which `mean` is the expectation."""
        return y

    def noise_variance(self, parameters: Parameters) -> np.ndarray | float | None:
        """Return the variance against which R² sets that of η. With None it uses the residuals instead."""
        return None

    def probabilities(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the probability of each class or grade, along a last axis. Optional."""
        raise self._lacks("probabilities", 'predictions of kind="probability"')

    def suits_augmentation(self, y: Any, weights: Any, trials: Any) -> bool:
        """Return whether `augmentation`, if there is one, pays on these data."""
        return self.augmentation is None or self.augmentation.pays(y, trials, weights)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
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
