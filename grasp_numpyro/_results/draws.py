"""A posterior's draws as arrays, and the linear predictor and the log likelihood that they give.

Predictions are (row, draw), so that a family's parameters, one for each draw, broadcast along the last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._base.resources import require_memory
from .._data.inputs import Matrix
from .._data.rows import Rows
from .._families.base import Family, Parameters

_CHUNK_VALUES = 2**20
_CACHED_VALUES = 2**15


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws that a prediction needs, with the chains laid end to end."""

    family: Family
    shape: tuple[int, int]
    beta: np.ndarray
    intercept: np.ndarray | None
    parameters: Parameters

    @classmethod
    def of(cls, family: Family, posterior: xr.Dataset) -> "Draws":
        def flat(name: str) -> np.ndarray:
            values = posterior[name].transpose("chain", "draw", ...).to_numpy()
            return values.reshape(-1, *values.shape[2:])

        if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
            raise ValueError(
                "The posterior needs chain and draw dimensions. Select with lists, as in chain=[0]."
            )
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        parameters = {name: flat(name) for name in family.parameters}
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

    def mean(self, eta: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The expected response at this linear predictor. `trials` has a value for each row."""
        return self.family.mean(eta, self.parameters, _column(trials))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """A new response for each row and draw."""
        return self.family.sample(rng, eta, self.parameters, _column(trials))

    def log_density(self, y: np.ndarray, eta: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The log density of each row's response under each draw."""
        return self.family.log_density(y[:, None], eta, self.parameters, _column(trials))

    def empty(self, count: int, what: str, advice: str) -> np.ndarray:
        """An array of (chain, draw, row), if memory allows."""
        require_memory(
            8 * len(self.beta) * count, f"{what} ({len(self.beta):,} draws × {count:,} rows)", advice
        )
        return np.empty((*self.shape, count))

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Rearrange (row, draw) as (chain, draw, row)."""
        return values.T.reshape(*self.shape, -1)


def _column(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values[:, None]


def log_likelihood_group(family: Family, posterior: xr.Dataset, rows: Rows, obs: np.ndarray) -> xr.Dataset:
    """Return ArviZ's group. It leaves out rows that do not count, to whose constant terms no tail fits."""
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "obs": obs[rows.counts()]}
    values = pointwise_log_likelihood(family, posterior, rows.counted())
    return xr.Dataset({"y": (tuple(coords), values)}, coords)


def pointwise_log_likelihood(family: Family, posterior: xr.Dataset, rows: Rows) -> np.ndarray:
    """Return each row's term of the log likelihood, times its weight, as (chain, draw, row)."""
    draws = Draws.of(family, posterior)
    result = draws.empty(len(rows.y), "The log likelihood", "Keep fewer draws, or use loo, which needs none.")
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
        terms = family.log_density(rows.y, eta, parameters, rows.trials)
        if rows.weights is not None:
            terms[:, rows.weights == 0] = 0.0
            terms *= rows.weights
        flat[some] = terms
    return result
