"""Several hierarchies, and coefficients of fixed prior variance, side by side as one vector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _random as random
from .._layout import Layout
from .candidates import DRAWS, Candidates
from .evidence import Evidence
from .moves import apply_moves, local_candidates
from .scales import update_scales
from .shapes import update_shapes
from .state import Scales, Spec, log_variances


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
        each = partial(log_variances, layout=self.layout)
        return (jax.vmap(each) if self.batch else each)(scales).ravel()


def _paper_updates(
    key: Array, spec: Spec, layout: Layout, scales: Scales, z: Array
) -> tuple[Scales, Array, Array]:
    shape_key, scale_key = random.split(key)
    scales, chances = update_shapes(shape_key, spec, layout, scales)
    return *update_scales(scale_key, spec, layout, scales, z), chances


@dataclass(frozen=True)
class Stack:
    """The vector holds each member's coefficients, and then those of fixed variance.

    Attributes:
        members: The hierarchies.
        log_scale: The log prior standard deviation of each coefficient, apart from τ, δ and λ.
    """

    members: tuple[Member, ...]
    log_scale: Array

    @property
    def shrunk(self) -> int:
        return sum(member.size for member in self.members)

    def _each(self, scales: list[Scales]) -> Iterator[tuple[int, Member, Scales, slice]]:
        start = 0
        for number, (member, own) in enumerate(zip(self.members, scales, strict=True)):
            yield number, member, own, slice(start, start + member.size)
            start += member.size

    def _join(self, parts: list[Array], rest: Any = 0.0) -> Array:
        tail = jnp.broadcast_to(rest, self.log_scale.shape[0] - self.shrunk)
        return jnp.concatenate([*(part.ravel() for part in parts), tail])

    def log_variances(self, scales: list[Scales]) -> Array:
        """log(τ²δ²λ²)."""
        return self._join([member.log_variances(own) for _, member, own, _ in self._each(scales)])

    def sd(self, scales: list[Scales]) -> Array:
        return jnp.exp(self.log_scale + self.log_variances(scales) / 2)

    def local(self, scales: list[Scales]) -> Array:
        return self._join([own.local for own in scales])

    def with_local(self, scales: list[Scales], local: Array) -> list[Scales]:
        return [
            own._replace(local=local[span].reshape(own.local.shape)) for _, _, own, span in self._each(scales)
        ]

    def paper_updates(self, key: Array, scales: list[Scales], z: Array) -> tuple[list[Scales], Array, Array]:
        """The shapes, and then the scales with β held. Also gives the shape steps' acceptance probabilities."""
        results = [
            member.apply(_paper_updates, random.fold_in(key, number), own, z[span])
            for number, member, own, span in self._each(scales)
        ]
        new_scales, new_z, chances = (list(each) for each in zip(*results, strict=True))
        return new_scales, self._join(new_z, z[self.shrunk :]), jnp.concatenate([c.ravel() for c in chances])

    def collapsed_moves(
        self,
        key: Array,
        scales: list[Scales],
        precision: Array,
        observed: Array,
        *,
        resample: bool,
        reversible: bool,
    ) -> tuple[list[Scales], Array]:
        """Move the hierarchies given observed ~ N(β, 1/precision) with β integrated out, and draw z again."""
        move_key, draw_key = random.split(key)
        evidence = Evidence(jnp.log(precision) + 2 * self.log_scale, observed * jnp.sqrt(precision))

        def move(key: Array, spec: Spec, layout: Layout, own: Scales, *vectors: Array) -> Scales:
            return apply_moves(key, spec, layout, Evidence(*vectors), own, resample, reversible)

        scales = [
            member.apply(move, random.fold_in(move_key, number), own, *(vector[span] for vector in evidence))
            for number, member, own, span in self._each(scales)
        ]
        return scales, evidence.draw(draw_key, self.log_variances(scales))

    def candidates(self, key: Array, scales: list[Scales], precision: Array) -> Candidates:
        """Candidates for every log λ². A coefficient with no λ to move can only keep what it has."""
        offset = jnp.log(precision) + 2 * self.log_scale
        local = self.local(scales)
        values = jnp.broadcast_to(local[:, None], (len(local), DRAWS + 1))
        found = Candidates(values, jnp.zeros_like(values))
        for number, member, own, span in self._each(scales):
            if member.spec.moves("local"):
                new = member.apply(local_candidates, random.fold_in(key, number), own, offset[span])
                found = jax.tree.map(
                    lambda old, new, span=span: old.at[span].set(new.reshape(-1, DRAWS + 1)), found, new
                )
        return found
