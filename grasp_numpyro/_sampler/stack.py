"""Several hierarchies, and coefficients of fixed prior variance, side by side as one vector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.compilation import one_kernel
from .._model.layout import Layout
from .evidence import Evidence
from .judges import Judge
from .moves import Stage, hierarchy_stages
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

        call = one_kernel(call, self.copies * self.layout.cells)

        if not self.batch:
            return call(key, scales, *vectors)
        return jax.vmap(call)(
            random.split(key, self.copies), scales, *(v.reshape(self.copies, -1) for v in vectors)
        )

    def log_variances(self, scales: Scales) -> Array:
        return self.over_copies(partial(log_variances, layout=self.layout))(scales).ravel()

    def over_copies(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function) if self.batch else function


def _take_turn(
    member: Member,
    span: slice,
    log_scale: Array,
    evidence: Evidence,
    judge: Judge,
    stage_at: Callable[[Array], Stage],
    carry: tuple[Scales, Array, Any],
    inputs: tuple[Array, Array],
) -> tuple[tuple[Scales, Array, Any], Array]:
    """Propose a stage's move for a member, `beta[span]`, and keep the sets that the judge accepts."""
    (scales, beta, memory), (turn, key) = carry, inputs
    stage, (move_key, judge_key) = stage_at(turn), random.split(key)

    def move(key: Array, spec: Spec, layout: Layout, scales: Scales, *vectors: Array) -> Scales:
        return stage.move(key, spec, layout, Evidence(*vectors), scales)

    new = member.apply(move, move_key, scales, *evidence)
    log_variance = member.log_variances(new)
    proposed = beta.at[span].set(jnp.exp(log_scale + log_variance / 2) * evidence.z(log_variance))

    sets = member.copies * stage.sets
    label = stage.labels.local + stage.sets * np.arange(member.copies, dtype=np.int32)[:, None]
    label = jnp.where(stage.labels.local < stage.sets, label, sets).ravel()
    label = jnp.pad(label, (span.start, len(beta) - span.stop), constant_values=sets)
    verdicts, memory = judge.decide(judge_key, memory, beta, proposed, label, sets)

    def keep(verdicts: Array, new: Scales, old: Scales) -> Scales:
        padded = jnp.append(verdicts, False)
        return jax.tree.map(
            lambda label, new, old: jnp.where(padded[label], new, old), stage.labels, new, old
        )

    scales = member.over_copies(keep)(
        verdicts.reshape(-1, stage.sets) if member.batch else verdicts, new, scales
    )
    beta = jnp.where(jnp.append(verdicts, False)[label], proposed, beta)
    return (scales, beta, memory), verdicts.astype(float).mean()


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

    def local(self, scales: list[Scales]) -> Array:
        return self.join([own.local for own in scales])

    def with_local(self, scales: list[Scales], local: Array) -> list[Scales]:
        return [
            own._replace(local=local[span].reshape(own.local.shape)) for _, _, own, span in self.each(scales)
        ]

    def paper_updates(self, key: Array, scales: list[Scales], z: Array) -> tuple[list[Scales], Array, Array]:
        """The shapes, and then the scales with β held. Also gives the shape steps' acceptance."""
        results = [
            member.apply(_paper_updates, random.fold_in(key, number), own, z[span])
            for number, member, own, span in self.each(scales)
        ]
        new_scales, new_z, chances = (list(each) for each in zip(*results, strict=True))
        return new_scales, self.join(new_z, z[self.shrunk :]), jnp.concatenate([c.ravel() for c in chances])

    def corrected_moves(
        self, key: Array, scales: list[Scales], z: Array, precision: Array, judge: Judge, resample: bool
    ) -> tuple[list[Scales], Array, Array]:
        """Every stage of every hierarchy, with the coefficients partially centred by `precision`.

        Also gives the share of sets that the judge accepted in the stage that fared worst.
        """
        evidence = Evidence.of(jnp.log(precision) + 2 * self.log_scale, self.log_variances(scales), z)
        beta, scales = self.sd(scales) * z, list(scales)
        memory, acceptance = judge.start(beta), jnp.ones(())
        for number, member, _, span in self.each(scales):
            own = Evidence(evidence.offset[span], evidence.w[span])
            for order, (turns, stage_at) in enumerate(hierarchy_stages(member.spec, member.layout, resample)):
                turn = partial(_take_turn, member, span, self.log_scale[span], own, judge, stage_at)
                inputs = (
                    np.arange(turns),
                    random.split(random.fold_in(random.fold_in(key, number), order), turns),
                )
                (scales[number], beta, memory), shares = lax.scan(
                    turn, (scales[number], beta, memory), inputs
                )
                acceptance = jnp.minimum(acceptance, shares.mean())
        return scales, evidence.z(self.log_variances(scales)), acceptance
