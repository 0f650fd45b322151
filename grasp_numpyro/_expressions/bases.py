"""Splines and polynomials: formulaic's own, with weights, in sizes that the data and the machine can bear."""

import inspect
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from .._base.rounding import at_known, count_outside, merged
from .._base.warnings import warn
from .._notation.limits import MAX_BASIS_COLUMNS, MAX_DEGREE, require_within
from .functions import unwrap, vocabulary
from .undefined import UndefinedRows
from .weights import quantiles, variance

BASES = ("bs", "cr", "cs", "cc", "poly")
_signature = cache(inspect.signature)


def is_basis(function: Any) -> bool:
    """Whether a function is one of the vocabulary's splines, or its polynomials."""
    return any(function is vocabulary()[name] for name in BASES)


def weigh_scaling(
    function: Any, args: list[Any], kwargs: dict[str, Any], counts: np.ndarray, state: dict[str, Any]
) -> None:
    """Put in `state` the weighted mean and spread that a call of `center`, `scale` or `standardize` needs."""
    if not any(function is vocabulary()[name] for name in ("center", "scale", "standardize")):
        return
    call = _signature(function).bind(*args, **kwargs)
    call.apply_defaults()
    x, options = np.asarray(args[0]), call.arguments
    if (centre := options.get("center", True)) is True:
        centre = state["center"] = np.average(x, axis=0, weights=counts)
    if options.get("scale", options.get("rescale")) is True:
        state["scale"] = np.sqrt(variance(x, counts, options["ddof"], np.asarray(centre, float)))


class BasisCall:
    """One call of a spline or polynomial, whose size has been checked. `name` is its text, for messages."""

    def __init__(self, function: Any, args: list[Any], kwargs: dict[str, Any], name: str) -> None:
        self._function, self._name = function, name
        self._kind = next(kind for kind in BASES if function is vocabulary()[kind])
        self._options = dict(_signature(function).bind(*args, **kwargs).arguments)
        self._x = self._options.pop("x")
        if np.ndim(self._x) == 0 or np.size(self._x) != len(self._x) or np.asarray(self._x).dtype.kind != "f":
            raise ValueError("its first argument must be one column of numbers")
        self._x = np.asarray(self._x, dtype=np.float64).ravel()
        if self._options.get("knots") is not None:
            self._options["knots"] = sorted(self._options["knots"])
        self._degree = self._options.get("degree", {"bs": 3, "poly": 1}.get(self._kind, 0))
        self._require_small(len(self._options.get("knots") or ()))

        has_period = self._kind == "cc" and {"lower_bound", "upper_bound"} <= self._options.keys()
        self._is_clipped = self._kind != "poly" and not has_period and "extrapolation" not in self._options
        if self._is_clipped:
            # Clipping would turn the infinity of a log(0) into an ordinary value.
            if (bad := ~np.isfinite(self._x)).any():
                raise UndefinedRows(f"the spline's argument is not finite in {bad.sum()} rows", bad)
            self._options["extrapolation"] = "clip"

    def learn(self, state: dict[str, Any], merge_knots: bool, counts: np.ndarray | None) -> Any:
        """Return the columns of the training rows, and put the knots or coefficients in `state`."""
        self._x = merged(self._x)
        distinct = len(np.unique(self._x))
        if self._kind == "poly" and not self._options.get("raw"):
            _require_distinct(distinct, self._degree + 1)
        elif self._kind in ("cr", "cs", "cc"):
            _require_distinct(distinct, self._options.get("df") or 0)
        columns = self._columns(state)
        if counts is not None and np.isfinite(self._x).all():
            self._weigh(state, counts)
            columns = self._columns(state)
        if self._kind == "bs" and merge_knots:
            return self._with_merged_knots(state, columns)
        if self._kind == "bs" and distinct < columns.shape[1]:
            # B-splines stay between 0 and 1 and are exactly 0 away from their knots, so this can be fitted.
            warn(
                f"{self._name} has {columns.shape[1]} columns for only {distinct} distinct values, so the "
                "data say nothing of its curve between them. Use fewer, or a factor: C(x)."
            )
        elif self._kind in ("cr", "cs", "cc"):
            _require_distinct(distinct, len(state["knots"]) - state["cyclic"])
        return columns

    def apply(self, state: dict[str, Any]) -> Any:
        """Return the columns of any rows, with the `state` from training."""
        self._require_small(len(state.get("knots", ())) - 2 * self._degree - 2)
        if "knots" in state:
            # At tied knots a B-spline jumps.
            self._x = at_known(self._x, np.array(state["knots"], float))
        columns = self._columns(state)
        if self._is_clipped:
            lower, upper = state["lower_bound"], state["upper_bound"]
            if count := count_outside(self._x, lower, upper):
                warn(
                    f"{count} of {len(self._x)} rows lie outside the range of {self._name}, "
                    f"{lower:.6g} to {upper:.6g}. They get the spline's value at the boundary."
                )
        return columns

    def _weigh(self, state: dict[str, Any], counts: np.ndarray) -> None:
        """Correct what formulaic learned from each row once. The knots of `cr` and `cc` ignore ties."""
        x = self._x
        if self._kind == "poly" and state:
            # The three-term recurrence of formulaic and R, with weighted sums.
            before, now, norms = np.zeros(len(x)), np.ones(len(x)), state["norms2"]
            for k in range(self._degree + 1):
                norms[k] = counts @ now**2
                state["alpha"][k] = alpha = (counts * x) @ now**2 / norms[k]
                before, now = now, (x - alpha) * now - norms[k] / norms[max(k - 1, 0)] * before
        elif self._kind == "bs" and self._options.get("df"):
            knots, ends = state["knots"], self._degree + 1
            inside = (knots[0] <= x) & (x <= knots[-1]) | (self._options["extrapolation"] == "extend")
            shares = np.linspace(0, 1, len(knots) - 2 * self._degree)[1:-1]
            knots[ends:-ends] = quantiles(x[inside], counts[inside], shares).tolist()
        elif isinstance(self._options.get("constraints"), str):
            free = self._columns(state | {"constraints": None})
            state["constraints"] = np.average(free, axis=0, weights=counts)[None]

    def _columns(self, state: dict[str, Any]) -> Any:
        return unwrap(self._function(self._x, **self._options, _state=state))

    def _require_small(self, inner_knots: int) -> None:
        df = self._options.get("df") or 0
        if not all(isinstance(size, Real) for size in (df, self._degree)) or self._degree < 0:
            raise TypeError("df and degree must be whole numbers that are not negative")
        size = max(df, inner_knots + self._degree)
        require_within(size, MAX_BASIS_COLUMNS, "it would have {} columns", "Use fewer.")
        require_within(self._degree, MAX_DEGREE, "its degree is {}", "Use a spline of low degree.")

    def _with_merged_knots(self, state: dict[str, Any], columns: Any) -> Any:
        """Quantiles of tied values give tied knots, whose B-splines are zero or repeat one another."""
        knots, counts = np.unique(state["knots"][self._degree : -self._degree or None], return_counts=True)
        if counts.max() == 1 or len(knots) < 2:
            return columns
        state["knots"] = np.pad(knots, self._degree, mode="edge").tolist()
        fewer = self._columns(state)
        warn(
            f"{self._name} has tied knots at {', '.join(f'{knot:.6g}' for knot in knots[counts > 1])}, which "
            f"many rows share. Merged, they leave {fewer.shape[1]} columns of {columns.shape[1]}."
        )
        return fewer


def _require_distinct(distinct: int, needed: int) -> None:
    if distinct < needed:
        raise ValueError(
            f"it needs at least {needed} distinct values, but the data have {distinct}. Lower its df or "
            "degree, or use a factor: C(x)."
        )
