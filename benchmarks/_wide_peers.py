"""Other packages on the wide problems. Nothing here imports grasp_numpyro, since adelie needs NumPy 1."""

import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from _wide_problems import Problem
from scipy.special import expit

INNER_FOLDS = 5
# Each takes the training problem and the held-out columns, and gives means or probabilities.
Method = Callable[[Problem, np.ndarray], np.ndarray]

_BGLR = """
suppressMessages(library(BGLR))
given <- as.integer(commandArgs(TRUE))
y <- readBin("y", "double", given[1])
X <- matrix(readBin("X", "double", given[1] * given[2]), given[1])
free <- seq_len(given[2]) > given[2] - given[3]
terms <- list(list(X = X[, !free], model = "BayesB", saveEffects = TRUE))
if (any(free)) terms[[2]] <- list(X = X[, free, drop = FALSE], model = "FIXED")
set.seed(given[6])
sweeps <- given[4] + given[5]
seconds <- system.time(BGLR(y, ETA = terms, burnIn = given[4], nIter = sweeps, thin = 1, verbose = FALSE))
fitted <- readBinMat("ETA_1_b.bin") %*% t(X[, !free]) + tail(scan("mu.dat", quiet = TRUE), given[5])
if (any(free)) {
    fixed <- tail(as.matrix(read.table("ETA_2_b.dat", header = TRUE)), given[5])
    fitted <- fitted + fixed %*% t(X[, free, drop = FALSE])
}
writeBin(c(sum(seconds[1:2]), t(fitted)), "found")
"""


def bayes_b(problem: Problem, warmup: int, draws: int, seed: int) -> tuple[np.ndarray, float]:
    """One chain of BGLR: draws × rows of fitted values, and its CPU seconds. RSCRIPT may name the program."""
    X, (rows, columns) = _standardized(problem.X, problem.X), problem.X.shape
    with tempfile.TemporaryDirectory() as work:
        Path(work, "fit.R").write_text(_BGLR)
        X.T.tofile(Path(work, "X"))
        problem.y.astype(float).tofile(Path(work, "y"))
        sizes = map(str, (rows, columns, len(problem.unpenalized), warmup, draws, seed))
        subprocess.run([os.environ.get("RSCRIPT", "Rscript"), "fit.R", *sizes], cwd=work, check=True)
        found = np.fromfile(Path(work, "found"))
    return found[1:].reshape(draws, rows), float(found[0])


def _standardized(X: np.ndarray, by: np.ndarray) -> np.ndarray:
    spread = by.std(axis=0)
    return (X - by.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def _on_penalized_columns(method: Method) -> Method:
    """Standardise, and regress out the unpenalized columns, which is exact under squared loss."""

    def predict(train: Problem, new: np.ndarray) -> np.ndarray:
        X, new, free = _standardized(train.X, train.X), _standardized(new, train.X), train.unpenalized
        if not len(free):
            return method(train._replace(X=X), new)
        assert not train.is_binary
        inverse = np.linalg.pinv(X[:, free])
        of_X, of_y = inverse @ X, inverse @ train.y
        rest = train._replace(X=X - X[:, free] @ of_X, y=train.y - X[:, free] @ of_y)
        return method(rest, new - new[:, free] @ of_X) + new[:, free] @ of_y

    return predict


@_on_penalized_columns
def group_lasso(train: Problem, new: np.ndarray) -> np.ndarray:
    """A column is copied for each of its groups, which is the latent group lasso."""
    order = np.concatenate(list(train.members.values()))
    starts = np.cumsum([0, *map(len, train.members.values())])[:-1]
    return _adelie(train._replace(X=train.X[:, order]), new[:, order], groups=starts)


@_on_penalized_columns
def elastic_net(train: Problem, new: np.ndarray) -> np.ndarray:
    return _adelie(train, new, alpha=0.5)


def _adelie(train: Problem, new: np.ndarray, **model: Any) -> np.ndarray:
    """The best of 100 penalties down to a hundredth of the largest, which is glmnet's path for wide data."""
    import adelie

    X, y, model = np.asfortranarray(train.X), train.y.astype(float), model | {"progress_bar": False}
    family = adelie.glm.binomial if train.is_binary else adelie.glm.gaussian
    # cv_grpnet would start from the plain lasso's largest penalty, whatever the groups and alpha.
    largest = adelie.grpnet(X, family(y), lmda_path_size=0, **model).lmda_max
    penalties = largest * np.logspace(0, -2, 100)

    def predictors(rows: np.ndarray, at: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        own = family(y[rows])
        path = adelie.grpnet(np.asfortranarray(X[rows]), own, lmda_path=penalties, early_exit=False, **model)
        assert len(path.lmdas) == len(penalties)
        return path.betas @ at.T + path.intercepts[:, None]

    loss = np.zeros(len(penalties))
    for rest, held in train.folds(INNER_FOLDS):
        loss += train.take(held).losses(_mean(train, predictors(rest, X[held], penalties))).sum(axis=1)
    return _mean(train, predictors(np.arange(len(y)), new, penalties[: loss.argmin() + 1])[-1])


def _mean(problem: Problem, eta: np.ndarray) -> np.ndarray:
    return expit(eta) if problem.is_binary else eta


@_on_penalized_columns
def ridge(train: Problem, new: np.ndarray) -> np.ndarray:
    """Tuned on folds. Once a column is regressed out, the other rows give away any single one."""
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.model_selection import GridSearchCV

    # The solution lies in the span of the rows, which has far fewer dimensions.
    basis = np.linalg.qr(train.X.T).Q
    model, grid, scoring = Ridge(), {"alpha": np.logspace(-1, 7, 25)}, "neg_mean_squared_error"
    if train.is_binary:
        model, grid, scoring = (
            LogisticRegression(max_iter=5000),
            {"C": np.logspace(-5, 2, 22)},
            "neg_log_loss",
        )
    search = GridSearchCV(model, grid, cv=train.folds(INNER_FOLDS), scoring=scoring).fit(
        train.X @ basis, train.y
    )
    return search.predict_proba(new @ basis)[:, 1] if train.is_binary else search.predict(new @ basis)


@_on_penalized_columns
def no_columns(train: Problem, new: np.ndarray) -> np.ndarray:
    return np.full(len(new), train.y.mean())
