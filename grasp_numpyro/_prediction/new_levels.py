"""Coefficients for levels that the fit has not seen, drawn from their group's prior or their population."""

import zlib
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import sparse

from .._base.jax_settings import own_settings
from .._data.inputs import Matrix
from .._formulas.rows import Unseen
from .._model.hyperpriors import Hyperprior
from .._model.laws import Law
from .._model.random_effects import CORRELATION, SD, covariance_draws
from .._preparation.record import Record
from .population import Population

# Draws from so far out in the tail stay finite, so that two of them cannot add up to NaN.
_MAX_LOG_SD = 600.0


class NewLevels:
    """The part of the linear predictor that comes from unseen levels.

    A new coefficient has the posterior's σ, τ, δ and shapes, and a local scale of its own from the prior.
    The effects of a random term's new level are normal, with the posterior's covariance.
    Its draws depend on its label and the seed alone, not on the other rows or levels that are predicted.
    """

    def __init__(
        self, record: Record, posterior: xr.Dataset, unseen: Sequence[Unseen], count: int, seed: int
    ) -> None:
        self._record, self._posterior, self._unseen, self._seed = record, posterior, unseen, seed
        self._hierarchy = record.hierarchy()
        rows = np.concatenate([level.rows for level in unseen])
        columns = np.repeat(np.arange(len(unseen)), [len(level.rows) for level in unseen])
        values = np.concatenate([level.values for level in unseen])
        self._design = sparse.csr_array((values, (rows, columns)), shape=(count, len(unseen)))
        self._design.eliminate_zeros()
        self._terms = [self._random_term(level) for level in unseen]
        self._is_random = np.array([number is not None for number in self._terms])
        self._root = cache(self._covariance_root)
        self._coefficient = lru_cache(maxsize=256)(self._draw_coefficient)

    def lack_mean(self, rows: slice, is_response: bool) -> np.ndarray:
        """Mark the rows whose linear predictor, or expected response, may have no posterior mean.

        The shrinkage prior may have no moments. The posterior of a random term's standard deviation has a
        polynomial tail, so a new level's exp(η) has no mean, however many levels there are.
        """
        is_heavy = ~self._is_random | (is_response and self._is_exponential)
        return (self._design[rows] != 0) @ is_heavy.astype(int) > 0

    def linear(self, rows: slice) -> np.ndarray | float:
        """The draws of (row, draw) to add to these rows' linear predictor."""
        return self._drawn(self._design[rows])

    def averaged(self, rows: slice, eta: np.ndarray) -> np.ndarray:
        """Turn η with `linear` in it into the η whose response is the mean over a random term's new levels.

        Under a log link that has half their variance in the place of their effects.
        """
        if not (self._is_exponential and self._is_random.any()):
            return eta
        part, (population, effects) = sparse.csr_array(self._design[rows] * self._is_random), self._population
        part.eliminate_zeros()
        return eta - self._drawn(part) + population.variance((part @ effects).toarray()) / 2

    @property
    def _is_exponential(self) -> bool:
        family = self._record.options.family
        return family.has_log_link or family.is_survival

    @cached_property
    def _population(self) -> tuple[Population, sparse.csr_array]:
        """The effects of all the random terms, and which of them each unseen coefficient is."""
        firsts = [j for term in self._record.options.random for j in term.columns[0]]
        effects = np.equal.outer([level.like[0] for level in self._unseen], firsts)
        return Population.of(self._record, self._posterior), sparse.csr_array(1.0 * effects)

    def _drawn(self, part: sparse.csr_array) -> np.ndarray | float:
        used = np.unique(part.indices)
        if not used.size:
            return 0.0
        drawn = np.stack([self._coefficient(k) for k in used.tolist()])
        return (part[:, used] @ drawn.reshape(len(used), -1)).reshape(-1, *drawn.shape[1:])

    def _draw_coefficient(self, k: int) -> np.ndarray:
        level, shape = self._unseen[k], self._record.options.family.predictor_shape
        key, draw = level.label, self._draw_from_prior
        if (number := self._terms[k]) is not None:
            # All the effects of a level are made from the same normal draws.
            key, draw = f"{number} {level.cell}", partial(self._draw_from_population, number)
        rng = np.random.default_rng([self._seed, zlib.crc32(key.encode())])
        if not shape:
            return draw(rng, level)
        by_category = np.column_stack([draw(rng, level) for _ in range(*shape)])
        return by_category - by_category.mean(axis=1, keepdims=True)

    def _random_term(self, level: Unseen) -> int | None:
        starts = [term.start for term in self._record.options.random]
        return number if (number := bisect_right(starts, level.like[0]) - 1) >= 0 else None

    def _draw_from_population(self, number: int, rng: np.random.Generator, level: Unseen) -> np.ndarray:
        rows = self._root(number)[:, level.like[0] - self._record.options.random[number].start]
        return np.einsum("dk,dk->d", rows, rng.standard_normal(rows.shape))

    def _covariance_root(self, number: int) -> np.ndarray:
        """For each draw, a matrix R with RR' the covariance of a term's effects, which may be singular."""
        options = self._record.options
        draws = {name: self._draws(name) for name in options.covariance_variables}
        sd, correlations = covariance_draws(options.random, number, draws[SD], draws.get(CORRELATION))
        values, vectors = np.linalg.eigh(correlations)
        return sd[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]

    def _draw_from_prior(self, rng: np.random.Generator, level: Unseen) -> np.ndarray:
        record, hierarchy = self._record, self._hierarchy
        owners = self._owners(level.like)
        latent = record.options.groups is not None and record.options.groups.overlap == "latent"
        size = self._posterior.sizes["chain"] * self._posterior.sizes["draw"]
        total = np.zeros(size)
        for part in [(owner,) for owner in owners] if latent else [owners]:
            log_sd = np.log(self._value("tau", hierarchy.tau))
            if hierarchy.group is not None:
                log_sd = log_sd + sum(self._stored("log_delta", owner) for owner in part)
            if (local := hierarchy.local) is not None:
                owner = part[0] if part else 0
                a, b = self._value("a_local", local.a, owner), self._value("b_local", local.b, owner)
                with own_settings():
                    log_variance = np.asarray(_log_variance(local.law, rng.integers(2**63), a, b, size))
                log_sd = log_sd + log_variance / 2
            total += np.exp(np.minimum(log_sd, _MAX_LOG_SD)) * rng.standard_normal(size)
        sigma: Any = 1.0
        if record.options.family.has_scale:
            sigma = record.options.at_mean_precision({"sigma": self._stored("sigma")})["sigma"]
        return sigma * total / np.median([record.scaling.scale[j] for j in level.like])

    def _owners(self, siblings: Sequence[int]) -> tuple[int, ...]:
        """The groups that most of the seen levels are in."""
        groups = self._record.options.groups
        members = [set(columns) for columns in groups.members] if groups else []
        owners = Counter(tuple(g for g, columns in enumerate(members) if j in columns) for j in siblings)
        return owners.most_common(1)[0][0]

    def _value(self, name: str, given: Any, owner: int = 0) -> Any:
        if isinstance(given, Hyperprior):
            return self._stored(name, owner)
        return given[owner] if isinstance(given, tuple) else given

    def _stored(self, name: str, owner: int = 0) -> np.ndarray:
        values = self._draws(name)
        return values[:, owner] if values.ndim == 2 else values

    def _draws(self, name: str) -> np.ndarray:
        if name not in self._posterior:
            raise ValueError(f"A new level needs the draws of {name}, which this result does not have.")
        values = self._posterior[name].transpose("chain", "draw", ...).to_numpy()
        return values.reshape(-1, *values.shape[2:])


def held_out_levels(record: Record, X: Matrix, tested: np.ndarray, trained: Any) -> dict[int, Unseen]:
    """Return the effects of the random terms' levels that only the `tested` rows have, by their column."""
    unseen = {}
    for term in record.options.random:
        columns = sparse.csr_array(X[:, term.start : term.columns.max() + 1])
        is_seen = abs(columns[trained]).sum(axis=0).reshape(term.levels, -1).any(axis=1)
        values, like = sparse.csc_array(columns[tested]), [tuple(each) for each in term.columns.T.tolist()]
        for level in np.flatnonzero(~is_seen).tolist():
            for k, j in enumerate(term.columns[level].tolist()):
                own = slice(*values.indptr[j - term.start : j - term.start + 2])
                unseen[j] = Unseen(
                    str(record.columns[j]), like[k], values.indices[own], values.data[own], (level,)
                )
    return unseen


@partial(jax.jit, static_argnums=(0, 4))
def _log_variance(law: Law, seed: Any, a: Any, b: Any, size: int) -> jax.Array:
    return law.sample(jax.random.key(seed), a, b, (size,))
