"""The moves of one hierarchy under a normal-means likelihood, with the coefficients integrated out."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.special import group_max, group_sum, spread
from .._model.layout import Layout
from .candidates import best, draw_candidates, gumbels
from .evidence import Evidence
from .schedule import MANY_GROUPS
from .state import (
    Scales,
    Spec,
    group_effect,
    in_layer,
    level_log_kernel,
    log_variances,
    member_counts,
    member_shapes,
    owners,
    set_count,
    tau_log_density,
)
from .transport import Family, transport

Move = Callable[[Array, Spec, Layout, Evidence, Scales], Scales]

# Moves between one verdict and the next, and verdicts on a move of the whole hierarchy.
_LOCAL_ROUNDS, _GROUP_ROUNDS, _SHIFT_ROUNDS, _WHOLE_TURNS = 12, 8, 6, 2
_TAU_WIDTH = 1.5
_RESAMPLED_TOGETHER = 16


def _group_widths(spec: Spec, layout: Layout, scales: Scales) -> Array:
    _, left, right = spec.law("group").outline(*member_shapes(scales, layout, "group"))
    return jnp.maximum(left, right)


def _tau_parent(spec: Spec, share: Any = 1.0) -> tuple[Any, Callable[[Array], Any]]:
    """The prior width and log prior of log τ² / share."""
    prior = spec.hyperprior("tau")
    if prior is None:
        return None, lambda _: 0.0
    return _TAU_WIDTH, lambda parent: tau_log_density(prior, parent * share)


def _local_parent_is_group(spec: Spec, layout: Layout) -> bool:
    local = spec.level("local")
    return local is not None and local.per_group and layout.partition > 0


def transport_local(key: Array, spec: Spec, layout: Layout, evidence: Evidence, scales: Scales) -> Scales:
    """Move the local shapes and scales with their δ, or with τ where one pair serves all columns."""
    owner = owners(scales, layout, "local")
    sets = scales.local_shapes.shape[1]
    log_prior: Callable[[Array], Any]

    def with_parents(parent: Array) -> Array:
        return jnp.concatenate([parent, scales.group[sets:]])

    if by_group := _local_parent_is_group(spec, layout):
        parent, width, log_prior = scales.group[:sets], None, lambda _: 0.0
        if spec.moves("group"):
            a, b = (shape[:sets] for shape in member_shapes(scales, layout, "group"))
            width = _group_widths(spec, layout, scales)[:sets]
            log_prior = partial(spec.law("group").log_kernel, a=a, b=b)
        rest = scales.tau + group_effect(with_parents(jnp.zeros(sets)), layout)
    else:
        parent, (width, log_prior) = scales.tau, _tau_parent(spec)
        rest = group_effect(scales.group, layout)

    def log_likelihood(parent: Array, local: Array) -> Array:
        return evidence.log_likelihood(rest + parent + local)

    law, priors = spec.law("local"), spec.shape_priors("local")
    family = Family(law, priors, owner, -rest - evidence.offset, width, log_prior, log_likelihood)
    shapes, parent, local = transport(key, family, scales.local_shapes, parent, scales.local, _LOCAL_ROUNDS)
    scales = scales._replace(local_shapes=shapes, local=local)
    return scales._replace(group=with_parents(parent)) if by_group else scales._replace(tau=parent)


def transport_group(key: Array, spec: Spec, layout: Layout, evidence: Evidence, scales: Scales) -> Scales:
    """Move the group level's shapes and scales with τ."""
    # A column in several groups feels a common shift of the δ several times, and τ must match that.
    share = 1.0 if len(layout.layers) == 1 else jnp.mean(jnp.sum(layout.layers < layout.groups, axis=0))
    loudness = jnp.broadcast_to(scales.local + evidence.offset, layout.layers.shape)
    floor = -group_max(loudness.ravel(), layout.layers.ravel(), layout.groups) / share

    def log_likelihood(parent: Array, group: Array) -> Array:
        log_variance = parent[0] * share + group_effect(group, layout) + scales.local
        return jnp.sum(evidence.log_likelihood(log_variance), keepdims=True)

    law, priors = spec.law("group"), spec.shape_priors("group")
    family = Family(
        law, priors, owners(scales, layout, "group"), floor, *_tau_parent(spec, share), log_likelihood
    )
    shapes, parent, group = transport(
        key, family, scales.group_shapes, scales.tau / share, scales.group, _GROUP_ROUNDS
    )
    return scales._replace(group_shapes=shapes, tau=parent * share, group=group)


def _shift_noise(key: Array, size: int) -> tuple[Array, Array, Array]:
    """A symmetric step of widely varying size, a coin, and a log acceptance threshold."""
    length, step, coin, accept = random.uniforms(key, (4, size))
    return 4 * jnp.exp(-3 * length) * (2 * step - 1), coin < 0.5, jnp.log(accept)


def shift_groups(
    key: Array, spec: Spec, layout: Layout, evidence: Evidence, scales: Scales, layer: Array
) -> Scales:
    """Move each δ of a layer, either alone or against its λ with the prior variances held."""
    group_prior, widths = level_log_kernel(spec, layout, scales, "group"), _group_widths(spec, layout, scales)
    local_prior = level_log_kernel(spec, layout, scales, "local") if spec.moves("local") else None
    present = member_counts(layer, layout.groups) > 0

    def each_part(scales: Scales) -> Array:
        likelihood = evidence.log_likelihood(log_variances(scales, layout))
        return likelihood if local_prior is None else likelihood + local_prior(scales.local)

    def move(scales: Scales, key: Array) -> tuple[Scales, None]:
        step, hold, threshold = _shift_noise(key, layout.groups)
        step = jnp.where(hold, step, step * widths) * present
        against = 0.0 if local_prior is None else in_layer(step * hold, layer)
        new = scales._replace(group=scales.group + step, local=scales.local - against)
        change = group_sum(each_part(new) - each_part(scales), layer, layout.groups)
        accept = threshold < change + group_prior(new.group) - group_prior(scales.group)
        local = jnp.where(in_layer(accept, layer) > 0, new.local, scales.local)
        return scales._replace(group=jnp.where(accept, new.group, scales.group), local=local), None

    return lax.scan(move, scales, random.split(key, _SHIFT_ROUNDS))[0]


def shift_tau(key: Array, spec: Spec, layout: Layout, evidence: Evidence, scales: Scales) -> Scales:
    """Move τ, either alone or against the level below it."""
    name = next((name for name in ("group", "local") if spec.moves(name)), None)
    share = jnp.mean(jnp.sum(layout.layers < layout.groups, axis=0)) if name == "group" else 1.0
    level_prior = level_log_kernel(spec, layout, scales, name) if name else None

    def target(scales: Scales) -> Array:
        total = (
            _tau_parent(spec)[1](scales.tau) + evidence.log_likelihood(log_variances(scales, layout)).sum()
        )
        return total if level_prior is None else total + level_prior(getattr(scales, str(name))).sum()

    def move(scales: Scales, key: Array) -> tuple[Scales, None]:
        step, hold, threshold = _shift_noise(key, 1)
        new = scales._replace(tau=scales.tau + step)
        if name:
            new = new._replace(**{name: getattr(scales, name) - step * hold / share})
        accept = (threshold < target(new) - target(scales))[0]
        return jax.tree.map(partial(jnp.where, accept), new, scales), None

    return lax.scan(move, scales, random.split(key, _SHIFT_ROUNDS))[0]


def resample_local(key: Array, spec: Spec, layout: Layout, evidence: Evidence, scales: Scales) -> Scales:
    """Choose between every λ and a fresh candidate."""
    a, b = member_shapes(scales, layout, "local")
    rest = scales.tau + group_effect(scales.group, layout)
    key, choice_key = random.split(key)
    found = draw_candidates(key, spec.law("local"), a, b, scales.local, -evidence.offset - rest, draws=1)
    each = evidence.log_likelihood(rest + found.values)
    return scales._replace(local=best(found.values, found.scores + each + gumbels(choice_key, each.shape)))


def refresh_groups(key: Array, spec: Spec, layout: Layout, evidence: Evidence, scales: Scales) -> Scales:
    """Propose all that is a group's own afresh from the prior. A group that is off mostly accepts."""
    a_key, b_key, group_key, local_key, accept_key = random.split(key, 5)
    new, owner = scales, layout.layers[0]
    if own_shapes := _local_parent_is_group(spec, layout):
        each = zip((a_key, b_key), spec.shape_priors("local"), scales.local_shapes, strict=True)
        drawn = [old if prior is None else prior.sample_log(key, old.shape) for key, prior, old in each]
        new = new._replace(local_shapes=jnp.stack(drawn))
    for name, key in (("group", group_key), ("local", local_key)):
        drawn_scales = spec.law(name).draw(partial(random.log_gammas, key), *member_shapes(new, layout, name))
        new = new._replace(**{name: drawn_scales})
    before, after = (evidence.log_likelihood(log_variances(state, layout)) for state in (scales, new))
    threshold = jnp.log(random.uniforms(accept_key, (layout.groups,)))
    accept = threshold < group_sum(after - before, owner, layout.groups)
    return scales._replace(
        group=jnp.where(accept, new.group, scales.group),
        local=jnp.where(spread(accept, owner), new.local, scales.local),
        local_shapes=jnp.where(accept, new.local_shapes, scales.local_shapes)
        if own_shapes
        else scales.local_shapes,
    )


class Stage(NamedTuple):
    """A reversible move that falls into sets which can be accepted separately.

    Attributes:
        move: The move.
        sets: The number of sets.
        labels: The set of each entry of the scales. That of `local` is also the set of each coefficient.
    """

    move: Move
    sets: int
    labels: Scales


def hierarchy_stages(
    spec: Spec, layout: Layout, resample: bool
) -> list[tuple[int, Callable[[Array], Stage]]]:
    """The moves that apply to this hierarchy, each as a count of turns and the stage of each turn."""
    group = spec.level("group")
    local_transport = spec.moves("local") and any(spec.shape_priors("local"))
    group_transport = (
        group is not None and not group.per_group and spec.moves("group") and any(spec.shape_priors("group"))
    )
    by_group = local_transport and _local_parent_is_group(spec, layout)

    def stage(move: Move, sets: int, label: Any) -> Stage:
        # An entry that the move leaves alone may follow any verdict.
        groups = np.minimum(np.arange(layout.groups), sets - 1)
        pairs = np.minimum(np.arange(set_count(spec.level("local"), layout, "local")), sets - 1)
        return Stage(move, sets, Scales(0, groups, label, 0, pairs))  # type: ignore[arg-type]

    def whole(move: Move) -> tuple[int, Callable[[Array], Stage]]:
        return _WHOLE_TURNS, lambda _: stage(move, 1, np.zeros(layout.parts, np.int32))

    def one_layer(turn: Array) -> Stage:
        layer = jnp.asarray(layout.layers)[turn]
        return stage(partial(shift_groups, layer=layer), layout.groups, layer)

    stages: list[tuple[int, Callable[[Array], Stage]]] = []
    if resample and spec.moves("local"):
        label = np.arange(layout.parts, dtype=np.int32) // _RESAMPLED_TOGETHER
        stages.append((1, lambda _: stage(resample_local, int(label[-1]) + 1, label)))
    if spec.moves("local") and spec.moves("group") and layout.partition == layout.groups >= MANY_GROUPS:
        stages.append((1, lambda _: stage(refresh_groups, layout.groups, layout.layers[0])))
    if by_group:
        stages.append((1, lambda _: stage(transport_local, layout.partition, layout.layers[0])))
    elif local_transport:
        stages.append(whole(transport_local))
    if spec.moves("group") and not (by_group and layout.partition == layout.groups):
        stages.append((len(layout.layers), one_layer))
    if group_transport:
        stages.append(whole(transport_group))
    elif spec.hyperprior("tau") is not None and (by_group or not local_transport or group is not None):
        stages.append(whole(shift_tau))
    return stages
