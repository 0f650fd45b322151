"""Saving and loading a result or a selection."""

import os
from typing import Any

from .._results.container import has_group
from .._results.io import read_result, write_result
from .._selection.selection import SELECTION_GROUP, Selection, as_saved, from_saved


def save(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to one NetCDF file, which `load` and ArviZ's `from_netcdf` both open.

    The file holds arrays and JSON, and no pickle. It replaces a file at `path` only once it is complete, so a
    save that fails leaves the old file whole. Needs the `netcdf` extra.

    Args:
        idata: A result of this package, with any groups that were added to it, or a `Selection`.
        path: The file to write, by convention ending in `.nc`.

    Raises:
        OSError: If the file cannot be written, as when the disk is full.

    Warns:
        UserWarning: If the formula calls a function of yours, which the file cannot hold.
    """
    write_result(as_saved(idata) if isinstance(idata, Selection) else idata, path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` wrote, under any supported version of ArviZ.

    Nothing in the file is run as code, so a file from a stranger can be loaded. The whole file is read into
    memory and closed. Needs the `netcdf` extra.

    Args:
        path: The file.

    Returns:
        The result, ready for `predict`, `summary` and `resume`; or the `Selection` that was saved.

    Raises:
        ValueError: If the file is cut short, is damaged, is not from this package, or has a newer format.
    """
    result = read_result(path)
    return from_saved(result) if has_group(result, SELECTION_GROUP) else result
