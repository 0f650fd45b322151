"""The groups or columns that can enter a submodel, of which an interaction follows its main effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.labels import Label, column_references, listing
from .._fitted.fitted import Fitted
from .._fitted.main_effects import with_margins
from .._formulas.terms import Term


def marginal_columns(terms: Sequence[Term], count: int) -> sparse.csr_array:
    """Mark, in each column's row, the columns that it extends: `a[u]` and `x` for `a[u]:x`."""
    pairs = [np.empty((2, 0), dtype=int)]
    for term, margins in with_margins(terms):
        pairs += [_matching_columns(term, margin) for margin in margins]
    rows, columns = np.hstack(pairs)
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (count, count))


def _matching_columns(term: Term, margin: Term) -> np.ndarray:
    """The pairs of their columns that agree in the level or the basis function of each shared factor."""
    shared = sorted(term.codes & margin.codes)
    own, other = _places(term, shared), _places(margin, shared)
    keys, key = np.unique(np.vstack([own, other]), axis=0, return_inverse=True)
    has_key = sparse.csr_array((np.ones(len(key)), (np.arange(len(key)), key.ravel())), (len(key), len(keys)))
    rows, columns = (has_key[: len(own)] @ has_key[len(own) :].T).nonzero()
    return np.array([term.start + rows, margin.start + columns])


def _places(term: Term, codes: Sequence[str]) -> np.ndarray:
    """For each of the term's columns, the number of its level or basis function in each of these factors."""
    cell, slot = np.nonzero(term.slot_columns >= 0)
    functions = np.unravel_index(slot, [1, *(len(factor.suffixes) for factor in term.numeric)])[1:]
    values = [*np.array(term.cells, dtype=int)[cell].T, *functions]
    place = {f.code: v for f, v in zip([*term.categorical, *term.numeric], values, strict=True)}
    return np.column_stack([np.zeros_like(cell), *(place[code] for code in codes)])


class Candidates:
    """The groups or columns that can enter a submodel, and which must enter before which.

    Attributes:
        always: The fixed columns that every submodel has.
        earlier: In each candidate's row, all the others that it needs.
        kept: The candidates in every submodel: those that `keep` names, and all that they or `always` need.
    """

    def __init__(self, fitted: Fitted, by: str, keep: Any) -> None:
        members = fitted.penalized_members() if by == "groups" else fitted.penalized_columns()
        if not members:
            raise ValueError(
                "There is nothing to select: random effects and unpenalized terms are in every submodel."
            )
        self.names, self.members = list(members), list(members.values())
        self.always, count = np.array(fitted.unpenalized, dtype=int), len(fitted.fixed)
        owners = np.repeat(np.arange(len(members)), [len(columns) for columns in self.members])
        columns = np.concatenate(self.members)
        self.holds = sparse.csr_array((np.ones(len(owners), bool), (owners, columns)), (len(members), count))
        # A column that several groups hold is brought in by the smallest.
        smallest_first = np.argsort(np.bincount(owners)[owners], kind="stable")
        held, first = np.unique(columns[smallest_first], return_index=True)
        entries = np.ones(len(held), dtype=bool), (held, owners[smallest_first[first]])
        self._holder = sparse.csr_array(entries, (count, len(members)))
        self._marginal = marginal_columns(() if fitted.formula is None else fitted.formula.terms, count)
        if fitted.products:  # a power follows the lower ones too
            self._marginal += sparse.csr_array(fitted.products.matrix(count).T != 0) > sparse.eye_array(count)
        self.earlier = (self.holds @ self._marginal > self.holds) @ self._holder
        while (longer := self.earlier + self.earlier @ self.earlier).nnz > self.earlier.nnz:
            self.earlier = longer
        kept = self._holder[self._marginal[self.always].indices].indices.tolist()
        for name in column_references(() if keep is None else keep, "keep"):
            kept += self._find(fitted, name)
        self.kept = tuple(self.simplest_first(list(dict.fromkeys([*kept, *self.lacking(kept)]))))

    def __len__(self) -> int:
        return len(self.names)

    def positions(self, chosen: Sequence[int]) -> np.ndarray:
        """The columns of the submodel with these candidates."""
        return np.unique(np.concatenate([self.always, *(self.members[c] for c in chosen)]))

    def mask(self, chosen: Sequence[int]) -> np.ndarray:
        """Mark these candidates."""
        mask = np.zeros(len(self), dtype=bool)
        mask[list(chosen)] = True
        return mask

    def lacking(self, chosen: Sequence[int]) -> list[int]:
        """The candidates that these need and do not include."""
        return np.setdiff1d(self.earlier[list(chosen)].indices, chosen).tolist()

    def simplest_first(self, chosen: Sequence[int]) -> list[int]:
        """These candidates, each after those that it needs."""
        needs = np.diff(self.earlier.indptr)
        return sorted(chosen, key=lambda c: needs[c])

    def _find(self, fitted: Fitted, name: Label) -> list[int]:
        if name in self.names:
            return [self.names.index(name)]
        if name in fitted.members() or name in fitted.labels:
            columns = fitted.find_group(name)
        elif fitted.formula is not None and (terms := fitted.formula.match_terms(str(name))):
            columns = np.concatenate([term.columns for term in terms])
        else:
            raise ValueError(
                f"keep names {name!r}, which is not a term, a group or a column of the fit. "
                f"It has {listing(self.names, 20)}."
            )
        return self._holder[columns[columns < len(fitted.fixed)]].indices.tolist()
