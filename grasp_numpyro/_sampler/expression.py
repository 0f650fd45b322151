"""Translating a JAX function of a few numbers into instructions for `cpp/expression.hpp`.

This is how the engine gets a hyperprior or a law from its one definition, in Python. The function is traced,
what does not depend on its arguments is computed, and every other operation is written out number by number.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from .._base.jax_settings import own_settings
from . import native

# These only move numbers about, so they can be applied to the numbers of registers.
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"}
_UNCHANGING = {"copy", "stop_gradient"}
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}


class UnsupportedOperationError(NotImplementedError):
    """The function needs something that the engine cannot evaluate."""


class _Registers(NamedTuple):
    """An array that depends on the arguments, as the register of each entry."""

    numbers: np.ndarray


class _Translation:
    def __init__(self, arguments: int) -> None:
        self.names: list[str] = native.engine().instructions.split()
        # Each register is an argument (None), a constant (a float) or an instruction with its operands.
        self.registers: list[Any] = [None] * arguments

    def _new(self, content: Any) -> int:
        if len(self.registers) == native.engine().registers:
            raise UnsupportedOperationError(f"more than {len(self.registers)} operations")
        self.registers.append(content)
        return len(self.registers) - 1

    def numbers(self, value: Any) -> np.ndarray:
        if isinstance(value, _Registers):
            return value.numbers
        return np.vectorize(lambda x: self._new(float(x)), otypes=[np.int32])(np.asarray(value))

    def emit(self, name: str, *operands: Any) -> _Registers:
        if name not in self.names:
            raise UnsupportedOperationError(f"the operation {name!r}")
        each = np.vectorize(lambda *numbers: self._new((name, *numbers)), otypes=[np.int32])
        return _Registers(each(*map(self.numbers, operands)))

    def run(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *arguments], strict=True))

        def read(variable: Any) -> Any:
            return (
                np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
                if isinstance(variable, Literal)
                else known[variable]
            )

        for equation in jaxpr.eqns:
            operands = [read(variable) for variable in equation.invars]
            known.update(zip(equation.outvars, self._apply(equation, operands), strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            return self.run(params[_CALLS[primitive.name]], operands)
        if not any(isinstance(operand, _Registers) for operand in operands):
            found = primitive.bind(*operands, **params)
            return found if primitive.multiple_results else [found]
        if primitive.name in _REARRANGING:
            return [_Registers(np.asarray(primitive.bind(*map(self.numbers, operands), **params)))]
        # Truth is held as 1.0 or 0.0, which whole numbers can stand for only until they are computed with.
        kind = equation.outvars[0].aval.dtype
        if kind not in (np.float64, np.bool_) or primitive.multiple_results:
            raise UnsupportedOperationError(f"the operation {primitive.name!r} on {kind}")
        return [self._arithmetic(primitive.name, params, operands)]

    def _arithmetic(self, name: str, params: Any, operands: list[Any]) -> Any:
        x = operands[0]
        if name == "convert_element_type":
            return self.emit("ne", x, 0) if params["new_dtype"] == np.bool_ else x
        if name in _UNCHANGING:
            return x
        if name.startswith("reduce_") and (step := _REDUCTIONS.get(name.removeprefix("reduce_"))):
            axes = list(params["axes"])
            entries = np.moveaxis(x.numbers, axes, range(len(axes)))
            return reduce(
                partial(self.emit, step), map(_Registers, entries.reshape(-1, *entries.shape[len(axes) :]))
            )
        if name == "square" or (name == "integer_pow" and params["y"] == 2):
            return self.emit("mul", x, x)
        if name == "integer_pow":
            return self.emit("pow", x, params["y"])
        if name == "rsqrt":
            return self.emit("div", 1, self.emit("sqrt", x))
        if name == "not":
            return self.emit("eq", x, 0)
        if name == "select_n" and len(operands) != 3:
            raise UnsupportedOperationError("a choice among more than two values")
        return self.emit({"and": "min", "or": "max", "add_any": "add"}.get(name, name), *operands)

    def settings(self, results: Sequence[int]) -> dict[str, np.ndarray]:
        """The engine wants the arguments first, then the constants, then the instructions."""
        kinds = [0 if each is None else 1 if isinstance(each, float) else 2 for each in self.registers]
        place = np.argsort(np.argsort(kinds, kind="stable"))
        steps = [each for each in self.registers if isinstance(each, tuple)]
        operands = np.array([(*numbers, 0, 0)[:3] for _, *numbers in steps], int).reshape(-1, 3)
        return {
            "constants": np.array([each for each in self.registers if isinstance(each, float)], float),
            "instructions": np.array([self.names.index(name) for name, *_ in steps], int),
            **dict(zip(("first", "second", "third"), place[operands.T], strict=True)),
            "results": place[list(results)],
        }


def translate(function: Callable[..., Any], arguments: int) -> dict[str, np.ndarray]:
    """The engine's settings for a function that takes so many numbers, and gives one or a tuple of them."""
    translation = _Translation(arguments)
    # Constants are computed now, even while a sweep is being traced.
    with own_settings(), jax.core.eval_context():
        traced = jax.make_jaxpr(function)(*np.ones(arguments))
        results = translation.run(traced, [_Registers(np.array(i, np.int32)) for i in range(arguments)])
    return translation.settings([translation.numbers(result).item() for result in results])
