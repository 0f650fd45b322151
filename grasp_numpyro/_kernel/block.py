"""The linear system of a model's Gaussian block, and the sweep on it.

Rows are divided by their noise, relative to one reference scale σ, and the columns with a flat prior are
projected out, so that the updates see target ~ N(rows · β, σ² I) with a proper prior on all of β.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._base import random
from .._families.augmentation import Observations
from .._sampler.iterative import Iterative
from .._sampler.narrow import NarrowWide
from .._sampler.shared import Shared
from .._sampler.solvers import GaussianLikelihood, Tall, Wide, project_out
from .._sampler.stack import Stack
from .._sampler.state import Scales
from .._sampler.sweep import Outcome, Point, Tuning, gaussian_sweep
from .plan import Block, Stage
from .sites import design_columns, member_of, read_stack, stack_values, unstack
from .tracing import BoundModel, ModelTrace, observations, site_augmentation


class _Flat(NamedTuple):
    """The flat columns as basis · triangle, and the basis' products with the other columns and the target."""

    basis: Array
    triangle: Array
    of_columns: Any = None
    of_target: Any = None

    def remove(self, values: Array) -> Array:
        return project_out(self.basis, values)


class System(NamedTuple):
    """As much of the linear system as is known. Each `Stage` fills in more."""

    design: Any = None
    solver: Any = None
    flat: Any = None
    dof: Any = None


def likelihood_rows(block: Block, trace: ModelTrace) -> list[tuple[Any, Observations, Any]]:
    """Each likelihood site's draw, its data with masked values made harmless, and its mask."""
    found = []
    for name in block.likelihood:
        data, kept = observations(trace.sites[name]), True
        if data.weight is not None:
            kept = data.weight > 0
            masked = {
                k: jnp.where(kept, v, 1.0) for k, v in data._asdict().items() if v is not None and v.ndim
            }
            data = data._replace(**masked)
        found.append((site_augmentation(trace.sites[name]).draw, data, kept))  # type: ignore[union-attr]
    return found


def noise_scale(block: Block, trace: ModelTrace) -> Array:
    """The reference scale σ."""
    _, data, kept = likelihood_rows(block, trace)[0]
    if data.scale is None:
        return jnp.ones(())
    if data.scale.ndim == 0:
        return data.scale
    largest = jnp.max(jnp.where(kept, data.scale, 0))
    return jnp.where(largest > 0, largest, 1)


def weigh_rows(key: Any, block: Block, trace: ModelTrace) -> tuple[Array, Array, Array]:
    """Each row's whitening factor and response, given fresh auxiliary draws, and the total weight."""
    sigma, factors, responses, total = noise_scale(block, trace), [], [], jnp.zeros(())
    for number, (draw, data, kept) in enumerate(likelihood_rows(block, trace)):
        weight = jnp.ones_like(data.value) if data.weight is None else data.weight
        precision, response = (
            (weight, data.value) if draw is None else draw(random.fold_in(key, number), data)
        )
        factors.append(kept * jnp.sqrt(precision) * sigma / (1.0 if data.scale is None else data.scale))
        responses.append(response)
        total += jnp.sum(kept * weight)
    return jnp.concatenate(factors), jnp.concatenate(responses), total


def _shapes(block: Block, values: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
    """The shapes of the members with a proper prior, and of those with a flat one."""
    proper = [term.shape for term in block.terms] + [values[name].shape for name in block.normal]
    return proper, [values[name].shape for name in block.flat]


def _predictor(
    block: Block, bound: BoundModel, values: Mapping[str, Any], trace: ModelTrace
) -> Callable[..., Array]:
    """All rows' linear parameters, from the proper members less their prior means, and the flat members."""
    proper_shapes, flat_shapes = _shapes(block, values)
    means = [observations(trace.sites[name]).linear.reshape(values[name].shape) for name in block.normal]

    def predictor(proper: Array, flat: Array) -> Array:
        parts = unstack(proper, proper_shapes)
        coefficients = {term.name: part for term, part in zip(block.terms, parts, strict=False)}
        sites = dict(zip(block.flat, unstack(flat, flat_shapes), strict=True))
        normal = zip(block.normal, means, parts[len(block.terms) :], strict=True)
        sites |= {name: mean + part for name, mean, part in normal}
        rows = likelihood_rows(block, bound.trace({**values, **sites}, coefficients))
        return jnp.concatenate([data.linear for _, data, _ in rows])

    return predictor


def _distinct_columns(block: Block, trace: ModelTrace, size: int) -> tuple[Any, int, Any]:
    """Each coefficient's column, or None if they pair off in order, and the number of columns.

    Last is a design that has those columns in int8 or float32, if the solver can read it as it is.
    """
    column, count = design_columns([member_of(term, trace) for term in block.terms], size)
    term = trace.terms[block.terms[0].name]
    design, positions = term.design, term.positions
    if design is None or positions is None or not design.is_narrow or block.solver != "wide" or block.normal:
        return column if count < size else None, count, None
    is_in_order = count == size == design.shape[1]
    return None if is_in_order else jnp.asarray(positions)[column], design.shape[1], design


def build_system(
    key: Any,
    block: Block,
    bound: BoundModel,
    values: Mapping[str, Any],
    trace: ModelTrace,
    known: System,
    stage: Stage,
) -> System:
    """Complete the system up to a stage, given what is `known` of it."""
    if known.dof is not None or stage == Stage.NOTHING:
        return known
    predictor = _predictor(block, bound, values, trace)
    origin, flat_origin = (jnp.zeros(sum(map(math.prod, shapes))) for shapes in _shapes(block, values))
    if block.solver == "iterative":
        offset, linear = jax.linearize(lambda proper: predictor(proper, flat_origin), origin)
    else:
        offset = predictor(origin, flat_origin)
    design, solver, flat = known[:3]
    column, count, narrow = _distinct_columns(block, trace, len(origin))
    is_shared = column is not None

    def by_column(coefficients: Array) -> Array:
        if is_shared:
            # Any one of a column's parts stands for them all.
            part = jnp.full(count, len(origin)).at[column].min(jnp.arange(len(origin)))
            coefficients = origin.at[part].set(coefficients, mode="drop")
        return predictor(coefficients, flat_origin)

    if design is None and solver is None:
        # Either way the identity that is pushed through the model has the smaller of the two sizes.
        jacobian = None if narrow else {"tall": jax.jacfwd, "wide": jax.jacrev}.get(block.solver)
        design = (
            jacobian and jacobian(by_column)(jnp.zeros(count) if is_shared else origin),
            jax.jacfwd(predictor, 1)(origin, flat_origin) if block.flat else jnp.zeros((len(offset), 0)),
        )
    if stage == Stage.DESIGN:
        return System(design)

    factor, response, total = weigh_rows(key, block, trace)
    if solver is None:
        flat = _Flat(*jnp.linalg.qr(design[1] * factor[:, None]))
        if block.solver == "iterative":
            transposed = jax.linear_transpose(linear, origin)
            solver = Iterative(
                lambda beta: flat.remove(factor * linear(beta)),
                lambda rows: transposed(factor * flat.remove(rows))[0],
            )
            flat = flat._replace(of_columns=jax.vmap(lambda row: transposed(factor * row)[0])(flat.basis.T))
        elif narrow:
            solver = NarrowWide.of_design(narrow, factor, flat.basis)
            flat = flat._replace(of_columns=solver.along.T)
        else:
            rows = design[0] * factor[:, None]
            solver = (Tall if block.solver == "tall" else Wide).of(flat.remove(rows))
            flat = flat._replace(of_columns=flat.basis.T @ rows)
        if is_shared and block.solver != "iterative":
            solver, flat = Shared(solver, column), flat._replace(of_columns=flat.of_columns[:, column])
    if stage == Stage.WEIGHTED_DESIGN:
        return System(None, solver, flat)

    target = factor * (response - offset)
    flat = flat._replace(of_target=target @ flat.basis)
    return System(None, solver.given(flat.remove(target)), flat, total - flat_origin.size)


def read_block(block: Block, trace: ModelTrace) -> tuple[Stack, list[Scales], Array]:
    """The stack, scales and z of the block's terms and normal sites."""
    priors = [observations(trace.sites[name]) for name in block.normal]
    return read_stack(
        block.terms,
        trace,
        [jnp.broadcast_to(prior.scale, prior.value.shape) for prior in priors],
        [(prior.value - prior.linear) / prior.scale for prior in priors],
    )


def sweep_block(
    key: Array,
    block: Block,
    bound: BoundModel,
    values: Mapping[str, Any],
    known: System,
    tuning: Tuning,
    rate: Array,
    use_engine: bool,
) -> tuple[dict[str, Array], Outcome]:
    """New values for the block and its hierarchies."""
    augment_key, sweep_key, flat_key = random.split(key, 3)
    trace = bound.trace(values)
    system = build_system(augment_key, block, bound, values, trace, known, Stage.TARGET)
    sigma = noise_scale(block, trace)
    stack, scales, z = read_block(block, trace)
    likelihood = GaussianLikelihood(system.solver, sigma, system.dof if block.sigma else None)
    outcome = gaussian_sweep(sweep_key, stack, Point(scales, z, tuning), rate, likelihood, use_engine)

    scales, z, _ = outcome.point
    new = stack_values(block.terms, scales, z, values)
    growth = outcome.sigma / sigma if block.sigma else 1.0
    if block.sigma:
        new[block.sigma] = values[block.sigma] * growth
    beta = stack.sd(scales) * growth * z
    proper_shapes, flat_shapes = _shapes(block, values)
    for name, part in zip(block.normal, unstack(beta, proper_shapes)[len(block.terms) :], strict=True):
        new[name] = observations(trace.sites[name]).linear.reshape(part.shape) + part
    if block.flat:
        flat = system.flat
        rotated = (
            flat.of_target
            - flat.of_columns @ beta
            + outcome.sigma * random.normals(flat_key, flat.of_target.shape)
        )
        drawn = rotated / flat.triangle[0] if rotated.size == 1 else solve_triangular(flat.triangle, rotated)
        new |= zip(block.flat, unstack(drawn, flat_shapes), strict=True)
    return new, outcome
