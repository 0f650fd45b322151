"""Finding a spreadsheet's row of totals among the data."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._base.labels import listing
from .._base.warnings import warn

# A total that stands in only some columns shows among the first few.
MOST_COLUMNS = 50
_TOTAL = re.compile(r"\W*((grand|overall) )?(tota+l(s|e|t)?|sum(me|ma|a)?|gesamt|insgesamt|all)\b.*", re.I)


def sum_of_others(column: np.ndarray) -> int | None:
    """Return the row that holds the sum of all others, or -1. None means too few values to tell."""
    values = np.where(np.isfinite(column), column, 0.0)
    if np.count_nonzero(values) < 5:
        return None
    # A sheet that is saved as it is shown has rounded each number.
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.flatnonzero(np.abs(values.sum() - 2 * values) < 2e-3 * np.abs(values))
    return int(rows[0]) if len(rows) == 1 else -1


def warn_of_totals(
    columns: Iterable[np.ndarray],
    names: Any,
    cells: Callable[[int], Iterable[Any]] = lambda row: (),
    kept: np.ndarray | None = None,
) -> None:
    """Warn of a row that sums the others in most columns, or in any column if it is labelled as a total.

    `names` holds the name of each row, `cells` gives all that a row holds, and `kept` marks the rows that
    are fitted.
    """
    found = [
        (row, np.nanargmax(np.abs(column)))
        for column in columns
        if (row := sum_of_others(column)) is not None
    ]
    votes = Counter(row for row, _ in found if row >= 0 and (kept is None or kept[row]))
    if not votes:
        return
    ((row, count),) = votes.most_common(1)
    labels = [cell for cell in (names[row], *cells(row)) if isinstance(cell, str) and _TOTAL.fullmatch(cell)]
    # Among values of both signs, an ordinary one can equal the sum of the rest.
    is_largest = (row, row) in found
    if labels or (is_largest and count >= max(2, len(found) / 2)):
        label = f" ({labels[0]!r})" if labels and labels[0] != names[row] else ""
        warn(
            f"Row {listing([names[row]])}{label} holds the sum of the other rows, like the total at the foot "
            "of a spreadsheet. It is fitted as data. If it is a total, drop it."
        )
