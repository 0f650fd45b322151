"""Which columns are the levels of a factor, and which are the basis of a curve."""

import numpy as np

from .._base.labels import Label
from .columns import Columns
from .fitted import Fitted

OTHER_LEVEL = "(other rows)"
_PRODUCT_TOLERANCE = 1e-10
# Means and products of columns that were rounded to float32 miss their exact values by less.
_FLOAT32_TOLERANCE = 1e-6


def constant_sums(fitted: Fitted) -> dict[Label, np.ndarray]:
    """The columns that vary in each group whose columns add up to a constant, in a fit without a formula."""
    if fitted.formula is not None or fitted.groups is None or not fitted.has_design:
        return {}
    columns, found, taken = fitted.columns.compact, {}, np.zeros(len(fitted.labels), bool)
    for name, positions in fitted.penalized_members().items():
        positions = positions[columns.spread[positions] > 0]
        if len(positions) < 2 or taken[positions].any():
            continue
        of_sum = columns.weights @ columns.take(positions).values(np.ones(len(positions))) ** 2
        if of_sum <= (_FLOAT32_TOLERANCE * columns.spread[positions].max()) ** 2:
            found[name], taken[positions] = positions, True
    return found


def splines(fitted: Fitted) -> dict[Label, np.ndarray]:
    """Those of `constant_sums` that are a spline basis."""
    return {name: own for name, own in constant_sums(fitted).items() if are_spline(fitted.columns, own)}


def level_rows(fitted: Fitted, positions: np.ndarray) -> np.ndarray | None:
    """A row for each level if the columns are exclusive indicators, and one more if some rows have none."""
    columns, share = fitted.columns, fitted.columns.origin[positions]
    if not fitted.has_design or not _are_indicators(columns, positions):
        return None
    if not np.allclose(
        columns.take(positions).cross_products(), np.diag(share) - np.outer(share, share), atol=1e-9
    ):
        return None
    return np.eye(len(positions) + int(share.sum() < 1 - 1e-9), len(positions))


def are_levels(columns: Columns, positions: np.ndarray) -> bool:
    """Whether columns with a constant sum are exclusive indicators."""
    return bool(abs(columns.origin[positions].sum() - 1) < _FLOAT32_TOLERANCE) and _are_indicators(
        columns, positions
    )


def _are_indicators(columns: Columns, positions: np.ndarray) -> bool:
    """Their first two moments reveal columns of 0 and 1."""
    share = columns.origin[positions]
    return bool(np.allclose(columns.spread[positions] ** 2, share * (1 - share), _FLOAT32_TOLERANCE, 1e-12))


def are_spline(columns: Columns, positions: np.ndarray) -> bool:
    """Whether columns with a constant sum are a spline basis.

    Its functions add up to 1, like the parts of a mixture, but those far apart are not positive together.
    """
    mean = columns.origin[positions]
    if abs(mean.sum() - 1) > _FLOAT32_TOLERANCE or are_levels(columns, positions):
        return False
    return bool(
        (columns.take(positions).cross_products() / np.outer(mean, mean) < _PRODUCT_TOLERANCE - 1).any()
    )
