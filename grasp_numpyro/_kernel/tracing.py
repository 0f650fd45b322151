"""Running a model at given values, and reading its sites."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from .._families.augmentation import Augmentation, Observations
from .._families.table import augmentation_of
from .._model.terms import COEFFICIENTS_MESSAGE, TAG, CoefficientTerm, term_name


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class TermMessenger(Messenger):
    """A handler that knows each term by the name that its sites have here, under any `scope`."""

    def __init__(self) -> None:
        self.names: dict[CoefficientTerm, str] = {}
        super().__init__()

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and TAG in (msg.get("infer") or {}):
            role, term = msg["infer"][TAG]
            if msg["name"].endswith(role):
                self.on_site(self.names.setdefault(term, term_name(role, msg["name"])), role, term, msg)
        elif msg["type"] == COEFFICIENTS_MESSAGE and msg["term"] in self.names:
            self.on_coefficients(self.names[msg["term"]], msg)

    def on_site(self, name: str, role: str, term: CoefficientTerm, msg: Any) -> None: ...

    def on_coefficients(self, name: str, msg: Any) -> None: ...


class _SetCoefficients(TermMessenger):
    def __init__(self, coefficients: Mapping[str, Array]) -> None:
        self.coefficients = coefficients
        self.terms: dict[str, CoefficientTerm] = {}
        super().__init__()

    def on_coefficients(self, name: str, msg: Any) -> None:
        self.terms[name] = msg["term"]
        msg["value"] = self.coefficients.get(name, msg["value"])


class ModelTrace(NamedTuple):
    """The sites of one run of a model, and its terms, by name."""

    sites: Mapping[str, Any]
    terms: Mapping[str, CoefficientTerm]

    def log_density(self, names: Iterable[str]) -> Array:
        """The log density of these sample sites together."""
        return sum((log_density(self.sites[name]) for name in names), jnp.zeros(()))


@dataclass(frozen=True)
class BoundModel:
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    @property
    def is_traced(self) -> bool:
        return is_traced((self.args, self.kwargs))

    def has_same_arguments(self, other: "BoundModel | None") -> bool:
        """Whether the other's arguments are the same objects."""
        if other is None:
            return False
        (own, tree), (others, other_tree) = (jax.tree.flatten((b.args, b.kwargs)) for b in (self, other))
        return operator.eq(tree, other_tree) and all(map(operator.is_, own, others))

    def trace(self, values: Mapping[str, Any], coefficients: Mapping[str, Array] | None = None) -> ModelTrace:
        """Run it at the latent values. A term named in `coefficients` returns those instead of its own."""
        setter = _SetCoefficients(coefficients or {})
        with handlers.trace() as sites, setter:
            handlers.substitute(self.model, data=dict(values))(*self.args, **self.kwargs)
        return ModelTrace(sites, setter.terms)


def unwrap(site: Mapping[str, Any]) -> tuple[Any, Any]:
    """A site's distribution without its wrappers, and the power of each value's density (None for 1)."""
    fn, weight = site["fn"], None

    def times(factor: Any) -> Array:
        factor = jnp.reshape(jnp.asarray(factor, float), jnp.shape(factor) + (1,) * len(fn.event_shape))
        return factor if weight is None else weight * factor

    if site["scale"] is not None:
        weight = times(site["scale"])
    while type(fn) in (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            weight = times(fn._mask)
        fn = fn.base_dist
    return fn, weight


def site_augmentation(site: Mapping[str, Any]) -> Augmentation | None:
    return augmentation_of(unwrap(site)[0])


def observations(site: Mapping[str, Any]) -> Observations:
    """An augmentable site's values and parameters. A scale common to all values stays a scalar."""
    fn, weight = unwrap(site)
    augmentation = augmentation_of(fn)
    assert augmentation is not None
    shape = jnp.broadcast_shapes(
        jnp.shape(site["value"]), site["fn"].shape(), () if weight is None else weight.shape
    )

    def vector(array: Any) -> Any:
        return None if array is None else jnp.broadcast_to(jnp.asarray(array, float), shape).ravel()

    scale = None if augmentation.scale is None else jnp.asarray(getattr(fn, augmentation.scale), float)
    return Observations(
        vector(site["value"]),
        vector(getattr(fn, augmentation.linear)),
        scale.reshape(()) if scale is not None and scale.size == 1 else vector(scale),
        vector(augmentation.shape and getattr(fn, augmentation.shape)),
        vector(weight),
    )


def has_array_support(site: Mapping[str, Any]) -> bool:
    """Whether a sample site's support has bounds that are not plain numbers, and so may depend on others."""
    return not all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(site["fn"].support))


def log_density(site: Mapping[str, Any]) -> Array:
    """A site's log density. `log_prob` need not check a latent value's support, so that is done here."""
    log_prob = site["fn"].log_prob(site["value"])
    total = jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)
    if site["is_observed"] or not has_array_support(site):
        return total
    return jnp.where(jnp.all(site["fn"].support(site["value"])), total, -jnp.inf)


def evaluate_once(function: Callable[[], Any], compiler_options: dict[str, Any] | None = None) -> Any:
    """Run a function now, even under `jit`, if all that it reads is concrete, and else stage it."""
    # A closed jaxpr has all that `eval_jaxpr` reads, and JAX is removing its attribute `jaxpr`.
    traced: Any
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    run = partial(jax.core.eval_jaxpr, traced)
    if is_traced(traced.consts):
        leaves = run(traced.consts)
    else:
        with jax.core.eval_context():
            leaves = jax.jit(run, compiler_options=compiler_options)(traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
