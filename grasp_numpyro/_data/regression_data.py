"""The one value that every kind of input becomes."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.labels import Label
from .centring import Centred
from .product_centring import ProductCentring
from .remote import RemoteRows
from .rows import Rows


class TrainingFrame(NamedTuple):
    """What the rows were in the user's frame.

    Attributes:
        variables: The rows' index, and the columns that a formula reads.
        positions: Where the rows stood in the frame, if incomplete ones were to be left out.
    """

    variables: pd.DataFrame
    positions: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class RegressionData:
    """A design and its response: checked, and in the user's units.

    Attributes:
        values: The rows, or only their means and cross-products.
        columns: The names of the columns, or their positions if `named` is false.
        has_offset: Whether there is an offset, or one was subtracted from y before it was summarised.
        labels: What (failure, success) were called, for a binary response given as text.
        formula: How the columns are made from a data frame, as JSON values, if a formula made them.
        frame: The rows as they came, if they came in a frame.
        response: The response's name, if it has one.
        dropped: How many rows were left out for their missing values.
        categories: The labels of the response's classes or grades, if it has any.
        strata: The labels of the strata of survival times, if there are any.
        event_coding: What (censored, event) were called, unless it was 0 and 1.
        blocks: The start and stop of each run of columns that is standardised as a whole.
        remote: The rows on Dask's workers, if the likelihood needs more of them than their summary.
        products: What centres a formula's products. A summary and remote rows are of the centred columns.
    """

    values: Rows | Centred
    columns: tuple[Label, ...]
    named: bool
    has_offset: bool = False
    labels: tuple[str, str] | None = None
    formula: dict[str, Any] | None = None
    frame: TrainingFrame | None = None
    response: str | None = None
    dropped: int = 0
    categories: tuple[Label, ...] = ()
    strata: tuple[Label, ...] | None = None
    blocks: tuple[tuple[int, int], ...] = ()
    remote: RemoteRows | None = None
    products: ProductCentring = field(default_factory=ProductCentring)
    event_coding: tuple[Label, ...] = ()

    @property
    def rows(self) -> Rows:
        """The rows, for a caller that has ruled out a summary."""
        assert isinstance(self.values, Rows)
        return self.values

    def take(self, positions: np.ndarray) -> "RegressionData":
        """Return the data of some of the rows."""
        return replace(self, values=self.rows.take(positions), frame=None)
