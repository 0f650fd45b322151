"""What ArviZ's checks need of a fit, made on demand: the log likelihood and replicated data."""

import numpy as np
import xarray as xr

from .._prediction.baseline_hazard import replicate_survival
from .._prediction.predict import predict_draws
from .._results.container import (
    InferenceData,
    group,
    required_rows,
    whole_fit,
    with_groups,
)
from .._results.draws import Draws, log_likelihood_group
from .._results.imputations import has_observed_response, imputations, join_chains

_LARGEST_EXACT = 2**53


def with_log_likelihood(idata: InferenceData) -> InferenceData:
    """Return the result with the group `log_likelihood`, which `arviz.loo` and `arviz.compare` read.

    It takes 8 bytes for each draw and observation: a row with a frequency of 3 has three terms. `loo` does
    without it, and unlike ArviZ knows of sampling weights.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`. It is not changed.
    """
    counted, parts = scored_rows(idata, "The log likelihood"), []
    for part in imputations(idata):
        (record, posterior), rows = whole_fit(part), required_rows(part, "The log likelihood")
        obs = group(part, "observed_data")["obs"].to_numpy()
        parts.append(log_likelihood_group(record.options, posterior, rows, obs, counted))
    return with_groups(idata, log_likelihood=join_chains(parts))


def scored_rows(idata: InferenceData, purpose: str) -> np.ndarray:
    """The positions of the rows that count, and whose response was not imputed."""
    return np.flatnonzero(required_rows(idata, purpose).counts() & has_observed_response(imputations(idata)))


def with_posterior_predictive(idata: InferenceData, *, seed: int = 0) -> InferenceData:
    """Return the result with the group `posterior_predictive`, for ArviZ's posterior predictive checks.

    Each draw gives one new response for each training row, with the noise of its precision if it has one.
    Counts and binary responses are integers there and in `observed_data`, since ArviZ chooses its plots by
    the type. Survival times come with their `event`, and are censored as the data were.

    Args:
        idata: The result of `fit`, `fit_formula` or `load`. It is not changed.
        seed: The seed of the noise.
    """
    required_rows(idata, "Replicating the data")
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
