"""Where the chains stand, and how a result records that without pickle."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._base.labels import listing

State = list[np.ndarray]

STATE_GROUP = "sampler_state"
# The release in which a state's arrays got their present meaning. Any exact sweep can go on from such a
# state, so this changes only when that meaning does.
STATE_RELEASE = "0.1.0"


class Position(NamedTuple):
    """The state of each chain after `sweeps` sweeps, warm-up included. A chain not yet started has None."""

    sweeps: int
    states: Sequence[State | None]


def layout(state: State) -> str:
    """The type and shape of each array of a state."""
    return json.dumps([[leaf.dtype.str, *leaf.shape] for leaf in map(np.asarray, state)])


def state_dataset(position: Position) -> xr.Dataset:
    """The group of a result from which its chains go on: one opaque row of bytes for each chain."""
    states = [state for state in position.states if state is not None]
    rows = [
        np.frombuffer(b"".join(np.asarray(leaf).tobytes() for leaf in state), np.uint8) for state in states
    ]
    return xr.Dataset(
        {"state": (("chain", "state_byte"), np.stack(rows))},
        coords={"chain": np.arange(len(rows))},
        attrs={"release": STATE_RELEASE, "layout": layout(states[0]), "sweeps": position.sweeps},
    )


def read_position(dataset: xr.Dataset, template: State) -> Position | None:
    """The position in a `state_dataset`, or None unless its states are of the same kind as `template`."""
    if missing := {"state", "sweeps"} - {*dataset.data_vars, *dataset.attrs}:
        raise ValueError(f"The {STATE_GROUP} group of this result lacks {listing(missing)}. Pass it whole.")
    sizes = [
        size for size in range(1, len(template) + 1) if dataset.attrs.get("layout") == layout(template[:size])
    ]
    if dataset.attrs.get("release") != STATE_RELEASE or not sizes:
        return None
    leaves = [np.asarray(leaf) for leaf in template[: sizes[0]]]
    ends = np.cumsum([leaf.nbytes for leaf in leaves])
    rows = dataset["state"].to_numpy()
    if rows.dtype != np.uint8 or rows.shape[1:] != (ends[-1],):
        return None
    states = [
        [
            part.copy().view(leaf.dtype).reshape(leaf.shape)
            for part, leaf in zip(np.split(row, ends[:-1]), leaves, strict=True)
        ]
        for row in rows
    ]
    return Position(int(dataset.attrs["sweeps"]), states)
