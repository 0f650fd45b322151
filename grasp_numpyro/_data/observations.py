"""The families' densities and random draws in NumPy, for use after sampling.

The model's own distributions would compile anew for every shape of draws × rows. Predictions are
(row, draw), so that a family's parameters, one for each draw, broadcast along the last axis.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from .._base.resources import require_memory
from .._families.table import get_family
from .inputs import Matrix
from .rows import Rows

Parameters = Mapping[str, np.ndarray]

_CHUNK_VALUES = 2**20
_CACHED_VALUES = 2**15
# NumPy cannot draw Poisson counts much beyond this, where their skewness is down to 3e-8.
_NORMAL_COUNTS = 1e15


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws that a prediction needs, with the chains laid end to end."""

    family: str
    shape: tuple[int, int]
    beta: np.ndarray
    intercept: np.ndarray | None
    parameters: Parameters

    @classmethod
    def of(cls, family: str, posterior: xr.Dataset) -> "Draws":
        def flat(name: str) -> np.ndarray:
            values = posterior[name].transpose("chain", "draw", ...).to_numpy()
            return values.reshape(-1, *values.shape[2:])

        if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
            raise ValueError(
                "The posterior needs chain and draw dimensions. Select with lists, as in chain=[0]."
            )
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        parameters = {name: flat(name) for name in get_family(family).parameters}
        return cls(
            family, shape, flat("beta"), flat("intercept") if "intercept" in posterior else None, parameters
        )

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut `count` rows into stretches whose draws take a few megabytes."""
        step = max(_CHUNK_VALUES // max(self.beta.shape), 16)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def product(self, X: Matrix) -> np.ndarray:
        """Xβ for each draw."""
        if isinstance(X, np.ndarray):
            return X @ self.beta.T
        used = np.unique(X.indices)  # SciPy copies the whole of a transposed operand
        return X[:, used] @ self.beta.T[used]

    def linear(self, X: Matrix, offset: np.ndarray | None) -> np.ndarray:
        """The linear predictor."""
        eta = self.product(X)
        if self.intercept is not None:
            eta += self.intercept
        if offset is not None:
            eta += offset[:, None]
        return eta

    def empty(self, count: int, what: str, advice: str) -> np.ndarray:
        """An array of (chain, draw, row), if memory allows."""
        require_memory(
            8 * len(self.beta) * count, f"{what} ({len(self.beta):,} draws × {count:,} rows)", advice
        )
        return np.empty((*self.shape, count))

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Rearrange (row, draw) as (chain, draw, row)."""
        return values.T.reshape(*self.shape, -1)


def pointwise_log_likelihood(family: str, posterior: xr.Dataset, rows: Rows) -> np.ndarray:
    """Return each row's term of the log likelihood, times its weight, as (chain, draw, row)."""
    draws = Draws.of(family, posterior)
    result = draws.empty(len(rows.y), "The log likelihood", "Pass log_likelihood=False, or keep fewer draws.")
    # The linear predictor goes where the result will be, and is replaced a few draws at a time.
    flat = result.reshape(len(draws.beta), len(rows.y))
    if isinstance(rows.X, np.ndarray):
        np.matmul(draws.beta, rows.X.T, out=flat)
    else:
        for chunk in draws.chunks(len(rows.y)):
            flat[:, chunk] = draws.product(rows.X[chunk]).T
    step = max(_CACHED_VALUES // max(len(rows.y), 1), 4)
    for start in range(0, len(flat), step):
        some = slice(start, start + step)
        eta = flat[some]
        if draws.intercept is not None:
            eta += draws.intercept[some, None]
        if rows.offset is not None:
            eta += rows.offset
        parameters = {name: values[some, None] for name, values in draws.parameters.items()}
        terms = log_density(family, rows.y, eta, parameters, rows.trials)
        if rows.weights is not None:
            terms[:, rows.weights == 0] = 0.0
            terms *= rows.weights
        flat[some] = terms
    return result


def log_density(
    family: str, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: np.ndarray | None = None
) -> np.ndarray:
    """Return the log density or log probability of y."""
    if get_family(family).has_scale:
        sigma = parameters["sigma"]
        return _noise_log_density(family, (y - eta) / sigma, parameters) - np.log(sigma)
    if family == "poisson":
        with np.errstate(over="ignore"):
            return y * eta - np.exp(eta) - special.gammaln(y + 1)
    if family == "negative_binomial":
        failures = parameters["dispersion"]
        eta, ways = eta - np.log(failures), -special.betaln(y + 1, failures) - np.log(y + failures)
    else:
        failures = (1.0 if trials is None else trials) - y
        ways = -special.betaln(y + 1, failures + 1) - np.log1p(y + failures)
    return ways + y * special.log_expit(eta) + failures * special.log_expit(-eta)


def expected_value(family: str, eta: np.ndarray, trials: np.ndarray | None = None) -> np.ndarray:
    """Return the mean of the response; for the binomial family without `trials`, that of one trial."""
    with np.errstate(over="ignore"):
        mean = get_family(family).inverse_link(eta)
    return mean if trials is None else mean * trials


def sample(
    family: str,
    rng: np.random.Generator,
    eta: np.ndarray,
    parameters: Parameters,
    trials: np.ndarray | None = None,
) -> np.ndarray:
    """Draw a response for each value of eta. Counts are floats, since a draw from a prior may be huge."""
    if get_family(family).has_scale:
        return eta + parameters["sigma"] * _noise(family, rng, eta.shape, parameters)
    mean = expected_value(family, eta)
    if family == "bernoulli":
        return (rng.random(eta.shape) < mean).astype(np.float64)
    if family == "binomial":
        return rng.binomial(np.asarray(trials, dtype=np.int64), mean).astype(np.float64)
    if family == "negative_binomial":
        mixing = rng.standard_gamma(parameters["dispersion"], eta.shape) / parameters["dispersion"]
        mean = np.where(mixing > 0, mean, 0.0) * mixing
    huge = mean > _NORMAL_COUNTS
    counts = rng.poisson(np.where(huge, 0.0, mean)).astype(np.float64)
    counts[huge] = np.round(mean[huge] * (1 + rng.standard_normal(huge.sum()) / np.sqrt(mean[huge])))
    return counts


def stratified_noise(family: str, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
    """Return additive noise for each draw, at evenly spaced quantiles in random order.

    Shared by all rows, it gives intervals with less Monte Carlo error than independent noise would.
    """
    sigma = parameters["sigma"]
    level = (rng.permutation(len(sigma)) + 0.5) / len(sigma)
    if family == "gaussian":
        return sigma * special.ndtri(level)
    if family == "student_t":
        return sigma * special.stdtrit(parameters["df"], level)
    return sigma * np.sign(0.5 - level) * np.log1p(-np.abs(2 * level - 1))


def _noise_log_density(family: str, z: np.ndarray, parameters: Parameters) -> np.ndarray:
    if family == "gaussian":
        return -0.5 * (z**2 + math.log(2 * math.pi))
    if family == "student_t":
        df = parameters["df"]
        return -(df + 1) / 2 * np.log1p(z**2 / df) - (np.log(df) / 2 + special.betaln(df / 2, 0.5))
    return -np.abs(z) - math.log(2)


def _noise(
    family: str, rng: np.random.Generator, shape: tuple[int, ...], parameters: Parameters
) -> np.ndarray:
    if family == "gaussian":
        return rng.standard_normal(shape)
    if family == "student_t":
        return rng.standard_t(parameters["df"], shape)
    return rng.laplace(size=shape)
