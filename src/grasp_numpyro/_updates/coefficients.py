"""The Gaussian draw of the coefficients, for target ~ N(rows · β, σ² I) and β = σ · scale · z, z ~ N(0, I).

With Z = rows · diag(scale) and A = I + Z'Z, which stays well conditioned as scales vanish,

    z | σ ~ N(A⁻¹ Z' target / σ, A⁻¹),    and with z integrated out    σ² ~ IG(dof/2, misfit/2),

where misfit = target' (I + ZZ')⁻¹ target. Each solver gives the mean for σ = 1, a draw about it, and the misfit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _random as random

# A Cholesky pivot loses the digits by which it falls short of its diagonal. Past eight, QR takes over.
_LEAST_PIVOT = 1e-8
CG_TOLERANCE = 1e-6
_CHUNK = 200
_FEW_SETS = 16


class Solution(NamedTuple):
    """z = mean/σ + noise."""

    mean: Array
    noise: Array
    misfit: Array
    converged: Any = True


def _cholesky(matrix: Array) -> Array:
    # The transpose of a symmetric matrix is itself in LAPACK's layout, which saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _stable_factor(matrix: Array, stacked: Callable[[], Array]) -> Array:
    """A lower triangle L with LL' = matrix = M'M, where `stacked` gives M for when squaring lost too much."""
    factor = _cholesky(matrix)
    accurate = jnp.all(jnp.diag(factor) ** 2 > _LEAST_PIVOT * jnp.diag(matrix))
    return lax.cond(accurate, lambda: factor, lambda: jnp.linalg.qr(stacked(), mode="r").T)


def _solve(factor: Array, right: Array, transpose: bool) -> Array:
    return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True, transpose_a=transpose)


def _unit_columns(squares: Array) -> Array:
    """Column norms, with those of empty columns, for which any precision serves, at a typical value."""
    return jnp.sqrt(jnp.where(squares > 0, squares, jnp.where(squares.max() > 0, squares.mean(), 1)))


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
        return cls(rows, gram, _unit_columns(jnp.diag(gram)))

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

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        # Bordered by the target, one factor holds A's factor, the half-solved mean and the misfit.
        size = scale.shape[0]
        cross = scale * self.cross
        inner = jnp.eye(size) + scale[:, None] * self.gram * scale
        bordered = jnp.block([[inner, cross[:, None]], [cross, self.square]])
        factor = _stable_factor(
            bordered,
            lambda: jnp.block([[self.rows * scale, self.target[:, None]], [jnp.eye(size, size + 1)]]),
        )
        right = jnp.stack([factor[size, :size], random.normals(key, (size,))], 1)
        mean, noise = _solve(factor[:size, :size], right, transpose=True).T
        return Solution(mean, noise, factor[size, size] ** 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wide:
    """The n × n solver of Bhattacharya, Chakraborty and Mallick (2016).

    In a sparse posterior most columns are too small to change a sum in floating point, and sums skip them.
    """

    columns: Array
    norms: Array
    target: Any = None

    @classmethod
    def of(cls, rows: Array) -> "Wide":
        return cls(rows.T, _unit_columns(jnp.sum(rows * rows, axis=0)))

    def given(self, target: Array) -> "Wide":
        return replace(self, target=target)

    def _accumulate(
        self, weight: Array, power: int, add: Callable[[Array, Array, Array], Array], total: Array
    ) -> Array:
        """Apply add(total, weighted columns, their positions) in chunks.

        The columns that are left out add less than one rounding error of 1 in all, after raising to `power`.
        """
        size = len(weight)
        chunk = min(_CHUNK, size)
        matters = ~(jnp.abs(weight * self.norms) ** power < np.finfo(float).eps / size)
        slot = jnp.where(matters, jnp.cumsum(matters) - 1, size + chunk)
        order = jnp.full(size + chunk, size).at[slot].set(jnp.arange(size), mode="drop")

        def step(number: Array, total: Array) -> Array:
            index = lax.dynamic_slice_in_dim(order, number * chunk, chunk)
            weights = weight.at[index].get(mode="fill", fill_value=0)
            return add(total, self.columns.at[index].get(mode="clip") * weights[:, None], index)

        return lax.fori_loop(0, (matters.sum() + chunk - 1) // chunk, step, total)

    def _times(self, weight: Array) -> Array:
        return self._accumulate(
            weight, 1, lambda total, part, _: jnp.ones(len(part)) @ part + total, jnp.zeros_like(self.target)
        )

    def residual(self, beta: Array, sigma: Array) -> Array:
        return self.target / sigma - self._times(beta / sigma)

    def effects(self, change: Array, label: Array, sets: int) -> tuple[Array, Array]:
        def add(total: Array, part: Array, index: Array) -> Array:
            return total.at[jnp.asarray(label).at[index].get(mode="clip")].add(part, mode="drop")

        fitted = self._accumulate(change, 1, add, jnp.zeros((sets, len(self.target))))
        return fitted, fitted

    def block(self, index: Any, beta: Array, sigma: Array) -> tuple[Array, Array]:
        chosen = self.columns[index] / sigma
        return chosen @ chosen.T, chosen @ self.residual(beta, sigma)

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        prior_key, noise_key = random.split(key)
        identity = jnp.eye(len(self.target))
        outer = self._accumulate(scale, 2, lambda total, part, _: total + part.T @ part, identity)
        factor = _stable_factor(outer, lambda: jnp.vstack([self.columns * scale[:, None], identity]))
        prior = random.normals(prior_key, scale.shape)
        perturbed = self._times(scale * prior) + random.normals(noise_key, self.target.shape)
        half = _solve(factor, jnp.stack([self.target, perturbed], 1), transpose=False)
        mean, correction = (scale * (self.columns @ side) for side in _solve(factor, half, transpose=True).T)
        return Solution(mean, prior - correction, half[:, 0] @ half[:, 0])


@dataclass(frozen=True)
class Iterative:
    """Conjugate gradients with the prior as preconditioner (Nishimura and Suchard, 2023).

    Since A ⪰ I, a residual shorter than `CG_TOLERANCE` bounds the error of every linear combination of the
    coefficients by that many of its conditional standard deviations.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    target: Any = None

    def given(self, target: Array) -> "Iterative":
        return replace(self, target=target)

    def log_likelihood(self, beta: Array, sigma: Array) -> Array:
        return -jnp.sum((self.target - self.forward(beta)) ** 2) / (2 * sigma**2)

    def gradient(self, beta: Array, sigma: Array) -> Array:
        return self.backward(self.target - self.forward(beta)) / sigma**2

    def block(self, index: Any, beta: Array, sigma: Array) -> tuple[Array, Array]:
        def column(j: Array) -> Array:
            return self.backward(self.forward(jnp.zeros_like(beta).at[j].set(1.0)))[index]

        return lax.map(column, jnp.arange(len(beta))[index]) / sigma**2, self.gradient(beta, sigma)[index]

    def solve(self, key: Array, scale: Array, sigma: Array) -> Solution:
        prior_key, noise_key = random.split(key)

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, residual, direction, square = carry
            image = direction + scale * self.backward(self.forward(scale * direction))
            length = square / (direction @ image)
            residual = residual - length * image
            new_square = residual @ residual
            return (
                count + 1,
                x + length * direction,
                residual,
                residual + new_square / square * direction,
                new_square,
            )

        def conjugate_gradients(sides: tuple[Array, Array]) -> tuple[Array, Array]:
            right = scale * self.backward(sides[0]) + sides[1]
            first = (jnp.array(0), jnp.zeros_like(right), right, right, right @ right)
            limit = 1000 + 20 * min(scale.shape[0], self.target.shape[0])
            _, x, _, _, square = lax.while_loop(
                lambda c: (c[0] < limit) & (c[4] > CG_TOLERANCE**2), step, first
            )
            return x, square <= CG_TOLERANCE**2

        by_row = jnp.stack([self.target / sigma, random.normals(noise_key, self.target.shape)])
        by_column = np.array([[0.0], [1.0]]) * random.normals(prior_key, scale.shape)
        (mean, noise), converged = lax.map(conjugate_gradients, (by_row, by_column))
        mean = mean * sigma
        residual = self.target - self.forward(scale * mean)
        return Solution(mean, noise, residual @ residual + mean @ mean, converged.all())


def draw_sigma(key: Array, misfit: Array, dof: Array) -> Array:
    """σ, for σ² ~ IG(dof/2, misfit/2)."""
    return jnp.sqrt(misfit / 2) * jnp.exp(-random.log_gammas(key, jnp.asarray(dof / 2)) / 2)
