"""Cross-validating `select`: the fit and the search are repeated without each fold."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.weights import normalised
from .._fitted.fitted import Fitted, read_fitted, thinned, thinning
from .._preparation.prepare import recorded_data
from .._results.container import InferenceData, group, stored_rows, with_posterior
from .._results.imputations import imputations
from .._results.stored_frame import read_row_labels, read_variables
from .._running.settings import Settings
from .._selection.candidates import Candidates
from .._selection.search import Step
from .._selection.selection import Selection
from .._selection.submodels import Rule, Submodels
from .._validation.cross_validation import comparison, count_unmixed
from .._validation.folds import assign_folds
from .._validation.held_out import HeldOut, Scores, score_frames
from .refit import CrossValidation, ModelToRefit

# Every size of every fold is projected. With this many draws the Monte Carlo error of an elpd is about
# √(parameters / 200), and most of it cancels in a difference from the full fit, which gets the same draws.
_ITERATED_DRAWS = 200


class _Searched(NamedTuple):
    """One fold's selected candidates, and the scores of its full fit, that model, and each size."""

    chosen: tuple[int, ...]
    scores: list[Scores]


def cross_validation_of(idata: InferenceData, fitted: Fitted, folds: Any, seed: int) -> CrossValidation:
    """Rebuild a fit's model and rows from its result, and assign the folds."""
    if (record := fitted.record) is None:
        raise ValueError("folds needs to fit the model again, which select cannot do for a composed model.")
    frames = []
    for part in imputations(idata):
        if (rows := stored_rows(part)) is None:
            raise ValueError(
                "folds needs the training rows, and this result holds only their summary, as after a fit "
                "from Moments, from Dask or of a very large design."
            )
        # Each frame's sampling weights were scaled to its own effective size.
        frames.append(normalised(recorded_data(record, rows.in_float64()), record.options)[0])
    settings = replace(Settings(**record.settings), seed=seed, store=None, progress_bar=False)
    constant = group(idata, "constant_data")
    index = read_row_labels(constant)
    if isinstance(folds, str):
        variables = None if fitted.formula is None else read_variables(constant, fitted.formula.variables)
        if variables is None or folds not in variables:
            raise ValueError(
                f"folds names {folds!r}, but a fit holds only the predictors of its formula. Pass the "
                f"column itself, as in folds=frame[{folds!r}]."
            )
        folds = variables[folds]
    elif isinstance(folds, pd.Series) and len(folds) > len(index) and folds.index.is_unique:
        folds = folds[folds.index.isin(index)]
    options, rows = record.options, frames[0].rows
    assigned = assign_folds(folds, rows, options.family, settings.seed, None, index, options.weight_type)
    return CrossValidation([ModelToRefit.of(frames, options)], assigned, settings)


def validated(
    selection: Selection,
    setup: CrossValidation,
    candidates: Candidates,
    rule: Rule,
    executor: Any,
    progress_bar: bool,
) -> Selection:
    """Add what the folds show to a selection."""
    search = partial(_search, candidates, rule, selection.path.index.tolist())
    (refits,) = setup.run(search, executor, progress_bar)
    table = comparison(
        setup.folds, list(zip(*(fold.value.scores for fold in refits), strict=True)), reference=0
    )
    chosen = np.array([candidates.mask(fold.value.chosen) for fold in refits])
    validation = table[:2].set_axis(pd.Index(["full fit", "selected"], name="model"))
    validation["size"] = [len(candidates), chosen.sum(axis=1).mean()]
    validation["unmixed"] = count_unmixed(
        setup.folds, [fold.problems for fold in refits], "In the cross-validation"
    )
    frequency = pd.Series(chosen.mean(axis=0), pd.Index(candidates.names), name="frequency")
    return replace(
        selection,
        path=selection.path.join(table[2:].set_axis(selection.path.index)),
        frequency=frequency.sort_values(ascending=False, kind="stable"),
        validation=validation,
    )


def _search(
    candidates: Candidates,
    rule: Rule,
    sizes: Sequence[int],
    idata: InferenceData,
    held_out: Sequence[HeldOut],
    seed: int,
) -> _Searched:
    fitted = read_fitted(idata)
    submodels = Submodels(idata, fitted, candidates, rule)
    path = submodels.path(shortest=sizes[-1])
    most = rule.max_draws if submodels.is_squared else min(rule.max_draws, _ITERATED_DRAWS)
    posterior = group(idata, "posterior").isel(draw=thinning(fitted, most))
    fewer = with_posterior(idata, posterior)
    submodels = Submodels(fewer, thinned(fitted, most), candidates, rule)

    def score(step: Step) -> Scores:
        projected = posterior.assign(submodels.posterior(submodels.project(step)))
        return score_frames(held_out, projected, seed, set(step.positions.tolist()))

    by_size = [score(step) for step in path.steps[: len(sizes)]]
    place = len(path.chosen.chosen) - sizes[0]
    selected = by_size[place] if place < len(sizes) else score(path.chosen)
    return _Searched(path.chosen.chosen, [score_frames(held_out, posterior, seed), selected, *by_size])
