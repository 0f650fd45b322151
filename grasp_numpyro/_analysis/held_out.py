"""How well a fit to the other folds predicts the rows of one."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import logsumexp

from .._data.centring import mean_and_variance
from .._data.record import Record
from .._data.regression_data import RegressionData
from .._data.rows import Rows
from .._formulas.design import Design
from .._formulas.rows import Unseen
from .._model.options import ModelOptions
from .._results.draws import Draws
from .new_levels import NewLevels


class Scores(NamedTuple):
    """For each held-out row: the log of its predictive density, and the squared error of its prediction."""

    log_density: np.ndarray
    squared_error: np.ndarray


def factors_of_columns(data: RegressionData, options: ModelOptions) -> np.ndarray:
    """Number the columns so that those which differ only in a factor's level share a number.

    Without a formula, these are the columns of a group that hold only 0 and 1.
    """
    factors = np.arange(len(data.columns))
    if data.formula is not None:
        for term in Design.from_dict(data.formula).terms:
            if not term.unpenalized:
                factors[term.slot_columns] = term.slot_columns[0]
    elif options.groups is not None:
        X = data.rows.X
        indicators = np.asarray((X != 0).sum(axis=0) == (X == 1).sum(axis=0))
        for members in map(np.array, options.groups.members):
            levels = members[indicators[members]]
            factors[levels] = levels[:1]
    return factors


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A fold's rows, with the columns that vary in them but were constant in training.

    The data say nothing of such a column, as of a level that only these rows have. So its coefficient is
    drawn from the prior, as `predict` does for a new level.

    Attributes:
        rows: All the rows, of which `positions` are held out.
        record: That of the training fit, with a scale for each of those columns.
        unseen: Those columns, by position.
    """

    rows: Rows
    positions: np.ndarray
    record: Record
    unseen: dict[int, Unseen]

    @classmethod
    def of(
        cls, rows: Rows, positions: np.ndarray, record: Record, factors: np.ndarray, trained: int
    ) -> "HeldOut":
        """`record` is that of the training fit, `trained` one of its rows, `factors` as numbered above."""
        constant, scale = np.array(record.constant, int), np.array(record.scaling.scale)
        columns = rows.X[:, constant]
        values = columns[np.append(positions, trained)]
        values = values.toarray() if sparse.issparse(values) else values
        spread = np.sqrt(mean_and_variance(columns, rows.weights)[1]) if constant.size else constant
        unseen = {}
        for j, change, sd in zip(constant.tolist(), (values[:-1] - values[-1]).T, spread, strict=True):
            if (found := np.flatnonzero(change)).size:
                like = np.setdiff1d(np.flatnonzero(factors == factors[j]), constant).tolist()
                if not like and record.options.standardize:
                    scale[j] = sd
                unseen[j] = Unseen(str(record.columns[j]), tuple(like or [j]), found, change[found])
        scaling = replace(record.scaling, scale=tuple(scale.tolist()))
        return cls(rows, positions, replace(record, scaling=scaling), unseen)

    def score(self, posterior: xr.Dataset, seed: int, columns: Collection[int] | None = None) -> Scores:
        """Score the rows under some draws. A submodel passes the `columns` that it has."""
        draws, test = Draws.of(self.record.options.family, posterior), self.rows.take(self.positions)
        count = len(self.positions)
        unseen = [level for j, level in self.unseen.items() if columns is None or j in columns]
        new_levels = NewLevels(self.record, posterior, unseen, count, seed) if unseen else None
        scores = Scores(np.empty(count), np.empty(count))
        for chunk in draws.chunks(count):
            part = test.take(chunk)
            eta, heavy = draws.linear(part.X, part.offset), np.zeros(len(part.y), dtype=bool)
            if new_levels is not None:
                eta += new_levels.linear(chunk)
                heavy = new_levels.affects(chunk) & (not draws.family.is_proportion)
            with np.errstate(over="ignore", invalid="ignore"):
                densities = draws.log_density(part.y, eta, part.trials)
                scores.log_density[chunk] = logsumexp(densities, axis=1) - np.log(densities.shape[1])
                means = draws.mean(eta, part.trials)
                predicted = means.mean(axis=1)
                # The prior may have no mean.
                predicted[heavy] = np.median(means[heavy], axis=1)
                scores.squared_error[chunk] = (part.y - predicted) ** 2
        return scores
