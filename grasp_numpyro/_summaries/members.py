"""What each column contributes within each of its groups."""

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._fitted.fitted import Fitted
from .._fitted.heavy_tails import estimates_with_tails, heavy_columns
from .._fitted.parts import Parts
from .._fitted.tables import ESTIMATES, estimate_array
from .importance import importance, measured, shares_within


def member_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    """A row for each column of each group. Groups, and the columns within them, fall in importance."""
    given, is_heavy = fitted.whole().flat("beta"), heavy_columns(fitted, lambda each: each.flat("beta"))
    measures, fitted = importance(fitted), measured(fitted)
    parts = Parts(fitted)
    names, ranking, tables, labels = list(parts.members), measures.ranking(), [], []
    has_estimates = fitted.draws["beta"].ndim == 3  # with classes, a column has no single coefficient
    beta = fitted.flat("beta")
    for g in ranking:
        positions, fraction = parts.members[names[g]], parts.fractions(names[g])
        part = beta.take(positions, axis=-1) * fraction
        share = measures.share[:, g] @ shares_within(fitted, positions, part) / len(part)
        table = [share, np.broadcast_to(fraction, part.shape).reshape(-1, len(positions)).mean(axis=0)]
        order = np.argsort(-share, kind="stable")
        if has_estimates:
            draws, heavy = given.take(positions, axis=-1) * fraction, is_heavy[positions]
            table.append(
                estimates_with_tails(draws, heavy, prob, True) if heavy.any() else estimate_array(draws, prob)
            )
        tables.append(np.column_stack(table)[order])
        labels += [(names[g], fitted.labels[j]) for j in positions[order]]
    found = pd.DataFrame(
        np.vstack(tables), _index(labels), ["importance", "fraction", *ESTIMATES * has_estimates]
    )
    return found.drop(columns="median", errors="ignore")


def _index(pairs: list[tuple[Label, Label]]) -> pd.MultiIndex:
    """The levels keep the rows' order, so that pandas finds a group without sorting or warning."""
    codes, levels = zip(
        *(pd.Index(each, dtype=object).factorize() for each in zip(*pairs, strict=True)), strict=True
    )
    return pd.MultiIndex(levels, codes, names=["group", "coef"])
