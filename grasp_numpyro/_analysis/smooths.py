"""Each smooth's effective degrees of freedom, and whether it is negligible, linear or curved."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import pandas as pd
from scipy import linalg

from .._formulas.design import Design
from .._formulas.smooth import LINEAR
from .._formulas.terms import Term
from .fitted import Fitted
from .information import information

# A part of a curve counts if it is more than this many standard errors of one coefficient away from nothing.
STANDARD_ERRORS = 2
_COLUMNS = ["edf", "p_negligible", "p_linear", "p_curved"]


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    """A row for each smooth term, or for each level of its factors. Without smooths it is empty."""
    rows = {} if fitted.formula is None else dict(_rows(fitted, fitted.formula))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="smooth"), _COLUMNS, dtype=float)


def in_smooths(fitted: Fitted) -> np.ndarray:
    """Mark the columns of smooths, whose coefficients mean nothing one by one."""
    marked = np.zeros(len(fitted.labels), bool)
    for term in () if fitted.formula is None else fitted.formula.terms:
        marked[term.columns] = bool(term.smooths)
    return marked


def _rows(fitted: Fitted, formula: Design) -> Iterator[tuple[str, list[float]]]:
    if fitted.lacks_response or not (terms := [term for term in formula.terms if term.smooths]):
        return
    fitted = fitted.centred()
    edf, precision, _ = information(fitted)
    beta = fitted.flat("beta")
    beta = beta[:, None] if beta.ndim == 2 else beta - beta.mean(axis=1, keepdims=True)
    for term in terms:
        products, is_linear = _own_products(precision, formula, term), _linear_slots(term)
        names = [f"{term.name}[{level}]" for level in term.levels] or [term.name]
        for name, slots in zip(names, term.slot_columns, strict=True):
            positions = slots[slots >= 0]
            if not len(positions):
                continue
            whole = products[np.ix_(positions - term.start, positions - term.start)]
            exceeds = [
                ((beta[..., positions] @ each) * beta[..., positions]).sum(axis=(1, 2)) > STANDARD_ERRORS**2
                for each in (whole, _without(whole, is_linear[slots >= 0]))
            ]
            # 0 for negligible, 1 for linear and 2 for curved.
            shares = np.bincount(np.sum(exceeds, axis=0), minlength=3) / len(beta)
            yield name, [max(edf[positions].sum(), 0.0), *shares]


def _linear_slots(term: Term) -> np.ndarray:
    """The slots of a cell that hold the line of each smooth, times any other numbers."""
    marks = (
        np.array([not factor.expression.smooth or suffix == f"[{LINEAR}]" for suffix in factor.suffixes])
        for factor in term.numeric
    )
    return reduce(np.logical_and.outer, marks).ravel()


def _own_products(precision: Callable[[np.ndarray], np.ndarray], formula: Design, term: Term) -> np.ndarray:
    """The precision of a term's coefficients, less what terms of fewer of its variables could stand for."""
    simpler = [
        j for other in formula.terms if set(other.variables) < set(term.variables) for j in other.columns
    ]
    products = precision(np.array([*term.columns, *simpler]))
    count = len(term.columns)
    return _without(products, np.arange(len(products)) >= count)[:count, :count]


def _without(products: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """The cross-products of the residuals from a regression on some of the columns."""
    removed = removed & (np.diag(products) > 0)
    if not removed.any():
        return products
    sizes = np.sqrt(np.diag(products)[removed])
    shared = products[:, removed] / sizes
    return products - shared @ linalg.pinvh(shared[removed] / sizes[:, None], rtol=1e-10) @ shared.T
