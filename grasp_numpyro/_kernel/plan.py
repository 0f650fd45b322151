"""Deciding, from the structure of a model, which update each site gets."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

import jax

from .._base.warnings import warn
from .._model.terms import beta_site
from .._sampler import native
from .._sampler.schedule import SMALL
from .._sampler.state import Spec
from .dependence import Dependence
from .structure import Coefficients, ModelStructure, find_uses, has_hessian
from .tracing import BoundModel

# Beyond this order a Cholesky factorisation in every sweep costs more than conjugate gradients.
LARGEST_FACTORISATION = 4000
# A chain's state holds a normal approximation of so many coefficients and other values at most.
_MOST_APPROXIMATED_COLUMNS, _MOST_APPROXIMATED_OTHERS = 2048, 64
# Beyond this many coefficients it is costly to learn, and is tried only on dense designs with several rows
# for each.
FEW_APPROXIMATED_COLUMNS, _ROWS_FOR_A_COLUMN = 256, 5


@dataclass(frozen=True)
class TermPlan:
    """A term: its sites by role, the shape of its coefficients, and the inputs that its scale depends on."""

    name: str
    spec: Spec
    sites: Mapping[str, str]
    shape: tuple[int, ...]
    scale_inputs: frozenset[Any]


class Stage(IntEnum):
    """How much of a block's linear system is built. Each stage includes those before it."""

    NOTHING = 0
    DESIGN = 1
    WEIGHTED_DESIGN = 2  # up to the noise scale
    TARGET = 3


@dataclass(frozen=True)
class Block:
    """The quantities that are jointly Gaussian given the rest.

    Attributes:
        terms: The terms in it.
        normal: Sites with a normal prior.
        flat: Sites with a flat prior.
        likelihood: The sites that depend on it.
        sigma: The site of a noise scale that is drawn with it.
        rows: The number of values at those sites.
        solver: How it is drawn.
        constant: The stage up to which no latent value changes its linear system.
    """

    terms: tuple[TermPlan, ...]
    normal: tuple[str, ...]
    flat: tuple[str, ...]
    likelihood: tuple[str, ...]
    sigma: str | None
    rows: int
    solver: Literal["tall", "wide", "iterative"]
    constant: Stage


@dataclass(frozen=True)
class Plan:
    """What updates a model gets.

    Attributes:
        latent: The shape of every latent site.
        block: What is drawn in closed form.
        other_terms: The terms whose coefficients go to the inner kernel.
        inner: The other sites that go to it.
        likelihood: The sample sites that belong to no term.
        betas: The deterministic sites of the terms' coefficients.
        deterministic: Whether the model has other deterministic sites.
        discrete: The latent sites that are discrete.
        bounded: The latent sites whose bounds are arrays.
        varying_domain: The sites whose support or mask depends on latent values.
        labels: What updates each latent site, in words.
        use_engine: Whether the engine runs, in place of the paper's sweep.
        expands: Whether the likelihood of `other_terms` has the second derivatives for block proposals.
        approximated: The unconstrained size of each site outside the terms, if they and all coefficients get
            proposals from a normal approximation.
        rows: The number of values at the sites in `likelihood`.
    """

    latent: Mapping[str, jax.ShapeDtypeStruct]
    block: Block | None
    other_terms: tuple[TermPlan, ...]
    inner: tuple[str, ...]
    likelihood: tuple[str, ...]
    betas: tuple[str, ...]
    deterministic: bool
    discrete: tuple[str, ...]
    bounded: tuple[str, ...]
    varying_domain: frozenset[str]
    labels: Mapping[str, str]
    use_engine: bool
    expands: bool
    approximated: Mapping[str, int] | None
    rows: int

    @property
    def terms(self) -> tuple[TermPlan, ...]:
        return (self.block.terms if self.block else ()) + self.other_terms

    @property
    def columns(self) -> int:
        return _columns(self.terms)

    @property
    def has_diagonal_proposals(self) -> bool:
        """Whether the block is iterative, tall and mostly penalized, and draws σ, as for a large factor."""
        if not (self.use_engine and self.block and self.block.solver == "iterative" and self.block.sigma):
            return False
        normal = sum(self.latent[name].size for name in self.block.normal)
        return normal < _columns(self.block.terms) < self.rows / 2

    @property
    def needs_inner(self) -> bool:
        return bool(self.inner or self.other_terms)


def _columns(terms: Iterable[TermPlan]) -> int:
    return sum(math.prod(term.shape) for term in terms)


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


def _noise_site(structure: ModelStructure, uses: Any, likelihood: tuple[str, ...]) -> str | None:
    """The one number, if any, that the noise scale of every row is proportional to."""
    scales = [uses.get((site, "scale"), Dependence()) for site in likelihood]
    for name, shape in structure.latent.items():
        if shape.size == 1 and all(scale.is_proportional_to(name) for scale in scales):
            return name
    return None


def _block(structure: ModelStructure, uses: Any, terms: Mapping[str, TermPlan]) -> Block | None:
    members: set[Any] = set()
    for key in map(Coefficients, terms):
        if _downstream({key}, uses) and _is_gaussian(members | {key}, uses):
            members.add(key)
    if not members:
        return None
    reached = set(_downstream(members, uses))
    for name, kind in structure.priors.items():
        linked = reached.intersection(_downstream({name}, uses))
        if kind in ("normal", "flat") and linked and _is_gaussian(members | {name}, uses):
            members.add(name)
    own = tuple(term for name, term in terms.items() if Coefficients(name) in members)
    normal, flat = (
        tuple(n for n, k in structure.priors.items() if k == kind and n in members)
        for kind in ("normal", "flat")
    )
    likelihood = _downstream(members, uses)

    noise = _noise_site(structure, uses, likelihood)
    scaled = {(site, "scale") for site in (*likelihood, *(Coefficients(term.name) for term in own))}
    conjugate = (
        structure.priors.get(noise) == "jeffreys"  # type: ignore[arg-type]
        and not normal
        and scaled == {key for key, use in uses.items() if noise in use.inputs}
        and all(uses[key].is_proportional_to(noise) for key in scaled)
    )

    def fixed(sites: tuple[str, ...], part: str) -> bool:
        return all(uses.get((site, part), Dependence()).inputs <= members for site in sites)

    common_noise = noise is not None or fixed(likelihood, "scale")
    common_noise |= len(likelihood) == 1 and likelihood[0] in structure.scalar_scale
    reached_stages = [
        # A masked row is left out of the design.
        fixed(likelihood, "weight")
        and all(uses[s, "linear"].has_constant_slope_in(members) for s in likelihood),
        common_noise and not any(structure.augmentations[s].draw for s in likelihood),  # type: ignore[union-attr]
        fixed(likelihood + normal, "linear") and fixed(likelihood, "value"),
        False,
    ]
    rows = sum(structure.rows[site] for site in likelihood)
    columns = _columns(own) + sum(structure.latent[name].size for name in normal)
    solver: Any = "tall" if columns <= rows else "wide"
    if min(rows, columns) > LARGEST_FACTORISATION or any(term.name in structure.sparse for term in own):
        solver = "iterative"
    constant = Stage.NOTHING if solver == "iterative" else Stage(reached_stages.index(False))
    return Block(own, normal, flat, likelihood, noise if conjugate else None, rows, solver, constant)


def _labels(structure: ModelStructure, block: Block | None, terms: Mapping[str, TermPlan]) -> dict[str, str]:
    labels = dict.fromkeys(structure.latent, "inner kernel")
    for term in terms.values():
        for role in term.spec.free - {"z"}:
            labels[term.sites[role]] = "gamma proposal" if role[:2] in ("a_", "b_") else "conditional"
    if block is not None:
        augmentations = sorted(
            {
                augmentation.label
                for site in block.likelihood
                if (augmentation := structure.augmentations[site]) and augmentation.draw
            }
        )
        label = f"Gaussian ({', '.join([block.solver, *augmentations])})"
        labels |= dict.fromkeys(
            [term.sites["z"] for term in block.terms] + [*block.normal, *block.flat], label
        )
        labels |= {block.sigma: "inverse gamma"} if block.sigma else {}
    return labels


def _approximated(
    bound: BoundModel, structure: ModelStructure, block: Block | None, terms: Mapping[str, TermPlan]
) -> dict[str, int] | None:
    """`Plan.approximated`, for a smooth model of moderate size that is not Gaussian as it stands."""
    sizes = {name: size for name, size in structure.free_sizes.items() if size is not None}
    is_gaussian = (
        block is not None
        and len(block.terms) == len(terms)
        and not any(structure.augmentations[site].draw for site in block.likelihood)  # type: ignore[union-attr]
    )
    affordable = (
        0 if structure.sparse else min(structure.values / _ROWS_FOR_A_COLUMN, _MOST_APPROXIMATED_COLUMNS)
    )
    applies = (
        not is_gaussian
        and not structure.bounded
        and len(sizes) == len(structure.free_sizes)
        and _columns(terms.values()) <= max(FEW_APPROXIMATED_COLUMNS, affordable)
        and sum(sizes.values()) <= _MOST_APPROXIMATED_OTHERS
        and not any(isinstance(key, Coefficients) for term in terms.values() for key in term.scale_inputs)
        and has_hessian(bound, structure, list(terms), list(sizes))
    )
    return sizes if applies else None


def make_plan(
    bound: BoundModel, augment: bool | None, added_moves: bool, *, closed_form: bool = True
) -> Plan:
    """The plan for a model with these arguments. It is a ValueError if no plan would be right.

    Without `closed_form`, every term's coefficients go to the inner kernel.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            "ShrinkageGibbs needs float64, because the scales span hundreds of orders of magnitude. Call "
            "`numpyro.enable_x64()` first, or run MCMC under `with jax.enable_x64(True):`."
        )
    structure = ModelStructure(bound, augment)
    reasons = [
        f"Term {name!r} cannot have Gibbs updates: {why}." for name, why in structure.obstacles.items()
    ]
    if not structure.terms:
        raise ValueError(
            " ".join(reasons) + " Use NUTS for this model."
            if reasons
            else "The model calls neither `linear_term` nor `coefficients`, so it has no hierarchy."
        )
    for reason in reasons:
        warn(f"{reason} The inner kernel samples all its sites.", UserWarning)

    uses = find_uses(bound, structure)
    for (site, _), use in uses.items():
        if direct := use.inputs & structure.hierarchy:
            raise ValueError(
                f"{site!r} depends on {sorted(direct)} other than through the coefficients, so their "
                "closed-form updates would be wrong. Use NUTS for this model."
            )
    terms = {
        name: TermPlan(
            name, spec, sites, structure.latent[sites["z"]].shape, uses[Coefficients(name), "scale"].inputs
        )
        for name, (spec, sites) in structure.terms.items()
    }
    block = _block(structure, uses, terms) if closed_form else None
    other_terms = tuple(term for term in terms.values() if block is None or term not in block.terms)
    for term in other_terms:
        if any(isinstance(key, Coefficients) for key in term.scale_inputs):
            raise ValueError(
                f"The scale of term {term.name!r} depends on another term's coefficients, and its "
                "likelihood is not Gaussian. Multiply the term's result by that scale, or use NUTS."
            )
    drawn = {*block.normal, *block.flat, block.sigma} if block else set()
    betas = tuple(
        site for term in terms.values() if (site := beta_site(term.sites)) in structure.deterministic
    )
    use_engine = added_moves and native.is_available(or_warn=True)
    approximated = _approximated(bound, structure, block, terms) if use_engine else None
    return Plan(
        latent=structure.latent,
        block=block,
        other_terms=other_terms,
        inner=tuple(name for name in structure.priors if name not in drawn),
        likelihood=structure.others,
        betas=betas,
        deterministic=bool(structure.deterministic.difference(betas)),
        discrete=structure.discrete,
        bounded=structure.bounded,
        varying_domain=frozenset(name for name in structure.others if uses[name, "domain"].inputs),
        labels=_labels(structure, block, terms),
        use_engine=use_engine,
        expands=use_engine
        and bool(other_terms)
        and (approximated is None or _columns(terms.values()) > SMALL.block_size)
        and has_hessian(bound, structure, [t.name for t in other_terms]),
        approximated=approximated,
        rows=structure.values,
    )
