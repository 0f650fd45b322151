"""Cubic splines whose columns carry their roughness penalty, so that a prior may treat them all alike.

A spline is held as its values f at the knots. Its roughness is f'Sf = ∫ h(x)³ f''(x)² dx, where h is the
distance between the knots around x. The weight h³ measures curvature from knot to knot instead of in units
of x, so a skewed x may bend quickly where its values are dense and only slowly in its tail.

The curved columns V have V'SV = I. Independent normal coefficients then give the prior exp(−f'Sf / 2), whose
mode is the smoothing spline. Any rotation of V does so too, but the local scales make some columns stand out
from the others, and so the rotation decides what a term can adapt to.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

# Beside a line of standard deviation 1, that of all the curved columns together.
_CURVE_SIZE = 0.3
# A heavy-tailed local scale lets a rough column fit noise that a normal prior would smooth away. Raising the
# columns' sizes to this power makes up for that.
_DECAY = 1.25
# A column's size is about a third of the one before, or more. Far outliers would make it a millionth.
_STEEPEST_FALL = 0.1


@dataclass(frozen=True)
class Spline:
    """Columns that are natural cubic splines, or periodic ones if the last knot stands for the first.

    Attributes:
        values: Knots × columns. Unless the spline is cyclic, its first column is a line.
    """

    knots: np.ndarray
    values: np.ndarray
    cyclic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the columns at x. Beyond the knots they go on as lines, or wrap round."""
        if len(self.knots) == 1:
            return np.zeros((len(x), 1))
        curves = _through(self.knots, self.values, self.cyclic)
        if self.cyclic:
            return curves(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        columns, beyond = curves(inside), x != inside
        columns[beyond] += (x - inside)[beyond, None] * curves(inside[beyond], 1)
        return columns


def learn_spline(
    x: np.ndarray, k: int, period: float | None = None, local: bool = False, rows: np.ndarray | None = None
) -> Spline:
    """Return at most k − 1 columns with mean 0 over x, and variances that add up to 1.

    The curved columns are uncorrelated with the line. They are waves of rising frequency (Demmler and
    Reinsch, 1975), or if `local` is true, bumps of falling width, of which a few can make a jump or a peak.
    `rows` says how many rows each x stands for.
    """
    cyclic = period is not None
    points, counts = _distinct(x, period, rows)
    if len(points) == 1:
        return Spline(points, np.zeros((1, 1)), False)
    if period is None:
        knots = _knots(points, counts, k)
    else:
        knots = _knots(np.append(points, points[0] + period), np.append(counts, counts[0]), k + 1)

    weights = counts / counts.sum()

    def over_rows(values: np.ndarray) -> np.ndarray:
        """Columns whose cross-products are the means over x of those of the splines."""
        return np.sqrt(weights)[:, None] * _through(knots, values, cyclic)(points)

    straight = np.ones((len(knots), 1))
    if not cyclic:
        mean = points[0] + weights @ (points - points[0])
        straight = np.column_stack([straight, (knots - mean) / np.sqrt(weights @ (points - mean) ** 2)])
    curved = _bumps(knots, cyclic)
    if curved.size:
        curved -= straight @ (over_rows(straight).T @ over_rows(curved))
        if not local:
            curved = _waves(curved, over_rows(curved))
        sizes = np.linalg.norm(over_rows(curved), axis=0)
        wanted = _without_cliffs(sizes) ** (1.0 if local else _DECAY)
        curved *= _CURVE_SIZE * wanted / np.linalg.norm(wanted) / sizes
    values = np.column_stack([straight[:, 1:], curved])
    return Spline(knots, values / np.linalg.norm(over_rows(values)), cyclic)


def _through(knots: np.ndarray, values: np.ndarray, cyclic: bool) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import, and most fits do not need it

    return CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")


def _distinct(x: np.ndarray, period: float | None, rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The values of x in order, and their counts. Those that differ only by rounding are one value."""
    values, which = np.unique(x if period is None else x.min() + (x - x.min()) % period, return_inverse=True)
    counts = np.bincount(which, rows)
    gaps = np.diff(values, append=np.inf if period is None else values[0] + period)
    if len(values) == 1:
        return values, counts
    # Single precision's rounding counts only where it is far below the usual gap.
    usual, size = np.quantile(gaps[:-1], 0.75), np.abs(values) if period is None else np.abs(x).max()
    is_last = gaps > np.maximum(np.minimum(1e-6 * size, 1e-4 * usual), 1e-14 * np.maximum(size, usual))
    # On a cycle, a run of like values at the end belongs to the first.
    run = np.r_[0, np.cumsum(is_last[:-1])] % max(np.count_nonzero(is_last), 1)
    return values[np.unique(run, return_index=True)[1]], np.bincount(run, counts)


def _knots(points: np.ndarray, counts: np.ndarray, k: int) -> np.ndarray:
    """Choose k of the points, evenly by the mean of their rank, their rank among the rows, and their place.

    Ranks alone would leave a long tail without knots, and even spacing would spend them all on it.
    """
    if k >= len(points):
        return points
    gaps, rows = np.diff(points), counts[:-1] + counts[1:]
    shares = 1 / len(gaps) + rows / rows.sum() + gaps / gaps.sum()
    # One gap can hold only one step, however wide it is or however many rows are tied at its ends.
    descending = np.sort(shares)[::-1]
    step = np.min(np.cumsum(descending[::-1])[::-1][: k - 1] / np.arange(k - 1, 0, -1))
    place = np.r_[0, np.cumsum(np.minimum(shares / step, 1))]
    # On an even grid a knot can fall midway between two points, where rounding should not decide.
    nearest = np.searchsorted((place[:-1] + place[1:]) / 2, np.arange(k) + 1e-6)
    return points[np.unique(np.r_[0, nearest[1:-1], len(points) - 1])]


def _bumps(knots: np.ndarray, cyclic: bool) -> np.ndarray:
    """Splines of unit roughness, orthogonal in the penalty, that are 0 at both ends.

    The knots are taken by bisection. Each column is the smoothest spline that is 0 at all earlier knots but
    not at its own, as in Lévy's construction of Brownian motion.
    """
    spans, order = [(0, len(knots) - 1)], []
    for first, last in spans:
        if last - first > 1:
            order.append(middle := (first + last) // 2)
            spans += [(first, middle), (middle, last)]
    if not order:
        return np.zeros((len(knots), 0))
    finest_first = np.eye(len(knots))[:, order[::-1]]
    # f'' is linear between knots, so the two Gauss points of each gap integrate its square exactly.
    bends, gaps = _through(knots, finest_first, cyclic)(knots, 2), np.diff(knots)[:, None]
    middles, slopes = (bends[1:] + bends[:-1]) / 2, (bends[1:] - bends[:-1]) / np.sqrt(12)
    root = np.linalg.qr(np.vstack([gaps**2 * (middles + side * slopes) for side in (-1, 1)]), mode="r")
    root *= np.sign(np.diag(root))[:, None]
    return (finest_first @ solve_triangular(root, np.eye(len(order))))[:, ::-1]


def _waves(curved: np.ndarray, over_rows: np.ndarray) -> np.ndarray:
    """Rotate splines so that they are uncorrelated over the rows, the largest and so the smoothest first."""
    # On an even cycle a sine and a cosine are equally large. Their phase, like any sign, is fixed here so
    # that rounding does not decide it.
    tilt = 1 + 1e-6 * np.sqrt(np.linspace(0, 1, len(over_rows)))
    waves = curved @ np.linalg.svd(tilt[:, None] * over_rows, full_matrices=False)[2].T
    return waves * np.where(0.5 ** np.arange(len(waves)) @ waves < 0, -1, 1)


def _without_cliffs(sizes: np.ndarray) -> np.ndarray:
    """Relative sizes, in which none is less than `_STEEPEST_FALL` of the next larger."""
    order = np.argsort(-sizes)
    falls = np.maximum(sizes[order][1:] / sizes[order][:-1], _STEEPEST_FALL)
    return np.cumprod(np.r_[1, falls])[np.argsort(order)]
