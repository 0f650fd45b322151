"""Plots that compare priors."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._base.optional import require
from .._model.priors import Prior
from .correlation import prior_correlation
from .prior_density import prior_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis label and the default points. The even count keeps β off its pole, and the odd count of bins keeps
# the horseshoe's correlation of ½ inside one.
_AXES = {
    "log_lambda": ("ξ = log λ", np.linspace(-8, 8, 401)),
    "log_delta": ("log δ", np.linspace(-8, 8, 401)),
    "beta": ("β", np.linspace(-4, 4, 200)),
    "correlation": ("correlation of log(δλ) within a group", np.linspace(0, 1, 52)),
}
_DRAWS = 200_000


def plot_prior(
    priors: Prior | Mapping[str, Prior],
    *,
    of: str = "log_lambda",
    x: ArrayLike | None = None,
    rows: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a density for each prior.

    Args:
        priors: One prior, or several by the labels for the legend.
        of: `"log_lambda"`, `"log_delta"` or `"beta"` for `prior_density`, or `"correlation"` for a histogram
            of `prior_correlation`.
        x: The points of the curves, or the edges of the histogram's bins.
        rows: The n of a shape that is `"1/n"`.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `of` is unknown, or a prior lacks that quantity or has shapes that differ by group.
    """
    if of not in _AXES:
        raise ValueError(f"of must be one of {', '.join(map(repr, _AXES))}, not {of!r}.")
    labelled = priors if isinstance(priors, Mapping) else {type(priors).__name__: priors}
    label, default = _AXES[of]
    points = default if x is None else np.asarray(x, float)
    heights = [
        _histogram(prior, points, rows)
        if of == "correlation"
        else prior_density(prior, points, of=of, rows=rows)
        for prior in labelled.values()
    ]

    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if of == "correlation":
        points, heights = points.repeat(2)[1:-1], [height.repeat(2) for height in heights]
    styles = cycle(["-", "--", ":", "-."])
    lines = [ax.plot(points, height, linestyle=next(styles))[0] for height in heights]
    for text in ax.legend(lines, map(str, labelled), frameon=False).get_texts():
        text.set_parse_math(False)
    ax.set(xlabel=label, ylabel="density")
    ax.set_ylim(bottom=0, auto=None)
    return ax


def _histogram(prior: Prior, edges: np.ndarray, rows: float | None) -> np.ndarray:
    draws = np.asarray(prior_correlation(prior, draws=_DRAWS, rows=rows))
    if draws.ndim > 1:
        raise ValueError("The correlation differs from group to group. Give a prior with one group's shapes.")
    return np.histogram(draws, edges)[0] / (_DRAWS * np.diff(edges))
