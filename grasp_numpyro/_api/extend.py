"""Adding draws to the result of one run."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._base.arguments import whole_number
from .._base.labels import coordinate, listing
from .._base.warnings import warn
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
    stored_prepared,
)
from .._results.sandwich import UNADJUSTED_GROUP
from .._running.chain import Chain
from .._running.diagnostics import MAX_RHAT, worst_mixing
from .._running.position import STATE_GROUP, read_position
from .._running.settings import GROWTH_LIMIT, NUM_WARMUP, Settings
from .._upgrades.checkpoints import as_it_began
from .sampling import sample_posterior

_EXTENDED_GROUPS = ("posterior", "sample_stats", "log_likelihood", UNADJUSTED_GROUP, STATE_GROUP)


def extend(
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
    """Go on with the chains of a result that is not pooled. The arguments are those of `resume`."""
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
