"""The rows of a frame as a fitted formula sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import Label, listing
from .._expressions.near_levels import near_matches
from .._expressions.undefined import UndefinedRows
from .terms import Term, TermRows


@dataclass(frozen=True)
class Unseen:
    """A coefficient that the fit lacks, because its level was not in the training data.

    Attributes:
        label: The label that its column would have had.
        like: The positions in X of the same column for the levels that were seen.
        rows: The rows that have the level.
        values: What its column holds in those rows.
        cell: Its levels, if a formula made it.
    """

    label: str
    like: tuple[int, ...]
    rows: np.ndarray
    values: np.ndarray
    cell: tuple[Label, ...] = ()


@dataclass
class EncodedRows:
    """Checked and evaluated rows, from which any stretch of X can be made."""

    index: pd.Index
    column_count: int
    terms: list[TermRows] = field(default_factory=list)
    unseen: list[Unseen] = field(default_factory=list)
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.index)

    def matrix(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return these rows of X."""
        rows = slice(start, stop)
        matrix = np.zeros((len(self.index[rows]), self.column_count))
        for part in self.terms:
            columns = part.term.columns
            if part.term.categorical or part.term.references:
                i, j, values = part.entries(rows)
                matrix[i, j] = values
            else:
                matrix[:, columns.start : columns.stop] = part.values(rows)
        return matrix

    def sparse_matrix(self, rows: slice = slice(None)) -> sparse.csr_array:
        """Return these rows of X without making them dense."""
        shape = (len(self.index[rows]), self.column_count)
        if not self.terms:
            return sparse.csr_array(shape)
        i, j, values = map(np.concatenate, zip(*(part.entries(rows) for part in self.terms), strict=True))
        return sparse.csr_array((values, (i, j)), shape=shape)

    def add(self, term: Term, values: Mapping[str, Any], refusal: str | None) -> None:
        """Add a term from its factors' `values`. Levels that training lacked are recorded, or refused."""
        part = term.rows(values, self.index)
        if (part.cells < 0).any():
            self._add_unseen(part, [values[factor.code] for factor in term.categorical], refusal)
        if term.columns:
            self.terms.append(part)

    def _add_unseen(
        self, part: TermRows, coded: list[tuple[np.ndarray, list[Label]]], refusal: str | None
    ) -> None:
        term, rows = part.term, np.flatnonzero(part.cells < 0)
        cells = pd.DataFrame({k: codes[rows] for k, (codes, _) in enumerate(coded)})
        by_cell = {
            tuple(levels[codes[rows[found[0]]]] for codes, levels in coded): rows[found]
            for found in cells.groupby(list(cells.columns)).indices.values()
        }
        seen = [set(factor.levels) for factor in term.categorical]
        # A new combination of known levels holds no slip, even if two of those levels are alike.
        unknown = [cell for cell in by_cell if not all(map(set.__contains__, seen, cell))]
        if near := near_matches(unknown, term.cell_levels):
            new, known = (listing(map(_cell_name, each)) for each in (near, near.values()))
            raise UndefinedRows(
                f"{term.name} has levels that were not in the training data, but are very like some that "
                f"were: {new} for {known}. Write them as in training. If they are other levels, give them "
                "names that differ more.",
                np.isin(np.arange(len(self)), np.concatenate([by_cell[cell] for cell in near])),
            )
        if refusal is not None:
            shown = listing(map(_cell_name, by_cell))
            raise UndefinedRows(
                f"{term.name} has levels that were not in the training data, in {len(rows)} of {len(self)} "
                f"rows: {shown}. It was fitted with {listing(term.levels)}. {refusal}",
                part.cells < 0,
            )
        like = [tuple(columns) for columns in term.slot_columns.T.tolist()]
        for cell, found in by_cell.items():
            values = part.values(found)
            for k, label in enumerate(term.slot_labels(cell)):
                self.unseen.append(Unseen(label, like[k], found, values[:, k], cell))


def _cell_name(cell: Sequence[Label]) -> Label:
    return cell[0] if len(cell) == 1 else ":".join(map(str, cell))
