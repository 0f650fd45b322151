"""Fitting a model again without each fold, for `kfold` and `select`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .._analysis.folds import Folds
from .._analysis.held_out import HeldOut, factors_of_columns
from .._data.prepare import prepare
from .._data.regression_data import RegressionData
from .._model.options import ModelOptions
from .._results.container import InferenceData, group
from .._running.diagnostics import convergence_problems
from .._running.executors import Workers
from .._running.settings import Settings
from .sampling import raise_if_interrupted, sample_posterior


class Model(NamedTuple):
    """All the rows and the options. `factors` says which columns are the levels of one factor."""

    data: RegressionData
    options: ModelOptions
    factors: np.ndarray

    @classmethod
    def of(cls, data: RegressionData, options: ModelOptions) -> "Model":
        return cls(replace(data, formula=None, frame=None), options, factors_of_columns(data, options))


class Refit(NamedTuple):
    """What was made of one fold's fit, and the convergence checks that its run failed."""

    value: Any
    problems: list[str]


@dataclass(frozen=True)
class CrossValidation:
    """What every fold needs. `assess` turns a fold's fit into the little that is kept of it."""

    models: Sequence[Model]
    folds: Folds
    settings: Settings
    assess: Callable[[InferenceData, HeldOut, int], Any]

    def run(self, executor: Any, progress_bar: bool) -> list[list[Refit]]:
        """Return, for each model, its result in each fold."""
        count = len(self.folds.labels)
        tasks = [(model, fold) for model in range(len(self.models)) for fold in range(count)]
        done = {}
        with tqdm(total=len(tasks), unit="fit", disable=not progress_bar) as bar:
            for position, result in self._completed(tasks, executor):
                done[tasks[position]] = result
                bar.update()
        return [[done[model, fold] for fold in range(count)] for model in range(len(self.models))]

    def _completed(self, tasks: list[tuple[int, int]], executor: Any) -> Iterator[tuple[int, Refit]]:
        if executor is None:
            # The chains of each fit already use every core.
            yield from enumerate(_refit(self, task) for task in tasks)
        else:
            with Workers(executor, self, threads=1) as workers:
                yield from workers.completed(_refit, tasks)


def _refit(setup: CrossValidation, task: tuple[int, int]) -> Refit:
    (data, options, factors), fold, settings = setup.models[task[0]], task[1], setup.settings
    trained, weights = setup.folds.training(fold)
    train = data.take(trained)
    if data.rows.weights is not None:
        train = replace(train, values=replace(train.rows, weights=weights))
    try:
        prepared = prepare(train, options)
    except ValueError as error:
        raise ValueError(f"Without the rows of fold {setup.folds.labels[fold]!r}: {error}") from error
    idata = sample_posterior(prepared, settings, log_likelihood=False, diagnose=False)
    raise_if_interrupted(idata)
    problems = convergence_problems(
        group(idata, "posterior"),
        group(idata, "sample_stats"),
        sampler=settings.sampler,
        target_ess=settings.target_ess,
    )
    held_out = HeldOut.of(data.rows, setup.folds.held_out(fold)[0], prepared.record, factors, trained[0])
    return Refit(setup.assess(idata, held_out, settings.seed), problems)
