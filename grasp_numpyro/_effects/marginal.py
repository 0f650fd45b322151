"""Average slopes and differences on the scale of the response."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._base.arguments import check_probability
from .._base.labels import Label, listing
from .._base.warnings import warn
from .._fitted.classes import side_by_side
from .._fitted.heavy_tails import estimates_with_tails
from .._fitted.tables import labelled_effects
from .._formulas.changes import Change, FormulaRows
from .._results.container import InferenceData, whole_fit
from .._results.imputations import pool_effects
from .averaged_rows import AveragedRows, read_averaged_rows
from .averages import Average
from .column_changes import ColumnRows
from .response_scale import ResponseScale, compared_times

SLOPE = "slope"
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
    random_effects: Literal["population", "sample"] = "population",
    draws: bool = False,
    trusted: bool = False,
) -> Any:
    """Average how the expected response changes with each variable, wherever in the model it occurs.

    A number gets its average slope. A factor, or a number that had two values in training, gets the average
    difference between setting every row to a level and to the first. After `fit`, dummy columns that exclude
    each other are set together. The binomial family's response is a probability. Classes and grades get an
    effect on the probability of each, and survival times on that of survival.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        variables: A name or several. The default is those of the terms and the strata, with a warning for
            any that has no such effect.
        data: The rows to average over, each with equal weight. The default is the training rows, with their
            weights and trials.
        by: A column or a list of columns, for an average within each of their subgroups. An array or a Series
            gives a label for each row.
        prob: The probability within each equal-tailed interval.
        offset: The offset of `data`, if the fit had one that its formula does not compute.
        times: For survival times, when survival is compared. The default is the median time of the events.
        strata: The strata of `data`, if the fit had some that its formula does not read.
        random_effects: `"population"` averages over the distribution of the random effects, and `"sample"`
            keeps those of each row's own level. The subgroups of a grouping in `by` always keep theirs.
        draws: Whether to return the draws in place of the table.
        trusted: Whether a loaded formula may run the caller's functions, as in `predict`.

    Returns:
        A frame with the columns `variable`, `contrast`, any of `by`, `category` or `time` where they apply,
        `mean`, `sd`, `lower` and `upper`. The draws are an array of (`chain`, `draw`, `effect`), with the
        first of those columns as coordinates. Under a log link the population's effect has no posterior mean,
        so `mean` is its median and `sd` half its central 68% interval.
    """
    check_probability(prob, "prob")
    if not isinstance(random_effects, str) or random_effects not in ("population", "sample"):
        raise ValueError(f'random_effects must be "population" or "sample", not {random_effects!r}.')
    posterior, times = whole_fit(idata)[1], compared_times(idata, times)
    options = {
        "offset": offset,
        "strata": strata,
        "in_sample": random_effects == "sample",
        "trusted": trusted,
    }
    without_mean: set[Label] = set()

    def of_fit(part: InferenceData, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        rows = read_averaged_rows(part, whole_fit(part)[0], data, by, **options)
        average = Average(ResponseScale.of(part, times, seed), rows.values.linear, rows.shares)
        effects = effects_of(rows.values, average, _wanted(variables, rows), may_skip=variables is None)
        without_mean.update(effect.variable for effect in effects if effect.lacks_mean)
        return _labelled(effects, rows.subgroups, average.scale.labels)

    names, values = pool_effects(idata, of_fit)
    if draws:
        return labelled_effects(values, names, posterior)
    with np.errstate(over="ignore"):
        return names.join(estimates_with_tails(values, names["variable"].isin(without_mean).to_numpy(), prob))


class AverageEffect(NamedTuple):
    """A slope or a difference, whose `draws` are (subgroup, draw, quantity)."""

    variable: Label
    contrast: str
    draws: np.ndarray
    lacks_mean: bool


def effects_of(
    rows: FormulaRows | ColumnRows, average: Average, names: list[Any], may_skip: bool = False
) -> list[AverageEffect]:
    """Return the effects of some variables. One that has none is an error, unless it may be skipped."""
    made: list[list[tuple[Label | None, bool]]] = [[] for _ in names]
    skipped: dict[str, list[Label]] = {}

    def changes() -> Iterator[Change]:
        for name, own in zip(names, made, strict=True):
            try:
                for change in rows.changes(name):
                    own.append((change.level, average.scale.lacks_mean(change.Z)))
                    yield change
            except ValueError as error:
                if not may_skip:
                    raise ValueError(_no_effect([name], str(error))) from error
                skipped.setdefault(str(error), []).append(name)

    averages, effects = iter(average.of(changes())), []
    left_out = {name for some in skipped.values() for name in some}
    if left_out and left_out == set(names):
        raise ValueError(" ".join(_no_effect(some, reason) for reason, some in skipped.items()))
    for reason, some in skipped.items():
        warn(f"{_no_effect(some, reason)} {'They are' if some[1:] else 'It is'} left out.", UserWarning)
    rows_lack_mean = average.scale.lacks_mean(average.rows.Z)
    for name, own in zip(names, made, strict=True):
        found = [(level, next(averages)) for level, _ in own]
        if name in left_out:
            continue
        (first, base), lacks_mean = found[0], rows_lack_mean or any(lacks for _, lacks in own)
        pairs = [(f"{level} - {first}", gain - base) for level, gain in found[1:]] or [(SLOPE, base)]
        effects += [AverageEffect(name, *pair, lacks_mean) for pair in pairs]
    return effects


def _no_effect(names: list[Label], reason: str) -> str:
    return (
        f"{listing(names)} {'have' if names[1:] else 'has'} no marginal effect: {reason.removesuffix('.')}."
    )


def _labelled(
    effects: list[AverageEffect], subgroups: pd.DataFrame, quantities: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of the effects, and draws × effects."""
    if not effects:
        raise ValueError("No variable has a marginal effect to report.")
    taken = (*_OWN_NAMES, *quantities)
    subgroups = subgroups.rename(columns=lambda name: f"by_{name}" if name in taken else name)
    names = pd.DataFrame([effect[:2] for effect in effects], columns=["variable", "contrast"])
    values = np.hstack([side_by_side(effect.draws.swapaxes(0, 1)) for effect in effects])
    return names.merge(subgroups, how="cross").merge(quantities, how="cross"), values


def _wanted(variables: Any, rows: AveragedRows) -> list[Label]:
    if variables is None:
        return list(rows.usual)
    known = dict.fromkeys(rows.variables)
    names = (
        list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"The fit has no variable {listing(unknown)}. It has {listing(known, 20)}.")
    return names
