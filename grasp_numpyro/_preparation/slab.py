"""What `slab="auto"` means for some data: a slab where they are separated, or may be."""

import numpy as np

from .._base.labels import listing
from .._base.warnings import warn
from .._data.rows import Rows
from .record import Record
from .separation import find_separation

# On the scale of the log odds or the log hazard, for a standardised column (Nishimura and Suchard, 2023).
_WIDTH = 2.0


def choose_slab(record: Record, rows: Rows) -> float | None:
    """Return the width of the slab that these rows need, if any, and say so."""
    if record.options.family.has_scale or not record.penalized:
        return None
    if (found := find_separation(record, rows)) is None:
        return None
    if found.columns is None:
        return _announced(
            f"With {len(record.options.fixed(len(record.columns))):,} columns for {len(rows.y):,} rows, "
            "separation cannot be ruled out"
        )
    names = listing(record.columns[j] for j in found.columns)
    return _announced(f"There is separation: the columns {names} predict y perfectly in some or all rows")


def slab_without_response(record: Record, rows: Rows) -> float | None:
    """Return the slab that a fit to these rows would need for nearly any response."""
    family, zeros = record.options.family, np.zeros(len(rows.y))
    can_separate = family.is_survival or family.separation_signs(zeros, rows.trials).any()
    if not can_separate or len(record.options.fixed(len(record.columns))) < len(rows.y):
        return None
    return _announced("With at least as many columns as rows, separation cannot be ruled out")


def _announced(reason: str) -> float:
    warn(
        f"{reason}. Separated data do not bound the coefficients, so the prior gets a slab of {_WIDTH:g}, "
        f"which keeps the standardised ones within about ±{2 * _WIDTH:g}. Pass slab={_WIDTH:g} to say so "
        "yourself, another width, or slab=None for none."
    )
    return _WIDTH
