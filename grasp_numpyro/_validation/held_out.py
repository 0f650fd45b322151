"""How well a fit to the other folds predicts the rows of one."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from .._data.centring import mean_and_variance
from .._data.regression_data import RegressionData
from .._data.rows import Rows
from .._design.matrices import as_dense
from .._families.categories import WithCategories
from .._families.response import Response
from .._families.survival import SurvivalTimes
from .._families.table import response_of
from .._formulas.design import Formula
from .._formulas.rows import Unseen
from .._model.options import ModelOptions
from .._prediction.new_levels import NewLevels, held_out_levels
from .._preparation.record import Record
from .._results.draws import Draws
from .._running.mixing import imputation_of_chains

_VALUES_AT_ONCE = 2**17


class Scores(NamedTuple):
    """For each held-out row: the log of its predictive density, and its part in a second `measure`.

    That measure is the sum of the numerators over the sum of the denominators.
    """

    measure: str
    log_density: np.ndarray
    numerator: np.ndarray
    denominator: np.ndarray


def factors_of_columns(data: RegressionData, options: ModelOptions) -> np.ndarray:
    """Number the columns so that those which differ only in a factor's level share a number.

    Without a formula, these are the columns of a group that hold only 0 and 1.
    """
    factors = np.arange(len(data.columns))
    if data.formula is not None:
        for term in Formula.from_dict(data.formula).terms:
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
    drawn from the prior, or from a random term's population, as `predict` does for a new level.

    Attributes:
        rows: All the rows, of which those at `positions` are held out with these `weights`.
        record: That of the training fit, with a scale for each of those columns.
        unseen: Those columns, by position.
        precisions: Those of all the rows, if the weights are precisions.
    """

    rows: Rows
    positions: np.ndarray
    weights: np.ndarray
    record: Record
    unseen: dict[int, Unseen]
    precisions: np.ndarray | None

    @classmethod
    def of(
        cls,
        rows: Rows,
        positions: np.ndarray,
        weights: np.ndarray,
        record: Record,
        factors: np.ndarray,
        trained: np.ndarray | int,
        precisions: np.ndarray | None = None,
    ) -> "HeldOut":
        """`record` is that of the training fit, `trained` its rows, `factors` as numbered above."""
        # An aliased column varies, but the likelihood cannot see it, so it is no new level.
        constant, scale = (
            np.setdiff1d(record.constant, record.aliased).astype(int),
            np.array(record.scaling.scale),
        )
        columns = record.scaling.products.columns(rows.X)[:, constant].astype(float, copy=False)
        values = as_dense(columns[np.append(positions, np.ravel(trained)[0])])
        spread = np.sqrt(mean_and_variance(columns, rows.weights)[1]) if constant.size else constant
        unseen = held_out_levels(record, rows.X, positions, trained)
        for j, change, sd in zip(constant.tolist(), (values[:-1] - values[-1]).T, spread, strict=True):
            if (found := np.flatnonzero(change)).size:
                if j in record.options.unpenalized:
                    raise ValueError(
                        f"The unpenalized column {record.columns[j]!r} is constant, and has no group from "
                        "whose prior to draw its effect. Penalize it, or choose other folds."
                    )
                like = np.setdiff1d(np.flatnonzero(factors == factors[j]), record.constant).tolist()
                if not like and record.options.standardize:
                    scale[j] = sd
                unseen[j] = Unseen(str(record.columns[j]), tuple(like or [j]), found, change[found])
        scaling = replace(record.scaling, scale=tuple(scale.tolist()))
        return cls(rows, positions, weights, replace(record, scaling=scaling), unseen, precisions)

    def score(self, posterior: xr.Dataset, seed: int, columns: Collection[int] | None = None) -> Scores:
        """Score the rows under some draws. A submodel passes the `columns` that it has."""
        draws, count = Draws.of(self.record.options.family, posterior), len(self.positions)
        random = self.record.options.random_columns
        unseen = [level for j, level in self.unseen.items() if columns is None or j in columns or j in random]
        if redrawn := [j for j in self.unseen if j in random]:
            draws = replace(draws, beta=draws.beta * ~np.isin(np.arange(len(self.record.columns)), redrawn))
        new_levels = NewLevels(self.record, posterior, unseen, count, seed) if unseen else None
        response = response_of(draws.family, self.rows, self.precisions)
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(response, SurvivalTimes):
                return self._in_risk_sets(response, draws, new_levels)
            return self._row_by_row(response.take(self.positions), draws, new_levels)

    def _row_by_row(self, response: Response, draws: Draws, new_levels: NewLevels | None) -> Scores:
        family, count = draws.family, len(self.positions)
        log_density, squared_error = np.empty(count), np.empty(count)
        for chunk in draws.chunks(count):
            part = self.rows.take(self.positions[chunk])
            eta = draws.linear(part.X, part.offset)
            if new_levels is not None:
                eta += new_levels.linear(chunk)
            densities = response.take(chunk).log_densities(eta, draws.parameters)
            log_density[chunk] = logsumexp(densities, axis=1) - np.log(len(draws.beta))
            if isinstance(family, WithCategories):
                errors = (part.y[:, None] == family.values) - draws.probabilities(eta).mean(axis=1)
                squared_error[chunk] = np.square(errors).sum(axis=1)
                continue
            means = draws.mean(eta, part.trials)
            predicted = means.mean(axis=1)
            if new_levels is not None and not family.is_proportion:
                heavy = new_levels.lack_mean(chunk, is_response=True)
                means = draws.mean(new_levels.averaged(chunk, eta), part.trials)
                predicted[heavy] = np.median(means[heavy], axis=1)
            squared_error[chunk] = (part.y - predicted) ** 2
        return Scores("mse", log_density, squared_error, np.ones(count))

    def _in_risk_sets(self, response: SurvivalTimes, draws: Draws, new_levels: NewLevels | None) -> Scores:
        """A fold's own risk sets would be too small, so its rows are scored within those of all the rows."""
        rows, positions = self.rows, self.positions
        added = None if new_levels is None else new_levels.linear(slice(None))
        total, risk = np.full(len(positions), -np.inf), np.zeros(len(positions))
        for some, part in draws.blocks(max(_VALUES_AT_ONCE // len(rows.y), 1)):
            eta = part.linear(rows.X, rows.offset)
            # A new level, whose prior is symmetric about 0, changes no row's rank.
            risk += eta[positions].sum(axis=1)
            if isinstance(added, np.ndarray):
                eta[positions] += added[:, some]
            # A hazard beyond the range of float64, from a new level's tail, leaves the others no chance.
            terms = np.nan_to_num(response.log_densities(eta, {})[positions], nan=-np.inf, neginf=-np.inf)
            total = np.logaddexp(total, logsumexp(terms, axis=1))
        pairs = replace(response.take(positions), weights=self.weights).concordant_pairs(risk)
        return Scores("concordance", total - np.log(len(draws.beta)), *pairs)


def score_frames(
    frames: Sequence[HeldOut], posterior: xr.Dataset, seed: int, columns: Collection[int] | None = None
) -> Scores:
    """Score the rows of each imputed frame under its own chains, and average. Most fits have one frame."""
    if len(frames) == 1:
        return frames[0].score(posterior, seed, columns)
    owners = imputation_of_chains(posterior)
    each = [rows.score(posterior.isel(chain=owners == k), seed, columns) for k, rows in enumerate(frames)]
    return Scores(each[0].measure, *np.mean([scores[1:] for scores in each], axis=0))
