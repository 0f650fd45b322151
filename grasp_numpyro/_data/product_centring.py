"""The change from a formula's products, such as x·z, to the centred (x − x̄)(z − z̄) that the prior shrinks.

A product's spread sets its prior scale, and its main effects are those where the other numbers are 0. Both
would depend on where a number's zero is. Centring only adds multiples of simpler columns to a product, so
the likelihood is the same and the coefficients can be given back in the user's terms.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .rows import Rows

# What is left of a sum whose terms cancel, as a share of their size, if it is only rounding.
_CANCELLATION_TOLERANCE = 1e-14


@dataclass(frozen=True)
class ProductCentring:
    """The matrix T = I + N, for which XT has the centred columns and Tβ the user's coefficients.

    Attributes:
        entries: The row, column and value of each entry of N, which is nilpotent.
        margins: For each product, its column, the column that its centred numbers multiply or −1 for none,
            and the product of those numbers' standard deviations.
    """

    entries: tuple[tuple[int, int, float], ...] = ()
    margins: tuple[tuple[int, int, float], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.entries)

    def matrix(self, size: int) -> sparse.csc_array:
        """Return T."""
        return sparse.eye_array(size, format="csc") + self._added(size)

    def inverse(self, size: int) -> sparse.csc_array:
        """Return T⁻¹ = I − N + N² − …"""
        total = power = sparse.eye_array(size, format="csc")
        for _ in range(size):
            if not (power := -power @ self._added(size)).nnz:
                break
            total = total + power
        return total

    def columns(self, X: Any) -> Any:
        """Return XT. Where a number equals its mean, the result is exactly 0."""
        if not self:
            return X
        T = self.matrix(X.shape[1])
        centred, size = X @ T, abs(X) @ abs(T)
        kept = abs(centred) > _CANCELLATION_TOLERANCE * size
        return (
            sparse.csr_array(centred * kept) if sparse.issparse(X) else np.ascontiguousarray(centred * kept)
        )

    def spreads(self, sd: np.ndarray) -> np.ndarray:
        """Return the spreads that set the prior's scales, from the centred columns' standard deviations.

        The slope of a level whose few rows lie near the mean has a tiny column, and would get a huge prior.
        So a product counts as having at least half the spread that unrelated factors would give it.
        """
        spreads = sd.copy()
        for column, margin, of_numbers in self.margins:
            spreads[column] = max(sd[column], of_numbers * (sd[margin] if margin >= 0 else 1.0) / 2)
        return spreads

    def rows(self, rows: Rows) -> Rows:
        """Return the rows with centred columns."""
        return replace(rows, X=self.columns(rows.X)) if self else rows

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        """Return the user's coefficients from those of the centred columns, along the last axis."""
        return _times(self.matrix(beta.shape[-1]), beta) if self else beta

    def from_user(self, beta: np.ndarray) -> np.ndarray:
        """Return the coefficients of the centred columns from the user's, along the last axis."""
        return _times(self.inverse(beta.shape[-1]), beta) if self else beta

    def _added(self, size: int) -> sparse.csc_array:
        rows, columns, values = zip(*self.entries, strict=True) if self else ((), (), ())
        return sparse.csc_array((values, (rows, columns)), shape=(size, size), dtype=float)


def _times(matrix: sparse.csc_array, beta: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(beta.reshape(-1, beta.shape[-1]) @ matrix.T).reshape(beta.shape)
