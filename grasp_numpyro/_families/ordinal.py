"""The ordinal family: ordered grades, with P(grade ≤ k) = logistic(cutpoints[k] − η).

The probability of one grade, a difference of two logistics, is computed as the product
σ(upper − η) · σ(η − lower) · (1 − exp(lower − upper)), which does not cancel however large η is.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import expit, log_expit

from .._base.labels import listing
from .._base.special import softplus_pair
from .base import Outcomes, Parameters, Trials
from .categories import OverCategories, WithCategories
from .coupled_deviances import CumulativeDeviance
from .deviance import Deviance
from .margins import Margins, selection


class Ordinal(WithCategories):
    name = "ordinal"
    parameters = ("cutpoints",)
    link_scale = "the log odds of a higher grade"
    ratio_name = "odds ratio"
    ratio_title = "{ratio} for a higher grade of {y}"
    has_intercept = False

    def find_categories(
        self, found: list[Any], declared: Sequence[Any] | None, is_ordered: bool
    ) -> list[Any]:
        if declared is not None and is_ordered:
            return list(declared)
        if text := [label for label in found if isinstance(label, str)]:
            raise ValueError(
                f'family="{self.name}" needs the order of the grades, but y holds text with no order, '
                f"such as {listing(text)}. Pass pandas.Categorical(y, [lowest, ..., highest], ordered=True), "
                "or in a formula write C(y, levels=[...])."
            )
        if broken := [label for label in found if not isinstance(label, int)]:
            raise ValueError(
                f'y must be an ordered category or whole numbers for family="{self.name}", but holds '
                f"{listing(broken)}. If each value is a grade, pass pandas.Categorical(y, ordered=True)."
            )
        return sorted(found)

    def prior(self, name: str) -> dist.Distribution:
        return _SortedLogistics(len(self.categories) - 1)

    def distribution(self, eta: Array, parameters: Parameters, trials: Trials) -> dist.Distribution:
        return _CumulativeLogit(eta, parameters["cutpoints"], self.values)

    def margins(self, rows: Outcomes) -> Margins:
        # A grade that no row has does not keep its cutpoints apart, so one of them stands for both.
        present, rank = np.unique(self.positions(rows.y), return_inverse=True)
        above, below = np.flatnonzero(rank > 0), np.flatnonzero(rank < len(present) - 1)
        signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        cutpoints = present[np.r_[rank[above] - 1, rank[below]]]
        return Margins(
            (selection(np.r_[above, below], len(rank), signs),),
            np.zeros(len(signs), dtype=bool),
            selection(cutpoints, len(self.categories) - 1, -signs),
        )

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        """The odds of a higher grade, relative to η = 0. The mean needs the cutpoints too."""
        return np.exp(eta)

    def mean(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """The expected grade."""
        return self.values[0] + expit(eta[..., None] - parameters["cutpoints"]) @ np.diff(self.values)

    def probabilities(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        ends = _with_infinite_ends(parameters["cutpoints"])
        lower, upper, eta = ends[..., :-1], ends[..., 1:], eta[..., None]
        return expit(upper - eta) * expit(eta - lower) * -np.expm1(lower - upper)

    def deviance(self, parameters: Parameters) -> Deviance:
        return CumulativeDeviance()

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        ends, grade = _with_infinite_ends(parameters["cutpoints"]), self.positions(y)

        def of_grade(table: np.ndarray) -> np.ndarray:
            shape = np.broadcast_shapes(table.shape[:-1], grade.shape)
            places = np.broadcast_to(grade, shape)[..., None]
            return np.take_along_axis(np.broadcast_to(table, (*shape, table.shape[-1])), places, -1)[..., 0]

        with np.errstate(divide="ignore"):
            log_width = of_grade(np.log(-np.expm1(-np.diff(ends))))
        return (
            log_expit(of_grade(ends[..., 1:]) - eta) + log_expit(eta - of_grade(ends[..., :-1])) + log_width
        )


def _with_infinite_ends(cutpoints: np.ndarray) -> np.ndarray:
    end = np.full((*cutpoints.shape[:-1], 1), np.inf)
    return np.concatenate([-end, cutpoints, end], axis=-1)


class _SortedLogistics(dist.Distribution):
    """Independent standard logistic draws in rising order.

    As cutpoints they give the grades' probabilities at η = 0 a flat Dirichlet distribution, which is proper
    also for a grade that no row has.
    """

    support = dist.constraints.ordered_vector

    def __init__(self, count: int) -> None:
        super().__init__((), (count,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.sort(jax.random.logistic(key, self.shape(sample_shape)), axis=-1)

    def log_prob(self, value: Array) -> Array:
        below, above = softplus_pair(value)
        return math.lgamma(self.event_shape[0] + 1) - jnp.sum(below + above, axis=-1)


class _CumulativeLogit(OverCategories):
    """NumPyro's `OrderedLogistic` subtracts probabilities, and computes those of every grade in every row."""

    pytree_data_fields = ("eta", "cutpoints")

    def __init__(self, eta: Any, cutpoints: Any, values: np.ndarray) -> None:
        self.eta, self.cutpoints = eta, cutpoints
        super().__init__(values, jnp.shape(eta))

    def log_prob(self, value: Array) -> Array:
        cutpoints, grade = self.cutpoints, self.positions(value)
        log_width = jnp.log(-jnp.expm1(cutpoints[:-1] - cutpoints[1:]))
        table = jnp.stack([jnp.pad(cutpoints, (1, 0)), jnp.pad(cutpoints, (0, 1)), jnp.pad(log_width, 1)], -1)
        lower, upper, total = jnp.unstack(table.at[grade].get(mode="clip"), axis=-1)
        # log σ(x) = min(x, 0) − log(1 + exp(−|x|)), and the two logarithms are taken as one.
        product = jnp.ones(())
        for x, applies in ((self.eta - lower, grade > 0), (upper - self.eta, grade < len(cutpoints))):
            total += jnp.where(applies & (x < 0), x, 0.0)
            product *= 1 + jnp.where(applies, jnp.exp(jnp.where(x < 0, x, -x)), 0.0)
        return total - jnp.log(product)
