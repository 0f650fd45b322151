"""Which inputs each output of a function depends on, and in which it is linear, read from its jaxpr.

Probing a few points cannot tell a linear function from one that is clipped further out. Here an operation
counts as linear only if it is listed as such, so a mistake costs speed and never correctness.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal


class Dependence(NamedTuple):
    """What is known of one value.

    Attributes:
        inputs: The inputs that the value may depend on.
        curved: The pairs of inputs whose mixed second derivative may be non-zero; a pair may be one input.
        shifted: Whether it may be non-zero when all its inputs are zero.
    """

    inputs: frozenset[Any] = frozenset()
    curved: frozenset[frozenset[Any]] = frozenset()
    shifted: bool = True

    def is_affine_in(self, names: Set[Any]) -> bool:
        return not any(pair <= names for pair in self.curved)

    def has_constant_slope_in(self, names: Set[Any]) -> bool:
        return not any(pair & names for pair in self.curved)

    def is_proportional_to(self, name: Any) -> bool:
        return self.inputs == {name} and not self.curved and not self.shifted


_ALL = slice(None)
# The operands in which each operation is jointly linear.
_LINEAR = {
    **dict.fromkeys(
        [
            "add",
            "add_any",
            "sub",
            "neg",
            "broadcast_in_dim",
            "reshape",
            "squeeze",
            "transpose",
            "rev",
            "slice",
            "split",
            "concatenate",
            "pad",
            "copy",
            "reduce_sum",
            "cumsum",
            "stack",
            "unstack",
            "tile",
            "device_put",
        ],
        (_ALL,),
    ),
    **dict.fromkeys(("div", "gather", "dynamic_slice", "sparse_product", "narrow_product"), (slice(1),)),
    **dict.fromkeys(("scatter", "scatter-add"), (slice(0, 3, 2),)),
    "dynamic_update_slice": (slice(2),),
    "select_n": (slice(1, None),),
    # Linear in either operand while the other is held.
    **dict.fromkeys(("mul", "dot_general", "conv_general_dilated"), (slice(1), slice(1, 2))),
    "bcoo_dot_general": (slice(1), slice(2, 3)),
}
_CALLS = ("jit", "pjit", "closed_call")


def _pairs(left: Set[Any], right: Set[Any]) -> set[frozenset[Any]]:
    return {frozenset(pair) for pair in product(left, right)}


def _apply(equation: Any, operands: Sequence[Dependence]) -> Dependence:
    name = equation.primitive.name
    if name == "convert_element_type" and equation.params["new_dtype"] == np.float64:
        return operands[0]
    inputs = frozenset().union(*(operand.inputs for operand in operands))
    curved = set().union(*(operand.curved for operand in operands))
    groups = [range(len(operands))[part] for part in _LINEAR.get(name, ())]
    for (i, left), (j, right) in product(enumerate(operands), repeat=2):
        if not any(i in group and j in group for group in groups):
            curved |= _pairs(left.inputs, right.inputs)
    # A gather may fill in values of its own.
    shifted = name == "gather" or all(any(operands[i].shifted for i in group) for group in groups)
    return Dependence(inputs, frozenset(curved), shifted)


def _walk(jaxpr: Any, arguments: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Dependence:
        return Dependence() if isinstance(variable, Literal) else known.get(variable, Dependence())

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if not any(operand.inputs for operand in operands):
            continue
        if references := [each for each in equation.invars if isinstance(each.aval, jax.ref.AbstractRef)]:
            # It may write anything that it reads to the mutable arrays that it is given.
            inputs = frozenset().union(*(operand.inputs for operand in operands))
            unknown = Dependence(inputs, frozenset(_pairs(inputs, inputs)))
            known |= dict.fromkeys(references, unknown)
            results = [unknown] * len(equation.outvars)
        elif equation.primitive.name in _CALLS and "jaxpr" in equation.params:
            results = _walk(equation.params["jaxpr"], operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def dependences(
    function: Callable[[dict[Any, Any]], dict[Any, Any]], inputs: Mapping[Any, Any]
) -> dict[Any, Dependence]:
    """The dependence of each array that `function` returns on the arrays that it takes, by their keys."""
    keys: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        outputs = function(dict(zip(inputs, arrays, strict=True)))
        keys.extend(outputs)
        return list(outputs.values())

    jaxpr = jax.make_jaxpr(flat)(*inputs.values())
    found = _walk(jaxpr, [Dependence(frozenset({key}), shifted=False) for key in inputs])
    return dict(zip(keys, found, strict=True))
