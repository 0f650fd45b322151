"""Hints to XLA. They change how fast a sweep compiles and runs, and never what it computes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])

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


def one_kernel(function: _Function, size: int) -> _Function:
    """Compile a function as one kernel if its arrays are small. It must not scatter or call LAPACK."""
    if size > SMALL or not _helps():
        return function
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def compiler_options(size: int, scatters: bool) -> dict[str, Any]:
    """JAX 0.10's older code generator compiles small programs in half the time, but scatters slowly."""
    return {"xla_cpu_use_fusion_emitters": False} if _helps() and size <= SMALL and not scatters else {}
