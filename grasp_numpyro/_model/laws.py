"""The laws of a level's scales. Each describes x, the log of a variance, given shapes a and b.

A law is all that the sampler knows of a prior. Its log density has the form

    −a·below(x) − b·above(x) + base(x) − log_normaliser(a, b).

A law with no closed-form conditional leaves `gamma_shapes` empty and is slice sampled. The engine
translates `statistics`, `log_normaliser` and `approximation`, so they must use elementary functions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import polygamma
from numpyro.distributions import Distribution, constraints

from .._base.jax_settings import numpy_rules
from .._base.special import log_add, log_beta, log_gamma, rough_digamma_gap, softplus, softplus_pair

# A shape below this acts only on its own tail, and no longer moves the bulk.
_SHIFT = 0.4


class Law(ABC):
    """A family of distributions for a log variance. A shape that it lacks may be passed as None."""

    symmetric: ClassVar[bool] = False
    """Whether swapping the shapes mirrors the law."""

    @abstractmethod
    def statistics(self, x: Array) -> tuple[Any, Any, Any]:
        """below(x), above(x) and base(x)."""

    @abstractmethod
    def log_normaliser(self, a: Any, b: Any) -> Array:
        """The log of the integral over x of the rest of the density."""

    @abstractmethod
    def draw(self, log_gammas: Callable[[Array], Array], a: Array, b: Array) -> Array:
        """A draw for each pair of shapes, from one call of a sampler of log gammas."""

    @abstractmethod
    def variance(self, a: Any, b: Any) -> Array:
        """The variance of x."""

    @abstractmethod
    def approximation(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """The mode, and the left and right scales, of a similar asymmetric Laplace distribution.

        Only proposals and starting values use it, so it may be rough.
        """

    def shape_log_likelihood(self, which: int, t: Array, other: Array, count: Array, total: Array) -> Array:
        """That of t = log a (`which` = 0) or log b (1), for `count` scales with this `total` statistic."""
        own = jnp.exp(t)
        return -count * self.log_normaliser(*((other, own) if which else (own, other))) - total * own

    def shape_slope(
        self, which: int, t: Array, other: Array, count: Array, total: Array
    ) -> tuple[Array, Array]:
        """Non-negative rise and fall whose difference is about the slope of `shape_log_likelihood`."""
        _, slope = jax.jvp(
            lambda t: self.shape_log_likelihood(which, t, other, count, total), (t,), (jnp.ones_like(t),)
        )
        return jnp.maximum(slope, 0), jnp.maximum(-slope, 0)

    def gamma_shapes(self, a: Array, b: Array, count: Array) -> list[Array]:
        """The shapes of the gamma draws that `conditional` needs, for a scale of `count` coefficients."""
        return []

    def conditional(self, x: Array, log_energy: Array, log_gammas: list[Array]) -> Array:
        """A new x under the likelihood exp(−count·x/2 − energy·e^−x)."""
        raise NotImplementedError

    def log_kernel(self, x: Array, a: Any, b: Any) -> Array:
        """The log density without its normaliser."""
        below, above, base = self.statistics(x)
        return base - (0 if a is None else a * below) - (0 if b is None else b * above)

    def sample(self, key: Array, a: Any, b: Any, shape: tuple[int, ...]) -> Array:
        a, b = (
            jnp.broadcast_to(jnp.asarray(1.0 if value is None else value, float), shape) for value in (a, b)
        )
        return self.draw(partial(jax.random.loggamma, key), a, b)

    @numpy_rules()
    def log_prob(self, x: Any, a: Any, b: Any) -> Array:
        a, b = (None if shape is None else jnp.asarray(shape, float) for shape in (a, b))
        return self.log_kernel(jnp.asarray(x, float), a, b) - self.log_normaliser(a, b)


@dataclass(frozen=True)
class BetaPrimeLaw(Law):
    """Variance ~ BetaPrime(a, b)."""

    symmetric = True

    def statistics(self, x: Array) -> tuple[Any, Any, Any]:
        below, above = softplus_pair(x)
        return below, above, 0.0

    def log_normaliser(self, a: Any, b: Any) -> Array:
        return log_beta(a, b)

    def draw(self, log_gammas: Callable[[Array], Array], a: Array, b: Array) -> Array:
        up, down = log_gammas(jnp.stack([a, b]))
        return up - down

    def variance(self, a: Any, b: Any) -> Array:
        return polygamma(1, jnp.asarray(a, float)) + polygamma(1, jnp.asarray(b, float))

    def approximation(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        bulk = 1 / (a + _SHIFT) + 1 / (b + _SHIFT)
        return jnp.log((a + _SHIFT) / (b + _SHIFT)), jnp.sqrt(bulk + a**-2), jnp.sqrt(bulk + b**-2)

    def shape_slope(
        self, which: int, t: Array, other: Array, count: Array, total: Array
    ) -> tuple[Array, Array]:
        own = jnp.exp(t)
        return count * rough_digamma_gap(own, other), total * own

    def gamma_shapes(self, a: Array, b: Array, count: Array) -> list[Array]:
        return [a + b, b + count / 2]

    def conditional(self, x: Array, log_energy: Array, log_gammas: list[Array]) -> Array:
        """ν ~ IG(a + b, 1 + e^−x), then e^x ~ IG(b + count/2, 1/ν + energy).

        ν is drawn here and never kept, so it cannot go stale when a shape moves.
        """
        log_nu = softplus(-x) - log_gammas[0]
        return log_add(-log_nu, log_energy) - log_gammas[1]


class _OneShapeLaw(Law):
    """A law whose normaliser is Γ(shape)."""

    def shape_slope(
        self, which: int, t: Array, other: Array, count: Array, total: Array
    ) -> tuple[Array, Array]:
        own = jnp.exp(t)
        # −own·ψ(own) = 1 + 0.577·own − own·(ψ(1 + own) − ψ(1))
        rise = count + own * (0.5772 * count + jnp.maximum(-total, 0))
        return rise, own * (count * rough_digamma_gap(jnp.ones_like(own), own) + jnp.maximum(total, 0))


@dataclass(frozen=True)
class GammaLaw(_OneShapeLaw):
    """Variance ~ Gamma(a, 1)."""

    def statistics(self, x: Array) -> tuple[Any, Any, Any]:
        return -x, 0.0, -jnp.exp(x)

    def log_normaliser(self, a: Any, b: Any) -> Array:
        return log_gamma(a)

    def draw(self, log_gammas: Callable[[Array], Array], a: Array, b: Array) -> Array:
        return log_gammas(a)

    def variance(self, a: Any, b: Any) -> Array:
        return polygamma(1, jnp.asarray(a, float))

    def approximation(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        return jnp.log(a + _SHIFT), jnp.sqrt(1 / (a + _SHIFT) + a**-2), lax.rsqrt(a + _SHIFT)


@dataclass(frozen=True)
class InverseGammaLaw(_OneShapeLaw):
    """Variance ~ InverseGamma(b, scale)."""

    scale: float = 1.0

    def statistics(self, x: Array) -> tuple[Any, Any, Any]:
        return 0.0, x - math.log(self.scale), -self.scale * jnp.exp(-x)

    def log_normaliser(self, a: Any, b: Any) -> Array:
        return log_gamma(b)

    def draw(self, log_gammas: Callable[[Array], Array], a: Array, b: Array) -> Array:
        return math.log(self.scale) - log_gammas(b)

    def variance(self, a: Any, b: Any) -> Array:
        return polygamma(1, jnp.asarray(b, float))

    def approximation(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        return jnp.log(self.scale / (b + _SHIFT)), lax.rsqrt(b + _SHIFT), jnp.sqrt(1 / (b + _SHIFT) + b**-2)

    def gamma_shapes(self, a: Array, b: Array, count: Array) -> list[Array]:
        return [b + count / 2]

    def conditional(self, x: Array, log_energy: Array, log_gammas: list[Array]) -> Array:
        """e^x ~ IG(b + count/2, scale + energy)."""
        return log_add(math.log(self.scale), log_energy) - log_gammas[0]


class LogScale(Distribution):
    """The NumPyro distribution of a log standard deviation, x/2, where x follows `law`."""

    support = constraints.real
    pytree_data_fields = ("a", "b")
    pytree_aux_fields = ("law",)

    def __init__(self, law: Law, a: Array | None, b: Array | None) -> None:
        self.law, self.a, self.b = law, a, b
        super().__init__(batch_shape=lax.broadcast_shapes(*(jnp.shape(s) for s in (a, b) if s is not None)))

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, self.a, self.b, self.shape(sample_shape)) / 2

    def log_prob(self, value: Any) -> Array:
        return self.law.log_prob(2 * value, self.a, self.b) + math.log(2)
