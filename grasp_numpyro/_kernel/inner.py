"""The inner kernel, run on the model as `conditioning.py` rewrites it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to
from numpyro.infer import HMC, Gibbs
from numpyro.infer.gibbs import with_conditioning
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn

from .conditioning import CONDITIONING, Conditioning, conditioned_model, implied_values, inner_coefficients
from .plan import Plan
from .tracing import BoundModel


class InnerKernel:
    """A user's kernel, for the sites that a plan leaves to it. It is a ValueError if it cannot move them."""

    def __init__(self, given: MCMCKernel, plan: Plan, num_warmup: Any) -> None:
        is_hmc, moving = isinstance(given, HMC), sorted(plan.varying_domain.intersection(plan.bounded))
        if is_hmc and plan.discrete:
            raise ValueError(
                f"The latent sites {list(plan.discrete)} are discrete, which NUTS cannot move. Observe "
                "them, sum them out, or pass inner_kernel=DiscreteHMCGibbs(NUTS(model))."
            )
        if plan.other_terms and not is_hmc:
            raise ValueError(
                f"The likelihood is not Gaussian in term {plan.other_terms[0].name!r}, so its "
                "coefficients need NUTS or HMC as the inner kernel."
            )
        if moving and not is_hmc:
            raise ValueError(
                f"The bounds of {moving} depend on other sites, so they need NUTS or HMC as the inner kernel."
            )
        self._given, self._kernel = given, _conditioned(given)
        self._bounded = plan.bounded if is_hmc else ()
        self._shared = self._bounded if plan.approximated is None else plan.inner
        # These keep arrays from their `init`, which are valid only in the program that traced it.
        keeps_arrays = getattr(given, "_find_heuristic_step_size", False) if is_hmc else plan.bounded
        self._num_warmup = num_warmup if keeps_arrays else None

    def start(
        self,
        key: Array,
        num_warmup: Any,
        bound: BoundModel,
        conditioning: Conditioning,
        given: Mapping[str, Array],
    ) -> tuple[Any, dict[str, Array]]:
        """A first state, with the unconstrained values `given`, and the constrained values of its sites."""
        arguments = _arguments(bound, conditioning)
        state = self._kernel.init(key, num_warmup, None, *arguments)
        if given:
            state = self._kernel.init(key, num_warmup, {**state.z, **given}, *arguments)
        return state, self._constrained(self._kernel, state, arguments)

    def step(
        self, key: Array, state: Any, bound: BoundModel, conditioning: Conditioning
    ) -> tuple[Any, dict[str, Array]]:
        """The next state, and the values of all the model's latent sites."""
        kernel, arguments = self._kernel, _arguments(bound, conditioning)
        if self._num_warmup is not None:
            kernel = _conditioned(self._given)
            kernel.init(key, self._num_warmup, None, *arguments)
        z = {**state.z, **inner_coefficients(conditioning)}
        # The other updates may have moved these values, or their bounds.
        sites = bound.trace(conditioning.values).sites if self._shared else {}
        for name in self._shared:
            free = biject_to(sites[name]["fn"].support).inv(sites[name]["value"])
            z[name] = jnp.where(jnp.isfinite(free), free, z[name])
        state = kernel.sample(_refreshed(kernel, state._replace(z=z, rng_key=key), *arguments), *arguments)
        return state, implied_values(bound, conditioning, self._constrained(kernel, state, arguments))

    def _constrained(self, kernel: Any, state: Any, arguments: tuple[Any, Any]) -> dict[str, Array]:
        if self._bounded:
            # The kernel's own function overlooks some bounds that depend on other sites.
            return constrain_fn(kernel.model, *arguments, state.z)
        values = kernel.get_constrain_fn(*arguments)(state.z)
        return {name: values[name] for name in state.z}


def _refreshed(kernel: Any, state: Any, args: Any, kwargs: Any) -> Any:
    """The state with its energies and gradients computed anew, since the Gibbs updates changed the target.

    NumPyro's `Gibbs.refresh` does nothing, and its `sample` refreshes a block only if another block moved.
    """
    if not isinstance(kernel, Gibbs):
        return kernel.refresh(state, args, kwargs)
    values, block_states = kernel.get_constrain_fn(args, kwargs)(state.z), []
    for (block, _), own in zip(kernel.blocks, state.block_states, strict=True):
        others = {name: x for name, x in values.items() if name not in getattr(own, block.sample_field)}
        block_states.append(_refreshed(block, own, args, with_conditioning(kwargs, others)))
    return state._replace(block_states=tuple(block_states))


def _conditioned(kernel: MCMCKernel) -> Any:
    return kernel.wrap_model(lambda model: partial(conditioned_model, model))


def _arguments(bound: BoundModel, conditioning: Conditioning) -> tuple[Any, Any]:
    return bound.args, {**bound.kwargs, CONDITIONING: conditioning}
