"""The plot of a selection's path."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .axes import GUIDE, axes_for_rows, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_path(
    path: pd.DataFrame, size: int, suggested: int | None, loss_name: str, ax: "Axes | None"
) -> "Axes":
    """Draw a row for each size, named by what entered, so that long names stay level."""
    labels = ["0: nothing", *(f"{k}: + {name}" for k, name in path["entered"].iloc[1:].items())]
    ax = axes_for_rows(ax, labels)
    loss, sizes = path["loss"].to_numpy(), np.arange(len(path))
    ax.axvline(0, **GUIDE)
    ax.plot(loss, sizes, color="C0", marker="o", markerfacecolor="white", markersize=5)
    ax.plot(loss[: size + 1], sizes[: size + 1], "o", color="C0", markersize=5, label="in the chosen model")
    if suggested is not None:
        ax.axhline(suggested, color="C1", linestyle="--", linewidth=1, zorder=1, label="suggested size")
    if loss[0] > 0:
        # The loss falls by orders of magnitude, and ends at zero.
        linear_below = 10 ** np.floor(np.log10(max(loss[loss > 0].min(), loss[0] * 1e-5)))
        ax.set_xscale("symlog", linthresh=linear_below, linscale=0.5)
        ax.set_xlim(-0.25 * linear_below, 1.5 * loss[0])
    name_rows(ax, labels)
    ax.set(xlabel=f"Added {loss_name}, against the full fit", ylabel="Size")
    ax.legend(loc="best", frameon=False, fontsize="small")
    return ax
