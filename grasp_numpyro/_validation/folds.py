"""Sharing a data set's rows among the folds of a cross-validation."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._data.inputs import aligned_vector
from .._data.rows import Rows
from .._data.weights import observations
from .._families.base import Family
from .._families.categories import WithCategories

# Weights that sum to more than this are dealt out several units at a time, to bound the memory.
_MOST_UNITS = 2_000_000
# The level at which the rows with one label are taken to be alike.
_SIGNIFICANCE_LEVEL = 0.05
# Fewer groups than this say next to nothing of how groups vary.
_LEAST_GROUPS = 5


class Folds(NamedTuple):
    """The part of each row's weight that each fold holds out, as entries in the order of the folds.

    Attributes:
        fold: An entry's position in `labels`.
        row: An entry's row.
        weight: The part of the row's weight.
        copies, share: The observations that the entry stands for, and the weight of each in the scores.
        are_groups: Whether each fold is a group of rows that are alike, such as a site.
    """

    labels: list[Any]
    fold: np.ndarray
    row: np.ndarray
    weight: np.ndarray
    copies: np.ndarray
    share: np.ndarray
    are_groups: bool

    def held_out(self, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a fold holds out, and how much of each one's weight."""
        return self.row[self.fold == fold], self.weight[self.fold == fold]

    def training(self, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of which the other folds hold some part, and the sum of those parts."""
        weights = np.bincount(self.row[self.fold != fold], self.weight[self.fold != fold])
        return np.flatnonzero(weights), weights[weights > 0]


def assign_folds(
    folds: Any,
    rows: Rows,
    family: Family,
    seed: int,
    kept: np.ndarray | None,
    index: pd.Index | None,
    weight_type: str | None = None,
) -> Folds:
    """Read the option `folds`: a number of random folds, or a label for each row that the user passed.

    Those rows have the pandas index `index`, if any. `kept` marks the ones in `rows`, if some were dropped.
    """
    copies, share = observations(rows, weight_type)
    if np.ndim(folds) == 0:
        row, part = _units(copies)
        outcomes = rows.y if family.is_binary or isinstance(family, WithCategories) else rows.event
        labels = _random_folds(folds, np.zeros(len(row)) if outcomes is None else outcomes[row], seed)
    else:
        kept = np.ones(len(rows.y), dtype=bool) if kept is None else kept
        row = np.flatnonzero(copies)
        labels, part = aligned_vector(folds, "folds", len(kept), index)[kept][row], copies[row]
    fold, distinct = pd.factorize(labels, sort=True)
    if len(distinct) < 2 or (fold < 0).any():
        raise ValueError("folds must give every row a label, and at least two labels must differ.")
    entries, entry = np.unique(fold * len(copies) + row, return_inverse=True)
    (fold, row), part = np.divmod(entries, len(copies)), np.bincount(entry, part)
    weight = part if rows.weights is None else part * (rows.weights[row] / copies[row])
    are_groups = np.ndim(folds) > 0 and len(distinct) >= _LEAST_GROUPS and _differ(rows.y[row], fold, part)
    return Folds(distinct.tolist(), fold, row, weight, part, share[row], are_groups)


def _differ(y: np.ndarray, fold: np.ndarray, copies: np.ndarray) -> bool:
    """Whether an analysis of variance finds that y differs between labels, as it does not by fold numbers."""
    spread, sizes = y - np.average(y, weights=copies), np.bincount(fold, copies)
    between = np.sum(np.bincount(fold, copies * spread) ** 2 / sizes)
    within, df = copies @ spread**2 - between, (len(sizes) - 1, sizes.sum() - len(sizes))
    return bool(within <= 0 or fdtrc(*df, between * df[1] / (within * df[0])) < _SIGNIFICANCE_LEVEL)


def _units(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut rows with these whole weights into the observations that they stand for."""
    unit = np.ceil(weights.sum() / _MOST_UNITS)
    counts = np.ceil(weights / unit).astype(np.int64)
    row = np.repeat(np.arange(len(weights)), counts)
    earlier = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    return row, np.minimum(weights[row] - earlier * unit, unit)


def _random_folds(count: Any, strata: np.ndarray, seed: int) -> np.ndarray:
    if not isinstance(count, Integral) or not 2 <= int(count) <= len(strata):
        raise ValueError(
            f"folds must be a number from 2 to the {len(strata)} rows or a label for each row, not {count!r}."
        )
    order = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))
    return np.argsort(order) % int(count) + 1
