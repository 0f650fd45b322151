"""How a result holds the data of its fit, in the groups `observed_data` and `constant_data`."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from .._base.labels import coordinate, listing
from .._data.rows import ROW_OPTIONS, Rows
from .._design.compressed import CompressedDesign
from .._preparation.prepared import Prepared
from .stored_frame import frame_variables, row_coordinate

# A design with more values than this (160 MB) is kept only if its summary is not enough.
_MAX_SPARE_VALUES = 20_000_000


def data_groups(prepared: Prepared, needs_rows: bool) -> dict[str, xr.Dataset]:
    """Return the groups that hold the data. They are copies, so the caller may change the originals."""
    problem, rows = prepared.problem, prepared.rows
    groups: dict[str, xr.Dataset] = {}
    constant: dict[str, Any] = {}
    coords = {"coef": coordinate(prepared.record.columns)}
    if isinstance(problem.X, CompressedDesign):
        constant |= {
            "pseudo_X": (("pseudo_obs", "coef"), problem.X.matrix),
            "pseudo_ones": ("pseudo_obs", problem.X.ones),
            "pseudo_y": ("pseudo_obs", problem.y),
            "pseudo_totals": ("total", np.array([problem.X.rows, problem.X.residual])),
        }
    if rows is not None:
        coords["obs"] = row_coordinate(prepared.frame, len(rows.y))
        groups["observed_data"] = xr.Dataset({"y": ("obs", rows.y.copy())}, {"obs": coords["obs"]})
        if needs_rows or not constant or rows.X.size <= _MAX_SPARE_VALUES:
            constant |= _design_variables(rows)
            constant |= {} if prepared.frame is None else frame_variables(prepared.frame)
        constant |= {
            name: ("obs", getattr(rows, name).copy())
            for name in ROW_OPTIONS
            if getattr(rows, name) is not None
        }
    return groups | {"constant_data": xr.Dataset(constant, coords)}


def read_kept_rows(observed: xr.Dataset, constant: xr.Dataset) -> Rows | None:
    """Return the rows, if the design was kept."""
    (y,) = _arrays(observed, "observed_data", "y")
    if "X" in constant:
        X = constant["X"].to_numpy()
    elif "X_value" in constant:
        parts = _arrays(constant, "constant_data", "X_value", "X_column", "X_row_start")
        X = sparse.csr_array(parts, shape=(len(y), constant.sizes["coef"]))
        X.check_format(full_check=True)  # the result may come from a file, and SciPy trusts the indices
    else:
        return None
    y = y.astype(np.float64, copy=False)
    return Rows(X, y, **{name: constant[name].to_numpy() for name in ROW_OPTIONS if name in constant})


def read_pseudo_rows(constant: xr.Dataset) -> tuple[CompressedDesign, np.ndarray] | None:
    """Return the compressed design and its response, if the fit had them."""
    if "pseudo_X" not in constant:
        return None
    names = (f"pseudo_{name}" for name in ("X", "ones", "totals", "y"))
    matrix, ones, totals, y = _arrays(constant, "constant_data", *names)
    return CompressedDesign(matrix, ones, *totals), y


def _arrays(dataset: xr.Dataset, group: str, *names: str) -> tuple[np.ndarray, ...]:
    if missing := [name for name in names if name not in dataset]:
        raise ValueError(f"The {group} group of this result lacks {listing(missing)}. Pass the result whole.")
    return tuple(dataset[name].to_numpy() for name in names)


def _design_variables(rows: Rows) -> dict[str, Any]:
    if isinstance(rows.X, np.ndarray):
        return {"X": (("obs", "coef"), rows.X.copy())}
    return {
        "X_value": ("entry", rows.X.data.copy()),
        "X_column": ("entry", rows.X.indices.copy()),
        "X_row_start": ("row_boundary", rows.X.indptr.copy()),
    }
