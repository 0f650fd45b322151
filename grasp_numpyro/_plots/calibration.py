"""Predicted against observed probabilities: of classes by tenths, and of survival by risk group."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from .._data.rows import Rows
from .._families.risk_sets import RiskSets
from .axes import interval_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_BINS = 10
_ROUNDING = 1e-12
_RISK_GROUPS = ("lowest risk", "middle risk", "highest risk")


def draw_rates(
    ax: "Axes", predicted: np.ndarray, observed: np.ndarray, weights: np.ndarray, prob: float, color: str
) -> "Line2D":
    """Draw the observed rate in each tenth of the predictions, with its Jeffreys interval."""
    bins = _bins(predicted, weights, _BINS)
    total = np.bincount(bins, weights)
    x, y = (np.bincount(bins, weights * values) / total for values in (predicted, observed))
    lower, upper = betaincinv(total * y + 0.5, total * (1 - y) + 0.5, [[(1 - prob) / 2], [(1 + prob) / 2]])
    ax.vlines(x, np.where(y > 0, lower, 0), np.where(y < 1, upper, 1), color=color, linewidth=1, zorder=3)
    return ax.plot(x, y, color=color, marker="s", markersize=4, linewidth=0.8, zorder=3)[0]


def draw_survival(ax: "Axes", curves: pd.DataFrame, rows: Rows, prob: float) -> None:
    """Split the rows by their predicted curves, and draw each group's mean one against Kaplan–Meier's."""
    times = curves.columns.to_numpy(float)
    bins = _bins(-curves.mean(axis=1).to_numpy(), rows.weights, len(_RISK_GROUPS))
    names = {1: ("all",), 2: _RISK_GROUPS[::2], 3: _RISK_GROUPS}[bins.max() + 1]
    for k, name in enumerate(names):
        own, color = rows.take(np.flatnonzero(bins == k)), f"C{k}"
        steps, estimate, lower, upper = kaplan_meier(own, min(own.y.max(), times[-1]), prob)
        ax.fill_between(steps, lower, upper, step="post", color=color, alpha=0.15, linewidth=0)
        ax.step(
            steps, estimate, where="post", color=color, linewidth=1, label=f"{name} ({len(own.y):,} rows)"
        )
        ax.plot(times, np.average(curves[bins == k], axis=0, weights=own.weights), "--", color=color)
    ax.plot([], [], color="0.3", linewidth=1, label=f"Kaplan–Meier ({interval_name(prob)})")
    ax.plot([], [], "--", color="0.3", label="predicted")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.02))


def kaplan_meier(rows: Rows, end: float, prob: float) -> tuple[np.ndarray, ...]:
    """The times of the steps up to `end`, the estimate, and Greenwood's interval on the log(−log) scale."""
    sets = RiskSets.of(replace(rows, strata=None))
    kept = sets.times <= end
    deaths, survivors = sets.deaths[kept], (sets.ancestors @ (sets.cover @ sets.weights))[kept]
    with np.errstate(all="ignore"):
        hazard = np.cumsum(np.log1p(deaths / survivors))
        error = np.sqrt(np.cumsum(deaths / survivors / (deaths + survivors))) / hazard
        factor = np.exp(ndtri((1 + prob) / 2) * np.nan_to_num(error))
        curves = [np.r_[1.0, np.exp(-hazard * each)] for each in (1.0, factor, 1 / factor)]
    return np.r_[0.0, sets.times[kept], end], *(np.r_[curve, curve[-1]] for curve in curves)


def _bins(values: np.ndarray, weights: np.ndarray | None, count: int) -> np.ndarray:
    """Number groups of about equal weight from 0. Values that are equal but for rounding stay together."""
    distinct, places = np.unique(values, return_inverse=True)
    places = np.cumsum(np.diff(distinct, prepend=distinct[0]) > _ROUNDING * np.abs(distinct))[places]
    totals = np.bincount(places, weights)
    middles = np.cumsum(totals) - totals / 2
    return np.unique(np.floor(count * middles / totals.sum())[places], return_inverse=True)[1]
