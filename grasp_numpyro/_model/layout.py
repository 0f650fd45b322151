"""Groups as index arrays. Only their counts are static, so like groups share a compiled program."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .groups import Groups

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Layout:
    """Which scales each part of a term has.

    A part is a column, or under latent overlap one column's share in one group.

    Attributes:
        layers: (layers, parts). A part's group in each layer, or `groups` for none. The groups of a layer
            share no part, so they can be updated at once.
        column: The column of each part under latent overlap, and otherwise None.
        columns: The number of columns.
        groups: The number of groups.
        partition: How many leading groups partition the parts and form layer 0; 0 if they do not.
    """

    layers: Any
    column: Any
    columns: int = field(metadata=_STATIC)
    groups: int = field(metadata=_STATIC)
    partition: int = field(metadata=_STATIC)

    @property
    def parts(self) -> int:
        return self.layers.shape[1]

    def repeated(self, copies: int) -> "Layout":
        """The layout of several sets of these coefficients, one after another, that share their groups."""
        starts = self.columns * np.arange(copies, dtype=np.int32)[:, None]
        column = None if self.column is None else (starts + self.column).ravel()
        return Layout(
            np.tile(self.layers, copies), column, copies * self.columns, self.groups, self.partition
        )


def build_layout(groups: Groups | None, columns: Sequence[int]) -> Layout:
    """The layout of the given columns of X, which `groups` names by position."""
    count = len(columns)
    if groups is None:
        return Layout(np.zeros((0, count), np.int32), None, count, 0, 0)
    rank = {column: i for i, column in enumerate(columns)}
    members = [np.array([rank[column] for column in group], np.int32) for group in groups.members]
    size = len(members)
    if groups.overlap == "latent":
        owner = np.repeat(np.arange(size, dtype=np.int32), [len(group) for group in members])
        return Layout(owner[None], np.concatenate(members), count, size, size)
    layers: list[np.ndarray] = []
    partition = 0
    for index, group in enumerate(members):
        layer = next((layer for layer in layers if np.all(layer[group] == size)), None)
        if layer is None:
            layers.append(layer := np.full(count, size, np.int32))
        layer[group] = index
        if len(layers) == 1 and np.all(layer < size):
            partition = index + 1
    return Layout(np.stack(layers), None, count, size, partition)
