"""The model as the inner kernel sees it, with everything that the Gibbs updates own held.

What is held matters. If a term's scale σ moved with z held, the coefficients would move with it, and with β
held and τ too, every coefficient would pin it down. So the product στ is held, which leaves β and z both as
they are. Where τ is not free to follow, β is held.

Coefficients that the inner kernel moves are given to it as w = z √(1 + prior variance × curvature), which is
of order 1 whether the prior or the data dominate.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from .._model.terms import CoefficientTerm
from .plan import Plan, TermPlan
from .sites import read_stack, unstack
from .tracing import BoundModel, TermMessenger

CONDITIONING = "_grasp_conditioning"


class _TermState(NamedTuple):
    """A term as it stands. The curvature is None if its coefficients are held."""

    scale: Any
    sd: Array
    curvature: Any

    def stretch(self, growth: Any = 1.0) -> Any:
        """w/z once the prior standard deviations have grown by this factor."""
        return growth if self.curvature is None else jnp.sqrt(1 + (self.sd * growth) ** 2 * self.curvature)


class Conditioning(NamedTuple):
    """The values on which the inner kernel is conditioned, and each term as it stood at them."""

    plan: Plan
    values: Mapping[str, Array]
    terms: Mapping[str, _TermState]


def conditioning_at(
    plan: Plan, bound: BoundModel, values: Mapping[str, Array], curvature: Array
) -> Conditioning:
    """`curvature` has an entry for each coefficient that the inner kernel moves."""
    trace = bound.trace(values)
    curvatures = unstack(curvature, [term.shape for term in plan.other_terms])
    by_term = {term.name: part for term, part in zip(plan.other_terms, curvatures, strict=True)}
    terms = {}
    for term in plan.terms:
        stack, scales, _ = read_stack([term], trace)
        sd = stack.sd(scales).reshape(term.shape)
        terms[term.name] = _TermState(trace.terms[term.name].scale, sd, by_term.get(term.name))
    return Conditioning(plan, values, terms)


def inner_coefficients(conditioning: Conditioning) -> dict[str, Array]:
    """w, by the site of z."""
    return {
        t.sites["z"]: conditioning.values[t.sites["z"]] * conditioning.terms[t.name].stretch()
        for t in conditioning.plan.other_terms
    }


def _tau_follows(term: TermPlan, scale: Any) -> bool:
    prior = term.spec.hyperprior("tau")
    return (
        bool(term.scale_inputs)
        and prior is not None
        and not prior.is_bounded
        and np.shape(scale)[-1:] in ((), (1,))
    )


class _Condition(TermMessenger):
    """Rewrites the terms' sites, and notes the values of τ and z that the inner kernel's values imply."""

    def __init__(self, conditioning: Conditioning) -> None:
        self.conditioning = conditioning
        self.terms = {term.name: term for term in conditioning.plan.terms}
        self.implied: dict[str, Array] = {}
        self.coefficients: dict[str, Array] = {}
        self.log_jacobian: Any = 0.0
        super().__init__()

    def _growth(self, name: str, term: CoefficientTerm) -> tuple[Any, Any]:
        """The growth of the term's scale, split into what τ takes up and what z does."""
        plan = self.terms[name]
        growth = term.scale / self.conditioning.terms[name].scale if plan.scale_inputs else 1.0
        return (growth, 1.0) if _tau_follows(plan, term.scale) else (None, growth)

    def on_site(self, name: str, role: str, term: CoefficientTerm, msg: Any) -> None:
        if name not in self.terms or msg["is_observed"]:
            return
        plan, value = self.terms[name], self.conditioning.values[msg["name"]]
        for_tau, for_z = self._growth(name, term)
        if role == "z":
            width = jnp.broadcast_to(self.conditioning.terms[name].stretch(for_z), plan.shape)
            msg["fn"] = dist.Normal(0.0, width).to_event(1)
            if plan in self.conditioning.plan.other_terms:
                return
        elif role == "tau" and for_tau is not None:
            value = self.implied[msg["name"]] = (value[..., None] / for_tau)[..., 0]
            self.log_jacobian += jnp.sum(jnp.log(value))
        else:
            msg["fn"] = msg["fn"].mask(False)
        msg["value"], msg["is_observed"] = value, True

    def postprocess_message(self, msg: Any) -> None:
        for term, name in self.names.items():
            if name in self.terms and msg.get("name") == self.terms[name].sites["z"]:
                before, growth = self.conditioning.terms[name], self._growth(name, term)[1]
                z = self.implied[msg["name"]] = msg["value"] / before.stretch(growth)
                self.coefficients[name] = before.sd * (
                    msg["value"] if before.curvature is None else growth * z
                )

    def on_coefficients(self, name: str, msg: Any) -> None:
        msg["value"] = self.coefficients.get(name, msg["value"])


def _run(model: Callable[..., Any], conditioning: Conditioning, args: Any, kwargs: Any) -> _Condition:
    block = conditioning.plan.block
    drawn = () if block is None else (*block.normal, *block.flat, *filter(None, [block.sigma]))
    handler = _Condition(conditioning)
    with handler:
        handlers.condition(model, data={name: conditioning.values[name] for name in drawn})(*args, **kwargs)
    return handler


def conditioned_model(model: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """The model that the inner kernel samples. Its `Conditioning` comes as a keyword argument."""
    conditioning = kwargs.pop(CONDITIONING)
    numpyro.factor("_grasp_jacobian", _run(model, conditioning, args, kwargs).log_jacobian)


def implied_values(
    bound: BoundModel, conditioning: Conditioning, moved: Mapping[str, Array]
) -> dict[str, Array]:
    """The model's own values after the inner kernel has moved its sites."""
    with handlers.substitute(data=dict(moved)):
        implied = _run(bound.model, conditioning, bound.args, bound.kwargs).implied
    return {**conditioning.values, **moved, **implied}
