"""The records of fits that earlier releases saved.

A field that a record lacks means the model of the releases before that field, so most need no step here.
"""

from dataclasses import replace

from .._formulas.design import Formula
from .._preparation.record import Record


def upgraded(record: Record) -> Record:
    """Return a record with what today's readers expect of it."""
    if record.formula is not None and record.response is None:
        # Before release 0.3 only the formula named the response.
        return replace(record, response=Formula.from_dict(record.formula).response)
    return record
