"""From a prepared fit to its result: the path that every entry point shares."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._model.options import SAMPLING
from .._preparation.prepared import Prepared
from .._preparation.record import Record
from .._results.build import build_result, check_log_likelihood, reported_draws
from .._results.container import InferenceData, group, importing_meanwhile
from .._results.sandwich import adjusted, unadjusted
from .._results.separation import check_draws_for_separation
from .._running.diagnostics import warn_if_unmixed
from .._running.position import Position
from .._running.reweighted import run_reweighted
from .._running.runner import Run, run
from .._running.settings import Settings
from .._running.treatment import with_first_stage
from .._upgrades.checkpoints import without_later_slab
from .design_effect import with_effective_size


def sample_posterior(
    prepared: Prepared,
    settings: Settings,
    log_likelihood: bool | None = None,
    *,
    start: Position | None = None,
    earlier: InferenceData | None = None,
    diagnose: bool = True,
) -> InferenceData:
    """Run the chains and return the result. With `start` and `earlier`, continue that earlier result.

    With `diagnose`, warn if the draws show separation or chains that have not mixed.
    """
    prepared = without_later_slab(prepared, settings)
    check_log_likelihood(prepared, log_likelihood, settings.num_chains * settings.num_draws)
    if earlier is None:
        prepared = with_first_stage(with_effective_size(prepared, settings), settings)
    record, old = prepared.record, None if earlier is None else unadjusted(earlier)
    finished = (run if prepared.remote is None else run_reweighted)(
        prepared.problem,
        settings,
        reported=partial(_reported, prepared, old),
        prepared=prepared,
        start=start,
        meanwhile=importing_meanwhile,
    )
    settings = finished.settings
    whole = settings if old is None else _whole_run(record, old.sizes["draw"], settings, finished)
    prepared = replace(prepared, record=replace(record, settings=whole.to_dict()))
    idata = build_result(prepared, finished, log_likelihood, earlier)
    if diagnose:
        _diagnose(prepared, settings, idata)
    return idata


def _reported(
    prepared: Prepared, earlier: xr.Dataset | None, sampled: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """All the draws so far as the user will see them."""
    draws = reported_draws(sampled, prepared.record)
    if earlier is not None:
        draws = {name: np.concatenate([earlier[name], values], axis=1) for name, values in draws.items()}
    if prepared.rows is not None and prepared.record.options.weight_type == SAMPLING:
        draws |= adjusted(draws, prepared.record, prepared.rows)
    return draws


def _whole_run(record: Record, old_draws: int, further: Settings, finished: Run) -> Settings:
    """The settings of the one run that an earlier result and its continuation amount to."""
    new_sweeps = max(finished.draws["beta"].shape[1] * further.stride, further.num_samples)
    return replace(
        Settings(**record.settings),
        num_warmup=further.num_warmup,
        num_samples=old_draws * further.stride + new_sweeps,
        num_chains=further.num_chains,
        target_ess=None,
        max_samples=None,
    )


def _diagnose(prepared: Prepared, settings: Settings, idata: InferenceData) -> None:
    posterior = group(idata, "posterior")
    check_draws_for_separation(prepared, posterior)
    warn_if_unmixed(
        posterior, group(idata, "sample_stats"), sampler=settings.sampler, target_ess=settings.target_ess
    )


def raise_if_interrupted(idata: InferenceData) -> None:
    """Pass Ctrl-C on, for a caller that has no use for part of a run."""
    if group(idata, "sample_stats").attrs["interrupted"]:
        raise KeyboardInterrupt
