"""What changes to some rows do to their average expected response."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from .._base.resources import require_memory
from .._fitted.classes import side_by_side
from .._formulas.changes import Change, Linear
from .response_scale import ResponseScale

# The changes that share one pass over the rows hold about this many rows in all.
_ROWS_IN_A_PASS = 2**22
# The averages are held again as differences, and once more to be summarised.
_COPIES = 3


@dataclass(frozen=True, eq=False)
class Average:
    """Averages as (subgroup, draw, quantity). `shares` holds each row's share of its one subgroup."""

    scale: ResponseScale
    rows: Linear
    shares: sparse.csc_array

    def of(self, changes: Iterable[Change]) -> list[np.ndarray]:
        """The average slope for each derivative, and for each level the average gain from setting it."""
        if self.scale.is_linear:
            return list(map(self._of_linear, changes))
        self.scale.warn_beyond_follow_up(self.rows.strata)
        results: list[np.ndarray] = []
        remaining, size = iter(changes), max(_ROWS_IN_A_PASS // self.shares.shape[1], 32)
        while some := list(islice(remaining, size)):
            require_memory(
                8 * _COPIES * (len(results) + len(some)) * math.prod(self._shape),
                "The draws of the effects",
                "Ask for fewer variables, subgroups or times in one call.",
            )
            by_row = iter(self._in_one_pass([change for change in some if not _is_common_slope(change)]))
            results += [self._common_slope(each) if _is_common_slope(each) else next(by_row) for each in some]
        return results

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.shares.shape[0], len(self.scale.draws.beta), len(self.scale.labels)

    def _of_linear(self, change: Change) -> np.ndarray:
        """Under an identity link the rows can be averaged first."""
        if change.X.shape[0] == 1 and change.offset is None:
            return np.repeat(self._coefficient(change.X)[None], self.shares.shape[0], axis=0)
        offset = None if change.offset is None else self.shares @ change.offset
        return np.atleast_3d(self._added(sparse.csr_array(self.shares @ change.X), offset))

    def _common_slope(self, change: Change) -> np.ndarray:
        return np.einsum("ksdq,dk->sdq", self._mean_slopes, self._coefficient(change.X))

    @cached_property
    def _mean_slopes(self) -> np.ndarray:
        """The average derivative by each linear predictor, along a first axis."""
        total: Any = 0.0
        for chunk in self._chunks():
            slopes = self.scale.slopes(*self._at(chunk), None)[0]
            total += np.array([_averaged(self.shares[:, chunk], each) for each in slopes])
        return total

    def _in_one_pass(self, changes: Sequence[Change]) -> list[np.ndarray]:
        """The linear predictor, the response and its derivatives at the rows serve all the changes."""
        totals = [np.zeros(self._shape) for _ in changes]
        for change in changes:
            if change.strata is not None:
                self.scale.warn_beyond_follow_up(self.rows.strata + change.strata)
        needs_slopes = any(change.level is None for change in changes)
        needs_response = any(change.level is not None or change.Z is not None for change in changes)
        for chunk in self._chunks() if changes else ():
            rows, shares = self._at(chunk), self.shares[:, chunk]
            own = self.scale.at(*rows) if needs_response else None
            slopes = self.scale.slopes(*rows, own) if needs_slopes else ()
            for change, total in zip(changes, totals, strict=True):
                part = Change(change.level, *(None if each is None else each[chunk] for each in change[1:]))
                if change.level is None:
                    total += self._slope(part, shares, rows[1], *slopes)
                else:
                    total += self._gain(part, shares, own, *rows)
        return totals

    def _slope(self, change: Change, shares: Any, Z: np.ndarray, by_eta: np.ndarray, by_variance: Any) -> Any:
        # Summing over the rows before multiplying by β leaves one matrix product.
        entries, count = change.X.tocoo(), change.X.shape[1]
        cells, cell = np.unique(
            shares.indices[entries.row] * np.int64(count) + entries.col, return_inverse=True
        )
        values = entries.data * shares.data[entries.row]
        weights = _dense_if_full(sparse.csr_array((values, (cell, entries.row)), (len(cells), len(Z))))
        beta = np.atleast_3d(np.moveaxis(self.scale.draws.beta[..., cells % count], -1, 0))
        by_cell = sum(_averaged(weights, each) * beta[..., [k]] for k, each in enumerate(by_eta))
        total = _averaged(sparse.eye_array(shares.shape[0], format="csc")[:, cells // count], by_cell)
        if change.offset is not None:
            total += _averaged(shares * change.offset, by_eta[0])
        if change.Z is not None and self.scale.population is not None:
            covariance = self.scale.population.covariance(Z, change.Z)
            total += _averaged(shares, 2 * covariance[..., None] * by_variance)
        return total

    def _gain(
        self, change: Change, shares: Any, own: Any, eta: np.ndarray, Z: np.ndarray, strata: Any
    ) -> Any:
        is_moved = np.diff(change.X.indptr) > 0
        for part in change[2:]:
            is_moved |= part is not None and part.reshape(len(eta), -1).any(axis=1)
        if not (moved := np.flatnonzero(is_moved)).size:
            return 0.0
        added = self._added(change.X[moved], None if change.offset is None else change.offset[moved])
        added += eta[moved]
        Z, strata = (
            old if new is None else old + new for old, new in ((Z, change.Z), (strata, change.strata))
        )
        return _averaged(shares[:, moved], self.scale.at(added, Z[moved], strata[moved]) - own[moved])

    def _chunks(self) -> Iterable[slice]:
        return self.scale.draws.chunks(self.shares.shape[1], len(self.scale.labels))

    def _at(self, chunk: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        X, offset, Z, strata = (part[chunk] for part in self.rows)
        return self.scale.draws.linear(_dense_if_full(X), offset if offset.any() else None), Z, strata

    def _added(self, X: sparse.csr_array, offset: np.ndarray | None) -> np.ndarray:
        added = self.scale.draws.product(X)
        return added if offset is None else (added.T + offset).T

    def _coefficient(self, row: sparse.csr_array) -> np.ndarray:
        """One row times β, as (draw, linear predictor)."""
        beta = self.scale.draws.beta
        return (beta[..., row.indices] @ row.data).reshape(len(beta), -1)


def _is_common_slope(change: Change) -> bool:
    return change.level is None and change.X.shape[0] == 1 and change.offset is None and change.Z is None


def _averaged(shares: Any, values: Any) -> np.ndarray:
    return (shares @ side_by_side(values)).reshape(shares.shape[0], *values.shape[1:])


def _dense_if_full(X: Any) -> Any:
    """BLAS is so much faster that it pays to multiply many zeros."""
    return X.toarray() if sparse.issparse(X) and 10 * X.nnz > np.prod(X.shape) else X
