"""Reporting a response whose classes each have a linear predictor.

Adding the same to all of them changes nothing, so the data identify only their differences.
"""

import numpy as np
import pandas as pd

from .._base.labels import Label
from .fitted import Fitted


def own_classes(fitted: Fitted) -> tuple[Label, ...]:
    """The classes that have a linear predictor of their own: all of them, or none."""
    return fitted.family.categories if fitted.family is not None and fitted.family.predictor_shape else ()


def side_by_side(draws: np.ndarray) -> np.ndarray:
    """Draws × quantities, with any axis of classes between them laid end to end."""
    return draws.reshape(len(draws), np.prod(draws.shape[1:]))


def against_first(draws: np.ndarray) -> np.ndarray:
    """The same for each class's difference from the first."""
    return draws if draws.ndim == 2 else side_by_side(draws[:, 1:] - draws[:, :1])


def for_each(classes: tuple[Label, ...], index: pd.Index) -> pd.Index:
    """The labels that go with those draws."""
    if not classes:
        return index
    return pd.MultiIndex.from_product(
        [pd.Index(classes, dtype=object), index], names=["category", index.name]
    )
