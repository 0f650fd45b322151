"""The effects of a random term, with its levels in order."""

from typing import TYPE_CHECKING

import numpy as np

from .._base.optional import require
from .._fitted.classes import against_first, own_classes
from .._fitted.fitted import Fitted
from .._fitted.names import scale_name
from .._fitted.tables import estimates
from .._formulas.random_terms import RandomTerm
from .axes import GUIDE, as_plain_text, draw_rows, interval_name, name_rows, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_LEVELS = 60


def plot_random_effects(
    fitted: Fitted, effects: list[tuple[RandomTerm, int]], prob: float, ax: "Axes | None"
) -> "Axes":
    """Draw a panel for each effect and class, with the levels in the order of the first. Return that one."""
    classes, levels = own_classes(fitted)[1:], effects[0][0].levels
    panels: list[tuple[str, np.ndarray]] = []
    for term, k in effects:
        draws, label = against_first(fitted.flat("beta")[..., term.slot_columns[:, k]]), term.effects[k]
        title = f"{'Intercept' if term.has_intercept and not k else label} by {term.grouping}"
        titles = [f"{title}: {category}" for category in classes] or [title]
        panels += zip(titles, np.hsplit(draws, len(titles)), strict=True)
    if ax is not None and len(panels) > 1:
        one = "" if classes else f", or name one effect, such as {effects[-1][0].described().sd_labels[-1]!r}"
        raise ValueError(f"This plot has {len(panels)} panels. Leave out ax{one}.")
    is_named = len(levels) <= _MOST_NAMED_LEVELS
    axes = [ax] if ax is not None else _new_panels(len(panels), len(levels) if is_named else 20)
    order = np.argsort(-panels[0][1].mean(axis=0), kind="stable")
    for own, (title, draws) in zip(axes, panels, strict=True):
        table, ranks = estimates(draws, prob).iloc[order], np.arange(1, len(order) + 1)
        if is_named:
            draw_rows(own, table)
            own.grid(axis="y", color="0.93")
            own.set_axisbelow(True)
        else:
            own.axvline(0, **GUIDE | {"zorder": 2})
            own.hlines(ranks, table["lower"], table["upper"], colors="#b5d0e8", linewidth=0.6, zorder=1)
            own.scatter(table["mean"], ranks, s=3, color="C0", linewidth=0, zorder=3)
        own.set_title(plain([title], 40)[0], fontsize="medium")
        own.set_xlabel(as_plain_text(f"Effect on {scale_name(fitted.record)}\n({interval_name(prob)})"))
    if is_named:
        name_rows(axes[0], [levels[j] for j in order])
    else:
        axes[0].set(ylim=(1.02 * len(levels), -0.02 * len(levels)), ylabel="Rank of the level")
    return axes[0]


def _new_panels(count: int, rows: int) -> list["Axes"]:
    size, pyplot = (2.0 + 3.6 * count, 1.8 + 0.16 * max(rows, 8)), require("matplotlib.pyplot", "plot")
    axes = pyplot.subplots(1, count, figsize=size, layout="constrained", sharey=True, squeeze=False)[1][0]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return list(axes)
