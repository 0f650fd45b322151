"""Extra sweeps of the few groups that matter, given all the others.

In a large design nearly all the cost goes on groups that are switched off and mix at once, while those that
carry signal mix slowly. Conditional on the rest they are a small regression of the same kind, so the same
sweep runs on them many times for little. The groups are drawn with odds that warm-up fixes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base import random
from .._base.special import group_max
from .._model.layout import Layout
from . import collapsed
from .solvers import Tall
from .stack import Member, Stack
from .state import Scales, Spec, member_counts

LEAST_COLUMNS = 400
_GROUPS = 8
_TURNS = 8

SmallSweep = Callable[[Array, Stack, list[Scales], Array, Tall], tuple[list[Scales], Array]]


def _held_above_groups(spec: Spec) -> Spec:
    """The spec with everything held that the groups share."""
    shared = {"tau"}
    for name in ("local", "group"):
        if (level := spec.level(name)) is not None and not level.per_group:
            shared |= {f"a_{name}", f"b_{name}"}
    return Spec(spec.hierarchy, spec.free - shared)


def _choose(key: Array, layout: Layout, focus: Array) -> tuple[Array, Array, Array]:
    """Whole groups that fit in a block, the parts in its slots, and the group of each slot.

    A group that did not fit is `layout.groups`, and an empty slot is `layout.parts` in a last group.
    """
    owner, count = layout.layers[0], min(_GROUPS, layout.groups)
    sizes, odds = member_counts(owner, layout.groups), group_max(focus, owner, layout.groups)
    priority = (odds + 0.1 * odds.mean()) / -jnp.log(random.uniforms(key, odds.shape))
    groups = lax.top_k(jnp.where(sizes <= collapsed.BLOCK, priority, -1).astype(jnp.float32), count)[1]
    groups = jnp.where(jnp.cumsum(sizes[groups]) <= collapsed.BLOCK, groups, layout.groups)
    place = jnp.full(layout.groups, count).at[groups].set(jnp.arange(count), mode="drop")[owner]
    parts = jnp.nonzero(place < count, size=collapsed.BLOCK, fill_value=layout.parts)[0]
    return jnp.append(groups, layout.groups), parts, place.at[parts].get(mode="fill", fill_value=count)


def _take(values: Array, index: Array, fill: float = 0.0) -> Array:
    return values.at[..., index].get(mode="fill", fill_value=fill)


def focused_sweeps(
    key: Array,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    system: Any,
    sigma: Array,
    focus: Array,
    sweep: SmallSweep,
) -> tuple[list[Scales], Array]:
    """Run `sweep`, which takes σ as 1, on a block of each large hierarchy whose groups are a partition."""
    scales = list(scales)
    for number, (spec, layout, batch), own, span in stack.each(scales):
        if (
            batch
            or not spec.moves("group")
            or layout.partition < layout.groups
            or layout.parts <= max(LEAST_COLUMNS, collapsed.BLOCK)
        ):
            continue
        choice_key, sweep_key = random.split(random.fold_in(key, number))
        groups, parts, place = _choose(choice_key, layout, focus[span])
        index = jnp.where(parts < layout.parts, span.start + parts, len(z))
        small_system = system.restricted(index, stack.sd(scales) * z, sigma)
        small_layout = Layout(place[None].astype(jnp.int32), None, len(parts), len(groups), len(groups))
        small_stack = Stack(
            (Member(_held_above_groups(spec), small_layout, ()),), _take(stack.log_scale, index)
        )

        # Each array's entries in the block, or None where all groups share it.
        levels = (spec.level(name) for name in ("group", "local"))
        entries = (None, groups, parts, *(groups if level and level.per_group else None for level in levels))
        small = Scales(
            *(array if at is None else _take(array, at) for array, at in zip(own, entries, strict=True))
        )

        def turn(
            carry: Any, key: Array, stack: Stack = small_stack, system: Tall = small_system
        ) -> tuple[Any, None]:
            return sweep(key, stack, carry[0], carry[1], system), None

        ([small], small_z), _ = lax.scan(
            turn, ([small], _take(z, index, 1.0)), random.split(sweep_key, _TURNS)
        )
        each = zip(own, entries, small, strict=True)
        scales[number] = Scales(
            *(old if at is None else old.at[..., at].set(new, mode="drop") for old, at, new in each)
        )
        z = z.at[index].set(small_z, mode="drop")
    return scales, z
