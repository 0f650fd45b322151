"""The sparse group lasso of skglm, tuned by cross-validation, with the defaults of the R package sparsegl."""

from collections.abc import Iterator

import numpy as np
from skglm.datafits import QuadraticGroup
from skglm.penalties import WeightedL1GroupL2
from skglm.solvers import GroupBCD
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

L1_SHARE = 0.05
PENALTIES = 25
FOLDS = 5


def sparse_group_lasso(
    X: np.ndarray, y: np.ndarray, groups: np.ndarray, seed: int
) -> dict[str, tuple[float, np.ndarray]]:
    """The intercept and coefficients at two penalties.

    "min" has the least cross-validated error, and "1se" is the largest within a standard error of that.
    """
    # Every coefficient is zero from this penalty on.
    pull = StandardScaler().fit_transform(X).T @ (y - y.mean()) / len(y)
    largest = np.sqrt(np.bincount(groups, pull**2) / np.bincount(groups)).max() / (1 - L1_SHARE)
    penalties = largest * np.geomspace(1, 1e-2 if len(y) < X.shape[1] else 1e-4, PENALTIES)

    errors = np.array(
        [
            [np.mean((y[out] - a - X[out] @ b) ** 2) for a, b in path(X[kept], y[kept], groups, penalties)]
            for kept, out in KFold(FOLDS, shuffle=True, random_state=seed).split(X)
        ]
    )
    mean, error = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(FOLDS)
    best = int(mean.argmin())
    fits = list(path(X, y, groups, penalties[: best + 1]))
    return {"min": fits[best], "1se": fits[int(np.argmax(mean <= mean[best] + error[best]))]}


def path(
    X: np.ndarray, y: np.ndarray, groups: np.ndarray, penalties: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """The intercept and coefficients at each penalty, which applies to standardised columns."""
    scaler = StandardScaler().fit(X)
    design, response = scaler.transform(X), y - y.mean()
    if len(y) > X.shape[1]:
        # The triangular factor has the same cross-products in far fewer rows; skglm divides by their count.
        factor = np.linalg.qr(np.column_stack([design, response]), mode="r")
        factor *= np.sqrt(len(factor) / len(y))
        design, response = factor[:, :-1], factor[:, -1]
    design, response = np.asfortranarray(design), np.ascontiguousarray(response)

    sizes = np.bincount(groups)
    layout = np.r_[0, sizes.cumsum()].astype(np.int32), np.argsort(groups, kind="stable").astype(np.int32)
    weights = (1 - L1_SHARE) * np.sqrt(sizes), np.full(len(groups), L1_SHARE)
    solver = GroupBCD(ws_strategy="fixpoint", tol=1e-5 * y.std())
    w = np.zeros(len(groups))
    for penalty in penalties:
        terms = QuadraticGroup(*layout), WeightedL1GroupL2(penalty, *weights, *layout)
        w = solver.solve(design, response, *terms, w, design @ w)[0]
        beta = w / scaler.scale_
        yield y.mean() - scaler.mean_ @ beta, beta
