"""The call of the sweep that is written in C++, in `native/`, and which hierarchies it serves."""

import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import random
from .._base.warnings import warn
from .._model.hierarchy import Level
from .._model.hyperpriors import HalfCauchy, Hyperprior, TruncatedHalfCauchy
from .._model.laws import BetaPrimeLaw, GammaLaw, InverseGammaLaw
from . import extension
from .schedule import Schedule
from .solvers import Tall, Wide
from .stack import Member, Stack
from .state import Scales

_TARGET = "grasp_numpyro_sweep"
_LAWS = (BetaPrimeLaw, GammaLaw, InverseGammaLaw)


@cache
def is_available() -> bool:
    """Register the sweep with XLA, or say once why that failed."""
    try:
        jax.ffi.register_ffi_target(_TARGET, extension.load().handler(), platform="cpu")
    except (ImportError, jax.errors.JaxRuntimeError) as error:
        warn(
            f"The compiled sweep is not available ({error}), so a slower one with the same posterior runs. "
            "To build it, install the package again with GCC or Clang and Python's headers at hand.",
            RuntimeWarning,
        )
        return False
    return True


def _serves_member(member: Member) -> bool:
    spec, layout = member.spec, member.layout
    local, group = spec.level("local"), spec.level("group")
    shape_priors = [prior for name in ("local", "group") for prior in spec.shape_priors(name)]
    return (
        # A root below 1 gives weight to shapes over 1e19, where the native log-beta overflows.
        all(prior is None or (type(prior) is HalfCauchy and prior.root >= 1) for prior in shape_priors)
        and type(spec.hyperprior("tau")) in (type(None), HalfCauchy, TruncatedHalfCauchy)
        and all(spec.level(name) is None or spec.moves(name) for name in ("local", "group"))
        and (group is None or (layout.partition == layout.groups and _has_one_pair(group)))
        # The local shapes that are learned belong to the groups, if those have scales.
        and (local is None or not any(spec.shape_priors("local")) or group is None or local.per_group)
    )


def _has_one_pair(level: Level) -> bool:
    return not level.per_group or not any(isinstance(s, tuple | Hyperprior) for s in (level.a, level.b))


def serves(stack: Stack) -> bool:
    """Whether the native sweep knows these priors, and can run here."""
    return all(map(_serves_member, stack.members)) and jax.default_backend() == "cpu" and is_available()


def _describe_prior(prior: Any) -> list[float]:
    if prior is None:
        return [0, 0, 1, -math.inf, math.inf]
    base = prior if isinstance(prior, HalfCauchy) else HalfCauchy()
    return [1, math.log(base.scale), base.root, *prior.log_bounds]


def _describe(member: Member, scales: Scales) -> list[float]:
    """A hierarchy, in the order in which `native/hierarchy.hpp` reads it."""
    numbers = _describe_prior(member.spec.hyperprior("tau"))
    for name in ("group", "local"):
        level = member.spec.level(name)
        kind = 0 if level is None else 1 + _LAWS.index(type(level.law))
        numbers += [kind, math.log(getattr(level and level.law, "scale", 1.0))]
        numbers += [getattr(scales, field).shape[-1] for field in (name, f"{name}_shapes")]
        numbers += [number for prior in member.spec.shape_priors(name) for number in _describe_prior(prior)]
    return numbers


_PACKED = ("tau", "group", "group_shapes", "local", "local_shapes")


def _pack(member: Member, scales: Scales) -> Array:
    fields = [getattr(scales, name) for name in _PACKED]
    return jnp.hstack([field.reshape(member.copies, field.size // member.copies) for field in fields]).ravel()


def _unpack(member: Member, packed: Array, like: Scales) -> Scales:
    ends = np.cumsum([getattr(like, name).size // member.copies for name in _PACKED])
    parts = jnp.split(packed.reshape(member.copies, -1), ends[:-1], axis=1)
    return Scales(
        **{name: part.reshape(getattr(like, name).shape) for name, part in zip(_PACKED, parts, strict=True)}
    )


def _owners(member: Member) -> Array:
    layout = member.layout
    owner = np.zeros(layout.parts) if member.spec.level("group") is None else layout.layers[0]
    return jnp.tile(jnp.asarray(owner, np.int32), member.copies)


class Swept(NamedTuple):
    """What the native sweep gives.

    Attributes:
        growth: The factor by which σ has grown. It is NaN if σ and the coefficients have had no joint draw.
        chances: The shape steps' mean acceptance probability, once for each step.
    """

    scales: list[Scales]
    z: Array
    growth: Array
    chances: Array


def sweep(
    key: Array,
    schedule: Schedule,
    stack: Stack,
    scales: list[Scales],
    z: Array,
    system: Tall | Wide,
    sigma: Any,
    dof: Any,
    focus: Array,
) -> Swept:
    members = list(zip(stack.members, scales, strict=True))
    packs = [_pack(*each) for each in members]
    packed = jnp.concatenate(packs)
    if isinstance(system, Wide):
        data = system.columns, system.target, system.target @ system.target
    else:
        data = system.gram, system.cross, system.square
    results = [jax.ShapeDtypeStruct((size,), float) for size in (len(packed), len(z), 2)]
    packed, z, (growth, acceptance) = jax.ffi.ffi_call(_TARGET, results, vmap_method="sequential")(
        random.fold_in(key, 0),
        packed,
        z,
        jnp.concatenate([_owners(member) for member in stack.members]),
        stack.log_scale,
        focus,
        *data[:2],
        system.norms,
        jnp.array([sigma, 0 if dof is None else dof, data[2]], float),
        description=np.concatenate([_describe(m, own) * m.copies for m, own in members], dtype=float),
        schedule=schedule.numbers(),
        wide=isinstance(system, Wide),
    )
    packs = jnp.split(packed, np.cumsum([len(pack) for pack in packs])[:-1])
    scales = [_unpack(member, pack, own) for (member, own), pack in zip(members, packs, strict=True)]
    steps = sum(
        getattr(own, f"{name}_shapes").size // 2
        for member, own in members
        for name in ("local", "group")
        for prior in member.spec.shape_priors(name)
        if prior is not None
    )
    return Swept(scales, z, growth, jnp.full(steps, acceptance))
