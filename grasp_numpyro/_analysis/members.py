"""What each column contributes within each of its groups."""

import numpy as np
import pandas as pd

from .fitted import Fitted
from .importance import importance, shares_within
from .parts import Parts
from .tables import estimates


def member_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    """A row for each column of each group. Groups, and the columns within them, fall in importance."""
    parts, measures = Parts(fitted), importance(fitted)
    names, tables = list(parts.members), {}
    for g in measures.ranking():
        ((positions, part),) = parts.each([names[g]])
        share = measures.share[:, [g]] * shares_within(fitted, positions, part)
        fraction = np.broadcast_to(parts.fractions(names[g]), part.shape).reshape(-1, len(positions))
        table = {"importance": share.mean(axis=0), "fraction": fraction.mean(axis=0)}
        if part.ndim == 2:  # with classes, a column has no single coefficient
            table |= {str(name): column.to_numpy() for name, column in estimates(part, prob).items()}
        index = pd.Index([fitted.labels[j] for j in positions], dtype=object)
        tables[names[g]] = pd.DataFrame(table, index).iloc[np.argsort(-table["importance"], kind="stable")]
    return pd.concat(tables, names=["group", "coef"])
