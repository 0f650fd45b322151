"""Saving a result as one NetCDF file, and loading it without running any of its text."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._base.optional import require
from .._formulas.design import portable
from .._preparation.record import FORMAT_VERSION, RECORD_KEY, Record
from .._upgrades.records import upgraded
from .container import as_result, assemble, group, group_names, read_record, renamed
from .files import check_whole, replacing, unreadable

_FORMAT_KEY = "grasp_numpyro_format"
# HDF5 reads a / in a name as a path, so the file has this character, the division slash, in its place.
_SLASH = "\u2215"


def write_result(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result whole or not at all."""
    if isinstance(idata, str | os.PathLike):
        raise TypeError("save takes the result first and the path second: save(idata, path).")
    groups = {name: group(idata, name) for name in group_names(idata)}
    if "posterior" in groups and RECORD_KEY in groups["posterior"].attrs:
        record = read_record(idata)
        text = replace(record, formula=portable(record.formula)).to_json()
        groups["posterior"] = groups["posterior"].assign_attrs({RECORD_KEY: text})

    _require_backend()
    root = xr.Dataset(attrs={**as_result(idata).attrs, _FORMAT_KEY: FORMAT_VERSION})
    # Ctrl-C reaches only the main thread. Inside one of HDF5's writes it would count as a failed write.
    with replacing(Path(path).expanduser()) as file, ThreadPoolExecutor(1) as pool:
        pool.submit(_write, file, root, groups).result()


def read_result(path: str | os.PathLike[str]) -> Any:
    """Read what `write_result` wrote into memory, and close the file."""
    _require_backend()
    path = Path(path).expanduser()
    check_whole(path)
    with _explained(path):
        opened = xr.open_groups(path, engine="h5netcdf", phony_dims="access", decode_timedelta=False)
    try:
        _check_format(path, opened)
        with _explained(path):
            groups = {name.lstrip("/"): dataset.load().drop_encoding() for name, dataset in opened.items()}
    finally:
        for dataset in opened.values():
            dataset.close()

    if "posterior" in groups and RECORD_KEY in (own := groups["posterior"].attrs):
        own[RECORD_KEY] = upgraded(Record.from_json(own[RECORD_KEY])).to_json()
    attrs = groups.pop("").attrs
    idata = assemble({name: renamed(each, lambda n: n.replace(_SLASH, "/")) for name, each in groups.items()})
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


def _write(file: Any, root: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> None:
    root.to_netcdf(file, engine="h5netcdf")
    for name, dataset in groups.items():
        file.check()
        dataset = _storable(renamed(dataset, lambda name: name.replace("/", _SLASH)))
        checksums = {
            key: {"fletcher32": True}
            for key, values in dataset.variables.items()
            if values.dtype.kind in "biuf" and values.ndim and values.size
        }
        dataset.to_netcdf(file, mode="a", group=name, engine="h5netcdf", encoding=checksums)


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
    except MemoryError:
        raise
    except Exception as error:
        # The operating system's own errors, such as a lock that another process holds, speak for themselves.
        if getattr(error, "errno", None) is not None:
            raise
        raise unreadable(path, "damaged", error) from error
