"""Draws from the prior of a regression, and the responses that they imply."""

from dataclasses import replace

import jax
import numpy as np
import xarray as xr
from numpyro.infer import Predictive

from .._base.jax_settings import own_settings
from .._base.warnings import warn
from .._data.rows import Rows
from .._design.base import DenseDesign
from .._families.categories import WithCategories
from .._families.gaussian import Gaussian
from .._model.groups import among
from .._model.options import ModelOptions
from .._model.problem import Problem
from .._model.regression import declare_regression, is_reported
from .._model.terms import CoefficientTerm
from .._preparation.record import RECORD_KEY, Record
from .._results.build import labelled_draws, reported_draws
from .._results.container import InferenceData, assemble
from .._results.draws import Draws
from .._running.chain import Chain
from .._running.settings import Settings

# Small enough that sums and squares of coefficients stay finite.
_LARGEST = 1e100
_THINNING = 5


def draw_from_prior(record: Record, rows: Rows, settings: Settings, has_response: bool) -> InferenceData:
    """Return the groups `prior` and `prior_predictive`, and `observed_data` if the rows have a response."""
    parameters = labelled_draws(_draw_parameters(record, settings), record)
    obs = {"obs": np.arange(len(rows.y))}
    simulated = _draw_responses(
        Draws.of(record.options.family, parameters.assign_attrs({RECORD_KEY: record.to_json()})),
        rows,
        record.options.precisions(rows.weights),
        settings.seed,
    )
    coords = {"chain": parameters["chain"], "draw": parameters["draw"], **obs}
    result = {"prior": parameters, "prior_predictive": xr.Dataset({"y": (tuple(coords), simulated)}, coords)}
    if has_response:
        result["observed_data"] = xr.Dataset({"y": ("obs", rows.y.copy())}, obs)
    return assemble(result)


def require_proper(options: ModelOptions) -> None:
    """Name in an error the arguments to add if σ, the intercept or a column has an improper prior."""
    missing = []
    if options.family.has_scale and options.sigma_prior is None:
        missing.append("sigma_prior=dist.HalfNormal(1.0)")
    if options.intercept and options.intercept_prior is None:
        missing.append("intercept_prior=dist.Normal(0.0, 1.0)")
    if options.flat:
        missing.append("unpenalized={column: dist.Normal(0.0, 1.0)}")
    if missing:
        raise ValueError(
            f"An improper prior has no draws. Pass proper ones in y's units, like {' and '.join(missing)}."
        )


def _draw_parameters(record: Record, settings: Settings) -> dict[str, np.ndarray]:
    """Draw from the model itself, on one placeholder row."""
    columns = len(record.columns)
    problem = Problem(
        DenseDesign(np.zeros((1, columns))),
        None,
        replace(record.options, slab=None),
        trials=np.ones(1),
        units=record.units,
    )
    hierarchy, layout = record.options.structure(columns, record.rows)

    def model() -> None:
        declare_regression(problem, CoefficientTerm(hierarchy, layout, 1.0))

    with own_settings():
        sites = Predictive(model, num_samples=settings.num_samples, parallel=True)(
            jax.random.key(settings.seed)
        )
        draws = {name: np.array(values)[None] for name, values in sites.items() if is_reported(name)}
    del draws["y"]
    if record.options.slab is not None:
        beta = draws["beta"]
        draws |= _draw_under_slab(record, settings, draws.get("sigma"))
        beta[..., list(record.penalized)], draws["beta"] = draws["beta"], beta
    beyond = ~(np.abs(draws["beta"]) <= _LARGEST)
    if count := np.count_nonzero(beyond.reshape(settings.num_samples, -1).any(axis=-1)):
        warn(
            f"The prior's tails are so heavy that {count:,} of {settings.num_samples:,} draws have a "
            f"coefficient beyond {_LARGEST:g}, where it was cut off. Read quantiles, not means.",
            UserWarning,
        )
        draws["beta"] = np.clip(np.nan_to_num(draws["beta"], nan=_LARGEST), -_LARGEST, _LARGEST)
    return reported_draws(draws, record)


def _draw_under_slab(record: Record, settings: Settings, sigma: np.ndarray | None) -> dict[str, np.ndarray]:
    """Draw the penalized coefficients and their hierarchy by a fit to columns of zeros.

    A slab changes the prior of the scales too, and rejection would keep next to no draws of a wide design.
    """
    family, y = record.options.family, np.array([-1.0, 1.0])
    if isinstance(family, WithCategories) and family.predictor_shape:
        y = family.values[:2]
    else:
        family = Gaussian()
    options = replace(record.options, family=family, intercept=False, sigma_prior=None, intercept_prior=None)
    groups = among(options.groups, record.penalized)
    options = replace(options, groups=groups, unpenalized=(), unpenalized_priors=())
    problem = Problem(
        DenseDesign(np.zeros((2, len(record.penalized)))),
        y,
        options,
        np.full(2, record.rows / 2),
        spreads=record.slab_spreads,
    )
    chain = Chain(problem, settings.sampler, settings.num_warmup)
    state = chain.advance(chain.start(settings.seed, 0), 1, settings.num_warmup)[0]
    draws = {
        name: values[None]
        for name, values in chain.advance(state, settings.num_samples, _THINNING)[1].items()
    }
    if "sigma" in draws:
        draws["beta"] *= ((1.0 if sigma is None else sigma) / draws.pop("sigma"))[..., None]
    return draws


def _draw_responses(draws: Draws, rows: Rows, precisions: np.ndarray | None, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    result = draws.empty(len(rows.y), "The simulated responses", "Lower num_samples, or pass fewer rows.")
    for chunk in draws.chunks(len(rows.y)):
        part = rows.take(chunk)
        eta = draws.linear(part.X, part.offset)
        own = draws.at_precisions(precisions, chunk)
        result[..., chunk] = draws.by_chain(own.sample(rng, eta, part.trials))
    return result
