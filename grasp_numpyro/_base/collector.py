"""Sparing the garbage collector its searches while libraries are imported.

An import makes many objects that stay, and the collector would go through them again and again.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Collect nothing until the block ends. A collector that was off stays off."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This moves the new objects to the oldest generation without a search.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
