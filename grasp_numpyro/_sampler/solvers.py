"""The Gaussian draw of the coefficients, for target ~ N(rows · β, σ² I) and β = σ · scale · z, z ~ N(0, I).

With Z = rows · diag(scale) and A = I + Z'Z, which stays well conditioned as scales vanish,

    z | σ ~ N(A⁻¹ Z' target / σ, A⁻¹),    and with z integrated out    σ² ~ IG(dof/2, misfit/2),

where misfit = target' (I + ZZ')⁻¹ target. A solver gives the mean for σ = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from . import native
from .products import cross_products, suits_engine
from .slab import Slab

# A Cholesky pivot loses the digits by which it falls short of its diagonal. Past eight, QR takes over.
_LEAST_PIVOT = 1e-8
_CHUNK_COLUMNS = 200
# Of a column that is on.
_TYPICAL_SNR = 50


class Solution(NamedTuple):
    """z = mean/σ + noise."""

    mean: Array
    noise: Array
    misfit: Array
    converged: Any = True


class Solver(Protocol):
    """A way to the draw: `Tall`, `Wide`, `NarrowWide`, `Shared` or `Iterative`.

    All but the last also have `arrays`, which are the system as the engine reads it.
    """

    @property
    def norms(self) -> Any:
        """The length of each column."""

    @property
    def target(self) -> Any:
        """What it was last `given`."""

    def given(self, target: Array) -> "Solver":
        """The same rows with this target."""

    def forward(self, beta: Array, /) -> Array:
        """rows · β."""

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        """The mean, a draw about it, and the misfit."""


def project_out(basis: Array, values: Array) -> Array:
    """The values less their part in the span of some orthonormal columns."""
    return values - basis @ (basis.T @ values)


def _runs_on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def _cholesky(matrix: Array) -> Array:
    # The transpose of a symmetric matrix is itself in LAPACK's layout, which saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _unless_inaccurate(
    factor: Array, matrix: Array, result: Any, by_qr: Callable[[Array], Any], scale: Array
) -> Any:
    """`result`, or `by_qr(scale)` if the Cholesky factor behind it lost too many digits.

    This is a loop of at most one turn. Under `vmap` a `cond` would always run QR, and beside the Cholesky
    factorisation, where two batched LAPACK calls can wait for each other's threads for ever.
    """
    accurate = jnp.all(jnp.diag(factor) ** 2 > _LEAST_PIVOT * jnp.diag(matrix))

    def redo(carry: Any) -> Any:
        # Reading the flag keeps XLA from moving the work out of the loop.
        return jnp.array(True), by_qr(jnp.where(carry[0], 0, scale))

    return lax.while_loop(lambda carry: ~carry[0], redo, (accurate, result))[1]


def _solve(factor: Array, right: Array, transpose: bool) -> Array:
    return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True, transpose_a=transpose)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tall:
    """The p × p solver. Its draws never touch the rows unless the Cholesky factor fails."""

    rows: Array
    gram: Array
    norms: Array
    target: Any = None
    cross: Any = None
    square: Any = None

    @classmethod
    def of(cls, rows: Array) -> "Tall":
        gram = rows.T @ rows
        return cls(rows, gram, jnp.sqrt(jnp.diag(gram)))

    def given(self, target: Array) -> "Tall":
        return replace(self, target=target, cross=target @ self.rows, square=target @ target)

    def forward(self, beta: Array) -> Array:
        return self.rows @ beta

    def arrays(self, sigma: Array) -> dict[str, Array]:
        return {
            "gram": self.gram,
            "cross": self.cross,
            "square": self.square,
            "norms": self.norms,
            "sigma": sigma,
        }

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        # Bordered by the target, one factor holds A's factor, the half-solved mean and the misfit.
        size = scale.shape[0]
        cross = scale * self.cross
        inner = jnp.eye(size) + scale[:, None] * self.gram * scale
        bordered = jnp.block([[inner, cross[:, None]], [cross, self.square]])
        factor = _cholesky(bordered)

        def by_qr(scale: Array) -> Array:
            stacked = jnp.block([[self.rows * scale, self.target[:, None]], [jnp.eye(size, size + 1)]])
            return jnp.linalg.qr(stacked, mode="r").T

        factor = _unless_inaccurate(factor, bordered, factor, by_qr, scale)
        right = jnp.stack([factor[size, :size], random.normals(key, (size,))], 1)
        mean, noise = _solve(factor[:size, :size], right, transpose=True).T
        return Solution(mean, noise, factor[size, size] ** 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wide:
    """The n × n solver of Bhattacharya, Chakraborty and Mallick (2016).

    In a sparse posterior most columns are too small to change a sum in floating point, and the costliest sum
    skips them.
    """

    columns: Any
    norms: Array
    target: Any = None

    @classmethod
    def of(cls, rows: Array) -> "Wide":
        # XLA's sum down the columns is several times slower than this product.
        return cls(rows.T, jnp.sqrt(jnp.ones(len(rows)) @ (rows * rows)))

    def given(self, target: Array) -> "Wide":
        return replace(self, target=target)

    def forward(self, beta: Array) -> Array:
        return beta @ self.columns

    def backward(self, values: Array) -> Array:
        return self.columns @ values

    def take(self, positions: Array) -> Array:
        return self.columns[positions]

    def of_each_column(self, function: Callable[[Array], Any]) -> Any:
        """Apply a function that takes columns along a leading axis, and keeps that axis."""
        return function(self.columns)

    def arrays(self, sigma: Array) -> dict[str, Any]:
        return {"columns": self.columns, "target": self.target, "norms": self.norms, "sigma": sigma}

    def _outer(self, scale: Array) -> Array:
        """I + ZZ', without the columns that add less than one rounding error in all."""
        size, rows, chunk = len(scale), len(self.target), min(_CHUNK_COLUMNS, len(scale))
        matters = ~((scale * self.norms) ** 2 < np.finfo(float).eps / size)
        # XLA has no symmetric product, and on a CPU would do twice the work.
        by_engine = suits_engine(rows) and _runs_on_cpu()

        def outer(columns: Any, factors: Array) -> Array:
            if by_engine:
                tail = jnp.zeros((len(factors), 0))
                return cross_products(columns, jnp.zeros(rows), tail, factors, native.call)
            part = columns * factors[:, None]
            # The barrier keeps the transpose out of the product, which is twice as slow with it.
            return lax.optimization_barrier(part.T) @ part

        if by_engine and isinstance(self.columns, Array | np.ndarray):
            return jnp.eye(rows) + outer(self.columns, jnp.where(matters, scale, 0))
        slot = jnp.where(matters, jnp.cumsum(matters) - 1, size + chunk)
        order = jnp.full(size + chunk, size).at[slot].set(jnp.arange(size), mode="drop")

        def add_chunk(number: Array, total: Array) -> Array:
            index = lax.dynamic_slice_in_dim(order, number * chunk, chunk)
            factors = scale.at[index].get(mode="fill", fill_value=0)
            return total + outer(self.take(jnp.minimum(index, size - 1)), factors)

        return lax.fori_loop(0, (matters.sum() + chunk - 1) // chunk, add_chunk, jnp.eye(rows))

    def log_bayes_factors(self, scale: Array, sigma: Array) -> Array:
        """For each column, that of adding `_TYPICAL_SNR` to its prior variance. It costs n²p."""
        inverse = _solve(_cholesky(self._outer(scale)), jnp.eye(len(self.target)), transpose=False)

        def whitened_products(columns: Array) -> tuple[Array, Array]:
            whitened = columns @ inverse.T
            return jnp.sum(whitened**2, axis=1), whitened @ (inverse @ self.target)

        squares, with_target = self.of_each_column(whitened_products)
        variance = _TYPICAL_SNR / jnp.where(self.norms > 0, self.norms**2, 1)
        excess, slope = variance * squares, with_target / sigma
        return (variance * slope**2 / (1 + excess) - jnp.log1p(excess)) / 2

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        prior_key, noise_key = random.split(key)
        identity = jnp.eye(len(self.target))
        outer = self._outer(scale)
        factor = _cholesky(outer)
        prior, noise = random.normals(prior_key, scale.shape), random.normals(noise_key, self.target.shape)

        def by_cholesky() -> tuple[Array, Array, Array]:
            half = _solve(
                factor, jnp.stack([self.target, self.forward(scale * prior) + noise], 1), transpose=False
            )
            mean, correction = (
                scale * self.backward(side) for side in _solve(factor, half, transpose=True).T
            )
            return mean, correction, half[:, 0]

        def by_qr(scale: Array) -> tuple[Array, Array, Array]:
            whole = self.of_each_column(lambda columns: columns)
            basis = jnp.linalg.qr(jnp.vstack([whole * scale[:, None], identity]))[0]
            upper, lower = jnp.split(basis, [len(scale)])
            half = self.target @ lower
            return upper @ half, upper @ (prior @ upper + noise @ lower), half

        mean, correction, half = _unless_inaccurate(factor, outer, by_cholesky(), by_qr, scale)
        return Solution(mean, prior - correction, half @ half)


def draw_sigma(key: Array, misfit: Array, dof: Array) -> Array:
    """σ, for σ² ~ IG(dof/2, misfit/2)."""
    return jnp.sqrt(misfit / 2) * jnp.exp(-random.log_gammas(key, jnp.asarray(dof / 2)) / 2)


class Draw(NamedTuple):
    """z and σ, and whether the solver converged."""

    z: Array
    sigma: Array
    converged: Array


class GaussianLikelihood(NamedTuple):
    """The likelihood target ~ N(rows · β, σ² I).

    Attributes:
        system: A solver that has been given the target.
        dof: The degrees of freedom of σ² if it is to be drawn too, with every prior scale proportional to σ.
    """

    system: Solver
    sigma: Array
    dof: Array | None

    def draw(self, key: Array, sd: Array, slab: Slab | None = None) -> Draw:
        """The joint draw, given the prior standard deviations. A slab adds no degrees of freedom."""
        if slab is not None:
            drawn = self.draw(key, sd * slab.shrinkage(sd))
            return drawn._replace(z=slab.shrunk(drawn.z, sd))
        solve_key, sigma_key = random.split(key)
        solution = self.system.solve(solve_key, sd / self.sigma, self.sigma)
        sigma = self.sigma if self.dof is None else draw_sigma(sigma_key, solution.misfit, self.dof)
        return Draw(solution.mean / sigma + solution.noise, sigma, jnp.asarray(solution.converged))
