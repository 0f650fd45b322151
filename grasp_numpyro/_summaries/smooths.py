"""Each smooth's effective degrees of freedom, and whether it is negligible, linear or curved."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._base.labels import Label
from .._fitted.fitted import Fitted
from .._fitted.information import information
from .._formulas.design import Formula
from .._formulas.terms import Term

# A part of a curve counts if it is more than this many standard errors of one coefficient away from nothing.
STANDARD_ERRORS = 2
_COLUMNS = ["edf", "p_negligible", "p_linear", "p_curved"]


class _Curve(NamedTuple):
    """A curve's columns, the precision of their coefficients, and those of its lines, if known."""

    name: Label
    positions: np.ndarray
    products: np.ndarray
    lines: np.ndarray | None


def smooth_table(fitted: Fitted, bases: Mapping[Label, np.ndarray]) -> pd.DataFrame:
    """A row for each smooth or spline term, or each level of its factors, and for each group in `bases`."""
    rows = dict(_rows(fitted, bases))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="smooth"), _COLUMNS, dtype=float)


def _rows(fitted: Fitted, bases: Mapping[Label, np.ndarray]) -> Iterator[tuple[Label, list[float]]]:
    terms = [] if fitted.formula is None else [t for t in fitted.formula.terms if t.is_curve]
    if fitted.family is None or fitted.lacks_response or not (terms or bases):
        return
    fitted = fitted.centred()
    edf, precision, _ = information(fitted)
    beta = fitted.flat("beta")
    beta = beta[:, None] if beta.ndim == 2 else beta - beta.mean(axis=1, keepdims=True)
    curves = [_Curve(name, own, precision(own), None) for name, own in bases.items()]
    if fitted.formula is not None:
        curves += [curve for term in terms for curve in _curves(precision, fitted.formula, term)]
    for name, positions, whole, lines in curves:
        exceeds = [
            ((beta[..., positions] @ each) * beta[..., positions]).sum(axis=(1, 2)) > STANDARD_ERRORS**2
            for each in (whole, whole if lines is None else _without(whole, lines))
        ]
        # 0 for negligible, 1 for linear and 2 for curved.
        shares = np.bincount(np.sum(exceeds, axis=0), minlength=3) / len(beta)
        if lines is None:
            shares[1:] = np.nan
        yield name, [max(edf[positions].sum(), 0.0), *shares]


def _curves(precision: Callable[[np.ndarray], np.ndarray], formula: Formula, term: Term) -> Iterator[_Curve]:
    products = _own_products(precision, formula, term)
    lines = [factor.lines(formula.variables, formula.scope) for factor in term.numeric]
    known = [line for line in lines if line is not None]
    joint = reduce(np.kron, known) if len(known) == len(lines) else None
    names = [f"{term.name}[{level}]" for level in term.levels] or [term.name]
    for name, slots in zip(names, term.slot_columns, strict=True):
        if len(positions := slots[slots >= 0]):
            whole = products[np.ix_(positions - term.start, positions - term.start)]
            yield _Curve(name, positions, whole, None if joint is None else joint[slots >= 0])


def _own_products(precision: Callable[[np.ndarray], np.ndarray], formula: Formula, term: Term) -> np.ndarray:
    """The precision of a term's coefficients, less what terms of fewer of its variables could stand for."""
    simpler = [
        j for other in formula.terms if set(other.variables) < set(term.variables) for j in other.columns
    ]
    products = precision(np.array([*term.columns, *simpler]))
    count = len(term.columns)
    return _without(products, np.eye(len(products))[:, count:])[:count, :count]


def _without(products: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """The cross-products of the residuals from a regression on some combinations of the columns."""
    shared = products @ removed
    squares = (removed * shared).sum(axis=0)
    if not (varies := squares > 0).any():
        return products
    shared, removed = (each[:, varies] / np.sqrt(squares[varies]) for each in (shared, removed))
    return products - shared @ linalg.pinvh(removed.T @ shared, rtol=1e-10) @ shared.T
