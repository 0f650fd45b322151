"""From a prepared fit to its result: the path that every entry point shares."""

from dataclasses import replace
from functools import partial

from .._data.prepared import Prepared
from .._data.scaling import to_user_units
from .._results.build import build_result, check_log_likelihood
from .._results.container import InferenceData, group
from .._results.separation import check_draws_for_separation
from .._running.diagnostics import warn_if_unmixed
from .._running.position import Position
from .._running.runner import run
from .._running.settings import Settings


def run_chains(
    prepared: Prepared,
    settings: Settings,
    log_likelihood: bool | None = None,
    *,
    start: Position | None = None,
    earlier: InferenceData | None = None,
) -> InferenceData:
    """Run the chains and build the result. With `start` and `earlier`, continue that earlier result."""
    record = replace(prepared.record, settings=settings.to_dict())
    check_log_likelihood(prepared, log_likelihood, settings.num_chains * settings.num_draws)
    finished = run(
        prepared.problem,
        settings,
        reported=partial(to_user_units, scaling=record.scaling, constant=record.constant),
        identity=vars(record.scaling),
        start=start,
        earlier=None if earlier is None else group(earlier, "posterior"),
    )
    return build_result(replace(prepared, record=record), finished, log_likelihood, earlier)


def sample_posterior(
    prepared: Prepared,
    settings: Settings,
    log_likelihood: bool | None = None,
    *,
    start: Position | None = None,
    earlier: InferenceData | None = None,
) -> InferenceData:
    """Do as `run_chains` does, and warn if the draws show separation or chains that have not mixed."""
    idata = run_chains(prepared, settings, log_likelihood, start=start, earlier=earlier)
    posterior = group(idata, "posterior")
    if prepared.rows is not None:
        check_draws_for_separation(prepared.record, prepared.rows, posterior)
    warn_if_unmixed(
        posterior, group(idata, "sample_stats"), sampler=settings.sampler, target_ess=settings.target_ess
    )
    return idata


def raise_if_interrupted(idata: InferenceData) -> None:
    """Pass Ctrl-C on, for a caller that has no use for part of a run."""
    if group(idata, "sample_stats").attrs["interrupted"]:
        raise KeyboardInterrupt
