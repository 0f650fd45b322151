"""Least squares on the strata and on the columns of random effects, whatever form the design has.

All is in the sampler's units, and values have a row for each row or pseudo-row of the design.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._design.matrices import as_dense
from .._model.random_effects import RandomEffects
from .prepared import Prepared

# Crossed and nested groupings are collinear. A slight ridge, whose bias a few more rounds remove, picks the
# smallest solution.
_RIDGE, _ROUNDS = 1e-8, 3


class Clusters:
    """The constant or the strata, and then one random effect after another.

    Attributes:
        groupings: The terms whose intercepts are among the effects, by their grouping.
        mixing: (column of X, level of an effect). A slope is measured from its variable's mean.
        effect: Which effect each of those levels belongs to, or −1 if the level has no rows.
    """

    def __init__(
        self, prepared: Prepared, earlier: "Clusters | None" = None, term: Any = None, effect: int = 0
    ) -> None:
        """Without the `earlier` ones, there are no effects. With them, that of a `term` is added."""
        self._earlier, (X, weights) = earlier, (prepared.problem.X, prepared.problem.weights)
        self._weights = np.ones(X.shape[0]) if weights is None else weights
        self.groupings: dict[str, RandomEffects] = {} if earlier is None else dict(earlier.groupings)
        self.mixing, self.effect = sparse.csc_array((X.shape[1], 0)), np.empty(0, int)
        if earlier is None:
            self._matrix = _levels(prepared)
        else:
            own = _effect(prepared, term.columns[:, effect], self.groupings.get(term.grouping))
            columns = X.uncentred_values_of(own)
            has_rows = self._weights @ columns**2 > 0
            self.groupings.setdefault(term.grouping, term)
            self.mixing = sparse.hstack([own, earlier.mixing], "csc")
            self.effect = np.r_[np.where(has_rows, earlier.mixing.shape[1], -1), earlier.effect]
            self._matrix = _side_by_side(columns, earlier._matrix)
        gram = sparse.csc_array(self._matrix.T @ (self._weights[:, None] * self._matrix))
        ridge = sparse.diags_array(np.where(gram.diagonal() > 0, _RIDGE * gram.diagonal(), 1.0))
        self._solve = splu(sparse.csc_array(gram + ridge), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve

    @property
    def size(self) -> int:
        """The degrees of freedom that they take at most."""
        return self._matrix.shape[1] - int(np.count_nonzero(self.effect < 0))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What varies within the clusters."""
        return values - self._matrix @ self._coefficients(values)

    def effects(self, values: np.ndarray) -> np.ndarray:
        """The coefficient of each of `mixing`'s levels. An effect has only what earlier ones leave."""
        return self._coefficients(values)[: len(self.effect)]

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros((self._matrix.shape[1], values.shape[1]))
        if self._earlier is not None:
            earlier = self._earlier._coefficients(values)
            found[len(found) - len(earlier) :] = earlier
        for _ in range(_ROUNDS):
            found += self._solve(self._matrix.T @ (self._weights[:, None] * (values - self._matrix @ found)))
        return found


def _levels(prepared: Prepared) -> sparse.csr_array:
    """The indicators of the strata, or else the constant, which is 0 in a model without an intercept."""
    X, options, rows = prepared.problem.X, prepared.record.options, prepared.rows
    strata: Any = np.zeros(X.shape[0]) if rows is None or rows.strata is None else rows.counted().strata
    values = X.ones * (options.intercept or options.absorbs_shifts)
    # A stratum whose rows all have weight 0 must not count towards `size`.
    return sparse.csr_array((values, (np.arange(len(values)), np.unique(strata, return_inverse=True)[1])))


def _effect(prepared: Prepared, columns: np.ndarray, intercepts: RandomEffects | None) -> sparse.csc_array:
    """The combination of X's columns for each level of an effect. A slope comes with its `intercepts`."""
    scaling = prepared.record.scaling
    each = sparse.eye_array(len(scaling.scale), format="csc")
    if intercepts is None:
        return each[:, columns]
    mean = np.sum(np.array(scaling.centre)[columns] / np.array(scaling.scale)[columns])
    return each[:, columns] - mean * each[:, intercepts.columns[:, 0]]


def _side_by_side(columns: Any, others: Any) -> Any:
    if sparse.issparse(columns):
        return sparse.hstack([columns, others], "csr")
    return np.hstack([columns, as_dense(others)])
