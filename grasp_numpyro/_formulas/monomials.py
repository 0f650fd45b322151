"""A formula's columns as monomials: a cell's indicator or a basis function, times powers of numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from .terms import Term

# Each number, as the text of its expression, with its power.
Powers = frozenset[tuple[str, int]]


class Monomial(NamedTuple):
    """`parts` has the code of each factor that is no power of numbers, with its level or basis function."""

    parts: frozenset[tuple[str, int]]
    powers: Powers

    def lowered(self, number: str) -> "Monomial":
        """Return the monomial divided by one of its numbers."""
        return self._replace(powers=frozenset((Counter(dict(self.powers)) - Counter([number])).items()))


class Slot(NamedTuple):
    """A term's slot, which holds `multiple` × `monomial`. `column` is −1 for a reference."""

    term: Term
    column: int
    multiple: float
    monomial: Monomial


def slots(terms: Sequence[Term]) -> Iterator[Slot]:
    """Yield the slots of the terms. A factor with one level is the constant, and so is no part."""
    for term in terms:
        by_factor: list[list[tuple[float, Counter[str], list[tuple[str, int]]]]] = [
            [(1.0, Counter(), [(f.code, k)]) for k in range(len(f.suffixes))]
            if (found := f.powers()) is None
            else [(multiple, powers, []) for multiple, powers in found]
            for f in term.numeric
        ]
        for cell, columns in zip(term.cells, term.slot_columns.tolist(), strict=True):
            pairs = zip(term.categorical, cell, strict=True)
            levels = [(f.code, k) for f, k in pairs if len(f.levels) > 1]
            for column, chosen in zip(columns, product(*by_factor), strict=True):
                multiple, powers, parts = 1.0, Counter[str](), levels
                for own_multiple, own_powers, own_parts in chosen:
                    multiple, powers, parts = multiple * own_multiple, powers + own_powers, parts + own_parts
                yield Slot(term, column, multiple, Monomial(frozenset(parts), frozenset(powers.items())))
