"""Telling the code for a missing genotype from a number that happens to equal it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .blocks import blocks_of
from .labels import counts_by_column

# What bed-reader writes in int8 for a missing call.
MISSING_CALL = -127
# Genotypes count or impute up to two alleles, from 0 or from −1.
_LEAST, _MOST = -1, 2
# Fewer values do not show that a column holds genotypes. So many rule out most columns that do not.
_FEWEST, _FIRST_ROWS = 10, 32
# A value within so many standard deviations of a training column's mean is an ordinary one.
_NEAR = 8


def has_int8(X: Any) -> Any:
    """Whether an array's type is int8, or that of each column of a frame, nullable or not."""
    if not isinstance(X, pd.DataFrame):
        return getattr(X, "dtype", None) == np.int8
    is_int8 = {each: "int8" in re.split(r"\W", str(each).lower()) for each in set(X.dtypes)}
    return np.array([is_int8[each] for each in X.dtypes])


def refuse_missing_calls(
    X: Any, columns: Sequence[Any], is_int8: Any, mean: Any = np.nan, sd: Any = np.nan
) -> None:
    """Refuse −127 among genotypes of any type, and in int8 data that do not otherwise come near it.

    Args:
        X: A NumPy or sparse matrix.
        columns: The names of its columns.
        is_int8: What `has_int8` says of the data as they were given.
        mean: For new rows, which may be too few to judge by, the training columns' means, where known.
        sd: Their standard deviations.
    """
    is_int8 = np.broadcast_to(is_int8, X.shape[1])
    were_genotypes = (mean >= _LEAST) & (mean <= _MOST) & (sd <= (_MOST - _LEAST) / 2)
    if sparse.issparse(X):
        if not (X.data == MISSING_CALL).any():
            return
        X = sparse.csc_array(X)
    else:
        looked_at = is_int8 | were_genotypes | _are_calls(X[:_FIRST_ROWS]).all(axis=0)
        # Row by row, since gathering the columns of a tall matrix costs several times as much.
        if not looked_at.any() or not any((X[some] == MISSING_CALL).any() for some in blocks_of(*X.shape)):
            return

    counts, are_genotypes, reach_far = np.hstack(
        [_described(X[:, some]) for some in blocks_of(X.shape[1], X.shape[0])]
    )
    is_code = (are_genotypes > 0) | (is_int8 & ~reach_far[is_int8].any())
    is_code = (is_code & ~np.less(mean - _NEAR * sd, MISSING_CALL)) | were_genotypes
    if (counts := counts * is_code).any():
        raise ValueError(
            f"X has missing genotypes, marked {MISSING_CALL} as bed-reader does in int8: "
            f"{counts_by_column(counts, columns)}. Drop those rows or fill them in, for example with each "
            "column's mean. Measurements that are not genotypes can be passed as floats."
        )


def _are_calls(values: np.ndarray) -> np.ndarray:
    return (values == MISSING_CALL) | ((values >= _LEAST) & (values <= _MOST))


def _described(X: Any) -> np.ndarray:
    """For each column: its count of codes, whether the rest are genotypes, and whether any is far below 0."""
    X = X.toarray() if sparse.issparse(X) else X
    is_code = X == MISSING_CALL
    counts = is_code.sum(axis=0)
    # A lone value among zeros is as likely to be an amount as a missing call.
    are_genotypes = _are_calls(X).all(axis=0) & (len(X) - counts >= _FEWEST) & (X > 0).any(axis=0)
    return np.stack([counts, are_genotypes, ((X < MISSING_CALL // 2) & ~is_code).any(axis=0)])
