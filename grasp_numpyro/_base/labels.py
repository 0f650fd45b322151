"""Labels of columns and groups: their plain form, and looking columns up by name or position."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

Label = str | int | float | bool


def plain_label(label: Any) -> Label:
    """Return a label as a value that JSON can hold: a Python number or else text."""
    if getattr(label, "shape", None) == () and label.dtype.kind in "biufU":
        label = label.item()
    return label if type(label) in (str, int, float, bool) else str(label)


def is_missing(label: Any) -> bool:
    """Whether a label is None, NaN or one of pandas' missing values."""
    return pd.isna(label) is True


def coordinate(labels: Sequence[Label]) -> np.ndarray:
    """Return labels as an array of one type, as xarray and NetCDF need: numbers if all are, else text."""
    if len({type(label) for label in labels}) == 1 and (array := np.array(labels)).dtype.kind in "if":
        return array
    return np.array([str(label) for label in labels], dtype=object)


def listing(items: Iterable[Any], limit: int = 5) -> str:
    """Show the first few items, for a message."""
    shown = [repr(plain_label(item)) for item in items]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def counts_by_column(counts: np.ndarray, columns: Sequence[Any]) -> str:
    """Show the first few counts that are not zero, for a message."""
    faulty = np.flatnonzero(counts)
    more = f", and more in {len(faulty) - 10} other columns" if len(faulty) > 10 else ""
    return ", ".join(f"{counts[j]} in column {columns[j]!r}" for j in faulty[:10]) + more


def repeated(items: Iterable[Any]) -> list[Any]:
    """Return the items that occur more than once."""
    return [item for item, count in Counter(items).items() if count > 1]


def column_references(wanted: Any, owner: str) -> tuple[Label, ...]:
    """Return one column or a collection of columns as a tuple of plain names or positions."""
    if hasattr(wanted, "tolist"):
        wanted = wanted.tolist()
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    references = tuple(plain_label(item) for item in wanted)
    if any(isinstance(item, bool) for item in references):
        raise TypeError(
            f"{owner} holds booleans. List columns by name or position; "
            "numpy.flatnonzero(mask) turns a mask into positions."
        )
    return references


class ColumnIndex:
    """Finds columns by name, or by position where no name is a number that could be mistaken for one."""

    def __init__(self, columns: Sequence[Any]) -> None:
        self.names = [plain_label(column) for column in columns]
        self._position = {name: j for j, name in enumerate(self.names)}
        self._numbers_are_positions = all(
            isinstance(name, str) or name == j for j, name in enumerate(self.names)
        )

    def find(self, wanted: Sequence[Label], owner: str, by_position: bool = False) -> tuple[int, ...]:
        """Return the sorted positions of the wanted columns. `owner` names the argument in errors."""
        found = [self._find_one(item, by_position) for item in wanted]
        if unknown := [item for item, j in zip(wanted, found, strict=True) if j is None]:
            raise ValueError(
                f"{owner} names unknown columns: {listing(unknown)}. "
                f"The {len(self.names)} columns are {listing(self.names)}."
            )
        positions = sorted(j for j in found if j is not None)
        if twice := repeated(positions):
            raise ValueError(f"{owner} lists columns more than once: {self.show(twice)}. List each once.")
        return tuple(positions)

    def show(self, positions: Iterable[int] | np.ndarray) -> str:
        """Name the columns at these positions, for a message."""
        return listing(self.names[j] for j in positions)

    def _find_one(self, item: Label, by_position: bool) -> int | None:
        if isinstance(item, int) and (by_position or self._numbers_are_positions):
            count = len(self.names)
            return item % count if -count <= item < count else None
        return self._position.get(item)
