"""The package's warnings, reported at the caller's own line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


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
    warnings.warn(message, category, stacklevel=caller_frame()[1])


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Hold back warnings until the block ends, and then issue each text once."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warn(message, category)
