"""Reading the columns of a data frame for a formula, and the checks that stop a silent misread."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._base.labels import Label, listing, plain_label, repeated
from .._base.warnings import warn
from .._data.frames import other_frame, pandas_column
from .._data.inputs import check_calls, is_dask
from .._notation.text import identifier, to_text, with_backticks
from .near_levels import folded

_UNIT = r"(?:[%‰$€£¥]|[A-Z]{3})?"
_NUMBER = re.compile(
    rf"[\s'(<>=\"]*[-+−–]?[$€£¥]?\s*[-+−–]?[.,]?\d[\d.,'’_\s]*(?:[eE][-+]?\d+)?\s*{_UNIT}[-)\"*\s]*"
)
_NUMBER_WITH_UNIT = re.compile(r"\s*[^\W\d]{0,3}\s[-+−]?\d*[.,]\d+\s*|\s*[-+−]?\d[\d.,]*\s*[^\d\s]{1,8}\s*")
_BAND = re.compile(r"\d+\+|\d+ ?[-–] ?\d+")
_MONTH = r"(?:\d{1,2}|[^\W\d]{3,9}\.?)"
_DATE = re.compile(
    rf"\s*(?:\d{{1,4}}[-/. ]+{_MONTH}[-/. ]+\d{{2,4}}|[^\W\d]{{3,9}}\.? \d{{1,2}},? \d{{4}})(?:[T ].*)?"
)
_INDEX_COLUMN = re.compile(r"Unnamed: \d+|_duplicated_\d+|")
_MISSING_MARKS = {"-", "--", "–", "—", "?", ".", "n/a", "n.a.", "nan", "null", "#n/a", "#value!", "#div/0!"}
_FEW_LEVELS = 20


def as_table(data: Any) -> Any:
    """Return a pandas frame, or a narwhals frame whose columns are converted as they are needed."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) and not sparse.issparse(data):
        is_one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if is_one_row else data)
    is_column_or_array = hasattr(data, "dtype")
    if not (is_column_or_array or is_dask(data)) and (frame := other_frame(data, collect=True)) is not None:
        # An Arrow table that came from pandas remembers its index and the order of its categories.
        return frame.to_pandas() if frame.implementation.is_pyarrow() else frame
    hint = " For one row use frame.iloc[[i]]." if isinstance(data, pd.Series) else ""
    raise TypeError(
        "A formula needs a pandas or polars data frame, or a mapping of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def column_names(table: Any) -> list[str]:
    """Return a frame's column names as text."""
    return [str(name) for name in table.columns]


def require_columns(wanted: Iterable[str], names: Sequence[str]) -> None:
    """Raise unless each wanted column is there exactly once."""
    wanted, present = list(wanted), set(names)
    if absent := [name for name in wanted if name not in present]:
        plain = {name.strip().casefold(): name for name in names}
        close = get_close_matches(absent[0].strip().casefold(), plain, n=1, cutoff=0.75)
        hint = f" Did you mean {with_backticks(identifier(plain[close[0]]))}?" if close else ""
        if len(names) == 1 and re.search(r"[;\t|]", names[0]):
            hint = " The file seems to have been read with the wrong separator."
        elif not close and (len(names) == 1 or any(map(_INDEX_COLUMN.fullmatch, names[1:]))):
            hint = " If the file has lines above its headings, read it with skiprows=."
        raise ValueError(f"The data have no column {listing(absent)}. They have {listing(names, 8)}.{hint}")
    if len(present) < len(names) and (twice := [name for name in repeated(names) if name in wanted]):
        raise ValueError(f"The data have more than one column named {listing(twice)}. Rename or drop one.")


def read_columns(data: Any, wanted: Sequence[str]) -> pd.DataFrame:
    """Return the wanted columns as numbers, text, categories or dates, with missing values marked."""
    table = as_table(data)
    names = column_names(table)
    require_columns(wanted, names)
    if isinstance(table, pd.DataFrame):
        position = {name: j for j, name in enumerate(names)}
        columns, index = {name: table.iloc[:, position[name]] for name in wanted}, table.index
    else:
        columns, index = {name: pandas_column(table[name]) for name in wanted}, pd.RangeIndex(len(table))
    check_calls(columns)
    return pd.DataFrame({name: tidy(column).array for name, column in columns.items()}, index, copy=False)


def float_bits(table: Any, wanted: Iterable[str]) -> dict[str, int]:
    """Return the precision in which a table holds these columns, which `read_columns` does not keep."""
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else table.schema.dtypes()
    by_name, bits = dict(zip(column_names(table), dtypes, strict=True)), {}
    for name in wanted:
        dtype = by_name[name]
        dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        short = re.search(r"float(16|32)", str(getattr(dtype, "numpy_dtype", dtype)).lower())
        bits[name] = int(short[1]) if short else 64
    return bits


def tidy(column: pd.Series) -> pd.Series:
    """Convert the many types that hold the same values to one."""
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
        column = _without_arrow(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = tidy(pd.Series(column.cat.categories))
        if categories.is_unique and categories.notna().all():
            return column.cat.rename_categories(pd.Index(categories))
        return tidy(column.astype(object)).astype("category")
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    content = types.infer_dtype(column, skipna=True)
    if content in ("date", "datetime", "datetime64"):
        # Each of Python's datetimes has a zone of its own, such as its offset in summer or in winter.
        zones = (
            {str(getattr(v, "tzinfo", None)) for v in column.dropna()} if column.dtype == object else set()
        )
        dates = pd.to_datetime(column, utc=len(zones) > 1 and "None" not in zones)
        return _without_arrow(dates)
    if content in ("timedelta", "timedelta64"):
        return _without_arrow(pd.to_timedelta(column))
    if content in ("boolean", "integer") and column.notna().all():
        if content == "boolean":
            return column.astype(bool)
        least, most = (int(column.min()), int(column.max())) if len(column) else (0, 0)
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= least and most <= np.iinfo(dtype).max:
                return column.astype(dtype)
    if content in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan), column.index)
    if content == "complex":
        raise TypeError(f"Column {column.name!r} holds complex numbers. Use its real and imaginary parts.")
    codes, distinct = pd.factorize(column)
    texts = [text if text.strip() else None for text in map(str, distinct)]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index, dtype=object)


def _without_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return column.array.__arrow_array__().to_pandas(date_as_object=False).set_axis(column.index)


def kind_of(column: pd.Series) -> str:
    """Return what a tidy column holds: "numbers", "text", "dates" or "durations"."""
    dtype = column.cat.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    if types.is_numeric_dtype(dtype):
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(dtype.kind, "text")


def level_label(value: Any) -> Label:
    """Return a factor's level as a JSON value that is the same for 1 and 1.0."""
    if isinstance(value, date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    label = plain_label(value)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def require_complete(frame: pd.DataFrame, advice: str) -> None:
    """Raise if any value is missing."""
    missing = frame.isna()
    counts = missing.sum()
    if not counts.any():
        return
    found = [f"{count} in {name!r}" for name, count in counts.items() if count]
    shown = ", ".join(found[:10]) + (f" and some in {len(found) - 10} more columns" if found[10:] else "")
    empty = missing.all(axis=1).to_numpy()
    if (counts == len(frame)).any() and len(frame) > 1:
        where = f"Columns that are empty: {listing(counts.index[counts == len(frame)])}."
    elif empty.any() and frame.shape[1] > 1:
        where = f"Rows that are empty: {listing(frame.index[empty])}."
    else:
        where = f"The first is in row {listing(frame.index[missing.any(axis=1).to_numpy()][:1])}."
    raise ValueError(f"The data have missing values: {shown}. {where} {advice}")


def warn_of_row_numbers(names: Iterable[str]) -> None:
    """Warn of columns that a CSV reader had to name itself."""
    if unnamed := [name for name in names if _INDEX_COLUMN.fullmatch(name)]:
        warn(
            f"The formula uses {listing(unnamed)}, a column without a heading that is probably the row "
            "numbers of a saved file or comes from a stray separator. Drop it, or read the file with "
            "index_col=0."
        )


def refuse_disguised_text(values: pd.Series, code: str, is_response: bool = False) -> None:
    """Raise if text that would become a factor is more likely numbers or dates that were not parsed."""
    counts = values.value_counts(sort=False)
    name = to_text(code)
    as_factor = "" if is_response else f" If it is meant as a factor, write C({with_backticks(code)})."
    has_many = len(counts) > min(50, max(_FEW_LEVELS, len(values) / 2)) or len(counts) > 0.8 * len(values) > 4

    def mostly(pattern: re.Pattern[str]) -> bool:
        matches = np.array([pattern.fullmatch(text) is not None for text in counts.index])
        return bool(counts[matches].sum() > len(values) / 2 or matches.mean() > 0.8)

    # Bands such as "0", "1", "2", "3+" are a factor, however many of them are single numbers.
    if not (has_many or is_response) and any(map(_BAND.fullmatch, counts.index)):
        return
    if mostly(_DATE):
        if has_many:
            raise TypeError(
                f"{name!r} holds dates as text, such as {counts.index[0]!r}, which would make a factor with "
                f"{len(counts)} levels. Parse them with pandas.to_datetime and make a number of them, such "
                f"as the days since the first.{as_factor}"
            )
    elif mostly(_NUMBER) or (has_many and mostly(_NUMBER_WITH_UNIT)):
        odd = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
        example = (odd if len(odd) else counts.index)[0]
        raise TypeError(
            f"{name!r} looks like numbers but is text: row {listing(values.index[values == example][:1])} "
            f"holds {example!r}. Convert the column, for example with the decimal=, thousands= or "
            f"na_values= options of pandas.read_csv.{as_factor}"
        )
    elif not is_response and len(counts) > max(_FEW_LEVELS, len(values) / 2):
        warn(
            f"{name!r} is text with {len(counts)} different values in {len(values)} rows, such as "
            f"{listing(counts.index[:2])}, and each becomes a column.{as_factor}"
        )


def warn_of_doubtful_levels(levels: Iterable[Label], name: str) -> None:
    """Warn of levels that are probably one level typed in two ways, or marks for a missing value."""
    alike = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[folded(level)].append(level)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        warn(
            f"Levels of {name!r} differ only in case, spaces or encoding, and are kept apart: "
            f"{'; '.join(twins[:5])}. If they mean the same, merge them, for example with "
            ".str.strip().str.lower()."
        )
    if marks := [group[0] for key, group in alike.items() if key in _MISSING_MARKS]:
        warn(
            f"{name!r} has the level {listing(marks)}, which is kept as a level of its own. If it marks "
            "missing values, pass it in the na_values= of pandas.read_csv."
        )
