"""The slab, as pseudo-observations 0 ~ N(β, c²) of the coefficients (Nishimura and Suchard, 2023)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.special import group_sum
from .shared import Sums


class Slab(NamedTuple):
    """The factor exp(−|Rβ|²/2), where column j of R has the one entry `weight[j]`, in `row[j]`.

    Coefficients share a row if they are the parts of one column under latent overlap. They then have the same
    weight, and the same column of the design.
    """

    row: Array
    weight: Array

    def _row_sums(self, values: Array) -> Array:
        return group_sum(values, self.row, len(self.row))

    def log_density(self, beta: Array) -> Array:
        return -jnp.sum(self._row_sums(self.weight * beta) ** 2) / 2

    def shrinkage(self, sd: Array) -> Array:
        """The factor by which the slab shrinks the prior of each row's sum, for each coefficient."""
        return 1 / jnp.sqrt(1 + self._row_sums((self.weight * sd) ** 2))[self.row]

    def shrunk(self, z: Array, sd: Array) -> Array:
        """Turn z ~ N(0, I) into a draw of β/sd under the slab, which shrinks it along Rβ alone."""
        sums = Sums.of(self.weight * sd, self.row, len(self.row))
        return sums.with_u(z, sums.u(z) / jnp.sqrt(1 + sums.length**2))
