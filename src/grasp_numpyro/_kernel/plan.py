"""Deciding, from the structure of a model, which update each site gets."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._distributions import Flat, Jeffreys
from .._terms import Term, beta_site, prototype_trace, tagged_sites
from .._updates.state import Spec
from .._warnings import warn
from .dependence import Dependence, dependences
from .reading import BoundModel, form_of, log_density, observations, unwrap

# Beyond this order a Cholesky factorisation in every sweep costs more than conjugate gradients.
LARGEST_FACTORISATION = 4000
# A Pólya–Gamma draw costs in proportion to its count, and large counts make the augmented chain slow.
LARGEST_MEAN_COUNT = 30


class Coefficients(NamedTuple):
    """The key of a term's coefficients among the model's inputs."""

    term: str


@dataclass(frozen=True)
class TermPlan:
    """A term's name, its free sites by role, and all its sites by role."""

    name: str
    spec: Spec
    sites: Mapping[str, str]
    shape: tuple[int, ...]
    scale_inputs: frozenset[Any]


@dataclass(frozen=True)
class Block:
    """The quantities that are jointly Gaussian given the rest.

    Attributes:
        terms: The terms in it.
        normal: Sites with a normal prior.
        flat: Sites with a flat prior.
        likelihood: The sites that depend on it.
        sigma: The site of a noise scale that is drawn with it.
        solver: How it is drawn.
        constant: How much of its linear system no latent value changes: 0 nothing, 1 the design, 2 the
            weighted design too, up to the noise scale, and 3 the target too.
    """

    terms: tuple[TermPlan, ...]
    normal: tuple[str, ...]
    flat: tuple[str, ...]
    likelihood: tuple[str, ...]
    sigma: str | None
    solver: Literal["tall", "wide", "iterative"]
    constant: int


@dataclass(frozen=True)
class Plan:
    """Attributes:
    latent: The shape of every latent site.
    block: What is drawn in closed form.
    other_terms: The terms whose coefficients go to the inner kernel.
    inner: The other sites that go to it.
    likelihood: The sample sites that belong to no term.
    betas: The deterministic sites of the terms' coefficients.
    deterministic: Whether the model has other deterministic sites.
    labels: What updates each latent site, in words.
    """

    latent: Mapping[str, jax.ShapeDtypeStruct]
    block: Block | None
    other_terms: tuple[TermPlan, ...]
    inner: tuple[str, ...]
    likelihood: tuple[str, ...]
    betas: tuple[str, ...]
    deterministic: bool
    discrete: tuple[str, ...]
    labels: Mapping[str, str]

    @property
    def terms(self) -> tuple[TermPlan, ...]:
        return (self.block.terms if self.block else ()) + self.other_terms

    @property
    def needs_inner(self) -> bool:
        return bool(self.inner or self.other_terms)


def counts_suit_augmentation(counts: Any) -> bool:
    """Counts that are not known yet are given the benefit of the doubt."""
    return isinstance(counts, jax.core.Tracer) or bool(np.mean(np.asarray(counts)) <= LARGEST_MEAN_COUNT)


def _is_augmentable(site: Mapping[str, Any], augment: bool | None) -> bool:
    if (form := form_of(site)) is None:
        return False
    if form.draw is None or augment is not None:
        return form.draw is None or bool(augment)
    fn = unwrap(site)[0]
    if isinstance(fn, dist.BinomialLogits):
        return counts_suit_augmentation(fn.total_count)
    return not isinstance(fn, dist.NegativeBinomialLogits) or counts_suit_augmentation(site["value"])


def _obstacle(term: Term, sites: Mapping[str, str], trace: Mapping[str, Any]) -> str | None:
    """Why the term's hierarchy is not the one that the updates are for."""
    hierarchy = term.hierarchy
    expected = {"z"} | {
        role for role, value in hierarchy.quantities().items() if hasattr(value, "distribution")
    }
    expected |= {
        role for role, level in (("log_delta", hierarchy.group), ("log_lambda", hierarchy.local)) if level
    }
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


class _Survey:
    """The static facts of a model, gathered from one abstract run."""

    def __init__(self, bound: BoundModel, augment: bool | None) -> None:
        jax.eval_shape(lambda: self._look(prototype_trace(bound.model, bound.args, bound.kwargs), augment))

    def _look(self, trace: Mapping[str, Any], augment: bool | None) -> None:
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
            self.sparse |= {name} if term.sparse else set()
        self.hierarchy = {site for _, sites in self.terms.values() for site in sites.values()}
        self.others = tuple(name for name in samples if name not in self.hierarchy)
        self.forms = {
            name: form_of(samples[name]) for name in self.others if _is_augmentable(samples[name], augment)
        }
        self.deterministic = {name for name, site in trace.items() if site["type"] == "deterministic"}
        data = {name: observations(samples[name]) for name in self.forms}
        self.rows = {name: found.value.size for name, found in data.items()}
        self.scalar_scale = {
            name for name, found in data.items() if found.scale is None or found.scale.ndim == 0
        }
        self.priors = {name: _prior_kind(samples[name]) for name in self.others if name in self.latent}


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


def _uses(bound: BoundModel, survey: _Survey) -> dict[tuple[Any, str], Dependence]:
    """How every part of the log density outside the hierarchies depends on latent sites and coefficients."""

    def outputs(inputs: dict[Any, Any]) -> dict[Any, Any]:
        coefficients = {key.term: value for key, value in inputs.items() if isinstance(key, Coefficients)}
        reading = bound.read({name: inputs[name] for name in survey.latent}, coefficients)
        found = {
            (Coefficients(name), "scale"): jnp.asarray(reading.terms[name].scale) for name in survey.terms
        }
        for name in survey.others:
            site = reading.sites[name]
            if name in survey.forms:
                found |= {(name, k): v for k, v in observations(site)._asdict().items() if v is not None}  # type: ignore[misc]
            elif survey.priors.get(name) not in ("flat", "jeffreys"):
                found[name, "density"] = log_density(site)  # type: ignore[index]
        return found

    coefficients = {
        Coefficients(name): survey.latent[sites["z"]] for name, (_, sites) in survey.terms.items()
    }
    return dependences(outputs, {**survey.latent, **coefficients})


def _is_gaussian(members: Set[Any], uses: Mapping[tuple[Any, str], Dependence]) -> bool:
    """Whether the members enter the density only through their own priors and affine locations."""
    return all(
        (part == "value" and site in members)
        or (part == "linear" and site not in members and use.is_affine_in(members))
        for (site, part), use in uses.items()
        if use.inputs & members
    )


def _downstream(members: Set[Any], uses: Mapping[tuple[Any, str], Dependence]) -> tuple[str, ...]:
    return tuple(site for (site, part), use in uses.items() if part == "linear" and use.inputs & members)


def _noise_site(survey: _Survey, uses: Any, likelihood: tuple[str, ...]) -> str | None:
    """The one number, if any, that the noise scale of every row is proportional to."""
    scales = [uses.get((site, "scale"), Dependence()) for site in likelihood]
    for name, shape in survey.latent.items():
        if shape.size == 1 and all(scale.is_proportional_to(name) for scale in scales):
            return name
    return None


def _block(survey: _Survey, uses: Any, terms: Mapping[str, TermPlan]) -> Block | None:
    members: set[Any] = set()
    for key in map(Coefficients, terms):
        if _downstream({key}, uses) and _is_gaussian(members | {key}, uses):
            members.add(key)
    if not members:
        return None
    reached = set(_downstream(members, uses))
    for name, kind in survey.priors.items():
        linked = reached.intersection(_downstream({name}, uses))
        if kind in ("normal", "flat") and linked and _is_gaussian(members | {name}, uses):
            members.add(name)
    own = tuple(term for name, term in terms.items() if Coefficients(name) in members)
    normal, flat = (
        tuple(n for n, k in survey.priors.items() if k == kind and n in members)
        for kind in ("normal", "flat")
    )
    likelihood = _downstream(members, uses)

    noise = _noise_site(survey, uses, likelihood)
    scaled = {(site, "scale") for site in (*likelihood, *(Coefficients(term.name) for term in own))}
    conjugate = (
        survey.priors.get(noise) == "jeffreys"  # type: ignore[arg-type]
        and not normal
        and scaled == {key for key, use in uses.items() if noise in use.inputs}
        and all(uses[key].is_proportional_to(noise) for key in scaled)
    )

    def fixed(sites: tuple[str, ...], part: str) -> bool:
        return all(uses.get((site, part), Dependence()).inputs <= members for site in sites)

    common_noise = noise is not None or fixed(likelihood, "scale")
    common_noise |= len(likelihood) == 1 and likelihood[0] in survey.scalar_scale
    steps = [
        all(uses[site, "linear"].has_constant_slope_in(members) for site in likelihood),
        common_noise and fixed(likelihood, "weight") and not any(survey.forms[s].draw for s in likelihood),  # type: ignore[union-attr]
        fixed(likelihood + normal, "linear") and fixed(likelihood, "value"),
        False,
    ]
    rows = sum(survey.rows[site] for site in likelihood)
    columns = sum(int(np.prod(term.shape)) for term in own) + sum(survey.latent[name].size for name in normal)
    solver: Any = "tall" if columns <= rows else "wide"
    if min(rows, columns) > LARGEST_FACTORISATION or any(term.name in survey.sparse for term in own):
        solver = "iterative"
    constant = 0 if solver == "iterative" else steps.index(False)
    return Block(own, normal, flat, likelihood, noise if conjugate else None, solver, constant)


def _labels(survey: _Survey, block: Block | None, terms: Mapping[str, TermPlan]) -> dict[str, str]:
    labels = dict.fromkeys(survey.latent, "inner kernel")
    for term in terms.values():
        for role in term.spec.free - {"z"}:
            labels[term.sites[role]] = "gamma proposal" if role[:2] in ("a_", "b_") else "conditional"
    if block is not None:
        forms = sorted(
            {form.label for site in block.likelihood if (form := survey.forms[site]) and form.draw}
        )
        label = f"Gaussian ({', '.join([block.solver, *forms])})"
        labels |= dict.fromkeys(
            [term.sites["z"] for term in block.terms] + [*block.normal, *block.flat], label
        )
        labels |= {block.sigma: "inverse gamma"} if block.sigma else {}
    return labels


def make_plan(bound: BoundModel, augment: bool | None) -> Plan:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            "ShrinkageGibbs needs float64, because the scales span hundreds of orders of magnitude. Call "
            "`numpyro.enable_x64()` at the start of the program, or run MCMC under `with jax.enable_x64(True):`."
        )
    survey = _Survey(bound, augment)
    reasons = [f"Term {name!r} cannot have Gibbs updates: {why}." for name, why in survey.obstacles.items()]
    if not survey.terms:
        raise ValueError(
            " ".join(reasons) + " Use NUTS for this model."
            if reasons
            else "The model calls neither `linear_term` nor `coefficients`, so there is no hierarchy to update."
        )
    for reason in reasons:
        warn(f"{reason} The inner kernel samples all its sites.", UserWarning)

    uses = _uses(bound, survey)
    for (site, _), use in uses.items():
        if direct := use.inputs & survey.hierarchy:
            raise ValueError(
                f"{site!r} depends on {sorted(direct)} other than through the coefficients, so their "
                "closed-form updates would be wrong. Use NUTS for this model."
            )
    terms = {
        name: TermPlan(
            name, spec, sites, survey.latent[sites["z"]].shape, uses[Coefficients(name), "scale"].inputs
        )
        for name, (spec, sites) in survey.terms.items()
    }
    block = _block(survey, uses, terms)
    other_terms = tuple(term for term in terms.values() if block is None or term not in block.terms)
    for term in other_terms:
        if any(isinstance(key, Coefficients) for key in term.scale_inputs):
            raise ValueError(
                f"The scale of term {term.name!r} depends on another term's coefficients, and its likelihood is "
                "not Gaussian. Multiply the term's result by that scale instead, or use NUTS."
            )
    drawn = {*block.normal, *block.flat, block.sigma} if block else set()
    betas = tuple(site for term in terms.values() if (site := beta_site(term.sites)) in survey.deterministic)
    return Plan(
        latent=survey.latent,
        block=block,
        other_terms=other_terms,
        inner=tuple(name for name in survey.priors if name not in drawn),
        likelihood=survey.others,
        betas=betas,
        deterministic=bool(survey.deterministic.difference(betas)),
        discrete=survey.discrete,
        labels=_labels(survey, block, terms),
    )
