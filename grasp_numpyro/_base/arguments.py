"""Checks of the plain arguments that several public functions share."""

from numbers import Real
from typing import Any

import numpy as np


def check_probability(value: Any, name: str) -> None:
    """Refuse what is not a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")


def check_count(value: Any, name: str, least: int) -> None:
    """Refuse what is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
