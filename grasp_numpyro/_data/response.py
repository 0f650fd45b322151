"""Reading the response and checking it against its family's support."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._families.base import Family
from .._families.categories import WithCategories
from .._families.table import family_choices, refuse_idle_row_options
from .frames import category_order, is_ordered
from .inputs import Table, aligned_vector, as_numbers, check_finite, shared_index
from .regression_data import RegressionData
from .rows import Rows, read_offset, read_trials, read_weights
from .survival import event_coding, with_survival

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
    event: Any = None,
    entry: Any = None,
    strata: Any = None,
    *,
    needs_y: bool = True,
) -> RegressionData:
    """Read all that goes with the rows of a design. Unless it `needs_y`, a y that is left out is NaN."""
    refuse_idle_row_options(family, offset=offset, event=event, entry=entry, strata=strata)
    count, index = table.values.shape[0], table.index
    if index is None:
        index = shared_index(y, weights, offset, trials, event, entry, strata)
    trials = read_trials(trials, family, count, index)
    if y is None and (needs_y or isinstance(family, WithCategories)):
        raise TypeError("y is missing. Pass the response, one value for each row of X.")
    if trials is None and family.takes_trials:
        raise ValueError(f'family="{family.name}" needs trials, the number of trials in each row.')
    weights = read_weights(weights, count, index)
    response, labels, stratum_labels = np.full(count, np.nan), None, None
    if isinstance(family, WithCategories):
        raw = aligned_vector(y, "y", count, index)
        check_finite(raw if raw.dtype.kind == "f" else np.where(pd.isna(raw), np.nan, 0.0), "y")
        if weights is not None and weights.any():
            # A class that only rows of weight 0 have is no class of the fit, so they take another row's.
            counted = raw[weights > 0]
            raw = np.where(pd.Series(raw).isin(pd.unique(counted)), raw, counted[:1])
        family, response = family.read(raw, category_order(y), is_ordered(y))
    elif y is not None:
        response, labels = _read_response(y, family, count, index, trials)
    offset = read_offset(offset, count, index)
    rows = Rows(table.values, response, weights, offset, trials)
    if family.is_survival and y is not None:
        rows, stratum_labels = with_survival(rows, index, event, entry, strata)
    data = RegressionData(rows, table.columns, table.named, offset is not None, labels)
    coding = () if rows.event is None else event_coding(event, count, index)
    return replace(data, categories=family.categories, strata=stratum_labels, event_coding=coding)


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
        several = family_choices(lambda other: isinstance(other, WithCategories))
        raise ValueError(
            f'y must hold two labels of one type for family="{family.name}", but it holds {listing(found)}. '
            f'Recode it, for example as y == "yes", or pass {several} for several classes or grades.'
        )
    word = {label: label.strip().casefold() for label in found}
    if len(set(word.values())) == 1:
        raise ValueError(f"The labels of y, {listing(found)}, differ only in case or spaces. Recode them.")
    found.sort(key=lambda label: order.index(label) if order else word[label])
    found.sort(key=lambda label: (word[label] in _SUCCESS_WORDS) - (word[label] in _FAILURE_WORDS))
    return str(found[0]), str(found[1])
