"""The Gaussian draw of the coefficients by conjugate gradients, for designs that are only multiplied by.

The system is that of `solvers.py`, A = I + Z'Z, which is already preconditioned by the prior as Nishimura
and Suchard (2023) advise. A rough diagonal of A preconditions it further, with A itself in the largest
columns. Since A ⪰ I, a residual shorter than `CG_TOLERANCE` bounds the error of every linear combination of
the coefficients by that many of its conditional standard deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._base import random
from .metropolis import MOST_COLUMN_VALUES, LogLikelihood
from .slab import Slab
from .solvers import Solution

CG_TOLERANCE = 1e-6
_PROBES = 16
_LARGEST_COLUMNS = 64


@dataclass(frozen=True)
class Iterative:
    """The products with the rows and their transpose, and the columns' norms, which need only be rough.

    Unless the caller `draws_sigma`, the mean alone is not needed, and one solve gives the whole draw.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    target: Any = None
    norms: Any = 0.0
    draws_sigma: bool = True

    def given(self, target: Array) -> "Iterative":
        return replace(self, target=target)

    def probe_squares(self, key: Array, rate: Array) -> Array:
        """An unbiased estimate of the columns' squared norms, with more probes if it will weigh more."""
        count = jnp.ceil(_PROBES * jnp.sqrt(rate)).astype(int)

        def add(probe: Array, total: Array) -> Array:
            return total + self.backward(random.normals(random.fold_in(key, probe), self.target.shape)) ** 2

        return lax.fori_loop(0, count, add, jnp.zeros_like(self.backward(self.target))) / jnp.maximum(
            count, 1
        )

    def log_likelihood(self, sigma: Array, slab: Slab | None, columns: int) -> LogLikelihood:
        """The likelihood of so many coefficients, with any slab."""

        def function(beta: Array) -> Array:
            misfit = jnp.sum((self.target - self.forward(beta)) ** 2)
            return (0 if slab is None else slab.log_density(beta)) - misfit / (2 * sigma**2)

        def gram(indexes: Array) -> Array:
            of_rows = self._gram(indexes, columns) / sigma**2
            if slab is None:
                return of_rows
            row, weight = (part.at[indexes].get(mode="fill", fill_value=0) for part in slab)
            return of_rows + (row[:, None] == row) * jnp.outer(weight, weight)

        return LogLikelihood(function, len(self.target), gram)

    def _gram(self, indexes: Array, columns: int) -> Array:
        block = jax.vmap(self.forward)(jax.nn.one_hot(indexes, columns, dtype=float))
        return block @ block.T

    def _preconditioner(self, scale: Array) -> Callable[[Array], Array]:
        diagonal, rows = 1 + (scale * self.norms) ** 2, len(self.target)
        # With many more rows than columns, forming a few columns can cost as much as the iterations.
        if (
            not max(rows / 2, 4 * _LARGEST_COLUMNS)
            <= len(scale)
            <= MOST_COLUMN_VALUES / (2 * _LARGEST_COLUMNS)
        ):
            return lambda residual: residual / diagonal
        largest, identity = (
            lax.top_k(diagonal.astype(np.float32), _LARGEST_COLUMNS)[1],
            np.eye(_LARGEST_COLUMNS),
        )
        block = self._gram(largest, len(scale)) * jnp.outer(scale[largest], scale[largest])
        # The larger diagonal keeps the factor from failing on twin columns.
        root = solve_triangular(
            jnp.linalg.cholesky(identity + block * (1 + 1e-10 * identity)), identity, lower=True
        )
        return lambda residual: (residual / diagonal).at[largest].set(root @ residual[largest] @ root)

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        """The mean is solved for in units of `sigma`, the noise scale as it stands."""
        prior_key, noise_key = random.split(key)
        precondition = self._preconditioner(scale)
        limit = 1000 + 20 * min(len(scale), len(self.target))

        def step(carry: Any) -> Any:
            count, x, residual, direction, previous = carry
            scaled = precondition(residual)
            size = residual @ scaled
            direction = scaled + size / previous * direction
            image = direction + scale * self.backward(self.forward(scale * direction))
            length = size / (direction @ image)
            return count + 1, x + length * direction, residual - length * image, direction, size

        def unfinished(carry: tuple[Array, ...]) -> Array:
            return (carry[0] < limit) & (carry[2] @ carry[2] > CG_TOLERANCE**2)

        def conjugate_gradients(sides: tuple[Array, Array]) -> tuple[Array, Array]:
            right = scale * self.backward(sides[0]) + sides[1]
            zeros = jnp.zeros_like(right)
            _, x, residual, _, _ = lax.while_loop(
                unfinished, step, (jnp.array(0), zeros, right, zeros, jnp.ones(()))
            )
            return x, residual @ residual <= CG_TOLERANCE**2

        by_row = jnp.stack([self.target / sigma, random.normals(noise_key, self.target.shape)])
        by_column = np.array([[0.0], [1.0]]) * random.normals(prior_key, scale.shape)
        if not self.draws_sigma:
            z, converged = conjugate_gradients((by_row.sum(axis=0), by_column[1]))
            return Solution(jnp.zeros_like(z), z, jnp.array(jnp.nan), converged)
        (mean, noise), converged = lax.map(conjugate_gradients, (by_row, by_column))
        mean = mean * sigma
        residual = self.target - self.forward(scale * mean)
        return Solution(mean, noise, residual @ residual + mean @ mean, converged.all())
