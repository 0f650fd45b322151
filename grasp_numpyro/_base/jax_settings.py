"""Running the package's own JAX code the same way, whatever the caller has set or done before."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

_forked_from_jax = False


@contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcast and mix types as NumPy does. This is for code that runs inside a caller's own program."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def own_settings() -> Iterator[None]:
    """Use float64 and otherwise JAX's defaults in this thread, so that a seed always gives the same draws."""
    refuse_forked()
    with (
        jax.enable_x64(True),
        numpy_rules(),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        # A chain's saved state holds its key as plain integers.
        jax.legacy_prng_key("allow"),
        # Rejected proposals and unused branches hold NaN and infinity by design.
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def refuse_forked() -> None:
    """Raise an error where JAX would wait for ever for threads that a fork has left behind."""
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which hangs after a fork. Start the "
            'workers with spawn: multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _note_fork() -> None:
    global _forked_from_jax
    # JAX's public functions start its threads when asked, and its private one takes a lock that may be held.
    from jax._src import xla_bridge

    _forked_from_jax = bool(xla_bridge._backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def quick_compilation() -> dict[str, Any]:
    """Options for JAX 0.10's older code generator, which compiles a third sooner and scatters slowly."""
    applies = jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if applies else {}


def small_program() -> dict[str, Any]:
    """Options for a program that is too short to gain from being compiled in pieces on several threads."""
    return {"xla_cpu_parallel_codegen_split_count": 1}


def unoptimised() -> dict[str, Any]:
    """Options for a program that runs once on few numbers, so that compiling it is nearly all its cost."""
    return quick_compilation() | small_program() | {"xla_backend_optimization_level": 0}
