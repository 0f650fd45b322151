"""The names of the moves of a sweep, as a result reports them. docs/sampler.md has their equations."""

from collections.abc import Sequence

from .._model.laws import BetaPrimeLaw
from . import engine, schedule
from .stack import Member


def move_names(
    members: Sequence[Member],
    columns: int,
    *,
    use_engine: bool,
    direct_rows: int | None,
    expands: bool,
    approximates: bool,
) -> list[str]:
    """The moves of these hierarchies, among so many coefficients in all.

    Args:
        use_engine: Whether the engine runs.
        direct_rows: The number of rows, if it is given the likelihood itself.
        expands: If not, whether it is given a quadratic approximation in a block.
        approximates: Whether it is also given one in all the columns, which warm-up fixes.
    """
    specs = [member.spec for member in members]
    applies = {
        "shape step": any(any(spec.shape_priors(name)) for spec in specs for name in ("local", "group")),
        "conditional scales": any(spec.free & {"tau", "log_delta", "log_lambda"} for spec in specs),
    }
    if use_engine:
        sizes = columns, max(member.layout.groups for member in members)
        direct = direct_rows is not None
        calls = [
            schedule.centred_proposal(*sizes)
            if direct_rows is None
            else schedule.direct_sweep(*sizes, rows=direct_rows)
        ]
        calls += [schedule.block_proposal(*sizes)] if expands and not direct else []
        calls += [schedule.whole_proposal(*sizes, overlap=False)] if approximates else []
        grouped = any(spec.level("group") for spec in specs)
        applies |= {
            "partly centred joint moves": applies["conditional scales"],
            "prior proposals": grouped and any(call.prior_proposals for call in calls),
            "mirror moves": any(map(_has_mirrors, members)),
            "local candidates": any(spec.moves("local") for spec in specs),
            "ridge shifts": any(map(_has_shifts, members)),
            "collapsed block": any(call.block_passes for call in calls),
            "active set": calls[0].active_columns > 0,
            "births and deaths": applies["conditional scales"] and calls[0].birth_death > 0,
            "surrogate transitions": not direct,
            "normal approximation": approximates,
        }
        left = sorted({role for spec in specs for role in engine.left_to_jax(spec).free})
        applies |= {f"{role} by the paper's update alone": True for role in left}
    return [name for name, used in applies.items() if used]


def _has_mirrors(member: Member) -> bool:
    spec = member.spec
    if not (spec.moves("local") and all(spec.shape_priors("local"))):
        return False
    parent_moves = spec.moves("group") if spec.cells(member.layout) else "tau" in spec.free
    return parent_moves and type(spec.law("local")) is BetaPrimeLaw


def _has_shifts(member: Member) -> bool:
    spec, layout = member.spec, member.layout
    if spec.level("group") is None:
        return False
    return spec.cells(layout) < layout.groups or not (
        spec.moves("group") and spec.has_common_shapes("group", layout)
    )
