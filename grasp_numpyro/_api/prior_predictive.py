"""Prior predictive checks of `fit`'s model."""

from typing import Any, Literal

from numpyro.distributions import Distribution

from .._data.read import read_in_memory
from .._data.rows import ROW_OPTIONS
from .._data.weights import with_weight_type
from .._model.options import ModelOptions
from .._model.priors import Prior
from .._preparation.prepare import prior_record
from .._prior_analysis.prior_draws import draw_from_prior, require_proper
from .._results.container import InferenceData
from .._running.settings import Settings


def prior_predictive(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    prior: Prior | None = None,
    family: str = "gaussian",
    unpenalized: Any = (),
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
    num_samples: int = 1000,
    seed: int = 0,
) -> InferenceData:
    """Simulate parameters and responses from the prior that `fit` would use with the same arguments.

    An improper prior has no draws. So `sigma_prior` is required if the family has a σ, `intercept_prior` is
    required unless `intercept=False`, and no column can have a flat prior. The Cox model has no prior on its
    baseline hazard, so its times are uncensored, with a constant hazard of 1 for the mean row.

    Args:
        X: The predictors, as for `fit`.
        y: The observed response, if it is to be stored beside the simulated ones. It gives the classes or
            grades of the families that have any, and decides `slab="auto"`.
        groups: As for `fit`.
        prior: As for `fit`.
        family: As for `fit`.
        unpenalized: `{column: distribution}`, as for `fit`.
        intercept: As for `fit`.
        standardize: As for `fit`.
        weights: As for `fit`. They affect the columns' scales and the n in the prior.
        weight_type: As for `fit`. Precisions also scale the simulated noise.
        offset: As for `fit`.
        trials: As for `fit`.
        event: As for `fit`, with `y`.
        entry: As for `fit`, with `y`.
        strata: As for `fit`, with `y`.
        sigma_prior: A NumPyro distribution for σ, in the units of `y`.
        intercept_prior: A NumPyro distribution for the linear predictor where all columns of `X` are 0.
        slab: As for `fit`. Without `y`, `"auto"` gives one only to as many columns as rows, or more.
        num_samples: The number of draws. They are independent, but with a slab come from a thinned chain.
        seed: The same seed gives the same draws.

    Returns:
        ArviZ data with the groups `prior` (in the user's units), `prior_predictive` and, given `y`,
        `observed_data`.
    """
    settings = Settings(num_samples=num_samples, seed=seed)
    options = ModelOptions.from_arguments(
        family=family,
        prior=prior,
        intercept=intercept,
        standardize=standardize,
        sigma_prior=sigma_prior,
        intercept_prior=intercept_prior,
        slab=slab,
        weight_type=weight_type,
    )
    by_row = dict(zip(ROW_OPTIONS, (weights, offset, trials, event, entry, strata), strict=True))
    data = read_in_memory(X, y, options.family, needs_y=False, **by_row)
    data, options = with_weight_type(data, options, weight_type)
    options = options.with_groups(data.columns, groups, unpenalized)
    require_proper(options)
    record = prior_record(data, options)
    return draw_from_prior(record, data.rows, settings, has_response=y is not None)
