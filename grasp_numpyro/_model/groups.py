"""Which columns belong to which groups."""

import os
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal

import pandas as pd

from .._base.labels import ColumnIndex, Label, column_references, is_missing, listing, plain_label, repeated
from .gene_sets import column_names, cut_gene_sets, read_gene_sets

Overlap = Literal["product", "latent"] | None


@dataclass(frozen=True)
class Groups:
    """The group structure of a design's columns.

    Build one with `from_labels`, `from_members` or `from_gmt`. It is needed only for several or overlapping
    groupings: wherever `groups=` is taken, plain labels or a mapping will do for a partition.

    Attributes:
        names: The groups' names, in order of first appearance.
        members: The columns of each group, by name or position.
        overlap: How a column in several groups is read: `"product"`, `"latent"`, or None for a partition.
        by_position: Whether the members are positions even if the columns' names are integers too.
    """

    names: tuple[Any, ...]
    members: tuple[tuple[Any, ...], ...]
    overlap: Overlap = None
    by_position: bool = field(default=False, compare=False, repr=False, kw_only=True)
    # The names of all columns in order, if known, by which members are found in an array.
    _columns: tuple[Label, ...] = field(default=(), compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.overlap not in (None, "product", "latent"):
            raise ValueError(f'overlap must be "product", "latent" or None, not {self.overlap!r}.')
        if any(is_missing(name) for name in self.names):
            raise ValueError("A group's name is missing (None or NaN). Give every group a name.")
        names = tuple(plain_label(name) for name in self.names)
        if not names or len(names) != len(self.members):
            raise ValueError("groups needs at least one group, and one list of columns for each name.")
        if twice := repeated(names) or repeated(map(str, names)):
            raise ValueError(f"Group names must differ, also as text; repeated: {listing(twice)}.")
        members = tuple(
            _checked_members(name, columns) for name, columns in zip(names, self.members, strict=True)
        )
        if self.overlap is None and (shared := repeated(chain.from_iterable(members))):
            raise ValueError(
                f"Columns {listing(shared)} are in more than one group. Say how groups overlap with "
                'Groups.from_members(members, overlap=...): "product" lets any of a column\'s groups '
                'switch it off (crossed or nested groupings), and "latent" lets any switch it on (gene sets).'
            )
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "members", members)

    @classmethod
    def from_labels(cls, labels: Iterable[Any], *more: Iterable[Any]) -> "Groups":
        """Build groups from one label for each column, in the columns' order.

        Args:
            labels: Strings or numbers. Columns with equal labels form a group; they need not be adjacent.
            *more: Further groupings of the same columns, which are combined as `overlap="product"`. If two
                groupings share a label, every name gets its grouping's number in front: `"1:a"`, `"2:a"`.

        Returns:
            The groups.
        """
        groupings = [_label_list(grouping) for grouping in (labels, *more)]
        if len({len(grouping) for grouping in groupings}) > 1:
            counts = listing(map(len, groupings))
            raise ValueError(f"Each grouping needs one label for each column, but they have {counts}.")
        parts = [_partition(grouping, ColumnIndex(range(len(grouping)))) for grouping in groupings]
        names = [name for part in parts for name in part]
        if more and (repeated(names) or repeated(map(str, names))):
            names = [f"{k}:{name}" for k, part in enumerate(parts, 1) for name in part]
        members = tuple(columns for part in parts for columns in part.values())
        return cls(tuple(names), members, "product" if more else None, by_position=True)

    @classmethod
    def from_members(
        cls,
        members: Mapping[Any, Iterable[Any]],
        overlap: Overlap = None,
        *,
        columns: Iterable[Any] | None = None,
        min_size: int = 1,
        max_size: int | None = None,
    ) -> "Groups":
        """Build groups from the columns of each.

        Args:
            members: `{name: [columns]}`. Columns are given by name or by position. If the columns' names
                are themselves integers, an integer is a name.
            overlap: Needed if a column is in several groups. With `"product"` its prior variance has a
                factor from each of them, so that any one can switch it off. With `"latent"` its coefficient
                is a sum of one part for each, so that any one can switch it on.
            columns: The names of the design's columns, to which the groups are then cut as in `from_gmt`.
                Members that are not among them are dropped, and columns in no group become `"(no set)"`.
            min_size: With `columns`, groups that have fewer of them are dropped.
            max_size: With `columns`, groups that have more of them are dropped.

        Returns:
            The groups.

        Warns:
            DataWarning: With `columns`, to report what was dropped.
        """
        if not isinstance(members, Mapping):
            raise TypeError(f"members must be a mapping {{name: [columns]}}, not {type(members).__name__}.")
        names = () if columns is None else column_names(columns)
        if columns is not None:
            members = cut_gene_sets(members, names, min_size, max_size)
        elif (min_size, max_size) != (1, None):
            raise ValueError(
                "min_size and max_size count the measured members, so they need columns=X.columns."
            )
        listed: tuple[Any, ...] = tuple(members.values())
        return cls(tuple(members), listed, overlap, _columns=names)

    @classmethod
    def from_gmt(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: Iterable[Any],
        overlap: Overlap = "latent",
        min_size: int = 1,
        max_size: int | None = None,
    ) -> "Groups":
        """Read gene sets from a GMT file, and cut them to the columns of a design.

        Columns that are in none of the kept sets stay in the model, together as the group `"(no set)"`.

        Args:
            path: A text file, gzipped or not. Each line has a set's name, a description and its members.
            columns: The names of the design's columns, such as `X.columns`. For an array, in its order.
            overlap: How a column in several sets is read, as in `from_members`.
            min_size: Sets that have fewer of the columns are dropped.
            max_size: Sets that have more of the columns are dropped.

        Returns:
            The groups, in the order of the file.

        Warns:
            DataWarning: With the members and sets that were dropped, and the columns that are in no set.
        """
        names = column_names(columns)
        members = read_gene_sets(path, names, min_size, max_size)
        return cls(tuple(members), tuple(map(tuple, members.values())), overlap, _columns=names)

    def to_dict(self) -> dict[str, Any]:
        """Return the groups as plain values that JSON can hold."""
        return {
            "names": list(self.names),
            "members": [list(columns) for columns in self.members],
            "overlap": self.overlap,
            "by_position": self.by_position,
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Groups":
        """Rebuild the groups that `to_dict` described."""
        return cls(**values)


def as_groups(groups: Any, columns: Sequence[Any] | None, skip: Sequence[int] = ()) -> Groups | None:
    """Validate anything that `groups=` takes, and return it with sorted positions as members.

    The columns at the positions `skip` are removed from every group, and groups left empty are dropped.
    `overlap` is None in the result unless some column really is in two groups.
    """
    if groups is None:
        return None
    if isinstance(groups, Mapping) and _labels_by_column(groups, columns):
        groups = pd.Series(dict(groups), dtype=object)
    elif isinstance(groups, Mapping):
        groups = Groups.from_members(groups)
    if not isinstance(groups, Groups):
        return _from_column_labels(groups, columns, set(skip))

    if groups._columns and (columns is None or list(columns) == list(range(len(groups._columns)))):
        columns = groups._columns
    index = ColumnIndex(range(_column_count(groups)) if columns is None else columns)
    skipped, members = set(skip), {}
    for name, wanted in zip(groups.names, groups.members, strict=True):
        found = index.find(wanted, f"Group {name!r}", groups.by_position)
        if kept := tuple(j for j in found if j not in skipped):
            members[name] = kept
    memberships = list(chain.from_iterable(members.values()))
    if left_out := sorted(set(range(len(index.names))) - skipped - set(memberships)):
        raise ValueError(
            f"groups leaves out columns {index.show(left_out)}. Put each column in a group "
            "(it may be a group of one), or list it in unpenalized."
        )
    return _positional(members, groups.overlap if repeated(memberships) else None)


def among(groups: Groups | None, columns: Sequence[int]) -> Groups | None:
    """Return groups of positions for a design of these columns alone. Groups left empty are dropped."""
    if groups is None:
        return None
    rank = {j: k for k, j in enumerate(columns)}
    members = (tuple(rank[j] for j in group if j in rank) for group in groups.members)
    return _positional({name: m for name, m in zip(groups.names, members, strict=True) if m}, groups.overlap)


def _labels_by_column(mapping: Mapping[Any, Any], columns: Sequence[Any] | None) -> bool:
    """Whether a mapping is {column: label}, the other way round from the usual {name: [columns]}."""
    names = {name for name in (() if columns is None else columns) if isinstance(name, str)}
    single = all(pd.api.types.is_scalar(value) for value in mapping.values())
    return single and bool(mapping) and names.issuperset(mapping) and not names.issuperset(mapping.values())


def _from_column_labels(groups: Any, columns: Sequence[Any] | None, skip: Set[int]) -> Groups | None:
    labels = _label_list(groups)
    index = ColumnIndex(range(len(labels)) if columns is None else columns)
    count = len(index.names)
    if isinstance(groups, pd.Series):
        labels = _matched_by_name(groups, labels, index)
    if skip and len(labels) == count - len(skip):
        given = iter(labels)
        labels = [None if j in skip else next(given) for j in range(count)]
    if len(labels) != count:
        raise ValueError(
            f"groups has {len(labels)} labels but X has {count} columns. Give one label for each column."
        )
    return _positional(_partition(labels, index, skip), None)


def _matched_by_name(series: pd.Series, labels: list[Any], index: ColumnIndex) -> list[Any]:
    """Order a Series of labels by the columns' names, if its index holds names of columns."""
    keys = [plain_label(key) for key in series.index]
    if set(keys) != set(index.names):
        named = {key for key in keys if isinstance(key, str)}
        if named.isdisjoint(index.names):
            return labels
    if twice := repeated(keys):
        raise ValueError(f"groups gives columns {listing(twice)} more than one label. Give each one.")
    by_name = dict(zip(keys, labels, strict=True))
    return [by_name.get(name) for name in index.names]


def _positional(members: Mapping[Label, tuple[int, ...]], overlap: Overlap) -> Groups | None:
    return Groups(tuple(members), tuple(members.values()), overlap, by_position=True) if members else None


def _label_list(labels: Any) -> list[Any]:
    expected = "groups must be one label for each column, a mapping {name: [columns]}, a Groups or None"
    if isinstance(labels, str | bytes | Set | Mapping) or not isinstance(labels, Iterable):
        raise TypeError(f"{expected}, not {type(labels).__name__}.")
    values = list(labels.tolist() if hasattr(labels, "tolist") else labels)
    nested = any(
        isinstance(label, Iterable) and not isinstance(label, str | bytes | tuple) for label in values
    )
    if nested or getattr(labels, "ndim", 1) != 1:
        raise TypeError(
            f"{expected}, not a list of lists. For several groupings use Groups.from_labels(a, b)."
        )
    return values


def _partition(
    labels: Sequence[Any], index: ColumnIndex, skip: Set[int] = frozenset()
) -> dict[Label, tuple[int, ...]]:
    kept = [(j, label) for j, label in enumerate(labels) if j not in skip]
    if unlabelled := [j for j, label in kept if is_missing(label)]:
        raise ValueError(
            f"The group label is missing for columns {index.show(unlabelled)}. "
            "Give each column a label, or list it in unpenalized."
        )
    members: dict[Label, list[int]] = {}
    for j, label in kept:
        members.setdefault(plain_label(label), []).append(j)
    return {name: tuple(columns) for name, columns in members.items()}


def _checked_members(name: Label, columns: Any) -> tuple[Label, ...]:
    members = column_references(columns, f"Group {name!r}")
    if not members:
        raise ValueError(f"Group {name!r} has no columns. Remove it, or give it some.")
    if twice := repeated(members):
        raise ValueError(f"Group {name!r} lists columns more than once: {listing(twice)}. List each once.")
    return members


def _column_count(groups: Groups) -> int:
    members = list(chain.from_iterable(groups.members))
    if named := [item for item in members if not isinstance(item, int) or item < 0]:
        raise ValueError(
            f"groups refers to columns {listing(named)}, but there is no data frame to look them up in. "
            "Use positions counted from 0."
        )
    return max(members) + 1
