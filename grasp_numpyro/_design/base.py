"""What the model, the checks and the readers ask of a design, with the answers of a dense one."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Design:
    """A matrix X of rows × columns, as a tree of arrays whose bits identify it in a checkpoint.

    `times`, `constant` and `observing` make up the model, and can be traced. The rest is NumPy.

    Attributes:
        matrix: What the NumPy methods multiply by and index.
        is_sparse: Whether the kernel should do no more than multiply by X.
        is_narrow: Whether X is held as int8 or float32, which a solver should read in place.
    """

    matrix: Any
    is_sparse: ClassVar[bool] = False
    is_narrow: ClassVar[bool] = False

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @cached_property
    def rows(self) -> Any:
        """The number of real rows."""
        return self.shape[0]

    @cached_property
    def ones(self) -> Any:
        """The constant column."""
        return np.ones(self.shape[0])

    def times(self, beta: Array) -> Array:
        """Xβ along the last axis of β."""
        return jnp.inner(beta, self.matrix)

    def constant(self, level: Any) -> Any:
        """What an intercept adds to the linear predictor."""
        return level

    def observing(self, eta: Array, y: Any) -> AbstractContextManager[tuple[Array, Any]]:
        """The context of the likelihood's site, which gives the linear predictor and the response for it."""
        return nullcontext((eta, y))

    def values_of(self, combinations: np.ndarray) -> np.ndarray:
        """The values of some combinations of the columns, which are (column, combination)."""
        return self.matrix @ combinations

    def uncentred_values_of(self, combinations: Any) -> Any:
        """The values of sparse combinations, each up to a constant, and sparse if X is."""
        return self.matrix @ combinations

    def products_with(self, y: np.ndarray) -> np.ndarray:
        """y'X."""
        return y @ self.matrix

    def block(self, positions: np.ndarray) -> np.ndarray:
        """Some columns, dense and in float64."""
        return self.matrix[:, positions]

    def filled(self) -> np.ndarray:
        """The number of entries that each column holds."""
        return np.full(self.shape[1], self.shape[0])

    def moments(self) -> tuple[Any, Any]:
        """The columns' means and standard deviations."""
        return self.matrix.mean(axis=0), self.matrix.std(axis=0)

    def unscaled(self, scale: np.ndarray) -> tuple[Any, Any]:
        """X times the columns' `scale`, as a matrix and what is still to be subtracted from each column."""
        return self.matrix * scale, 0.0

    def regressors(self, positions: Sequence[int], y: np.ndarray) -> "Design":
        """The design of some columns, for a response that is a combination of the others."""
        return DenseDesign(np.ascontiguousarray(self.matrix[:, positions]))

    def with_columns(self, positions: np.ndarray, values: np.ndarray) -> "Design":
        """The design with other values at these positions. Those of a dense one are all of them."""
        return DenseDesign(np.ascontiguousarray(values))

    def discounted(self, share: float, weights: Any) -> tuple["Design", Any]:
        """The design and the weights under which the rows count for only a share of their number."""
        return self, share * (self.ones if weights is None else weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseDesign(Design):
    """An array of floats."""

    matrix: Any
