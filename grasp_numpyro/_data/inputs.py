"""Reading what users pass as a design or a vector into float64, with errors that name the fault."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import Label, counts_by_column, is_missing, listing, plain_label, repeated
from .._base.missing_calls import MISSING_CALL, has_int8, refuse_missing_calls
from .frames import column_values, lazy_error, other_frame

Matrix: TypeAlias = np.ndarray | sparse.csr_array

_TEXT_ADVICE = "Convert it to numbers, or if it is a factor use fit_formula or pandas.get_dummies."
_DATE_ADVICE = "Make it a number, such as (dates - dates.min()).dt.days, or a factor, such as the month."


@dataclass(frozen=True, eq=False)
class Table:
    """A design as numbers. `values` may be the caller's own memory, so it is never written to.

    Columns without names (`named` is false) are labelled by position. `index` is pandas' row index, if any.
    """

    values: Matrix
    columns: tuple[Label, ...]
    named: bool
    index: pd.Index | None = None


def is_dask(value: Any) -> bool:
    """Whether a value is a lazy Dask collection, without importing Dask."""
    return type(value).__module__.partition(".")[0] in ("dask", "dask_expr")


def read_design(
    X: Any, columns: Sequence[Any] | None = None, *, narrow: bool = False, are_new: bool = False
) -> Table:
    """Read an array, data frame or sparse matrix as float64. `columns` names its columns. NaN may remain.

    With `narrow`, a design of more columns than rows is kept as int8 or float32 if its own types fit those.
    Rows that `are_new` are not searched for missing genotypes, of which the fit knows more.
    """
    frame = as_frame(X)
    values: Matrix
    if narrow and (kept := _narrow_values(X if frame is None else frame)) is not None:
        values, names = kept, range(kept.shape[1]) if frame is None else frame.columns
    elif frame is None:
        values = _sparse_values(X) if sparse.issparse(X) else _array_values(X)
        names = range(values.shape[1])
    else:
        values, names = _frame_values(frame), frame.columns
    labels = column_labels(names if columns is None else columns, values.shape[1])
    if not are_new:
        refuse_missing_calls(values, labels, has_int8(X if frame is None else frame))
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
    return Table(values, labels, frame is not None or columns is not None, index)


def check_calls(columns: Mapping[str, pd.Series]) -> None:
    """Refuse missing genotypes among the columns of a frame that need not all be numbers."""
    numeric = {name: column.array for name, column in columns.items() if column.dtype.kind in "if"}
    if any((column == MISSING_CALL).any() for column in numeric.values()):
        read_design(numeric)


def column_labels(names: Sequence[Any], count: int) -> tuple[Label, ...]:
    """Return the names of `count` columns as plain, distinct labels."""
    labels = tuple(plain_label(name) for name in names)
    if count == 0:
        raise ValueError("X has no columns. Give it at least one predictor.")
    if len(labels) != count:
        raise ValueError(f"columns has {len(labels)} names but there are {count} columns.")
    if twice := repeated(labels) or repeated(map(str, labels)):
        raise ValueError(f"X has duplicate column names: {listing(twice)}. Rename or drop them.")
    return labels


def as_frame(X: Any) -> pd.DataFrame | None:
    """Return anything with named columns as a pandas frame, and None for the rest."""
    if sparse.issparse(X):  # first, because a matrix in DOK form is also a mapping
        return None
    if hasattr(X, "to_pandas") and hasattr(X, "coords"):  # an xarray.DataArray
        X = X.to_pandas() if X.ndim == 2 and X.dims[1] in X.coords else X.values
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame()
    if isinstance(X, Mapping) or (isinstance(X, np.ndarray) and X.dtype.names):
        return pd.DataFrame(X)
    if isinstance(X, pd.Index) and X.name:
        return X.to_frame(index=False)
    if is_dask(X):
        raise lazy_error(X)
    if isinstance(X, np.ndarray | list | tuple) or (frame := other_frame(X)) is None:
        return None
    return pd.DataFrame({name: column_values(frame[name]) for name in frame.columns}, copy=False)


def read_vector(values: Any, name: str, count: int, index: pd.Index | None) -> np.ndarray:
    """Read one finite number for each of `count` rows. A single number stands for all of them."""
    single = np.isscalar(values) or (getattr(values, "shape", None) == () and not is_dask(values))
    vector = np.full(count, values) if single else aligned_vector(values, name, count, index)
    vector = as_numbers(vector, name)
    check_finite(vector, name)
    return vector


def aligned_vector(values: Any, name: str, count: int, index: pd.Index | None) -> np.ndarray:
    """Return one value of any type for each row, in the order of `index` if `values` has an index too."""
    if is_dask(values):
        raise TypeError(f"{name} is a Dask collection but X is not. Make both Dask, or compute {name}.")
    vector = values.toarray() if sparse.issparse(values) else _as_array(values, name)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must hold one value for each row of X, but its shape is {vector.shape}.")
    if len(vector) != count:
        raise ValueError(f"{name} has {len(vector)} values but X has {count} rows. They must match.")
    if index is None or not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return vector
    if values.index.is_unique and index.is_unique and values.index.nlevels == index.nlevels:
        order = values.index.get_indexer(index)
        if (order >= 0).all():
            return vector[order]
    raise ValueError(
        f"The index of {name} cannot be aligned with that of the other inputs: its labels differ or repeat. "
        f"Give them the same index, or pass {name}.to_numpy() to pair the rows by position."
    )


def shared_index(*inputs: Any) -> pd.Index | None:
    """Return the row index that the others are aligned to: that of the first pandas input."""
    return next((item.index for item in inputs if isinstance(item, pd.Series | pd.DataFrame)), None)


def as_numbers(values: np.ndarray, owner: str) -> np.ndarray:
    """Convert to float64, with NaN for missing values. Text, dates and complex numbers are errors."""
    kind = values.dtype.kind
    if kind in "biuf":
        return values.astype(np.float64, copy=False)
    if kind in "mM":
        raise TypeError(f"{owner} holds dates or durations. {_DATE_ADVICE}")
    missing = pd.isna(values)
    present = values[~missing]
    strange = [item for item in present if not isinstance(item, numbers.Real | np.bool_ | Decimal)]
    if strange:
        # Among numbers read as text, the one that is no number is the cause.
        item = next((item for item in strange if not _parses(item)), strange[0])
        advice = _DATE_ADVICE if hasattr(item, "year") else _TEXT_ADVICE
        shown = f"the text {str(item)!r}" if isinstance(item, str) else f"{item} ({type(item).__name__})"
        raise TypeError(f"{owner} must hold real numbers, but holds {shown}. {advice}")
    converted = np.full(values.shape, np.nan)
    converted[~missing] = present.astype(np.float64)
    return converted


def check_finite(values: Matrix, name: str, columns: Sequence[Label] = ()) -> None:
    """Raise an error that gives the count of NaN and infinite values, for a matrix by column."""
    if values.dtype.kind == "i":
        return
    bad = ~np.isfinite(values if isinstance(values, np.ndarray) else values.data)
    if not bad.any():
        return
    if values.ndim == 1:
        where = f": {bad.sum()} of {len(bad)}, the first in row {bad.argmax()}"
    else:
        counts = bad.sum(axis=0) if isinstance(values, np.ndarray) else np.bincount(values.indices[bad])
        where = f": {counts_by_column(counts, columns)}"
    raise ValueError(f"{name} has missing (NaN) or infinite values{where}. Drop those rows or fill them in.")


def _parses(item: Any) -> bool:
    try:
        return not is_missing(float(str(item)))
    except ValueError:
        return False


def _as_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        return np.array(values.tolist(), dtype=object)  # with None where it is masked
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows must all have the same length.") from error
    if array.dtype.kind == "S":
        return np.char.decode(array).astype(object)
    # NumPy turns every item of a list into text if one is text, NaN included.
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def _narrow_values(X: Any) -> np.ndarray | None:
    is_frame = isinstance(X, pd.DataFrame)
    if not (is_frame or isinstance(X, np.ndarray)) or X.ndim != 2 or not 0 < X.shape[0] < X.shape[1]:
        return None
    types = set(X.dtypes) if is_frame else {X.dtype}
    if np.ma.is_masked(X) or not all(isinstance(each, np.dtype) and each.kind in "biuf" for each in types):
        return None
    common = np.result_type(*types)
    # Genotypes also come as uint8.
    if np.can_cast(common, np.int8) or (common == np.uint8 and np.asarray(X).max() <= np.iinfo(np.int8).max):
        common = np.dtype(np.int8)
    elif np.can_cast(common, np.float32):
        common = np.dtype(np.float32)
    else:
        return None
    return X.to_numpy(common) if is_frame else np.asarray(X, common)


def _array_values(X: Any) -> np.ndarray:
    array = _as_array(X, "X")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        shown = type(X).__name__ if array.ndim == 0 else f"an array of shape {array.shape}"
        raise ValueError(f"X must be a table of rows and columns (two dimensions), not {shown}.")
    if array.dtype.kind in "biuf":
        return as_numbers(array, "X")
    return _frame_values(pd.DataFrame(array))


def _sparse_values(X: Any) -> sparse.csr_array:
    if X.ndim != 2 or X.dtype.kind not in "biuf":
        raise TypeError(f"A sparse X must be a matrix of real numbers, not {X.dtype} of shape {X.shape}.")
    matrix = sparse.csr_array(X.astype(np.float64, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _frame_values(frame: pd.DataFrame) -> Matrix:
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(dtype=np.float64)
    if any(map(_is_sparse_column, dtypes)):
        return sparse.hstack([_sparse_column(*item) for item in frame.items()], format="csr")
    values = np.empty(frame.shape, order="F")
    for j, (name, column) in enumerate(frame.items()):
        values[:, j] = _column_values(name, column)
    return values


def _column_values(name: Any, column: pd.Series) -> np.ndarray:
    owner = f"Column {plain_label(name)!r} of X"
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise TypeError(f"{owner} is categorical. {_TEXT_ADVICE}")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return as_numbers(column.to_numpy(), owner)


def _is_sparse_column(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and not is_missing(dtype.fill_value) and dtype.fill_value == 0


def _sparse_column(name: Any, column: pd.Series) -> sparse.csc_array:
    return sparse.csc_array(_column_values(name, column)[:, None])
