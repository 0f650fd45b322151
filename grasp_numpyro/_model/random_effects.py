"""Normal random effects: which columns they are, and their NumPyro statements.

A level's effects are b ~ N(0, Σ). Each is its regression on the effects before it plus a residual,
b_k = Σ_{j<k} γ_kj b_j + σ τ_k z_k, which gives any Σ (Pourahmadi, 1999). The residuals of one effect are a
ridge term, so the kernel draws them with the other coefficients and moves τ as it does any global scale.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from numpyro import handlers

from .._base import random
from .._design.base import Design
from .hierarchy import Hierarchy
from .hyperpriors import HalfCauchy
from .layout import build_layout
from .terms import CoefficientTerm, declare

# The prefix of the sites that make up the effects, and the names under which Σ is reported.
PREFIX, SD, CORRELATION = "random", "random_sd", "random_corr"
INTERCEPT = "1"
_RIDGE = Hierarchy(None, None, HalfCauchy())


@dataclass(frozen=True)
class RandomEffects:
    """The columns of one random term: from `start`, the `effects` of each level in turn.

    Attributes:
        name: The term, such as `(x | g)`.
        grouping: What its levels are levels of.
        effects: What varies between levels. The intercept is "1", and comes first.
        correlated: Whether there are several effects, whose correlations are learned.
    """

    name: str
    grouping: str
    effects: tuple[str, ...]
    start: int
    levels: int
    correlated: bool

    @property
    def columns(self) -> np.ndarray:
        """The positions in X, as (level, effect)."""
        return self.start + np.arange(self.levels * len(self.effects)).reshape(self.levels, -1)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that have a correlation."""
        return list(combinations(range(len(self.effects)), 2)) if self.correlated else []

    @property
    def sd_labels(self) -> list[str]:
        return [f"{effect}|{self.grouping}" for effect in self.effects]

    @property
    def correlation_labels(self) -> list[str]:
        return [f"{self.effects[j]},{self.effects[k]}|{self.grouping}" for j, k in self.pairs]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "RandomEffects":
        return cls(**{**values, "effects": tuple(values["effects"])})


def declare_random_effects(
    terms: Sequence[RandomEffects], shape: tuple[int, ...], scale: Any, design: Design, origins: Any
) -> tuple[Array, list[Array]]:
    """Sample the terms' sites. Return their columns' coefficients along the last axis, and a root of each Σ.

    Args:
        shape: That of the linear predictors. Each has its own effects, and all share Σ.
        scale: σ, or 1 for a family without it.
        design: That of the whole regression.
        origins: For each term, the value of each effect's variable at which the prior places the intercept.
    """
    parts, roots = [], []
    for number, (term, origin) in enumerate(zip(terms, origins, strict=True)):
        count, layout = len(term.effects), build_layout(None, range(math.prod(shape) * term.levels))
        names = [_site(number, k) for k in range(count)]
        with handlers.trace() as sites:
            effects = jnp.stack(
                [declare(name, CoefficientTerm(_RIDGE, layout, scale, design)) for name in names], -1
            )
        root = jnp.diag(scale * jnp.stack([sites[name + "tau"]["value"] for name in names]))
        if term.correlated:
            gamma = numpyro.sample(_site(number), dist.Cauchy(0.0, 1.0).expand([len(term.pairs)]).to_event(1))
            mixing = _from_residuals(gamma, count)
            mixing = mixing.at[0].add(-jnp.asarray(origin) @ mixing)
            effects, root = effects @ mixing.T, mixing @ root
        parts.append(effects.reshape(*shape, -1))
        roots.append(root)
    return jnp.concatenate(parts, -1), roots


def report_covariances(
    terms: Sequence[RandomEffects], roots: Sequence[Array], units: Any, unshrunk: Any, added: Any
) -> None:
    """State the standard deviations, in the user's `units`, and the correlations.

    They describe the population of levels. So they include what the `unshrunk` combinations of a treatment
    have `added` to the coefficients, which averages 0 over the levels that have rows.
    """
    sds, correlations = [], []
    for term, root in zip(terms, roots, strict=True):
        if unshrunk is not None:
            levels = jnp.sum(jnp.any(unshrunk[:, term.columns] != 0, axis=(0, 2)))
            freedom = jnp.maximum(levels - 1, 1) * (len(added) - 1 if added.ndim == 2 else 1)
            effects = added[..., term.columns].reshape(-1, len(root))
            root = jnp.hstack([root, effects.T / jnp.sqrt(freedom)])
        sd, count = jnp.linalg.norm(root, axis=1), len(root)
        sds.append(sd / units[term.start : term.start + count])
        correlations += [(root[j] / sd[j]) @ (root[k] / sd[k]) for j, k in term.pairs]
    numpyro.deterministic(SD, jnp.concatenate(sds))
    if correlations:
        numpyro.deterministic(CORRELATION, jnp.stack(correlations))


def redraw_regressions(
    key: Array, terms: Sequence[RandomEffects], values: Mapping[str, Array]
) -> dict[str, Array]:
    """New values of γ, drawn with the effects held, and of the z that then give the same effects.

    The kernel moves γ with z held, which freezes it where each level has many rows. The two updates together
    mix in both cases (Yu and Meng, 2011). A Cauchy γ is normal given a precision, which given γ is
    exponential with rate (1 + γ²) / 2.
    """
    new = {}
    for number, term in enumerate(terms):
        if not term.correlated:
            continue
        count, gamma = len(term.effects), values[_site(number)]
        precision_key, noise_key = random.split(random.fold_in(key, number))
        precision = -2 * jnp.log(random.uniforms(precision_key, gamma.shape)) / (1 + gamma**2)
        noise = random.normals(noise_key, gamma.shape)
        tau = jnp.stack([values[_site(number, k) + "tau"] for k in range(count)])
        z = jnp.stack([values[_site(number, k) + "z"] for k in range(count)], -1)
        effects, drawn = (tau * z) @ _from_residuals(gamma, count).T, []
        for k in range(1, count):
            own = slice(k * (k - 1) // 2, k * (k + 1) // 2)
            earlier, effect = effects[:, :k] / tau[k], effects[:, k] / tau[k]
            root = jnp.linalg.cholesky(earlier.T @ earlier + jnp.diag(precision[own]))
            mean = cho_solve((root, True), earlier.T @ effect)
            drawn.append(mean + solve_triangular(root.T, noise[own]))
            new[_site(number, k) + "z"] = effect - earlier @ drawn[-1]
        new[_site(number)] = jnp.concatenate(drawn)
    return new


def covariance_draws(
    terms: Sequence[RandomEffects], number: int, sd: np.ndarray, correlation: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """One term's standard deviations and correlation matrices, from flat draws of those of all the terms."""
    term, count = terms[number], len(terms[number].effects)
    first_sd = sum(len(earlier.effects) for earlier in terms[:number])
    matrices = np.tile(np.eye(count), (len(sd), 1, 1))
    for place, (j, k) in enumerate(term.pairs, sum(len(earlier.pairs) for earlier in terms[:number])):
        assert correlation is not None
        matrices[:, j, k] = matrices[:, k, j] = correlation[:, place]
    return sd[:, first_sd : first_sd + count], matrices


def _site(number: int, effect: int | None = None) -> str:
    """The site of a term's γ, or the prefix of the sites of one of its effects."""
    return f"{PREFIX}.{number}." + ("gamma" if effect is None else f"{effect}.")


def _from_residuals(gamma: Array, count: int) -> Array:
    """(I − Γ)⁻¹ by forward substitution, where γ fills the rows of Γ below its diagonal."""
    rows = list(jnp.eye(count))
    for place, (k, j) in enumerate(zip(*np.tril_indices(count, -1), strict=True)):
        rows[k] = rows[k] + gamma[place] * rows[j]
    return jnp.stack(rows)
