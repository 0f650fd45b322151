"""Likelihoods that are Gaussian in their linear parameter, at once or given auxiliary draws.

A weight is a power of the likelihood. Each form is exp(−precision · (target − linear)² / (2 scale²)).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .polya_gamma import polya_gamma, polya_gamma_one

# A Pólya–Gamma draw costs in proportion to its count, and large counts make the augmented chain slow.
LARGEST_MEAN_COUNT = 30
# So do rare events (Johndrow, Smith, Pillai and Dunson, 2019).
_LEAST_EVENT_RATE = 0.01


class Observations(NamedTuple):
    """A site's values with its distribution's parameters, as vectors or scalars. `weight` may be None."""

    value: Array
    linear: Array
    scale: Any
    shape: Any
    weight: Any


class Augmentation(NamedTuple):
    """The names of a distribution's parameters, and the draw of its precisions and targets.

    `draw` is None where there is nothing to draw. `pays` takes the values, the shape parameter and the
    weights, and says whether the augmented chain mixes well enough to prefer it.
    """

    label: str
    linear: str
    scale: str | None
    shape: str | None
    draw: Callable[[Array, Observations], tuple[Array, Array]] | None
    pays: Callable[[Any, Any, Any], bool] = lambda *_: True


def _mean(values: Any, weights: Any) -> float:
    return float(np.nanmean(np.asarray(values) * (1.0 if weights is None else weights)))


def has_small_counts(counts: Any, _: Any, weights: Any) -> bool:
    """Counts that are not known yet are given the benefit of the doubt. Weights multiply them."""
    return isinstance(counts, jax.core.Tracer) or _mean(counts, weights) <= LARGEST_MEAN_COUNT


def has_few_trials_and_common_events(successes: Any, trials: Any, weights: Any) -> bool:
    """The same for trials, of which None means one a row, and neither outcome may be rare."""
    trials = 1.0 if trials is None else trials
    if isinstance(successes, jax.core.Tracer) or isinstance(trials, jax.core.Tracer):
        return has_small_counts(trials, None, weights)
    events, total = _mean(successes, weights), _mean(trials, weights)
    return total <= LARGEST_MEAN_COUNT and min(events, total - events) >= _LEAST_EVENT_RATE * total


def weight_of(data: Observations) -> Any:
    """The power of each value's likelihood."""
    return 1.0 if data.weight is None else data.weight


def draw_logistic(key: Array, data: Observations, total: Any) -> tuple[Array, Array]:
    """For e^(value·ψ) / (1 + e^ψ)^total, precision ~ PG(total, ψ) (Polson, Scott and Windle, 2013).

    A `total` of None means 1, which has a faster draw.
    """
    if total is None and data.weight is None:
        precision = polya_gamma_one(key, data.linear)
        return precision, (data.value - 0.5) / precision
    total = 1.0 if total is None else total
    precision = polya_gamma(key, jnp.broadcast_to(weight_of(data) * total, data.linear.shape), data.linear)
    return precision, weight_of(data) * (data.value - total / 2) / jnp.where(precision > 0, precision, 1)
