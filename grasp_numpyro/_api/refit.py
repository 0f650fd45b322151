"""Fitting a model again without each fold, for `kfold` and `select`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .._data.regression_data import RegressionData
from .._data.weights import normalised
from .._model.options import ModelOptions
from .._preparation.prepare import prepare
from .._results.container import InferenceData, group
from .._running.diagnostics import convergence_problems
from .._running.executors import Workers
from .._running.settings import Settings
from .._validation.folds import Folds
from .._validation.held_out import HeldOut, factors_of_columns
from .imputed import pool_runs
from .sampling import raise_if_interrupted, sample_posterior

# From a fold's fit, its held-out rows in each frame and a seed, to the little that is kept of the fit.
Assess = Callable[[InferenceData, Sequence[HeldOut], int], Any]


class ModelToRefit(NamedTuple):
    """The data, once for each imputed frame, and the options. `factors` is `factors_of_columns`."""

    frames: list[RegressionData]
    options: ModelOptions
    factors: np.ndarray

    @classmethod
    def of(cls, frames: Sequence[RegressionData], options: ModelOptions) -> "ModelToRefit":
        weights: list[Any] = [data.rows.weights for data in frames]
        if not all(np.array_equal(own, weights[0]) for own in weights):
            raise ValueError("Cross-validation needs the same weights in every imputed frame.")
        bare = [replace(data, formula=None, frame=None) for data in frames]
        return cls(bare, options, factors_of_columns(frames[0], options))


class Refit(NamedTuple):
    """What was made of one fold's fit, and the convergence checks that its run failed."""

    value: Any
    problems: list[str]


@dataclass(frozen=True)
class CrossValidation:
    """What every fold needs."""

    models: Sequence[ModelToRefit]
    folds: Folds
    settings: Settings

    def run(self, assess: Assess, executor: Any, progress_bar: bool) -> list[list[Refit]]:
        """Return, for each model, its result in each fold."""
        count = len(self.folds.labels)
        tasks = [(model, fold) for model in range(len(self.models)) for fold in range(count)]
        done = {}
        with tqdm(total=len(tasks), unit="fit", disable=not progress_bar) as bar:
            for position, result in _completed((self, assess), tasks, executor):
                done[tasks[position]] = result
                bar.update()
        return [[done[model, fold] for fold in range(count)] for model in range(len(self.models))]


def _completed(
    shared: tuple[CrossValidation, Assess], tasks: list[tuple[int, int]], executor: Any
) -> Iterator[tuple[int, Refit]]:
    if executor is None:
        # The chains of each fit already use every core.
        yield from enumerate(_refit(shared, task) for task in tasks)
    else:
        with Workers(executor, shared, threads=1) as workers:
            yield from workers.completed(_refit, tasks)


def _refit(shared: tuple[CrossValidation, Assess], task: tuple[int, int]) -> Refit:
    (setup, assess), fold = shared, task[1]
    (frames, options, factors), settings = setup.models[task[0]], setup.settings
    (trained, weights), tested = setup.folds.training(fold), setup.folds.held_out(fold)
    fits, held_out = [], []
    for data in frames:
        train = data.take(trained)
        if data.rows.weights is not None:
            train = replace(train, values=replace(train.rows, weights=weights))
        try:
            prepared = prepare(*normalised(train, options), is_fold=True)
            precisions = options.precisions(data.rows.weights)
            held_out.append(HeldOut.of(data.rows, *tested, prepared.record, factors, trained, precisions))
        except ValueError as error:
            raise ValueError(f"Without the rows of fold {setup.folds.labels[fold]!r}: {error}") from error
        fits.append(sample_posterior(prepared, settings, log_likelihood=False, diagnose=False))
        raise_if_interrupted(fits[-1])
    idata = fits[0] if len(fits) == 1 else pool_runs(fits)
    problems = convergence_problems(
        group(idata, "posterior"),
        group(idata, "sample_stats"),
        sampler=settings.sampler,
        target_ess=settings.target_ess,
    )
    return Refit(assess(idata, held_out, settings.seed), problems)
