"""Where the chains stand, and how a result records that without pickle."""

import json
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from typing import NamedTuple

import numpy as np
import xarray as xr

State = list[np.ndarray]

STATE_GROUP = "sampler_state"


class Position(NamedTuple):
    """The state of each chain after `sweeps` sweeps, warm-up included. A chain not yet started has None."""

    sweeps: int
    states: Sequence[State | None]


@cache
def release() -> str:
    """The version of this package. A state means something only to the release that wrote it."""
    try:
        return metadata.version("grasp-numpyro")
    except metadata.PackageNotFoundError:
        return "unknown"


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
        attrs={"release": release(), "layout": layout(states[0]), "sweeps": position.sweeps},
    )


def read_position(dataset: xr.Dataset, template: State) -> Position | None:
    """The position in a `state_dataset`, or None unless this release wrote it for states like `template`."""
    if dataset.attrs.get("release") != release() or dataset.attrs.get("layout") != layout(template):
        return None
    leaves = [np.asarray(leaf) for leaf in template]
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
