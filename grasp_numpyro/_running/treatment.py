"""The first stage of a fit with a treatment: how the treatment depends on the other columns.

Shrinking a confounder's coefficient passes the rest of its effect to the treatment (Hahn, Carvalho, Puelz and
He, 2018). That bias lies along the treatment's fitted value, so the second stage does not shrink in that
direction, much as Hahn, Murray and Carvalho (2020) add a fitted propensity to the covariates.

Random effects are shrunk too. So the regression is within their clusters, and the treatment's means in the
clusters are not shrunk either.
"""

from dataclasses import replace

import numpy as np

from .._base.blas import one_blas_thread
from .._preparation.confounders import (
    confounders,
    shrunk_confounders,
    treatment_problem,
    unexplained,
    with_exposures,
    with_unshrunk,
)
from .._preparation.mundlak import Contrast, contrasts, unit_vectors
from .._preparation.prepared import Prepared
from .._preparation.record import Record
from .checkpoint import stored_description
from .identity import FIRST_STAGE_KEY
from .runner import run
from .settings import Settings

# The same in every fit, so that the posterior depends on neither the seed nor the run's length.
_RUN = Settings(num_warmup=300, num_samples=500, num_chains=2, seed=0, store=("beta",))


@one_blas_thread()  # so that the rounding does not depend on the number of cores
def with_first_stage(prepared: Prepared, settings: Settings) -> Prepared:
    """Regress each of the treatment's columns on the confounders, and leave its fitted values unshrunk."""
    if (treatment := prepared.record.options.treatment) is None:
        return prepared
    if (record := _from_checkpoint(prepared.record, settings)) is not None:
        return replace(prepared, record=record)
    weighted = with_exposures(prepared)
    compared = contrasts(weighted, unit_vectors(prepared.problem.X, treatment.columns), confounders(prepared))
    first = replace(_RUN, progress_bar=settings.progress_bar, executor=settings.executor)
    coefficients = []
    for contrast in compared:
        if (is_shrunk := shrunk_confounders(prepared, contrast)).any():
            finished = run(treatment_problem(weighted, contrast), first)
            if finished.interrupted:
                raise KeyboardInterrupt
            draws = np.where(is_shrunk, np.concatenate(finished.draws["beta"]), 0.0)
            coefficients += _summaries(weighted, contrast, np.median(draws, axis=0), draws.mean(axis=0))
    if not coefficients and not any(contrast.within for contrast in compared):
        return prepared
    return replace(prepared, record=with_unshrunk(weighted, coefficients, compared).record)


def _from_checkpoint(record: Record, settings: Settings) -> Record | None:
    """What the first stage found when the run began. On another processor it would make other draws."""
    saved = None if settings.checkpoint is None else stored_description(settings.checkpoint)
    unshrunk, spanned = (saved or {}).get(FIRST_STAGE_KEY) or ((), ())
    if not unshrunk or len(unshrunk[0]) != len(record.columns):
        return None
    return replace(record, unshrunk=tuple(map(tuple, unshrunk)), spanned=tuple(spanned))


def _summaries(
    prepared: Prepared, contrast: Contrast, medians: np.ndarray, means: np.ndarray
) -> list[np.ndarray]:
    """The posterior medians, and the means too if the medians miss much of the treatment's fit.

    The medians keep to the columns that clearly predict it. They miss many weak ones, and near copies that
    take turns. The means miss neither, but they also fit noise, which widens the interval to that of least
    squares or, with more columns than rows, biases it unless the medians are there too.
    """
    without, with_means = (unexplained(prepared, contrast, some) for some in ([medians], [medians, means]))
    # In simulations the medians alone left a bias of about √(share × columns) / 4 standard errors, where the
    # means take up that share of what they leave. Half a standard error costs 3% of coverage.
    is_enough = (without - with_means) * max(len(medians), 40) < 4 * without
    return [medians] if is_enough else [medians, means]
