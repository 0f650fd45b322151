"""What ArviZ's checks need of a fit, made on demand: the log likelihood, replicated data and PSIS-LOO."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._base.blocks import blocks_of
from .._base.warnings import warn
from .._results.container import (
    InferenceData,
    assemble,
    group,
    import_arviz,
    required_rows,
    required_rows_as_kept,
    whole_fit,
    with_groups,
)
from .._results.draws import Draws, log_likelihood_group
from .._results.imputations import has_observed_response, imputations, join_chains
from .baseline_hazard import replicate_survival
from .predict import predict_draws

_LARGEST_EXACT = 2**53


def with_log_likelihood(idata: InferenceData) -> InferenceData:
    """Return the result with the group `log_likelihood`, which `arviz.loo` and `arviz.compare` read.

    It takes 8 bytes for each draw and row. `loo` does without it.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`. It is not changed.
    """
    counted = _scored_rows(idata, "The log likelihood")
    return with_groups(idata, log_likelihood=join_chains([each(counted) for each in _log_likelihoods(idata)]))


def _scored_rows(idata: InferenceData, purpose: str) -> np.ndarray:
    return np.flatnonzero(
        required_rows_as_kept(idata, purpose).counts() & has_observed_response(imputations(idata))
    )


def _log_likelihoods(idata: InferenceData) -> list[Callable[..., xr.Dataset]]:
    """For each imputation, a function from the positions of rows to their log likelihood."""

    def of_rows(part: InferenceData) -> Callable[..., xr.Dataset]:
        (record, posterior), rows = whole_fit(part), required_rows(part, "The log likelihood")
        family, obs = record.options.family, group(part, "observed_data")["obs"].to_numpy()
        return partial(log_likelihood_group, family, posterior, rows, obs)

    return [of_rows(part) for part in imputations(idata)]


def with_posterior_predictive(idata: InferenceData, *, seed: int = 0) -> InferenceData:
    """Return the result with the group `posterior_predictive`, for ArviZ's posterior predictive checks.

    Each draw gives one new response for each training row, whatever its weight. Counts and binary responses
    are integers there and in `observed_data`, since ArviZ chooses its plots by the type. Survival times
    come with their `event`, and are censored as the data were.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`. It is not changed.
        seed: The seed of the noise.
    """
    required_rows_as_kept(idata, "Replicating the data")
    family, observed = whole_fit(idata)[0].options.family, group(idata, "observed_data")
    if family.is_survival:
        replicates = join_chains([_replicated_survival(part, seed) for part in imputations(idata)])
        events = group(idata, "constant_data")["event"].astype(np.int64).variable
        return with_groups(
            idata, posterior_predictive=replicates, observed_data=observed.assign(event=events)
        )
    replicated = predict_draws(idata, kind="response", seed=seed)
    if family.is_discrete and replicated.max(skipna=False) < _LARGEST_EXACT:
        replicated, observed = replicated.astype(np.int64), observed.assign(y=observed["y"].astype(np.int64))
    return with_groups(idata, posterior_predictive=replicated.to_dataset(), observed_data=observed)


def _replicated_survival(idata: InferenceData, seed: int) -> xr.Dataset:
    (record, posterior), rows = whole_fit(idata), required_rows(idata, "The replicated data")
    time, event = replicate_survival(Draws.of(record.options.family, posterior), rows, seed)
    coords = {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        "obs": group(idata, "observed_data")["obs"],
    }
    return xr.Dataset({"y": (tuple(coords), time), "event": (tuple(coords), event.astype(np.int64))}, coords)


def loo(idata: InferenceData) -> Any:
    """Estimate the accuracy for new rows by Pareto-smoothed importance sampling, a block of rows at a time.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`. It need not hold a log likelihood.

    Returns:
        What `arviz.loo(idata, pointwise=True)` gives, on the log scale and without ArviZ 1.x's `log_weights`,
        which are as large as the log likelihood. `arviz.compare` takes it.

    Warns:
        UserWarning: If the estimate is unreliable for some rows.
    """
    posterior, counted = whole_fit(idata)[1], _scored_rows(idata, "loo")
    arviz, draws = import_arviz(), posterior.sizes["chain"] * posterior.sizes["draw"]
    efficiency = np.mean([_efficiency(group(part, "posterior")) for part in imputations(idata)])
    log_likelihoods = _log_likelihoods(idata)
    # Each block of survival times needs the risk sets of all the rows, so they come in fewer blocks.
    parts, growth = [], 8 if whole_fit(idata)[0].options.family.is_survival else 1
    # ArviZ would warn for each block.
    with warnings.catch_warnings(action="ignore"), arviz.rc_context({"stats.ic_scale": "log"}):
        for block in blocks_of(len(counted), draws // growth):
            terms = join_chains([each(counted[block]) for each in log_likelihoods])
            part = arviz.loo(assemble({"log_likelihood": terms}), pointwise=True, reff=efficiency)
            parts.append(part if isinstance(part, pd.Series) else replace(part, log_weights=None))
    whole = _joined(parts)
    if whole.warning:
        count = int((whole.pareto_k > whole.good_k).sum())
        warn(
            f"The Pareto k of {count:,} of {len(counted):,} rows is above {whole.good_k:.2f}, so the "
            "estimate is unreliable. Use kfold, which refits.",
            UserWarning,
        )
    return whole


def _efficiency(posterior: xr.Dataset) -> float:
    """The mean ESS as a share of the draws, as `arviz.loo` computes it."""
    if posterior.sizes["chain"] == 1:
        return 1.0
    ess = import_arviz().ess(posterior, method="mean")
    mean = np.nanmean(np.hstack([ess[name].to_numpy().ravel() for name in ess.data_vars]))
    return float(mean / (posterior.sizes["chain"] * posterior.sizes["draw"]))


def _joined(parts: list[Any]) -> Any:
    """One `ELPDData` from those of the blocks. It is a Series under ArviZ 0.x, and a dataclass under 1.x."""
    first = parts[0]
    if is_series := isinstance(first, pd.Series):
        names, (total, penalty, pointwise) = list(first.index), ("elpd_loo", "p_loo", "loo_i")
    else:
        names, (total, penalty, pointwise) = [field.name for field in fields(first)], ("elpd", "p", "elpd_i")
    values = {name: first[name] for name in names}
    for name in names:
        if isinstance(first[name], xr.DataArray):
            values[name] = xr.concat([part[name] for part in parts], "obs")
    values |= {name: sum(part[name] for part in parts) for name in (total, penalty, "n_data_points")}
    # The versions of ArviZ differ in the variance's divisor.
    ddof = int(not np.isclose(first.se**2, first.n_data_points * first[pointwise].var(), rtol=1e-9, atol=0))
    values["se"] = float(np.sqrt(values["n_data_points"] * values[pointwise].var(ddof=ddof)))
    values["warning"] = any(part.warning for part in parts)
    return type(first)(data=list(values.values()), index=names) if is_series else replace(first, **values)
