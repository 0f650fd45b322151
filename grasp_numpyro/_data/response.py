"""Reading the response and checking it against its family's support."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .inputs import Table, aligned_vector, as_numbers, check_finite, shared_index
from .rows import Rows, not_counts, read_offset, read_trials, read_weights, refuse_values

# Alphabetical order would make "control" the success and "case" the failure, so words that say which
# outcome they are come first.
_SUCCESS_WORDS = {"yes", "y", "true", "t", "case", "success", "positive", "pos", "present", "event"}
_FAILURE_WORDS = {"no", "n", "false", "control", "failure", "negative", "neg", "absent", "none"}


def read_rows(
    table: Table, y: Any, family: str, weights: Any = None, offset: Any = None, trials: Any = None
) -> tuple[Rows, tuple[str, str] | None]:
    """Read all that goes with the rows of a design. Return it, and the labels of a binary response."""
    count = table.values.shape[0]
    index = shared_index(y, weights, offset, trials) if table.index is None else table.index
    trials = read_trials(trials, family, count, index)
    response, labels = read_response(y, family, count, index, trials)
    weights, offset = read_weights(weights, count, index), read_offset(offset, count, index)
    return Rows(table.values, response, weights, offset, trials), labels


def read_response(
    y: Any, family: str, count: int, index: pd.Index | None, trials: np.ndarray | None = None
) -> tuple[np.ndarray, tuple[str, str] | None]:
    """Return y as numbers, and the labels of (failure, success) if it was a binary response given as text."""
    if y is None:
        raise TypeError("y is missing. Pass the response, one value for each row of X.")
    raw, labels = aligned_vector(y, "y", count, index), None
    if family == "bernoulli" and raw.dtype == object and any(isinstance(item, str) for item in raw):
        check_finite(np.where(pd.isna(raw), np.nan, 0.0), "y")
        labels = _binary_labels(raw, _category_order(y))
        raw = raw == labels[1]
    values = as_numbers(raw, "y")
    check_finite(values, "y")
    _check_support(values, family, trials)
    return values, labels


def _category_order(y: Any) -> list[Any] | None:
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    categories = getattr(dtype, "categories", None)
    return None if categories is None else list(categories)


def _binary_labels(raw: np.ndarray, order: list[Any] | None) -> tuple[str, str]:
    found = [label for label, _ in Counter(raw).most_common()]
    if len(found) == 1:
        raise ValueError(f"y is constant: every row holds {found[0]!r}. Both outcomes are needed.")
    if len(found) > 2 or not all(isinstance(label, str) for label in found):
        raise ValueError(
            f'y must hold two labels of one type for family="bernoulli", but it holds {listing(found)}. '
            'Recode it, for example as y == "yes".'
        )
    word = {label: label.strip().casefold() for label in found}
    if len(set(word.values())) == 1:
        raise ValueError(f"The labels of y, {listing(found)}, differ only in case or spaces. Recode them.")
    found.sort(key=lambda label: order.index(label) if order else word[label])
    found.sort(key=lambda label: (word[label] in _SUCCESS_WORDS) - (word[label] in _FAILURE_WORDS))
    return str(found[0]), str(found[1])


def _check_support(y: np.ndarray, family: str, trials: np.ndarray | None) -> None:
    if family == "bernoulli":
        advice = 'Recode it as 0 and 1, or use family="binomial" with trials for counts of successes.'
        refuse_values(y, (y != 0) & (y != 1), 'y must be 0 or 1 for family="bernoulli"', advice)
    elif family in ("binomial", "poisson", "negative_binomial"):
        advice = "Pass the number of successes." if family == "binomial" else "Model a rate with offset."
        refuse_values(y, not_counts(y), f'y must be a count (0, 1, 2, ...) for family="{family}"', advice)
    if family == "binomial":
        if trials is None:
            raise ValueError('family="binomial" needs trials, the number of trials in each row.')
        refuse_values(y, y > trials, "y must not exceed trials")
