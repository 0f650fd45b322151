"""Whether imputed frames list the same rows in the same order, as far as their values can tell."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

# In standard deviations. Chance gives as many less than once in a million.
_LEAST_Z_SCORE = 5.0
_MANY_ROWS = 10


def reordered_columns(columns: Mapping[str, Sequence[pd.Series]]) -> list[str]:
    """Return the names of columns whose values have moved to other rows, given each column of every frame.

    Imputation changes some cells and leaves the rest in place, whereas sorting moves a row's cells together.
    """
    # Each column as frames × rows. Row numbers that were given afresh would hide any order.
    codes = {
        name: _numbered(np.stack([np.asarray(copy) for copy in copies]))
        for name, copies in columns.items()
        if not all(map(_counts_rows, copies))
    }
    unshared = {name: _unshared(each) for name, each in codes.items() if (each != each[:, :1]).any()}
    changed = {name: np.count_nonzero((each != each[0]).any(axis=0)) for name, each in codes.items()}
    names = sorted(unshared, key=unshared.__getitem__)
    complete = [name for name in names if not unshared[name]]

    # A column that is sorted, whatever was imputed in it, gives the order away even among a few categories.
    shifted = [name for name in complete if changed[name] >= _MANY_ROWS]
    if shifted and any(unshared[name] and all(map(_is_sorted, columns[name])) for name in names):
        return shifted

    has_identifier = any(changed[name] and _is_unique(codes[name]) for name in complete)
    joint = np.zeros((1, 1), dtype=np.int64)
    for count, name in enumerate(names, 1):
        joint = _numbered(joint * (codes[name].max() + 1) + codes[name])
        # One column alone may have been imputed by dealing out a set of values.
        if count >= max(2, len(complete)):
            if (has_identifier and not _unshared(joint)) or any(_has_moves(joint[0], j) for j in joint[1:]):
                return [name for name in names[:count] if changed[name]]
            if _is_unique(joint):
                break
    return []


def _has_moves(first: np.ndarray, second: np.ndarray) -> bool:
    """A sign-flip test of whether what leaves some rows arrives in others more often than by chance.

    Under imputation a row is as likely to change from a to b as from b to a, whatever the others do. If v is
    a row's change in the counts of the values, the sum of −vᵢ·vⱼ over pairs of rows then has mean 0 and
    variance Σ(vᵢ·vⱼ)². Each row that moves adds 1 to it.
    """
    old, new = first[first != second], second[first != second]
    size = max(first.max(), second.max()) + 1
    left, arrived = (np.bincount(each, minlength=size).astype(float) for each in (old, new))
    alike = np.unique(np.minimum(old, new) * size + np.maximum(old, new), return_counts=True)[1]
    moves = len(old) - np.sum((left - arrived) ** 2) / 2
    variance = np.sum((left + arrived) * (left + arrived - 1)) / 2 + np.sum(alike * (alike - 1.0))
    return bool(moves > _LEAST_Z_SCORE * np.sqrt(variance))


def _numbered(values: np.ndarray) -> np.ndarray:
    return pd.factorize(values.ravel(), use_na_sentinel=False)[0].reshape(values.shape)


def _unshared(codes: np.ndarray) -> int:
    """How far the frames differ in their counts of each value. They do not, in a column that was complete."""
    counts = [np.bincount(each, minlength=codes.max() + 1) for each in codes]
    return int(np.abs(np.diff(counts, axis=0)).sum())


def _is_unique(codes: np.ndarray) -> bool:
    return bool(np.bincount(codes[0]).max() == 1)


def _is_sorted(column: pd.Series) -> bool:
    return column.is_monotonic_increasing or column.is_monotonic_decreasing


def _counts_rows(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool((np.diff(column) == 1).all())
