"""A few pseudo-rows with the Gaussian likelihood of many."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from .base import Design


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompressedDesign(Design):
    """With A = [ones, matrix] and the pseudo-response y, A'A and A'y are the real rows' cross-products.

    y'y + residual is their y'y, and `rows` is their number.
    """

    matrix: Any
    ones: Any = field()
    rows: Any = field()
    residual: Any = field()

    def constant(self, level: Any) -> Any:
        return level * self.ones

    @contextmanager
    def observing(self, eta: Array, y: Any) -> Iterator[tuple[Array, Any]]:
        # One more row carries the residual, and each row stands for an equal share of the real ones.
        share = self.rows / (self.shape[0] + 1)
        eta, y = jnp.append(eta, 0.0), jnp.append(y, jnp.sqrt(self.residual))
        with handlers.scale(scale=share):
            yield eta / jnp.sqrt(share), y / jnp.sqrt(share)

    def regressors(self, positions: Sequence[int], y: np.ndarray) -> Design:
        # Any residual keeps σ from zero where these columns determine y.
        return replace(self, matrix=self.matrix[:, positions], residual=np.float64(1e-14 * y @ y))

    def with_columns(self, positions: np.ndarray, values: np.ndarray) -> Design:
        return replace(self, matrix=values)

    def discounted(self, share: float, weights: Any) -> tuple[Design, Any]:
        return replace(self, rows=share * self.rows), weights
