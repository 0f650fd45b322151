"""The arrays of one hierarchy, and what is static about it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.special import group_sum
from .._model.hierarchy import Hierarchy, Level
from .._model.hyperpriors import Hyperprior
from .._model.laws import Law
from .._model.layout import Layout


class Scales(NamedTuple):
    """Log variances and log shapes. A level that the prior lacks holds zeros.

    Attributes:
        tau: (1,), log τ².
        group: (groups,), log δ².
        local: (parts,), log λ².
        group_shapes: (2, sets), log a and log b of the group level.
        local_shapes: (2, sets), the same for the local level.
    """

    tau: Array
    group: Array
    local: Array
    group_shapes: Array
    local_shapes: Array


@dataclass(frozen=True)
class Spec:
    """A hierarchy, and the roles of the sites that the sampler may change."""

    hierarchy: Hierarchy
    free: frozenset[str]

    def level(self, name: str) -> Level | None:
        return getattr(self.hierarchy, name)

    def law(self, name: str) -> Law:
        return getattr(self.hierarchy, name).law

    def hyperprior(self, role: str) -> Hyperprior | None:
        """The prior of τ or a shape, or None if it is held."""
        value: Any = self.hierarchy.quantities().get(role)
        return value if role in self.free else None

    def shape_priors(self, name: str) -> tuple[Hyperprior | None, Hyperprior | None]:
        return self.hyperprior(f"a_{name}"), self.hyperprior(f"b_{name}")

    def moves(self, name: str) -> bool:
        """Whether the level exists and its scales are free."""
        return SCALE_ROLES[name] in self.free

    def has_common_shapes(self, name: str, layout: Layout) -> bool:
        """Whether all scales of a level that exists have the same pair of shapes."""
        level = getattr(self.hierarchy, name)
        may_differ = any(isinstance(shape, tuple | Hyperprior) for shape in (level.a, level.b))
        return set_count(level, layout, name) == 1 or not may_differ

    def cells(self, layout: Layout) -> int:
        """How many leading groups have a δ, their own λ, and any learned shapes of those to themselves."""
        local = self.hierarchy.local
        shared = local is not None and not local.per_group and any(self.shape_priors("local"))
        return 0 if shared or self.hierarchy.group is None else layout.partition


SCALE_ROLES = {"group": "log_delta", "local": "log_lambda"}


def set_count(level: Level | None, layout: Layout, name: str) -> int:
    """How many pairs of shapes the level has."""
    if level is None or not level.per_group:
        return 1
    return layout.groups if name == "group" else max(layout.partition, 1)


def owners(scales: Scales, layout: Layout, name: str) -> Any:
    """The pair of shapes that governs each scale of the level."""
    size = getattr(scales, name).shape[0]
    if getattr(scales, f"{name}_shapes").shape[1] == 1:
        return np.zeros(size, np.int32)
    return np.arange(size, dtype=np.int32) if name == "group" else layout.layers[0]


def member_shapes(scales: Scales, layout: Layout, name: str) -> tuple[Array, Array]:
    """a and b for each scale of the level."""
    a, b = jnp.exp(getattr(scales, f"{name}_shapes"))
    owner = owners(scales, layout, name)
    return a[owner], b[owner]


def member_counts(index: Array, count: int) -> Array:
    return group_sum(jnp.ones(index.shape), index, count)


def in_layer(values: Array, layer: Array) -> Array:
    """Each part's value of its group in the layer, or 0 if it has none."""
    return jnp.append(values, 0.0)[layer]


def group_effect(group: Array, layout: Layout) -> Any:
    """The sum of log δ² over each part's groups."""
    if layout.groups == 0:
        return 0.0
    if layout.partition == layout.groups:
        return group[layout.layers[0]]
    return in_layer(group, layout.layers).sum(0)


def log_variances(scales: Scales, layout: Layout) -> Array:
    return scales.tau + group_effect(scales.group, layout) + scales.local
