"""The Gibbs updates of a whole model: everything in a sweep but the inner kernel."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import random
from .._model.terms import prototype_trace
from .._sampler.approximation import Approximation
from .._sampler.metropolis import LogLikelihood
from .._sampler.moves import move_names
from .._sampler.sweep import Outcome, Point, Tuning, general_sweep
from .block import System, build_system, sweep_block
from .plan import Plan, Stage
from .sites import member_of, read_stack, stack_values, starting_values, unstack
from .tracing import BoundModel


class Tunings(NamedTuple):
    """What warm-up learns of the Gaussian block, of the other terms, and of the whole posterior."""

    block: Tuning
    other: Tuning
    approximation: Approximation | None = None

    @classmethod
    def start(cls, plan: Plan) -> "Tunings":
        other = sum(math.prod(term.shape) for term in plan.other_terms)
        normal = sum(plan.latent[name].size for name in plan.block.normal) if plan.block else 0
        sizes = plan.approximated
        return cls(
            Tuning.start(plan.columns - other + normal, expands=plan.has_diagonal_proposals),
            Tuning.start(other, expands=plan.expands),
            None if sizes is None else Approximation.start(plan.columns, sum(sizes.values())),
        )


class Report(NamedTuple):
    """The statistics of a sweep, as `ShrinkageState` holds them."""

    shape_acceptance: Array
    saturated: Array

    @classmethod
    def of(cls, shape_chances: Array, saturated: Array) -> "Report":
        return cls(shape_chances.mean() if shape_chances.size else jnp.ones(()), saturated)


def any_values(plan: Plan, bound: BoundModel) -> dict[str, Array]:
    """A value within its support for each latent site."""
    trace = prototype_trace(bound.model, bound.args, bound.kwargs)
    return {name: jnp.asarray(trace[name]["value"], like.dtype) for name, like in plan.latent.items()}


def start_values(key: Array, plan: Plan, bound: BoundModel) -> dict[str, Array]:
    """Starting values. Those of the inner kernel's sites are placeholders."""
    values = any_values(plan, bound)
    trace = bound.trace(values)
    for number, term in enumerate(plan.terms):
        values |= starting_values(random.fold_in(key, number), term, trace, values)
    return values


def constant_system(plan: Plan, bound: BoundModel) -> System:
    """The part of the block's linear system that is the same in every sweep."""
    if plan.block is None or plan.block.constant == Stage.NOTHING:
        return System()
    values = any_values(plan, bound)
    return build_system(None, plan.block, bound, values, bound.trace(values), System(), plan.block.constant)


def moves_of(plan: Plan, bound: BoundModel) -> tuple[str, ...]:
    """The names of the moves that `gibbs_steps` makes."""
    names: list[str] = []

    def find() -> None:
        trace, tunings = bound.trace(any_values(plan, bound)), Tunings.start(plan)
        direct = plan.block.rows if plan.block and plan.block.solver != "iterative" else None
        for terms, tuning, direct_rows, expands in (
            (plan.block.terms if plan.block else (), tunings.block, direct, True),
            (plan.other_terms, tunings.other, None, plan.expands),
        ):
            if members := [member_of(term, trace) for term in terms]:
                columns = len(tuning.relevance)
                names.extend(
                    move_names(
                        members,
                        columns,
                        use_engine=plan.use_engine,
                        direct_rows=direct_rows,
                        expands=expands,
                        approximates=plan.approximated is not None,
                    )
                )

    jax.eval_shape(find)
    return tuple(dict.fromkeys(names))


def _sweep_other_terms(
    key: Array,
    plan: Plan,
    bound: BoundModel,
    values: Mapping[str, Array],
    tuning: Tuning,
    rate: Array,
) -> tuple[dict[str, Array], Outcome]:
    terms = plan.other_terms
    trace = bound.trace(values)
    stack, scales, z = read_stack(terms, trace)

    def log_likelihood(beta: Array) -> Array:
        parts = unstack(beta, [term.shape for term in terms])
        coefficients = {term.name: part for term, part in zip(terms, parts, strict=True)}
        return bound.trace(values, coefficients).log_density(plan.likelihood) + stack.log_slab(beta)

    outcome = general_sweep(
        key, stack, Point(scales, z, tuning), rate, LogLikelihood(log_likelihood, plan.rows), plan.use_engine
    )
    return stack_values(terms, outcome.point.scales, outcome.point.z, values), outcome


def gibbs_steps(
    key: Array,
    plan: Plan,
    bound: BoundModel,
    values: Mapping[str, Array],
    known: System,
    tunings: Tunings,
    rate: Any,
) -> tuple[dict[str, Array], Tunings, Report]:
    """New values and tunings. `rate` is the weight of this sweep in the tunings, 0 after warm-up."""
    other_key, block_key = random.split(key)
    outcomes = []
    if plan.other_terms:
        new, outcome = _sweep_other_terms(other_key, plan, bound, values, tunings.other, rate)
        values, tunings = {**values, **new}, tunings._replace(other=outcome.point.tuning)
        outcomes.append(outcome)
    if plan.block is not None:
        new, outcome = sweep_block(
            block_key, plan.block, bound, values, known, tunings.block, rate, plan.use_engine
        )
        values, tunings = {**values, **new}, tunings._replace(block=outcome.point.tuning)
        outcomes.append(outcome)
    chances = jnp.concatenate([outcome.shape_chances for outcome in outcomes])
    saturated = jnp.any(jnp.stack([outcome.saturated for outcome in outcomes]))
    return dict(values), tunings, Report.of(chances, saturated)
