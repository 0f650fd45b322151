"""Separation: directions of the coefficients along which a discrete response's likelihood never falls.

Under a flat prior such a direction makes the posterior improper. Under a shrinkage prior the posterior is
proper, but in that direction it has the prior's heavy tail.
"""

import numpy as np
from scipy import sparse

from .._base.labels import listing
from .._base.warnings import warn
from .inputs import Matrix
from .record import Record
from .rows import Rows

# Beyond this many columns the linear program could take longer than the fit, so the draws are asked instead.
MAX_SEARCHED_COLUMNS = 200
_TOLERANCE = 1e-6


def check_separation(record: Record, rows: Rows, scaled: Matrix) -> None:
    """Refuse separation by flat columns, and warn of any other. `scaled` is X in the sampler's units."""
    signs = record.options.family.separation_signs(rows.y, rows.trials)
    flat = _separating(scaled[:, list(record.options.unpenalized)], signs, record.options.flat_intercept)
    if flat is not None and not flat.size:
        raise ValueError(
            "y has no successes or no failures (for counts: it is all zero), so the posterior of the flat "
            "intercept is improper. Check y."
        )
    if flat is not None:
        names = listing(record.columns[record.options.unpenalized[j]] for j in flat)
        raise ValueError(
            f"There is separation by the unpenalized columns {names}: they predict y perfectly in some "
            "rows, so under their flat prior the posterior is improper. Take them out of unpenalized."
        )
    if len(record.columns) <= MAX_SEARCHED_COLUMNS:
        found = _separating(scaled, signs, record.options.intercept)
        if found is not None and found.size:
            warn_of_separation(f"the columns {listing(record.columns[j] for j in found)} predict")


def warn_of_separation(subject: str) -> None:
    """Warn of separation by penalized columns. `subject` names them, with its verb."""
    warn(
        f"There is separation: {subject} y perfectly in some or all rows. The data then do not bound the "
        "coefficients, whose size comes from the prior's tail. Report medians rather than means, or use a "
        "lighter tail, such as prior=GRASP(b_local=2, b_group=2, tau='truncated')."
    )


def _separating(X: Matrix, signs: np.ndarray, intercept: bool) -> np.ndarray | None:
    """The columns of the separating direction of least L1 norm, largest first, or None if there is none.

    The linear program starts from a few rows and takes in those that its answer violates. Most data are
    cleared by the first few, whatever their number of rows.
    """
    count, width = X.shape
    if width == 0 or not signs.any():
        return np.array([], dtype=int) if intercept and abs(signs.sum()) == count else None
    # Fixing the mean margin over all rows rules out the zero direction.
    mean_margin = np.append(signs @ X, signs.sum() * intercept) / count
    batch = 4 * (width + 8)
    active = np.arange(0, count, max(count // batch, 1))
    while True:
        ones = np.full((len(active), 1), float(intercept))
        block = sparse.hstack([sparse.csr_array(X[active]), sparse.csr_array(ones)], format="csr")
        direction = _least_direction(block, signs[active], mean_margin)
        if direction is None:
            return None
        eta = X @ direction[:-1] + direction[-1] * intercept
        violation = np.where(signs == 0, np.abs(eta), -signs * eta)
        violation[active] = 0.0
        if not (violated := np.flatnonzero(violation > _TOLERANCE)).size:
            size = np.abs(direction[:-1])
            return np.argsort(-size, kind="stable")[: np.count_nonzero(size > _TOLERANCE)]
        active = np.append(active, violated[np.argsort(-violation[violated])[:batch]])


def _least_direction(
    block: sparse.csr_array, signs: np.ndarray, mean_margin: np.ndarray
) -> np.ndarray | None:
    """Solve for the positive and negative parts of a direction. The last entry, the intercept, is free."""
    from scipy.optimize import LinearConstraint, milp  # slow to import, and Gaussian fits do not need it

    constraints = [
        LinearConstraint(
            sparse.hstack([block, -block]), np.where(signs < 0, -np.inf, 0), np.where(signs > 0, np.inf, 0)
        ),
        LinearConstraint(np.append(mean_margin, -mean_margin), 1, 1),
    ]
    cost = np.append(np.ones(len(mean_margin) - 1), 0.0)
    solution = milp(np.tile(cost, 2), constraints=constraints, options={"presolve": False})
    return np.subtract(*np.split(solution.x, 2)) if solution.success else None
