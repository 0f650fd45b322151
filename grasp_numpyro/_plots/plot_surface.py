"""A smooth of two numbers, as a map."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._effects.effects import Effect
from .axes import interval_name, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The map is blank this far from every training row, as a share of its sides, as in mgcv.
_BLANK_DISTANCE = 0.1
_MOST_DOTS = 2000


def draw_surface(
    ax: "Axes", effect: Effect, table: pd.DataFrame, rows: pd.DataFrame | None, label: str, prob: float | None
) -> None:
    """Colour the mean, and given `prob`, hatch where the interval holds 0. `rows` are those of training."""
    from scipy.spatial import KDTree  # slow to import

    assert effect.x is not None
    (y_name,) = effect.levels.columns
    y = effect.levels[y_name].to_numpy(float)
    x, y = (values.reshape(len(np.unique(y)), -1) for values in (effect.x.astype(float), y))
    is_far = np.zeros(x.shape, bool)
    if rows is not None:
        seen, sides = rows[[effect.x_name, y_name]].to_numpy(float), np.array([np.ptp(x), np.ptp(y)])
        is_far = KDTree(seen / sides).query(np.stack([x, y], axis=-1) / sides)[0] > _BLANK_DISTANCE
        dots = seen[:: -(-len(seen) // _MOST_DOTS)]
        ax.scatter(dots[:, 0], dots[:, 1], s=3, color="0.1", alpha=0.35, linewidth=0, zorder=3)
    mean, lower, upper = (
        np.ma.array(table[name].to_numpy().reshape(x.shape), mask=is_far)
        for name in ("mean", "lower", "upper")
    )
    reach = None if prob is None else max(np.abs(mean).max(), np.finfo(float).tiny)
    colors = {"cmap": "viridis"} if reach is None else {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    filled = ax.contourf(x, y, mean, levels=14, **colors)
    ax.figure.colorbar(filled, ax=ax, label=label)
    if prob is not None and (margin := np.ma.maximum(lower, -upper)).min() < 0:
        hatched = ax.contourf(x, y, margin, levels=[margin.min(), 0], colors="none", hatches=["///"])
        hatched.set(edgecolor="0.6", linewidth=0)
        ax.set_title(f"Hatched where the {interval_name(prob)} holds 0", fontsize="small")
    ax.locator_params(nbins=6)
    ax.set(xlabel=plain([effect.x_name], 60)[0], ylabel=plain([y_name], 60)[0])
