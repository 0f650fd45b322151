"""Running a model at given values, and reading its sites."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from .._families.augmentation import Augmentation, Observations
from .._families.table import augmentation_of
from .._model.terms import COEFFICIENTS_MESSAGE, TAG, Term, term_name


class TermMessenger(Messenger):
    """A handler that knows each term by the name that its sites have here, under any `scope`."""

    def __init__(self) -> None:
        self.names: dict[Term, str] = {}
        super().__init__()

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and TAG in (msg.get("infer") or {}):
            role, term = msg["infer"][TAG]
            if msg["name"].endswith(role):
                self.on_site(self.names.setdefault(term, term_name(role, msg["name"])), role, term, msg)
        elif msg["type"] == COEFFICIENTS_MESSAGE and msg["term"] in self.names:
            self.on_coefficients(self.names[msg["term"]], msg)

    def on_site(self, name: str, role: str, term: Term, msg: Any) -> None: ...

    def on_coefficients(self, name: str, msg: Any) -> None: ...


class _SetCoefficients(TermMessenger):
    def __init__(self, coefficients: Mapping[str, Array]) -> None:
        self.coefficients = coefficients
        self.terms: dict[str, Term] = {}
        super().__init__()

    def on_coefficients(self, name: str, msg: Any) -> None:
        self.terms[name] = msg["term"]
        msg["value"] = self.coefficients.get(name, msg["value"])


class ModelTrace(NamedTuple):
    """The sites of one run of a model, and its terms, by name."""

    sites: Mapping[str, Any]
    terms: Mapping[str, Term]

    def log_density(self, names: Iterable[str]) -> Array:
        """The log density of these sample sites together."""
        return sum((log_density(self.sites[name]) for name in names), jnp.zeros(()))


@dataclass(frozen=True)
class BoundModel:
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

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


def log_density(site: Mapping[str, Any]) -> Array:
    log_prob = site["fn"].log_prob(site["value"])
    return jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)
