"""Ignoring one warning of another library, in a way that is safe among threads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring(start: str) -> Iterator[None]:
    """Ignore the warnings whose text starts with this pattern, in all threads, until the block ends.

    The standard library's context manager swaps the whole list of filters, so threads that leave it out of
    turn restore each other's. This adds one entry and takes that entry out again.
    """
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(start), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the caller has reset the filters
            filters.remove(entry)
