"""Summary statistics that stand in for the rows of a Gaussian regression."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing
from .._base.resources import require_memory
from .._design.matrices import as_dense
from .._families.gaussian import Gaussian
from .centring import Centred, centred_products, merge
from .cross_products import checked_products
from .inputs import check_finite, column_labels, read_design, read_vector, shared_index
from .response import read_rows
from .rows import Rows


class Moments:
    """All that a Gaussian fit needs of its rows: their count, means and centred cross-products.

    Build one with `from_rows` or `from_cross_products`, merge with `+` or `sum` in any order, and pass it to
    `fit` in place of `X` and `y`. The posterior is the same as from the rows. Its size does not depend on
    the number of rows, and it can be pickled.

    Examples:
        ```python
        chunks = pandas.read_csv("large.csv", chunksize=100_000)
        moments = sum(Moments.from_rows(chunk.drop(columns="y"), chunk["y"]) for chunk in chunks)
        idata = fit(moments, groups=labels)
        ```
    """

    def __init__(self, centred: Centred, columns: tuple[Label, ...], named: bool, has_offset: bool) -> None:
        self._centred, self._columns, self._named, self._has_offset = centred, columns, named, has_offset

    @classmethod
    def from_rows(cls, X: Any, y: Any, *, weights: Any = None, offset: Any = None) -> "Moments":
        """Summarise some rows, in one pass that costs little more than X'X.

        Args:
            X: An array, data frame or sparse matrix. It may have no rows.
            y: The response.
            weights: Frequencies, or precisions if `fit` is given `weight_type="precision"`.
            offset: A known term, which is subtracted from `y`.

        Returns:
            The summary. A column with mean 1e9 and spread 1 keeps its precision.
        """
        table = read_design(X)
        rows = read_rows(table, y, Gaussian(), weights, offset).rows
        return cls(summarise(rows, table.columns), table.columns, table.named, offset is not None)

    @classmethod
    def from_cross_products(
        cls,
        xtx: Any,
        xty: Any,
        yty: float,
        x_mean: Any,
        y_mean: float,
        n: float,
        *,
        centered: bool = False,
        columns: Sequence[Any] | None = None,
    ) -> "Moments":
        """Build the summary from statistics that were computed elsewhere, all from the same rows.

        The correlations in them may be rounded to four decimals or more.

        Args:
            xtx: X'X, with no column for the intercept. A data frame's labels name the columns.
            xty: X'y.
            yty: y'y.
            x_mean: The mean of each column of X.
            y_mean: The mean of y.
            n: The number of rows, or the sum of their weights.
            centered: Whether the three products are of deviations from the means. Prefer that: uncentred
                products lose two digits for each factor of ten by which a mean exceeds the spread.
            columns: Names for the columns.

        Returns:
            The summary.

        Raises:
            ValueError: If no data could have these statistics, as when `xtx` is from a small reference panel.
        """
        if isinstance(n, bool) or not isinstance(n, numbers.Real) or not 0 < n < np.inf:
            raise ValueError(f"n must be the number of rows, a positive number, not {n!r}.")
        table = read_design(_rows_in_column_order(xtx))
        square = as_dense(table.values)
        size = len(table.columns)
        if square.shape != (size, size):
            raise ValueError(f"xtx must be square, but its shape is {square.shape}.")
        check_finite(square, "xtx", table.columns)
        index = xtx.columns if isinstance(xtx, pd.DataFrame) else shared_index(xty, x_mean)
        names = columns if columns is not None else index if index is not None else table.columns
        labels = column_labels(names, size)

        def with_y(of_x: Any, x_name: str, of_y: float, y_name: str) -> np.ndarray:
            if np.size(of_x) != size:
                raise ValueError(f"{x_name} needs {size} values, one for each column, not {np.size(of_x)}.")
            return np.append(
                read_vector(of_x, x_name, size, index), read_vector(np.ravel(of_y), y_name, 1, None)
            )

        products = np.pad(square, (0, 1))
        products[-1] = products[:, -1] = with_y(xty, "xty", yty, "yty")
        mean = with_y(x_mean, "x_mean", y_mean, "y_mean")
        products = checked_products(products, mean, float(n), centered, (*labels, "y"))
        named = table.named or columns is not None or index is not None
        return cls(Centred(float(n), mean, np.zeros(size + 1), products), labels, named, False)

    @property
    def rows(self) -> float:
        """The number of rows, or the sum of their weights."""
        return self._centred.rows

    @property
    def columns(self) -> tuple[Label, ...]:
        """The names of the columns of X, or their positions if they have none."""
        return self._columns

    def __add__(self, other: "Moments") -> "Moments":
        """Summarise the rows of both. Named columns are matched by name, and keep the first one's order."""
        if not isinstance(other, Moments):
            return NotImplemented
        if differing := sorted(set(self.columns) ^ set(other.columns), key=str):
            raise ValueError(
                f"Moments must have the same columns to merge; only one has {listing(differing)}."
            )
        position = {name: j for j, name in enumerate(other.columns)}
        part = other._centred.of_columns([position[name] for name in self.columns])
        named, has_offset = self._named or other._named, self._has_offset or other._has_offset
        return Moments(merge(self._centred, part), self.columns, named, has_offset)

    def __radd__(self, other: int) -> "Moments":
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"<Moments of {self.rows:,.12g} rows and {len(self.columns):,} columns>"


def contents(moments: Moments) -> tuple[Centred, bool, bool]:
    """Return the statistics, whether the columns have names of their own, and whether y had an offset."""
    return moments._centred, moments._named, moments._has_offset


def summarise(rows: Rows, columns: Sequence[Label]) -> Centred:
    """Form the centred cross-products of rows whose design has not been searched for NaN yet."""
    require_memory(
        3 * 8 * len(columns) ** 2, f"The cross-products of {len(columns):,} columns", "Pass the rows to fit."
    )
    centred = centred_products(rows.X, rows.y_less_offset(), rows.weights)
    if rows.weights is not None and not rows.weights.all():
        check_finite(rows.X, "X", columns)  # rows of no weight may leave no trace in the products
    check_squares(centred.products.diagonal(), rows, columns)
    return centred


def check_squares(squares: np.ndarray, rows: Rows, columns: Sequence[Label]) -> None:
    """Explain any sum of squares of [X, y] that is not finite. This spares clean data a search for NaN."""
    if not np.isfinite(squares).all():
        check_finite(rows.X, "X", columns)
        huge = listing(
            name for name, square in zip((*columns, "y"), squares, strict=True) if not square < np.inf
        )
        raise ValueError(f"The values of {huge} are too large to be squared in float64. Use larger units.")


def _rows_in_column_order(xtx: Any) -> Any:
    if isinstance(xtx, pd.DataFrame) and xtx.index.is_unique and set(xtx.index) == set(xtx.columns):
        return xtx.loc[xtx.columns]
    return xtx
