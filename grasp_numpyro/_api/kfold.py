"""Comparing models and priors by K-fold cross-validation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing, repeated
from .._base.warnings import warn
from .._data.inputs import is_dask, shared_index
from .._data.moments import Moments
from .._data.rows import ROW_OPTIONS
from .._data.weights import normalised
from .._expressions.frames import read_columns
from .._formulas.imputed import imputed_frames
from .._model.priors import Prior, as_prior
from .._results.container import InferenceData, group
from .._running.executors import check_executor
from .._running.settings import Settings
from .._validation.cross_validation import comparison, count_unmixed
from .._validation.folds import assign_folds
from .._validation.held_out import HeldOut, Scores, score_frames
from .arguments import Inputs, from_arrays, from_formula, refuse_unknown, split
from .imputed import prepare_frames, read_frames
from .refit import CrossValidation, ModelToRefit

_RUN_OPTIONS = ("num_warmup", "num_samples", "num_chains", "thinning", "sampler", "target_ess", "max_samples")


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
    """Compare models or priors by how well they predict held-out rows.

    It makes one fit for each model, prior and fold, and all get the same folds. A factor's level that a
    fold's training rows lack gets a coefficient drawn from its group's prior.

    Args:
        X: The predictors, as for `fit`; a formula, as for `fit_formula`; or `{name: formula}` for several
            models of one response. A model with options of its own is `name: (formula, {option: value})`.
        y: The response; or, after formulas, the data frame or a list of imputed frames.
        priors: `{name: prior}`, or a list of priors. The default is `GRASP()` alone.
        folds: The number of random folds. They share out the classes, grades or events evenly, and split a
            row with a whole frequency as they would the rows that it stands for. Under any other weights
            rows stay whole. Or a label for each row, such as its site, or the name of the frame's column of
            labels: rows with one label are held out together.
        seed: Decides the random folds and the draws.
        executor: A `concurrent.futures` executor or `dask.distributed` client to run the fits on. The
            result does not depend on it.
        progress_bar: Whether to show how many fits are done.
        **options: The options of `fit` or `fit_formula` that describe the model or the length of a run.

    Returns:
        A row for each prior, or for each named formula, or for each pair if there are several priors too.
        The best is first. `elpd` is the sum of the held-out log predictive densities, with its standard
        error `se`. `elpd_diff` is how far it falls short of the best, with the standard error `dse` of that
        paired difference. `mse` is the mean squared error of the predictive mean, or the Brier score for
        classes and grades; survival times have `concordance` instead. `unmixed` counts the folds whose run
        failed a convergence check.

    Warns:
        ConvergenceWarning: For each row with such folds, naming the worst variables of the first.
    """
    candidates = _named(priors)
    check_executor(executor)
    run, shared = split(options, _RUN_OPTIONS)
    settings = Settings(seed=seed, progress_bar=False, **run)
    formulas = _formulas(X)
    inputs = {"": _read(X, y, shared)} if formulas is None else _read_all(formulas, y, shared)

    models = {}
    for name, frames in inputs.items():
        data, model, _ = frames[0]
        # What is wrong with all the rows should not be blamed on a fold, nor wait for the other fits.
        slab = prepare_frames(frames)[0].record.options.slab
        # Every fold must fit the same model, so the slab is chosen once.
        model = replace(model, slab=slab)
        for label, prior in candidates.items():
            models[name, label] = ModelToRefit.of([each.data for each in frames], replace(model, prior=prior))
            models[name, label].options.structure(len(data.columns), len(data.rows.y))

    data, model, kept = next(iter(inputs.values()))[0]
    if data.formula is not None:
        y = imputed_frames(y)[0]
        folds = read_columns(y, [folds])[folds].to_numpy() if isinstance(folds, str) else folds
    index = shared_index(X, y, *map(options.get, ROW_OPTIONS))
    assigned = assign_folds(folds, data.rows, model.family, settings.seed, kept, index, model.weight_type)
    refits = CrossValidation(list(models.values()), assigned, settings).run(_score, executor, progress_bar)

    table = comparison(assigned, [[fold.value for fold in by_fold] for by_fold in refits])
    table.index = pd.MultiIndex.from_tuples(models, names=["model", "prior"])
    if formulas is None or len(candidates) == 1:
        table = table.droplevel("model" if formulas is None else "prior")
    table["unmixed"] = [
        count_unmixed(assigned, [fold.problems for fold in by_fold], _subject(table.index.names, label))
        for label, by_fold in zip(table.index, refits, strict=True)
    ]
    return table.sort_values("elpd", ascending=False, kind="stable")


def _score(idata: InferenceData, held_out: Sequence[HeldOut], seed: int) -> Scores:
    return score_frames(held_out, group(idata, "posterior"), seed)


def _subject(kinds: Any, label: Any) -> str:
    labels = label if len(kinds) > 1 else [label]
    return "With " + " and ".join(f"the {kind} {name}" for kind, name in zip(kinds, labels, strict=True))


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


def _formulas(X: Any) -> dict[Any, tuple[str, Mapping[str, Any]]] | None:
    """Each named formula with its own options; None if X is one formula or a design, such as its columns."""

    def with_options(model: Any) -> tuple[str, Mapping[str, Any]] | None:
        pair: Any = (model, {}) if isinstance(model, str) else model
        is_pair = isinstance(pair, tuple) and len(pair) == 2
        return pair if is_pair and isinstance(pair[0], str) and isinstance(pair[1], Mapping) else None

    if isinstance(X, list | tuple) and X and all(isinstance(formula, str) for formula in X):
        X = {formula: formula for formula in X}
    if not isinstance(X, Mapping) or hasattr(X, "shape"):
        return None
    if not X:
        raise ValueError("There is no model to compare. Pass {name: formula}.")
    found = {name: pair for name, model in X.items() if (pair := with_options(model))}
    if found and (others := [name for name in X if name not in found]):
        raise TypeError(f"The models {listing(others)} must each be a formula, or (formula, {{options}}).")
    return found or None


def _read(X: Any, y: Any, options: Mapping[str, Any]) -> list[Inputs]:
    """Read one model, once for each imputed frame."""
    if is_dask(X) or is_dask(y) or isinstance(X, Moments):
        raise TypeError("kfold needs the rows in memory, so it takes neither Dask collections nor Moments.")
    if "prior" in options:
        raise TypeError("kfold takes priors=[...] in place of prior=.")
    refuse_unknown(options, "kfold", also=["missing"] * isinstance(X, str))
    if not isinstance(X, str):
        return [from_arrays(X, y, **options)]
    return read_frames(partial(from_formula, X, **options), imputed_frames(y))


def _read_all(
    formulas: Mapping[Any, tuple[str, Mapping[str, Any]]], frame: Any, shared: Mapping[str, Any]
) -> dict[Any, list[Inputs]]:
    """Read each formula, and keep the rows that are complete for all."""
    inputs = {}
    for name, (formula, own) in formulas.items():
        try:
            inputs[name] = _read(formula, frame, {**shared, **own})
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"In the model {name!r}: {error}") from error
    kept = np.array([frames[0].kept for frames in inputs.values()])
    complete = np.logical_and.reduce(kept)
    if any(data.rows.counts()[~complete[own]].any() for (data, _, own), *_ in inputs.values()):
        warn(f"The models are compared on the {complete.sum()} rows that are complete for all of them.")
    if (kept != complete).any():
        inputs = {
            name: [
                Inputs(*normalised(data.take(np.flatnonzero(complete[own])), model), complete)
                for data, model, own in frames
            ]
            for name, frames in inputs.items()
        }
    _require_same_response({name: frames[0] for name, frames in inputs.items()})
    return inputs


def _require_same_response(inputs: Mapping[Any, Inputs]) -> None:
    (first, (data, options, _)), *others = inputs.items()
    for name, (other, other_options, _) in others:
        if options.weight_type != other_options.weight_type:
            raise ValueError(
                f"The models {first!r} and {name!r} differ in weight_type, so their predictive densities "
                "cannot be compared. Give them the same."
            )
        for part in ("y", *(option for option in ROW_OPTIONS if option != "offset")):
            own, theirs = getattr(data.rows, part), getattr(other.rows, part)
            # Each model's weights were scaled, and so rounded, on its own rows.
            are_scaled = part == "weights" and options.weight_type is not None
            if not (
                np.allclose(own, theirs, rtol=1e-6, atol=0) if are_scaled else np.array_equal(own, theirs)
            ):
                raise ValueError(
                    f"The models {first!r} and {name!r} differ in {'the response' if part == 'y' else part}, "
                    "so their predictive densities cannot be compared. Give them the same."
                )
        if options.family.is_discrete != other_options.family.is_discrete:
            raise ValueError(
                f"Of the models {first!r} and {name!r}, one gives probabilities and the other densities, "
                "which cannot be compared. Choose families that are both discrete or both continuous."
            )
