"""The n × n solver on a design that stays in int8 or float32."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.narrow import by_chunks
from .._design.narrow import NarrowDesign
from .solvers import Wide, project_out


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NarrowWide(Wide):
    """Column j is weight · xⱼ − basis @ along[j]. It is formed when needed, and `columns` is the design.

    Attributes:
        weight: Each row's factor.
        basis: Orthonormal columns, which are projected out.
        along: Each weighted column's products with those.
    """

    weight: Array
    basis: Array
    along: Array

    @classmethod
    def of_design(cls, design: NarrowDesign, weight: Array, basis: Array) -> "NarrowWide":
        def measure(positions: Array) -> tuple[Array, Array]:
            weighted = design.take(positions) * weight
            along = weighted @ basis
            return jnp.sqrt((weighted - along @ basis.T) ** 2 @ jnp.ones(len(weight))), along

        norms, along = by_chunks(measure, *design.values.shape)
        return cls(design, norms, weight=weight, basis=basis, along=along)

    def forward(self, beta: Array) -> Array:
        return project_out(self.basis, self.weight * self.columns.times(beta))

    def backward(self, values: Array) -> Array:
        return self.columns.transposed_times(self.weight * project_out(self.basis, values))

    def take(self, positions: Array) -> Array:
        return self.columns.take(positions) * self.weight - self.along[positions] @ self.basis.T

    def of_each_column(self, function: Callable[[Array], Any]) -> Any:
        return by_chunks(lambda positions: function(self.take(positions)), *self.columns.values.shape)

    def arrays(self, sigma: Array) -> dict[str, Any]:
        parts = {name: getattr(self.columns, name) for name in ("values", "centre", "factor")}
        parts |= {"weight": self.weight, "basis": self.basis.T, "along": self.along}
        return super().arrays(sigma) | {"columns": None, "narrow": parts}
