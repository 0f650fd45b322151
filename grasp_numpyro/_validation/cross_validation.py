"""Comparing models by their scores on the held-out rows of the same folds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.warnings import ConvergenceWarning, warn
from .folds import Folds
from .held_out import Scores


def comparison(
    folds: Folds, models: Sequence[Sequence[Scores]], reference: int | None = None
) -> pd.DataFrame:
    """Return a row for each model, from its scores in each fold.

    `elpd_diff` is how far it falls short of the model at the position `reference`, or else of the best.
    """
    weights = folds.copies * folds.share

    def total_and_error(values: np.ndarray) -> tuple[float, float]:
        spread = folds.share * (values - np.average(values, weights=weights))
        return float(weights @ values), float(np.sqrt(_variance_of_total(folds, spread)))

    def second_measure(model: Sequence[Scores]) -> float:
        above, below = np.hstack([(fold.numerator, fold.denominator) for fold in model]) @ weights
        return above / below if below else np.nan

    pointwise = np.array([np.concatenate([fold.log_density for fold in model]) for model in models])
    best = pointwise[np.argmax(pointwise @ weights) if reference is None else reference]
    table = [
        [
            *total_and_error(own),
            *total_and_error(best - own),
            second_measure(model),
        ]
        for own, model in zip(pointwise, models, strict=True)
    ]
    return pd.DataFrame(table, columns=["elpd", "se", "elpd_diff", "dse", models[0][0].measure])


def _variance_of_total(folds: Folds, spread: np.ndarray) -> float:
    """From the observations, or from whole groups (Liang and Zeger, 1986) where that is larger."""
    independent, totals = float(folds.copies @ spread**2), np.bincount(folds.fold, folds.copies * spread)
    if not folds.are_groups:
        return independent
    return max(independent, float(totals @ totals) * len(totals) / (len(totals) - 1))


def count_unmixed(folds: Folds, problems: Sequence[list[str]], subject: str) -> int:
    """Count the folds whose run failed a convergence check, and warn of them. `subject` names the model."""
    unmixed = {label: found for label, found in zip(folds.labels, problems, strict=True) if found}
    if unmixed:
        label, found = next(iter(unmixed.items()))
        warn(
            f"{subject}, the runs of {len(unmixed)} of {len(folds.labels)} folds are in doubt. "
            f"In fold {label!r}: {' '.join(found)}",
            ConvergenceWarning,
        )
    return len(unmixed)
