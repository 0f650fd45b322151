"""Several hierarchies, and coefficients of fixed prior variance, side by side as one vector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import random
from .._model.layout import Layout
from .slab import Slab
from .state import Scales, Spec, log_variances, set_count


class Member(NamedTuple):
    """A hierarchy. Inside a plate its arrays have one more leading axis, of length `copies`."""

    spec: Spec
    layout: Layout
    batch: tuple[int, ...]

    @property
    def copies(self) -> int:
        return math.prod(self.batch)

    @property
    def size(self) -> int:
        return self.copies * self.layout.parts

    def apply(self, function: Callable[..., Any], key: Array, scales: Scales, *vectors: Array) -> Any:
        """function(key, spec, layout, scales, *vectors) for each copy."""

        def call(key: Array, *arrays: Any) -> Any:
            return function(key, self.spec, self.layout, *arrays)

        if not self.batch:
            return call(key, scales, *vectors)
        return jax.vmap(call)(
            random.split(key, self.copies), scales, *(v.reshape(self.copies, -1) for v in vectors)
        )

    def log_variances(self, scales: Scales) -> Array:
        function = partial(log_variances, layout=self.layout)
        return (jax.vmap(function) if self.batch else function)(scales).ravel()


@dataclass(frozen=True)
class Stack:
    """The vector holds each member's coefficients, and then those of fixed variance.

    Attributes:
        members: The hierarchies.
        log_scale: The log prior standard deviation of each coefficient, apart from τ, δ and λ.
        slab: The factor of the prior that holds the coefficients in, if any term has one.
    """

    members: tuple[Member, ...]
    log_scale: Array
    slab: Slab | None = None

    @property
    def shrunk(self) -> int:
        return sum(member.size for member in self.members)

    @property
    def most_groups(self) -> int:
        return max(member.layout.groups for member in self.members)

    @property
    def has_overlap(self) -> bool:
        """Whether some part is in several groups."""
        return any(len(member.layout.layers) > 1 for member in self.members)

    @property
    def shape_steps(self) -> int:
        """The number of shapes that are learned."""
        return sum(
            member.copies * set_count(member.spec.level(name), member.layout, name)
            for member in self.members
            for name in ("local", "group")
            for prior in member.spec.shape_priors(name)
            if prior
        )

    def each(self, scales: list[Scales]) -> Iterator[tuple[int, Member, Scales, slice]]:
        start = 0
        for number, (member, own) in enumerate(zip(self.members, scales, strict=True)):
            yield number, member, own, slice(start, start + member.size)
            start += member.size

    def join(self, parts: list[Array], rest: Any = 0.0) -> Array:
        tail = jnp.broadcast_to(rest, self.log_scale.shape[0] - self.shrunk)
        return jnp.concatenate([*(part.ravel() for part in parts), tail])

    def log_variances(self, scales: list[Scales]) -> Array:
        """log(τ²δ²λ²)."""
        return self.join([member.log_variances(own) for _, member, own, _ in self.each(scales)])

    def sd(self, scales: list[Scales]) -> Array:
        return jnp.exp(self.log_scale + self.log_variances(scales) / 2)

    def log_slab(self, beta: Array) -> Any:
        return 0.0 if self.slab is None else self.slab.log_density(beta)
