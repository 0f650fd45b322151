"""Exponential-family proposals fitted to a log density, and their Metropolis–Hastings step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to

from .._base.jax_settings import numpy_rules

LogDensity = Callable[[Array], ArrayLike]


class _ExponentialFamily(NamedTuple):
    """A law whose log density is log_base(x) plus a linear function of two statistics."""

    law: Callable[..., dist.Distribution]
    statistics: Callable[[Array], tuple[Array, Array]]
    parameters: Callable[[Array, Array], tuple[Array, Array]]
    log_base: Callable[[Array], Array]


def _normal_parameters(first: Array, second: Array) -> tuple[Array, Array]:
    return -first / (2 * second), (-2 * second) ** -0.5


def _over_x(x: Array) -> Array:
    return -jnp.log(x)


_EXPONENTIAL_FAMILIES = {
    "gamma": _ExponentialFamily(dist.Gamma, lambda x: (jnp.log(x), -x), lambda *natural: natural, _over_x),
    "inverse_gamma": _ExponentialFamily(
        dist.InverseGamma, lambda x: (-jnp.log(x), -1 / x), lambda *natural: natural, _over_x
    ),
    "log_normal": _ExponentialFamily(
        dist.LogNormal, lambda x: (jnp.log(x), jnp.log(x) ** 2), _normal_parameters, _over_x
    ),
    "normal": _ExponentialFamily(dist.Normal, lambda x: (x, x**2), _normal_parameters, jnp.zeros_like),
    "beta": _ExponentialFamily(
        dist.Beta,
        lambda x: (jnp.log(x), jnp.log1p(-x)),
        lambda *natural: natural,
        lambda x: -jnp.log(x) - jnp.log1p(-x),
    ),
}


class Proposal(NamedTuple):
    """An independence proposal, as `fit_proposal` returns it. It can pass through `jax.jit` and `jax.vmap`.

    Attributes:
        distribution: The fitted NumPyro distribution.
        tail: A Cauchy distribution as wide as the design points, on the unconstrained scale (the log of a
            positive value, the logit of a proportion).
    """

    distribution: dist.Distribution
    tail: dist.Cauchy

    @numpy_rules()
    def step(
        self, key: Array, log_density: LogDensity, current: ArrayLike, *, tail_weight: float = 0.05
    ) -> tuple[Array, Array]:
        """Take one Metropolis–Hastings step, elementwise.

        The step leaves `log_density` invariant as long as the design points did not depend on `current`.

        Args:
            key: A JAX random key.
            log_density: The target's log density up to a constant. A candidate at which it is NaN or −∞
                is rejected.
            current: The chain's present value, or an array of them.
            tail_weight: How often the candidate comes from `tail`. Without it, a chain sticks wherever the
                target's tail is heavier than the fitted one. 0 gives the paper's step.

        Returns:
            The next value, and whether the candidate was accepted. The value is NaN where the fit failed
            under `jax.jit`, or where `current` is outside the family's support.

        Raises:
            ValueError: If `tail_weight` is not in [0, 1].
        """
        if not 0 <= tail_weight <= 1:
            raise ValueError(f"tail_weight must be between 0 and 1, not {tail_weight!r}.")
        current = jnp.asarray(current, jnp.result_type(self.tail.loc))
        shape = jnp.broadcast_shapes(current.shape, self.distribution.batch_shape)
        constrain = biject_to(self.distribution.support)

        def log_proposal(x: Array) -> Array:
            free = constrain.inv(x)
            tail = self.tail.log_prob(free) - constrain.log_abs_det_jacobian(free, x)
            fitted = self.distribution.log_prob(x)
            return jnp.logaddexp(jnp.log1p(-tail_weight) + fitted, jnp.log(tail_weight) + tail)

        fitted_key, tail_key, uniform_key = jax.random.split(key, 3)
        choice, threshold = jax.random.uniform(uniform_key, (2, *shape))
        free = self.tail.expand(shape).sample(tail_key)
        # The logistic transform clips. Rejecting what it cannot represent keeps the step exact.
        lost = ~(jnp.abs(constrain.inv(constrain(free)) - free) < 0.5)
        from_tail = choice < tail_weight
        candidate = jnp.where(from_tail, constrain(free), self.distribution.expand(shape).sample(fitted_key))
        usable = self.distribution.support(candidate) & jnp.isfinite(candidate) & ~(from_tail & lost)
        candidate = jnp.where(usable, candidate, current)

        at_current = log_proposal(current)
        log_ratio = at_current - log_proposal(candidate) + log_density(candidate) - log_density(current)
        accepted = usable & (jnp.log(threshold) < log_ratio)
        return jnp.where(jnp.isnan(at_current), jnp.nan, jnp.where(accepted, candidate, current)), accepted


@numpy_rules()
def fit_proposal(log_density: LogDensity, points: ArrayLike, *, family: str = "gamma") -> Proposal:
    """Fit an exponential-family distribution to a one-dimensional log density.

    The log of an exponential-family density is linear in its sufficient statistics, so a least-squares fit
    to the target at a few design points gives its natural parameters. A target that belongs to the family
    is recovered exactly. The function works under `jax.jit` and `jax.vmap`, in JAX's current precision.

    Args:
        log_density: The target's log density up to a constant, applied elementwise to an array.
        points: Three or more distinct design points along the first axis. The mode and a standard
            deviation to either side is a good choice. Further axes hold separate targets.
        family: `"gamma"`, `"inverse_gamma"` or `"log_normal"` for a positive value, `"beta"` for a
            proportion, `"normal"` for any real value.

    Returns:
        The proposal. Its `step` method takes the Metropolis–Hastings step.

    Raises:
        ValueError: If the family is unknown, the points are too few or outside its support, the target is
            not finite at them, or no member of the family has the target's shape. Under `jax.jit` values
            cannot be checked, and a failed fit has NaN parameters instead.

    Examples:
        >>> proposal = fit_proposal(lambda x: 2 * jnp.log(x) - 4 * x, [0.25, 0.5, 1.0])
        >>> round(float(proposal.distribution.concentration), 3), round(float(proposal.distribution.rate), 3)
        (3.0, 4.0)
    """
    if family not in _EXPONENTIAL_FAMILIES:
        raise ValueError(
            f"Unknown family {family!r}. Choose one of {', '.join(map(repr, _EXPONENTIAL_FAMILIES))}."
        )
    chosen = _EXPONENTIAL_FAMILIES[family]
    points = jnp.asarray(points, float)
    if points.ndim == 0 or len(points) < 3:
        raise ValueError(
            f"points needs three or more values along its first axis; its shape is {points.shape}."
        )
    free = biject_to(chosen.law(1.0, 1.0).support).inv(points)
    valid = _check(
        jnp.isfinite(free).all(axis=0),
        f"The design points must lie inside the support of the {family} family.",
    )
    distinct = (jnp.diff(jnp.sort(points, axis=0), axis=0) > 0).sum(axis=0) + 1
    valid &= _check(distinct >= 3, "At least three of the design points must differ.")
    target = jnp.asarray(log_density(points))
    if target.shape != points.shape:
        raise ValueError(
            f"log_density must work elementwise: it turned points of shape {points.shape} into "
            f"{target.shape}. Give the points one column for each target."
        )
    valid &= _check(jnp.isfinite(target).all(axis=0), "log_density must be finite at every design point.")

    # A normal's statistics are nearly collinear far from zero, so it is fitted about the points' mean.
    origin = points.mean(axis=0) if chosen.law is dist.Normal else 0.0
    natural = _least_squares(chosen.statistics(points - origin), target - chosen.log_base(points))
    first, second = chosen.parameters(*natural)
    proper = jnp.isfinite(first) & jnp.isfinite(second) & (second > 0)
    if chosen.parameters is not _normal_parameters:
        proper &= first > 0
    valid &= _check(
        proper,
        f"No {family} distribution has the shape of log_density at these points. "
        "Put them on both sides of the mode, or choose another family.",
    )
    parameters = (jnp.where(valid, value, jnp.nan) for value in (first + origin, second))
    return Proposal(
        chosen.law(*parameters, validate_args=False),
        dist.Cauchy(free.mean(axis=0), jnp.ptp(free, axis=0) / 2, validate_args=False),
    )


def _check(holds: Array, message: str) -> Array:
    """Raise unless the condition holds or is being traced, and hand it back."""
    if not isinstance(holds, jax.core.Tracer) and not holds.all():
        raise ValueError(message)
    return holds


def _least_squares(statistics: tuple[Array, Array], target: Array) -> Array:
    """The two slopes of the target on the statistics, with an intercept, for each trailing index."""
    columns = jnp.moveaxis(jnp.stack([*statistics, target], axis=-1), 0, -2)
    factor = jnp.linalg.qr(columns - columns.mean(axis=-2, keepdims=True), mode="r")
    slopes = jax.scipy.linalg.solve_triangular(factor[..., :2, :2], factor[..., :2, 2:])
    return jnp.moveaxis(slopes[..., 0], -1, 0)
