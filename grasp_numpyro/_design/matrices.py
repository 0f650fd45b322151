"""From the matrices of NumPy, SciPy and JAX to designs and arrays."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from .._base.missing_calls import has_int8, refuse_missing_calls
from .base import DenseDesign, Design
from .sparse import SparseDesign


def as_dense(matrix: Any) -> np.ndarray:
    """A NumPy array as it is, or a sparse matrix as one."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def as_design(X: Any) -> Design:
    """Check the X that a user passes to a model's statements."""
    if isinstance(X, Design):
        return X
    if sparse.issparse(X):
        refuse_missing_calls(sparse.csr_array(X), range(X.shape[1]), has_int8(X))
        return SparseDesign.of(X)
    matrix = X if isinstance(X, jax.Array) else np.asarray(X, float)
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(f"X must have rows and at least one column, but its shape is {matrix.shape}.")
    if isinstance(matrix, np.ndarray) and not np.isfinite(matrix).all():
        bad = ~np.isfinite(matrix)
        column = int(bad.any(axis=0).argmax())
        raise ValueError(f"Column {column} of X has {bad[:, column].sum()} missing or infinite values.")
    if not isinstance(matrix, jax.core.Tracer):
        refuse_missing_calls(np.asarray(matrix), getattr(X, "columns", range(matrix.shape[1])), has_int8(X))
    return DenseDesign(matrix)
