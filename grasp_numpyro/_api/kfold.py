"""Comparing priors by K-fold cross-validation."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from .._analysis.cross_validation import Folds, Scores, assign_folds, comparison, score_rows
from .._base.labels import listing, repeated
from .._data.inputs import is_dask, shared_index
from .._data.moments import Moments
from .._data.prepare import prepare
from .._data.regression_data import RegressionData
from .._data.rows import ROW_OPTIONS
from .._model.options import ModelOptions
from .._model.priors import Prior, as_prior
from .._results.container import group
from .._results.draws import Draws
from .._running.diagnostics import convergence_problems
from .._running.executors import Workers, check_executor
from .._running.settings import Settings
from .arguments import from_arrays, from_formula, refuse_unknown, split
from .sampling import raise_if_interrupted, sample_posterior

_RUN_OPTIONS = ("num_warmup", "num_samples", "num_chains", "thinning", "sampler", "target_ess", "max_samples")


@dataclass(frozen=True)
class _CrossValidation:
    """What every fold needs."""

    data: RegressionData
    options: ModelOptions
    settings: Settings
    folds: Folds


def kfold(
    X: Any,
    y: Any,
    *,
    priors: Mapping[str, Prior] | Iterable[Prior] | Prior | None = None,
    folds: Any = 10,
    seed: int = 0,
    executor: Any = None,
    progress_bar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Compare priors by how well they predict held-out rows.

    Use it when `arviz.loo` reports high Pareto k values, as it often does with few rows for each column. It
    makes one fit for each prior and fold, and all priors get the same folds.

    Args:
        X: The predictors, as for `fit`; or a formula, as for `fit_formula`.
        y: The response; or, after a formula, the data frame.
        priors: `{name: prior}`, or a list of priors. The default is `GRASP()` alone.
        folds: The number of random folds, which share out a binary response's outcomes evenly. Or a label
            for each row, such as its site: rows with one label are then held out together.
        seed: Decides the random folds and the draws.
        executor: A `concurrent.futures` executor or `dask.distributed` client to run the fits on. The
            result does not depend on it.
        progress_bar: Whether to show how many fits are done.
        **options: The options of `fit` or `fit_formula` that describe the model or the length of a run.

    Returns:
        A row for each prior, best first. `elpd` is the sum of the held-out log predictive densities, with
        its standard error `se`. `elpd_diff` is how far it falls short of the best, with the standard error
        `dse` of that paired difference. `mse` is the mean squared error of the predictive mean, and
        `unmixed` counts the folds whose run failed a convergence check.

    Warns:
        ConvergenceWarning: For each prior with such folds, naming the worst variables of the first.
    """
    candidates = _named(priors)
    check_executor(executor)
    setup = _set_up(X, y, folds, seed, options)
    for prior in candidates.values():
        # This raises now, not after the other priors' fits, if the prior does not suit the groups.
        replace(setup.options, prior=prior).structure(len(setup.data.columns), len(setup.data.rows.y))

    count = len(setup.folds.labels)
    keys = [(name, fold) for name in candidates for fold in range(count)]
    finished = _run_all(setup, [(candidates[name], fold) for name, fold in keys], executor)
    scores = {}
    with tqdm(total=len(keys), unit="fit", disable=not progress_bar) as bar:
        for position, result in finished:
            scores[keys[position]] = result
            bar.update()
    by_prior = {name: [scores[name, fold] for fold in range(count)] for name in candidates}
    return comparison(setup.data.rows, setup.folds, by_prior)


def _named(priors: Any) -> dict[str, Prior]:
    if isinstance(priors, Mapping):
        named = {name: as_prior(prior) for name, prior in priors.items()}
    else:
        listed = [as_prior(prior) for prior in (priors if isinstance(priors, Iterable) else [priors])]
        if twice := repeated(listed):
            raise ValueError(f"priors lists {listing(twice)} more than once.")
        alike = repeated(type(prior) for prior in listed)
        named = {repr(prior) if type(prior) in alike else type(prior).__name__: prior for prior in listed}
    if not named:
        raise ValueError("priors is empty. List at least one prior.")
    return named


def _set_up(X: Any, y: Any, folds: Any, seed: int, options: dict[str, Any]) -> _CrossValidation:
    if is_dask(X) or is_dask(y) or isinstance(X, Moments):
        raise TypeError("kfold needs the rows in memory, so it takes neither Dask collections nor Moments.")
    if "prior" in options:
        raise TypeError("kfold takes priors=[...] in place of prior=.")
    run, model = split(options, _RUN_OPTIONS)
    refuse_unknown(model, "kfold", also=["missing"] * isinstance(X, str))
    settings = Settings(seed=seed, progress_bar=False, **run)
    index = shared_index(X, y, *map(options.get, ROW_OPTIONS))
    data, model_options, kept = (from_formula if isinstance(X, str) else from_arrays)(X, y, **model)
    # What is wrong with all the rows should not be blamed on a fold.
    prepare(data, model_options)
    assigned = assign_folds(folds, data.rows, model_options.family, settings.seed, kept, index)
    return _CrossValidation(replace(data, formula=None), model_options, settings, assigned)


def _run_all(
    setup: _CrossValidation, tasks: list[tuple[Prior, int]], executor: Any
) -> Iterator[tuple[int, Scores]]:
    if executor is None:
        # The chains of each fit already use every core.
        yield from enumerate(_score_fold(setup, task) for task in tasks)
    else:
        with Workers(executor, setup, threads=1) as workers:
            yield from workers.completed(_score_fold, tasks)


def _score_fold(setup: _CrossValidation, task: tuple[Prior, int]) -> Scores:
    prior, fold = task
    held_out = setup.folds.of_row == fold
    train, test = setup.data.take(np.flatnonzero(~held_out)), setup.data.rows.take(np.flatnonzero(held_out))
    options, settings = replace(setup.options, prior=prior), setup.settings
    try:
        prepared = prepare(train, options)
    except ValueError as error:
        raise ValueError(f"Without the rows of fold {setup.folds.labels[fold]!r}: {error}") from error
    idata = sample_posterior(prepared, settings, log_likelihood=False, diagnose=False)
    raise_if_interrupted(idata)
    posterior = group(idata, "posterior")
    problems = convergence_problems(
        posterior, group(idata, "sample_stats"), sampler=settings.sampler, target_ess=settings.target_ess
    )
    return score_rows(Draws.of(options.family, posterior), test, problems)
