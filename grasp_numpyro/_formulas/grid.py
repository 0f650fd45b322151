"""Grids over the training range of a term's variables, on which to show its effect."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from .._expressions.variable import Variable
from .kinds import Factor
from .rows import EncodedRows
from .terms import Term

_SURFACE_POINTS = 40


@dataclass(frozen=True)
class Grid:
    """Points at which some terms' joint effect is `beta[columns] @ basis.T`.

    Attributes:
        frame: A row for each point.
        x: The column of `frame` that is a number axis, if any.
        by: Its other columns; each combination of them is one curve, or one point if there is no `x`.
        is_surface: Whether `by` is a second number axis.
    """

    frame: pd.DataFrame
    basis: np.ndarray
    columns: list[int]
    x: str | None
    by: tuple[str, ...]
    is_surface: bool


def effect_grid(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    numbers: Callable[[Factor, pd.DataFrame], np.ndarray],
    points: int | None,
    surface: bool,
) -> Grid:
    """Cross the cells that the terms have in common with values of their numeric factors' variables.

    All numbers but the first are held at their quartiles, except on a `surface`, if the terms make one.
    """
    surface = surface and _is_surface(terms, variables)
    points = points or (_SURFACE_POINTS if surface else max(f.grid_points for t in terms for f in t.factors))
    names = list(dict.fromkeys(name for term in terms for name in term.numeric_variables))
    x = next((name for name in names if variables[name].kind != "text"), None)
    tables = [
        pd.DataFrame(term.cell_levels, columns=[factor.name for factor in term.categorical])
        for term in terms
        if term.categorical
    ]
    crossed = {name for table in tables for name in table.columns}
    x = None if x in crossed else x
    others = {name: variables[name] for name in names if name != x and name not in crossed}
    tables += [(v.spread(points) if surface else v.typical()).to_frame(name) for name, v in others.items()]
    if x is not None:
        tables.append(variables[x].spread(points).to_frame(x))
    frame = reduce(_join, tables).reset_index(drop=True)

    columns = [j for term in terms for j in term.columns]
    basis = np.empty((len(frame), 0))
    for term in terms:
        codes = {f.code: f.codes(frame[f.name], frame.index) for f in term.categorical}
        part = term.rows(codes | {f.code: numbers(f, frame) for f in term.numeric}, frame.index)
        own = EncodedRows(frame.index, term.columns.stop, [part]).sparse_matrix()[:, term.start :]
        basis = np.hstack([basis, own.toarray()])
    return Grid(frame, basis, columns, x, tuple(name for name in frame.columns if name != x), surface)


def _is_surface(terms: Sequence[Term], variables: Mapping[str, Variable]) -> bool:
    """Whether the terms are a smooth of just two numbers, each with values between its extremes."""
    names = {name for term in terms for name in term.variables}
    if len(names) != 2 or any(term.categorical for term in terms):
        return False
    has_range = all(v.kind == "numbers" and len(v.spread(3)) > 2 for v in map(variables.__getitem__, names))
    return has_range and any(len(term.smooths) > 1 for term in terms)


def _join(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    shared = [name for name in left.columns if name in right.columns]
    return left.merge(right, on=shared) if shared else left.merge(right, how="cross")
