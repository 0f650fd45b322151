"""Which columns are the levels of a factor, and which are the basis of a curve."""

import numpy as np

from .._base.labels import Label
from .columns import Columns
from .fitted import Fitted

_ROUNDING = 1e-10
# Means and products of columns that were rounded to float32 miss their exact values by less.
_CLOSE = 1e-6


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
        if of_sum <= (_CLOSE * columns.spread[positions].max()) ** 2:
            found[name], taken[positions] = positions, True
    return found


def are_levels(columns: Columns, positions: np.ndarray) -> bool:
    """Whether columns with a constant sum are exclusive indicators, which their first two moments reveal."""
    share, variance = columns.origin[positions], columns.spread[positions] ** 2
    return bool(abs(share.sum() - 1) < _CLOSE and np.allclose(variance, share * (1 - share), _CLOSE, 0))


def are_spline(columns: Columns, positions: np.ndarray) -> bool:
    """Whether columns with a constant sum are a spline basis.

    Its functions add up to 1, like the parts of a mixture, but those far apart are not positive together.
    """
    mean = columns.origin[positions]
    if abs(mean.sum() - 1) > _CLOSE or are_levels(columns, positions):
        return False
    return bool((columns.take(positions).cross_products() / np.outer(mean, mean) < _ROUNDING - 1).any())
