"""The Gaussian draw of the coefficients, for target ~ N(rows · β, σ² I) and β = σ · scale · z, z ~ N(0, I).

With Z = rows · diag(scale) and A = I + Z'Z, which stays well conditioned as scales vanish,

    z | σ ~ N(A⁻¹ Z' target / σ, A⁻¹),    and with z integrated out    σ² ~ IG(dof/2, misfit/2),

where misfit = target' (I + ZZ')⁻¹ target. Each solver gives the mean for σ = 1, a draw about it, and the
misfit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from . import extension

# A Cholesky pivot loses the digits by which it falls short of its diagonal. Past eight, QR takes over.
_LEAST_PIVOT = 1e-8
_CHUNK = 200
_FEW_SETS = 16


class Solution(NamedTuple):
    """z = mean/σ + noise."""

    mean: Array
    noise: Array
    misfit: Array
    converged: Any = True


def without(beta: Array, index: Array) -> Array:
    return beta.at[index].set(0.0, mode="drop")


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

    def residual(self, beta: Array, sigma: Array) -> Array:
        return (self.cross - self.gram @ beta) / sigma

    def effects(self, change: Array, label: Array, sets: int) -> tuple[Array, Array]:
        """For each set, the vectors by which its change weighs the residual, and lowers it."""
        left = jnp.where(label == jnp.arange(sets)[:, None], change, 0)
        if sets <= _FEW_SETS:
            return left, left @ self.gram
        return left, jax.ops.segment_sum(self.gram * change[:, None], label, sets)

    def block(self, index: Any, beta: Array, sigma: Array) -> tuple[Array, Array]:
        """The Gram matrix and the log likelihood's gradient for some columns."""
        return self.gram[index][:, index] / sigma**2, self.residual(beta, sigma)[index] / sigma

    def restricted(self, index: Array, beta: Array, sigma: Array) -> "Tall":
        """The system of some columns given the others, in units of σ. An index past the end is empty."""
        rows = self.rows.at[:, index].get(mode="fill", fill_value=0)
        return Tall.of(rows / sigma).given((self.target - self.rows @ without(beta, index)) / sigma)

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

    In a sparse posterior most columns are too small to change a sum in floating point, and the costlier sums
    skip them.
    """

    columns: Array
    norms: Array
    target: Any = None

    @classmethod
    def of(cls, rows: Array) -> "Wide":
        return cls(rows.T, jnp.sqrt(jnp.sum(rows * rows, axis=0)))

    def given(self, target: Array) -> "Wide":
        return replace(self, target=target)

    def _matters(self, weight: Array, power: int) -> Array:
        """The other columns add less than one rounding error of 1 in all, after raising to `power`."""
        return ~(jnp.abs(weight * self.norms) ** power < np.finfo(float).eps / len(weight))

    def _accumulate(
        self, weight: Array, power: int, add: Callable[[Array, Array, Array], Array], total: Array
    ) -> Array:
        """Apply add(total, positions of columns, their weights) in chunks, to the columns that matter."""
        size = len(weight)
        chunk = min(_CHUNK, size)
        matters = self._matters(weight, power)
        slot = jnp.where(matters, jnp.cumsum(matters) - 1, size + chunk)
        order = jnp.full(size + chunk, size).at[slot].set(jnp.arange(size), mode="drop")

        def step(number: Array, total: Array) -> Array:
            index = lax.dynamic_slice_in_dim(order, number * chunk, chunk)
            return add(total, jnp.minimum(index, size - 1), weight.at[index].get(mode="fill", fill_value=0))

        return lax.fori_loop(0, (matters.sum() + chunk - 1) // chunk, step, total)

    def _outer(self, scale: Array) -> Array:
        identity = jnp.eye(len(self.target))
        # XLA has no symmetric product, and would do twice the work.
        if extension.has_fast_products(len(identity)) and (target := extension.products_target()):
            product = jax.ffi.ffi_call(
                target, jax.ShapeDtypeStruct(identity.shape, float), vmap_method="sequential"
            )
            return identity + product(self.columns, jnp.where(self._matters(scale, 2), scale, 0))

        def add(total: Array, index: Array, weights: Array) -> Array:
            part = self.columns[index] * weights[:, None]
            # The barrier keeps the transpose out of the product, which is twice as slow with it.
            return total + lax.optimization_barrier(part.T) @ part

        return self._accumulate(scale, 2, add, identity)

    def residual(self, beta: Array, sigma: Array) -> Array:
        return self.target / sigma - (beta / sigma) @ self.columns

    def effects(self, change: Array, label: Array, sets: int) -> tuple[Array, Array]:
        def add(total: Array, index: Array, weights: Array) -> Array:
            return total.at[jnp.asarray(label)[index]].add(
                self.columns[index] * weights[:, None], mode="drop"
            )

        fitted = self._accumulate(change, 1, add, jnp.zeros((sets, len(self.target))))
        return fitted, fitted

    def block(self, index: Any, beta: Array, sigma: Array) -> tuple[Array, Array]:
        chosen = self.columns[index] / sigma
        return chosen @ chosen.T, chosen @ self.residual(beta, sigma)

    def restricted(self, index: Array, beta: Array, sigma: Array) -> Tall:
        columns = self.columns.at[index].get(mode="fill", fill_value=0)
        return Tall.of(columns.T / sigma).given(self.residual(without(beta, index), sigma))

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        prior_key, noise_key = random.split(key)
        identity = jnp.eye(len(self.target))
        outer = self._outer(scale)
        factor = _cholesky(outer)
        prior, noise = random.normals(prior_key, scale.shape), random.normals(noise_key, self.target.shape)

        def by_cholesky() -> tuple[Array, Array, Array]:
            half = _solve(
                factor, jnp.stack([self.target, (scale * prior) @ self.columns + noise], 1), transpose=False
            )
            mean, correction = (
                scale * (self.columns @ side) for side in _solve(factor, half, transpose=True).T
            )
            return mean, correction, half[:, 0]

        def by_qr(scale: Array) -> tuple[Array, Array, Array]:
            basis = jnp.linalg.qr(jnp.vstack([self.columns * scale[:, None], identity]))[0]
            upper, lower = jnp.split(basis, [len(scale)])
            half = self.target @ lower
            return upper @ half, upper @ (prior @ upper + noise @ lower), half

        mean, correction, half = _unless_inaccurate(factor, outer, by_cholesky(), by_qr, scale)
        return Solution(mean, prior - correction, half @ half)


def draw_sigma(key: Array, misfit: Array, dof: Array) -> Array:
    """σ, for σ² ~ IG(dof/2, misfit/2)."""
    return jnp.sqrt(misfit / 2) * jnp.exp(-random.log_gammas(key, jnp.asarray(dof / 2)) / 2)
