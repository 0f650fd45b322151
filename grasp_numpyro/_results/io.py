"""Saving a result as one NetCDF file, and loading it without running any of its text."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._base.optional import require
from .._data.record import FORMAT_VERSION, RECORD_KEY, Record
from .._formulas.design import portable
from .container import assemble, group, group_names

_FORMAT_KEY = "grasp_numpyro_format"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to one NetCDF file, which `load` and ArviZ's `from_netcdf` both open.

    The file holds arrays and JSON, and no pickle. It replaces a file at `path` only once it is complete, so a
    save that fails leaves the old file whole. Needs the `netcdf` extra.

    Args:
        idata: A result of this package, with any groups that were added to it.
        path: The file to write, by convention ending in `.nc`.

    Warns:
        UserWarning: If the formula calls a function of yours, which the file cannot hold.
    """
    if isinstance(idata, str | os.PathLike):
        raise TypeError("save takes the result first and the path second: save(idata, path).")
    groups = {name: group(idata, name) for name in group_names(idata)}
    if "posterior" in groups and RECORD_KEY in groups["posterior"].attrs:
        record = Record.from_json(groups["posterior"].attrs[RECORD_KEY])
        text = replace(record, formula=portable(record.formula)).to_json()
        groups["posterior"] = groups["posterior"].assign_attrs({RECORD_KEY: text})

    _require_backend()
    with _replacing(Path(path).expanduser()) as temporary:
        xr.Dataset(attrs={**idata.attrs, _FORMAT_KEY: FORMAT_VERSION}).to_netcdf(temporary, engine="h5netcdf")
        for name, dataset in groups.items():
            dataset = _storable(dataset)
            checksums = {
                key: {"fletcher32": True}
                for key, values in dataset.variables.items()
                if values.dtype.kind in "biuf" and values.ndim and values.size
            }
            dataset.to_netcdf(temporary, mode="a", group=name, engine="h5netcdf", encoding=checksums)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` wrote, under any supported version of ArviZ.

    Nothing in the file is run as code, so a file from a stranger can be loaded. The whole file is read into
    memory and closed. Needs the `netcdf` extra.

    Args:
        path: The file.

    Returns:
        The result, ready for `predict`, `summary` and `resume`.

    Raises:
        ValueError: If the file is cut short, is damaged, is not from this package, or has a newer format.
    """
    _require_backend()
    path = Path(path).expanduser()
    _check_signature(path)
    with _explained(path):
        opened = xr.open_groups(path, engine="h5netcdf", phony_dims="access", decode_timedelta=False)
    try:
        _check_format(path, opened)
        with _explained(path):
            groups = {name.lstrip("/"): dataset.load().drop_encoding() for name, dataset in opened.items()}
    finally:
        for dataset in opened.values():
            dataset.close()

    attrs = groups.pop("").attrs
    idata = assemble(groups)
    idata.attrs.update({key: value for key, value in attrs.items() if key != _FORMAT_KEY})
    return idata


def _require_backend() -> None:
    for module in ("h5netcdf", "h5py"):
        require(module, "netcdf")


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """NetCDF has no arrays of mixed types, so labels such as [1, "a"] are written as text."""
    mixed = {
        name: (values.dims, np.vectorize(str, otypes=[object])(values.to_numpy()), values.attrs)
        for name, values in dataset.coords.items()
        if values.dtype == object
    }
    return dataset.drop_vars(list(mixed)).assign_coords(mixed).drop_encoding()


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` if the block ends well."""
    path = path.resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file, such as {path / 'fit.nc'}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    temporary = path.with_name(f".grasp-{secrets.token_hex(8)}.tmp")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _check_signature(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
    if not _HDF5_SIGNATURE.startswith(start):
        raise ValueError(f"{path} is not a file that grasp_numpyro saved: it is not NetCDF-4.")
    # HDF5 notices a missing tail by itself, provided that its header is there.
    if (size := path.stat().st_size) < 100:
        raise ValueError(f"{path} is cut short: it has only {size} bytes. Copy or save it again.")


def _check_format(path: Path, groups: dict[str, xr.Dataset]) -> None:
    version = groups["/"].attrs.get(_FORMAT_KEY)
    record = groups["/posterior"].attrs.get(RECORD_KEY) if "/posterior" in groups else None
    if version is None and record is None:
        raise ValueError(
            f"{path} is not a file that grasp_numpyro saved: it has no record of a fit. "
            "If it holds draws from elsewhere, open it with arviz.from_netcdf."
        )
    if version is not None and not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade grasp-numpyro."
        )
    if record is not None:
        Record.from_json(record)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        # The operating system's own errors, such as a lock that another process holds, speak for themselves.
        if getattr(error, "errno", None) is not None:
            raise
        state = "cut short" if "truncated file" in str(error) else "damaged"
        raise ValueError(f"{path} is {state} ({error}). Copy or save it again.") from error
