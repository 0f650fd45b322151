"""How the rows of a design change with one of its columns: between two values, or along its slope."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.blocks import blocks_of
from .._base.labels import Label
from .._design.matrices import as_dense
from .._expressions.frames import level_label
from .._fitted.bases import OTHER_LEVEL
from .._fitted.columns import Columns
from .._formulas.changes import Change, Linear, one_row
from .._preparation.record import Record

_MOMENT_TOLERANCE = 1e-9
# Rare traits exclude each other by chance, unless so many rows would have two if they were independent.
_LEAST_EXPECTED_OVERLAP = 10


@dataclass(frozen=True, eq=False)
class ColumnRows:
    """Rows of a fit without a formula.

    Attributes:
        training: The training rows that count, or what stands for their first two moments.
        bounds: The least and greatest value of each column in training, or else in the rows.
        in_splines: The positions of the columns that belong to a spline basis.
    """

    record: Record
    linear: Linear
    training: Columns
    bounds: np.ndarray
    in_splines: set[int]

    @cached_property
    def references(self) -> set[Label]:
        """The first level of each factor that has a column for all of them."""
        return {
            self.record.columns[j] for j, (own, is_whole) in self._factors.items() if is_whole and j == own[0]
        }

    def changes(self, name: Label) -> Iterator[Change]:
        """Yield the slope of a number, or else the change to each of the levels that are compared."""
        j, labels = self._positions[name], self.record.columns
        levels: list[tuple[Label, Any]]
        if j in self.in_splines:
            raise ValueError(
                "a column of a spline basis cannot change while the others stay. "
                "plot_effect(idata, group, x=values) draws the curve, and s(x) in a formula has a slope"
            )
        if j in self._factors:
            columns, is_whole = self._factors[j]
            first = labels[next(k for k in columns if k != j)] if is_whole else OTHER_LEVEL
            levels = [(level, [float(labels[k] == level) for k in columns]) for level in (first, name)]
        elif not np.isnan(self._two_values[0, j]):
            columns, levels = [j], [(level_label(value), [value]) for value in self._two_values[:, j]]
        else:
            yield Change(None, one_row([j], [1.0], len(labels)))
            return
        for level, values in levels:
            if self.record.options.family.has_scale:
                # Under an identity link the rows' own values cancel in the difference.
                yield Change(level, one_row(columns, np.subtract(values, levels[0][1]), len(labels)))
            else:
                given = self._by_column[:, columns]
                added = sparse.csr_array(values - as_dense(given))
                parts = added.data, np.array(columns)[added.indices], added.indptr
                yield Change(level, sparse.csr_array(parts, self.linear.X.shape))

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {name: j for j, name in enumerate(self.record.columns)}

    @cached_property
    def _by_column(self) -> Any:
        return self.linear.X.tocsc() if sparse.issparse(self.linear.X) else self.linear.X

    @cached_property
    def _two_values(self) -> np.ndarray:
        """The two values of each column that has two, or NaN.

        Only such a column has the variance (mean − low)(high − mean) (Bhatia and Davis, 2000). Neighbouring
        whole numbers are tried too, since the bounds may be those of a few new rows.
        """
        mean, variance = self.training.origin, self.training.spread**2
        found = np.full(self.bounds.shape, np.nan)
        for low, high in (np.floor(mean) + np.array([[0], [1]]), self.bounds):
            rounding = (high - low) * 1e-14 * np.abs(mean) + _MOMENT_TOLERANCE * variance
            fits = (variance > 0) & (np.abs((mean - low) * (high - mean) - variance) <= rounding)
            found[:, fits] = low[fits], high[fits]
        return found

    @cached_property
    def _factors(self) -> dict[int, tuple[list[int], bool]]:
        """For each dummy column, those of its factor, and whether every level is among them.

        They are 0 or 1 and exclude each other, and are a group, or else neighbours by more than chance.
        """
        is_left = (self._two_values == [[0], [1]]).all(axis=0)
        shares, factors, groups = self._shares, [], self.record.options.groups
        for members in map(np.sort, groups.members if groups else ()):
            varying = members[self.training.spread[members] > 0]
            if len(varying) > 1 and is_left[varying].all() and len(next(self._runs(varying))) == len(varying):
                factors.append(varying.tolist())
                is_left[varying] = False
        for run in self._runs(np.flatnonzero(is_left)):
            overlap = self.record.rows * (shares[run].sum() ** 2 - shares[run] @ shares[run]) / 2
            if overlap > _LEAST_EXPECTED_OVERLAP or self._is_whole(run):
                factors.append(run)
        return {j: factor for own in factors for factor in [(own, self._is_whole(own))] for j in own}

    def _is_whole(self, columns: Sequence[int]) -> bool:
        return bool(self._shares[columns].sum() > 1 - _MOMENT_TOLERANCE)

    @cached_property
    def _shares(self) -> np.ndarray:
        return self.training.origin

    def _runs(self, positions: np.ndarray) -> Iterator[list[int]]:
        """Cut columns of 0 and 1 into runs of which no row has two."""
        training, run, total = self.training, list[int](), np.zeros(len(self.training.ones))
        for block in blocks_of(len(positions), len(total)):
            some = positions[block]
            values = training.block(some).T + np.outer(self._shares[some], training.ones)
            for j, column in zip(some.tolist(), values, strict=True):
                if training.weights @ (column * total) > _MOMENT_TOLERANCE * self._shares[j]:
                    yield run
                    run, total = [], 0 * total
                run.append(j)
                total += column
        if run:
            yield run
