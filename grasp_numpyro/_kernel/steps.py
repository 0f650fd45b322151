"""The Gibbs updates of a whole model: everything in a sweep but the inner kernel."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base import random
from .._model.terms import prototype_trace
from .._sampler.sweep import Outcome, Point, Tuning, general_sweep
from .block import System, build_system, sweep_block
from .plan import Plan
from .reading import BoundModel, log_density
from .sites import read_stack, stack_values, starting_values, unstack


class Tunings(NamedTuple):
    block: Tuning
    other: Tuning

    @classmethod
    def start(cls, plan: Plan) -> "Tunings":
        total = sum(math.prod(term.shape) for term in plan.terms)
        other = sum(math.prod(term.shape) for term in plan.other_terms)
        normal = sum(plan.latent[name].size for name in plan.block.normal) if plan.block else 0
        return cls(Tuning.start(total - other + normal), Tuning.start(other))


class Report(NamedTuple):
    shape_acceptance: Array
    saturated: Array


def _any_values(plan: Plan, bound: BoundModel) -> dict[str, Array]:
    trace = prototype_trace(bound.model, bound.args, bound.kwargs)
    return {name: jnp.asarray(trace[name]["value"], like.dtype) for name, like in plan.latent.items()}


def start_values(key: Array, plan: Plan, bound: BoundModel) -> dict[str, Array]:
    """Starting values. Those of the inner kernel's sites are placeholders."""
    values = _any_values(plan, bound)
    reading = bound.read(values)
    for number, term in enumerate(plan.terms):
        values |= starting_values(random.fold_in(key, number), term, reading, values)
    return values


def constant_system(plan: Plan, bound: BoundModel) -> System:
    """The part of the block's linear system that is the same in every sweep."""
    if plan.block is None or plan.block.constant == 0:
        return System()
    values = _any_values(plan, bound)
    return build_system(None, plan.block, bound, values, bound.read(values), System(), plan.block.constant)


def _sweep_other_terms(
    key: Array,
    plan: Plan,
    bound: BoundModel,
    values: Mapping[str, Array],
    tuning: Tuning,
    rate: Array,
    extra_moves: bool,
) -> tuple[dict[str, Array], Outcome]:
    terms = plan.other_terms
    reading = bound.read(values)
    stack, scales, z = read_stack(terms, reading)

    def log_likelihood(beta: Array) -> Array:
        parts = unstack(beta, [term.shape for term in terms])
        sites = bound.read(values, {term.name: part for term, part in zip(terms, parts, strict=True)}).sites
        return sum((log_density(sites[name]) for name in plan.likelihood), jnp.zeros(()))

    outcome = general_sweep(key, stack, Point(scales, z, tuning), rate, log_likelihood, extra_moves)
    return stack_values(terms, outcome.point.scales, outcome.point.z, values), outcome


def gibbs_steps(
    key: Array,
    plan: Plan,
    bound: BoundModel,
    values: Mapping[str, Array],
    known: System,
    tunings: Tunings,
    rate: Any,
    extra_moves: bool,
) -> tuple[dict[str, Array], Tunings, Report]:
    other_key, block_key = random.split(key)
    outcomes = []
    if plan.other_terms:
        new, outcome = _sweep_other_terms(other_key, plan, bound, values, tunings.other, rate, extra_moves)
        values, tunings = {**values, **new}, tunings._replace(other=outcome.point.tuning)
        outcomes.append(outcome)
    if plan.block is not None:
        new, outcome = sweep_block(
            block_key, plan.block, bound, values, known, tunings.block, rate, extra_moves
        )
        values, tunings = {**values, **new}, tunings._replace(block=outcome.point.tuning)
        outcomes.append(outcome)
    chances = jnp.concatenate([outcome.shape_chances for outcome in outcomes])
    saturated = jnp.any(jnp.stack([outcome.saturated for outcome in outcomes]))
    return dict(values), tunings, Report(chances.mean() if chances.size else jnp.ones(()), saturated)
