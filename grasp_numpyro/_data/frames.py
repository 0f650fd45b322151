"""Data frames of other libraries than pandas, such as polars and Arrow, read through narwhals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw


def other_frame(value: Any, collect: bool = False) -> "nw.DataFrame[Any] | None":
    """Return a frame or a named column as a narwhals frame, and None for anything else.

    A lazy frame is loaded with `collect`, and is otherwise an error.
    """
    import narwhals.stable.v2 as nw  # slow to import, and arrays and pandas frames do not need it

    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.Series):
        return found.to_frame() if found.name else None
    if isinstance(found, nw.LazyFrame):
        if not collect:
            raise lazy_error(value)
        return found.collect()
    if isinstance(found, nw.DataFrame):
        return found
    # An Arrow record batch, which narwhals reads only as a stream.
    if hasattr(value, "__arrow_c_stream__") and hasattr(value, "column_names"):
        return nw.from_arrow(value, backend="pyarrow")
    return None


def lazy_error(X: Any) -> TypeError:
    """Return the error for a lazy collection where rows are needed."""
    return TypeError(f"X is a lazy {type(X).__name__}, and its rows are needed here. Load them first.")


def column_values(column: "nw.Series[Any]") -> np.ndarray:
    """Return a column as an array. Unlike the conversion to pandas, this needs no pyarrow."""
    import narwhals.stable.v2 as nw

    # polars would pad each text to the length of the longest.
    return np.array(column.to_list(), dtype=object) if column.dtype == nw.String else column.to_numpy()


def pandas_column(column: "nw.Series[Any]") -> pd.Series:
    """Return a column for pandas, with the categories and the time zone that an array would lose."""
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if isinstance(dtype, nw.Enum | nw.Categorical):
        order = dtype.categories if isinstance(dtype, nw.Enum) else None
        return pd.Series(pd.Categorical(column.to_list(), categories=order, ordered=order is not None))
    has_zone = isinstance(dtype, nw.Datetime) and dtype.time_zone
    return pd.Series(column.to_list() if has_zone else column_values(column))


def category_order(values: Any) -> list[Any] | None:
    """Return the categories of one column if the user can have set their order, as in pandas or an Enum.

    A polars `Categorical` lists its categories in the order in which they happened to appear.
    """
    dtype = values.dtypes.iloc[0] if isinstance(values, pd.DataFrame) else getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return list(dtype.categories)
    import narwhals.stable.v2 as nw

    found = nw.from_native(values, pass_through=True, allow_series=True)
    column = found[:, 0] if isinstance(found, nw.DataFrame) else found
    dtype = column.dtype if isinstance(column, nw.Series) else None
    return list(dtype.categories) if isinstance(dtype, nw.Enum) else None


def is_ordered(values: Any) -> bool:
    """Whether a column's type ranks its categories, as an ordered pandas categorical and an Enum do."""
    dtype = values.dtypes.iloc[0] if isinstance(values, pd.DataFrame) else getattr(values, "dtype", None)
    return (
        bool(dtype.ordered) if isinstance(dtype, pd.CategoricalDtype) else category_order(values) is not None
    )


def has_arbitrary_categories(frame: Any) -> bool:
    """Whether a frame is Arrow's own, whose unordered categories also come in order of appearance."""
    if not type(frame).__module__.startswith("pyarrow") or not hasattr(frame, "schema"):
        return False
    return {b"pandas", b"r"}.isdisjoint(frame.schema.metadata or ())
