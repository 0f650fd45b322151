"""The package's warnings, reported at the caller's own line."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior, for example because the chains have not mixed."""


class DataWarning(UserWarning):
    """The data can be used but hold something that the caller should know of, such as a constant column."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the nearest frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
