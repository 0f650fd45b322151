"""The first stage of a fit with a treatment: how the treatment depends on the other columns.

Shrinking a confounder's coefficient passes the rest of its effect to the treatment (Hahn, Carvalho, Puelz and
He, 2018). That bias lies along the treatment's fitted value, so the second stage does not shrink in that
direction, much as Hahn, Murray and Carvalho (2020) add a fitted propensity to the covariates.
"""

from dataclasses import replace

import numpy as np

from .._base.blas import one_blas_thread
from .._data.confounders import confounders, treatment_problem, with_unshrunk
from .._data.prepared import Prepared
from .runner import run
from .settings import Settings

# The same in every fit, so that the posterior depends on neither the seed nor the run's length.
_RUN = Settings(num_warmup=300, num_samples=500, num_chains=2, seed=0, store=("beta",))


@one_blas_thread()  # so that the rounding does not depend on the number of cores
def with_first_stage(prepared: Prepared, settings: Settings) -> Prepared:
    """Regress each of the treatment's columns on the confounders, and leave its fitted values unshrunk."""
    treatment, penalized = prepared.record.options.treatment, set(prepared.record.penalized)
    if treatment is None or penalized.isdisjoint(confounders(prepared)):
        return prepared
    first = replace(_RUN, progress_bar=settings.progress_bar, executor=settings.executor)
    coefficients = []
    for column in treatment.columns:
        finished = run(treatment_problem(prepared, column), first)
        if finished.interrupted:
            raise KeyboardInterrupt
        draws = np.concatenate(finished.draws["beta"])
        # The means spread over every column that may predict the treatment, and with many columns they fit
        # its noise too. The medians keep to those that clearly do. Either alone gives too narrow intervals.
        coefficients += [np.median(draws, axis=0), draws.mean(axis=0)]
    return with_unshrunk(prepared, coefficients)
