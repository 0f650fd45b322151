"""The shrinkage hierarchy as NumPyro statements, tagged so that the kernel can find it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import apply_stack

from .._base.jax_settings import numpy_rules
from .._base.labels import listing
from .._design.base import Design
from .._design.matrices import as_design
from .groups import Groups, as_groups
from .hierarchy import Hierarchy, Level, Shape
from .hyperpriors import Hyperprior
from .laws import LogScale
from .layout import Layout, build_layout
from .priors import Prior, as_prior

TAG = "grasp"
COEFFICIENTS_MESSAGE = "grasp_coefficients"
# The role of the factor exp(−β²/2c²) (Nishimura and Suchard, 2023).
SLAB = "slab"


@dataclass(eq=False)
class CoefficientTerm:
    """One call of `coefficients`. Each of its sites carries `(role, term)` in `infer[TAG]`.

    If the columns differ in spread on purpose, `spreads` has each one's, by which the slab standardises it.
    `positions` are those of the term's columns in its `design`, if the model's one linear predictor is their
    product with the coefficients, plus what does not depend on those.
    """

    hierarchy: Hierarchy
    layout: Layout
    scale: Any
    design: Design | None = None
    groups: Groups | None = None
    columns: tuple[Any, ...] | None = None
    prior: Prior | None = None
    slab: float | None = None
    spreads: Any = None
    positions: np.ndarray | None = None


def structure(
    prior: Prior | None, groups: Groups | None, columns: Sequence[int], rows: float | None
) -> tuple[Hierarchy, Layout]:
    """Fit a prior to the groups of the given columns of X."""
    layout = build_layout(groups, columns)
    return as_prior(prior).resolve(rows, groups.names if groups else None, layout.partition), layout


def _last_axis(values: Array, index: Any) -> Array:
    return jnp.take(values, index, axis=-1, mode="fill", fill_value=0)


def declare(prefix: str, term: CoefficientTerm) -> Array:
    """Sample the term's sites, and return its coefficients.

    The sampled form is z = β / (its prior standard deviation), which exists however far the scales fall.
    """
    hierarchy, layout = term.hierarchy, term.layout

    def site(role: str, fn: dist.Distribution) -> Array:
        return jnp.asarray(numpyro.sample(prefix + role, fn, infer={TAG: (role, term)}))

    def quantity(role: str, value: Shape, sets: int) -> Any:
        """A value with a last axis of length `sets`, or 1 if it is shared."""
        if not isinstance(value, Hyperprior):
            return None if value is None else np.atleast_1d(value)
        if sets:
            return site(role, value.distribution().expand([sets]).to_event(1))
        return site(role, value.distribution())[..., None]

    def scales(role: str, name: str, level: Level, sets: int, owner: Any) -> Array:
        sets = sets if level.per_group else 0
        shapes = [quantity(f"{which}_{name}", getattr(level, which), sets) for which in "ab"]
        a, b = (s if s is None or s.shape[-1] == 1 else _last_axis(s, owner) for s in shapes)
        fn = LogScale(level.law, a, b)
        return site(role, fn.expand((*fn.batch_shape[:-1], len(owner))).to_event(1))

    log_sd = jnp.log(quantity("tau", hierarchy.tau, 0))
    if hierarchy.group is not None:
        log_delta = scales("log_delta", "group", hierarchy.group, layout.groups, np.arange(layout.groups))
        log_sd = log_sd + _last_axis(log_delta, layout.layers).sum(-2)
    if hierarchy.local is not None:
        owner = layout.layers[0] if layout.partition else np.zeros(layout.parts, int)
        log_sd = log_sd + scales("log_lambda", "local", hierarchy.local, layout.partition, owner)
    z = site("z", dist.Normal(0.0, 1.0).expand([layout.parts]).to_event(1))

    # The kernel answers this message with its own values to see how the model uses the coefficients.
    message = {"type": COEFFICIENTS_MESSAGE, "term": term, "value": term.scale * jnp.exp(log_sd) * z}
    parts = apply_stack(message)["value"]
    if term.slab is not None:
        standardised = _by_column(parts / (term.slab * term.scale), layout)
        standardised *= 1.0 if term.spreads is None else term.spreads
        factor = dist.Unit(-jnp.sum(standardised**2, axis=-1) / 2)
        infer = {TAG: (SLAB, term), "is_auxiliary": True}
        numpyro.sample(prefix + SLAB, factor, obs=jnp.empty(factor.shape()), infer=infer)
    return _by_column(parts, layout)


def _by_column(parts: Array, layout: Layout) -> Array:
    if layout.column is None:
        return parts
    return jnp.zeros((*parts.shape[:-1], layout.columns)).at[..., layout.column].add(parts)


def checked_slab(slab: Any) -> float | None:
    """Return a slab's width as a float, or None for no slab."""
    if slab is None:
        return None
    if isinstance(slab, bool) or not isinstance(slab, Real) or not 0 < float(slab) < np.inf:
        raise ValueError(f"slab must be a positive number, such as 2, or None for no slab, not {slab!r}.")
    return float(slab)


def _checked_scale(scale: Any, layout: Layout, slab: float | None) -> Any:
    parts = layout.parts
    if slab is not None and layout.column is not None and jnp.shape(scale)[-1:] not in ((), (1,)):
        raise ValueError("A slab under latent overlap needs one scale for all coefficients, as its unit.")
    if jnp.ndim(scale) and jnp.shape(scale)[-1] not in (1, parts):
        raise ValueError(
            f"scale has shape {jnp.shape(scale)}, but its last axis must have length 1 or {parts}, one for "
            "each coefficient. For a scale for each member of a plate, pass scale[..., None]."
        )
    if not isinstance(scale, jax.Array) and not np.all(np.asarray(scale) > 0):
        raise ValueError(f"scale must be above 0, not {scale!r}.")
    return scale if isinstance(scale, jax.Array) else np.asarray(scale, float)


@numpy_rules()
def coefficients(
    name: str, groups: Any, prior: Prior | None = None, scale: Any = 1.0, *, slab: float | None = None
) -> Array:
    """Sample coefficients under a shrinkage prior, inside a NumPyro model.

    The sites are `name.tau`, `name.log_delta`, `name.log_lambda`, the learned shapes (`name.a_local` and so
    on) and the standard normal `name.z`. The coefficients are the deterministic site `name.beta`.

    Args:
        name: The prefix of the sites' names.
        groups: A label for each coefficient, a mapping `{name: [positions]}` or a `Groups`. For no groups,
            the number of coefficients.
        prior: The prior, by default `GRASP()`.
        scale: A factor of every prior standard deviation, usually the noise scale σ.
        slab: A number c multiplies the prior by exp(−β²/2c²) for each coefficient, in units of `scale`. It is
            the factor `name.slab`, which a prior `Predictive` ignores.

    Returns:
        The coefficients. Inside a plate each member has its own hierarchy, along the leading axes.
    """
    if isinstance(groups, Integral) and int(groups) > 0:
        found, size = None, int(groups)
    elif groups is None or isinstance(groups, Integral) or (found := as_groups(groups, None)) is None:
        raise ValueError("`coefficients` needs groups, or in their place the number of coefficients.")
    else:
        size = 1 + max(max(members) for members in found.members)
    hierarchy, layout = structure(prior, found, range(size), None)
    slab = checked_slab(slab)
    scale = _checked_scale(scale, layout, slab)
    term = CoefficientTerm(hierarchy, layout, scale, groups=found, prior=as_prior(prior), slab=slab)
    return numpyro.deterministic(f"{name}.beta", declare(f"{name}.", term))


def _in_training_order(X: Any, training: Any) -> Any:
    """X with the columns of the training rows, if both are frames and share any names."""
    names, wanted = (list(getattr(each, "columns", ())) for each in (X, training))
    if names == wanted or set(names).isdisjoint(wanted):
        return X
    if missing := [name for name in wanted if name not in names]:
        raise ValueError(f"X lacks the columns {listing(missing)}, which standardize_by has.")
    return X[wanted]


@numpy_rules()
def linear_term(
    name: str,
    X: Any,
    groups: Any = None,
    prior: Prior | None = None,
    scale: Any = 1.0,
    *,
    standardize_by: Any = None,
    slab: float | None = None,
) -> Array:
    """Sample coefficients as `coefficients` does, and return their product with `X`.

    Args:
        name: The prefix of the sites' names.
        X: An array, a data frame or a SciPy sparse matrix. It is used as given, so the prior treats the
            columns alike only if their scales are alike.
        groups: A label for each column, a mapping `{name: [columns]}`, a `Groups`, or None.
        prior: The prior, by default `GRASP()`.
        scale: A factor of every prior standard deviation, usually the noise scale σ.
        standardize_by: The training rows, to centre and scale the columns as `fit` does. Pass the same rows
            when predicting. `name.beta` stays in the units of `X`. Frames' columns are matched by name.
        slab: As for `coefficients`. With `standardize_by` it applies to the standardised coefficients.

    Returns:
        A value for each row, along the last axis.
    """
    X = _in_training_order(X, standardize_by)
    design = as_design(X)
    rows, size = design.shape
    columns = tuple(X.columns) if hasattr(X, "columns") else None
    found = as_groups(groups, range(size) if columns is None else columns)
    reference = None if standardize_by is None else as_design(standardize_by)
    if reference is not None and reference.shape[1] != size:
        raise ValueError(f"standardize_by has {reference.shape[1]} columns, but X has {size}.")
    hierarchy, layout = structure(
        prior, found, range(size), rows if reference is None else reference.shape[0]
    )
    slab = checked_slab(slab)
    scale = _checked_scale(scale, layout, slab)
    term = CoefficientTerm(hierarchy, layout, scale, design, found, columns, as_prior(prior), slab)
    beta = declare(f"{name}.", term)
    if rows > 1 and rows in beta.shape[:-1]:
        raise ValueError(
            f"linear_term({name!r}) is inside a plate of its own {rows} rows, which would give each row its "
            "own coefficients. Call it before the plate."
        )
    if reference is None:
        return design.times(numpyro.deterministic(f"{name}.beta", beta))
    mean, sd = reference.moments()
    varies = sd > 4 * jnp.finfo(sd.dtype).eps * abs(mean)
    beta = numpyro.deterministic(f"{name}.beta", beta * (varies / jnp.where(varies, sd, 1)))
    return design.times(beta) - (beta @ mean)[..., None]


def tagged_sites(trace: Mapping[str, Any]) -> dict[str, tuple[CoefficientTerm, dict[str, str]]]:
    """Each term of a trace by its name, with the name of the site in each role."""
    roles: dict[CoefficientTerm, dict[str, str]] = {}
    for name, site in trace.items():
        if site["type"] == "sample" and TAG in (site.get("infer") or {}):
            role, term = site["infer"][TAG]
            if name.endswith(role):  # `reparam` copies the tag to sites of its own
                roles.setdefault(term, {})[role] = name
    return {term_name(*next(iter(sites.items()))): (term, sites) for term, sites in roles.items()}


def term_name(role: str, site: str) -> str:
    return site.removesuffix(role).removesuffix(".")


def beta_site(sites: Mapping[str, str]) -> str:
    role, site = next(iter(sites.items()))
    return site.removesuffix(role) + "beta"


def _any_value(site: dict[str, Any]) -> Any:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"Plate {site['name']!r} subsamples its rows, but Gibbs updates need them all.")
    if site["type"] != "sample" or site["is_observed"]:
        return None
    fn, sample_shape = site["fn"], site["kwargs"].get("sample_shape", ())
    if fn.support.is_discrete:
        return fn.sample(jax.random.key(0), sample_shape)
    return fn.support.feasible_like(jnp.zeros(fn.shape(sample_shape)))


def prototype_trace(model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """A trace of the model at arbitrary values."""
    return handlers.trace(handlers.substitute(model, substitute_fn=_any_value)).get_trace(*args, **kwargs)


@dataclass(frozen=True)
class TermInfo:
    """What results need to know of a term."""

    groups: Groups | None
    columns: tuple[Any, ...] | None
    size: int
    prior: Prior | None
    design: Design | None
    sites: dict[str, str]


def find_terms(
    model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, TermInfo]:
    """The model's terms by name. `sites` has the deterministic `beta` too."""
    found = {}

    def look() -> None:
        for name, (term, sites) in tagged_sites(prototype_trace(model, args, kwargs)).items():
            sites = {**sites, "beta": beta_site(sites)}
            found[name] = TermInfo(
                term.groups, term.columns, term.layout.columns, term.prior, term.design, sites
            )

    jax.eval_shape(look)
    return found
