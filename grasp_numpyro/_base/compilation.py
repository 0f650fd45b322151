"""Hints to XLA. They change how fast a sweep compiles and runs, and never what it computes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax.extend.core import subjaxprs

_MERGING = ContextVar("merging", default=False)

# JAX 0.10 dispatches each small operation on its own, at more than it costs. Later versions merge them.
_DISPATCHES_EACH = jax.__version_info__[:2] == (0, 10)
# Past this many numbers XLA calls libraries, which one kernel cannot hold, and dispatch no longer matters.
SMALL = 4096


def _helps() -> bool:
    return _DISPATCHES_EACH and jax.default_backend() == "cpu"


def log1p_unit(x: jax.Array) -> jax.Array:
    """log(1 + x) on [0, 1]. JAX 0.10's does not vectorise, and a series that is exact to rounding does."""
    if x.size < 32 or not _helps():
        return jax.lax.log1p(x)
    s = x / (2 + x)
    square, total = s * s, jax.lax.full_like(s, 1 / 31)
    for power in range(29, 0, -2):
        total = total * square + 1 / power
    return 2 * s * total


@contextmanager
def merging_kernels(enabled: bool) -> Iterator[None]:
    """Let `one_kernel` act on what is traced inside.

    XLA ends the process if such a kernel holds an operation that it cannot emit there, such as a scatter or a
    batched product. So this is only for programs that hold none of a user's code and are never mapped.
    """
    token = _MERGING.set(enabled and _helps())
    try:
        yield
    finally:
        _MERGING.reset(token)


def _can_merge(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name, ranks = equation.primitive.name, [variable.aval.ndim for variable in equation.invars]
        if name.startswith("scatter") or (name == "dot_general" and min(ranks) > 1):
            return False
    return all(map(_can_merge, subjaxprs(jaxpr)))


def one_kernel(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """Compile a function as one kernel if its arrays are small. It must not sort or call LAPACK."""
    if size > SMALL or not _MERGING.get():
        return function
    from jax.experimental.scheduling_groups import xla_metadata_call

    def merged(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if not _can_merge(traced.jaxpr):
            return function(*arguments)

        def kernel(constants: Any, leaves: Any) -> Any:
            # XLA also fails on an argument that it has optimised away, so all are handed back and kept.
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves), (constants, leaves)

        call = xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")
        results, _ = jax.lax.optimization_barrier(call(traced.consts, jax.tree.leaves(arguments)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return merged


def compiler_options(size: int, scatters: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if _helps() and size <= SMALL and not scatters:
        # JAX 0.10's older code generator compiles small programs in half the time, but scatters slowly.
        options["xla_cpu_use_fusion_emitters"] = False
    return options
