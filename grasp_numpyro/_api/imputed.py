"""Running chains on each of several imputed frames, and pooling the whole fits."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.warnings import each_warning_once
from .._data.rows import SURVIVAL_OPTIONS
from .._formulas.imputed import SharedDesign
from .._preparation.lacking_levels import prepare_together
from .._preparation.prepared import Prepared
from .._results.build import check_log_likelihood, stores_log_likelihood
from .._results.container import InferenceData, group, read_record
from .._results.imputations import imputations, pool
from .._running.diagnostics import warn_if_unmixed
from .._running.mixing import imputation_of_chains
from .._running.settings import Settings
from .._upgrades.checkpoints import as_it_began
from .arguments import Inputs
from .extend import extend
from .sampling import raise_if_interrupted, sample_posterior


def fit_imputed(
    read: Callable[..., Inputs], frames: Sequence[Any], run: dict[str, Any], log_likelihood: bool | None
) -> InferenceData:
    """Run chains on each frame under one design, and pool them. `read` takes a frame and `learn=`."""
    settings = Settings(**run)

    def fit(k: int, prepared: Prepared) -> InferenceData:
        # With seed=None each checkpoint remembers its own.
        seed: Any = None if run.get("seed", 0) is None else _seed(settings.seed, k)
        own = replace(settings, seed=seed, checkpoint=_checkpoint(settings.checkpoint, k))
        return sample_posterior(prepared, own, log_likelihood, diagnose=False)

    with as_it_began(_checkpoint(settings.checkpoint, 0)):
        fits = prepare_frames(read_frames(read, frames))
        draws = len(fits) * settings.num_chains * settings.num_draws
        check_log_likelihood(fits[0], log_likelihood, draws)
        if log_likelihood is None:
            log_likelihood = stores_log_likelihood(fits[0], draws)
        runs = (fit(k, prepared) for k, prepared in enumerate(fits))
        return _diagnosed(pool_runs(runs, settings.progress_bar, settings.executor), settings.target_ess)


def resume_pooled(
    idata: InferenceData,
    extend_one: Callable[..., InferenceData],
    checkpoint: str | os.PathLike[str] | None,
    *,
    target_ess: float | None,
    **options: Any,
) -> InferenceData:
    """Extend the fit of each frame, and pool them again. The `options` are those of `pool_runs`."""
    if len(set(np.unique(imputation_of_chains(group(idata, "posterior")), return_counts=True)[1])) > 1:
        raise ValueError("resume needs as many chains of each imputation. Pass the result whole.")
    runs = (
        extend_one(part, checkpoint=_checkpoint(checkpoint, k)) for k, part in enumerate(imputations(idata))
    )
    with each_warning_once():
        pooled = pool_runs(runs, **options)
    return _diagnosed(pooled, target_ess)


def pool_runs(
    runs: Iterable[InferenceData], progress_bar: bool = False, executor: Any = None
) -> InferenceData:
    """Pool each frame's run. Where `target_ess` gave some more draws, the rest go on, so all weigh alike."""
    parts = []
    for part in runs:
        raise_if_interrupted(part)
        parts.append(part)
    stride = Settings(**read_record(parts[0]).settings).stride
    lengths = [group(part, "posterior").sizes["draw"] for part in parts]
    for k, length in enumerate(lengths):
        if sweeps := (max(lengths) - length) * stride:
            parts[k] = extend(parts[k], num_samples=sweeps, progress_bar=progress_bar, executor=executor)
            raise_if_interrupted(parts[k])
    return pool(parts)


def read_frames(read: Callable[..., Inputs], frames: Sequence[Any]) -> list[Inputs]:
    """Read imputed frames under one design, or a single frame as usual."""
    if len(frames) == 1:
        return [read(frames[0])]
    learn = SharedDesign(frames)
    with each_warning_once():
        return [read(frame, learn=learn) for frame in frames]


def prepare_frames(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare one model for all the frames. If any of them needs a slab, all get it."""
    with each_warning_once():
        fits = prepare_together((each.data, each.options) for each in inputs)
    if slabs := [each.record.options.slab for each in fits if each.record.options.slab]:
        fits = [each if each.record.options.slab else each.with_slab(slabs[0]) for each in fits]
    _require_one_model(fits)
    return fits


def _diagnosed(idata: InferenceData, target_ess: float | None) -> InferenceData:
    posterior, sampler = group(idata, "posterior"), read_record(idata).settings["sampler"]
    warn_if_unmixed(posterior, group(idata, "sample_stats"), sampler=sampler, target_ess=target_ess)
    return idata


def _checkpoint(path: str | os.PathLike[str] | None, imputation: int) -> str | None:
    """Each imputation keeps its progress in a file of its own."""
    return None if path is None else f"{os.fspath(path)}.{imputation}"


def _seed(seed: int, k: int) -> int:
    """The first imputation has the user's seed, which the result records."""
    return int(np.random.SeedSequence([seed, k]).generate_state(1)[0]) if k else seed


def _require_one_model(fits: Sequence[Prepared]) -> None:
    first = fits[0]
    for k, other in enumerate(fits[1:], 1):
        assert first.rows is not None and other.rows is not None
        if other.record.options.mean_precision != first.record.options.mean_precision:
            raise ValueError(
                f"Imputed frame {k} has other precisions than the first. These cannot be imputed."
            )
        if (other.record.labels, other.record.options) != (first.record.labels, first.record.options):
            raise ValueError(f"The response has other outcomes in imputed frame {k} than in the first.")
        # The predictions and the log likelihoods of the imputations are joined row by row.
        fixed = ("y", *SURVIVAL_OPTIONS) if first.record.options.family.is_survival else ("trials",)
        same = (np.array_equal(getattr(first.rows, name), getattr(other.rows, name)) for name in fixed)
        if not (all(same) and np.array_equal(first.rows.counts(), other.rows.counts())):
            raise ValueError(
                f"Imputed frame {k} differs from the first in {' or '.join(fixed)}, or in the rows with a "
                "weight of 0. These cannot be imputed."
            )
