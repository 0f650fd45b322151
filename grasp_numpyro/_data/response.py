"""Reading the response and checking it against its family's support."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._families.base import Family
from .frames import category_order
from .inputs import Table, aligned_vector, as_numbers, check_finite, shared_index
from .rows import Rows, read_offset, read_trials, read_weights

# Alphabetical order would make "control" the success and "case" the failure, so words that say which
# outcome they are come first.
_SUCCESS_WORDS = {"yes", "y", "true", "t", "case", "success", "positive", "pos", "present", "event"}
_FAILURE_WORDS = {"no", "n", "false", "control", "failure", "negative", "neg", "absent", "none"}


def read_rows(
    table: Table,
    y: Any,
    family: Family,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    *,
    needs_y: bool = True,
) -> tuple[Rows, tuple[str, str] | None]:
    """Read all that goes with the rows of a design. Return it, and the labels of a binary response.

    Unless it `needs_y`, a response that is left out is read as NaN.
    """
    count = table.values.shape[0]
    index = shared_index(y, weights, offset, trials) if table.index is None else table.index
    trials = read_trials(trials, family, count, index)
    if y is None and needs_y:
        raise TypeError("y is missing. Pass the response, one value for each row of X.")
    if trials is None and family.takes_trials:
        raise ValueError(f'family="{family.name}" needs trials, the number of trials in each row.')
    if y is None:
        response, labels = np.full(count, np.nan), None
    else:
        response, labels = _read_response(y, family, count, index, trials)
    weights, offset = read_weights(weights, count, index), read_offset(offset, count, index)
    return Rows(table.values, response, weights, offset, trials), labels


def _read_response(
    y: Any, family: Family, count: int, index: pd.Index | None, trials: np.ndarray | None
) -> tuple[np.ndarray, tuple[str, str] | None]:
    """Return y as numbers, and the labels of (failure, success) if it was a binary response given as text."""
    raw, labels = aligned_vector(y, "y", count, index), None
    if family.is_binary and raw.dtype == object and any(isinstance(item, str) for item in raw):
        check_finite(np.where(pd.isna(raw), np.nan, 0.0), "y")
        labels = _binary_labels(raw, category_order(y), family)
        raw = raw == labels[1]
    values = as_numbers(raw, "y")
    check_finite(values, "y")
    family.check_support(values, trials)
    return values, labels


def _binary_labels(raw: np.ndarray, order: list[Any] | None, family: Family) -> tuple[str, str]:
    found = [label for label, _ in Counter(raw).most_common()]
    if len(found) == 1:
        raise ValueError(f"y is constant: every row holds {found[0]!r}. Both outcomes are needed.")
    if len(found) > 2 or not all(isinstance(label, str) for label in found):
        raise ValueError(
            f'y must hold two labels of one type for family="{family.name}", but it holds {listing(found)}. '
            'Recode it, for example as y == "yes".'
        )
    word = {label: label.strip().casefold() for label in found}
    if len(set(word.values())) == 1:
        raise ValueError(f"The labels of y, {listing(found)}, differ only in case or spaces. Recode them.")
    found.sort(key=lambda label: order.index(label) if order else word[label])
    found.sort(key=lambda label: (word[label] in _SUCCESS_WORDS) - (word[label] in _FAILURE_WORDS))
    return str(found[0]), str(found[1])
