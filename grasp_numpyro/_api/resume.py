"""Going on with the chains of a result."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.arguments import whole_number
from .._base.labels import coordinate, listing
from .._base.warnings import each_warning_once, warn
from .._model.options import SAMPLING
from .._preparation.record import Record
from .._results.container import (
    DATA_GROUPS,
    InferenceData,
    as_result,
    assemble,
    group,
    group_names,
    has_group,
    read_record,
    stored_prepared,
)
from .._results.imputations import imputations, is_pooled, pool
from .._results.sandwich import UNADJUSTED_GROUP
from .._running.chain import Chain
from .._running.diagnostics import MAX_RHAT, warn_if_unmixed, worst_mixing
from .._running.mixing import imputation_of_chains
from .._running.position import STATE_GROUP, read_position
from .._running.settings import GROWTH_LIMIT, NUM_WARMUP, Settings
from .._upgrades.checkpoints import as_it_began
from .sampling import raise_if_interrupted, sample_posterior

_EXTENDED_GROUPS = ("posterior", "sample_stats", "log_likelihood", UNADJUSTED_GROUP, STATE_GROUP)


def resume(
    idata: InferenceData,
    *,
    num_samples: int | None = None,
    target_ess: float | None = None,
    max_samples: int | None = None,
    progress_bar: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> InferenceData:
    """Go on sampling from where a fit stopped. The result holds all that this needs, also after `load`.

    The draws are those that one longer run would have made. If the result comes from a release whose
    chains have another kind of state, they warm up afresh, with a warning, and their draws are appended.

    Args:
        idata: The result of `fit`, `fit_formula`, `resume` or `load`. It is not changed.
        num_samples: The further sweeps of each chain, which are thinned as before. The default finishes a
            run that was interrupted, and doubles any other.
        target_ess: Go on until every variable has this bulk ESS and an R-hat of at most 1.01, over the old
            and new draws together. Without `num_samples`, a result that meets it is returned as it is.
        max_samples: The most further sweeps that `target_ess` may take. The default is 20 times the run
            so far.
        progress_bar: Whether to show progress.
        executor: A `concurrent.futures` executor or `dask.distributed` client to run the chains on.
        checkpoint: A new file to keep the progress in. The same call goes on from it after a crash.

    Returns:
        A result with the old draws followed by the new ones. Under sampling weights, all are adjusted anew.
    """
    resume_one = partial(
        _resume,
        num_samples=num_samples,
        target_ess=target_ess,
        max_samples=max_samples,
        progress_bar=progress_bar,
        executor=executor,
    )
    if not is_pooled(idata):
        return resume_one(idata, checkpoint=checkpoint, diagnose=True)
    if len(set(np.unique(imputation_of_chains(group(idata, "posterior")), return_counts=True)[1])) > 1:
        raise ValueError("resume needs as many chains of each imputation. Pass the result whole.")
    parts = []
    with each_warning_once():
        for k, part in enumerate(imputations(idata)):
            parts.append(resume_one(part, checkpoint=checkpoint_of(checkpoint, k)))
            raise_if_interrupted(parts[-1])
    return pool_and_check(parts, target_ess, progress_bar, executor)


def checkpoint_of(path: str | os.PathLike[str] | None, imputation: int) -> str | None:
    """Each imputation keeps its progress in a file of its own."""
    return None if path is None else f"{os.fspath(path)}.{imputation}"


def pool_and_check(
    parts: list[InferenceData], target_ess: float | None, progress_bar: bool, executor: Any
) -> InferenceData:
    """Pool the imputations, and warn if the chains of some have not mixed."""
    idata, sampler = pool_evenly(parts, progress_bar, executor), read_record(parts[0]).settings["sampler"]
    warn_if_unmixed(
        group(idata, "posterior"), group(idata, "sample_stats"), sampler=sampler, target_ess=target_ess
    )
    return idata


def pool_evenly(
    parts: list[InferenceData], progress_bar: bool = False, executor: Any = None
) -> InferenceData:
    """Pool the imputations. Where `target_ess` gave some more draws, the rest go on, so all weigh alike."""
    recorded = Settings(**read_record(parts[0]).settings)
    lengths = [group(part, "posterior").sizes["draw"] for part in parts]
    for k, length in enumerate(lengths):
        if sweeps := (max(lengths) - length) * recorded.stride:
            parts[k] = _resume(parts[k], num_samples=sweeps, progress_bar=progress_bar, executor=executor)
            raise_if_interrupted(parts[k])
    return pool(parts)


def _resume(
    idata: InferenceData,
    *,
    num_samples: int | None,
    progress_bar: bool,
    executor: Any,
    target_ess: float | None = None,
    max_samples: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    diagnose: bool = False,
) -> InferenceData:
    prepared = stored_prepared(idata)
    if not prepared.has_likelihood:
        raise ValueError(
            "resume needs the rows, which stayed on Dask's workers. Fit again with a larger num_samples, or "
            "with target_ess."
        )
    record, recorded = prepared.record, Settings(**prepared.record.settings)
    chain = Chain(prepared.problem, recorded.sampler, recorded.num_warmup)
    groups = _groups_to_extend(idata, record, list(chain.shapes()))
    posterior = groups["posterior"]
    done = posterior.sizes["draw"] * recorded.stride

    length, max_samples = _lengths(done, recorded, num_samples, target_ess is not None, max_samples)
    settings = replace(
        recorded,
        num_samples=length,
        num_chains=posterior.sizes["chain"],
        store=tuple(map(str, posterior.data_vars)),
        target_ess=target_ess,
        max_samples=max_samples,
        progress_bar=progress_bar,
        executor=executor,
        checkpoint=checkpoint,
    )
    if num_samples is None and settings.target_ess is not None:
        rhat, ess = worst_mixing(posterior)
        if ess >= settings.target_ess and rhat <= MAX_RHAT:
            return as_result(idata)

    start = read_position(groups[STATE_GROUP], chain.start(recorded.seed, 0))
    if start is None:
        warn(
            "The chains' state was written by another release, so they warm up afresh. The new draws are "
            "from the same posterior, and follow the old ones.",
            UserWarning,
        )
        # The old seed could repeat the old draws.
        seed = int(np.random.SeedSequence([recorded.seed, done]).generate_state(1)[0])
        settings = replace(settings, seed=seed, num_warmup=max(recorded.num_warmup, NUM_WARMUP))

    with as_it_began(checkpoint, is_new_fit=False):
        return sample_posterior(prepared, settings, start=start, earlier=assemble(groups), diagnose=diagnose)


def _lengths(
    done: int, recorded: Settings, asked: Any, has_target: bool, limit: Any
) -> tuple[int, int | None]:
    """The sweeps to run at least and at most, after `done` of them."""
    if asked is not None:
        asked = whole_number(asked, "num_samples", least=1)
    if not has_target:
        unfinished = recorded.num_draws * recorded.stride - done
        return asked or (unfinished if unfinished > 0 else done), limit
    limit = (
        GROWTH_LIMIT * max(done, asked or 0) if limit is None else whole_number(limit, "max_samples", least=1)
    )
    # A first step only: the runner takes the rest from the ESS that it finds.
    return asked or min(max(done // 4, recorded.stride), limit), limit


def _groups_to_extend(idata: InferenceData, record: Record, sampled: list[str]) -> dict[str, xr.Dataset]:
    """The result's groups, without what the user has derived from the draws, and with chains from 0."""
    for name in (STATE_GROUP, *[UNADJUSTED_GROUP] * (record.options.weight_type == SAMPLING)):
        if not has_group(idata, name):
            raise ValueError(
                f"This result cannot be resumed: it has no {name} group, as the result of fit has."
            )
    posterior = group(idata, "posterior")
    whole = {"chain", "draw", "coef"} <= set(posterior.dims) and "beta" in posterior
    if not whole or not np.array_equal(posterior["coef"], coordinate(record.columns)):
        raise ValueError(
            "resume needs a posterior with all its coefficients, in their order, by chain and draw."
        )

    derived = [name for name in posterior.data_vars if name not in sampled]
    others = [name for name in group_names(idata) if name not in (*_EXTENDED_GROUPS, *DATA_GROUPS)]
    if derived or others:
        warn(
            f"resume cannot extend {listing([*derived, *others])}, so the new result lacks them.", UserWarning
        )

    groups = {name: group(idata, name) for name in group_names(idata) if name not in others}
    groups["posterior"] = posterior.drop_vars(derived)
    chains = posterior["chain"].to_numpy()
    for name in set(_EXTENDED_GROUPS) & set(groups):
        groups[name] = groups[name].sel(chain=chains).assign_coords(chain=np.arange(len(chains)))
    return groups
