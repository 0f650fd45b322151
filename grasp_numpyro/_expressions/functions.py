"""The fixed vocabulary of formulas: all that a saved formula can do without being trusted."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._base.optional import require
from .._notation.text import BRACKETED, LOGICAL
from .frames import kind_of

NUMPY_FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    **{name: getattr(np, name) for name in ("clip", "isin", "round", "where")},
}

# Attributes of a column that work row by row and reach nothing but its values.
COLUMN_ATTRIBUTES = frozenset(
    {"abs", "astype", "between", "clip", "isin", "map", "round", "to_numpy", "values"}
    | {"codes", "str", "lower", "upper", "strip", "startswith", "endswith"}
    | {"dt", "year", "quarter", "month", "day", "days", "dayofweek", "dayofyear", "hour", "total_seconds"}
    | {"day_of_week", "day_of_year"}
)
_PLAIN_TYPE = re.compile(r"[<>]?[A-Za-z_]+\d{0,2}(\[[A-Za-z_/, ]+\])?")


@dataclass(frozen=True)
class Categories:
    """Values that `C` marked as a factor."""

    values: Any
    order: list[Any] | None
    reference: Any

    @property
    def sets_order(self) -> bool:
        return self.order is not None or self.reference is not None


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


def _logical(values: Any) -> Any:
    """As in R, a number is true unless it is 0."""
    if np.ndim(values) == 0 and not isinstance(values, bool | np.bool_):
        raise TypeError("&, | and ! need comparisons, or columns of booleans or numbers")
    if np.ndim(values) == 1 and (kind := kind_of(pd.Series(values))) != "numbers":
        raise TypeError(
            f'&, | and ! cannot take {kind}. Compare the column with a value, as in smoker == "yes"'
        )
    if np.isnan(numbers := np.asarray(values, dtype=np.float64)).any():
        raise ValueError("an operand of &, | or ! is not a number in some rows")
    return pd.Series(numbers != 0, values.index) if isinstance(values, pd.Series) else numbers != 0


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
        **dict.fromkeys((LOGICAL, BRACKETED), _logical),
        "TRUE": True,
        "FALSE": False,
        "C": _categories,
        "Treatment": _treatment,
        "contr": CONTRASTS,
        "np": np,
        "numpy": np,
    }


def is_modest_call(function: Any, args: list[Any], kwargs: dict[str, Any]) -> bool:
    """Whether a call within the vocabulary needs no more time and memory than its rows and its text do."""
    name = getattr(function, "__name__", None)
    if function is str:
        return not any(isinstance(arg, list | tuple | dict) for arg in (*args, *kwargs.values()))
    # A type such as "U1000000000" takes gigabytes for each row.
    types = [
        *args[: name in ("astype", "to_numpy")],
        *(kwargs[k] for k in ("dtype", "signature") if k in kwargs),
    ]
    if not all(isinstance(t, type) or (isinstance(t, str) and _PLAIN_TYPE.fullmatch(t)) for t in types):
        return False
    # `map` would call its function with arguments that are not seen here.
    functions = filter(callable, (*args, *kwargs.values())) if name == "map" else ()
    return all(isinstance(f, type | np.ufunc) or getattr(f, "__objclass__", None) is str for f in functions)


def unwrap(result: Any) -> Any:
    """Return the result of one of formulaic's transforms as an array, or a frame with named columns."""
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, dict):
        return pd.DataFrame(values)
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    return values if names is None else pd.DataFrame(values, columns=list(names))
