"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017).

Only the smoothing is ArviZ's. Its `loo` knows nothing of weights, and it and its `ess` change the warning
filters of the whole process.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_softmax, logsumexp

from .._base.blocks import blocks_of
from .._base.warnings import warn
from .._data.weights import observations
from .._results.container import (
    InferenceData,
    assemble,
    group,
    import_arviz,
    required_rows,
    whole_fit,
)
from .._results.draws import Draws
from .._results.imputations import imputations
from .._results.sandwich import unadjusted
from .._running.mixing import MIN_DRAWS, ess_of_mean
from .model_checks import scored_rows

# Frequencies that add up to more than this get a pointwise value for each row, not for each copy.
_MOST_POINTS = 10_000_000
# Fewer draws have no tail to fit. ArviZ 0.x then gives an infinite k, and 1.x raises.
_LEAST_SMOOTHED = 25


def loo(idata: InferenceData) -> Any:
    """Estimate the accuracy for new rows by Pareto-smoothed importance sampling, a block of rows at a time.

    One observation is left out at a time, so a row with a frequency of 3 counts as three rows. Under any
    other weights a row is left out whole. Sampling weights, scaled to average 1, weight the rows' scores.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`. It need not hold a log likelihood.

    Returns:
        What `arviz.loo(idata, pointwise=True)` gives, on the log scale and without ArviZ 1.x's `log_weights`,
        which are as large as the log likelihood. `arviz.compare` takes it.

    Warns:
        UserWarning: If the estimate is unreliable for some rows.
    """
    (record, posterior), counted = whole_fit(idata), scored_rows(idata, "loo")
    draws, parts = posterior.sizes["chain"] * posterior.sizes["draw"], list(imputations(idata))
    efficiency = float(np.mean([_efficiency(group(part, "posterior")) for part in parts]))
    copies, shares, readers = zip(*map(_terms_of, parts), strict=True)
    found = np.empty((3, len(counted)))
    # Each block of survival times needs the risk sets of all the rows, so they come in fewer blocks.
    for block in blocks_of(len(counted), draws // (8 if record.options.family.is_survival else 1)):
        density, left_out = np.concatenate([read(counted[block]) for read in readers], axis=2)
        log_weights, found[2, block] = _smoothed(left_out, efficiency)
        found[0, block] = logsumexp(log_weights + density, axis=1)
        found[1, block] = logsumexp(density, axis=1) - math.log(draws)
    obs = group(idata, "observed_data")["obs"].to_numpy()[counted]
    whole = _result(obs, copies[0][counted], np.mean(shares, axis=0)[counted], *found, draws=draws)
    if whole.warning:
        warn(
            f"The Pareto k of {np.count_nonzero(found[2] > whole.good_k):,} of {len(counted):,} rows is "
            f"above {whole.good_k:.2f}, so the estimate is unreliable. Use kfold, which refits.",
            UserWarning,
        )
    return whole


def _terms_of(idata: InferenceData) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The rows' `Replication`, and a function of their positions.

    It gives an observation's log density and its term in the log likelihood, as (2, row, draw).
    """
    record, posterior, rows = whole_fit(idata)[0], unadjusted(idata), required_rows(idata, "loo")
    draws, precisions = Draws.of(record.options.family, posterior), record.options.precisions(rows.weights)
    copies, share = observations(rows, record.options.weight_type)
    power = share if rows.weights is None or precisions is not None else rows.weights / np.maximum(copies, 1)

    def terms(positions: np.ndarray) -> np.ndarray:
        density = draws.log_densities(rows, positions, precisions).T
        return np.stack([density, power[positions, None] * density])

    return copies, share, terms


def _efficiency(posterior: xr.Dataset) -> float:
    """The mean ESS as a share of the draws, as `arviz.loo` computes it."""
    if posterior.sizes["chain"] == 1 or posterior.sizes["draw"] < MIN_DRAWS:
        return 1.0
    each = [values.transpose("chain", "draw", ...).to_numpy() for values in posterior.data_vars.values()]
    ess = np.concatenate([ess_of_mean(values) for values in each if values.size])
    return float(np.nanmean(ess) / (posterior.sizes["chain"] * posterior.sizes["draw"]))


def _smoothed(terms: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """The normalised log weights of the draws without each row's term, and their Pareto k."""
    log_weights, k = np.full(terms.shape, -math.log(terms.shape[1])), np.zeros(len(terms))
    # A term can be constant, as that of a time that is censored before the first event.
    varies = np.ptp(terms, axis=1) != 0
    if terms.shape[1] < _LEAST_SMOOTHED:
        log_weights[varies], k[varies] = log_softmax(-terms[varies], axis=1), np.inf
    elif varies.any():
        with np.errstate(all="ignore"):
            if isinstance(_template()[0], pd.Series):
                log_weights[varies], k[varies] = import_arviz().psislw(-terms[varies], efficiency)
            else:
                from arviz_stats.base import array_stats

                log_weights[varies], k[varies] = array_stats.psislw(terms[varies], efficiency, axis=-1)
    return log_weights, k


@cache
def _template() -> tuple[Any, int]:
    """An `ELPDData` to fill in, and what its variance's divisor lacks. Both differ between ArviZ's versions.

    It is a Series under 0.x, and a dataclass under 1.x.
    """
    terms = np.linspace(-1, 0, 200).reshape(1, 100, 2) - [1, 2]
    data = assemble({"log_likelihood": xr.Dataset({"y": (("chain", "draw", "obs"), terms)})})
    result = import_arviz().loo(data, pointwise=True, reff=1.0)
    values = result["loo_i" if isinstance(result, pd.Series) else "elpd_i"].to_numpy()
    return result, int(not np.isclose(result.se**2, 2 * values.var()))


def _result(
    obs: np.ndarray,
    copies: np.ndarray,
    share: np.ndarray,
    elpd: np.ndarray,
    fitted: np.ndarray,
    k: np.ndarray,
    *,
    draws: int,
) -> Any:
    """ArviZ's result, from the log predictive density of each row when it is left out and when `fitted`."""
    (template, ddof), weights, count = _template(), copies * share, int(copies.sum())
    squares = copies @ (share * (elpd - np.average(elpd, weights=weights))) ** 2
    row = np.arange(len(obs)).repeat(copies.astype(np.int64) if count <= _MOST_POINTS else 1)
    pointwise = (share if len(row) == count else weights) * elpd
    is_series, good_k = isinstance(template, pd.Series), min(1 - 1 / np.log10(draws), 0.7)
    total, penalty, each = ("elpd_loo", "p_loo", "loo_i") if is_series else ("elpd", "p", "elpd_i")
    values = {
        total: float(weights @ elpd),
        "se": math.sqrt(squares * count / (count - ddof)),
        penalty: float(weights @ (fitted - elpd)),
        "n_samples": draws,
        "n_data_points": count,
        "warning": bool((k > good_k).any()),
        each: xr.DataArray(pointwise[row], {"obs": obs[row]}, "obs", template[each].name),
        "pareto_k": xr.DataArray(k[row], {"obs": obs[row]}, "obs", template["pareto_k"].name),
        "scale": "log",
        "good_k": good_k,
    }
    if is_series:
        return type(template)(data=list(values.values()), index=list(values))
    return replace(template, log_weights=None, **values)
