"""Predictions from a fit, a few rows at a time."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from .._base.arguments import check_probability
from .._base.blas import one_blas_thread
from .._base.resources import usable_cores
from .._data.dask import predict_lazily
from .._data.inputs import is_dask
from .._data.record import Record
from .._families.location_scale import LocationScale
from .._formulas.design import Design
from .._results.container import InferenceData, group, whole_fit
from .._results.draws import Draws
from .._running.settings import Settings
from .new_levels import NewLevels
from .new_rows import NewRows, read_new_rows, training_rows

_KINDS = ("mean", "response", "linear")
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
    new_levels: str = "error",
    trusted: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Summarise the posterior's prediction for each row of `X`.

    Memory grows with the rows alone, and a row gets the same values alone as in any batch.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        X: The new rows. A data frame's columns are matched by name, and extra ones are ignored. An array's
            are taken by position. A fit by formula needs a frame with the formula's variables. The default
            is the training rows.
        kind: `"mean"` for the expected response, `"response"` for a new observation with its noise, or
            `"linear"` for the linear predictor.
        prob: The probability of the central interval.
        offset: The offset of these rows. It is required if the fit had one.
        trials: For the binomial family, the trials in each row. Without them the mean is a probability.
        new_levels: What a factor level that the fit has not seen gets: an `"error"`, or a coefficient drawn
            from its group's `"prior"`. That prior may have no moments, so such a row's `mean` is a median and
            its `sd` half the central 68% interval, unless the prediction is bounded.
        trusted: Whether a loaded formula may call the caller's own functions.
        seed: The seed of the noise and of new levels.

    Returns:
        A frame with the index of `X` and the columns `mean`, `sd`, `lower` and `upper`. It is a lazy Dask
        frame if `X` is a Dask collection.
    """
    check_probability(prob, "prob")
    predictor = _Predictor.of(idata, kind, new_levels, trusted, seed)
    if is_dask(X):
        return predict_lazily(partial(_summarise_partition, predictor, prob), X, offset=offset, trials=trials)
    return _summarise(
        predictor, _batch(idata, predictor, X, offset, trials), prob, min(usable_cores(), _MAX_THREADS)
    )


def predict_draws(
    idata: InferenceData,
    X: Any = None,
    *,
    kind: str = "mean",
    offset: Any = None,
    trials: Any = None,
    new_levels: str = "error",
    trusted: bool = False,
    seed: int = 0,
) -> xr.DataArray:
    """Return a prediction for each posterior draw and each row of `X`.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`.
        X: The new rows, as for `predict`.
        kind: `"mean"`, `"linear"`, or `"response"` for draws from the posterior predictive distribution.
        offset: As for `predict`.
        trials: As for `predict`.
        new_levels: As for `predict`.
        trusted: As for `predict`.
        seed: The seed of the noise and of new levels.

    Returns:
        An array with the dimensions `chain`, `draw` and `obs`, where `obs` counts the rows from 0. For
        the training rows it is that of `observed_data`.
    """
    predictor = _Predictor.of(idata, kind, new_levels, trusted, seed)
    batch, draws = _batch(idata, predictor, X, offset, trials), predictor.draws
    count, rng = len(batch.rows.index), np.random.default_rng(predictor.seed)
    result = draws.empty(count, "The predictions", "Use predict, which holds no draws, or pass fewer rows.")
    for chunk in draws.chunks(count):
        values = batch.linear(chunk)
        if kind == "mean":
            values = draws.mean(values, batch.trials(chunk))
        elif kind == "response":
            values = draws.sample(rng, values, batch.trials(chunk))
        result[..., chunk] = draws.by_chain(values)
    coords = {name: predictor.posterior[name].to_numpy() for name in ("chain", "draw")}
    obs = group(idata, "observed_data")["obs"].to_numpy() if X is None else np.arange(count)
    return xr.DataArray(result, coords | {"obs": obs}, ("chain", "draw", "obs"), name="y")


@dataclass(frozen=True, eq=False)
class _Batch:
    """New rows joined to the draws."""

    draws: Draws
    rows: NewRows
    new_levels: NewLevels | None

    def linear(self, chunk: slice) -> np.ndarray:
        offset = self.rows.offset
        eta = self.draws.linear(self.rows.design(chunk), None if offset is None else offset[chunk])
        if self.new_levels is not None:
            eta += self.new_levels.linear(chunk)
        return eta

    def trials(self, chunk: slice) -> np.ndarray | None:
        return None if self.rows.trials is None else self.rows.trials[chunk]


@dataclass(frozen=True, eq=False)
class _Predictor:
    """All that a prediction needs but the rows. It can be pickled and sent to a worker."""

    record: Record
    formula: Design | None
    posterior: xr.Dataset
    draws: Draws
    kind: str
    new_levels: str
    seed: int

    @classmethod
    def of(cls, idata: InferenceData, kind: str, new_levels: str, trusted: bool, seed: int) -> "_Predictor":
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
        if new_levels not in ("error", "prior"):
            raise ValueError(f"new_levels must be 'error' or 'prior', not {new_levels!r}.")
        record, posterior = whole_fit(idata)
        formula = None if record.formula is None else Design.from_dict(record.formula, trusted)
        draws, seed = Draws.of(record.options.family, posterior), Settings(seed=seed).seed
        # Workers are sent no second copy of the large variables.
        scales = posterior.drop_vars(["beta", "log_lambda"], errors="ignore").drop_attrs()
        return cls(replace(record, formula=None), formula, scales, draws, kind, new_levels, seed)

    def read(self, X: Any, offset: Any, trials: Any) -> _Batch:
        record = self.record
        rows = read_new_rows(
            record, self.formula, X, offset, trials, kind=self.kind, new_levels=self.new_levels
        )
        if not rows.unseen:
            return _Batch(self.draws, rows, None)
        return _Batch(
            self.draws, rows, NewLevels(record, self.posterior, rows.unseen, len(rows.index), self.seed)
        )


def _batch(idata: InferenceData, predictor: _Predictor, X: Any, offset: Any, trials: Any) -> _Batch:
    if X is None:
        return _Batch(predictor.draws, training_rows(idata, predictor.record, offset, trials), None)
    return predictor.read(X, offset, trials)


def _summarise_partition(
    predictor: _Predictor, prob: float, X: Any, offset: Any, trials: Any
) -> pd.DataFrame:
    return _summarise(predictor, predictor.read(X, offset, trials), prob, threads=1)


def _summarise(predictor: _Predictor, batch: _Batch, prob: float, threads: int) -> pd.DataFrame:
    draws, kind = predictor.draws, predictor.kind
    family = draws.family
    bounded = kind != "linear" and family.is_proportion
    noise = None
    if kind == "response" and isinstance(family, LocationScale):
        noise = family.stratified_noise(np.random.default_rng(predictor.seed), draws.parameters)
    table = np.empty((len(batch.rows.index), 4))

    @np.errstate(over="ignore", invalid="ignore")
    def fill(chunk: slice) -> None:
        eta, row_trials = batch.linear(chunk), batch.trials(chunk)
        values = eta if kind == "linear" else draws.mean(eta, row_trials)
        heavy = np.empty(0, dtype=int)
        if batch.new_levels is not None and not bounded:
            heavy = np.flatnonzero(batch.new_levels.affects(chunk))
        mean = values.mean(axis=1)
        mean[heavy] = np.median(values[heavy], axis=1)
        if noise is not None:
            values += noise
        elif kind == "response":
            values = _responses_row_by_row(draws, eta, row_trials, predictor.seed)
        lower, upper = central_interval(values, prob, whole=kind == "response" and family.is_discrete)
        low, high = central_interval(values[heavy], 2 * ndtr(1.0) - 1)
        values -= values.mean(axis=1, keepdims=True)
        sd = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
        sd[heavy] = (high - low) / 2
        table[chunk] = np.column_stack([mean, sd, lower, upper])

    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, draws.chunks(len(table))))
    return pd.DataFrame(table, batch.rows.index, ["mean", "sd", "lower", "upper"], copy=False)


def _responses_row_by_row(draws: Draws, eta: np.ndarray, trials: np.ndarray | None, seed: int) -> np.ndarray:
    """Draw responses from the same random numbers for every row, so that its place does not matter."""
    rng = np.random.default_rng(seed)
    start, responses = rng.bit_generator.state, np.empty(eta.shape)
    for i in range(len(eta)):
        rng.bit_generator.state = start
        row = slice(i, i + 1)
        responses[row] = draws.sample(rng, eta[row], None if trials is None else trials[row])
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
