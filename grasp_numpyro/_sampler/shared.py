"""Coefficients that share a column of the design, as the parts of one do under latent overlap."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import random
from .._base.special import group_sum


class Sums(NamedTuple):
    """The sums of scale · z by column, as length · u. If z is standard normal, so is u.

    Attributes:
        column: The column of each coefficient.
        length: The standard deviation of each column's sum.
        unit: Each coefficient's scale over its column's length.
    """

    column: Array
    length: Array
    unit: Array

    @classmethod
    def of(cls, scale: Array, column: Array, count: int) -> "Sums":
        length = jnp.sqrt(group_sum(scale**2, column, count))
        own = length[column]
        # The quotient is exactly 1 for a coefficient alone, so that `with_u` leaves nothing of its z.
        return cls(column, length, jnp.where(own > 0, jnp.where(scale >= own, 1.0, scale / own), 0.0))

    def u(self, z: Array) -> Array:
        return group_sum(self.unit * z, self.column, len(self.length))

    def with_u(self, z: Array, u: Array) -> Array:
        """z, changed only along the sums."""
        return (z - self.unit * self.u(z)[self.column]) + self.unit * u[self.column]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """A solver of the distinct columns, for coefficients of which the likelihood sees only the sums."""

    distinct: Any
    column: Array

    @property
    def norms(self) -> Array:
        return self.distinct.norms[self.column]

    @property
    def target(self) -> Array:
        return self.distinct.target

    def given(self, target: Array) -> "Shared":
        return replace(self, distinct=self.distinct.given(target))

    def forward(self, beta: Array) -> Array:
        return self.distinct.forward(group_sum(beta, self.column, len(self.distinct.norms)))

    def arrays(self, sigma: Array) -> dict[str, Array]:
        return self.distinct.arrays(sigma) | {"norms": self.norms, "shared": self.column.astype("int32")}

    def _sums(self, scale: Array) -> Sums:
        return Sums.of(scale, self.column, len(self.distinct.norms))

    def solve(self, key: Array, scale: Array, sigma: Array) -> Any:
        sums, (own_key, distinct_key) = self._sums(scale), random.split(key)
        found = self.distinct.solve(distinct_key, sums.length, sigma)
        noise = sums.with_u(random.normals(own_key, scale.shape), found.noise)
        return found._replace(mean=sums.unit * found.mean[self.column], noise=noise)

    def log_bayes_factors(self, scale: Array, sigma: Array) -> Array:
        return self.distinct.log_bayes_factors(self._sums(scale).length, sigma)[self.column]
