"""The plot of a selection's path."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._fitted.tables import shorten
from .axes import GUIDE, axes_for_rows, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_path(
    path: pd.DataFrame, size: int, suggested: int | None, loss_name: str, ax: "Axes | None"
) -> "Axes":
    """Draw a row for each size, named by what entered, so that long names stay level."""
    first, is_validated = path.index[0], "elpd_diff" in path
    # The names are cut before they are numbered, or two that differ could come to look alike.
    names = shorten(list(path["entered"].iloc[1:]), 40)
    labels = [f"{k}: + {name}" for k, name in zip(path.index[1:], names, strict=True)]
    labels.insert(0, f"{first}: kept" if first else "0: nothing")
    longest = max(map(len, labels))
    ax = axes_for_rows(ax, labels, longest=longest)
    loss, rows = path["elpd_diff" if is_validated else "loss"].to_numpy(), np.arange(len(path))
    ax.axvline(0, **GUIDE)
    ax.plot(loss, rows, color="C0", marker="o", markerfacecolor="white", markersize=5)
    chosen = slice(size - first + 1)
    ax.plot(loss[chosen], rows[chosen], "o", color="C0", markersize=5, label="in the chosen model")
    if suggested is not None:
        ax.axhline(
            suggested - first, color="C1", linestyle="--", linewidth=1, zorder=1, label="suggested size"
        )
    if is_validated:
        margin = 2 * path["dse"].to_numpy()
        ax.hlines(
            rows, loss - margin, loss + margin, color="C0", linewidth=1, zorder=1, label="± 2 standard errors"
        )
        # Differences of a few units matter, beside some of thousands.
        if (loss + margin).max() > 100:
            ax.set_xscale("symlog", linthresh=10)
            ax.xaxis.set_major_formatter("{x:g}")
    elif loss[0] > 0:
        # The loss falls by orders of magnitude, and ends at zero.
        linear_below = 10 ** np.floor(np.log10(max(loss[loss > 0].min(), loss[0] * 1e-5)))
        ax.set_xscale("symlog", linthresh=linear_below, linscale=0.5)
        ax.set_xlim(-0.25 * linear_below, 1.5 * loss[0])
    name_rows(ax, labels, longest)
    lost = "Held-out elpd lost" if is_validated else f"Added {loss_name}"
    ax.set(xlabel=f"{lost}, against the full fit", ylabel="Size")
    ax.legend(loc="best", frameon=False, fontsize="small")
    return ax
