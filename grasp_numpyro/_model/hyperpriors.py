"""Priors on the shapes and on τ, as frozen values."""

import json
import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from .._base import random
from .._base.special import softplus


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number above 0, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


class Hyperprior(ABC):
    """A prior on one number."""

    @abstractmethod
    def distribution(self) -> dist.Distribution:
        """The NumPyro distribution."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """A description that `json` can write."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The ends of the support."""

    def log_kernel(self, t: Array) -> Array:
        """The log density of t = log(value) up to a constant, for t inside the support."""
        return self.distribution().log_prob(jnp.exp(t)) + t

    @property
    def log_bounds(self) -> tuple[float, float]:
        low, high = self.bounds
        return math.log(low) if low > 0 else -math.inf, math.log(high)

    @property
    def is_bounded(self) -> bool:
        return self.bounds != (0, math.inf)

    def log_density(self, t: Array) -> Array:
        """`log_kernel`, and −∞ outside the support."""
        if not self.is_bounded:
            return self.log_kernel(t)
        low, high = self.log_bounds
        return jnp.where((t > low) & (t < high), self.log_kernel(t), -jnp.inf)

    def slope(self, t: Array) -> tuple[Array, Any]:
        """Positive rise and fall whose difference is the derivative of `log_kernel`."""
        _, slope = jax.jvp(self.log_kernel, (t,), (jnp.ones_like(t),))
        return jnp.maximum(slope, 0) + 1, jnp.maximum(-slope, 0) + 1

    def typical_log(self, u: Array) -> Array:
        """Starting values of t, spread over the bulk as u runs over (0, 1)."""
        fn = self.distribution()
        draws = fn.sample(jax.random.key(0), (9,))
        low, high = jnp.log(jnp.sort(draws)[np.array([2, 6])])
        # A vague prior's own draws can be too small or too large to start from.
        centre = jnp.clip(0.0, *self.log_bounds)
        return jnp.clip(low + u * (high - low), centre - 7, centre + 7)


@dataclass(frozen=True)
class HalfCauchy(Hyperprior):
    """The half-Cauchy hyperprior, or a root of it: `value ** root ~ HalfCauchy(scale)`.

    Args:
        scale: The median of `value ** root`.
        root: A large root pins the value near 1.
    """

    scale: float = 1.0
    root: float = 1.0

    def __post_init__(self) -> None:
        for name in ("scale", "root"):
            object.__setattr__(self, name, positive_number(getattr(self, name), f"HalfCauchy's {name}"))

    def distribution(self) -> dist.Distribution:
        return dist.HalfCauchy(self.scale) if self.root == 1 else _HalfCauchyRoot(self)

    def to_dict(self) -> dict[str, Any]:
        return {"name": "HalfCauchy", **asdict(self)}

    @property
    def bounds(self) -> tuple[float, float]:
        return 0, math.inf

    def _standard(self, t: Array) -> Array:
        return self.root * t - math.log(self.scale)

    def log_kernel(self, t: Array) -> Array:
        return self._standard(t) - softplus(2 * self._standard(t))

    def slope(self, t: Array) -> tuple[Array, Any]:
        return 2 * self.root * jax.nn.sigmoid(-2 * self._standard(t)), self.root

    def sample_log(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of log(value), which do not overflow whatever the root."""
        return jnp.log(self.scale * jnp.tan(np.pi / 2 * random.uniforms(key, shape))) / self.root

    def typical_log(self, u: Array) -> Array:
        return (math.log(self.scale) + 3 * (u - 0.5)) / self.root


class _HalfCauchyRoot(dist.Distribution):
    """Computed in logs, since `value ** root` overflows for the roots in use."""

    support = constraints.positive
    pytree_aux_fields = ("prior",)

    def __init__(self, prior: HalfCauchy) -> None:
        self.prior = prior
        super().__init__()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return dist.HalfCauchy(self.prior.scale).sample(key, sample_shape) ** (1 / self.prior.root)

    def log_prob(self, value: Any) -> Array:
        t = jnp.log(value)
        return self.prior.log_kernel(t) - t + math.log(2 * self.prior.root / math.pi)


@dataclass(frozen=True)
class TruncatedHalfCauchy(Hyperprior):
    """HalfCauchy(1) restricted to [low, 1]."""

    low: float

    def distribution(self) -> dist.Distribution:
        return dist.TruncatedCauchy(0.0, 1.0, low=self.low, high=1.0)

    def to_dict(self) -> dict[str, Any]:
        return {"name": "TruncatedHalfCauchy", "low": self.low}

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, 1.0

    def log_kernel(self, t: Array) -> Array:
        return HalfCauchy().log_kernel(t)

    def typical_log(self, u: Array) -> Array:
        return u * math.log(self.low)


_TRANSFORMS = {"ExpTransform": (), "AffineTransform": ("loc", "scale"), "PowerTransform": ("exponent",)}
_COMPOUND = {
    "TransformedDistribution": ("base_dist", "transforms"),
    "FoldedDistribution": ("base_dist",),
    "LeftTruncatedDistribution": ("base_dist", "low"),
    "RightTruncatedDistribution": ("base_dist", "high"),
    "TwoSidedTruncatedDistribution": ("base_dist", "low", "high"),
    "Chi2": ("df",),
}


def _describe(value: Any) -> Any:
    """The constructor calls that rebuild a NumPyro object; KeyError where there are none."""
    name = type(value).__name__
    if isinstance(value, list):
        return [_describe(item) for item in value]
    if isinstance(value, transforms.Transform):
        arguments: Any = _TRANSFORMS[name]
    elif isinstance(value, dist.Distribution):
        if getattr(dist, name, None) is not type(value):
            raise KeyError(name)
        arguments = _COMPOUND.get(name) or value.arg_constraints
    else:
        return np.asarray(value, float).tolist()
    return {"numpyro": name, "arguments": {key: _describe(getattr(value, key)) for key in arguments}}


def _rebuild(description: Any) -> Any:
    if isinstance(description, list):
        return [_rebuild(item) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["numpyro"]
    kind = getattr(transforms if name in _TRANSFORMS else dist, name, None)
    if not (isinstance(kind, type) and issubclass(kind, (dist.Distribution, transforms.Transform))):
        raise KeyError(name)
    return kind(**{key: _rebuild(value) for key, value in description["arguments"].items()})


@dataclass(frozen=True)
class Distribution(Hyperprior):
    """Any scalar NumPyro distribution. One that cannot be described is held as it is."""

    description: str
    support: tuple[float, float]
    held: dist.Distribution | None = field(default=None, repr=False)

    @classmethod
    def of(cls, fn: dist.Distribution) -> "Distribution":
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fn)):
            raise TypeError("A hyperprior's parameters must be plain numbers, not values of other sites.")
        if fn.shape() != () or fn.support.is_discrete:
            raise ValueError(f"A prior must be continuous and on one number, not {_show(fn)}.")
        support = (
            float(getattr(fn.support, "lower_bound", -math.inf)),
            float(getattr(fn.support, "upper_bound", math.inf)),
        )
        try:
            description = _describe(fn)
            with jax.ensure_compile_time_eval():
                faithful = _rebuild(description).support == fn.support
        except (KeyError, TypeError, ValueError, AttributeError):
            faithful = False
        if faithful:
            return cls(json.dumps(description), support)
        return cls(json.dumps({"numpyro": f"custom {type(fn).__name__}", "arguments": {}}), support, fn)

    def distribution(self) -> dist.Distribution:
        if self.held is not None:
            return self.held
        try:
            return _rebuild(json.loads(self.description))
        except KeyError as error:
            raise ValueError(
                f"The fit used a {error.args[0]} prior, which its record cannot rebuild. Fit again with it."
            ) from None

    def to_dict(self) -> dict[str, Any]:
        support = [end if math.isfinite(end) else None for end in self.support]
        return {"name": "Distribution", "distribution": json.loads(self.description), "support": support}

    @property
    def bounds(self) -> tuple[float, float]:
        return self.support


def _show(fn: dist.Distribution) -> str:
    return f"{type(fn).__name__} of shape {fn.shape()} on {fn.support}"


def positive_hyperprior(value: Hyperprior | dist.Distribution, name: str) -> Hyperprior:
    if isinstance(value, Hyperprior):
        return value
    prior = Distribution.of(value)
    if prior.bounds[0] < 0:
        raise ValueError(f"The hyperprior of {name} must be on positive numbers, not {_show(value)}.")
    return HalfCauchy(float(value.scale)) if type(value) is dist.HalfCauchy else prior


def hyperprior_from_dict(fields: dict[str, Any]) -> Hyperprior:
    if fields["name"] == "HalfCauchy":
        return HalfCauchy(fields["scale"], fields["root"])
    if fields["name"] == "TruncatedHalfCauchy":
        return TruncatedHalfCauchy(fields["low"])
    low, high = fields["support"]
    support = (-math.inf if low is None else low, math.inf if high is None else high)
    return Distribution(json.dumps(fields["distribution"]), support)
