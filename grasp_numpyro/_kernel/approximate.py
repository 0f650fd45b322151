"""A whole model under the proposals of a normal approximation, and how often they replace its other updates.

Where the data are strong, these proposals do the work of NUTS or of augmentation at a fraction of the cost.
Warm-up measures how often they are accepted. That fixes how many a sweep makes, and in what share of the
sweeps the other updates still run, which frees a chain from any tail that the approximation misses.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to
from numpyro.infer.hmc_util import build_adaptation_schedule

from .._base import random
from .._sampler import approximation, schedule
from .._sampler.approximation import Approximation, Target
from .._sampler.sweep import is_saturated, paper_updates
from .plan import FEW_APPROXIMATED_COLUMNS, Plan
from .sites import read_stack, stack_values, unstack
from .steps import Report, Tunings
from .tracing import BoundModel

_LEAST_ACCEPTANCE = 0.05
_MOST_REPEATS = 4
# Up to this, the likelihood costs less than the rest of a sweep.
_FEW_ROWS = 2000
# With so many, it costs as much as a few runs of the engine's moves.
_ROWS_FOR_A_ROUND = 30_000
# Above this, θ is proposed together with β, and a large Q is expanded no more. Each saves evaluations.
_HIGH_ACCEPTANCE = 0.93
# A Cholesky factorisation costs as much as a product with columns² / this many rows.
_FACTORISATION_SPEED = 50
# A large Q is expanded in every sweep only on the way to the data, and for so many sweeps at most.
_MOST_NEWTON_STEPS = 32


class Approximated(NamedTuple):
    """The result of the proposals, and whether the chain is still on its way to the data."""

    values: dict[str, Array]
    approximation: Approximation
    report: Report
    climbing: Array


def is_due(q: Approximation, sweep: Array, num_warmup: Array, nuts_warmup: int | None) -> Array:
    """Whether the other updates run in this sweep. `nuts_warmup` is the length of NUTS's adaptation, if any.

    That needs a fair share of each of its windows, their last sweeps, and all of the last window.
    """
    # In step with thinning, so that the kept draws show any divergences.
    due = (sweep + 1 - num_warmup) % _period(q) == 0
    if not nuts_warmup:
        # Newton's steps need no help.
        return due & ~(_is_on_its_way(q, sweep) & (3 * sweep < num_warmup))
    windows = build_adaptation_schedule(nuts_warmup)
    adapts = (
        (sweep % 4 == 0) | (sweep >= windows[-1].start) | jnp.isin(sweep, np.array([w.end for w in windows]))
    )
    return due | (adapts & (sweep < num_warmup))


def _period(q: Approximation) -> Array:
    """The other updates run in one of so many sweeps: 1 below 30% acceptance, up to 32 above 86%.

    Against a proposal, their cost grows with the columns. So many columns lengthen any period but 1 in
    proportion, and the longest twice over.
    """
    doublings = jnp.clip(jnp.floor((q.acceptance.min() - 0.16) / 0.14), 0, 5).astype(int)
    return 2**doublings * math.ceil(len(q.gram) / FEW_APPROXIMATED_COLUMNS) ** ((doublings + 3) // 4)


def _is_large(q: Approximation) -> bool:
    return len(q.gram) > FEW_APPROXIMATED_COLUMNS


def _is_on_its_way(q: Approximation, sweep: Array) -> Array:
    """Whether a large Q is still waiting for Newton's steps to reach the data."""
    return _is_large(q) & (q.expansions == 0) & (sweep < _MOST_NEWTON_STEPS)


def _learns(q: Approximation, sweep: Array) -> Array:
    """Whether this sweep of warm-up expands the likelihood."""
    if not _is_large(q):
        return sweep % _period(q) == 0
    is_power_of_two = sweep & (sweep - 1) == 0
    return _is_on_its_way(q, sweep) | (is_power_of_two & (q.acceptance.min() < _HIGH_ACCEPTANCE))


def _joint_share(plan: Plan) -> float:
    """The share of proposals that draw all of β, where the other updates are too rare to do it."""
    if plan.columns <= FEW_APPROXIMATED_COLUMNS:
        return 0.0
    return min(_FACTORISATION_SPEED * plan.rows / plan.columns**2, 1.0)


def _rounds(plan: Plan) -> int:
    """How many times a proposal runs the engine's moves, which cost little beside a large likelihood."""
    return min(max(plan.rows // _ROWS_FOR_A_ROUND, 1), 3) if plan.columns > FEW_APPROXIMATED_COLUMNS else 1


def _repeats(plan: Plan, q: Approximation) -> Array:
    """Enough of the engine's proposals for about two to be accepted, or one where they cost the most."""
    accepted = 2.0 if plan.needs_inner or plan.rows <= _FEW_ROWS else 1.0
    wanted = jnp.where(q.acceptance[0] > _LEAST_ACCEPTANCE, jnp.round(accepted / q.acceptance[0]), 1)
    return jnp.minimum(wanted, _MOST_REPEATS).astype(int)


def _power(key: Array, q: Approximation) -> Array:
    """A random power of Q, below 1 more often the worse Q is: a chain sticks in tails heavier than Q's."""
    choice, width = random.uniforms(key, (2,))
    return jnp.where(choice < jnp.minimum(1 - q.acceptance.min(), 0.3), 0.2 + 0.6 * width, 1)


def approximate_steps(
    key: Array,
    plan: Plan,
    bound: BoundModel,
    values: Mapping[str, Array],
    tunings: Tunings,
    rate: Array,
    sweep: Array,
    num_warmup: Array,
) -> Approximated:
    """The paper's updates of the hierarchies, and then the proposals, at this number of the sweep."""
    paper_key, proposal_key, power_key = random.split(key, 3)
    assert tunings.approximation is not None and plan.approximated is not None
    q, warming = tunings.approximation, sweep < num_warmup
    trace = bound.trace(values)
    stack, scales, z = read_stack(plan.terms, trace)
    transforms = {name: biject_to(trace.sites[name]["fn"].support) for name in plan.approximated}
    free = [transform.inv(values[name]) for name, transform in transforms.items()]

    def sites_at(theta: Array) -> tuple[dict[str, Array], Any]:
        sites, log_jacobian = {}, jnp.zeros(())
        for (name, transform), part in zip(
            transforms.items(), unstack(theta, [x.shape for x in free]), strict=True
        ):
            sites[name] = transform(part)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(part, sites[name]))
        return sites, log_jacobian

    @jax.jit  # so that the model is traced once
    def log_density(x: Array) -> tuple[Array, Array]:
        beta, (sites, log_jacobian) = x[: len(z)], sites_at(x[len(z) :])
        parts = zip(plan.terms, unstack(beta, [term.shape for term in plan.terms]), strict=True)
        moved = bound.trace({**values, **sites}, {term.name: part for term, part in parts})
        there = read_stack(plan.terms, moved)[0]
        return moved.log_density(plan.likelihood) + log_jacobian + there.log_slab(beta), there.log_scale

    in_scale = [any(name in term.scale_inputs for term in plan.terms) for name in transforms]
    target = Target(
        log_density,
        plan.rows,
        replace(stack, slab=None),
        np.repeat(np.array(in_scale, bool), np.array([x.size for x in free], int)),
    )
    theta = jnp.concatenate([jnp.zeros(0), *(x.ravel() for x in free)])
    scales, z, chances = paper_updates(paper_key, target.stack, scales, z)

    def move() -> tuple[Any, ...]:
        position = approximation.position_at(target, scales, z, theta)
        learned, position, climbing = lax.cond(
            warming & _learns(q, sweep),
            lambda: approximation.learn(target, q, position, 3 * sweep < num_warmup),
            lambda: (q, position, jnp.array(False)),
        )
        steps = schedule.whole_proposal(len(z), stack.most_groups, stack.has_overlap)
        steps = steps._replace(passes=steps.passes * _rounds(plan))
        together = ~warming & (q.acceptance[1] > _HIGH_ACCEPTANCE)
        widened = learned.to_power(jnp.where(warming, 1, _power(power_key, q)))
        position, found = approximation.proposals(
            proposal_key,
            steps,
            target,
            widened,
            position,
            _relevance(plan, tunings),
            _repeats(plan, q),
            together,
            _joint_share(plan),
        )
        # The rates on the way to the data would cause costly expansions long after.
        weight = jnp.where(_is_on_its_way(q, sweep), 1, rate)
        acceptance = jnp.where(warming, (1 - weight) * q.acceptance + weight * found, q.acceptance)
        return learned._replace(acceptance=acceptance), *position[:2], position.x[len(z) :], climbing

    pays = (2 * sweep < num_warmup) | (q.acceptance[0] > _LEAST_ACCEPTANCE)
    q, scales, z, moved, climbing = lax.cond(pays, move, lambda: (q, scales, z, theta, jnp.array(False)))
    # A value at the very edge of its support has no unconstrained form to come back from.
    stayed = ~jnp.isfinite(theta).all() | (moved == theta).all()
    sites = {name: jnp.where(stayed, values[name], new) for name, new in sites_at(moved)[0].items()}
    report = Report.of(chances, is_saturated(stack, scales, jnp.diag(q.gram) * (q.expansions > 0)))
    return Approximated(
        {**values, **sites, **stack_values(plan.terms, scales, z, values)}, q, report, climbing
    )


def _relevance(plan: Plan, tunings: Tunings) -> Array:
    in_block = plan.columns - len(tunings.other.relevance)
    return jnp.concatenate([tunings.block.relevance[:in_block], tunings.other.relevance])
