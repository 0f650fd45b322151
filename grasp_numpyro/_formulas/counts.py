"""How many observations each training row stands for, and the rows that stand for none."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._base.revisions import revised
from .._base.warnings import held_warnings
from .._data.inputs import read_vector
from .._expressions.expression import Expression
from .._expressions.undefined import UndefinedRows
from .._expressions.values import as_column, as_numbers, role_numbers
from .design import Formula
from .factors import is_categorical

COUNTING_ROLES = ("weights", "trials")


@dataclass(frozen=True)
class Weighting:
    """What the formula does not say of how its rows count.

    Attributes:
        given: The weights and trials that came as values: one for each row of the frame, or one for all.
        relative: Whether only the ratios of the weights matter, as for precisions and sampling weights.
        expansion: If the frame is a sample of the rows, how many of them each of its own represents.
    """

    given: Mapping[str, Any] = field(default_factory=dict)
    relative: bool = False
    expansion: np.ndarray | None = None


@revised
def row_counts(
    weighting: Weighting | None,
    roles: Mapping[str, Expression],
    frame: pd.DataFrame,
    kept: np.ndarray,
    scope: Mapping[str, Any] | None,
) -> np.ndarray:
    """Return weight × trials for the complete rows, which `kept` marks among all.

    Negative values count as 1 here, since reading the rows refuses them.
    """
    weighting = weighting or Weighting()
    expansion = np.ones(len(frame)) if weighting.expansion is None else weighting.expansion[kept]
    counts = expansion
    for role in COUNTING_ROLES:
        if role in roles:
            values = role_numbers(role, roles[role], frame, scope)
        elif role in weighting.given:
            # Imputed frames are stacked.
            values = read_vector(np.resize(weighting.given[role], len(kept))[kept], role, len(frame), None)
        else:
            continue
        values = np.where(values < 0, 1.0, values)
        if role == "weights" and weighting.relative and values.any():
            values = values / values.max()
            values /= np.average(values, weights=expansion * (values > 0))
        counts = counts * values
    return counts


def describable(design: Formula, frame: pd.DataFrame, counted: np.ndarray) -> np.ndarray:
    """Mark the rows that count, and those of the others that the fit can predict.

    It cannot where a term is not finite, a new level has no prior, or the response is no known outcome.
    """
    usable = counted | all(expression.row_wise for expression in design.expressions())
    while (usable != counted).any():
        try:
            with held_warnings():
                _evaluate(design, frame[usable], counted[usable])
            break
        except ValueError as error:
            faulty = error.rows if isinstance(error, UndefinedRows) else True
            if not (faulty & ~counted[usable]).any():
                return counted
            usable[usable.copy()] = counted[usable] | np.logical_not(faulty)
    return usable


def _evaluate(design: Formula, frame: pd.DataFrame, counted: np.ndarray) -> None:
    design.evaluate(frame, "prior")
    for role, expression in design.roles.items():
        value = expression.evaluate(frame, design.scope)
        column = as_column(value, role, frame.index)
        if not is_categorical(value, role, frame.index):
            as_numbers(value, role, frame.index)
        elif role == "response" and not (known := column.isin(column[counted]).to_numpy()).all():
            raise UndefinedRows("The response has other outcomes.", ~known)
