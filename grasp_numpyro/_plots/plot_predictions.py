"""The plot of observed against predicted responses."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arguments import check_probability
from .._data.rows import Rows
from .._families.categories import WithCategories
from .._fitted.names import mean_name, outcome_name
from .._prediction.outcomes import read_outcomes, training_outcomes
from .._prediction.predict import predict
from .._preparation.record import Record
from .._results.container import group, read_record, required_rows, with_posterior
from .axes import GUIDE, as_plain_text, axes_or_new, interval_name, plain
from .calibration import draw_rates, draw_survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 200
_MOST_CLASSES = 10
_CURVE_POINTS = 100
# The draws from which the mean survival curve is computed.
_MOST_CURVES = 400


def plot_predictions(
    idata: Any,
    X: Any = None,
    y: Any = None,
    *,
    prob: float = 0.95,
    offset: Any = None,
    trials: Any = None,
    event: Any = None,
    entry: Any = None,
    strata: Any = None,
    new_levels: str = "error",
    trusted: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot observed responses against their posterior mean prediction, with the line on which they agree.

    Up to 200 rows also show the interval of their mean. A binary or binomial response is shown as a
    proportion, with the observed rate in each tenth of the predictions and its Jeffreys interval. So is each
    class or grade. Survival times are split into thirds of predicted risk, and each shows its mean predicted
    curve against the Kaplan–Meier estimate.

    Args:
        idata: A result of `fit`, `fit_formula` or `load`.
        X: Rows to predict, as for `predict`. By default the training rows, which flatter the fit.
        y: Their responses. A fit by formula reads them from `X` by default.
        prob: The probability within the equal-tailed intervals.
        offset: As for `predict`.
        trials: As for `predict`.
        event: Whether each survival time in `y` ends in an event. A formula reads it from `X` by default.
        entry: Their times of entry, likewise.
        strata: As for `predict`.
        new_levels: As for `predict`.
        trusted: As for `predict`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    check_probability(prob, "prob")
    record = read_record(idata)
    family, given = (
        record.options.family,
        {"trials": trials, "event": event, "entry": entry, "strata": strata},
    )
    if X is None:
        if any(value is not None for value in (y, offset, *given.values())):
            raise ValueError("y, offset and the like belong to the rows in X. Pass X too, or none of them.")
        rows, shown = training_outcomes(idata)
    else:
        rows = read_outcomes(record, X, y, given, trusted)
        shown = rows.counts()
    if not shown.any():
        raise ValueError("There are no rows to plot.")
    rows = rows.take(np.flatnonzero(shown))
    options = {
        "offset": offset,
        "trials": trials,
        "strata": strata,
        "new_levels": new_levels,
        "trusted": trusted,
    }
    ax = axes_or_new(ax, 7.4 if family.is_survival or family.categories else 5.2, 5.0)
    if family.is_survival:
        posterior = group(idata, "posterior")
        step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _MOST_CURVES)
        few = with_posterior(idata, posterior.isel(draw=slice(None, None, step)))
        times = np.linspace(0, _end_of_follow_up(idata, rows), _CURVE_POINTS)
        draw_survival(ax, predict(few, X, kind="survival", times=times, **options)[shown], rows, prob)
        ax.set(xlabel=as_plain_text(outcome_name(record)), ylabel="Probability of no event")
    elif isinstance(family, WithCategories):
        chances = predict(idata, X, kind="probability", **options)[shown].to_numpy()
        _draw_classes(ax, record, chances, rows.y[:, None] == family.values, rows.observations(), prob)
    else:
        _draw_means(ax, record, predict(idata, X, prob=prob, **options)[shown], rows, prob)
    ax.set_title(f"{len(rows.y):,} {'training ' * (X is None)}rows", fontsize="medium")
    return ax


def _end_of_follow_up(idata: Any, rows: Rows) -> float:
    """The last time up to which these rows, and each of their strata in training, were followed."""
    training = required_rows(idata, "The baseline hazard").counted()
    if rows.strata is None:
        return float(min(rows.y.max(), training.y.max()))
    return float(min(rows.y.max(), *(training.y[training.strata == k].max() for k in np.unique(rows.strata))))


def _draw_means(ax: "Axes", record: Record, table: pd.DataFrame, rows: Rows, prob: float) -> None:
    shown = table.assign(y=rows.y).div(1.0 if rows.trials is None else rows.trials, axis=0)
    count, family = len(shown), record.options.family
    if with_intervals := count <= _MOST_INTERVALS and not family.is_binary:
        ax.hlines(shown["y"], shown["lower"], shown["upper"], color="C0", alpha=0.3, linewidth=0.8)
    size, alpha = np.clip(500 / np.sqrt(count), 4, 18), np.clip(15 / np.sqrt(count), 0.05, 0.9)
    ax.scatter(
        shown["mean"], shown["y"], s=size, alpha=alpha, linewidths=0, rasterized=count > 5000, zorder=2
    )
    if family.is_proportion:
        line = draw_rates(
            ax, shown["mean"].to_numpy(), shown["y"].to_numpy(), rows.observations(), prob, "C1"
        )
        label = f"rate in each tenth ({interval_name(prob)})"
        ax.legend(
            [line], [label], loc="upper left", bbox_to_anchor=(0, 0.93), frameon=False, fontsize="small"
        )
    _draw_agreement(ax, record, f"\n({interval_name(prob)} of the mean)" * with_intervals)


def _draw_classes(
    ax: "Axes", record: Record, chances: np.ndarray, observed: np.ndarray, weights: np.ndarray, prob: float
) -> None:
    # The colours would repeat beyond ten.
    common = np.sort(np.argsort(-(weights @ observed), kind="stable")[:_MOST_CLASSES])
    lines = [
        draw_rates(ax, chances[:, k], observed[:, k], weights, prob, f"C{c}") for c, k in enumerate(common)
    ]
    title = f"rate in each tenth\n({interval_name(prob)})"
    title += f"\n{len(common)} commonest of {chances.shape[1]}" * (len(common) < chances.shape[1])
    labels = plain([record.classes[k] for k in common], 24)
    ax.legend(
        lines, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    _draw_agreement(ax, record, "")


def _draw_agreement(ax: "Axes", record: Record, note: str) -> None:
    family = record.options.family
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, **GUIDE)
    is_proportion = bool(family.is_proportion or family.categories)
    ax.set(
        xlim=limits,
        ylim=limits,
        xlabel=as_plain_text(f"Predicted {mean_name(record)}{note}"),
        ylabel=as_plain_text(f"Observed {'proportion of ' * is_proportion}{outcome_name(record)}"),
    )
