"""Evaluating one expression of a formula, such as `bs(log(x), df=5)`, alike on training and new rows.

The expression's syntax tree is interpreted here instead of being handed to `eval`, for two reasons. Every
part that does not vary by row (`x.mean()`, a list of knots) is remembered from training, so that a new row's
value does not depend on its neighbours. And a saved formula can be kept to a fixed vocabulary.
"""

import ast
import builtins
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.api.types import infer_dtype

from .._notation.text import column_name, identifier, syntax_tree, to_text
from .bases import BASES, BasisCall, is_basis, weigh_scaling
from .frames import kind_of
from .functions import (
    COLUMN_ATTRIBUTES,
    CONTRASTS,
    NUMPY_FUNCTIONS,
    Categories,
    is_modest_call,
    unwrap,
    vocabulary,
)
from .smooth import Smooth
from .undefined import UndefinedRows
from .weights import POSITION, are_whole, repeated, statistic

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class NeedsTrust(ValueError):
    """An expression goes beyond the fixed vocabulary."""


@dataclass
class Expression:
    """An expression and what it learned from the training rows, all as JSON values.

    Attributes:
        code: Its text, with identifiers in place of awkward column names.
        variables: The columns that it reads.
        borrowed: The names that it takes from the caller's scope.
        constants: The value of each part that does not vary by row, by that part's text.
        states: What each spline, polynomial or scaling remembers, by its text.
        needs_trust: Whether new rows need more than the fixed vocabulary. This only serves to warn early.
        row_wise: Whether a row's value is free of the other rows.
        smooth: Whether it is a call of the formula's own `s`.
    """

    code: str
    variables: list[str]
    borrowed: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)
    needs_trust: bool = False
    row_wise: bool = True
    smooth: bool = False

    @property
    def name(self) -> str:
        return to_text(self.code)

    @property
    def calls_basis(self) -> bool:
        """Whether it is a call of a smooth, a spline or a polynomial."""
        return self.smooth or self.code.startswith(tuple(f"{name}(" for name in BASES))

    def evaluate(
        self,
        frame: pd.DataFrame,
        scope: Mapping[str, Any] | None,
        learn: bool = False,
        merge_knots: bool = False,
        counts: np.ndarray | None = None,
    ) -> Any:
        """Return the values for these rows. Without a `scope`, only the fixed vocabulary is allowed.

        Each row stands for its entry in `counts`, which is above 0.
        """
        counts = None if counts is None or (counts == 1).all() else counts
        if counts is not None and not self.row_wise and are_whole(counts):
            rows = pd.DataFrame({name: repeated(frame[name], counts) for name in self.variables})
            if (value := _once_each(self.evaluate(rows, scope, learn, merge_knots), counts)) is not None:
                return value
        counts = counts if learn else None
        try:
            # Values that are not finite are reported later, with the term and the row.
            with np.errstate(all="ignore"):
                index = pd.RangeIndex(len(frame), name=None if counts is None else POSITION)
                columns = {name: frame[name].set_axis(index) for name in self.variables}
                interpreter = _Interpreter(
                    self, columns.__getitem__, len(frame), scope, learn, merge_knots, counts
                )
                return interpreter.visit(syntax_tree(self.code))
        except (NeedsTrust, ImportError):
            raise
        except Exception as error:
            message = f"The term {self.name} could not be evaluated: {error}"
            if isinstance(error, UndefinedRows):
                raise UndefinedRows(message, error.rows) from error
            raise ValueError(message) from error


@dataclass
class _Interpreter:
    expression: Expression
    column: Callable[[str], pd.Series]
    rows: int
    scope: Mapping[str, Any] | None
    learn: bool = False
    merge_knots: bool = False
    counts: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.source = self.expression.code.encode()

    def visit(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and column_name(node.id) in self.expression.variables:
            return self.column(column_name(node.id))
        constants, text = self.expression.constants, self._text(node)
        known = set(constants) if self.learn else set()
        value = _from_json(constants[text]) if text in constants else self._compute(node)
        if _dimensions(value) > 2:
            # Broadcasting could make a few short lists into an array of any size.
            self._trusted_scope()
        if not self.learn or text in known:
            return value
        if text not in constants and (isinstance(node, ast.List | ast.Tuple) or not self._has_rows(value)):
            try:
                stored = _to_json(value)
            except TypeError:
                return value
            if self.counts is not None and are_whole(self.counts) and not _has_own_weights(node):
                stored = _to_json(value := self._of_repeated_rows(node, self.counts))
            constants[text] = stored
        if text in constants:
            # Its parts are no longer needed, and may be rows of the data.
            for part in set(constants) - known - {text}:
                del constants[part]
        return value

    def _of_repeated_rows(self, node: ast.expr, counts: np.ndarray) -> Any:
        """A constant that `statistic` does not know. One that is made of other constants repeats nothing."""
        column = cache(lambda name: repeated(self.column(name), counts))
        return _Interpreter(self.expression, column, int(counts.sum()), self.scope)._compute(node)

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return self._look_up(name)
            case ast.List(items) | ast.Tuple(items) if not any(isinstance(i, ast.Starred) for i in items):
                values = [self.visit(item) for item in items]
                return values if isinstance(node, ast.List) else tuple(values)
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError("write ** for a power, not ^")
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC | _LOGIC:
                return self._operate(op, left, right)
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC | _LOGIC:
                return self._operate(op, operand)
            case ast.Compare(left, [op], [right]) if type(op) in _LOGIC:
                return self._operate(op, left, right)
            case ast.Attribute(owner, name):
                return self._attribute(self.visit(owner), name)
            case ast.Call(_, args, keywords) if all(k.arg for k in keywords) and not any(
                isinstance(arg, ast.Starred) for arg in args
            ):
                return self._call(node)
        return self._run_as_python(node)

    def _look_up(self, name: str) -> Any:
        if name in self.expression.borrowed:
            if name not in self._trusted_scope():
                raise NameError(f"it needs {name!r}, which is not defined here. Define it as for the fit")
            return self._trusted_scope()[name]
        if name in vocabulary():
            return vocabulary()[name]
        self._trusted_scope()
        if not hasattr(builtins, name):
            raise NameError(f"{column_name(name)!r} is neither a column, a known function nor defined here")
        return getattr(builtins, name)

    def _attribute(self, owner: Any, name: str) -> Any:
        if owner is np:
            allowed = name in NUMPY_FUNCTIONS
        elif owner is CONTRASTS:
            allowed = name in vars(CONTRASTS)
        elif name == "cat":
            # Only a column of the data has the same categories in every batch of rows.
            allowed = any(owner is self.column(name) for name in self.expression.variables)
        else:
            allowed = name in COLUMN_ATTRIBUTES
        if not allowed:
            self._trusted_scope()
        return getattr(owner, name)

    def _operate(self, op: ast.AST, *operands: ast.expr) -> Any:
        values = [self.visit(operand) for operand in operands]
        is_equality = self.learn and isinstance(op, ast.Eq | ast.NotEq)
        if is_equality and any(map(_is_text, values)) and any(map(_is_number, values)):
            raise TypeError("it compares text with numbers. Put quotes around text, and none around a number")
        if type(op) in _LOGIC:
            return _LOGIC[type(op)](*values)
        if isinstance(op, ast.Add) and all(_is_text(value) for value in values):
            return values[0] + values[1]
        return _ARITHMETIC[type(op)](*map(_as_floats, values))

    def _call(self, node: ast.Call) -> Any:
        if self.expression.smooth and self._text(node) == self.expression.code:
            return self._smooth(node)
        function = self._look_up(node.func.id) if isinstance(node.func, ast.Name) else self.visit(node.func)
        args = [self.visit(arg) for arg in node.args]
        kwargs = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        if not is_modest_call(function, args, kwargs):
            self._trusted_scope()
        if isinstance(function, np.ufunc):
            if len(args) > function.nin or "out" in kwargs:
                raise TypeError(f"{function.__name__} takes {function.nin} argument(s) in a formula")
            return function(*map(_as_floats, args), **kwargs)
        if getattr(function, "__is_stateful_transform__", False):
            return self._transform(function, [_as_floats(args[0]), *args[1:]], kwargs, self._text(node))
        if self.counts is not None and (weighted := statistic(function, args, kwargs, self.counts)):
            self.expression.constants[self._text(node)] = _to_json(value := weighted())
            return value
        return function(*args, **kwargs)

    def _transform(self, function: Any, args: list[Any], kwargs: dict[str, Any], text: str) -> Any:
        states = self.expression.states
        state = {} if self.learn else _from_json(states[text])
        if not is_basis(function):
            if self.counts is not None:
                weigh_scaling(function, args, kwargs, self.counts, state)
            result = unwrap(function(*args, **kwargs, _state=state))
        else:
            basis = BasisCall(function, args, kwargs, to_text(text))
            result = basis.learn(state, self.merge_knots, self.counts) if self.learn else basis.apply(state)
        if self.learn:
            states[text] = _to_json(state)
        return result

    def _smooth(self, node: ast.Call) -> pd.DataFrame:
        (x,), states = node.args, self.expression.states
        options = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        smooth = Smooth(self.visit(x), to_text(self._text(x)), **options)
        if not self.learn:
            return smooth.apply(_from_json(states[self.expression.code]))
        state: dict[str, Any] = {}
        columns = smooth.learn(state, self.counts)
        states[self.expression.code] = _to_json(state)
        return columns

    def _run_as_python(self, node: ast.expr) -> Any:
        """Evaluate rarer syntax, such as indexing or a lambda."""
        scope = self._trusted_scope()
        names = vocabulary() | {name: scope[name] for name in self.expression.borrowed if name in scope}
        read = {column_name(part.id) for part in ast.walk(node) if isinstance(part, ast.Name)}
        names |= {
            identifier(name): self.column(name) for name in read.intersection(self.expression.variables)
        }
        return eval(compile(ast.Expression(node), "<formula>", "eval"), names)

    def _trusted_scope(self) -> Mapping[str, Any]:
        if self.scope is None:
            raise NeedsTrust(
                f"The term {self.expression.name} runs Python code that is not part of this package. If you "
                "trust the source of this fit, define the functions that it uses and pass trusted=True."
            )
        return self.scope

    def _text(self, node: ast.expr) -> str:
        return self.source[node.col_offset : node.end_col_offset].decode()

    def _has_rows(self, value: Any) -> bool:
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return isinstance(shape, tuple) and shape[:1] == (self.rows,)


def _once_each(value: Any, counts: np.ndarray) -> Any:
    """Each row's value among its repeats, or None if they differ, as they do in a lag."""
    values = value.values if isinstance(value, Categories) else value
    sizes = counts.astype(np.int64)
    if np.shape(values)[:1] != (sizes.sum(),):
        return None
    once = np.take(values, np.cumsum(sizes) - sizes, axis=0)
    if not np.array_equal(np.asarray(once).repeat(sizes, axis=0), values):
        return None
    return replace(value, values=once) if isinstance(value, Categories) else once


def _has_own_weights(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and any(keyword.arg == "weights" for keyword in node.keywords)


def _is_text(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray | ExtensionArray):
        return infer_dtype(np.ravel(np.asarray(value))) in ("string", "bytes")
    return isinstance(value, str) or (isinstance(value, pd.Series) and kind_of(value) == "text")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, pd.Series) and kind_of(value) == "numbers")


def _dimensions(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + max(map(_dimensions, value), default=0)
    return value.ndim if isinstance(value, np.ndarray) else 0


def _as_floats(value: Any) -> Any:
    """In arithmetic, integers would overflow or grow without end, and booleans add up as a logical or."""
    if _is_text(value):
        raise TypeError("it does arithmetic on text")
    if isinstance(value, pd.Series):
        return value.astype(np.float64) if kind_of(value) == "numbers" else value
    if isinstance(value, int) and abs(value) >= 2**63:
        return float(value)
    if isinstance(value, pd.DataFrame):
        return value.astype(np.float64)
    if isinstance(value, list | tuple | np.ndarray | ExtensionArray):
        values = np.asarray(value)
        is_time = infer_dtype(values.ravel()).startswith(("date", "time"))
        return value if is_time or values.dtype.kind in "fc" else values.astype(np.float64)
    return value


def _to_json(value: Any) -> Any:
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {type(value).__name__: value.isoformat()}
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        items = [_to_json(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, dict):
        return {"dict": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    # A Series with labels of its own is a lookup table, which an array cannot stand for.
    is_list = isinstance(value, pd.Series) and value.index.dtype.kind == "f"
    if is_list or (isinstance(value, np.ndarray) and value.dtype.kind in "biufUO"):
        return {"array": _to_json(value.tolist())}
    raise TypeError(f"a {type(value).__name__} cannot be stored with the fit")


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "Timestamp": pd.Timestamp,
    "Timedelta": pd.Timedelta,
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "array": np.array,
}


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _DECODERS[kind](_from_json(content))
    return [_from_json(item) for item in value] if isinstance(value, list) else value
