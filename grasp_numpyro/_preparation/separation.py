"""Separation: directions of the coefficients along which the likelihood never falls.

Under a flat prior such a direction makes the posterior improper. Under a shrinkage prior the posterior is
proper, but in that direction it has the prior's heavy tail, unless there is a slab.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from .._base.labels import listing
from .._data.centring import mean_and_variance
from .._data.inputs import Matrix
from .._data.rows import Rows
from .._design.matrices import as_dense
from .._families.margins import Margins
from .record import Record
from .standardize import scaled_columns

# Beyond this many coefficients the linear program could take longer than the fit.
_MAX_SEARCHED = 200
_TOLERANCE = 1e-6
_MAX_DESCENTS = 1000
_MAX_FACTORISED = 2000


class Separation(NamedTuple):
    """Separation that was found, or that could not be ruled out.

    Attributes:
        columns: The positions of the columns that separate, the most important first. None if not found.
        growing: Marks the family's margins that they can raise without bound; if not found, all that may.
    """

    columns: np.ndarray | None
    growing: np.ndarray


def refuse_flat_separation(record: Record, margins: Margins, scaled: Matrix) -> None:
    """Refuse separation by the columns with a flat prior. `scaled` has those in the sampler's units."""
    flat = record.options.flat
    found = _least_separation(_Design.of(scaled, margins, record.options.flat_intercept))
    if found is None or found.columns is None:
        return
    if not found.columns.size:
        raise ValueError(
            "y has no successes or no failures (for counts: it is all zero), so the posterior of the flat "
            "intercept is improper. Check y."
        )
    names = listing(record.columns[flat[j]] for j in found.columns)
    raise ValueError(
        f"There is separation by the unpenalized columns {names}: they predict y perfectly in some rows, so "
        "under their flat prior the posterior is improper, or nearly so. Take them out of unpenalized."
    )


def find_separation(record: Record, rows: Rows) -> Separation | None:
    """Look for separation by any of the fixed columns. None means that it is ruled out.

    A level whose responses are all alike is no harm to a random effect, which the other levels bound.
    """
    margins, width = record.options.family.margins(rows), len(record.options.fixed(len(record.columns)))

    def design() -> _Design:
        X = record.scaling.products.columns(rows.X)
        scaled, _ = scaled_columns(record, X, slice(width) if record.options.random else None)
        return _Design.of(scaled, margins, record.options.intercept)

    if len(margins.of_eta) * width <= _MAX_SEARCHED:
        found = _least_separation(design())
        return None if found is None or found.columns is None or not found.columns.size else found
    if margins.is_fixed.all() or (width < len(rows.y) and _has_least_loss(design())):
        return None
    return Separation(None, ~margins.is_fixed)


@dataclass(frozen=True, eq=False)
class _Design:
    """The margins as a linear function of a direction: each predictor's coefficients, and then the levels.

    The levels are the intercepts or the cutpoints.
    """

    X: Matrix
    margins: Margins
    of_levels: sparse.csr_array

    @classmethod
    def of(cls, X: Matrix, margins: Margins, intercept: bool) -> "_Design":
        if margins.of_cutpoints is not None:
            return cls(X, margins, margins.of_cutpoints)
        sums = np.column_stack([part.sum(axis=1) for part in margins.of_eta])
        return cls(X, margins, sparse.csr_array(sums if intercept else sums[:, :0]))

    @property
    def coefficients(self) -> int:
        return len(self.margins.of_eta) * self.X.shape[1]

    def by_predictor(self, direction: np.ndarray) -> np.ndarray:
        return direction[: self.coefficients].reshape(len(self.margins.of_eta), -1)

    def times(self, direction: np.ndarray) -> np.ndarray:
        each = zip(self.margins.of_eta, self.by_predictor(direction), strict=True)
        return (
            sum(part @ (self.X @ beta) for part, beta in each)
            + self.of_levels @ direction[self.coefficients :]
        )

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return np.hstack(
            [*((part.T @ values) @ self.X for part in self.margins.of_eta), self.of_levels.T @ values]
        )

    def block(self, some: np.ndarray) -> sparse.csr_array:
        parts = (sparse.csr_array(part[some] @ self.X) for part in self.margins.of_eta)
        return sparse.hstack([*parts, self.of_levels[some]], format="csr")


def _least_separation(design: _Design) -> Separation | None:
    """The separating direction whose coefficients have the least L1 norm, or None if there is none.

    The linear program starts from a few margins and takes in those that its answer violates. Most data are
    cleared by the first few, whatever their number of rows.
    """
    is_fixed, levels = design.margins.is_fixed, design.of_levels.shape[1]
    if is_fixed.all() or not design.coefficients + levels:
        return None
    # Fixing the mean of the margins rules out the zero direction.
    mean_margin = design.transposed_times(~is_fixed / len(is_fixed))
    cost = np.repeat([1.0, 0.0], [design.coefficients, levels])
    batch = 4 * (len(cost) + 7)
    active = np.arange(0, len(is_fixed), max(len(is_fixed) // batch, 1))
    while True:
        direction = _least_direction(design.block(active), is_fixed[active], mean_margin, cost)
        if direction is None:
            return None
        margins = design.times(direction)
        violation = np.where(is_fixed, np.abs(margins), -margins)
        violation[active] = 0.0
        if not (violated := np.flatnonzero(violation > _TOLERANCE)).size:
            size = np.abs(design.by_predictor(direction)).max(axis=0)
            columns = np.argsort(-size, kind="stable")[: np.count_nonzero(size > _TOLERANCE)]
            return Separation(columns, margins > _TOLERANCE)
        active = np.append(active, violated[np.argsort(-violation[violated])[:batch]])


def _least_direction(
    block: sparse.csr_array, is_fixed: np.ndarray, mean_margin: np.ndarray, cost: np.ndarray
) -> np.ndarray | None:
    """Solve for the positive and negative parts of a direction."""
    from scipy.optimize import LinearConstraint, milp  # slow to import, and Gaussian fits do not need it

    constraints = [
        LinearConstraint(sparse.hstack([block, -block]), 0, np.where(is_fixed, 0, np.inf)),
        LinearConstraint(np.append(mean_margin, -mean_margin), 1, 1),
    ]
    solution = milp(np.tile(cost, 2), constraints=constraints, options={"presolve": False})
    return np.subtract(*np.split(solution.x, 2)) if solution.success else None


def _has_least_loss(design: _Design) -> bool:
    """Whether conjugate gradients find the minimum of a loss that has one only without separation.

    A margin m costs max(1 − m, 0)²/2 − m/10, or m²/2 if it is fixed. So the loss falls at a rate of at least
    1/10 for each unit by which a separating direction raises the margins. Where the gradient is below 1e-4,
    no direction of length 1, in the units of `_preconditioner`, raises them by more than 0.001 in all.
    """
    from scipy.optimize import brentq

    is_fixed, solve = design.margins.is_fixed, _preconditioner(design.X)

    def gradients(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain = design.transposed_times(slopes(margins))
        return plain, np.append(solve(design.by_predictor(plain).T).T, plain[design.coefficients :])

    def slopes(margins: np.ndarray) -> np.ndarray:
        return np.where(is_fixed, margins, np.minimum(margins - 1, 0) - 0.1)

    def slope_along(length: float, margins: np.ndarray, change: np.ndarray) -> float:
        return float(slopes(margins + length * change) @ change)

    margins = np.zeros(len(is_fixed))
    gradient, scaled = gradients(margins)
    step = -scaled
    for _ in range(_MAX_DESCENTS):
        if (square := gradient @ scaled) < 1e-8:
            return True
        change = design.times(step)
        furthest = 1e6 / np.abs(change).max()
        if slope_along(furthest, margins, change) < 0 or np.abs(margins).max() > 1e6:
            return False
        margins += change * brentq(slope_along, 0, furthest, (margins, change), xtol=1e-300, rtol=1e-8)
        before, (gradient, scaled) = gradient, gradients(margins)
        step = max(scaled @ (gradient - before) / square, 0) * step - scaled
        if step @ gradient >= 0:
            step = -scaled
    return False


def _preconditioner(X: Matrix) -> Callable[[np.ndarray], np.ndarray]:
    """Division by the columns' mean cross-products, or for very many columns by their mean squares."""
    mean, variance = mean_and_variance(X, None)
    squares = np.where(mean**2 + variance > 0, mean**2 + variance, 1.0)
    if X.shape[1] > _MAX_FACTORISED:
        return lambda values: values / squares[:, None]
    products = X.T @ X / X.shape[0]
    products = as_dense(products)
    # The columns may be collinear, as the levels of a factor are.
    return partial(cho_solve, cho_factor(products + np.diag(1e-8 * squares)), check_finite=False)
