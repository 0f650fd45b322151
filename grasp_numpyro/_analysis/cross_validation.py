"""The statistics of K-fold cross-validation: the folds, the held-out scores and their comparison."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._base.warnings import ConvergenceWarning, warn
from .._data.inputs import aligned_vector
from .._data.rows import Rows
from .._families.base import Family
from .._results.draws import Draws


class Folds(NamedTuple):
    """The folds' labels, and for each row the position of its fold among them."""

    of_row: np.ndarray
    labels: list[Any]


class Scores(NamedTuple):
    """For each held-out row: the log of its predictive density, and its predictive mean.

    `problems` lists the convergence checks that the fold's run failed.
    """

    log_density: np.ndarray
    mean: np.ndarray
    problems: list[str]


def assign_folds(
    folds: Any, rows: Rows, family: Family, seed: int, kept: np.ndarray | None, index: pd.Index | None
) -> Folds:
    """Read `kfold`'s `folds`: a number of random folds, or a label for each row that the user passed.

    Those rows have the pandas index `index`, if any. `kept` marks the ones in `rows`, if some were dropped.
    """
    if np.ndim(folds) == 0:
        labels = _random_folds(folds, rows.y if family.is_binary else np.zeros(len(rows.y)), seed)
    else:
        kept = np.ones(len(rows.y), dtype=bool) if kept is None else kept
        labels = aligned_vector(folds, "folds", len(kept), index)[kept]
    of_row, distinct = pd.factorize(labels, sort=True)
    if len(distinct) < 2 or (of_row < 0).any():
        raise ValueError("folds must give every row a label, and at least two labels must differ.")
    return Folds(of_row, distinct.tolist())


def _random_folds(count: Any, strata: np.ndarray, seed: int) -> np.ndarray:
    if not isinstance(count, Integral) or not 2 <= int(count) <= len(strata):
        raise ValueError(
            f"folds must be a number from 2 to the {len(strata)} rows or a label for each row, not {count!r}."
        )
    order = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))
    return np.argsort(order) % int(count) + 1


def score_rows(draws: Draws, test: Rows, problems: list[str]) -> Scores:
    """Return the scores of held-out rows under the draws of a fit to the others."""
    scores = Scores(np.empty(len(test.y)), np.empty(len(test.y)), problems)
    for chunk in draws.chunks(len(test.y)):
        part = test.take(chunk)
        eta = draws.linear(part.X, part.offset)
        densities = draws.log_density(part.y, eta, part.trials)
        scores.log_density[chunk] = logsumexp(densities, axis=1) - np.log(eta.shape[1])
        scores.mean[chunk] = draws.mean(eta, part.trials).mean(axis=1)
    return scores


def comparison(rows: Rows, folds: Folds, scores: Mapping[str, list[Scores]]) -> pd.DataFrame:
    """Return the table of `kfold` from each prior's scores, fold by fold, and warn of doubtful runs."""
    order = np.argsort(folds.of_row, kind="stable")
    counted = rows.counts()[order]
    y = rows.y[order][counted]
    weights = np.ones(len(y)) if rows.weights is None else rows.weights[order][counted]

    def total_and_error(values: np.ndarray) -> tuple[float, float]:
        """A row of weight 2 counts as two held-out rows."""
        spread = values - np.average(values, weights=weights)
        return float(weights @ values), float(np.sqrt(weights @ spread**2))

    pointwise = {
        name: np.concatenate([s.log_density for s in by_fold])[counted] for name, by_fold in scores.items()
    }
    ranked = sorted(pointwise, key=lambda name: -(weights @ pointwise[name]))
    table = []
    for name in ranked:
        mean = np.concatenate([s.mean for s in scores[name]])[counted]
        unmixed = {
            label: s.problems for label, s in zip(folds.labels, scores[name], strict=True) if s.problems
        }
        if unmixed:
            label, problems = next(iter(unmixed.items()))
            warn(
                f"With the prior {name}, the runs of {len(unmixed)} of {len(folds.labels)} folds are in "
                f"doubt. In fold {label!r}: {' '.join(problems)}",
                ConvergenceWarning,
            )
        difference = total_and_error(pointwise[ranked[0]] - pointwise[name])
        mse = np.average((y - mean) ** 2, weights=weights)
        table.append([*total_and_error(pointwise[name]), *difference, mse, len(unmixed)])
    columns = ["elpd", "se", "elpd_diff", "dse", "mse", "unmixed"]
    return pd.DataFrame(table, index=pd.Index(ranked, name="prior"), columns=columns)
