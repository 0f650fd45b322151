"""NumPyro distributions that the hierarchy needs and NumPyro lacks."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, digamma, polygamma
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from .._base.jax_settings import numpy_rules
from .._base.special import log_beta, softplus_pair


def _floats(value: ArrayLike) -> Array:
    return jnp.asarray(value, jnp.result_type(float, value))


class _BetaShapes(Distribution):
    arg_constraints = {  # noqa: RUF012
        "concentration1": constraints.positive,
        "concentration0": constraints.positive,
    }
    reparametrized_params = ["concentration1", "concentration0"]  # noqa: RUF012

    def __init__(
        self, concentration1: ArrayLike, concentration0: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.concentration1, self.concentration0 = promote_shapes(concentration1, concentration0)
        batch_shape = lax.broadcast_shapes(jnp.shape(concentration1), jnp.shape(concentration0))
        super().__init__(batch_shape=batch_shape, validate_args=validate_args)

    @property
    def _shapes(self) -> list[Array]:
        return jnp.broadcast_arrays(_floats(self.concentration1), _floats(self.concentration0))

    def _sample_log(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        shape = sample_shape + self.batch_shape
        up, down = jax.random.loggamma(key, jnp.stack([jnp.broadcast_to(s, shape) for s in self._shapes]))
        return up - down

    @numpy_rules()
    def _density_of_log(self, x: Array) -> Array:
        a, b = self._shapes
        below, above = softplus_pair(x)
        return -a * below - b * above - log_beta(a, b)

    @numpy_rules()
    def _cdf_of_log(self, x: Array) -> Array:
        a, b = self._shapes
        near, far = jnp.where(x < 0, a, b), jnp.where(x < 0, b, a)
        # Far out the logistic underflows, while the tail's leading term is exact to rounding.
        leading = jnp.exp(-near * jnp.abs(x) - jnp.log(near) - log_beta(a, b))
        tail = jnp.where(jnp.abs(x) > 80, leading, betainc(near, far, jax.nn.sigmoid(-jnp.abs(x))))
        return jnp.where(x < 0, tail, 1 - tail)

    def _entropy_of_log(self) -> Array:
        a, b = self._shapes
        return log_beta(a, b) - a * digamma(a) - b * digamma(b) + (a + b) * digamma(a + b)


class BetaPrime(_BetaShapes):
    """The beta prime distribution, with density x^(a−1) (1 + x)^(−a−b) / B(a, b) on x > 0.

    With small shapes its draws lie beyond the range of floating point: use `LogBetaPrime` there.

    Args:
        concentration1: The shape a. The smaller it is, the more mass lies near zero.
        concentration0: The shape b. The smaller it is, the heavier the tail.
    """

    support = constraints.positive

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp(self._sample_log(key, sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        x = jnp.log(value)
        return self._density_of_log(x) - x

    def cdf(self, value: ArrayLike) -> Array:
        return self._cdf_of_log(jnp.log(jnp.maximum(value, 0)))

    def entropy(self) -> Array:
        a, b = self._shapes
        return self._entropy_of_log() + digamma(a) - digamma(b)

    @property
    def mean(self) -> Array:
        a, b = self._shapes
        return jnp.where(b > 1, a / (b - 1), jnp.inf)

    @property
    def variance(self) -> Array:
        a, b = self._shapes
        return jnp.where(b > 2, a * (a + b - 1) / ((b - 2) * (b - 1) ** 2), jnp.inf)


class LogBetaPrime(_BetaShapes):
    """The distribution of log X for X ~ BetaPrime(a, b): the generalised logistic of type IV.

    Args:
        concentration1: The shape a, the rate of the left tail.
        concentration0: The shape b, the rate of the right tail.
    """

    support = constraints.real

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._sample_log(key, sample_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self._density_of_log(_floats(value))

    def cdf(self, value: ArrayLike) -> Array:
        return self._cdf_of_log(_floats(value))

    def entropy(self) -> Array:
        return self._entropy_of_log()

    @property
    def mean(self) -> Array:
        a, b = self._shapes
        return digamma(a) - digamma(b)

    @property
    def variance(self) -> Array:
        a, b = self._shapes
        return polygamma(1, a) + polygamma(1, b)


class Flat(Distribution):
    """The improper flat prior. It has no draws, so `sample` gives the origin and `Predictive` can run."""

    support = constraints.real

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.zeros(self.shape(sample_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        return jnp.zeros(lax.broadcast_shapes(jnp.shape(value), self.batch_shape))


class FlatZeroSum(Flat):
    """The improper flat prior on vectors that sum to zero."""

    support = constraints.zero_sum(1)

    def log_prob(self, value: ArrayLike) -> Array:
        return jnp.zeros(jnp.shape(value)[:-1])


class Jeffreys(Distribution):
    """The improper prior 1/σ on a scale. It has no draws, so `sample` gives the unit."""

    support = constraints.positive

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.ones(self.shape(sample_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        return jnp.zeros(self.batch_shape) - jnp.log(value)
