"""Draws from the prior of `fit`'s model, and the responses that they imply."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.distributions import Distribution
from numpyro.infer import Predictive

from .._base.warnings import warn
from .._data.prepare import prior_record
from .._data.read import read_in_memory
from .._data.record import Record
from .._data.rows import Rows
from .._data.scaling import to_user_units
from .._model.options import ModelOptions
from .._model.priors import Prior
from .._model.problem import Problem
from .._model.regression import declare_regression
from .._model.terms import Term
from .._results.build import labelled_draws
from .._results.container import InferenceData, assemble
from .._results.draws import Draws
from .._running.settings import Settings

# Small enough that sums and squares of coefficients stay finite.
_LARGEST = 1e100


def prior_predictive(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    prior: Prior | None = None,
    family: str = "gaussian",
    intercept: bool = True,
    standardize: bool = True,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    sigma_prior: Distribution | None = None,
    intercept_prior: Distribution | None = None,
    num_samples: int = 1000,
    seed: int = 0,
) -> InferenceData:
    """Simulate parameters and responses from the prior that `fit` would use with the same arguments.

    An improper prior has no draws. So `sigma_prior` is required if the family has a σ, `intercept_prior` is
    required unless `intercept=False`, and no column can be unpenalized.

    Args:
        X: The predictors, as for `fit`.
        y: The observed response, if it is to be stored beside the simulated ones. It does not affect them.
        groups: As for `fit`.
        prior: As for `fit`.
        family: As for `fit`.
        intercept: As for `fit`.
        standardize: As for `fit`.
        weights: As for `fit`. They affect only the columns' scales and the n in the prior.
        offset: As for `fit`.
        trials: As for `fit`.
        sigma_prior: A NumPyro distribution for σ, in the units of `y`.
        intercept_prior: A NumPyro distribution for the linear predictor where all columns of `X` are 0.
        num_samples: The number of independent draws.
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
    )
    _require_proper(options)
    data = read_in_memory(X, y, options.family, weights=weights, offset=offset, trials=trials, needs_y=False)
    record, rows = prior_record(data, options.with_groups(data.columns, groups, ())), data.rows

    parameters = labelled_draws(_draw_parameters(record, settings), record)
    obs = {"obs": np.arange(len(rows.y))}
    simulated = _draw_responses(Draws.of(options.family, parameters), rows, settings.seed)
    coords = {"chain": parameters["chain"], "draw": parameters["draw"], **obs}
    result = {"prior": parameters, "prior_predictive": xr.Dataset({"y": (tuple(coords), simulated)}, coords)}
    if y is not None:
        result["observed_data"] = xr.Dataset({"y": ("obs", rows.y.copy())}, obs)
    return assemble(result)


def _require_proper(options: ModelOptions) -> None:
    missing = []
    if options.family.has_scale and options.sigma_prior is None:
        missing.append("sigma_prior=dist.HalfNormal(1.0)")
    if options.intercept and options.intercept_prior is None:
        missing.append("intercept_prior=dist.Normal(0.0, 1.0)")
    if missing:
        raise ValueError(
            f"An improper prior has no draws. Pass proper ones in y's units, like {' and '.join(missing)}."
        )


def _draw_parameters(record: Record, settings: Settings) -> dict[str, np.ndarray]:
    """Draw from the model itself, on one placeholder row."""
    columns = len(record.columns)
    problem = Problem(np.zeros((1, columns)), np.zeros(1), record.options, trials=np.ones(1))
    hierarchy, layout = record.options.structure(columns, record.rows)

    def model() -> None:
        declare_regression(problem, Term(hierarchy, layout, 1.0))

    with jax.enable_x64(True):
        sites = Predictive(model, num_samples=settings.num_samples, parallel=True)(
            jax.random.key(settings.seed)
        )
        draws = {name: np.array(values)[None] for name, values in sites.items() if name not in ("y", "z")}
    beyond = ~(np.abs(draws["beta"]) <= _LARGEST)
    if count := np.count_nonzero(beyond.any(axis=-1)):
        warn(
            f"The prior's tails are so heavy that {count:,} of {settings.num_samples:,} draws have a "
            f"coefficient beyond {_LARGEST:g}, where it was cut off. Read quantiles, not means.",
            UserWarning,
        )
        draws["beta"] = np.clip(np.nan_to_num(draws["beta"], nan=_LARGEST), -_LARGEST, _LARGEST)
    return to_user_units(draws, record.scaling, record.constant)


def _draw_responses(draws: Draws, rows: Rows, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    result = draws.empty(len(rows.y), "The simulated responses", "Lower num_samples, or pass fewer rows.")
    for chunk in draws.chunks(len(rows.y)):
        part = rows.take(chunk)
        eta = draws.linear(part.X, part.offset)
        result[..., chunk] = draws.by_chain(draws.sample(rng, eta, part.trials))
    return result
