"""The conditional updates of λ², δ² and τ² given the coefficients.

A scale with log variance x over `count` coefficients has the likelihood exp(−count·x/2 − energy·e^−x), where
energy is the sum of β² / (2 × the rest of β's prior variance).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base import random
from .._base.special import group_sum
from .._model.hyperpriors import HalfCauchy
from .._model.laws import BetaPrimeLaw
from .._model.layout import Layout
from .state import Scales, Spec, in_layer, member_counts, member_shapes, tau_log_density

_MAX_SHRINKS = 200


def slice_step(key: Array, log_density: Callable[[Array], Array], x: Array, width: Array) -> Array:
    """Neal's slice sampler on independent coordinates, shrinking a randomly placed interval."""
    start_key, key = random.split(key)
    height, place = random.uniforms(start_key, (2, *x.shape))
    level = log_density(x) + jnp.log(height)

    def shrink(carry: Any) -> Any:
        count, low, high, new, done = carry
        point = low + (high - low) * random.uniforms(random.fold_in(key, count), x.shape)
        inside = ~done & (log_density(point) > level)
        low, high = jnp.where(point < x, point, low), jnp.where(point < x, high, point)
        return count + 1, low, high, jnp.where(inside, point, new), done | inside

    low = x - width * place
    first = (jnp.array(0), low, low + width, x, jnp.zeros(x.shape, bool))
    return lax.while_loop(lambda c: (c[0] < _MAX_SHRINKS) & ~c[4].all(), shrink, first)[3]


def _slice_scale(
    key: Array, log_prior: Callable[[Array], Array], x: Array, count: Array, log_energy: Array
) -> Array:
    def log_density(x: Array) -> Array:
        return log_prior(x) - count * x / 2 - jnp.exp(log_energy - x)

    return slice_step(key, log_density, x, 12 * lax.rsqrt(jnp.maximum(count, 1)))


def update_scales(key: Array, spec: Spec, layout: Layout, scales: Scales, z: Array) -> tuple[Scales, Array]:
    """Draw λ², δ² and τ² in turn with β held. z is β over its prior standard deviation, before and after."""
    gamma_key, local_key, group_key, tau_key = random.split(key, 4)
    local, group, tau_prior = spec.level("local"), spec.level("group"), spec.hyperprior("tau")
    counts = {"local": jnp.ones(layout.parts), "tau": jnp.full(1, float(layout.parts))}
    if group is not None:
        counts["group"] = member_counts(layout.layers.ravel(), layout.groups)

    # The shapes of all the gamma draws are known now, so one loop makes them all.
    shapes = {name: member_shapes(scales, layout, name) for name in ("local", "group") if spec.moves(name)}
    wanted = {name: spec.law(name).gamma_shapes(*pair, counts[name]) for name, pair in shapes.items()}
    if isinstance(tau_prior, HalfCauchy) and tau_prior.root == 1:
        wanted["tau"] = BetaPrimeLaw().gamma_shapes(jnp.full(1, 0.5), jnp.full(1, 0.5), counts["tau"])
    drawn = iter(random.log_gamma_batches(gamma_key, [shape for each in wanted.values() for shape in each]))
    gammas = {name: [next(drawn) for _ in each] for name, each in wanted.items()}

    def draw(key: Array, name: str, x: Array, log_energy: Array) -> Array:
        law = spec.law(name)
        if gammas[name]:
            return law.conditional(x, log_energy, gammas[name])
        log_prior = partial(law.log_kernel, a=shapes[name][0], b=shapes[name][1])
        return _slice_scale(key, log_prior, x, counts[name], log_energy)

    if local is not None and spec.moves("local"):
        new = draw(local_key, "local", scales.local, jnp.log(z * z / 2) + scales.local)
        scales, z = scales._replace(local=new), z * jnp.exp((scales.local - new) / 2)

    if group is not None and spec.moves("group"):

        def one_layer(
            carry: tuple[Array, Array], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            (old, z), (key, layer) = carry, inputs
            energy = group_sum(z * z / 2, layer, layout.groups)
            # A group is in one layer, so it uses its gamma draws once.
            present = energy > 0
            new = jnp.where(
                present, draw(key, "group", old, jnp.log(jnp.where(present, energy, 1)) + old), old
            )
            return (new, z * jnp.exp(in_layer(old - new, layer) / 2)), None

        layers = (random.split(group_key, len(layout.layers)), layout.layers)
        (new, z), _ = lax.scan(one_layer, (scales.group, z), layers)
        scales = scales._replace(group=new)

    if tau_prior is not None:
        log_energy = jnp.log(z @ z / 2) + scales.tau
        if isinstance(tau_prior, HalfCauchy) and "tau" in gammas:
            unit = 2 * jnp.log(tau_prior.scale)  # τ²/scale² ~ BetaPrime(½, ½)
            new = unit + BetaPrimeLaw().conditional(scales.tau - unit, log_energy - unit, gammas["tau"])
        else:
            new = _slice_scale(
                tau_key, partial(tau_log_density, tau_prior), scales.tau, counts["tau"], log_energy
            )
        scales, z = scales._replace(tau=new), z * jnp.exp((scales.tau - new) / 2)
    return scales, z
