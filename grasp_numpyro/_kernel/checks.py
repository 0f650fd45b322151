"""Checking a plan against the model itself, before any sampling and again during warm-up.

The plan comes from reading the model's operations, which can be misread. The checks before sampling need
concrete data, and can still change the plan. Those during warm-up are compiled in, and can only raise.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import log_density

from .._base import random
from .._base.jax_settings import unoptimised
from .._base.warnings import warn
from .._model.terms import prototype_trace
from .._sampler.iterative import Iterative
from .block import System, build_system, likelihood_rows, noise_scale, read_block, weigh_rows
from .plan import Block, Plan, Stage, make_plan
from .steps import any_values, constant_system
from .tracing import BoundModel, ModelTrace, evaluate_once, is_traced, unwrap

_CHECKED_POINTS = 4
# Relative to the size of the terms that are compared.
_TOLERANCE = 1e-6
_FINDINGS = (
    "its mean is not the linear function that its derivatives describe, as where an index is out of range",
    "its data, noise or mask change with the coefficients",
    "other sites' densities change with the coefficients",
)


def checked_plan(bound: BoundModel, augment: bool | None, added_moves: bool) -> Plan:
    """The model's plan, without the Gaussian draw if the model turns out to differ from what that assumes."""
    plan = make_plan(bound, augment, added_moves)
    if bound.is_traced:
        return plan
    _check_observed_values(plan, bound)
    if plan.block is not None and (finding := block_mismatch(plan, bound)):
        warn(
            f"{_misreading(plan.block, finding)} The inner kernel samples them instead, which is slower.",
            UserWarning,
        )
        return make_plan(bound, augment, added_moves, closed_form=False)
    return plan


def _misreading(block: Block, finding: str) -> str:
    return f"The likelihood {list(block.likelihood)} looked Gaussian in the coefficients, but {finding}."


def check_during_warmup(
    key: Array,
    plan: Plan,
    bound: BoundModel,
    known: System,
    values: Mapping[str, Array],
    sweep: Array,
    num_warmup: Array,
) -> Array:
    """Compare again at the chain's own values, after each quarter of warm-up, and raise if they differ.

    It gives 0, which the caller must use, or the compiler would remove the check.
    """
    if (block := plan.block) is None:
        return jnp.zeros((), np.int32)

    def raise_if_any(found: Array) -> np.ndarray:
        if finding := _first_finding(found):
            raise ValueError(
                f"{_misreading(block, finding)} This showed only at values that the chain reached in "
                "warm-up. Mend the model, or sample it with NUTS."
            )
        return np.zeros((), np.int32)

    def compare() -> Array:
        # Under `vmap` both branches run.
        found = _differences(plan, block, bound, known, key, values) & is_due
        return jax.pure_callback(
            raise_if_any, jax.ShapeDtypeStruct((), np.int32), found, vmap_method="sequential"
        )

    is_due = (sweep < num_warmup) & ((num_warmup - 1 - sweep) % -(-num_warmup // _CHECKED_POINTS) == 0)
    return lax.cond(is_due, compare, lambda: jnp.zeros((), np.int32))


def _first_finding(found: Array) -> str | None:
    return next((text for text, seen in zip(_FINDINGS, np.asarray(found), strict=True) if seen), None)


def _run(check: Callable[[], Any]) -> Any:
    """A check runs once, so compiling it is nearly all its cost."""
    return evaluate_once(check, unoptimised())


def _check_observed_values(plan: Plan, bound: BoundModel) -> None:
    kinds: dict[str, str] = {}

    def outside() -> dict[str, list[Array]]:
        sites, found = prototype_trace(bound.model, bound.args, bound.kwargs), {}
        for name in set(plan.likelihood) - set(plan.latent) - plan.varying_domain:
            site, (fn, weight) = sites[name], unwrap(sites[name])
            if site["infer"].get("is_auxiliary") or constraints.is_dependent(fn.support):
                continue
            value, kinds[name] = jnp.asarray(site["value"]), type(fn).__name__
            # With validation off, a user may mean a quasi-likelihood, such as a Bernoulli of proportions.
            inside = fn.support(value) if fn._validate_args else jnp.ones((), bool)
            bad = jnp.isnan(value) | ~jnp.reshape(inside, jnp.shape(inside) + (1,) * fn.event_dim)
            found[name] = jnp.broadcast_arrays(bad & (True if weight is None else weight != 0), value)
        return found

    if is_traced(found := _run(outside)):
        return
    for name, (bad, values) in jax.device_get(found).items():
        if bad.any():
            place = np.argwhere(bad)[0].tolist()
            raise ValueError(
                f"Site {name!r} observes {bad.sum():,} values that its {kinds[name]} distribution cannot "
                f"give. The first is {values[*place]}, at {place}. Recode them, or leave them out with "
                "`handlers.mask`."
            )


def block_mismatch(plan: Plan, bound: BoundModel) -> str | None:
    """How the model differs from what the Gaussian draw assumes, at a few random values of all its sites."""
    if (block := plan.block) is None:
        return None

    def compare() -> Array:
        keys = jax.random.split(jax.random.key(0), _CHECKED_POINTS)
        return lax.map(partial(_differences, plan, block, bound, constant_system(plan, bound)), keys).any(0)

    if is_traced(found := _run(compare)):
        return None
    return _first_finding(found)


def _random_values(key: Array, bound: BoundModel, given: Mapping[str, Array]) -> dict[str, Array]:
    """Moderate values for the latent sites that are not given, each within the support that it then has."""
    places: dict[str, int] = {}

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"] or site["name"] in given:
            return given.get(site["name"])
        fn, sample_shape = site["fn"], site["kwargs"].get("sample_shape", ())
        own = random.fold_in(key, places.setdefault(site["name"], len(places)))
        if fn.support.is_discrete:
            return fn.sample(random.key_like(own, jax.random.key(0)), sample_shape)
        transform = biject_to(fn.support)
        return transform(4 * random.uniforms(own, transform.inverse_shape(fn.shape(sample_shape))) - 2)

    model = handlers.substitute(bound.model, substitute_fn=choose)
    sites = handlers.trace(model).get_trace(*bound.args, **bound.kwargs)
    return {name: s["value"] for name, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}


def _differ(first: Array, second: Array, size: Any = 0.0) -> Array:
    """What is not finite shows nothing, since a random point may have no density."""
    size += jnp.max(jnp.abs(first), initial=0) + jnp.max(jnp.abs(second), initial=0)
    return jnp.any(jnp.abs(first - second) > _TOLERANCE * size)


def _differences(
    plan: Plan,
    block: Block,
    bound: BoundModel,
    known: System,
    key: Array,
    reached: Mapping[str, Array] | None = None,
) -> Array:
    """Each of `_FINDINGS`, between two points that differ in the block alone.

    The sites outside the hierarchies and the block have random values, or those that a chain has `reached`.
    """
    first_key, second_key, augment_key, probe_key = random.split(key, 4)
    members = [*(term.sites["z"] for term in block.terms), *block.normal, *block.flat]
    hierarchy = {site for term in plan.terms for site in term.sites.values()} - set(members)
    scales_and_shapes = {k: v for k, v in any_values(plan, bound).items() if k in hierarchy}
    others = {k: v for k, v in (reached or {}).items() if k not in members}
    first = _random_values(first_key, bound, others | scales_and_shapes)
    second = _random_values(second_key, bound, {k: v for k, v in first.items() if k not in members})
    traces = bound.trace(first), bound.trace(second)

    # The system is built at the first point, as a sweep would, and must give the residual at the second.
    system = build_system(augment_key, block, bound, first, traces[0], known, Stage.TARGET)
    factor, response, _ = weigh_rows(augment_key, block, traces[0])
    rows = [[data for _, data, _ in likelihood_rows(block, trace)] for trace in traces]
    residual = factor * (response - jnp.concatenate([data.linear for data in rows[1]]))
    stack, scales, z = read_block(block, traces[1])
    beta, solver, flat = stack.sd(scales) * z, system.solver, system.flat
    flat_values = jnp.concatenate([jnp.zeros(0), *(second[name].ravel() for name in block.flat)])
    along_flat = flat.of_target - flat.of_columns @ beta - flat.triangle @ flat_values
    not_linear = jnp.zeros((), bool)
    fitted = solver.forward(beta)
    if isinstance(solver, Iterative):
        probe = random.normals(probe_key, residual.shape)
        # Its two products must be each other's transpose.
        not_linear = _differ(probe @ fitted, solver.backward(probe) @ beta, jnp.abs(probe) @ jnp.abs(fitted))
    size = jnp.max(jnp.abs(factor * response)) + jnp.max(jnp.abs(fitted))
    not_linear |= _differ(residual, solver.target - fitted + flat.basis @ along_flat, size)

    held = [
        ([data._replace(linear=None) for data in each], noise_scale(block, trace))  # type: ignore[arg-type]
        for each, trace in zip(rows, traces, strict=True)
    ]
    not_held = jnp.stack(jax.tree.leaves(jax.tree.map(_differ, *held))).any()

    # Beyond that likelihood, the members may enter the model's own density only through their priors.
    totals = [log_density(bound.model, bound.args, dict(bound.kwargs), point)[0] for point in (first, second)]

    def log_prior(trace: ModelTrace) -> Array:
        stack, scales, z = read_block(block, trace)
        return stack.log_slab(stack.sd(scales) * z) - z @ z / 2

    rest = [
        total - trace.log_density(block.likelihood) - log_prior(trace)
        for total, trace in zip(totals, traces, strict=True)
    ]
    return jnp.stack([not_linear, not_held, _differ(rest[0], rest[1], abs(totals[0]) + abs(totals[1]))])
