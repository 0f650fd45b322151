"""The Gibbs updates in the form that NumPyro's own `HMCGibbs` takes."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.infer.util import log_density

from .._base import random
from .._base.jax_settings import numpy_rules
from .._model.terms import prototype_trace
from .._sampler.slice import slice_step
from .checks import checked_plan
from .conditioning import CONDITIONING, conditioned_model, conditioning_at, implied_values
from .plan import Plan
from .steps import Tunings, constant_system, gibbs_steps
from .tracing import BoundModel


def _slice_site(
    key: Array, plan: Plan, bound: BoundModel, values: Mapping[str, Array], name: str
) -> dict[str, Array]:
    """Slice sample the log of a positive scalar site, with the terms held as they are for NUTS."""
    conditioning = conditioning_at(plan, bound, values, jnp.zeros(0))
    others = {site: values[site] for site in plan.inner}

    def target(t: Array) -> Array:
        arguments = (bound.model, *bound.args), {**bound.kwargs, CONDITIONING: conditioning}
        return log_density(conditioned_model, *arguments, {**others, name: jnp.exp(t)})[0] + t

    return implied_values(
        bound,
        conditioning,
        {**others, name: jnp.exp(slice_step(key, target, jnp.log(values[name]), jnp.array(4.0)))},
    )


@numpy_rules()
def gibbs_updates(
    model: Callable[..., Any], *args: Any, **kwargs: Any
) -> tuple[Callable[..., Any], list[str]]:
    """The updates of `ShrinkageGibbs`, for a `HMCGibbs` or `Gibbs` kernel of your own.

    The likelihood must be Gaussian in every term's coefficients, at once or after augmentation. A positive
    scalar site that a term's `scale` depends on is taken over too, since NUTS would hardly move it with the
    standardised coefficients held. It needs float64.

    Args:
        model: A NumPyro model.
        *args: The arguments that `MCMC.run` will pass to it. The updates are bound to these data.
        **kwargs: Its keyword arguments.

    Returns:
        `gibbs_fn` and `gibbs_sites`, as in `HMCGibbs(NUTS(model), *gibbs_updates(model, X, y))`.
    """
    bound = BoundModel(model, args, kwargs)
    plan = checked_plan(bound, augment=None, added_moves=True)
    if plan.other_terms:
        raise ValueError(
            f"The likelihood is not Gaussian in term {plan.other_terms[0].name!r}. Its scales and its "
            "coefficients cannot be split between a `gibbs_fn` and NUTS: use ShrinkageGibbs(model)."
        )
    trace = prototype_trace(model, args, kwargs)
    scales = [
        name
        for name in plan.inner
        if any(name in term.scale_inputs for term in plan.terms)
        and trace[name]["fn"].support is constraints.positive
        and plan.latent[name].shape == ()
    ]
    sites = [name for name in plan.latent if name not in plan.inner or name in scales]
    known, tunings = jax.jit(lambda: constant_system(plan, bound))(), Tunings.start(plan)

    @numpy_rules()
    def gibbs_fn(
        rng_key: Array, gibbs_sites: Mapping[str, Array], hmc_sites: Mapping[str, Array]
    ) -> dict[str, Array]:
        sweep_key, *scale_keys = random.split(rng_key, 1 + len(scales))
        given = {**hmc_sites, **gibbs_sites}
        values = {name: given[name] for name in plan.latent}
        # There is no state to keep tuning in, so every sweep measures afresh what it needs.
        values, _, _ = gibbs_steps(sweep_key, plan, bound, values, known, tunings, jnp.ones(()))
        for key, name in zip(scale_keys, scales, strict=True):
            values = _slice_site(key, plan, bound, values, name)
        return {name: values[name] for name in sites}

    return gibbs_fn, sites
