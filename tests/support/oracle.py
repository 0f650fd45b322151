"""Posteriors of small problems without MCMC, in NumPy and SciPy. Nothing here imports the package.

The scales are drawn from their prior, in logs, and weighted by the marginal likelihood. The answer is exact
up to the sampling error of the weights, which `Weighted.mean` reports.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp

HALF_CAUCHY = stats.halfcauchy()


@dataclass(frozen=True)
class HalfCauchyRoot:
    scale: float
    root: float

    def rvs(self, size, random_state):
        return (self.scale * HALF_CAUCHY.rvs(size, random_state=random_state)) ** (1 / self.root)


@dataclass(frozen=True)
class TruncatedHalfCauchy:
    low: float

    def rvs(self, size, random_state):
        return np.tan(random_state.uniform(np.arctan(self.low), np.pi / 4, size))


class Weighted(NamedTuple):
    draws: dict[str, np.ndarray]
    weights: np.ndarray

    @classmethod
    def of(cls, draws, log_weights):
        assert not np.isnan(log_weights).any()
        weights = np.exp(log_weights - logsumexp(log_weights))
        assert 1 / (weights @ weights) > 1000, "Too few draws carry the weight for their error to be known."
        kept = weights > 1e-7 / len(weights)
        return cls({name: value[kept] for name, value in draws.items()}, weights[kept])

    def mean(self, values):
        """The posterior mean of a function of the draws, and its standard error."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights**2 @ (values - mean) ** 2)

    def quantiles(self, values, levels):
        order = np.argsort(values)
        return values[order[np.searchsorted(np.cumsum(self.weights[order]), levels)]]


class Level(NamedTuple):
    """A variance is (gamma(a) / gamma(b))^power × factor, where a shape that is None drops its gamma.

    A shape is a number, a list with one for each group, or a SciPy distribution.
    """

    a: Any = HALF_CAUCHY
    b: Any = HALF_CAUCHY
    per_group: bool = False
    factor: float = 1.0
    power: float = 1.0


def _log_gamma(rng, shape):
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape


@dataclass(frozen=True)
class Hierarchy:
    """The defaults are GRASP on two groups of two.

    Attributes:
        members: The positions in each group.
        partition: How many leading groups have their own local shapes, if not all. 0 means one pair for all.
    """

    local: Level | None = Level(per_group=True)  # noqa: RUF009
    group: Level | None = Level()  # noqa: RUF009
    tau: Any = HALF_CAUCHY
    members: tuple[tuple[int, ...], ...] = ((0, 1), (2, 3))
    latent: bool = False
    partition: int | None = None

    @property
    def columns(self):
        return 1 + max(map(max, self.members))

    def draw(self, rng, count):
        """Prior draws under the package's names, and the log variance of each column."""
        draws = {}

        def quantity(name, value, size=()):
            if hasattr(value, "rvs"):
                value = draws[name] = value.rvs((count, *size), random_state=rng)
                return value.reshape(count, -1)
            return np.tile(np.asarray(value, float), (count, 1))

        def log_variances(name, level, sets, owner):
            total = np.full((count, len(owner)), np.log(level.factor))
            size = (sets,) if level.per_group and sets else ()
            for sign, which, value in ((1, "a", level.a), (-1, "b", level.b)):
                if value is not None:
                    shape = quantity(f"{which}_{name}", value, size)
                    total += (
                        sign * level.power * _log_gamma(rng, shape[:, np.minimum(owner, shape.shape[1] - 1)])
                    )
            return total

        groups = len(self.members)
        column = np.concatenate(self.members) if self.latent else np.arange(self.columns)
        if self.latent:
            holds = np.repeat(np.eye(groups), [len(group) for group in self.members], axis=1)
        else:
            holds = np.array([np.isin(column, group) for group in self.members], float)
        total = 2 * np.log(quantity("tau", self.tau)) + np.zeros(len(column))
        if self.group:
            draws["log_delta"] = log_variances("group", self.group, groups, np.arange(groups)) / 2
            total += 2 * draws["log_delta"] @ holds
        if self.local:
            sets = groups if self.partition is None else self.partition
            draws["log_lambda"] = log_variances("local", self.local, sets, holds.argmax(axis=0)) / 2
            total += 2 * draws["log_lambda"]
        if self.latent:
            total = np.stack([logsumexp(total[:, column == j], axis=1) for j in range(self.columns)], axis=1)
        return draws, total


class _Conditional:
    """β ~ N(0, diag(v)) under the likelihood exp(cross·β − β'·gram·β/2), for each row of log v.

    With s² = v/(1 + v), the matrix S·gram·S + I − S² stays finite at both ends of v.
    """

    def __init__(self, log_variance, gram, cross):
        inflation = np.logaddexp(0, log_variance)
        self.s = np.exp(-np.logaddexp(0, -log_variance) / 2)
        # The 1e-13 lets a singular Gram matrix be factored. It matters only where v > 1e13.
        rest = (np.exp(-inflation) + 1e-13 * np.trace(gram))[:, None] * np.eye(len(gram))
        self.factor = np.linalg.cholesky(self.s[:, :, None] * gram * self.s[:, None] + rest)
        self.diagonal = np.einsum("nii->ni", self.factor)
        self.half = self.s * cross
        for j in range(len(gram)):
            self.half[:, j] -= np.einsum("ni,ni->n", self.factor[:, j, :j], self.half[:, :j])
            self.half[:, j] /= self.diagonal[:, j]
        self.explained = np.sum(self.half**2, axis=1)
        self.log_determinant = np.sum(inflation + 2 * np.log(self.diagonal), axis=1)

    def draw(self, rng, sigma=1.0):
        x = self.half + sigma * rng.normal(size=self.half.shape)
        for j in reversed(range(x.shape[1])):
            x[:, j] -= np.einsum("ni,ni->n", self.factor[:, j + 1 :, j], x[:, j + 1 :])
            x[:, j] /= self.diagonal[:, j]
        return self.s * x


def gaussian_posterior(X, y, hierarchy, *, count, seed, weights=None, unpenalized=(), intercept=True):
    """For y ~ N(intercept + Xβ, σ²) with p(σ) ∝ 1/σ. β, σ and the flat coefficients integrate out."""
    rng = np.random.default_rng(seed)
    weights = np.ones(len(y)) if weights is None else weights
    shrunk = np.setdiff1d(np.arange(X.shape[1]), unpenalized)
    flat = np.column_stack([X[:, list(unpenalized)], np.ones((len(y), int(intercept)))])
    flat_covariance = np.linalg.inv(flat.T * weights @ flat)
    table = np.column_stack([X[:, shrunk], y])
    slopes = flat_covariance @ (flat.T * weights @ table)
    residuals = table - flat @ slopes
    products = residuals.T * weights @ residuals
    dof = weights.sum() - flat.shape[1]

    draws, log_variance = hierarchy.draw(rng, count)
    conditional = _Conditional(log_variance, products[:-1, :-1], products[-1, :-1])
    misfit = products[-1, -1] - conditional.explained
    sigma = np.sqrt(misfit / rng.chisquare(dof, count))[:, None]
    beta = np.empty((count, X.shape[1]))
    beta[:, shrunk] = conditional.draw(rng, sigma)
    noise = rng.normal(size=(count, flat.shape[1])) @ np.linalg.cholesky(flat_covariance).T
    flat_draws = slopes[:, -1] - beta[:, shrunk] @ slopes[:, :-1].T + sigma * noise
    beta[:, list(unpenalized)] = flat_draws[:, : len(unpenalized)]
    draws |= {"beta": beta, "sigma": sigma[:, 0]} | ({"intercept": flat_draws[:, -1]} if intercept else {})
    return Weighted.of(draws, -conditional.log_determinant / 2 - dof / 2 * np.log(misfit))


def general_posterior(log_density, terms, others, *, count, seed, log_scale=None):
    """For any likelihood, by importance sampling of the coefficients and the other parameters too.

    Args:
        log_density: Takes a dict of draws, and gives the log likelihood plus the log prior of `others`.
        terms: A `Hierarchy` for each prefix of names.
        others: The size of each other parameter, all of them unconstrained. A size of 0 is a scalar.
        log_scale: From the draws of `others`, the log of a factor of the coefficients' standard deviations.
    """
    rng = np.random.default_rng(seed)
    sizes = {f"{prefix}beta": term.columns for prefix, term in terms.items()} | others
    ends = np.cumsum([max(size, 1) for size in sizes.values()])
    p = ends[len(terms) - 1]

    def named(points):
        parts = np.split(points, ends[:-1], axis=1)
        return {name: x if size else x[:, 0] for (name, size), x in zip(sizes.items(), parts, strict=True)}

    # The proposal replaces the likelihood by a Gaussian wider than it, and keeps the scales' prior.
    mode, covariance = _laplace(lambda points: log_density(named(points)), ends[-1])
    other = stats.multivariate_t(mode[p:], 1.2 * covariance[p:, p:], df=5)
    points = np.zeros((count, ends[-1]))
    points[:, p:] = other.rvs(count, random_state=rng).reshape(count, -1)
    precision = np.linalg.inv(covariance)[:p]
    cross = (precision[:, :p] @ mode[:p] - (points[:, p:] - mode[p:]) @ precision[:, p:].T) / 2
    gram = precision[:, :p] / 2

    draws, log_variances = {}, []
    for prefix, term in terms.items():
        found, log_variance = term.draw(rng, count)
        draws |= {prefix + name: value for name, value in found.items()}
        log_variances.append(log_variance)
    log_variance = np.hstack(log_variances) + (2 * log_scale(named(points)) if log_scale else 0)
    conditional = _Conditional(log_variance, gram, cross)
    beta = points[:, :p] = conditional.draw(rng)
    log_weights = (conditional.explained - conditional.log_determinant) / 2 - other.logpdf(points[:, p:])
    log_weights -= np.sum(beta * (cross - beta @ gram / 2), axis=1)
    with np.errstate(over="ignore", divide="ignore"):
        log_weights += np.concatenate([log_density(named(part)) for part in np.array_split(points, 50)])
    return Weighted.of(draws | named(points), log_weights)


def _laplace(log_density, size):
    """The mode and the inverse curvature, by finite differences."""
    mode = optimize.minimize(lambda x: -log_density(x[None])[0], np.zeros(size)).x
    steps = 0.05 * np.eye(size)
    curvature = np.zeros((size, size))
    for first, second in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        points = (mode + first * steps[:, None] + second * steps).reshape(-1, size)
        curvature -= first * second * log_density(points).reshape(size, size) / 0.1**2
    return mode, np.linalg.inv(curvature)
