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


class Observations(NamedTuple):
    """A site's values with its distribution's parameters, as vectors or scalars. `weight` may be None."""

    value: Array
    linear: Array
    scale: Any
    shape: Any
    weight: Any


class Augmentation(NamedTuple):
    """The names of a distribution's parameters, and the draw of its precisions and targets.

    `draw` is None where there is nothing to draw. `counts` takes the distribution and its value, and
    gives the counts whose size decides whether augmenting pays.
    """

    label: str
    linear: str
    scale: str | None
    shape: str | None
    draw: Callable[[Array, Observations], tuple[Array, Array]] | None
    counts: Callable[[Any, Any], Any] | None = None


def counts_suit_augmentation(counts: Any) -> bool:
    """Counts that are not known yet are given the benefit of the doubt."""
    return isinstance(counts, jax.core.Tracer) or bool(np.mean(np.asarray(counts)) <= LARGEST_MEAN_COUNT)


def weighted_counts_suit_augmentation(counts: Any, weights: Any) -> bool:
    """The same for rows with weights, which multiply the counts."""
    return counts_suit_augmentation(counts if weights is None else counts * weights)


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
