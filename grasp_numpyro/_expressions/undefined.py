"""The error for rows in which a term has no value."""

from typing import Any


class UndefinedRows(ValueError):
    """`rows` marks them, so that a caller who can do without them may go on."""

    def __init__(self, message: str, rows: Any = None) -> None:
        super().__init__(message)
        self.rows = rows
