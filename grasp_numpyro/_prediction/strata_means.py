"""The mean training row of each stratum, against which its hazards are measured, as in R's predict.coxph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.warnings import warn
from .._data.rows import Rows
from .._results.draws import Draws

# The hazard ratio between two strata's mean rows beyond which one reference for all is of no use.
_LARGEST_COMMON_RATIO = 1000.0
_DRAWS_TO_COMPARE = 50


@dataclass(frozen=True, eq=False)
class StrataMeans:
    """The draws of one imputed frame, and its mean rows.

    Last comes the mean of all the rows, which serves a stratum that is −1, for unknown, or has no weight.
    """

    draws: Draws
    X: np.ndarray | sparse.csr_array
    offset: np.ndarray | None

    @classmethod
    def of(cls, draws: Draws, rows: Rows, count: int) -> "StrataMeans":
        """`count` is the number of strata."""
        assert rows.strata is not None
        size, strata = len(rows.y), rows.strata.astype(int)
        weights = np.ones(size) if rows.weights is None else rows.weights
        members = sparse.csr_array((weights, (strata, np.arange(size))), (count + 1, size))
        lacking = sparse.csr_array(1.0 * (members.sum(axis=1) == 0)[:, None])
        members = members + lacking @ sparse.csr_array(weights[None])
        shares = sparse.diags_array(1 / members.sum(axis=1)) @ members
        return cls(draws, shares @ rows.X, None if rows.offset is None else shares @ rows.offset)

    def linear(self, strata: np.ndarray) -> np.ndarray:
        """η at the mean row of each of these strata, as (row, draw)."""
        return self.draws.linear(self.X[strata], None if self.offset is None else self.offset[strata])

    def warn_of_unknown(self, strata: np.ndarray) -> None:
        """Say so if some rows have no known stratum, and the mean of all rows is far from any stratum's."""
        if (strata >= 0).all():
            return
        eta = next(self.draws.blocks(_DRAWS_TO_COMPARE))[1].linear(self.X, self.offset)
        if np.ptp(eta, axis=0).mean() > np.log(_LARGEST_COMMON_RATIO):
            warn(
                "Rows without a stratum of the fit have their hazards measured from the mean of all training "
                "rows, which is far from that of some strata. Give their strata, or compare only ratios."
            )
