"""Cox's partial likelihood in JAX. `risk_sets.py` explains the sums and the treatment of ties."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import sparse

from .._base.sparse_product import Tiles, sparse_product
from .._base.special import log_beta, log_gamma
from .risk_sets import HEADROOM, RiskSets

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TiledRiskSets:
    """`RiskSets` as the arguments of a compiled program.

    The sizes that depend on the times are rounded up, so that like data, such as the folds of a
    cross-validation, mostly share a program. The times that are added have no deaths.

    Attributes:
        to_sums: The tiles that take each row's exp(η) to D for each time, followed by the nodes' sums.
        to_rest: The tiles that take the nodes' sums to R.
        deaths: The weight of the events at each time. The `tied` times, at which it is not 1, come first.
        event_weights: Each row's weight if it has an event, and otherwise 0.
    """

    to_sums: tuple[Tiles, Tiles]
    to_rest: tuple[Tiles, Tiles]
    deaths: Any
    event_weights: Any
    strata: Any
    stratum_count: int = field(metadata=_STATIC)
    nodes: int = field(metadata=_STATIC)
    tied: int = field(metadata=_STATIC)

    @classmethod
    def of(cls, sets: RiskSets) -> "TiledRiskSets":
        count, nodes = _rounded(len(sets.deaths)), _rounded(max(sets.cover.shape[0], 1))
        order, rows = np.argsort(sets.deaths == 1, kind="stable"), len(sets.weights)
        to_sums = sparse.vstack([_resized(sets.dying[order], count, rows), _resized(sets.cover, nodes, rows)])
        return cls(
            _tiles(to_sums @ sparse.diags_array(sets.weights)),
            _tiles(_resized(sets.ancestors[order], count, nodes)),
            np.pad(sets.deaths[order], (0, count - len(order))),
            sets.weights * sets.is_event,
            sets.strata.astype(np.int32),
            int(sets.strata.max()) + 1,
            nodes,
            _rounded(int(np.count_nonzero(sets.deaths != 1))),
        )

    def log_likelihood(self, eta: Array) -> Array:
        """It is −∞ once the hazards within a stratum differ by more than exp(2 · HEADROOM), or 10²⁶⁰."""
        held, count, headroom = jax.lax.stop_gradient(eta), len(self.deaths), _headroom(eta)
        if self.stratum_count == 1:
            eta = eta - (held.max() - headroom)
        else:
            eta = eta - (jax.ops.segment_max(held, self.strata, self.stratum_count) - headroom)[self.strata]
        sums = sparse_product(jnp.exp(eta), *self.to_sums, count + self.nodes)
        dying, rest = sums[:count], sparse_product(sums[count:], *self.to_rest, count)
        is_in_range = dying + rest > math.exp(-headroom)
        log_total = jnp.log(jnp.where(is_in_range, dying + rest, 1.0))
        total = self.event_weights @ eta - self.deaths @ log_total
        if self.tied:
            total -= _efron(self.deaths[: self.tied], dying[: self.tied], log_total[: self.tied])
        return jnp.where(jnp.all(is_in_range | (self.deaths == 0)), total, -jnp.inf)


def _headroom(like: Array) -> float:
    """`HEADROOM`, or an eighth of it in float32, in which a user may run `regression`."""
    return HEADROOM * jnp.finfo(like.dtype).maxexp / 1024


def _efron(deaths: Array, dying: Array, log_total: Array) -> Array:
    """The log of Efron's denominators over Breslow's. Where the floors on D bind, it is 0 up to rounding."""
    d = jnp.where(deaths > 0, deaths, 1.0)
    log_dying = jnp.log(jnp.maximum(dying, math.exp(-1.15 * _headroom(dying))))
    log_ratio = jnp.minimum(log_total - log_dying, 0.3 * _headroom(dying))
    return jnp.sum(log_gamma(d) - log_beta(d, d * jnp.expm1(log_ratio) + 1) - d * (jnp.log(d) + log_ratio))


def _rounded(size: int) -> int:
    """The next number with at most three significant bits."""
    step = 1 << max(size.bit_length() - 3, 0)
    return -(-size // step) * step


def _resized(matrix: sparse.csr_array, *shape: int) -> sparse.csr_array:
    entries = matrix.tocoo()
    return sparse.csr_array((entries.data, (entries.row, entries.col)), shape=shape)


def _tiles(matrix: Any) -> tuple[Tiles, Tiles]:
    def padded(tiles: Tiles) -> Tiles:
        extra = _rounded(max(len(tiles.row), 1)) - len(tiles.row)
        data, column = (np.pad(part, [(0, extra), (0, 0)]) for part in tiles[:2])
        return Tiles(data, column, np.pad(tiles.row, (0, extra), constant_values=tiles.row.max(initial=0)))

    return padded(Tiles.of(matrix)), padded(Tiles.of(matrix.T))


class PartialLikelihood(dist.Distribution):
    """The likelihood of all the rows at once. The risk sets hold the times, so its value is not read."""

    support = dist.constraints.independent(dist.constraints.positive, 1)
    pytree_data_fields = ("eta", "risk_sets")

    def __init__(self, eta: Any, risk_sets: TiledRiskSets) -> None:
        self.eta, self.risk_sets = eta, risk_sets
        super().__init__((), jnp.shape(eta))

    def log_prob(self, value: Any) -> Array:
        return self.risk_sets.log_likelihood(self.eta)
