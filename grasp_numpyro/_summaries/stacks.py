"""Groups of one size side by side, so that thousands of them take a few calls of NumPy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._fitted.columns import Columns

# A larger group is enough work by itself, and may be too large to make dense.
_LARGEST_STACKED = 200


class GroupsOfOneSize(NamedTuple):
    """Some groups of one size.

    Attributes:
        groups: Their numbers.
        places: Groups × size of their members' places, when those of all groups are laid end to end.
        design: Groups × rows × size of roots of their covariances, or the columns of a single large group.
    """

    groups: np.ndarray
    places: np.ndarray
    design: np.ndarray | Columns

    def variance(self, beta: np.ndarray) -> np.ndarray:
        """From groups × size × draws of coefficients, groups × draws of their effect's variance."""
        if isinstance(self.design, Columns):
            return self.design.mean_square(beta[0].T)[None]
        values = self.design @ beta
        return np.einsum("grd,grd->gd", values, values)


def stacks(columns: Columns, members: Sequence[np.ndarray]) -> Iterator[GroupsOfOneSize]:
    """Sort the groups, each given by its columns' positions, into stacks."""
    sizes = np.array([len(own) for own in members])
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        groups = np.flatnonzero(sizes == size)
        places = starts[groups, None] + np.arange(size)
        if size > _LARGEST_STACKED:
            for k, g in enumerate(groups.tolist()):
                yield GroupsOfOneSize(groups[[k]], places[[k]], columns.take(members[g]))
        else:
            yield GroupsOfOneSize(
                groups, places, np.array([_root(columns, members[g]) for g in groups.tolist()])
            )


def _root(columns: Columns, positions: np.ndarray) -> np.ndarray:
    if len(positions) == 1:
        return columns.spread[positions, None]
    own = columns.take(positions).compact
    return own.block(np.arange(len(positions))) * np.sqrt(own.weights[:, None])
