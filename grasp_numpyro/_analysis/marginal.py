"""Average slopes and differences on the scale of the response."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.arguments import check_probability
from .._base.labels import Label, listing
from .._base.warnings import each_warning_once, warn
from .._formulas.changes import SLOPE, Change, FormulaRows, Linear
from .._results.container import InferenceData, whole_fit
from .._results.draws import Draws
from .._results.imputations import imputations
from .averaged_rows import read_averaged_rows
from .tables import estimates, labelled_effects

# The step in the linear predictor at which the inverse link is differentiated.
_LINK_STEP = 1e-5
_OWN_NAMES = ("variable", "contrast", "mean", "sd", "lower", "upper", "chain", "draw", "effect")


def marginal_effects(
    idata: InferenceData,
    variables: Any = None,
    *,
    data: Any = None,
    by: Any = None,
    prob: float = 0.95,
    offset: Any = None,
    draws: bool = False,
    trusted: bool = False,
) -> Any:
    """Average how the expected response changes with each variable, through all the terms that hold it.

    A number gets its average slope. A factor gets the average difference between setting every row to a level
    and to the first. After `fit`, each column is a number. The binomial family's response is a probability.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        variables: A name or several. The default is all, with a warning for any that has no such effect.
        data: The rows to average over, each with equal weight. The default is the training rows, with their
            weights and trials.
        by: A column or a list of columns, for an average within each of their subgroups. An array or a Series
            gives a label for each row.
        prob: The probability within each equal-tailed interval.
        offset: The offset of `data`, if the fit had one that its formula does not compute.
        draws: Whether to return the draws in place of the table.
        trusted: Whether a loaded formula may run the caller's functions, as in `predict`.

    Returns:
        A frame with the columns `variable`, `contrast`, any of `by`, `mean`, `sd`, `lower` and `upper`. The
        draws are an array of (`chain`, `draw`, `effect`), with the first of those columns as coordinates.
    """
    check_probability(prob, "prob")
    posterior = whole_fit(idata)[1]
    with each_warning_once():
        parts = [_effects(part, variables, data, by, offset, trusted) for part in imputations(idata)]
    names, values = parts[0] if len(parts) == 1 else _in_every_imputation(parts)
    return labelled_effects(values, names, posterior) if draws else names.join(estimates(values, prob))


def _effects(
    idata: InferenceData, variables: Any, data: Any, by: Any, offset: Any, trusted: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of the effects, and draws × effects."""
    record, posterior = whole_fit(idata)
    rows = read_averaged_rows(idata, record, data, offset, trusted)
    wanted, (subgroups, shares) = _wanted(variables, rows.variables), rows.subgroups(by)
    average = _Average(Draws.of(record.options.family, posterior), shares)
    if isinstance(rows.values, FormulaRows):
        effects = _effects_of_variables(rows.values, average, wanted, may_skip=variables is None)
    else:
        derivative, beta = (
            average.link_derivative(rows.values),
            dict(zip(record.columns, average.draws.beta.T, strict=True)),
        )
        effects = [_Effect(name, SLOPE, derivative * beta[name]) for name in wanted]
    if not effects:
        raise ValueError("No variable has a marginal effect to report.")
    subgroups = subgroups.rename(columns=lambda name: f"by_{name}" if name in _OWN_NAMES else name)
    names = pd.DataFrame([effect[:2] for effect in effects], columns=["variable", "contrast"])
    return names.merge(subgroups, how="cross"), np.vstack([effect.draws for effect in effects]).T


def _in_every_imputation(parts: list[tuple[pd.DataFrame, np.ndarray]]) -> tuple[pd.DataFrame, np.ndarray]:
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
class _Average:
    """Averages over rows, as (subgroup, draw). `shares` holds each row's share of each subgroup."""

    draws: Draws
    shares: sparse.csc_array

    def of(self, change: Change) -> np.ndarray:
        if self.draws.family.has_scale:
            # Under an identity link the rows can be averaged first.
            return self._added(Linear(self.shares @ change.change.X, self.shares @ change.change.offset))
        total = np.zeros((self.shares.shape[0], len(self.draws.beta)))
        for chunk, eta in self._linear_predictors(change.start):
            added = self._added(Linear(*(part[chunk] for part in change.change)))
            each = added * self._derivative(eta) if change.contrast == SLOPE else self._rise(eta, added)
            total += self.shares[:, chunk] @ each
        return total

    def link_derivative(self, rows: Linear) -> np.ndarray:
        if self.draws.family.has_scale:
            return np.ones((self.shares.shape[0], 1))
        return np.asarray(
            sum(self.shares[:, c] @ self._derivative(eta) for c, eta in self._linear_predictors(rows))
        )

    def _linear_predictors(self, rows: Linear) -> Iterator[tuple[slice, np.ndarray]]:
        for chunk in self.draws.chunks(len(rows.offset)):
            yield chunk, self.draws.linear(rows.X[chunk], rows.offset[chunk])

    def _added(self, change: Linear) -> np.ndarray:
        return self.draws.product(sparse.csr_array(change.X)) + change.offset[:, None]

    def _rise(self, eta: np.ndarray, added: Any) -> np.ndarray:
        return self.draws.mean(eta + added, None) - self.draws.mean(eta, None)

    def _derivative(self, eta: np.ndarray) -> np.ndarray:
        return self._rise(eta - _LINK_STEP / 2, _LINK_STEP) / _LINK_STEP


def _effects_of_variables(
    rows: FormulaRows, average: _Average, names: list[Label], may_skip: bool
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
