"""The fixed vocabulary of formulas: all that a saved formula can do without being trusted."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._base.optional import require

NUMPY_FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    **{name: getattr(np, name) for name in ("clip", "isin", "round", "where")},
}

# Attributes of a column that work row by row and reach nothing but its values.
COLUMN_ATTRIBUTES = frozenset(
    {"abs", "astype", "between", "clip", "isin", "map", "round", "to_numpy", "values"}
    | {"str", "lower", "upper", "strip", "startswith", "endswith"}
    | {"dt", "year", "quarter", "month", "day", "days", "dayofweek", "dayofyear", "hour", "total_seconds"}
)


@dataclass(frozen=True)
class Categories:
    """Values that `C` marked as a factor."""

    values: Any
    order: list[Any] | None
    reference: Any


@dataclass(frozen=True)
class _Treatment:
    reference: Any = None


def _treatment(reference: Any = None, base: Any = None) -> _Treatment:
    return _Treatment(base if reference is None else reference)


def _other_contrasts(*_: Any, **__: Any) -> None:
    raise ValueError(
        "contrasts are not supported, because a penalized factor keeps a column for every level. "
        "Treatment(level) sets the reference level of an unpenalized one"
    )


def _categories(values: Any, contrasts: Any = _treatment, *, levels: Iterable[Any] | None = None) -> Any:
    if contrasts is not _treatment and not isinstance(contrasts, _Treatment):
        _other_contrasts()
    return Categories(values, None if levels is None else list(levels), getattr(contrasts, "reference", None))


CONTRASTS = SimpleNamespace(
    treatment=_treatment, **dict.fromkeys(("sum", "helmert", "diff", "poly", "SAS"), _other_contrasts)
)


@cache
def vocabulary() -> dict[str, Any]:
    """Return the names that every formula may use."""
    transforms = require("formulaic.transforms", "formula").TRANSFORMS
    stateful = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
    plain = ("abs", "cos", "exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "sin", "sqrt", "tanh")
    return {
        **{name: transforms[name] for name in (*stateful, "I")},
        **{name: NUMPY_FUNCTIONS[name] for name in plain},
        **dict.fromkeys(("Sum", "Helmert", "Diff", "Poly"), _other_contrasts),
        **{kind.__name__: kind for kind in (bool, int, float, str)},
        "C": _categories,
        "Treatment": _treatment,
        "contr": CONTRASTS,
        "np": np,
        "numpy": np,
    }


def is_bounded_spline(function: Any, args: list[Any], kwargs: dict[str, Any]) -> bool:
    """Whether this call is a spline for which the user has not said what holds beyond its range."""
    known = vocabulary()
    if not any(function is known[name] for name in ("bs", "cr", "cc")):
        return False
    given = inspect.signature(function).bind(*args, **kwargs).arguments
    has_period = function is known["cc"] and "lower_bound" in given and "upper_bound" in given
    return not has_period and "extrapolation" not in given


def unwrap(result: Any) -> Any:
    """Return the result of one of formulaic's transforms as an array, or a frame with named columns."""
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, dict):
        return pd.DataFrame(values)
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    return values if names is None else pd.DataFrame(values, columns=list(names))
