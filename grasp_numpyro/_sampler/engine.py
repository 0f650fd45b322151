"""The engine's sweep as a JAX function, and the description of the hierarchies that it is given."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import random
from .._model.hyperpriors import HalfCauchy, Hyperprior, TruncatedHalfCauchy
from .._model.laws import BetaPrimeLaw, GammaLaw, InverseGammaLaw, Law
from . import native
from .expression import UnsupportedOperationError, translate
from .schedule import Schedule
from .slab import Slab
from .stack import Member, Stack
from .state import Scales, Spec, set_count


@lru_cache(maxsize=128)
def _hyperprior_settings(prior: Hyperprior | None) -> dict[str, Any] | None:
    """None for a quantity that the engine holds: a fixed one, or one whose density it cannot evaluate."""
    if prior is None:
        return None
    bounds = {"log_bounds": np.array(prior.log_bounds, float)}
    base = HalfCauchy() if type(prior) is TruncatedHalfCauchy else prior
    if type(base) is HalfCauchy:
        return bounds | {"half_cauchy_log_scale": math.log(base.scale), "half_cauchy_root": base.root}
    try:
        return bounds | {"log_density": translate(prior.log_kernel, 1)}
    except UnsupportedOperationError:
        return None


def left_to_jax(spec: Spec) -> Spec:
    """The spec in which only the quantities are free whose hyperpriors the engine cannot evaluate."""
    priors = {role: prior for role in spec.free if (prior := spec.hyperprior(role))}
    return replace(spec, free=frozenset(r for r, prior in priors.items() if not _hyperprior_settings(prior)))


@lru_cache(maxsize=128)
def _law_settings(law: Law) -> dict[str, Any]:
    """The three usual laws are written out in C++, which is faster. Any other is translated."""
    if type(law) is InverseGammaLaw:
        return {"inverse_gamma": True, "log_scale": math.log(law.scale)}
    if name := {BetaPrimeLaw: "beta_prime", GammaLaw: "gamma"}.get(type(law)):
        return {name: True}
    try:
        methods = {"statistics": 1, "log_normaliser": 2, "approximation": 2}
        return {name: translate(getattr(law, name), arguments) for name, arguments in methods.items()}
    except UnsupportedOperationError as error:
        raise ValueError(
            f"The engine cannot evaluate {type(law).__name__}, which needs {error}. Write the law with "
            'elementary functions, or use sampler="paper".'
        ) from None


def _level_settings(member: Member, name: str) -> dict[str, Any]:
    spec, layout, level = member.spec, member.layout, member.spec.level(name)
    sets = set_count(level, layout, name)
    sizes = {"size": layout.groups if name == "group" else layout.parts, "sets": sets}
    if level is None:
        return sizes
    a, b = map(_hyperprior_settings, spec.shape_priors(name))
    common = spec.has_common_shapes(name, layout)
    return sizes | {
        "law": _law_settings(level.law),
        "learned": spec.moves(name),
        "common_shapes": common,
        "a": a,
        "b": b,
    }


def _hierarchies(stack: Stack) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings and the inputs that `cpp/hierarchy.hpp` reads, apart from the scales' values."""
    settings: dict[str, Any] = {"hierarchies": len(stack.members)}
    inputs = {}
    for number, member in enumerate(stack.members):
        layers = member.layout.layers[: None if member.spec.level("group") else 0]
        inputs[f"hierarchy{number}"] = {"layers": jnp.asarray(layers, np.int32)}
        settings[f"hierarchy{number}"] = {
            "copies": member.copies,
            "layer_count": len(layers),
            "partition": member.spec.cells(member.layout),
            "tau": _hyperprior_settings(member.spec.hyperprior("tau")),
            **{name: _level_settings(member, name) for name in ("group", "local")},
        }
    return settings, inputs


class Swept(NamedTuple):
    """What a call of the engine gives.

    Attributes:
        sigma_growth: The factor by which σ has grown. It is NaN if σ and β are now to have a joint draw.
        shape_acceptance: The mean acceptance probability of the shape steps.
    """

    scales: list[Scales]
    z: Array
    sigma_growth: Array
    shape_acceptance: Array


def sweep(
    key: Array,
    schedule: Schedule,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    system: Mapping[str, Any],
    relevance: Array,
    *,
    dof: Any = None,
    batch: Any = None,
) -> Swept:
    """Run a schedule under a Gaussian likelihood.

    Args:
        system: The likelihood, as the arrays that `System` in `cpp/regression.hpp` reads.
        relevance: Each column's odds of being in the block, from 0 to 1.
        dof: The degrees of freedom of σ², if the final draw is to include it.
        batch: Which of the schedule's batches to run.
    """
    settings, inputs = _hierarchies(stack)
    values = {name: own._asdict() for name, own in zip(inputs, scales, strict=True)}
    inputs = {name: inputs[name] | values[name] for name in inputs} | {
        "seed": random.fold_in(key, 0),
        "z": z,
        "log_scale": stack.log_scale,
        "relevance": relevance,
        "system": system,
        "dof": None if dof is None else jnp.asarray(dof, float),
        "batch": None if batch is None else jnp.asarray(batch, np.int32),
    }
    number = jax.ShapeDtypeStruct((), float)
    outputs = values | {"z": z, "sigma_growth": number, "shape_acceptance": number}
    found = native.call("sweep", settings | {"schedule": schedule.settings()}, inputs, outputs)
    new = [Scales(*(found[f"{name}.{field}"] for field in Scales._fields)) for name in values]
    return Swept(new, found["z"], found["sigma_growth"], found["shape_acceptance"])


def choose_block(key: Array, schedule: Schedule, stack: Stack, relevance: Array) -> Array:
    """The columns of a block as `sweep` would choose it, padded with the number of columns."""
    settings, inputs = _hierarchies(stack)
    inputs |= {"seed": random.fold_in(key, 0), "relevance": relevance}
    outputs = {"indexes": jax.ShapeDtypeStruct((schedule.block_size,), np.int32)}
    return native.call("choose_block", settings | {"schedule": schedule.settings()}, inputs, outputs)[
        "indexes"
    ]


def with_slab(system: dict[str, Any], slab: Slab | None) -> dict[str, Any]:
    """A solver's arrays, with the slab's pseudo-observations as further rows."""
    if slab is None:
        return system
    weight = system["sigma"] * slab.weight
    rows = {"slab_row": jnp.asarray(slab.row, np.int32), "slab_weight": weight}
    return system | rows | {"norms": jnp.hypot(system["norms"], weight)}


def quadratic_system(gram: Array, cross: Array) -> dict[str, Any]:
    """The log likelihood cross·β − β'·gram·β/2 of all columns."""
    norms = jnp.sqrt(jnp.diag(gram))
    return {"gram": gram, "cross": cross, "square": jnp.zeros(()), "norms": norms, "sigma": jnp.ones(())}


def partial_system(norms: Array, indexes: Any = (), gram: Any = (), cross: Any = ()) -> dict[str, Any]:
    """The log likelihood cross·β − β'·gram·β/2 of some columns, which by default are none.

    `norms` is the square root of the precision by which each of all the columns is partly centred.
    """
    return {
        "indexes": jnp.asarray(indexes, np.int32),
        "gram": jnp.asarray(gram, float),
        "cross": jnp.asarray(cross, float),
        "norms": norms,
        "sigma": jnp.ones(()),
    }
