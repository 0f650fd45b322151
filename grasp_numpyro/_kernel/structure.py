"""The static facts of a model: its sites, its terms, and what depends on what."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints

from .._model.distributions import Flat, Jeffreys
from .._model.terms import SLAB, CoefficientTerm, prototype_trace, tagged_sites
from .._sampler.state import Spec
from .dependence import Dependence, dependences
from .tracing import BoundModel, has_array_support, log_density, observations, site_augmentation, unwrap


class Coefficients(NamedTuple):
    """The key of a term's coefficients among the model's inputs."""

    term: str


def _is_augmentable(site: Mapping[str, Any], augment: bool | None) -> bool:
    if (augmentation := site_augmentation(site)) is None:
        return False
    if augmentation.draw is None or augment is not None:
        return augmentation.draw is None or bool(augment)
    shape = augmentation.shape and getattr(unwrap(site)[0], augmentation.shape)
    return augmentation.pays(site["value"], shape, None)


def _obstacle(term: CoefficientTerm, sites: Mapping[str, str], trace: Mapping[str, Any]) -> str | None:
    """Why the term's hierarchy is not the one that the updates are for."""
    hierarchy = term.hierarchy
    expected = {"z"} | {
        role for role, value in hierarchy.quantities().items() if hasattr(value, "distribution")
    }
    expected |= {
        role for role, level in (("log_delta", hierarchy.group), ("log_lambda", hierarchy.local)) if level
    }
    expected |= {SLAB} if term.slab else set()
    if missing := expected - set(sites):
        return f"its {', '.join(sorted(missing))} is hidden or reparametrised"
    if trace[sites["z"]]["is_observed"]:
        return "its z is conditioned on"
    if any(unwrap(trace[site])[1] is not None for site in sites.values()):
        return "its prior is masked or scaled"
    if any(trace[site].get("_control_flow_done") for site in sites.values()):
        return "it is inside `scan` or `cond`"
    batch = jnp.shape(trace[sites["z"]]["value"])[:-1]
    if np.broadcast_shapes(jnp.shape(term.scale)[:-1], batch) != batch:
        return "its scale has axes that no plate declares"
    return None


class ModelStructure:
    """The static facts of a model, gathered from one abstract run."""

    def __init__(self, bound: BoundModel, augment: bool | None) -> None:
        jax.eval_shape(lambda: self._read(prototype_trace(bound.model, bound.args, bound.kwargs), augment))

    def _read(self, trace: Mapping[str, Any], augment: bool | None) -> None:
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        self.latent = {
            name: jax.ShapeDtypeStruct(jnp.shape(site["value"]), jnp.result_type(site["value"]))
            for name, site in samples.items()
            if not site["is_observed"]
        }
        self.discrete = tuple(name for name in self.latent if samples[name]["fn"].support.is_discrete)
        self.terms: dict[str, tuple[Spec, dict[str, str]]] = {}
        self.sparse, self.obstacles = set(), {}
        for name, (term, sites) in tagged_sites(trace).items():
            if obstacle := _obstacle(term, sites, trace):
                self.obstacles[name] = obstacle
                continue
            free = frozenset(role for role, site in sites.items() if site in self.latent)
            self.terms[name] = Spec(term.hierarchy, free), sites
            self.sparse |= {name} if term.design is not None and term.design.is_sparse else set()
        self.hierarchy = {site for _, sites in self.terms.values() for site in sites.values()}
        self.others = tuple(name for name in samples if name not in self.hierarchy)
        self.values = sum(jnp.size(samples[name]["value"]) for name in self.others)
        self.augmentations = {
            name: site_augmentation(samples[name])
            for name in self.others
            if _is_augmentable(samples[name], augment)
        }
        self.deterministic = {name for name, site in trace.items() if site["type"] == "deterministic"}
        data = {name: observations(samples[name]) for name in self.augmentations}
        self.rows = {name: found.value.size for name, found in data.items()}
        self.scalar_scale = {
            name for name, found in data.items() if found.scale is None or found.scale.ndim == 0
        }
        self.bounded = tuple(n for n in self.others if n in self.latent and has_array_support(samples[n]))
        self.free_sizes = {n: _free_size(samples[n]) for n in self.others if n in self.latent}
        self.priors = {name: _prior_kind(samples[name]) for name in self.others if name in self.latent}


def _free_size(site: Mapping[str, Any]) -> int | None:
    """The number of a site's unconstrained values, or None if it has no such form, as a discrete one."""
    support = site["fn"].support
    # Under `scale` or `mask`, NUTS weighs a transform's Jacobian too, so only it can say what the target is.
    if unwrap(site)[1] is not None and getattr(support, "base_constraint", support) is not constraints.real:
        return None
    try:
        return math.prod(biject_to(support).inverse_shape(jnp.shape(site["value"])))
    except NotImplementedError:
        return None


def _prior_kind(site: Mapping[str, Any]) -> str | None:
    fn, weight = unwrap(site)
    if weight is not None or site.get("_control_flow_done"):
        return None
    support = getattr(fn.support, "base_constraint", fn.support)
    if type(fn) is Flat or (type(fn) is dist.ImproperUniform and support is constraints.real):
        return "flat"
    if type(fn) is Jeffreys and jnp.size(site["value"]) == 1:
        return "jeffreys"
    return "normal" if type(fn) is dist.Normal else None


def find_uses(bound: BoundModel, structure: ModelStructure) -> dict[tuple[Any, str], Dependence]:
    """How every part of the log density outside the hierarchies depends on latent sites and coefficients.

    A key is a site and a part of it: a field of its `Observations` if it has those, or else `"density"`.
    `"domain"` stands for its support and its mask.
    """

    def outputs(inputs: dict[Any, Any]) -> dict[Any, Any]:
        coefficients = {key.term: value for key, value in inputs.items() if isinstance(key, Coefficients)}
        trace = bound.trace({name: inputs[name] for name in structure.latent}, coefficients)
        found = {
            (Coefficients(name), "scale"): jnp.asarray(trace.terms[name].scale) for name in structure.terms
        }
        for name in structure.others:
            site = trace.sites[name]
            if name in structure.augmentations:
                found |= {(name, k): v for k, v in observations(site)._asdict().items() if v is not None}  # type: ignore[misc]
            elif structure.priors.get(name) not in ("flat", "jeffreys"):
                found[name, "density"] = log_density(site)  # type: ignore[index]
            domain = jax.tree.leaves([site["fn"].support, unwrap(site)[1]])
            found[name, "domain"] = sum(map(jnp.sum, domain), jnp.zeros(()))  # type: ignore[index]
        return found

    coefficients = {
        Coefficients(name): structure.latent[sites["z"]] for name, (_, sites) in structure.terms.items()
    }
    return dependences(outputs, {**structure.latent, **coefficients})


def has_hessian(
    bound: BoundModel, structure: ModelStructure, terms: Sequence[str], sites: Sequence[str] = ()
) -> bool:
    """Whether JAX can differentiate the log density twice in these terms' coefficients and these sites.

    A likelihood that calls other code, and gives its gradient by `custom_vjp`, cannot be.
    """

    def log_likelihood(moving: tuple[dict[str, Any], dict[str, Any]], values: dict[str, Any]) -> Any:
        return bound.trace(values | moving[1], moving[0]).log_density(structure.others)

    def along_itself(moving: Any, values: dict[str, Any]) -> Any:
        return jax.jvp(lambda moving: jax.grad(log_likelihood)(moving, values), [moving], [moving])

    coefficients = {name: structure.latent[structure.terms[name][1]["z"]] for name in terms}
    try:
        jax.eval_shape(
            along_itself, (coefficients, {name: structure.latent[name] for name in sites}), structure.latent
        )
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
