"""Predictions from a fit, a few rows at a time."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from .._base.arguments import check_probability
from .._base.blas import one_blas_thread
from .._base.labels import coordinate
from .._base.resources import require_memory, usable_cores
from .._data.dask import predict_lazily
from .._data.inputs import is_dask
from .._families.location_scale import LocationScale
from .._results.container import InferenceData, group
from .._results.imputations import imputations
from .new_rows import training_rows, with_precisions
from .predictor import Batch, Predictor, own_draws

# Each thread holds a stretch of rows' draws, so this also bounds the memory.
_MAX_THREADS = 8


def predict(
    idata: InferenceData,
    X: Any = None,
    *,
    kind: str = "mean",
    prob: float = 0.95,
    offset: Any = None,
    trials: Any = None,
    weights: Any = None,
    times: Any = None,
    strata: Any = None,
    new_levels: str = "error",
    random_effects: bool = True,
    trusted: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Summarise the posterior's prediction for each row of `X`.

    Memory does not grow with rows × draws, and a row gets the same values alone as in any batch.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        X: The new rows. A data frame's columns are matched by name, and extra ones are ignored. An array's
            are taken by position. A fit by formula needs a frame with the formula's variables. The default
            is the training rows.
        kind: `"mean"` for the expected response, `"response"` for a new observation with its noise, or
            `"linear"` for the linear predictor. `"probability"` gives that of each class or grade, and
            `"survival"` that of no event by each of `times`. Under the Cox model the `"mean"` is the hazard
            relative to the mean training row of the row's stratum, or of all if that is not known. A
            `"response"` is cut off at the end of follow-up.
        prob: The probability of the central interval.
        offset: The offset of these rows. It is required if the fit had one.
        trials: For the binomial family, the trials in each row. Without them the mean is a probability.
        weights: After a fit with `weight_type="precision"`, the precisions of these rows, which
            `kind="response"` needs. A formula's are read from the frame.
        times: For `kind="survival"`, the times of the curve.
        strata: After a fit with strata, the label of each row's, or one for all. Survival curves and times
            need them. A formula's strata are read from the frame.
        new_levels: What a factor level that the fit has not seen gets: an `"error"`, or a coefficient drawn
            from its group's `"prior"`. That prior may have no moments, so such a row's `mean` is a median and
            its `sd` half the central 68% interval, unless the prediction is bounded. A random term's new
            level is always drawn from its population. Under a log link its `mean` is the posterior median of
            the mean over that population, and its `sd` is again half that interval.
        random_effects: If false, every random effect is 0, and `X` needs no grouping variables.
        trusted: Whether a loaded formula may call the caller's own functions.
        seed: The seed of the noise, of the baseline hazard and of new levels.

    Returns:
        A frame with the index of `X` and the columns `mean`, `sd`, `lower` and `upper`. For a categorical
        response the index has a further level, `category`. `"probability"` and `"survival"` give the
        posterior means alone, with a column for each class or time; `predict_draws` gives their spread. The
        frame is a lazy Dask frame if `X` is a Dask collection.
    """
    check_probability(prob, "prob")
    predictor = Predictor.of(idata, kind, new_levels, trusted, seed, times, random_effects)
    if not is_dask(X):
        batch = _batch(idata, predictor, X, offset, trials, strata, weights)
        return _summarise(batch, prob, min(usable_cores(), _MAX_THREADS))
    for name, kind_of_value, given in (("strata", "label", strata), ("weights", "number", weights)):
        if given is not None and not np.isscalar(given):
            raise TypeError(
                f"With a Dask X, {name} must be one {kind_of_value} for all the rows, or a column of the "
                "formula."
            )
    if predictor.draws.family.predictor_shape and kind != "probability":
        raise TypeError(
            'With a Dask X, pass kind="probability": a Dask frame cannot be indexed by row and class.'
        )
    summarise = partial(_summarise_partition, predictor, prob, strata, weights)
    return predict_lazily(summarise, X, offset=offset, trials=trials)


def predict_draws(
    idata: InferenceData,
    X: Any = None,
    *,
    kind: str = "mean",
    offset: Any = None,
    trials: Any = None,
    weights: Any = None,
    times: Any = None,
    strata: Any = None,
    new_levels: str = "error",
    random_effects: bool = True,
    trusted: bool = False,
    seed: int = 0,
) -> xr.DataArray:
    """Return a prediction for each posterior draw and each row of `X`.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        X: The new rows, as for `predict`.
        kind: As for `predict`. A `"response"` is a draw from the posterior predictive distribution. A class
            or grade is given as itself if all are whole numbers, and otherwise as its position from 0.
        offset: As for `predict`.
        trials: As for `predict`.
        weights: As for `predict`.
        times: As for `predict`.
        strata: As for `predict`.
        new_levels: As for `predict`.
        random_effects: As for `predict`.
        trusted: As for `predict`.
        seed: As for `predict`.

    Returns:
        An array with the dimensions `chain`, `draw` and `obs`, where `obs` counts the rows from 0. For
        the training rows it is that of `observed_data`. Where each class or time has a value, `category` or
        `time` comes last.
    """
    predictor = Predictor.of(idata, kind, new_levels, trusted, seed, times, random_effects)
    batch, draws, last = (
        _batch(idata, predictor, X, offset, trials, strata, weights),
        predictor.draws,
        predictor.last_axis,
    )
    count, rng = len(batch.rows.index), np.random.default_rng(predictor.seed)
    shape, advice = (
        () if last is None else last.shape,
        "Use predict, which holds no draws, or pass fewer rows.",
    )
    result = draws.empty(count, "The predictions", advice, shape)
    for chunk in draws.chunks(count, math.prod(shape)):
        if kind == "survival":
            for some, values in batch.curves(chunk, predictor.times):
                result[:, :, chunk, some] = draws.by_chain(values)
        else:
            result[:, :, chunk] = draws.by_chain(batch.values(rng, batch.linear(chunk), chunk))
    coords = {name: predictor.posterior[name].to_numpy() for name in ("chain", "draw")}
    coords["obs"] = group(idata, "observed_data")["obs"].to_numpy() if X is None else np.arange(count)
    coords |= {} if last is None else {str(last.name): last.to_numpy()}
    return xr.DataArray(result, coords, tuple(coords), name="y")


def _batch(
    idata: InferenceData, predictor: Predictor, X: Any, offset: Any, trials: Any, strata: Any, weights: Any
) -> Batch:
    if X is None:
        each = [
            (
                own_draws(part),
                training_rows(part, predictor.record, predictor.formula, offset, trials, strata),
            )
            for part in imputations(idata)
        ]
        rows = with_precisions(each[0][1], predictor.record, None, None, weights, predictor.kind)
        return replace(predictor.join(rows), imputed=each)
    return predictor.read(X, offset, trials, strata, weights)


def _summarise_partition(
    predictor: Predictor, prob: float, strata: Any, weights: Any, X: Any, offset: Any, trials: Any
) -> pd.DataFrame:
    return _summarise(predictor.read(X, offset, trials, strata, weights), prob, threads=1)


def _summarise(batch: Batch, prob: float, threads: int) -> pd.DataFrame:
    predictor, index = batch.predictor, batch.rows.index
    draws, last = predictor.draws, predictor.last_axis
    width = 1 if last is None else len(last)
    if last is not None and predictor.kind == "survival" and predictor.baseline is not None:
        steps, position = predictor.baseline.distinct(predictor.times)
        columns, shape, width = last, last.shape, max(len(steps), len(last) // len(draws.beta))

        def summaries(chunk: slice) -> np.ndarray:
            return np.hstack([values.mean(axis=1) for _, values in batch.curves(chunk, steps)])[:, position]

    elif last is not None and predictor.kind == "probability":
        rng, columns, shape = np.random.default_rng(predictor.seed), last, last.shape

        def summaries(chunk: slice) -> np.ndarray:
            return batch.values(rng, batch.linear(chunk), chunk).mean(axis=1)

    else:
        summaries, columns = partial(_four_columns, batch, prob), pd.Index(["mean", "sd", "lower", "upper"])
        shape = (*draws.family.predictor_shape, 4)
    what = f"The predictions ({len(index):,} rows × {math.prod(shape):,} values)"
    advice = "Pass fewer rows" + " or times" * (predictor.kind == "survival") + " at once."
    require_memory(8 * len(index) * math.prod(shape), what, advice)
    table = np.empty((len(index), *shape))

    @np.errstate(over="ignore", invalid="ignore")
    def fill(chunk: slice) -> None:
        table[chunk] = summaries(chunk).reshape(-1, *shape)

    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, draws.chunks(len(table), width)))
    if table.ndim == 3:
        levels = [index.get_level_values(k).repeat(table.shape[1]) for k in range(index.nlevels)]
        classes = np.tile(coordinate(predictor.record.classes), len(index))
        index = pd.MultiIndex.from_arrays([*levels, pd.Index(classes, name="category")])
    return pd.DataFrame(table.reshape(-1, len(columns)), index, columns, copy=False)


def _four_columns(batch: Batch, prob: float, chunk: slice) -> np.ndarray:
    """The mean, sd and interval of each row, or of each of its classes if each has a linear predictor."""
    draws, kind, seed = batch.predictor.draws, batch.predictor.kind, batch.predictor.seed
    family, eta, is_cut_off = draws.family, batch.linear(chunk), batch.predictor.baseline is not None
    expected = values = eta if kind == "linear" else batch.mean(eta, chunk)
    if kind == "response" and isinstance(family, LocationScale):
        own = draws.at_precisions(batch.rows.precisions, chunk)
        values = expected + family.stratified_noise(np.random.default_rng(seed), own.parameters)
    elif kind == "response":
        values = family.as_mean(_responses_row_by_row(batch, eta, chunk.start))
        expected = values if is_cut_off else expected
    if eta.ndim == 3:
        expected, values = (each.swapaxes(1, 2).reshape(-1, eta.shape[1]) for each in (expected, values))
    bounded = family.is_proportion or family.categories or is_cut_off
    heavy = np.empty(0, dtype=int)
    if kind == "linear" or not bounded:
        heavy = np.flatnonzero(batch.lack_mean(chunk).repeat(len(values) // len(eta)))
    mean = expected.mean(axis=1)
    if heavy.size and batch.new_levels is not None and kind != "linear":
        expected = batch.mean(batch.new_levels.averaged(chunk, eta), chunk)
    mean[heavy] = np.median(expected[heavy], axis=1)
    lower, upper = central_interval(values, prob, whole=kind == "response" and family.is_discrete)
    low, high = central_interval(values[heavy], 2 * ndtr(1.0) - 1)
    values -= values.mean(axis=1, keepdims=True)
    sd = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
    sd[heavy] = (high - low) / 2
    return np.column_stack([mean, sd, lower, upper])


def _responses_row_by_row(batch: Batch, eta: np.ndarray, first: int) -> np.ndarray:
    """Draw responses from the same random numbers for every row, so that its place does not matter."""
    rng = np.random.default_rng(batch.predictor.seed)
    start, responses = rng.bit_generator.state, np.empty(eta.shape[:2])
    for i in range(len(eta)):
        rng.bit_generator.state = start
        responses[i : i + 1] = batch.values(rng, eta[i : i + 1], slice(first + i, first + i + 1))
    return responses


def central_interval(values: np.ndarray, prob: float, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the two quantiles of each row, as `numpy.quantile` does but faster. Rows are reordered.

    With `whole`, the ends move outwards to the nearest draws instead of being interpolated.
    """
    count = values.shape[1]
    place = (count - 1) * (1 - prob) / 2
    below = math.floor(place)
    tail = below + 2
    if 2 * tail >= count:
        values.sort(axis=1)
    else:
        # NumPy vectorises a partition at one place, but not at several.
        values.partition(tail - 1, axis=1)
        values[:, tail:].partition(count - 2 * tail, axis=1)
    lower, upper = values[:, : below + 1].max(axis=1), values[:, count - below - 1 :].min(axis=1)
    if whole or place == below:
        return lower, upper
    share = place - below
    return (1 - share) * lower + share * values[:, tail - 1], (1 - share) * upper + share * values[:, -tail]
