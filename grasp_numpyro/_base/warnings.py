"""The package's warnings, reported at the caller's own line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# `warnings.catch_warnings` changes the whole process, and two threads in it can lose all later warnings.
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held_warnings", default=None)


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior, for example because the chains have not mixed."""


class DataWarning(UserWarning):
    """The data can be used but hold something that the caller should know of, such as a constant column."""


def caller_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and how many frames it is above this one."""
    # A context manager that decorates one of our functions puts a frame of its own above it.
    ours, frame, depth = (__name__.partition(".")[0], "contextlib"), inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the nearest frame outside this package."""
    if (held := _held.get()) is None:
        warnings.warn(message, category, stacklevel=caller_frame()[1])
    else:
        held.append((message, category))


@contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect the package's warnings from this thread in a list, in place of issuing them."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Hold back warnings until the block ends, and then issue each text once."""
    with held_warnings() as held:
        yield
    for message, category in dict.fromkeys(held):
        warn(message, category)
