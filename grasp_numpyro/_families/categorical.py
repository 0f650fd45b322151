"""The categorical family: each class has a linear predictor, and the probabilities are their softmax."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import log_softmax, softmax

from .._base.labels import listing
from .base import Outcomes, Parameters, Trials
from .categories import OverCategories, WithCategories
from .coupled_deviances import SoftmaxDeviance
from .deviance import Deviance
from .margins import Margins, selection


class Categorical(WithCategories):
    """η has a last axis of classes. No class is a reference: all have coefficients under the same prior."""

    name = "categorical"
    ratio_name = "odds ratio"
    scale_title = "the log odds of {y}, against {first}"
    ratio_title = "{ratio} for {y}, against {first}"
    takes_offset = False

    @property
    def predictor_shape(self) -> tuple[int, ...]:
        return (len(self.categories),) if self.categories else ()

    def find_categories(
        self, found: list[Any], declared: Sequence[Any] | None, is_ordered: bool
    ) -> list[Any]:
        if declared is not None:
            return [label for label in declared if label in set(found)]
        if len({isinstance(label, str) for label in found}) > 1:
            raise ValueError(f"y mixes text and numbers, as in {listing(found)}. Give it one type.")
        if broken := [label for label in found if isinstance(label, float)]:
            raise ValueError(
                f'y must hold classes for family="{self.name}", but holds measurements such as '
                f"{listing(broken)}. If each value is a class, pass pandas.Categorical(y)."
            )
        return sorted(found)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return _Softmax(eta, self.values)

    def margins(self, rows: Outcomes) -> Margins:
        count, classes = len(rows.y), len(self.categories)
        row = np.repeat(np.arange(count), classes - 1)
        own = self.positions(rows.y)[row]
        other = (own + np.tile(np.arange(1, classes), count)) % classes
        of_eta = tuple(selection(row, count, 1.0 * (own == k) - (other == k)) for k in range(classes - 1))
        return Margins(of_eta, np.zeros(len(row), dtype=bool))

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return softmax(eta, axis=-1)

    def as_mean(self, y: np.ndarray) -> np.ndarray:
        """Classes have no mean, so a response counts as 1 for its class and 0 for the others."""
        return 1.0 * (y[..., None] == self.values)

    def probabilities(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        return self.inverse_link(eta)

    def deviance(self, parameters: Parameters) -> Deviance:
        return SoftmaxDeviance()

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        places = np.broadcast_to(self.positions(y), eta.shape[:-1])[..., None]
        return np.take_along_axis(log_softmax(eta, axis=-1), places, -1)[..., 0]


class _Softmax(OverCategories):
    pytree_data_fields = ("logits",)

    def __init__(self, logits: Any, values: np.ndarray) -> None:
        self.logits = logits
        super().__init__(values, jnp.shape(logits)[:-1])

    def log_prob(self, value: Array) -> Array:
        # With the rows along the last axis, each operation is vectorised however few the classes are.
        logits = jnp.moveaxis(self.logits, -1, 0)
        logits -= jax.lax.stop_gradient(logits.max(axis=0, keepdims=True))
        is_own = jax.nn.one_hot(self.positions(value), len(logits), dtype=bool, axis=0)
        return jnp.where(is_own, logits, 0.0).sum(axis=0) - jnp.log(jnp.exp(logits).sum(axis=0))
