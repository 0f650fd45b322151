"""Fitting each of several imputed frames."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.warnings import each_warning_once
from .._data.rows import SURVIVAL_OPTIONS
from .._formulas.imputed import SharedDesign
from .._preparation.lacking_levels import prepare_together
from .._preparation.prepared import Prepared
from .._results.build import check_log_likelihood, stores_log_likelihood
from .._results.container import InferenceData
from .._running.settings import Settings
from .arguments import Inputs
from .resume import checkpoint_of, pool_and_check
from .sampling import raise_if_interrupted, sample_posterior


def fit_imputed(
    read: Callable[..., Inputs], frames: Sequence[Any], run: dict[str, Any], log_likelihood: bool | None
) -> InferenceData:
    """Run chains on each frame under one design, and pool them. `read` takes a frame and `learn=`."""
    settings = Settings(**run)
    inputs = read_frames(read, frames)
    fits = prepare_frames(inputs)
    draws = len(fits) * settings.num_chains * settings.num_draws
    check_log_likelihood(fits[0], log_likelihood, draws)
    if log_likelihood is None:
        log_likelihood = stores_log_likelihood(fits[0], draws)
    parts = []
    for k, prepared in enumerate(fits):
        # With seed=None each checkpoint remembers its own.
        seed: Any = None if run.get("seed", 0) is None else _seed(settings.seed, k)
        own = replace(settings, seed=seed, checkpoint=checkpoint_of(settings.checkpoint, k))
        parts.append(sample_posterior(prepared, own, log_likelihood, diagnose=False))
        raise_if_interrupted(parts[-1])
    return pool_and_check(parts, settings.target_ess, settings.progress_bar, settings.executor)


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
