"""Likelihoods that are Gaussian in their linear parameter, at once or given auxiliary draws.

A weight is a power of the likelihood. Each form is exp(−precision · (target − linear)² / (2 scale²)).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .._base import random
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


def _weight(data: Observations) -> Any:
    return 1.0 if data.weight is None else data.weight


def _student_t(key: Array, data: Observations) -> tuple[Array, Array]:
    """precision ~ Gamma(weight (df + 1)/2, rate (df + residual²)/2), times df/df: a gamma scale mixture."""
    weight, residual = _weight(data), (data.value - data.linear) / data.scale
    concentration = jnp.broadcast_to(weight * (data.shape + 1) / 2, residual.shape)
    return 2 * jnp.exp(random.log_gammas(key, concentration)) / (data.shape + residual**2), data.value


def _laplace(key: Array, data: Observations) -> tuple[Array, Array]:
    """precision ~ InverseGaussian(mean weight/|residual|, shape weight²), by Michael, Schucany and Haas."""
    normal_key, uniform_key = random.split(key)
    weight = _weight(data)
    inverse_mean = weight * jnp.abs(data.value - data.linear) / data.scale
    half = random.normals(normal_key, inverse_mean.shape) ** 2 / 2
    # The reciprocal of the smaller root, in a form that holds as the residual goes to 0.
    inverse = inverse_mean + half + jnp.sqrt(half * (half + 2 * inverse_mean))
    smaller = random.uniforms(uniform_key, half.shape) * (inverse + inverse_mean) < inverse
    return weight**2 * jnp.where(smaller, 1 / inverse, inverse / inverse_mean**2), data.value


def _logistic(key: Array, data: Observations, total: Any) -> tuple[Array, Array]:
    """For e^(value·ψ) / (1 + e^ψ)^total, precision ~ PG(total, ψ) (Polson, Scott and Windle, 2013)."""
    if total is None and data.weight is None:
        precision = polya_gamma_one(key, data.linear)
        return precision, (data.value - 0.5) / precision
    total = 1.0 if total is None else total
    precision = polya_gamma(key, jnp.broadcast_to(_weight(data) * total, data.linear.shape), data.linear)
    return precision, _weight(data) * (data.value - total / 2) / jnp.where(precision > 0, precision, 1)


FORMS: dict[type, Augmentation] = {
    dist.Normal: Augmentation("Gaussian", "loc", "scale", None, None),
    dist.StudentT: Augmentation("gamma mixture", "loc", "scale", "df", _student_t),
    dist.Laplace: Augmentation("exponential mixture", "loc", "scale", None, _laplace),
    dist.BernoulliLogits: Augmentation(
        "Pólya–Gamma", "logits", None, None, lambda key, d: _logistic(key, d, None)
    ),
    dist.BinomialLogits: Augmentation(
        "Pólya–Gamma",
        "logits",
        None,
        "total_count",
        lambda key, d: _logistic(key, d, d.shape),
        lambda fn, _: fn.total_count,
    ),
    dist.NegativeBinomialLogits: Augmentation(
        "Pólya–Gamma",
        "logits",
        None,
        "total_count",
        lambda key, d: _logistic(key, d, d.value + d.shape),
        lambda _, value: value,
    ),
}
