"""The gamma-proposal Metropolis–Hastings step for the shapes.

Given `count` scales whose statistic sums to `total`, the target for t = log(shape) is

    h(t) = −count · log_normaliser(e^t, other) − total · e^t + log hyperprior(t).

A gamma density is fitted to h at its mode and a point either side. Nothing about the proposal depends on the
current shape, so it is an independence proposal, and its limits and fall-backs cannot change the posterior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.special import group_sum, log_gamma
from .._model.hyperpriors import Hyperprior
from .._model.laws import Law
from .._model.layout import Layout
from .state import Scales, Spec, member_counts, owners

_SEARCH_RANGE = 60.0
_MAX_NEWTON_STEPS = 50


class GammaProposal(NamedTuple):
    """e^(t − mode) ~ Gamma(shape, rate), mixed with Cauchy(mode, width) on t to cover any tail."""

    mode: Array
    width: Array
    shape: Array
    rate: Array
    cauchy_share: float

    def sample(self, key: Array) -> Array:
        gamma_key, uniform_key = random.split(key)
        choice, angle = random.uniforms(uniform_key, (2, *self.mode.shape))
        gamma = random.log_gammas(gamma_key, self.shape) - jnp.log(self.rate)
        cauchy = self.width * jnp.tan(np.pi * (angle - 0.5))
        return self.mode + jnp.where(choice < self.cauchy_share, cauchy, gamma)

    def log_prob(self, t: Array) -> Array:
        u = t - self.mode
        gamma = self.shape * (jnp.log(self.rate) + u) - self.rate * jnp.exp(u) - log_gamma(self.shape)
        cauchy = self.width / (np.pi * (self.width**2 + u * u))
        return jnp.log((1 - self.cauchy_share) * jnp.exp(gamma) + self.cauchy_share * cauchy)


def _find_mode(
    slope: Callable[[Array], tuple[Array, Array]], start: Array, bounds: tuple[float, float]
) -> tuple[Array, Array]:
    """The root of log(rise/fall) by Newton steps inside a shrinking bracket, and h's curvature there."""
    low = jnp.full(start.shape, max(bounds[0], -_SEARCH_RANGE) + 1e-9)
    high = jnp.full(start.shape, min(bounds[1], _SEARCH_RANGE) - 1e-9)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, (t, low, high, _, _) = carry
        (rise, fall), (d_rise, d_fall) = jax.jvp(slope, (t,), (jnp.ones_like(t),))
        f, df = jnp.log(rise / fall), d_rise / rise - d_fall / fall
        low, high = jnp.where(f > 0, t, low), jnp.where(f > 0, high, t)
        newton = t + jnp.clip(-f / df, -8, 8)
        settled = (jnp.abs(rise - fall) < 0.1 * jnp.sqrt(-df * fall)) & (jnp.abs(f) < 0.1)
        inside = (newton > low) & (newton < high)
        # Against an end of the support the slope does not vanish, and it sets the width.
        curvature = jnp.where(settled, -df * fall, jnp.maximum(-df * fall, 0) + (rise - fall) ** 2)
        t = jnp.where(inside, newton, jnp.where(settled, t, (low + high) / 2))
        return count + 1, jnp.stack([t, low, high, curvature, settled | (high - low < 1e-8)])

    def searching(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _MAX_NEWTON_STEPS) & jnp.any(carry[1][4] == 0)

    unknown = jnp.zeros_like(start)
    first = jnp.stack([jnp.clip(start, low, high), low, high, unknown, unknown])
    _, found = lax.while_loop(searching, step, (jnp.array(0), first))
    return found[0], found[3]


def fit_proposal(
    law: Law, prior: Hyperprior, which: int, other: Array, count: Array, total: Array
) -> GammaProposal:
    def slope(t: Array) -> tuple[Array, Array]:
        rise, fall = law.shape_slope(which, t, other, count, total)
        prior_rise, prior_fall = prior.slope(t)
        return rise + prior_rise, fall + prior_fall

    start = jnp.log(jnp.where((count * other > 1) & (total > 0), (count * other - 1) / total, 1.0))
    mode, curvature = _find_mode(slope, start, prior.log_bounds)
    curvature = jnp.maximum(curvature, 0.5)
    width = jnp.sqrt(2 / curvature)

    points = mode + width * np.array([[-1.0], [0.0], [1.0]])
    left, centre, right = law.shape_log_likelihood(which, points, other, count, total) + prior.log_density(
        points
    )
    grow = jnp.expm1(width)
    rate = (2 * centre - left - right) * (1 + grow) / grow**2
    shape = (right - centre + rate * grow) / width
    # A design point outside the support, or a target that is not concave, leaves the curvature to go by.
    fitted = (rate > 0) & (shape > 0) & jnp.isfinite(shape)
    shape, rate = jnp.where(fitted, shape, curvature), jnp.where(fitted, rate, curvature)
    return GammaProposal(mode, width, shape, rate, 0.05)


def shape_step(
    key: Array, law: Law, prior: Hyperprior, which: int, t: Array, other: Array, count: Array, total: Array
) -> tuple[Array, Array]:
    """One step for a vector of log shapes t. Returns them with the acceptance probabilities."""
    proposal_key, accept_key = random.split(key)
    proposal = fit_proposal(law, prior, which, other, count, total)
    both = jnp.stack([proposal.sample(proposal_key), t])
    target = law.shape_log_likelihood(which, both, other, count, total) + prior.log_density(both)
    new, old = target - proposal.log_prob(both)
    # The Cauchy reaches shapes beyond floating point, where the target is NaN and has no mass.
    chance = jnp.where(jnp.isfinite(new), jnp.exp(jnp.minimum(new - old, 0)), 0)
    return jnp.where(random.uniforms(accept_key, t.shape) < chance, both[0], t), chance


def update_pair(
    key: Array, law: Law, priors: tuple[Any, Any], log_shapes: Array, count: Array, totals: Array
) -> tuple[Array, Array]:
    """Update a and then b, where each has a prior. `log_shapes` and `totals` have shape (2, sets)."""
    if law.symmetric and priors[0] == priors[1]:

        def swapping(shapes: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            t, chance = shape_step(
                inputs[0], law, priors[0], 0, shapes[0], jnp.exp(shapes[1]), count, inputs[1]
            )
            return jnp.stack([shapes[1], t]), chance

        log_shapes, chances = lax.scan(swapping, log_shapes, (random.split(key), totals))
        return log_shapes, chances.ravel()
    found = []
    for which, (step_key, prior) in enumerate(zip(random.split(key), priors, strict=True)):
        if prior is not None:
            own, other = log_shapes[which], jnp.exp(log_shapes[1 - which])
            t, chance = shape_step(step_key, law, prior, which, own, other, count, totals[which])
            log_shapes = jnp.where(np.arange(2)[:, None] == which, t, log_shapes)
            found.append(chance)
    return log_shapes, jnp.concatenate(found)


def update_shapes(key: Array, spec: Spec, layout: Layout, scales: Scales) -> tuple[Scales, Array]:
    """Update every learned shape given the scales. Levels with the same law and hyperpriors share a step."""
    batches: dict[tuple[Law, Any], list[str]] = {}
    for name in ("local", "group"):
        if (level := spec.level(name)) is not None and any(spec.shape_priors(name)):
            batches.setdefault((level.law, spec.shape_priors(name)), []).append(name)

    chances = [jnp.zeros(0)]
    for number, ((law, priors), names) in enumerate(batches.items()):
        shapes = [getattr(scales, f"{name}_shapes") for name in names]
        starts = np.cumsum([0] + [pair.shape[1] for pair in shapes]).tolist()
        owner = jnp.concatenate([owners(scales, layout, name) + starts[i] for i, name in enumerate(names)])
        x = jnp.concatenate([getattr(scales, name) for name in names])
        totals = jnp.stack(
            [group_sum(s + jnp.zeros_like(x), owner, starts[-1]) for s in law.statistics(x)[:2]]
        )
        count = member_counts(owner, starts[-1])
        new, chance = update_pair(random.fold_in(key, number), law, priors, jnp.hstack(shapes), count, totals)
        parts = jnp.split(new, starts[1:-1], axis=1)
        scales = scales._replace(**{f"{name}_shapes": part for name, part in zip(names, parts, strict=True)})
        chances.append(chance)
    return scales, jnp.concatenate(chances)
