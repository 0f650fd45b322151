"""What the engine does in one call, and how often. Any schedule leaves the posterior unchanged."""

import math
from typing import Any, NamedTuple


class JointMove(NamedTuple):
    """A kind of Metropolis move of some scales, their shapes and their parent scale.

    Attributes:
        a_step, b_step: The relative sizes of the steps in the log shapes.
        parent_step: That of the step in the parent, in units of the law's narrower tail.
        keep_quantiles: Whether the scales follow the quantile map. If not, they follow the stretch map.
        keep_centre: Whether the parent takes up the shift of the law's centre.
        keep_largest: Whether it takes up the shift of the largest scale, under the quantile map.
        threshold: The mean of the log signal-to-noise ratio above which the stretch map holds a variance.
    """

    a_step: float = 0.0
    b_step: float = 0.0
    parent_step: float = 0.0
    keep_quantiles: bool = False
    keep_centre: bool = False
    keep_largest: bool = False
    threshold: float = 1.0


class JointMoves(NamedTuple):
    """So many Metropolis steps, each of a kind drawn with equal chances."""

    steps: int
    kinds: tuple[JointMove, ...]

    def settings(self) -> dict[str, Any]:
        types = JointMove.__annotations__
        return {"steps": self.steps} | {
            name: [types[name](getattr(kind, name)) for kind in self.kinds] for name in JointMove._fields
        }


# A sparse group's largest variance is what the data pin down, and a dense group's typical one.
_SPARSE = JointMove(a_step=1, b_step=1, keep_quantiles=True, keep_largest=True)
_DENSE = JointMove(a_step=1, b_step=1, keep_quantiles=True, keep_centre=True)
_STRETCH = JointMove(a_step=0.5, b_step=1, parent_step=1, keep_centre=True)
_WITHIN_GROUPS = (*[_SPARSE] * 2, *[_DENSE] * 2, *[_STRETCH._replace(threshold=3)] * 3)


class Schedule(NamedTuple):
    """The steps of one call, in their order. A count of 0 leaves one out.

    Attributes:
        shapes, scales: The paper's updates.
        passes: The repeats of all the added moves.
        rounds: In a pass, the turns of `local_level` for each group, between turns of `group_level`.
        prior_proposals: Whether each group is offered all its own quantities from the prior.
        local_candidates: Whether each λ is offered candidates.
        group_candidates: Whether each δ is, in the block or where groups overlap.
        shifts: In a round, the shifts along each ridge that no joint move follows.
        mirrors: In a round, the mirror moves of a group that has a very large variance.
        block_passes: In a pass, the visits of the block with its coefficients integrated out.
        final_draw: Whether to end with a joint draw of σ and β, where the block holds every column.
        block_size: The most columns in the block.
        largest_collapsed: The largest group that gets `collapsed`, whose cost is the cube of its size.
        blocks: In a pass, the number of blocks, where one does not hold every column.
        active_columns: The most columns outside such a block whose coefficients are integrated out with it.
        redraws: In a visit of the block, how often a group is offered candidates for all that is its own.
        quick_blocks, quick_columns: So many more blocks follow those, with at most so many such columns.
        birth_death: The most birth, death and swap steps that end a call on a wide system beyond one block.
            They leave σ and β to be drawn again.
        draw_period: For such a system, one call in so many, at random, asks for that draw. The others move σ.
        local_period: A group takes one of so many turns, at random, outside the block.
        reversible: Whether a coin decides if the steps run backwards, so that the call can be a proposal.
        batches: The number of calls among which the groups are shared out. One more moves the group level.
        local_level, group_level: The partly centred moves of a group's λ, and of all δ.
        collapsed: The moves of a group's λ in the block.
    """

    shapes: bool = True
    scales: bool = True
    passes: int = 1
    rounds: int = 3
    prior_proposals: bool = False
    local_candidates: bool = True
    group_candidates: bool = True
    shifts: int = 1
    mirrors: int = 4
    block_passes: int = 1
    final_draw: bool = True
    block_size: int = 128
    largest_collapsed: int = 24
    blocks: int = 1
    active_columns: int = 0
    redraws: int = 0
    quick_blocks: int = 0
    quick_columns: int = 8
    birth_death: int = 0
    draw_period: int = 1
    local_period: int = 1
    reversible: bool = False
    batches: int = 0
    # A first step finds the target's present value, so one less than a multiple of four fills the lanes.
    local_level: JointMoves = JointMoves(7, _WITHIN_GROUPS)
    group_level: JointMoves = JointMoves(11, (_SPARSE, _STRETCH, _STRETCH))
    collapsed: JointMoves = JointMoves(7, _WITHIN_GROUPS)

    def settings(self) -> dict[str, Any]:
        """The form that `cpp/schedule.hpp` reads."""
        return {
            name: value.settings() if isinstance(value, JointMoves) else value
            for name, value in self._asdict().items()
        }


PAPER = Schedule(passes=0, final_draw=False)
SMALL = Schedule()
# Many groups pin down what they share, so that takes more steps. Some that are off are then always deep in a
# tail of their shapes' prior, from which a draw from the prior is the quickest way back.
_MANY_GROUPS = 20
_MANY = Schedule(
    prior_proposals=True, group_level=JointMoves(31, (*SMALL.group_level.kinds, _DENSE, _STRETCH))
)
LARGE = _MANY._replace(passes=2, rounds=1, block_size=64, local_level=JointMoves(15, _WITHIN_GROUPS))
# In a group of one column, δ and λ stand in for each other. The shapes of the groups then follow the draws
# from the prior, of which each pass makes one.
_FEW_STEPS = JointMoves(3, _WITHIN_GROUPS)
_SINGLE_COLUMNS = _MANY._replace(rounds=1, redraws=2, local_level=_FEW_STEPS, collapsed=_FEW_STEPS)
# A group that lies across others is often wide, and only in the block does it switch on and off. The shapes
# of the groups are then the slowest, and those within groups the quickest.
_OVERLAP = Schedule(
    passes=2,
    rounds=1,
    shifts=2,
    largest_collapsed=64,
    local_level=_FEW_STEPS,
    group_level=JointMoves(23, (*SMALL.group_level.kinds, _DENSE)),
)
# The shapes of a group of a hundred columns, such as an adaptive smooth, move in small steps and need many.
_WIDE_GROUPS = Schedule(passes=2, rounds=4, local_level=JointMoves(31, _WITHIN_GROUPS))
# A visit of the block costs about as much as the rest of a pass over this many columns.
_COLUMNS_PER_VISIT = 400


def whole_sweep(columns: int, groups: int, overlap: bool = False) -> Schedule:
    """The schedule for so many coefficients, and so many groups in the largest hierarchy."""
    if groups and not overlap and max(96, 24 * groups) < columns <= 256:
        return _WIDE_GROUPS
    if columns > SMALL.block_size:
        return LARGE._replace(block_passes=min(math.ceil(columns / _COLUMNS_PER_VISIT), 8))
    if overlap:
        return _OVERLAP._replace(prior_proposals=groups >= _MANY_GROUPS)
    if groups >= max(_MANY_GROUPS, columns / 1.5):
        return _SINGLE_COLUMNS._replace(passes=min(math.ceil(groups / 12), 6))
    if groups >= _MANY_GROUPS:
        return _MANY
    return SMALL if groups > 1 else SMALL._replace(passes=2, rounds=4)


def repeats(columns: int, rows: int, beside_nuts: bool = False) -> int:
    """How many times a sweep runs the engine's moves.

    With few rows the posterior often spans sparsity across groups and sparsity within them, between which the
    shapes drift slowly. More moves buy effective draws at about the same rate, so a design that can afford
    them gets enough for a default run.
    """
    affordable = (8000 if beside_nuts else 3000) // columns
    return 1 if columns <= max(rows, SMALL.block_size) else min(max(affordable, 1), 3)


# Births and deaths keep an inverse of rows × rows, which beyond this costs more than all the rest.
_MOST_ROWS_FOR_BIRTHS = 512
# A step of theirs costs rows². Up to here they are cheap enough to take over from the block.
_FEW_ROWS = 100
# With more rows, many small blocks take their place, each with the columns that are on integrated out.
_ACTIVE_SET = LARGE._replace(block_size=32, largest_collapsed=128, active_columns=256, redraws=12)
# About as many entries of X as a processor's cache holds.
_CACHED_ENTRIES = 4_000_000


def _many_rows(columns: int, groups: int, rows: int, passes: int) -> Schedule:
    steps = _ACTIVE_SET._replace(passes=passes, blocks=min(max(columns // 320, 8), 64))
    if columns < 3 * rows:
        return steps
    # A joint draw costs up to rows/128 passes. Of so many columns few are on, and blocks cover them.
    steps = steps._replace(passes=1, draw_period=rows // 32)
    if 2 * columns > steps.largest_collapsed * groups:
        return steps
    # Where the groups fit in blocks, what counts is how often each is visited. So most visits are quick, and
    # the steps that read all of a large X run less often.
    period = min(max(rows * columns // _CACHED_ENTRIES, 1), 4)
    steps = steps._replace(blocks=8, quick_blocks=4 * steps.blocks, redraws=6)
    return steps._replace(local_period=period, draw_period=period * steps.draw_period)


def direct_sweep(columns: int, groups: int, overlap: bool = False, *, rows: int) -> Schedule:
    """The schedule where the engine is given the likelihood itself."""
    steps = whole_sweep(columns, groups, overlap)
    steps = steps._replace(passes=steps.passes * repeats(columns, rows))
    if columns <= max(rows, SMALL.block_size):
        return steps
    if rows > _MOST_ROWS_FOR_BIRTHS:
        return _many_rows(columns, groups, rows, steps.passes)
    if columns > 1500 and rows <= _FEW_ROWS:
        steps = steps._replace(passes=1, block_passes=2)
    births = min(4 * groups // 3 if groups > 1 else columns // 3, 2000)
    return steps._replace(birth_death=math.ceil(births * min(_FEW_ROWS / rows, 1)))


def _as_proposal(schedule: Schedule) -> Schedule:
    return schedule._replace(shapes=False, scales=False, final_draw=False, reversible=True)


def centred_proposal(columns: int, groups: int) -> Schedule:
    """The partly centred moves alone, for a likelihood that the engine does not see."""
    batches = 2 if columns <= SMALL.block_size else 8
    return _as_proposal(whole_sweep(columns, groups))._replace(
        passes=1, rounds=1, prior_proposals=True, block_passes=0, batches=batches
    )


def diagonal_proposal(columns: int, groups: int) -> Schedule:
    """The same under a diagonal quadratic. The shapes of wide groups move in small steps and need many."""
    schedule = centred_proposal(columns, groups)
    if columns <= schedule.largest_collapsed * groups:
        return schedule
    steps, batches = JointMoves(63, _WITHIN_GROUPS), min(max(columns // 800, 2), 8)
    return schedule._replace(rounds=6, local_level=steps, batches=batches)


def whole_proposal(columns: int, groups: int, overlap: bool) -> Schedule:
    """All the added moves, under a quadratic approximation in all the columns."""
    return _as_proposal(whole_sweep(columns, groups, overlap))


def block_proposal(columns: int, groups: int) -> Schedule:
    """The moves under a quadratic approximation: all of them, or those in a block of a large design."""
    schedule = _as_proposal(whole_sweep(columns, groups))
    if columns <= schedule.block_size:
        return schedule
    schedule, size = schedule._replace(passes=1, rounds=0), math.ceil(columns / max(groups, 1))
    if not schedule.largest_collapsed < size <= SMALL.block_size:
        return schedule._replace(block_passes=4)
    # No other proposal switches a wide group on or off, so the block takes such groups whole.
    size = max(size, LARGE.block_size)
    return schedule._replace(block_passes=1, block_size=size, largest_collapsed=size)
