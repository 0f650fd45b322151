"""Design-based uncertainty for a fit with sampling weights.

The sampler draws from the pseudo-posterior, in which each row's likelihood is raised to its weight. The draws
are then moved linearly about their mean, to have a sandwich covariance (Williams and Savitsky, 2021).

Their covariance is Σ = ΣHΣ + ΣPΣ, where H is the curvature of the log likelihood and P the rest, which is the
prior's. Over repeated samples the posterior mean has the covariance ΣJΣ, where J adds up the squares of the
rows' weighted scores. So J takes the place of H, and the prior's part stays. Under a flat prior that is
H⁻¹JH⁻¹ (Binder, 1983), and what the data do not inform is left alone.

All is computed in coordinates in which Σ is the identity, so the order, units and origins of the columns do
not matter. Slopes are those of a regression on the draws, which a likelihood with corners has too.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import biject_to, constraints

from .._base.blas import one_blas_thread
from .._base.blocks import blocks_of
from .._base.jax_settings import own_settings
from .._data.centring import mean_and_variance
from .._data.rows import Rows
from .._families.base import Family, Parameters
from .._families.table import response_of
from .._preparation.record import Record
from .container import InferenceData, group, has_group

# The group of a result that holds the draws as they were sampled, which `resume` and `loo` need.
UNADJUSTED_GROUP = "unadjusted_posterior"
# Each costs a pass over the rows.
_LEAST_POINTS = 800
_MOST_COORDINATES, _MOST_SCORES = 1000, 100_000_000
_DRAWS_FOR_A_COORDINATE = 5


def unadjusted(idata: InferenceData) -> xr.Dataset:
    """Return the posterior as it was sampled. Only that of a fit with sampling weights differs."""
    posterior = group(idata, "posterior")
    if not has_group(idata, UNADJUSTED_GROUP):
        return posterior
    return posterior.assign(
        group(idata, UNADJUSTED_GROUP).sel(chain=posterior["chain"], draw=posterior["draw"])
    )


class DesignEffect(NamedTuple):
    """J over H for a column that is unrelated to all else, and the leverage of the rows that inform it."""

    ratio: float
    leverage: float


@one_blas_thread()  # so that the rounding does not depend on the number of cores
@own_settings()
def design_effect(draws: Mapping[str, np.ndarray], record: Record, rows: Rows) -> DesignEffect:
    """Measure the design effect from draws of (chain, draw, ...) in the user's units."""
    likelihood = _Likelihood(draws, record, rows)
    leverage, squared_score, variance = likelihood.by_row()
    variance = np.where(variance > 0, variance, np.inf)
    if not (total := np.sum(leverage / variance)) > 0:
        return DesignEffect(1.0, 1.0)
    own = np.clip(leverage, 0, 1)
    ratio = np.sum(((1 + own) * squared_score + own**2) / variance) / total
    return DesignEffect(float(ratio), float(np.sum(own**2 / variance) / total))


@one_blas_thread()
@own_settings()
def adjusted(draws: Mapping[str, np.ndarray], record: Record, rows: Rows) -> dict[str, np.ndarray]:
    """Return the likelihood's variables with the sandwich covariance. They are (chain, draw, ...)."""
    likelihood = _Likelihood(draws, record, rows)
    white = _whitened(likelihood.deviations[:, likelihood.leading_coordinates()])
    directions = white.T @ likelihood.deviations / len(white)
    if size := len(directions):
        some = white[_design_points(white)]
        # A residual is too small by the row's leverage h. With J's term times 1 + h, and the share h of H's
        # term added, the sum is right for a row that is fitted exactly too, and needs no division by 1 − h.
        leverage = np.clip(likelihood.by_row()[0], 0, 1)
        scores, curvature, scatter = likelihood.slopes(some, directions, 1 - leverage)
        scores *= np.sqrt(1 + leverage)[:, None]
        # Where the likelihood is far from quadratic, as for a level with no events, a sandwich collapses.
        # So the change is damped where the gradient is far from linear. Its scatter is about 1 / 2k for k
        # events, which leaves a tenth of the change with none, and 98% of it with ten.
        damping = _power(np.eye(size) + 9 * scatter @ scatter, -0.5)
        scores, curvature = scores @ damping, damping @ curvature @ damping
        # Under a heavy-tailed prior Σ can exceed H⁻¹, which leaves the prior no part.
        values, vectors = np.linalg.eigh(curvature)
        scores = scores @ (vectors / np.sqrt(np.maximum(values, 1))) @ vectors.T
        target = scores.T @ scores + (vectors * (1 - np.clip(values, 0, 1))) @ vectors.T
        likelihood.deviations += white @ (_power(target, 0.5) - np.eye(size)) @ directions
    return likelihood.draws()


class _Likelihood:
    """The weighted log likelihood as a function of one vector.

    That holds the family's parameters without their constraints, any intercept at the centre of the columns,
    and the coefficients. The draws of it are `mean` + `deviations`.
    """

    def __init__(self, draws: Mapping[str, np.ndarray], record: Record, rows: Rows) -> None:
        self._record, self._family, scaling = record, record.options.family, record.scaling
        self._rows = rows = scaling.products.rows(rows.counted().in_float64())
        self._centre, self._chains = np.array(scaling.centre), draws["beta"].shape[:2]
        flat = {
            name: draws[name].reshape(-1, *draws[name].shape[2:])
            for name in record.options.likelihood_variables
        }
        beta = scaling.products.from_user(flat.pop("beta"))
        beta = beta * ~np.isin(np.arange(len(self._centre)), record.constant)
        flat = _shifted(flat, beta @ self._centre)
        parts = {
            name: np.asarray(_link(self._family, name).inv(flat[name])) for name in self._family.parameters
        }
        parts |= {name: flat[name] for name in flat if name not in parts} | {"beta": beta}
        self._shapes = {name: values.shape[1:] for name, values in parts.items()}
        self.deviations = np.hstack([values.reshape(len(beta), -1) for values in parts.values()])
        self.mean = self.deviations.mean(axis=0)
        self.deviations -= self.mean
        self._response = response_of(self._family, rows)
        self._log_likelihood = self._response.log_likelihood()

    def draws(self) -> dict[str, np.ndarray]:
        """Return the draws in the form in which they came."""
        parts = self._split(self.mean + self.deviations)
        parts = _shifted(parts | self._parameters(parts), -parts["beta"] @ self._centre)
        parts["beta"] = self._record.scaling.products.to_user(parts["beta"])
        return {
            name: np.ascontiguousarray(values).reshape(*self._chains, *values.shape[1:])
            for name, values in parts.items()
        }

    def leading_coordinates(self) -> np.ndarray:
        """The coordinates to adjust. The draws may be too few for all, and the rest then follow these."""
        count, size = self.deviations.shape
        most = min(count // _DRAWS_FOR_A_COORDINATE, _MOST_COORDINATES, _MOST_SCORES // len(self._rows.y))
        if size <= most:
            return np.arange(size)
        order = np.full(size, np.inf)
        moves = self._split(self.deviations)["beta"].var(axis=0)
        moves *= mean_and_variance(self._rows.X, self._rows.weights)[1]  # how far each moves η
        moves[..., self._record.options.random_columns] -= moves.max()
        moves[..., list(self._record.options.unpenalized)] = np.inf
        order[-moves.size :] = moves.ravel()
        return np.argsort(-order, kind="stable")[:most]

    def by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's leverage, the variance of its mean score times η, and the variance of η.

        The leverage is minus the covariance of η with the row's score, for one of any free classes.
        """
        some = self.deviations[_evenly(len(self.deviations), _LEAST_POINTS)]
        centre, count = self._linear(self._split(self.mean[None] + some.mean(axis=0))), len(self._rows.y)
        leverage, mean_score, covariance = np.zeros(count), 0.0, 0.0
        for _, eta, _, scores, _ in self._evaluated(some):
            moved, scores = (each.reshape(count, eta.shape[1], -1) for each in (eta - centre, scores))
            leverage -= np.einsum("idk,idk->i", moved, scores) / len(some)
            mean_score += scores.sum(axis=1) / len(some)
            covariance += np.einsum("idk,idl->ikl", moved, moved) / len(some)
        squared_score = np.einsum("ik,ikl,il->i", mean_score, covariance, mean_score)
        predictors = max(math.prod(self._family.predictor_shape) - 1, 1)
        return leverage / predictors, squared_score / predictors, np.einsum("ikk->i", covariance)

    def slopes(
        self, white: np.ndarray, directions: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Regress on the points `white`, which are combinations of the `directions`.

        Returns each row's weighted score, the curvature of these `shares` of the rows' terms, and the
        covariance of the gradient about its regression.
        """
        rows, centred = self._rows, white - white.mean(axis=0)
        assert rows.weights is not None
        regression = np.linalg.pinv(centred)
        by_row, gradients = np.zeros((len(rows.y), len(directions))), np.empty(white.shape)
        for block, eta, parts, scores, own in self._evaluated(white @ directions):
            by_row += self._response.log_densities(eta, self._parameters(parts)) @ regression[:, block].T
            scores = scores.reshape(len(shares), -1) * shares[:, None]
            level = scores.sum(axis=0)
            own |= {"intercept": level, "beta": (rows.X.T @ scores).T - np.outer(level, self._centre)}
            gradient = np.hstack([np.reshape(own[name], (eta.shape[1], -1)) for name in self._shapes])
            gradients[block] = gradient @ directions.T
        slopes = regression @ gradients
        residuals = gradients - gradients.mean(axis=0) - centred @ slopes
        return (
            by_row * rows.weights[:, None],
            -(slopes + slopes.T) / 2,
            residuals.T @ residuals / len(white),
        )

    def _evaluated(self, deviations: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """For blocks of points: their slice, η, their parts, and the gradients in η and in the parameters."""
        for block in blocks_of(len(deviations), len(self._rows.y) * math.prod(self._shapes["beta"][:-1])):
            parts = self._split(self.mean + deviations[block])
            eta = self._linear(parts)
            free = {name: parts[name] for name in self._family.parameters}
            scores, own = _gradients(self._family, self._log_likelihood, eta, free)
            yield block, eta, parts, np.asarray(scores), own

    def _linear(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        """η, as (row, point) and then any classes."""
        beta = parts["beta"]
        eta = (self._rows.X @ beta.reshape(-1, beta.shape[-1]).T).reshape(-1, *beta.shape[:-1])
        eta += parts.get("intercept", 0.0) - beta @ self._centre
        return eta if self._rows.offset is None else eta + self._rows.offset[:, None]

    def _split(self, points: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        pairs = zip(self._shapes.items(), np.split(points, ends[:-1], axis=1), strict=True)
        return {name: values.reshape(-1, *shape) for (name, shape), values in pairs}

    def _parameters(self, parts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: np.asarray(_link(self._family, name)(parts[name])) for name in self._family.parameters}


@partial(jax.jit, static_argnums=0)
def _gradients(
    family: Family, log_likelihood: Partial, eta: Array, free: Parameters
) -> tuple[Array, dict[str, Array]]:
    def of_free(eta: Array, free: Parameters) -> Array:
        return log_likelihood(eta, {name: _link(family, name)(values) for name, values in free.items()})

    return jax.vmap(jax.grad(of_free, (0, 1)), (1, 0), (1, 0))(eta, free)


def _link(family: Family, name: str) -> Any:
    """The map from real numbers to one of the family's parameters."""
    is_scale = family.has_scale and name == "sigma"
    return biject_to(constraints.positive if is_scale else family.prior(name).support)


def _shifted(draws: dict[str, np.ndarray], shift: np.ndarray) -> dict[str, np.ndarray]:
    """The same model where Xβ is less by `shift`."""
    if "intercept" in draws:
        return draws | {"intercept": draws["intercept"] + shift}
    return draws | ({"cutpoints": draws["cutpoints"] - shift[:, None]} if "cutpoints" in draws else {})


def _whitened(deviations: np.ndarray) -> np.ndarray:
    """Uncorrelated combinations of variance 1, without those that are constant but for rounding."""
    length = np.linalg.norm(deviations, axis=0)
    left, singular, _ = np.linalg.svd(deviations / np.where(length > 0, length, 1), full_matrices=False)
    return left[:, singular > 1e-10] * np.sqrt(len(left))


def _design_points(white: np.ndarray) -> np.ndarray:
    """Some draws, with the most extreme, without which a heavy-tailed direction would hardly vary in them."""
    is_chosen = np.zeros(len(white), bool)
    is_chosen[_evenly(len(white), max(_LEAST_POINTS, 3 * white.shape[1]))] = True
    distance = np.where(is_chosen, np.inf, np.square(white).sum(axis=1))
    return np.sort(np.argsort(-distance, kind="stable")[: is_chosen.sum() + max(100, white.shape[1])])


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """That of a symmetric matrix whose eigenvalues are not negative, but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0 if exponent > 0 else 1) ** exponent) @ vectors.T
