"""Comparing priors by K-fold cross-validation."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from tqdm.auto import tqdm

from .._base.labels import listing, repeated
from .._base.warnings import ConvergenceWarning, warn
from .._data.inputs import aligned_vector, is_dask, shared_index
from .._data.moments import Moments
from .._data.observations import Draws, expected_value, log_density
from .._data.options import ModelOptions
from .._data.prepare import Labelled, prepare
from .._data.record import Record
from .._data.rows import ROW_OPTIONS, Rows
from .._data.scaling import to_user_units
from .._model.priors import Prior, as_prior
from .._results.build import build_result
from .._results.container import group
from .._running.diagnostics import convergence_problems
from .._running.executors import Workers, check_executor
from .._running.runner import run
from .._running.settings import Settings
from .formula import formula_arguments

_RUN_OPTIONS = ("num_warmup", "num_samples", "num_chains", "thinning", "sampler", "target_ess", "max_samples")


@dataclass(frozen=True)
class _Study:
    """What every fold needs."""

    rows: Rows
    fold_of_row: np.ndarray
    fold_labels: list[Any]
    record: Record
    options: ModelOptions
    settings: Settings


class _Scores(NamedTuple):
    """For each held-out row: the log of its predictive density, and its predictive mean."""

    log_density: np.ndarray
    mean: np.ndarray
    problems: list[str]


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
    study = _study(X, y, folds, seed, options)
    for prior in candidates.values():
        # This raises now, not after the other priors' fits, if the prior does not suit the groups.
        replace(study.options, prior=prior).record(study.record.columns, True, len(study.rows.y))

    count = len(study.fold_labels)
    keys = [(name, fold) for name in candidates for fold in range(count)]
    finished = _run_all(study, [(candidates[name], fold) for name, fold in keys], executor)
    scores = {}
    with tqdm(total=len(keys), unit="fit", disable=not progress_bar) as bar:
        for position, result in finished:
            scores[keys[position]] = result
            bar.update()
    return _table(study, {name: [scores[name, fold] for fold in range(count)] for name in candidates})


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


def _study(X: Any, y: Any, folds: Any, seed: int, options: dict[str, Any]) -> _Study:
    if is_dask(X) or is_dask(y) or isinstance(X, Moments):
        raise TypeError("kfold needs the rows in memory, so it takes neither Dask collections nor Moments.")
    if "prior" in options:
        raise TypeError("kfold takes priors=[...] in place of prior=.")
    index, kept = shared_index(X, y, *map(options.get, ROW_OPTIONS)), None
    if isinstance(X, str):
        X, y, options, kept = formula_arguments(X, y, **options)
    model = [field.name for field in fields(ModelOptions)]
    if unknown := [name for name in options if name not in (*model, *_RUN_OPTIONS, *ROW_OPTIONS)]:
        raise TypeError(f"kfold has no option {listing(unknown)}.")

    def some(names: Iterable[str]) -> dict[str, Any]:
        return {name: options[name] for name in names if name in options}

    settings = Settings(seed=seed, progress_bar=False, **some(_RUN_OPTIONS))
    model_options = ModelOptions(**some(model))
    prepared = prepare(X, y, model_options, **some(ROW_OPTIONS))
    rows, record = prepared.rows, replace(prepared.record, formula=None)
    assert rows is not None
    if np.ndim(folds) == 0:
        strata = rows.y if record.family == "bernoulli" else np.zeros(len(rows.y))
        labels = _random_folds(folds, strata, settings.seed)
    else:
        kept = np.ones(len(rows.y), dtype=bool) if kept is None else kept
        labels = aligned_vector(folds, "folds", len(kept), index)[kept]
    fold_of_row, distinct = pd.factorize(labels, sort=True)
    if len(distinct) < 2 or (fold_of_row < 0).any():
        raise ValueError("folds must give every row a label, and at least two labels must differ.")
    return _Study(
        rows, fold_of_row, distinct.tolist(), record, replace(model_options, groups=record.groups), settings
    )


def _random_folds(count: Any, strata: np.ndarray, seed: int) -> np.ndarray:
    if not isinstance(count, Integral) or not 2 <= int(count) <= len(strata):
        raise ValueError(
            f"folds must be a number from 2 to the {len(strata)} rows or a label for each row, not {count!r}."
        )
    order = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))
    return np.argsort(order) % int(count) + 1


def _run_all(study: _Study, tasks: list[tuple[Prior, int]], executor: Any) -> Iterator[tuple[int, _Scores]]:
    if executor is None:
        # The chains of each fit already use every core.
        yield from enumerate(_score_fold(study, task) for task in tasks)
    else:
        with Workers(executor, study, threads=1) as workers:
            yield from workers.completed(_score_fold, tasks)


def _score_fold(study: _Study, task: tuple[Prior, int]) -> _Scores:
    prior, fold = task
    held_out = study.fold_of_row == fold
    train, test = study.rows.take(np.flatnonzero(~held_out)), study.rows.take(np.flatnonzero(held_out))
    try:
        prepared = prepare(
            Labelled(train.X, study.record.columns),
            train.y,
            replace(study.options, prior=prior),
            **{name: getattr(train, name) for name in ROW_OPTIONS},
        )
    except ValueError as error:
        raise ValueError(f"Without the rows of fold {study.fold_labels[fold]!r}: {error}") from error
    settings, record = study.settings, replace(prepared.record, settings=study.settings.to_dict())
    finished = run(
        prepared.problem,
        settings,
        reported=lambda draws: to_user_units(draws, scaling=record.scaling, constant=record.constant),
    )
    if finished.interrupted:
        raise KeyboardInterrupt
    idata = build_result(replace(prepared, record=record), finished, False)
    posterior = group(idata, "posterior")
    problems = convergence_problems(
        posterior, group(idata, "sample_stats"), sampler=settings.sampler, target_ess=settings.target_ess
    )

    draws = Draws.of(record.family, posterior)
    scores = _Scores(np.empty(len(test.y)), np.empty(len(test.y)), problems)
    for chunk in draws.chunks(len(test.y)):
        part = test.take(chunk)
        eta, trials = draws.linear(part.X, part.offset), None if part.trials is None else part.trials[:, None]
        densities = log_density(record.family, part.y[:, None], eta, draws.parameters, trials)
        scores.log_density[chunk] = logsumexp(densities, axis=1) - np.log(eta.shape[1])
        scores.mean[chunk] = expected_value(record.family, eta, trials).mean(axis=1)
    return scores


def _table(study: _Study, scores: Mapping[str, list[_Scores]]) -> pd.DataFrame:
    order = np.argsort(study.fold_of_row, kind="stable")
    counted = study.rows.counts()[order]
    y = study.rows.y[order][counted]
    weights = np.ones(len(y)) if study.rows.weights is None else study.rows.weights[order][counted]

    def total_and_error(values: np.ndarray) -> tuple[float, float]:
        """A row of weight 2 counts as two held-out rows."""
        spread = values - np.average(values, weights=weights)
        return float(weights @ values), float(np.sqrt(weights @ spread**2))

    pointwise = {
        name: np.concatenate([s.log_density for s in by_fold])[counted] for name, by_fold in scores.items()
    }
    ranked = sorted(pointwise, key=lambda name: -(weights @ pointwise[name]))
    table = []
    for name in ranked:
        mean = np.concatenate([s.mean for s in scores[name]])[counted]
        unmixed = {
            label: s.problems for label, s in zip(study.fold_labels, scores[name], strict=True) if s.problems
        }
        if unmixed:
            label, problems = next(iter(unmixed.items()))
            warn(
                f"With the prior {name}, the runs of {len(unmixed)} of {len(study.fold_labels)} folds are in "
                f"doubt. In fold {label!r}: {' '.join(problems)}",
                ConvergenceWarning,
            )
        difference = total_and_error(pointwise[ranked[0]] - pointwise[name])
        mse = np.average((y - mean) ** 2, weights=weights)
        table.append([*total_and_error(pointwise[name]), *difference, mse, len(unmixed)])
    columns = ["elpd", "se", "elpd_diff", "dse", "mse", "unmixed"]
    return pd.DataFrame(table, index=pd.Index(ranked, name="prior"), columns=columns)
