"""The one-call fit: read the data, run the chains, and label the draws."""

import os
from typing import Any, Literal

from numpyro.distributions import Distribution

from .._model.priors import Prior
from .._preparation.prepare import prepare
from .._results.container import InferenceData
from .._running.settings import NUM_CHAINS, NUM_SAMPLES, NUM_WARMUP, Settings
from .._upgrades.checkpoints import as_it_began
from .arguments import from_arrays
from .sampling import sample_posterior


def fit(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    prior: Prior | None = None,
    family: str = "gaussian",
    unpenalized: Any = (),
    treatment: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    weights: Any = None,
    weight_type: Literal["frequency", "precision", "sampling"] | None = None,
    offset: Any = None,
    trials: Any = None,
    event: Any = None,
    entry: Any = None,
    strata: Any = None,
    sigma_prior: Distribution | None = None,
    intercept_prior: Distribution | None = None,
    slab: float | Literal["auto"] | None = "auto",
    num_warmup: int = NUM_WARMUP,
    num_samples: int = NUM_SAMPLES,
    num_chains: int = NUM_CHAINS,
    thinning: int | None = None,
    seed: int = 0,
    sampler: str = "auto",
    progress_bar: bool = True,
    log_likelihood: bool | None = None,
    store: Any = None,
    target_ess: float | None = None,
    max_samples: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> InferenceData:
    """Sample the posterior of a regression whose coefficients have a grouped shrinkage prior.

    Args:
        X: The predictors, with no column for the intercept: an array, a pandas or polars frame, or a SciPy
            sparse matrix. For a Gaussian, binary or count response also a Dask array or frame, and for the
            first `Moments`.
        y: The response. Leave it out with `Moments`. pandas inputs are aligned by their index.
        groups: One label for each column, a mapping `{name: [columns]}`, a `Groups`, or None for no groups.
        prior: The shrinkage prior. The default is `GRASP()`, which learns all its shapes.
        family: `"gaussian"`, `"student_t"`, `"laplace"`, `"bernoulli"`, `"binomial"`, `"poisson"`,
            `"negative_binomial"`, `"gamma"`, `"ordinal"`, `"categorical"` or `"cox"`.
        unpenalized: Columns, by name or position, with a flat prior. They belong to no group.
            `{column: distribution}` gives each a NumPyro distribution in the user's units, or None for flat.
        treatment: A column, or a list of a treatment's columns, whose effect is wanted. It is unpenalized,
            and a first fit of it on the other columns keeps their shrinkage from confounding it.
        intercept: Whether to add an intercept. The ordinal and Cox families have none.
        standardize: Whether the prior applies to columns scaled to unit standard deviation. The draws are
            in the units of `X` and `y` either way.
        weights: A weight for each row. One of 0 leaves the row out.
        weight_type: `"frequency"` if a row of weight 2 counts as two rows. `"precision"` if the variance of
            its noise is σ²/weight, as in R's `lm`. `"sampling"` for survey or inverse-probability weights,
            whose scale does not matter: the intervals are then design-based. With None, whole numbers and
            weights that average 1 are frequencies, and any others are an error.
        offset: A known term of the linear predictor, such as the log of an exposure.
        trials: The number of trials in each row, for the binomial family.
        event: For the Cox family, whether each time is that of an event (1) or is censored (0).
        entry: For the Cox family, the time after which each row is at risk.
        strata: For the Cox family, a label for each row. Each stratum has its own baseline hazard.
        sigma_prior: A NumPyro distribution for the noise's scale σ, in the units of `y`. The default is
            p(σ²) ∝ 1/σ².
        intercept_prior: A NumPyro distribution for the intercept, which is the linear predictor where all
            columns of `X` are 0. The default is flat.
        slab: A number c multiplies the prior by exp(−β²/2c²) for each penalized coefficient, standardised
            and in units of σ if there is one. None is the paper's prior. `"auto"` is 2 if the data are
            separated or that cannot be ruled out, and otherwise None.
        num_warmup: The sweeps that each chain discards.
        num_samples: The sweeps of each chain after that, of which `num_samples // thinning` are kept.
        num_chains: The number of chains. Each starts from a different point.
        thinning: Keep one sweep in this many. The default keeps all, unless a very wide fit's draws would
            take over a third of the memory.
        seed: The same seed gives the same draws.
        sampler: `"auto"` (fastest), `"paper"` (the paper's sweep alone) or `"nuts"`. All have the same
            posterior.
        progress_bar: Whether to show progress.
        log_likelihood: Whether to store the pointwise log likelihood, which `arviz.loo` needs. By default it
            is stored if draws × observations is at most ten million, and there are no sampling weights.
        store: The variables to keep besides those that prediction needs, or `"all"`. The default is all, but
            such a fit leaves out the local scales `log_lambda`. A warning says what it does not keep.
        target_ess: Go on until every variable has this bulk ESS and an R-hat of at most 1.01.
        max_samples: The most sweeps that `target_ess` may take. The default is 20 × `num_samples`.
        executor: A `concurrent.futures` executor or `dask.distributed` client to run the chains on.
        checkpoint: A file to keep the progress in. The same call goes on from it after a crash.

    Returns:
        An `InferenceData` under ArviZ 0.x, or an `xarray.DataTree` under 1.x. Its posterior has `beta`,
        `intercept`, the family's parameters, and the prior's scales and learned shapes.

    Warns:
        ConvergenceWarning: If R-hat or the ESS says not to trust the run.
        DataWarning: For a constant column, an exact fit, or separation.

    Examples:
        Fifty columns in five groups, of which only the first group has any effect:

        >>> import grasp_numpyro as grasp
        >>> data = grasp.simulate("distributed", snr=5)
        >>> idata = grasp.fit(data.X, data.y, groups=data.groups, progress_bar=False)
        >>> idata.posterior["beta"].shape  # chains, draws, columns
        (4, 3000, 50)
        >>> grasp.select(idata).selected
        [0]
        >>> list(grasp.predict(idata, data.X[:3]).columns)
        ['mean', 'sd', 'lower', 'upper']
    """
    settings = Settings(
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        thinning=thinning,
        seed=seed,
        sampler=sampler,
        progress_bar=progress_bar,
        store=store,
        executor=executor,
        checkpoint=checkpoint,
        target_ess=target_ess,
        max_samples=max_samples,
    )
    with as_it_began(checkpoint):
        data, options, _ = from_arrays(
            X,
            y,
            weights=weights,
            weight_type=weight_type,
            offset=offset,
            trials=trials,
            event=event,
            entry=entry,
            strata=strata,
            groups=groups,
            unpenalized=unpenalized,
            treatment=treatment,
            family=family,
            prior=prior,
            intercept=intercept,
            standardize=standardize,
            sigma_prior=sigma_prior,
            intercept_prior=intercept_prior,
            slab=slab,
        )
        return sample_posterior(prepare(data, options), settings, log_likelihood)
