"""Between a term's sites and the arrays that the updates take."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import random
from .._model.hyperpriors import HalfCauchy
from .._model.terms import CoefficientTerm
from .._sampler.slab import Slab
from .._sampler.stack import Member, Stack
from .._sampler.state import SCALE_ROLES, Scales, member_shapes, set_count
from .plan import TermPlan
from .tracing import ModelTrace


def member_of(term: TermPlan, trace: ModelTrace) -> Member:
    return Member(term.spec, trace.terms[term.name].layout, term.shape[:-1])


def read_scales(term: TermPlan, trace: ModelTrace) -> Scales:
    member = member_of(term, trace)
    layout, lead = member.layout, (member.copies,) if member.batch else ()
    fixed = term.spec.hierarchy.quantities()

    def get(role: str, size: int, absent: float) -> Array:
        if role not in term.sites:
            return jnp.broadcast_to(np.asarray(fixed.get(role) or absent, float), (*lead, size))
        site = trace.sites[term.sites[role]]
        return jnp.broadcast_to(jnp.asarray(site["value"], float), site["fn"].shape()).reshape(*lead, size)

    def shapes(name: str) -> Array:
        sets = set_count(term.spec.level(name), layout, name)
        return jnp.log(jnp.stack([get(f"{which}_{name}", sets, 1.0) for which in "ab"], axis=-2))

    return Scales(
        2 * jnp.log(get("tau", 1, 1.0)),
        2 * get("log_delta", layout.groups, 0.0),
        2 * get("log_lambda", layout.parts, 0.0),
        shapes("group"),
        shapes("local"),
    )


def site_values(term: TermPlan, scales: Scales, z: Array, like: Mapping[str, Any]) -> dict[str, Array]:
    """The values of the term's free sites."""
    by_role = {"tau": jnp.exp(scales.tau / 2), "z": z}
    for name, role in SCALE_ROLES.items():
        shapes = jnp.exp(getattr(scales, f"{name}_shapes"))
        by_role |= {
            role: getattr(scales, name) / 2,
            f"a_{name}": shapes[..., 0, :],
            f"b_{name}": shapes[..., 1, :],
        }
    return {
        site: by_role[role].reshape(like[site].shape)
        for role, site in term.sites.items()
        if role in term.spec.free
    }


def read_stack(
    terms: Sequence[TermPlan],
    trace: ModelTrace,
    fixed_sd: Sequence[Array] = (),
    fixed_z: Sequence[Array] = (),
) -> tuple[Stack, list[Scales], Array]:
    """The terms' stack, scales and z, followed by any coefficients of fixed prior variance."""
    sd = [jnp.broadcast_to(trace.terms[term.name].scale, term.shape).ravel() for term in terms]
    z = [trace.sites[term.sites["z"]]["value"].ravel() for term in terms]
    scale, members = jnp.concatenate([*sd, *fixed_sd]), tuple(member_of(term, trace) for term in terms)
    stack = Stack(members, jnp.log(scale), _slab(members, [trace.terms[t.name] for t in terms], scale))
    return stack, [read_scales(term, trace) for term in terms], jnp.concatenate([*z, *fixed_z])


def design_columns(members: Sequence[Member], size: int) -> tuple[Array, int]:
    """The column of each of so many coefficients, and the number of columns. Latent overlap shares them."""
    columns, count = [], 0
    for member in members:
        layout = member.layout
        own = jnp.arange(layout.parts) if layout.column is None else layout.column
        columns.append((count + layout.columns * jnp.arange(member.copies)[:, None] + own).ravel())
        count += member.copies * layout.columns
    rest = size - sum(member.size for member in members)
    return jnp.concatenate([*columns, count + jnp.arange(rest)]), count + rest


def _slab(members: Sequence[Member], terms: Sequence[CoefficientTerm], scale: Array) -> Slab | None:
    if not any(term.slab for term in terms):
        return None
    inverse_width, start = jnp.zeros(len(scale)), 0
    for member, term in zip(members, terms, strict=True):
        own, layout = slice(start, start + member.size), member.layout
        spreads = jnp.ones(layout.columns) if term.spreads is None else jnp.asarray(term.spreads)
        spreads = jnp.resize(spreads if layout.column is None else spreads[layout.column], (member.size,))
        inverse_width, start = inverse_width.at[own].set(spreads / term.slab if term.slab else 0.0), own.stop
    return Slab(design_columns(members, len(scale))[0], jnp.asarray(inverse_width) / scale)


def unstack(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """The vector's leading entries as arrays of these shapes."""
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes], dtype=int)
    return [part.reshape(shape) for part, shape in zip(jnp.split(vector, ends), shapes, strict=False)]


def stack_values(
    terms: Sequence[TermPlan], scales: Sequence[Scales], z: Array, like: Mapping[str, Any]
) -> dict[str, Array]:
    each = zip(terms, scales, unstack(z, [term.shape for term in terms]), strict=True)
    return {
        site: value for term, own, part in each for site, value in site_values(term, own, part, like).items()
    }


def starting_values(
    key: Array, term: TermPlan, trace: ModelTrace, like: Mapping[str, Any]
) -> dict[str, Array]:
    """Dispersed but moderate values. Prior draws would not do: they overflow."""

    def start(key: Array, spec: Any, layout: Any, scales: Scales) -> tuple[Scales, Array]:
        keys = iter(random.split(key, 8))

        def typical(role: str, current: Array, power: int = 1) -> Array:
            prior = spec.hyperprior(role)
            return (
                current
                if prior is None
                else power * prior.typical_log(random.uniforms(next(keys), current.shape))
            )

        tau, prior = typical("tau", scales.tau, 2), spec.hyperprior("tau")
        if isinstance(prior, HalfCauchy) and prior.root == 1:
            # Many columns that all start large interpolate the data, and a chain is slow to leave that state.
            tau -= 2 * np.log(max(layout.parts / 50, 1))
        scales = scales._replace(tau=tau)
        for name in SCALE_ROLES:
            pair = getattr(scales, f"{name}_shapes")
            pair = jnp.stack([typical(f"a_{name}", pair[0]), typical(f"b_{name}", pair[1])])
            scales = scales._replace(**{f"{name}_shapes": pair})
            if spec.moves(name):
                centre, left, right = spec.law(name).approximation(*member_shapes(scales, layout, name))
                width = jnp.minimum(jnp.minimum(left, right), 2)
                scales = scales._replace(
                    **{name: centre + width * (2 * random.uniforms(next(keys), centre.shape) - 1)}
                )
        return scales, 0.1 * (random.uniforms(next(keys), (layout.parts,)) - 0.5)

    scales, z = member_of(term, trace).apply(start, key, read_scales(term, trace))
    return site_values(term, scales, z, like)
