"""The regression model that `fit` runs."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from scipy.linalg import helmert

from .._base.jax_settings import numpy_rules
from .._design.matrices import as_design
from .._families.partial_likelihood import PartialLikelihood
from .._families.table import get_family, refuse_idle_row_options
from .distributions import Flat, FlatZeroSum, Jeffreys
from .hyperpriors import Hyperprior
from .options import PRECISION, ModelOptions
from .priors import Prior, as_prior
from .problem import Problem
from .random_effects import PREFIX, declare_random_effects, report_covariances
from .row_arguments import by_row, read_categories, read_risk_sets
from .terms import CoefficientTerm, checked_slab, declare
from .unpenalized import in_units


def _or_default(prior: Any, default: dist.Distribution) -> dist.Distribution:
    if prior is None:
        return default
    return prior.distribution() if isinstance(prior, Hyperprior) else prior


@numpy_rules()
def regression(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    prior: Prior | None = None,
    family: str = "gaussian",
    unpenalized: Any = (),
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    event: Any = None,
    entry: Any = None,
    strata: Any = None,
    categories: Sequence[Any] | None = None,
    sigma_prior: dist.Distribution | None = None,
    intercept_prior: dist.Distribution | None = None,
    slab: float | None = None,
) -> None:
    """The NumPyro model behind `fit`. It takes `X` as given, whereas `fit` standardises it first.

    The sites are those of `coefficients` without a prefix, with `intercept`, `sigma`, `df`, `dispersion`,
    `cutpoints` and `unpenalized` where they apply, and the response `y`. An improper prior has no draws, so
    under a prior `Predictive` it gives `sigma` = 1 and 0 for the intercept and the flat coefficients.
    Survival times are sampled with a baseline hazard of 1.

    Args:
        X: An array, a data frame or a SciPy sparse matrix.
        y: The response, or None to sample it.
        groups: A label for each column, a mapping `{name: [columns]}`, a `Groups`, or None.
        prior: The shrinkage prior, by default `GRASP()`.
        family: The name of the response's family.
        unpenalized: Columns whose coefficients have a flat prior, or `{column: distribution}` with None for
            flat. The proper priors are the sites `unpenalized.0`, `unpenalized.1` and so on.
        intercept: Whether there is an intercept.
        weights: Powers of the rows' likelihoods.
        offset: Added to the linear predictor.
        trials: The numbers of trials of a binomial response.
        event: For survival times, 1 for an event and 0 for a censored time.
        entry: For survival times, when each row came to be at risk.
        strata: For survival times, a label for each row. Each stratum has its own baseline hazard.
        categories: The classes or grades in order. The default is those of `y`.
        sigma_prior: The prior of σ, by default proportional to 1/σ.
        intercept_prior: The prior of the intercept, by default flat.
        slab: The width of a slab on the penalized coefficients, as for `coefficients`.
    """
    design = as_design(X)
    rows, size = design.shape
    columns = tuple(X.columns) if hasattr(X, "columns") else None
    refuse_idle_row_options(get_family(family), offset=offset, event=event, entry=entry, strata=strata)
    chosen, y = read_categories(get_family(family), y, categories)
    # Not `from_arguments`: inside another model, the priors may hold the values of other sites.
    options = ModelOptions(
        prior=as_prior(prior),
        family=chosen,
        intercept=intercept,
        sigma_prior=sigma_prior,
        intercept_prior=intercept_prior,
        slab=checked_slab(slab),
    ).with_groups(range(size) if columns is None else columns, groups, unpenalized, describe=False)
    weights = by_row(weights, rows, "weights")
    count = design.rows
    if weights is not None:
        count = np.broadcast_to(weights, rows).sum() if isinstance(weights, np.ndarray) else weights.sum()
    hierarchy, layout = options.structure(size, count)
    y, offset, trials = (
        by_row(y, rows, "y"),
        by_row(offset, rows, "offset"),
        by_row(trials, rows, "trials"),
    )
    risk_sets = None
    if chosen.is_survival and y is not None:
        risk_sets = read_risk_sets(chosen, y, weights=weights, event=event, entry=entry, strata=strata)
    declare_regression(
        Problem(design, y, options, weights, offset, trials, risk_sets),
        CoefficientTerm(hierarchy, layout, 1.0, groups=options.groups, columns=columns, prior=options.prior),
    )


def _sample_family_parameters(options: ModelOptions) -> dict[str, Any]:
    family, parameters = options.family, {}
    for name in family.parameters:
        is_scale = family.has_scale and name == "sigma"
        prior = _or_default(options.sigma_prior, Jeffreys()) if is_scale else family.prior(name)
        if is_scale and options.sigma_prior is not None and options.weight_type == PRECISION:
            prior = in_units(prior, options.mean_precision**-0.5, ())
        parameters[name] = numpyro.sample(name, prior)
    return parameters


def _all_coefficients(term: CoefficientTerm, problem: Problem) -> Any:
    """β for every column, and for every category if each has its own.

    Adding the same to all categories changes no probability. So their coefficients are centred, and those
    with a flat prior are sampled as contrasts.
    """
    options, unshrunk = problem.options, problem.unshrunk
    shape, flat = options.family.predictor_shape, options.flat
    penalized = declare("", term) if term.layout.parts else jnp.zeros(0)
    parts = [penalized.reshape(*shape, len(penalized) // shape[0]) if shape else penalized]
    order = [options.penalized(problem.X.shape[1])]
    if options.random:
        effects, roots = declare_random_effects(options.random, shape, term.scale, problem.X, problem.origins)
        parts.append(effects)
        order.append(tuple(options.random_columns))
    sharing: dict[Any, list[int]] = {}
    for column, prior in options.own_priors.items():
        sharing.setdefault(prior, []).append(column)
    for k, (prior, columns) in enumerate(sharing.items()):
        factor = None if problem.units is None else problem.units[np.array(columns)]
        fn = in_units(_or_default(prior, Flat()), factor, (*shape, len(columns)))
        parts.append(numpyro.sample(f"unpenalized.{k}", fn.to_event(len(shape) + 1)))
        order.append(tuple(columns))
    if shape:
        parts = [part - part.mean(axis=0) for part in parts]
    if len(parts) == 1 and not options.unpenalized:
        return parts[0]
    if count := len(flat) + (0 if unshrunk is None else len(unshrunk)):
        size = (*(categories - 1 for categories in shape), count)
        free = numpyro.sample("unpenalized", Flat(size).to_event(len(size)))
        free = helmert(*shape).T @ free if shape else free
        parts.append(free[..., : len(flat)])
    beta = jnp.concatenate(parts, -1)[..., np.argsort(sum(order, ()) + flat)]
    added: Any = None if unshrunk is None else free[..., len(flat) :] @ unshrunk
    if options.random:
        report_covariances(options.random, roots, problem.units, unshrunk, added)
    if unshrunk is None:
        return beta
    # The flat prior would absorb any value of a spanned coefficient, but rounding would not.
    return jnp.where(problem.spanned, 0.0, beta) + added


def is_reported(site: str) -> bool:
    """Whether a result holds a site's draws. Those that only make up β are left out."""
    return site.partition(".")[0] not in ("z", "unpenalized", PREFIX)


def _intercept_prior(options: ModelOptions) -> dist.Distribution:
    prior, shape = _or_default(options.intercept_prior, Flat()), options.family.predictor_shape
    if not shape:
        return prior
    return FlatZeroSum((), shape) if options.flat_intercept else prior.expand(shape).to_event(1)


def declare_regression(problem: Problem, term: CoefficientTerm) -> None:
    """Make the statements of `regression`. `term` holds the problem's prior, sized for its design."""
    X, y, weights, options = problem.X, problem.y, problem.weights, problem.options
    family = options.family
    parameters = _sample_family_parameters(options)
    term.scale = parameters["sigma"] if family.has_scale else 1.0
    term.design, term.slab = X, options.slab
    if problem.spreads is not None:
        term.spreads = jnp.resize(problem.spreads, (term.layout.columns,))  # once for each linear predictor
    if not family.predictor_shape and problem.unshrunk is None:
        term.positions = np.array(options.penalized(X.shape[1]), int)
    beta = _all_coefficients(term, problem)
    eta = X.times(numpyro.deterministic("beta", beta)).T
    if options.intercept:
        level = numpyro.sample("intercept", _intercept_prior(options))
        eta = eta + X.constant(level)
    if problem.offset is not None:
        eta = eta + problem.offset
    if problem.risk_sets is not None:
        numpyro.sample("y", PartialLikelihood(eta, problem.risk_sets), obs=y)
        return

    with ExitStack() as stack:
        eta, y = stack.enter_context(X.observing(eta, y))
        if weights is not None and options.weight_type == PRECISION and not family.fits_from_moments:
            # Gaussian precisions that average 1 are powers of the likelihood, and need no case of their own.
            parameters = dict(family.at_precision(parameters, weights))
        elif weights is not None:
            stack.enter_context(handlers.mask(mask=weights != 0))
            stack.enter_context(handlers.scale(scale=weights + (weights == 0)))
        numpyro.sample("y", family.distribution(eta, parameters, problem.trials), obs=y)
