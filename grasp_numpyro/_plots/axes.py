"""What the plots share: new axes, labels that stay plain text, and intervals by name."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.optional import require
from .._fitted.tables import shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
_SMALLEST_FONT = 6.0
_MOST_NAMED_ROWS = 120
_LONGEST_NAME = 40


def axes_or_new(ax: "Axes | None", width: float = 6.4, height: float = 4.0) -> "Axes":
    """Return the given axes, or those of a new figure with this size in inches."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def axes_for_rows(
    ax: "Axes | None", labels: Sequence[Any], extra_width: float = 0.0, longest: int = _LONGEST_NAME
) -> "Axes":
    """Return the given axes, or new ones with room for a row with each label."""
    rows, width = len(labels), 5.4 + 0.07 * max(map(len, plain(labels, longest))) + extra_width
    return axes_or_new(ax, width, 1.1 + min(0.3 * rows, 2.0 + 0.14 * min(rows, _MOST_NAMED_ROWS)))


def plain(labels: Sequence[Any], width: int = _LONGEST_NAME) -> list[str]:
    """Labels that are short enough for a plot, and that matplotlib will not read as mathematics."""
    return [as_plain_text(text) for text in shorten(labels, width)]


def as_plain_text(text: str) -> str:
    return text.replace("$", r"\$")


def alternating(numbers: np.ndarray) -> Any:
    """The first two colours of the cycle in turn. matplotlib would read thousands of names one by one."""
    return require("matplotlib.colors", "plot").to_rgba_array(["C0", "C1"])[numbers % 2]


def name_rows(ax: "Axes", labels: Sequence[Any], longest: int = _LONGEST_NAME) -> float:
    """Name the rows from the top in a font that fits, or every few if none does. Return the font size."""
    room = ax.bbox.height * 72 / ax.figure.dpi / len(labels)
    size = float(np.clip(0.85 * room, _SMALLEST_FONT, 10))
    step = int(np.ceil(size / room))
    ax.set_yticks(range(0, len(labels), step), plain(labels, longest)[::step], fontsize=size)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return size


def name_above(
    ax: "Axes", places: np.ndarray, names: Sequence[Any], sizes: np.ndarray, most: int, may_grow: bool
) -> None:
    """Name the largest of some things that stand at rising places along the x axis.

    The names stand upright. If the figure `may_grow`, it makes room for long ones, as gene sets have.
    """
    named = np.sort(np.argsort(-sizes, kind="stable")[:most])
    if len(names) > most:
        named = named[sizes[named] >= sizes.max() / 20]
    # Neighbouring names are pushed apart, and a line leads from each to its place.
    left, right = ax.get_xlim()
    gap = (right - left) * min(12 / (ax.bbox.width * 72 / ax.figure.dpi), 1 / len(named))
    steps = gap * np.arange(len(named))
    spots = np.minimum(np.maximum.accumulate(places[named] - steps), right - gap / 2 - steps[-1]) + steps
    line = {"arrowstyle": "-", "color": "0.55", "linewidth": 0.6, "relpos": (0.5, 0), "shrinkB": 0}
    text: dict[str, Any] = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": "small"}
    labels = plain([names[g] for g in named], 48 if may_grow else 22)
    if may_grow:
        figure: Any = ax.figure
        figure.set_figheight(figure.get_figheight() + 0.08 * max(max(map(len, labels)) - 14, 0))
    for place, spot, name in zip(places[named], spots, labels, strict=True):
        ax.annotate(name, (place, 1.0), (spot, 1.07), ax.get_xaxis_transform(), arrowprops=line, **text)
        ax.axvline(place, color="0.9", linewidth=0.6, zorder=0)


def draw_rows(ax: "Axes", table: pd.DataFrame, colors: Any = "C0", null: float | None = 0.0) -> None:
    """Draw each row's interval and mean, and a line at the value that means no effect."""
    rows = np.arange(len(table))
    if null is not None:
        ax.axvline(null, **GUIDE)
    ax.hlines(rows, table["lower"], table["upper"], colors=colors, linewidth=1.4)
    ax.scatter(table["mean"], rows, s=22 if len(table) < 30 else 12, c=colors, zorder=3)


def ratio_axis(ax: "Axes", which: str) -> None:
    """Make the "x" or the "y" axis logarithmic, with ticks that read as plain numbers."""
    ticker, axis = require("matplotlib.ticker", "plot"), getattr(ax, f"{which}axis")
    ax.set(**{f"{which}scale": "log"})
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 3:
        axis.set_major_locator(ticker.MaxNLocator(6) if decades < 1 else ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def interval_name(prob: float) -> str:
    return f"{100 * prob:g}% interval"
