"""The regression model that `fit` runs."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from .._base.jax_settings import numpy_rules
from .._families.table import get_family
from .design import CompressedDesign, SparseDesign, as_design, times
from .distributions import Flat, Jeffreys
from .hyperpriors import Hyperprior
from .options import ModelOptions
from .priors import Prior, as_prior
from .problem import Problem
from .terms import Term, declare


def _or_default(prior: Any, default: dist.Distribution) -> dist.Distribution:
    if prior is None:
        return default
    return prior.distribution() if isinstance(prior, Hyperprior) else prior


def _by_row(values: Any, rows: int, name: str) -> Any:
    if values is None:
        return None
    array = values if isinstance(values, jnp.ndarray) else np.asarray(values)
    if array.shape not in ((rows,), (rows, 1)) and (name == "y" or array.ndim):
        raise ValueError(f"{name} has shape {array.shape}, but X has {rows} rows.")
    return array.reshape(-1) if array.ndim else array


@numpy_rules()
def regression(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    prior: Prior | None = None,
    family: str = "gaussian",
    unpenalized: Sequence[Any] = (),
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    sigma_prior: dist.Distribution | None = None,
    intercept_prior: dist.Distribution | None = None,
) -> None:
    """The NumPyro model behind `fit`. It takes `X` as given, whereas `fit` standardises it first.

    The sites are those of `coefficients` without a prefix, with `intercept`, `sigma`, `df`, `dispersion`,
    `unpenalized` where they apply, and the response `y`. An improper prior has no draws, so under a prior
    `Predictive` it gives `sigma` = 1 and 0 for the intercept and the unpenalized coefficients.

    Args:
        X: An array, a data frame or a SciPy sparse matrix.
        y: The response, or None to sample it.
        groups: A label for each column, a mapping `{name: [columns]}`, a `Groups`, or None.
        prior: The shrinkage prior, by default `GRASP()`.
        family: The name of the response's family.
        unpenalized: Columns whose coefficients have a flat prior.
        intercept: Whether there is an intercept.
        weights: Powers of the rows' likelihoods.
        offset: Added to the linear predictor.
        trials: The numbers of trials of a binomial response.
        sigma_prior: The prior of σ, by default proportional to 1/σ.
        intercept_prior: The prior of the intercept, by default flat.
    """
    design = as_design(X)
    rows, size = design.shape
    columns = tuple(X.columns) if hasattr(X, "columns") else None
    # Not `from_arguments`: inside another model, the two priors may hold the values of other sites.
    options = ModelOptions(
        prior=as_prior(prior),
        family=get_family(family),
        intercept=intercept,
        sigma_prior=sigma_prior,
        intercept_prior=intercept_prior,
    ).with_groups(range(size) if columns is None else columns, groups, unpenalized)
    weights = _by_row(weights, rows, "weights")
    count = design.rows if isinstance(design, CompressedDesign) else rows
    if weights is not None:
        count = np.broadcast_to(weights, rows).sum() if isinstance(weights, np.ndarray) else weights.sum()
    hierarchy, layout = options.structure(size, count)
    y, offset, trials = (
        _by_row(y, rows, "y"),
        _by_row(offset, rows, "offset"),
        _by_row(trials, rows, "trials"),
    )
    declare_regression(
        Problem(design, y, options, weights, offset, trials),
        Term(hierarchy, layout, 1.0, groups=options.groups, columns=columns, prior=options.prior, X=X),
    )


def _sample_family_parameters(options: ModelOptions) -> dict[str, Any]:
    family, parameters = options.family, {}
    for name in family.parameters:
        is_scale = family.has_scale and name == "sigma"
        prior = _or_default(options.sigma_prior, Jeffreys()) if is_scale else family.prior(name)
        parameters[name] = numpyro.sample(name, prior)
    return parameters


def declare_regression(problem: Problem, term: Term) -> None:
    """Make the statements of `regression`. `term` holds the problem's prior, sized for its design."""
    X, y, weights, options = problem.X, problem.y, problem.weights, problem.options
    family, unpenalized = options.family, options.unpenalized
    parameters = _sample_family_parameters(options)
    term.scale, term.sparse = parameters["sigma"] if family.has_scale else 1.0, isinstance(X, SparseDesign)
    beta = declare("", term)
    if unpenalized:
        flat = numpyro.sample("unpenalized", Flat((len(unpenalized),)).to_event(1))
        order = np.r_[np.setdiff1d(np.arange(X.shape[1]), unpenalized), unpenalized]
        beta = jnp.concatenate([beta, flat])[np.argsort(order)]
    eta = times(X, numpyro.deterministic("beta", beta))
    if options.intercept:
        level = numpyro.sample("intercept", _or_default(options.intercept_prior, Flat()))
        eta = eta + level * (X.ones if isinstance(X, CompressedDesign) else 1)
    if problem.offset is not None:
        eta = eta + problem.offset

    with ExitStack() as stack:
        if isinstance(X, CompressedDesign):
            # One more row carries the residual, and each row stands for an equal share of the real ones.
            share = X.rows / (X.shape[0] + 1)
            eta = jnp.append(eta, 0.0) / jnp.sqrt(share)
            y = jnp.append(y, jnp.sqrt(X.residual)) / jnp.sqrt(share)
            stack.enter_context(handlers.scale(scale=share))
        elif weights is not None:
            stack.enter_context(handlers.mask(mask=weights != 0))
            stack.enter_context(handlers.scale(scale=weights + (weights == 0)))
        numpyro.sample("y", family.distribution(eta, parameters, problem.trials), obs=y)
