"""Telling whether two runs have the same data, also when they are on different machines.

Arrays are compared bit for bit as the user gave them. What a formula, Dask or `Moments` computed from the
user's data is rounded otherwise by another processor, so there each column's statistics are compared.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._base.blocks import blocks_of
from .._base.narrow import is_narrow
from .._base.revisions import revised
from .._data.centring import mean_and_variance
from .._data.rows import SURVIVAL_OPTIONS, Rows
from .._design.compressed import CompressedDesign
from .._model.options import ModelOptions
from .._model.problem import Problem
from .._preparation.prepared import Prepared
from .._preparation.record import FORMAT_VERSION, Record
from .._preparation.sparsity import DENSE_ENTRIES
from .position import Position

FORMAT_KEY, FIRST_STAGE_KEY = "format_version", "first_stage"
# Statistics agree if they differ by less than these shares of the column's spread and of its mean.
_OF_SPREAD, _OF_MEAN = 1e-9, 1e-12


def fingerprint(*values: Any) -> str:
    """A digest of arrays, designs and model values that is the same in every process."""
    digest = hashlib.sha256()
    for value in jax.tree.leaves(values, is_leaf=lambda value: value is None):
        if hasattr(value, "to_dict"):
            digest.update(json.dumps(value.to_dict(), sort_keys=True, default=str).encode())
        elif dataclasses.is_dataclass(value):
            digest.update(fingerprint(*(getattr(value, f.name) for f in dataclasses.fields(value))).encode())
        elif is_narrow(value):  # as the same numbers in float64
            digest.update(f"float64{value.shape}".encode())
            for some in blocks_of(*value.shape):
                digest.update(np.ascontiguousarray(value[some], float).data)
        elif hasattr(value, "dtype"):
            array = np.ascontiguousarray(value)
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        else:
            digest.update(f"{value!r};".encode())
    return digest.hexdigest()


def model_digest(options: ModelOptions) -> str:
    """A digest of the model. Standardising shows in the data instead."""
    return fingerprint({name: value for name, value in options.saved().items() if name != "standardize"})


@revised
def describe(problem: Problem, prepared: Prepared | None, start: Position) -> dict[str, Any]:
    """JSON values for all that decides the posterior. If one changed, checkpoints would be refused."""
    found = {"data": problem_digest(problem, prepared, start), "model": model_digest(problem.options)}
    if prepared is None:
        return found
    record = prepared.record
    return found | {
        "given": given_data(prepared, start),
        "units": _units(record),
        FIRST_STAGE_KEY: [record.unshrunk, record.spanned],
        FORMAT_KEY: FORMAT_VERSION,
    }


def problem_digest(problem: Problem, prepared: Prepared | None, start: Position) -> str:
    """A digest of what the sampler sees and its units, which another processor may round otherwise."""
    units = None if prepared is None else prepared.record.scaling.saved()
    by_row = problem.weights, problem.offset, problem.trials, problem.risk_sets or ()
    return fingerprint(problem.X, problem.y, *by_row, units, start)


def given_data(prepared: Prepared, start: Position) -> dict[str, Any]:
    """JSON values that identify the user's data, for `same_data`."""
    rows, record = prepared.rows, prepared.record
    if rows is None:
        exact, statistics = None, _summary_statistics(prepared)
    elif record.formula is not None:
        # Releases kept only larger designs sparse, and their checkpoints say so.
        is_dense = isinstance(rows.X, np.ndarray) or math.prod(rows.X.shape) <= DENSE_ENTRIES
        exact = rows.X.shape, is_dense, [part is None for part in _parts(rows)]
        statistics = _row_statistics(rows)
    else:
        exact, statistics = _arrays(rows), np.empty((3, 0))
    return {
        "digest": fingerprint(exact, record.options.standardize, start),
        "statistics": statistics.tolist(),
    }


def same_data(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two descriptions of data or of units agree, up to rounding."""
    one, other = np.array(first["statistics"]), np.array(second["statistics"])
    if first["digest"] != second["digest"] or one.shape != other.shape:
        return False
    mean, sd, _ = one
    return bool(np.all(abs(one - other) <= _OF_SPREAD * sd + _OF_MEAN * abs(mean)))


def _units(record: Record) -> dict[str, Any]:
    """The same for all that the record puts between the user's coefficients and the prior."""
    scaling, count = record.scaling, len(record.columns)
    centre, scale = np.append(scaling.centre, scaling.y_centre), np.append(scaling.scale, scaling.y_scale)
    T, direction = scaling.products.matrix(count), _direction(count)
    of_products = [direction @ T @ direction, abs(direction) @ abs(T) @ abs(direction), 0.0]
    return {
        "digest": fingerprint(json.dumps([record.constant, record.blocks, len(scaling.absorbed)])),
        "statistics": np.column_stack([[centre, scale, np.zeros(count + 1)], of_products]).tolist(),
    }


def _parts(rows: Rows) -> list[Any]:
    """X and its vectors. Those of survival times are listed only if there are any, as digests have them."""
    return [
        part for name, part in vars(rows).items() if name not in SURVIVAL_OPTIONS or rows.event is not None
    ]


def _arrays(rows: Rows) -> Any:
    X, *vectors = _parts(rows)
    if not isinstance(X, np.ndarray):
        X = X.shape, X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X, vectors


def _row_statistics(rows: Rows) -> np.ndarray:
    """Each column's mean, its spread, and a contrast of its rows, which any edit or reordering changes."""
    X, *vectors = vars(rows).values()
    contrast = _direction(len(rows.y))
    contrast -= contrast.mean()
    found = []
    for table in (X, np.column_stack([part for part in vectors if part is not None])):
        mean, variance = mean_and_variance(table, None)
        found.append([mean, np.sqrt(variance), contrast @ table])
    return np.hstack(found)


def _summary_statistics(prepared: Prepared) -> np.ndarray:
    """The same from pseudo-rows, with a combination of the column's correlations in place of the contrast."""
    X, scaling = prepared.problem.X, prepared.record.scaling
    assert isinstance(X, CompressedDesign)
    centre, scale = np.append(scaling.centre, scaling.y_centre), np.append(scaling.scale, scaling.y_scale)
    residual = np.append(np.zeros(X.shape[1]), np.sqrt(X.residual))
    table = np.vstack([np.column_stack([X.matrix, prepared.problem.y]), residual]) * scale / np.sqrt(X.rows)
    mean, deviations = centre + table[0], table[1:]
    sd = np.linalg.norm(deviations, axis=0)
    combined = deviations @ (_direction(len(sd)) / np.where(sd > 0, sd, 1)) @ deviations
    return np.column_stack([[mean, sd, combined], [X.rows, 0, 0]])


def _direction(size: int) -> np.ndarray:
    """A unit vector with no pattern. NumPy promises never to change the draws of `RandomState`."""
    draws = np.random.RandomState(0).standard_normal(size)
    return draws / np.linalg.norm(draws)
