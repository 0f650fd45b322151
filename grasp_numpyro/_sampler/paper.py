"""The paper's sweep in plain JAX, with the formulas as docs/sampler.md corrects them.

It is the reference that the engine is tested against, and it runs wherever JAX does. Scales are held as log
variances, and coefficients as z = β / (prior standard deviation). So with β held, a log variance x over
`count` coefficients has the likelihood exp(−count·x/2 − energy·e^−x), where energy = e^x Σ z²/2 as x stands.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base import random
from .._base.special import group_sum
from .._model.hyperpriors import HalfCauchy, Hyperprior
from .._model.laws import BetaPrimeLaw, Law
from .._model.layout import Layout
from .shapes import update_shapes
from .slice import slice_step
from .solvers import Draw, GaussianLikelihood
from .stack import Stack
from .state import Scales, Spec, in_layer, member_counts, member_shapes


def sweep(
    key: Array, stack: Stack, scales: list[Scales], z: Array, likelihood: GaussianLikelihood
) -> tuple[list[Scales], Draw, Array]:
    """One sweep. Gives the scales, the draw of z and σ, and the shape steps' acceptance probabilities."""
    hierarchy_key, draw_key = random.split(key)
    # 1. The shapes, given the scales.  2. λ², δ² and τ², given β.
    scales, z, chances = update_hierarchies(hierarchy_key, stack, scales, z)
    # 3. σ² with β integrated out.  4. β ~ N(A⁻¹X'y, σ²A⁻¹).
    return scales, likelihood.draw(draw_key, stack.sd(scales), stack.slab), chances


def update_hierarchies(
    key: Array, stack: Stack, scales: list[Scales], z: Array
) -> tuple[list[Scales], Array, Array]:
    """Steps 1 and 2 for every hierarchy, which leave β as it is."""

    def update(
        key: Array, spec: Spec, layout: Layout, scales: Scales, z: Array
    ) -> tuple[Scales, Array, Array]:
        shape_key, scale_key = random.split(key)
        scales, chances = update_shapes(shape_key, spec, layout, scales)
        return *update_scales(scale_key, spec, layout, scales, z), chances

    results = [
        member.apply(update, random.fold_in(key, number), own, z[span])
        for number, member, own, span in stack.each(scales)
    ]
    new_scales, new_z, chances = (list(each) for each in zip(*results, strict=True))
    return new_scales, stack.join(new_z, z[stack.shrunk :]), jnp.concatenate([c.ravel() for c in chances])


def update_scales(key: Array, spec: Spec, layout: Layout, scales: Scales, z: Array) -> tuple[Scales, Array]:
    """Draw λ², δ² and τ² in turn with β held, and rescale z to match."""
    local_key, group_key, tau_key = random.split(key, 3)

    # λ_j² ~ IG(b_g + ½, 1/ν_j + β_j² / 2σ²τ²δ_g²)
    if spec.moves("local"):
        a, b = member_shapes(scales, layout, "local")
        new = _draw(local_key, spec.law("local"), a, b, scales.local, 1.0, z * z / 2)
        scales, z = scales._replace(local=new), z * jnp.exp((scales.local - new) / 2)

    # δ_g² ~ IG(b + m_g/2, 1/ζ_g + Σ_{j∈g} β_j² / 2σ²τ²λ_j²), at once for groups that share no column
    def one_layer(
        carry: tuple[Array, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (old, z), (key, layer) = carry, inputs
        count, squares = member_counts(layer, layout.groups), group_sum(z * z / 2, layer, layout.groups)
        a, b = member_shapes(scales, layout, "group")
        new = jnp.where(count > 0, _draw(key, spec.law("group"), a, b, old, count, squares), old)
        return (new, z * jnp.exp(in_layer(old - new, layer) / 2)), None

    if spec.moves("group"):
        layers = (random.split(group_key, len(layout.layers)), layout.layers)
        (new, z), _ = lax.scan(one_layer, (scales.group, z), layers)
        scales = scales._replace(group=new)

    # τ² ~ IG((p + 1)/2, 1/ω + Σ_j β_j² / 2σ²δ_g²λ_j²)
    if prior := spec.hyperprior("tau"):
        new = _draw_tau(tau_key, prior, scales.tau, float(layout.parts), z @ z / 2)
        scales, z = scales._replace(tau=new), z * jnp.exp((scales.tau - new) / 2)
    return scales, z


def _draw(key: Array, law: Law, a: Array, b: Array, x: Array, count: Any, squares: Array) -> Array:
    """New log variances, from the law's conditional if it has one. `squares` is Σ z²/2."""
    if shapes := law.gamma_shapes(a, b, count):
        return law.conditional(x, jnp.log(squares) + x, list(random.log_gammas(key, jnp.stack(shapes))))
    return _slice(key, partial(law.log_kernel, a=a, b=b), x, count, squares)


def _draw_tau(key: Array, prior: Hyperprior, x: Array, count: float, squares: Array) -> Array:
    if isinstance(prior, HalfCauchy) and prior.root == 1:
        # τ²/scale² ~ BetaPrime(½, ½)
        unit, half = 2 * jnp.log(prior.scale), jnp.full(1, 0.5)
        return unit + _draw(key, BetaPrimeLaw(), half, half, x - unit, count, squares)
    return _slice(key, lambda x: prior.log_density(x / 2), x, count, squares)


def _slice(key: Array, log_prior: Any, x: Array, count: Any, squares: Array) -> Array:
    def log_density(new: Array) -> Array:
        return log_prior(new) - count * new / 2 - squares * jnp.exp(x - new)

    return slice_step(key, log_density, x, 12 / jnp.sqrt(jnp.maximum(count, 1)))
