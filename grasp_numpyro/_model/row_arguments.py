"""The arguments of `regression` that have a value for each row. Unlike those of `fit`, they may be traced."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._families.base import Family
from .._families.categories import WithCategories
from .._families.partial_likelihood import TiledRiskSets
from .._families.risk_sets import RiskSets
from .._families.support import check_events
from .._families.ties import tied_times


def by_row(values: Any, rows: int, name: str) -> Any:
    """Return a vector for these rows, one number for all of them, or None."""
    if values is None:
        return None
    array = values if isinstance(values, jnp.ndarray) else np.asarray(values)
    if array.shape not in ((rows,), (rows, 1)) and (name == "y" or array.ndim):
        raise ValueError(f"{name} has shape {array.shape}, but X has {rows} rows.")
    return array.reshape(-1) if array.ndim else array


def read_categories(family: Family, y: Any, categories: Sequence[Any] | None) -> tuple[Family, Any]:
    """Return the family with its classes or grades, if it has any, and y as their numbers."""
    if not isinstance(family, WithCategories):
        if categories is not None:
            raise ValueError(f'family="{family.name}" has no categories, so leave them out.')
        return family, y
    if categories is not None:
        family = family.with_categories(categories)
        is_traced = isinstance(y, jax.core.Tracer)
        return family, y if y is None or is_traced else family.values_of(np.ravel(np.asarray(y)))
    if y is None or isinstance(y, jax.core.Tracer):
        raise ValueError(f'Unless y is an array of known values, family="{family.name}" needs `categories`.')
    if isinstance(dtype := getattr(y, "dtype", None), pd.CategoricalDtype):
        return family.read(np.asarray(y), dtype.categories, bool(dtype.ordered))
    return family.read(np.ravel(np.asarray(y)), None, False)


def read_risk_sets(family: Family, y: Any, **others: Any) -> TiledRiskSets:
    """Return the risk sets of survival times. `others` has their weights, event, entry and strata."""
    given = {"y": y, **others, "event": 1.0 if others["event"] is None else others["event"]}
    if any(isinstance(values, jax.core.Tracer) for values in given.values()):
        raise ValueError(
            "The risk sets need known times, events, strata and weights. Pass jit_model_args=False."
        )
    rows = SimpleNamespace(**dict.fromkeys(given))
    for name, values in given.items():
        if values is not None:
            setattr(rows, name, np.broadcast_to(by_row(values, len(y), name), len(y)))
            if (missing := pd.isna(getattr(rows, name))).any():
                raise ValueError(f"{name} has {missing.sum()} missing values. Drop those rows.")
    family.check_support(rows.y, None)
    rows.y, rows.entry = tied_times(rows.y, rows.entry, rows.weights)
    check_events(rows.y, rows.event, rows.entry)
    if rows.strata is not None:
        rows.strata = pd.factorize(rows.strata)[0]
    return TiledRiskSets.of(RiskSets.of(rows))
