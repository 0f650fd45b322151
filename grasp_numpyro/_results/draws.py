"""A posterior's draws as arrays, and the linear predictor and the log likelihood that they give.

Predictions are (row, draw), so that a family's parameters, one for each draw, broadcast along the last axis.
An axis of categories, cutpoints or times comes after those two.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._base.blocks import blocks_of
from .._base.narrow import is_narrow
from .._base.resources import require_memory
from .._data.inputs import Matrix
from .._data.rows import Rows
from .._data.weights import observations
from .._families.base import Family, Parameters
from .._families.table import response_of
from .._model.options import ModelOptions
from .._preparation.record import RECORD_KEY, Record

_CHUNK_VALUES = 2**20
_CACHED_VALUES = 2**15
# With fewer draws than this, a product with X is limited by the speed of memory.
_DRAWS_FOR_A_PRODUCT = 128


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws that a prediction needs, with the chains laid end to end.

    `beta` is (draw, column), or (draw, category, column) if each category has a linear predictor.
    """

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
        beta, parameters = flat("beta"), {name: flat(name) for name in family.parameters}
        if family.is_survival:
            # Hazards are relative to that of the mean training row, with the mean offset.
            scaling = Record.from_json(posterior.attrs[RECORD_KEY]).scaling
            parameters["reference"] = scaling.at_centre(beta) - scaling.y_centre
        return cls(family, shape, beta, flat("intercept") if "intercept" in posterior else None, parameters)

    def blocks(self, size: int) -> Iterator[tuple[slice, "Draws"]]:
        """Cut the draws into stretches of this many, each as one chain."""
        for start in range(0, len(self.beta), size):
            some = slice(start, start + size)
            beta, intercept = self.beta[some], None if self.intercept is None else self.intercept[some]
            parameters = {name: values[some] for name, values in self.parameters.items()}
            yield (
                some,
                replace(self, shape=(1, len(beta)), beta=beta, intercept=intercept, parameters=parameters),
            )

    def at_precisions(self, precisions: np.ndarray | None, some: np.ndarray | slice) -> "Draws":
        """The draws with the noise of `some` of the rows that have these precisions. That of 0 is NaN."""
        if precisions is None:
            return self
        own = np.where(precisions[some] > 0, precisions[some], np.nan)[:, None]
        return replace(self, parameters=self.family.at_precision(self.parameters, own))

    def chunks(self, count: int, width: int = 1) -> Iterator[slice]:
        """Cut `count` rows into stretches whose draws take a few megabytes, with `width` values in each."""
        width = max(width, len(self.family.categories))
        step = max(_CHUNK_VALUES // max(len(self.beta) * width, self.beta.shape[-1]), 16 // width, 1)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def product(self, X: Matrix) -> np.ndarray:
        """Xβ for each draw."""
        beta = self.beta.reshape(-1, self.beta.shape[-1]).T
        if not isinstance(X, np.ndarray):
            used = np.unique(X.indices)  # SciPy copies the whole of a transposed operand
            X, beta = X[:, used], beta[used]
        # NumPy would convert all of a narrow X at once.
        product = np.vstack([X[some] @ beta for some in blocks_of(*X.shape)]) if is_narrow(X) else X @ beta
        return product.reshape(X.shape[0], *self.beta.shape[:-1])

    def linear(self, X: Matrix, offset: np.ndarray | None) -> np.ndarray:
        """The linear predictor."""
        eta = self.product(X)
        if self.intercept is not None:
            eta += self.intercept
        if offset is not None:
            eta += offset[:, None]
        return eta

    def mean(self, eta: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The expected response, each class's probability, or a relative hazard. `trials` is by row."""
        return self.family.mean(eta, self.parameters, _column(trials))

    def probabilities(self, eta: np.ndarray) -> np.ndarray:
        """The probability of each class or grade, as (row, draw, category)."""
        return self.family.probabilities(eta, self.parameters)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """A new response for each row and draw."""
        return self.family.sample(rng, eta, self.parameters, _column(trials))

    def log_densities(
        self, rows: Rows, positions: np.ndarray, precisions: np.ndarray | None = None
    ) -> np.ndarray:
        """The log density of one observation of each row at `positions`, as (draw, row)."""
        advice = "Keep fewer draws, or use loo, which needs none."
        result = self.empty(len(positions), "The log likelihood", advice).reshape(len(self.beta), -1)
        response = response_of(self.family, rows, precisions)
        if response.is_independent and not np.array_equal(positions, np.arange(len(rows.y))):
            rows, response = rows.take(positions), response.take(positions)
        size = max(_CHUNK_VALUES // max(len(rows.y), 1), _DRAWS_FOR_A_PRODUCT)
        for some, part in self.blocks(size):
            eta = part.linear(rows.X, rows.offset)
            if not response.is_independent:
                result[some] = response.log_densities(eta, part.parameters)[positions].T
                continue
            for start in range(0, len(eta), step := max(_CACHED_VALUES // size, 1)):
                few = slice(start, start + step)
                result[some, few] = response.take(few).log_densities(eta[few], part.parameters).T
        return result

    def empty(self, count: int, what: str, advice: str, last: tuple[int, ...] = ()) -> np.ndarray:
        """An array of (chain, draw, row) and any `last` axes, if memory allows."""
        size = f"{len(self.beta):,} draws × {count:,} rows" + "".join(f" × {length:,}" for length in last)
        require_memory(8 * len(self.beta) * count * math.prod(last), f"{what} ({size})", advice)
        return np.empty((*self.shape, count, *last))

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Rearrange (row, draw, ...) as (chain, draw, row, ...)."""
        return values.swapaxes(0, 1).reshape(*self.shape, len(values), *values.shape[2:])


def _column(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values[:, None]


def log_likelihood_group(
    options: ModelOptions, posterior: xr.Dataset, rows: Rows, obs: np.ndarray, positions: np.ndarray
) -> xr.Dataset:
    """Return ArviZ's group for the rows at `positions`. It has a term for each copy of a row."""
    draws, (copies, share) = Draws.of(options.family, posterior), observations(rows, options.weight_type)
    terms = draws.log_densities(rows, positions, options.precisions(rows.weights))
    terms *= share[positions]
    if (copies := copies[positions].astype(np.int64)).max(initial=1) > 1:
        require_log_likelihood_memory(len(terms), copies.sum(), "Use loo, which needs none.")
        terms, positions = terms.repeat(copies, axis=1), positions.repeat(copies)
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "obs": obs[positions]}
    return xr.Dataset({"y": (tuple(coords), terms.reshape(*draws.shape, -1))}, coords)


def require_log_likelihood_memory(draws: int, count: int, advice: str) -> None:
    """Refuse a log likelihood that would not fit in memory."""
    require_memory(8 * draws * int(count), f"The log likelihood ({draws:,} draws × {count:,} rows)", advice)
