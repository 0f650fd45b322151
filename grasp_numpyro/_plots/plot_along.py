"""Group importance along an ordering, such as the genome."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing
from .._base.warnings import warn
from .._fitted.fitted import Fitted
from .axes import alternating, name_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_SECTIONS = 40
_FORMS = (
    'along must be "columns", or be indexed by the groups or the columns: a Series or a mapping of '
    "positions, or a frame of two columns, such as chromosome and position"
)


def read_places(fitted: Fitted, along: Any) -> pd.DataFrame:
    """The section and the position of each group that has one, in their order, by its number."""
    if isinstance(along, str) and along == "columns":
        along = pd.Series(range(len(fitted.labels)), pd.Index(fitted.labels, dtype=object), name="Column")
        by_column = True
    elif isinstance(along, Mapping | pd.Series | pd.DataFrame):
        along, by_column = pd.Series(along) if isinstance(along, Mapping) else along, False
    else:
        raise TypeError(f"{_FORMS}, not {type(along).__name__}.")
    table = along.to_frame("Position" if along.name is None else along.name) if along.ndim == 1 else along
    if table.shape[1] not in (1, 2) or not pd.api.types.is_numeric_dtype(table.iloc[:, -1]):
        raise ValueError(f"{_FORMS}. The positions must be numbers.")
    if not table.index.is_unique:
        raise ValueError(f"along has several rows for {listing(table.index[table.index.duplicated()])}.")
    table, members = table.dropna(), fitted.members()
    sections = table.iloc[:, 0] if table.shape[1] == 2 else pd.Series("", table.index)
    codes, names = pd.factorize(sections, sort=sections.dtype != object)
    positions = table.iloc[:, -1].to_numpy(float)
    of_groups, of_columns = (
        table.index.get_indexer(pd.Index(x, dtype=object)) for x in (list(members), fitted.labels)
    )
    by_column |= (of_columns >= 0).mean() > (of_groups >= 0).mean()
    places = {}
    for g, own in enumerate(members.values()):
        rows = of_columns[own] if by_column else of_groups[[g]]
        if len(rows := rows[rows >= 0]):
            # A group that is spread over several sections stands in the one that has most of it.
            code = np.bincount(codes[rows]).argmax()
            places[g] = code, names[code], np.median(positions[rows[codes[rows] == code]])
    if not places:
        raise ValueError(f"along names none of the groups or columns. It has {listing(table.index)}.")
    if lacking := [name for g, name in enumerate(members) if g not in places]:
        warn(f"along has no position for {listing(lacking)}, which are left out.", UserWarning)
    found = pd.DataFrame.from_dict(places, "index", columns=["code", "section", "position"])
    return found.sort_values(["code", "position"]).rename_axis(str(table.columns[0]))


def draw_along(
    ax: "Axes", places: pd.DataFrame, table: pd.DataFrame, names: list[Label], most: int, may_grow: bool
) -> None:
    """Draw each row of `table` at its place, with the sections end to end, and name the highest."""
    spans = places.groupby("code")["position"].agg(["min", "max"])
    lengths = (spans["max"] - spans["min"]).to_numpy()
    room = lengths + (lengths.sum() / 150 or 1.0)
    section, x = pd.factorize(places["code"])[0], places["position"].to_numpy()
    if len(spans) > 1:
        starts = np.cumsum(room) - room
        x = x + (starts - spans["min"].to_numpy())[section]
        step = -(-len(spans) // _MOST_NAMED_SECTIONS)
        labels = plain(list(places["section"].unique()), 12)[::step]
        crowded = sum(map(len, labels)) > 60
        ax.set_xticks((starts + lengths / 2)[::step], labels, fontsize="small", rotation=90 * crowded)
    colors = alternating(section)
    ax.vlines(x, table["lower"], table["upper"], colors=colors, linewidth=0.8, alpha=0.5)
    ax.scatter(x, table["mean"], s=10, c=colors, linewidths=0, zorder=3)
    ax.set_xmargin(0.015)
    ax.set_xlabel(plain([places.index.name])[0])
    name_above(ax, x, names, table["mean"].to_numpy(), most, may_grow)
