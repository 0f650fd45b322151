"""A whole model under the proposals of a normal approximation, and how often they replace its other updates.

Where the data are strong, these proposals do the work of NUTS or of augmentation at a fraction of the cost.
Warm-up measures how often they are accepted. That fixes how many a sweep makes, and in what share of the
sweeps the other updates still run, which frees a chain from any tail that the approximation misses.
"""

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
from .plan import Plan
from .sites import read_stack, stack_values, unstack
from .steps import Report, Tunings
from .tracing import BoundModel

_LEAST_ACCEPTANCE = 0.05
_MOST_REPEATS = 4
# Up to this, the likelihood costs less than the rest of a sweep.
_FEW_ROWS = 2000
# Above this, θ is proposed together with β, which saves an evaluation of the likelihood.
_NEARLY_ALWAYS = 0.93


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
        return due
    windows = build_adaptation_schedule(nuts_warmup)
    adapts = (
        (sweep % 4 == 0) | (sweep >= windows[-1].start) | jnp.isin(sweep, np.array([w.end for w in windows]))
    )
    return due | (adapts & (sweep < num_warmup))


def _period(q: Approximation) -> Array:
    """The other updates run in one of so many sweeps: 1 below 30% acceptance, up to 32 above 86%."""
    return 2 ** jnp.clip(jnp.floor((q.acceptance.min() - 0.16) / 0.14), 0, 5).astype(int)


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
            warming & (sweep % _period(q) == 0),
            lambda: approximation.learn(target, q, position, 3 * sweep < num_warmup),
            lambda: (q, position, jnp.array(False)),
        )
        steps = schedule.whole_proposal(len(z), stack.most_groups, stack.has_overlap)
        together = ~warming & (q.acceptance[1] > _NEARLY_ALWAYS)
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
        )
        acceptance = jnp.where(warming, (1 - rate) * q.acceptance + rate * found, q.acceptance)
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
