"""The column sweep applied to a stack: which columns it takes, and what it is offered for them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.special import group_sum
from .._model.layout import Layout
from .candidates import Candidates, draw_candidates
from .columns import Shifts, column_sweep, is_movable
from .stack import Stack
from .state import Scales, Spec, in_layer, level_log_kernel, member_shapes

# The column sweep costs the cube of this, so in a larger design it takes the columns that matter most.
BLOCK = 64
_CANDIDATES = 3


def _candidates(key: Array, stack: Stack, scales: list[Scales], noise_level: Array, index: Any) -> Candidates:
    """Candidates for the log λ² at `index`. A coefficient with no λ to move can only keep what it has."""
    position, local = jnp.arange(len(stack.log_scale))[index], stack.local(scales)[index]
    values = jnp.broadcast_to(local, (_CANDIDATES + 1, len(local)))
    found = Candidates(values, jnp.zeros_like(values))
    for number, member, own, span in stack.each(scales):
        if member.spec.moves("local"):
            shapes = member.over_copies(partial(member_shapes, layout=member.layout, name="local"))(own)
            a, b = (shape.ravel()[jnp.clip(position - span.start, 0, member.size - 1)] for shape in shapes)
            law, own_key = member.spec.law("local"), random.fold_in(key, number)
            new = draw_candidates(own_key, law, a, b, local, noise_level, _CANDIDATES)
            found = jax.tree.map(
                partial(jnp.where, (position >= span.start) & (position < span.stop)), new, found
            )
    return found


def _propose_shift(
    key: Array, spec: Spec, layout: Layout, scales: Scales, moving: Array
) -> tuple[Array, Shifts]:
    """A step in each log δ² of the first layer. The λ of a part that is not `moving` takes it back."""
    if not (spec.moves("local") and spec.moves("group")):
        return jnp.zeros(layout.groups), Shifts(jnp.full(layout.parts, -1), *jnp.zeros((2, layout.parts)))
    layer = jnp.asarray(layout.layers[0], int)
    sign, length, accept = random.uniforms(key, (3, layout.groups))
    # Short steps are wasted here, since the other updates make those.
    step = jnp.where(sign < 0.5, -1, 1) * (1 + 2 * length)
    group_prior, local_prior = (level_log_kernel(spec, layout, scales, name) for name in ("group", "local"))
    taken_back = local_prior(scales.local - in_layer(step, layer)) - local_prior(scales.local)
    gain = group_prior(scales.group + step) - group_prior(scales.group)
    gain += group_sum(jnp.where(moving, 0, taken_back), layer, layout.groups)
    label = jnp.where(layer < layout.groups, layer, -1)
    return step, Shifts(label, in_layer(step, layer), in_layer(jnp.log(accept) - gain, layer))


def _apply_shift(layout: Layout, scales: Scales, step: Array, moving: Array, verdicts: Array) -> Scales:
    if layout.groups == 0:
        return scales
    layer = layout.layers[0]
    step = jnp.where(group_sum(verdicts.astype(float), layer, layout.groups) > 0, step, 0)
    return scales._replace(group=scales.group + step, local=scales.local - in_layer(step, layer) * ~moving)


def sweep_columns(
    key: Array,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    system: Any,
    sigma: Array,
    precision: Array,
    focus: Array,
) -> list[Scales]:
    """The column sweep over a block. Its choice must not depend on the state, so warm-up sets the odds."""
    order_key, candidate_key, shift_key, choice_key = random.split(key, 4)
    index: Any = slice(None)
    if len(z) > BLOCK:
        priority = (focus + 0.1 * focus.mean()) / -jnp.log(random.uniforms(order_key, focus.shape))
        index = lax.top_k(priority.astype(jnp.float32), BLOCK)[1]

    def placed(values: Array, elsewhere: Any) -> Array:
        """The block's values in the whole vector. A scatter is slow under `compiler_options`."""
        if len(z) <= BLOCK:
            return values
        match = jnp.arange(len(z))[:, None] == index
        return jnp.where(
            match.any(axis=1), jnp.where(match, values, 0).sum(axis=1).astype(values.dtype), elsewhere
        )

    local, beta = stack.local(scales), stack.sd(scales) * z
    log_rest = (stack.log_variances(scales) + 2 * stack.log_scale - local)[index]
    gram, gradient = system.block(index, beta, sigma)
    candidates = _candidates(candidate_key, stack, scales, -log_rest - jnp.log(precision[index]), index)
    moving = placed(is_movable(gram, log_rest + local[index]), False)

    steps, parts, used = [], [], 0
    for number, member, own, span in stack.each(scales):
        step, found = member.apply(_propose_shift, random.fold_in(shift_key, number), own, moving[span])
        first = used + member.layout.groups * np.arange(member.copies)[:, None]
        used += member.layout.groups * member.copies
        steps.append(step)
        parts.append(found._replace(label=jnp.where(found.label < 0, -1, found.label + first)))
    shifts = Shifts(*(stack.join([part[i] for part in parts], rest) for i, rest in enumerate((-1, 0.0, 0.0))))
    shifts = jax.tree.map(
        lambda array: array[index], shifts._replace(label=jnp.where(moving, shifts.label, -1))
    )

    chosen, verdicts = column_sweep(choice_key, gram, gradient, beta[index], log_rest, candidates, shifts)
    scales, verdicts = stack.with_local(scales, placed(chosen, local)), placed(verdicts, False)
    return [
        member.over_copies(partial(_apply_shift, member.layout))(
            own, steps[number], *(vector[span].reshape(own.local.shape) for vector in (moving, verdicts))
        )
        for number, member, own, span in stack.each(scales)
    ]
