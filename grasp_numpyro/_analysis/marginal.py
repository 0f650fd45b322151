"""Average slopes and differences on the scale of the response."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.arguments import check_probability
from .._base.labels import Label, listing
from .._base.warnings import each_warning_once, warn
from .._formulas.changes import SLOPE, Change, FormulaRows, Linear
from .._results.container import InferenceData, whole_fit
from .._results.imputations import imputations
from .averaged_rows import read_averaged_rows
from .classes import side_by_side
from .response_scale import ResponseScale
from .tables import estimates, labelled_effects

_OWN_NAMES = ("variable", "contrast", "mean", "sd", "lower", "upper", "chain", "draw", "effect")


def marginal_effects(
    idata: InferenceData,
    variables: Any = None,
    *,
    data: Any = None,
    by: Any = None,
    prob: float = 0.95,
    offset: Any = None,
    times: Any = None,
    strata: Any = None,
    draws: bool = False,
    trusted: bool = False,
) -> Any:
    """Average how the expected response changes with each variable, through all the terms that hold it.

    A number gets its average slope. A factor gets the average difference between setting every row to a level
    and to the first. After `fit`, each column is a number. The binomial family's response is a probability.
    Classes and grades get an effect on the probability of each, and survival times on that of survival.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        variables: A name or several. The default is all, with a warning for any that has no such effect.
        data: The rows to average over, each with equal weight. The default is the training rows, with their
            weights and trials.
        by: A column or a list of columns, for an average within each of their subgroups. An array or a Series
            gives a label for each row.
        prob: The probability within each equal-tailed interval.
        offset: The offset of `data`, if the fit had one that its formula does not compute.
        times: For survival times, when survival is compared. The default is the median time of the events.
        strata: The strata of `data`, if the fit had some that its formula does not read.
        draws: Whether to return the draws in place of the table.
        trusted: Whether a loaded formula may run the caller's functions, as in `predict`.

    Returns:
        A frame with the columns `variable`, `contrast`, any of `by`, `category` or `time` where they apply,
        `mean`, `sd`, `lower` and `upper`. The draws are an array of (`chain`, `draw`, `effect`), with the
        first of those columns as coordinates.
    """
    check_probability(prob, "prob")
    posterior = whole_fit(idata)[1]
    with each_warning_once():
        parts = [
            _effects(part, variables, data, by, offset, times, strata, trusted) for part in imputations(idata)
        ]
    names, values = parts[0] if len(parts) == 1 else in_every_imputation(parts)
    return labelled_effects(values, names, posterior) if draws else names.join(estimates(values, prob))


def _effects(
    idata: InferenceData,
    variables: Any,
    data: Any,
    by: Any,
    offset: Any,
    times: Any,
    strata: Any,
    trusted: bool,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of the effects, and draws × effects."""
    record = whole_fit(idata)[0]
    rows = read_averaged_rows(idata, record, data, offset, strata, trusted)
    wanted, (subgroups, shares) = _wanted(variables, rows.variables), rows.subgroups(by)
    average = Average(ResponseScale.of(idata, times, rows.strata), shares)
    if isinstance(rows.values, FormulaRows):
        effects = _effects_of_variables(rows.values, average, wanted, may_skip=variables is None)
    else:
        jacobian, beta = average.jacobian(rows.values), average.scale.draws.beta
        slopes = dict(
            zip(record.columns, np.moveaxis(beta, -1, 0).reshape(beta.shape[-1], len(beta), -1), strict=True)
        )
        effects = [_Effect(name, SLOPE, np.einsum("ksdq,dk->sdq", jacobian, slopes[name])) for name in wanted]
    if not effects:
        raise ValueError("No variable has a marginal effect to report.")
    taken = (*_OWN_NAMES, *average.scale.labels)
    subgroups = subgroups.rename(columns=lambda name: f"by_{name}" if name in taken else name)
    names = pd.DataFrame([effect[:2] for effect in effects], columns=["variable", "contrast"])
    values = np.hstack([side_by_side(effect.draws.swapaxes(0, 1)) for effect in effects])
    return names.merge(subgroups, how="cross").merge(average.scale.labels, how="cross"), values


def in_every_imputation(parts: list[tuple[pd.DataFrame, np.ndarray]]) -> tuple[pd.DataFrame, np.ndarray]:
    """Join the draws of the effects that all imputations have. A rare level may be in only some."""
    labels = pd.concat([names for names, _ in parts], ignore_index=True)
    codes = labels.groupby(list(labels), dropna=False, observed=True, sort=False).ngroup().to_numpy()
    if not (is_shared := np.bincount(codes) == len(parts)).all():
        lacking = labels[~is_shared[codes]].drop_duplicates()
        warn(
            f"Some imputations lack the level or subgroup of {listing(lacking.itertuples(False, None), 3)}, "
            "so those effects are left out.",
            UserWarning,
        )
    own = np.split(codes, np.cumsum([len(names) for names, _ in parts])[:-1])
    places = [pd.Index(each).get_indexer(np.flatnonzero(is_shared)) for each in own]
    values = np.vstack([draws[:, at] for (_, draws), at in zip(parts, places, strict=True)])
    return parts[0][0].iloc[places[0]].reset_index(drop=True), values


class _Effect(NamedTuple):
    variable: Label
    contrast: str
    draws: np.ndarray


@dataclass(frozen=True, eq=False)
class Average:
    """Averages over rows, as (subgroup, draw, quantity). `shares` holds each row's share of each subgroup."""

    scale: ResponseScale
    shares: sparse.csc_array

    def of(self, change: Change) -> np.ndarray:
        if self.scale.draws.family.has_scale:
            # Under an identity link the rows can be averaged first.
            return self._added(Linear(*(self.shares @ part for part in change.change)))[..., None]

        def effect(eta: np.ndarray, chunk: slice) -> np.ndarray:
            added = self._added(Linear(*(part[chunk] for part in change.change)))
            if change.contrast == SLOPE:
                return self.scale.slope(eta, added, chunk)
            return self.scale.at(eta + added, chunk) - self.scale.at(eta, chunk)

        return self._mean(effect, change.start)

    def jacobian(self, rows: Linear) -> np.ndarray:
        """The average derivative by each linear predictor, along a first axis."""
        family = self.scale.draws.family
        if family.has_scale:
            return np.ones((1, self.shares.shape[0], 1, 1))
        units = np.eye(math.prod(family.predictor_shape)).reshape(-1, 1, 1, *family.predictor_shape)
        return np.array([self._mean(partial(self._slope_along, unit), rows) for unit in units])

    def _slope_along(self, unit: np.ndarray, eta: np.ndarray, chunk: slice) -> np.ndarray:
        return self.scale.slope(eta, unit, chunk)

    def _mean(self, effect: Callable[[np.ndarray, slice], np.ndarray], rows: Linear) -> np.ndarray:
        draws, width = self.scale.draws, len(self.scale.labels)
        total = np.zeros((self.shares.shape[0], len(draws.beta) * width))
        for chunk in draws.chunks(len(rows.offset), width):
            eta = self._with_offset(draws.linear(rows.X[chunk], None), rows.offset[chunk])
            total += self.shares[:, chunk] @ side_by_side(effect(eta, chunk))
        return total.reshape(len(total), -1, width)

    def _added(self, change: Linear) -> np.ndarray:
        return self._with_offset(self.scale.draws.product(sparse.csr_array(change.X)), change.offset)

    @staticmethod
    def _with_offset(eta: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return (eta.T + offset).T


def _effects_of_variables(
    rows: FormulaRows, average: Average, names: list[Label], may_skip: bool
) -> list[_Effect]:
    # First, because what is wrong with the rows as they are is no fault of one variable.
    given, effects = rows.linear(), []
    for name in map(str, names):
        try:
            effects += [_Effect(name, each.contrast, average.of(each)) for each in rows.changes(name, given)]
        except ValueError as error:
            reason = f"{name!r} has no marginal effect: {str(error).removesuffix('.')}."
            if not may_skip:
                raise ValueError(reason) from error
            warn(f"{reason} It is left out.", UserWarning)
    return effects


def _wanted(variables: Any, known: tuple[Label, ...]) -> list[Label]:
    if variables is None:
        return list(known)
    names = (
        list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"The fit has no variable {listing(unknown)}. It has {listing(known, 20)}.")
    return names
