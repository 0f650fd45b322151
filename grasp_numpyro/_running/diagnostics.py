"""Whether a run can be trusted, and what to change when it cannot."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._base.warnings import ConvergenceWarning, warn
from .mixing import MIN_DRAWS, imputation_of_chains, within_imputations

MAX_RHAT = 1.01
MIN_ESS = 400
_NAMED = 3


def worst_mixing(draws: Mapping[Any, Any]) -> tuple[float, float]:
    """The largest R-hat and the least bulk ESS in arrays of (chain, draw, ...); NaN if there is none."""
    rhat, ess = _flat_mixing(draws)
    return float(np.fmax.reduce(rhat)), float(np.fmin.reduce(ess))


def warn_if_unmixed(
    posterior: xr.Dataset,
    sample_stats: xr.Dataset | None = None,
    *,
    sampler: str = "auto",
    target_ess: float | None = None,
    from_fit: bool = True,
) -> None:
    """Issue a `ConvergenceWarning` for each of the `convergence_problems`."""
    for message in convergence_problems(
        posterior, sample_stats, sampler=sampler, target_ess=target_ess, from_fit=from_fit
    ):
        warn(message, ConvergenceWarning)


def convergence_problems(
    posterior: xr.Dataset,
    sample_stats: xr.Dataset | None = None,
    *,
    sampler: str = "auto",
    target_ess: float | None = None,
    from_fit: bool = True,
) -> list[str]:
    """Each reason not to trust the draws, with what to change.

    Args:
        posterior: Variables whose first dimensions are chain and draw.
        sample_stats: The sampler's statistics, of which `diverging` and `saturated` are read.
        sampler: The sampler that ran, which decides the advice.
        target_ess: The ESS that the run aimed at, if any. It replaces the usual least ESS of 400.
        from_fit: Whether the options of `fit` and `resume` apply, as they do not to a composed model.
    """
    messages = [_not_finite(posterior), _unmixed(posterior, sampler, target_ess, from_fit)]
    if sample_stats is not None:
        messages += [_diverged(sample_stats, sampler), _saturated(sample_stats)]
    return list(filter(None, messages))


def _flat_mixing(draws: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    imputation = imputation_of_chains(draws)
    each = (within_imputations(np.asarray(values), imputation) for values in draws.values())
    rhats, esses = zip(*each, strict=True)
    return np.concatenate(rhats, axis=None), np.concatenate(esses, axis=None)


def _not_finite(posterior: xr.Dataset) -> str | None:
    names = [str(name) for name, values in posterior.data_vars.items() if not np.isfinite(values.data).all()]
    if not names:
        return None
    return f"Some draws of {', '.join(names)} are NaN or infinite: the sampler failed. Do not use this fit."


def _unmixed(posterior: xr.Dataset, sampler: str, target_ess: float | None, from_fit: bool) -> str | None:
    if posterior.sizes["draw"] < MIN_DRAWS:
        return (
            f"With fewer than {MIN_DRAWS} draws for each chain, R-hat and ESS cannot be computed and nothing "
            "shows that the chains have mixed. Raise num_samples."
        )
    least_ess = MIN_ESS if target_ess is None else target_ess
    rhat, ess = _flat_mixing(posterior)
    failing = np.flatnonzero((rhat > MAX_RHAT) | (ess < least_ess))
    if not failing.size:
        return None
    # The factor by which the run must grow: R-hat's excess over 1 falls about as fast as the ESS rises.
    shortfall = np.maximum((rhat - 1) / (MAX_RHAT - 1), least_ess / ess)
    worst = failing[np.argsort(-shortfall[failing], kind="stable")[:_NAMED]]
    named = "; ".join(
        f"{_label(posterior, i)} (R-hat {rhat[i]:.3f}, ESS {math.floor(ess[i]):,})" for i in worst
    )
    if not from_fit:
        advice = "Raise num_samples."
    elif target_ess is None:
        advice = f"Raise num_samples, or pass target_ess={MIN_ESS} to fit or to resume(idata)."
    else:
        advice = (
            "The run ended before it met target_ess: raise max_samples (with thinning, if memory is short), "
            "or go on with resume(idata, target_ess=...)."
        )
    if sampler != "auto":
        advice += " sampler='auto' has the same posterior and mixes faster."
    where = " within each imputation" if np.ptp(imputation_of_chains(posterior)) else ""
    return (
        f"The chains have not mixed{where}: {failing.size:,} of {rhat.size:,} variables have an R-hat "
        f"above {MAX_RHAT} or a bulk ESS below {least_ess:,g}. The worst: {named}. {advice}"
    )


def _label(posterior: xr.Dataset, position: int) -> str:
    """The name, such as `beta[age]`, of an element of all the variables laid end to end."""
    for name, values in posterior.data_vars.items():
        shape = values.shape[2:]
        if position < math.prod(shape):
            indices = zip(values.dims[2:], np.unravel_index(position, shape), strict=True)
            labels = ", ".join(str(values[dim].to_numpy()[index]) for dim, index in indices)
            return f"{name}[{labels}]" if shape else str(name)
        position -= math.prod(shape)
    raise IndexError(position)


def _count(sample_stats: xr.Dataset, name: str) -> str | None:
    """How many draws have the flag `name`, in words, if any do."""
    if name not in sample_stats or not (count := np.count_nonzero(sample_stats[name].data)):
        return None
    return f"{count:,} of {sample_stats[name].size:,} draws"


def _diverged(sample_stats: xr.Dataset, sampler: str) -> str | None:
    if not (count := _count(sample_stats, "diverging")):
        return None
    advice = "Use sampler='auto'" if sampler == "nuts" else "Raise num_warmup, or fix the prior's shapes"
    return f"NUTS diverged in {count}, so it may have missed a part of the posterior. {advice}."


def _saturated(sample_stats: xr.Dataset) -> str | None:
    if not (count := _count(sample_stats, "saturated")):
        return None
    return (
        f"In {count} a prior variance was too large, against the noise, for float64 to follow or for "
        "conjugate gradients to converge. This happens when the columns fit the response exactly or separate "
        "its classes. The noise and the scales are then not reliable. Look for a column that gives the "
        "response away, or bound the prior, as with prior=GRASP(b_local=1, b_group=1, tau='truncated')."
    )
