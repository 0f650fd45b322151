"""The response families of `regression`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import expit

from .augmentation import FORMS, Augmentation

_Builder = Callable[[Any, Mapping[str, Any], Any], dist.Distribution]


@dataclass(frozen=True)
class Family:
    """A likelihood, given the linear predictor and the family's own parameters."""

    name: str
    parameters: tuple[str, ...]
    inverse_link: Callable[[Any], Any]
    _build: _Builder

    @property
    def has_scale(self) -> bool:
        return "sigma" in self.parameters

    def distribution(self, eta: Any, params: Mapping[str, Any], trials: Any = None) -> dist.Distribution:
        return self._build(eta, params, trials)


def _negative_binomial(eta: Any, params: Mapping[str, Any], _: Any) -> dist.Distribution:
    """Mean e^η and variance mean + mean²/dispersion, in the logit form that Pólya–Gamma draws need."""
    return dist.NegativeBinomialLogits(params["dispersion"], eta - jnp.log(params["dispersion"]))


def _binomial(eta: Any, _: Mapping[str, Any], trials: Any) -> dist.Distribution:
    if trials is None:
        raise ValueError('family="binomial" needs `trials`, the number of trials in each row.')
    return dist.BinomialLogits(eta, trials)


_FAMILIES = (
    Family("gaussian", ("sigma",), np.asarray, lambda eta, p, _: dist.Normal(eta, p["sigma"])),
    Family("bernoulli", (), expit, lambda eta, p, _: dist.BernoulliLogits(eta)),
    Family("binomial", (), expit, _binomial),
    Family("negative_binomial", ("dispersion",), np.exp, _negative_binomial),
    Family("poisson", (), np.exp, lambda eta, p, _: dist.Poisson(jnp.exp(eta))),
    Family(
        "student_t", ("sigma", "df"), np.asarray, lambda eta, p, _: dist.StudentT(p["df"], eta, p["sigma"])
    ),
    Family("laplace", ("sigma",), np.asarray, lambda eta, p, _: dist.Laplace(eta, p["sigma"])),
)


def get_family(name: str) -> Family:
    for family in _FAMILIES:
        if isinstance(name, str) and family.name == name:
            return family
    allowed = ", ".join(repr(family.name) for family in _FAMILIES)
    raise ValueError(f"Unknown family {name!r}. The families are {allowed}.")


def parameter_prior(name: str) -> dist.Distribution:
    """The prior of `df` or `dispersion`."""
    return {"df": dist.Gamma(2.0, 0.1), "dispersion": dist.Gamma(1.0, 0.05)}[name]


def augmentation_of(distribution: dist.Distribution) -> Augmentation | None:
    """The Gaussian form of a NumPyro distribution, if some family has one for it."""
    return FORMS.get(type(distribution))
