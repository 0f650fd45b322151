"""Checks of the plain arguments that several public functions share."""

from numbers import Integral, Real
from typing import Any


class NotWholeError(TypeError, ValueError):
    """A count that is not a whole number, which a caller may catch as a wrong type or as a wrong value."""


def check_probability(value: Any, name: str) -> None:
    """Refuse what is not a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")


def whole_number(value: Any, name: str, least: int) -> int:
    """Return a whole number of at least `least` as an int, and refuse anything else."""
    message = f"{name} must be a whole number of at least {least}, not {value!r}."
    # 1e4 is a float, and a common way to write a count.
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole:
        raise NotWholeError(message)
    if value < least:
        raise ValueError(message)
    return int(value)
