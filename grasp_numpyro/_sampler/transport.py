"""Metropolis moves that change a level's shapes, its scales and their parent scale together.

Given its scales a shape is known closely, and given a tiny shape the log scales spread over hundreds of
units, so updates of one at a time crawl. These moves take a symmetric step in the log shapes and the parent,
and map the scales piecewise linearly so that they stay typical. The opposite step undoes the map, so the
acceptance ratio is the ratio of the targets times the map's Jacobian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.special import group_sum, spread
from .._model.laws import Law
from .state import member_counts


class Family(NamedTuple):
    """Sets of scales, each with a pair of shapes and a parent. Given the rest, the sets are independent.

    Attributes:
        law: The scales' law.
        priors: The hyperprior of a and of b, or None for one that is held.
        owner: The set of each scale.
        floor: For each scale, the value of parent + scale under which the likelihood hardly notices it.
        parent_width: The spread of the parents' prior, or None if they are held.
        parent_log_prior: The parents' log prior.
        log_likelihood: From each scale's parent and the scales, a term for each scale or one for each set.
    """

    law: Law
    priors: tuple[Any, Any]
    owner: Array
    floor: Array
    parent_width: Any
    parent_log_prior: Callable[[Array], Any]
    log_likelihood: Callable[[Array, Array], Array]


class _Step(NamedTuple):
    """A move's random choices, for each set.

    Attributes:
        a, b: The steps in the log shapes.
        near, far: Steps in the parent, in units of the law's narrower width and of the parent's prior.
        absorb: Whether the parent takes up the shift of the law's centre.
        carry: Whether the scales keep their places within the law. If not, parent + scale is held above the
            floor.
        stretch: Whether what lies below the floor stretches with the law's left width.
        zoom: Whether what lies below the floor, the law's centre too, stretches with its right width.
    """

    a: Array
    b: Array
    near: Array
    far: Array
    absorb: Array
    carry: Array
    stretch: Array
    zoom: Array


# Each row is a kind of move: its share, whether a and b step together, and then the fields of `_Step`.
_KINDS = np.array(
    [
        # share tied  a  b  near far absorb carry stretch zoom
        [2, 0, 1, 0, 0, 0, 1, 0, 1, 0],
        [2, 0, 0.5, 1, 1, 0, 1, 0, 1, 0],
        [1, 0, 0, 0, 1, 0, 0, 0, 0, 0],
        [1, 1, 1, 1, 0, 0, 1, 0, 0, 1],
        [3, 0, 1, 1, 0, 0, 1, 1, 0, 0],
        [1, 0, 0, 0, 0, 1, 0, 1, 0, 0],
    ]
)
_LARGEST_STEP = 4.5


def _draw_steps(key: Array, family: Family, count: Array, rounds: int) -> tuple[Array, Array, Array]:
    """The steps, shifts of the floor and acceptance thresholds of all rounds."""
    pick, size, a, b, parent, shift, accept = random.uniforms(key, (7, rounds + 1, count.shape[0]))
    cuts = np.cumsum(_KINDS[:-1, 0]) / _KINDS[:, 0].sum()
    tied, *weights = jnp.moveaxis(jnp.asarray(_KINDS[:, 1:])[(pick[..., None] > cuts).sum(-1)], -1, 0)
    # Step sizes are log-uniform from what the scales pin down to what the hyperprior allows.
    least = _LARGEST_STEP * lax.rsqrt(count + 4)
    size = least * (_LARGEST_STEP / least) ** size
    # Round 0 takes no step: it only evaluates the target, so that the target is compiled once.
    live = np.arange(rounds + 1)[:, None] > 0
    a, b, parent = (size * (2 * u - 1) * live for u in (a, jnp.where(tied > 0, a, b), parent))
    a, b = (step * (prior is not None) for step, prior in zip((a, b), family.priors, strict=True))
    step = _Step(*(w * s for w, s in zip(weights, (a, b, parent, parent, 1, 1, 1, 1), strict=True)))
    return jnp.stack(step, 1), 4 * shift - 1, accept


def transport(
    key: Array, family: Family, log_shapes: Array, parent: Array, scales: Array, rounds: int
) -> tuple[Array, Array, Array]:
    """Make `rounds` moves of random kinds in every set. The whole is reversible."""
    law, owner, sets = family.law, family.owner, parent.shape[0]
    count = member_counts(owner, sets)
    set_floor = group_sum(family.floor, owner, sets) / jnp.maximum(count, 1)

    def move(carry: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
        (log_a, log_b, parent, centre, left, right, current), x = carry
        number, step, shift, threshold = inputs[0], _Step(*inputs[1]), inputs[2], inputs[3]
        new_log_a, new_log_b = log_a + step.a, log_b + step.b
        a, b = jnp.exp(new_log_a), jnp.exp(new_log_b)
        new_centre, new_left, new_right = law.outline(a, b)
        left_ratio, right_ratio = new_left / left, new_right / right

        new_parent, log_jacobian = parent, jnp.zeros(sets)
        if family.parent_width is not None:
            depth = jnp.minimum(parent + centre - set_floor - shift, 0) * step.zoom
            narrow = jnp.sqrt(jnp.minimum(left, right) * jnp.minimum(new_left, new_right))
            new_parent = parent + depth * (right_ratio - 1) - step.absorb * (new_centre - centre)
            new_parent += step.near * narrow + step.far * family.parent_width
            log_jacobian = jnp.where(depth < 0, jnp.log(right_ratio), 0)

        # The map bends at a pivot: the law's centre if the scales are carried, and otherwise the floor.
        carried = step.carry > 0
        below = jnp.where(step.zoom > 0, right_ratio, jnp.where(carried | (step.stretch > 0), left_ratio, 1))
        above = jnp.where(carried, right_ratio, 1)
        pivot = jnp.where(carried, centre, shift - parent)
        new_pivot = jnp.where(carried, new_centre, shift - new_parent)
        by_set = [
            pivot,
            new_pivot,
            1 - step.carry,
            below,
            above,
            jnp.log(below),
            jnp.log(above),
            a,
            b,
            new_parent,
        ]
        pivot, new_pivot, floored, below, above, log_below, log_above, each_a, each_b, each_parent = (
            spread(row, owner) for row in jnp.stack(by_set)
        )
        distance = x - pivot - floored * family.floor
        new_x = new_pivot + floored * family.floor + distance * jnp.where(distance < 0, below, above)
        log_jacobian += group_sum(jnp.where(distance < 0, log_below, log_above), owner, sets)

        target = family.parent_log_prior(new_parent) - count * law.log_normaliser(a, b)
        for prior, t in zip(family.priors, (new_log_a, new_log_b), strict=True):
            target += 0 if prior is None else prior.log_density(t)
        each, likelihood = law.log_kernel(new_x, each_a, each_b), family.log_likelihood(each_parent, new_x)
        if likelihood.shape == each.shape:
            target += group_sum(each + likelihood, owner, sets)
        else:
            target += group_sum(each, owner, sets) + likelihood

        # Through an exponential, so that XLA keeps the verdict and does not redo it for every scale.
        accept = (number == 0) | (threshold < jnp.exp(target - current + log_jacobian))
        proposed = jnp.stack([new_log_a, new_log_b, new_parent, new_centre, new_left, new_right, target])
        return (jnp.where(accept, proposed, carry[0]), jnp.where(spread(accept, owner), new_x, x)), None

    first = jnp.stack([*log_shapes, parent, *law.outline(*jnp.exp(log_shapes)), jnp.zeros(sets)])
    inputs = (np.arange(rounds + 1), *_draw_steps(key, family, count, rounds))
    (found, scales), _ = lax.scan(move, (first, scales), inputs)
    return found[:2], found[2], scales
