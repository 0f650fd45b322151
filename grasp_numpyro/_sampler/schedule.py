"""What the native sweep does, and how often. Any schedule leaves the posterior unchanged."""

import math
from typing import NamedTuple

import numpy as np


class Kind(NamedTuple):
    """A kind of joint move of a set of scales, their shapes and their parent scale.

    Attributes:
        a, b: The relative sizes of the steps in the log shapes.
        near, far: Those of steps in the parent, in units of the law's narrower width and of its own prior.
        absorb: Whether the parent takes up the shift of the law's centre.
        anchor: Whether it takes up the shift of the largest scale, where scales are carried.
        carry: Whether the scales keep their quantiles. If not, the prior variances above a floor are held.
        floor: The middle of that floor's range, as the log of prior variance over noise.
    """

    a: float = 0
    b: float = 0
    near: float = 0
    far: float = 0
    absorb: bool = False
    anchor: bool = False
    carry: bool = False
    floor: float = 1


class Moves(NamedTuple):
    """So many Metropolis steps, each of a kind drawn with equal chances."""

    steps: int
    kinds: tuple[Kind, ...]


# A sparse group's largest variance is what the data pin down, and a dense group's typical one.
_CARRY_SPARSE = Kind(a=1, b=1, anchor=True, carry=True)
_CARRY_DENSE = Kind(a=1, b=1, absorb=True, carry=True)
_HOLD = Kind(a=0.5, b=1, near=1, absorb=True)
_WITHIN_GROUPS = (*[_CARRY_SPARSE] * 2, *[_CARRY_DENSE] * 2, *[_HOLD._replace(floor=3)] * 3)


class Schedule(NamedTuple):
    """The steps of a sweep, in their order. A count of 0 leaves one out.

    Attributes:
        shapes, scales: The paper's updates.
        passes: The repeats of all the added moves.
        rounds: In a pass, the turns of `of_groups` for each group, between turns of `of_top`.
        fresh: Whether each group is offered all its own quantities afresh from the prior.
        columns: Whether each λ is offered fresh candidates.
        jumps: Whether each δ in the block is.
        block_passes: In a pass, the visits of the block with its coefficients integrated out.
        solve: Whether to end with a joint draw of σ and β, where the block holds every column.
        block: The most columns in the block.
        largest_family: The largest group that gets `collapsed`, whose cost is the cube of its size.
        of_groups, of_top: The moves of a group's λ, and of all δ, with the coefficients partly centred.
        collapsed: The moves of a group's λ in the block.
    """

    shapes: bool = True
    scales: bool = True
    passes: int = 1
    rounds: int = 3
    fresh: bool = False
    columns: bool = True
    jumps: bool = True
    block_passes: int = 1
    solve: bool = True
    block: int = 128
    largest_family: int = 24
    # A first step finds the target's present value, so one less than a multiple of four fills the lanes.
    of_groups: Moves = Moves(7, _WITHIN_GROUPS)
    of_top: Moves = Moves(11, (_CARRY_SPARSE, _HOLD, _HOLD))
    collapsed: Moves = Moves(7, _WITHIN_GROUPS)

    def numbers(self) -> np.ndarray:
        """The form that `native/schedule.hpp` reads."""
        tables = [np.r_[steps, len(kinds), np.ravel(kinds)] for steps, kinds in self[-3:]]
        return np.concatenate([self[:-3], *tables], dtype=float)


PAPER = Schedule(passes=0)
SMALL = Schedule()
# Many groups pin down what they share, so that takes more steps. Some that are off are then always deep in a
# tail of their shapes' prior, from which a fresh draw is the quickest way back.
MANY_GROUPS = 20
_MANY = Schedule(fresh=True, of_top=Moves(31, (*SMALL.of_top.kinds, _CARRY_DENSE, _HOLD)))
LARGE = _MANY._replace(passes=2, rounds=1, block=64, of_groups=Moves(15, _WITHIN_GROUPS))
# A visit of the block costs about as much as the rest of a pass over this many columns.
_COLUMNS_PER_VISIT = 400


def schedule_for(columns: int, groups: int) -> Schedule:
    """The schedule for so many coefficients, and so many groups in the largest hierarchy."""
    if columns > SMALL.block:
        return LARGE._replace(block_passes=min(math.ceil(columns / _COLUMNS_PER_VISIT), 8))
    if groups >= MANY_GROUPS:
        return _MANY
    return SMALL if groups > 1 else SMALL._replace(passes=2, rounds=4)
