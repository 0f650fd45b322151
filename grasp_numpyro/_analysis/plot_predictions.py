"""The plot of observed against predicted responses."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from .._base.arguments import check_probability
from .._data.inputs import read_vector, shared_index
from .._data.record import Record
from .._data.rows import read_trials
from .._formulas.design import Design
from .._results.container import group, read_record, stored_rows
from .._results.imputations import imputations
from .axes import GUIDE, as_plain_text, axes_or_new, interval_name
from .names import mean_name, outcome_name
from .predict import predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 200
_CALIBRATION_BINS = 10


def plot_predictions(
    idata: Any,
    X: Any = None,
    y: Any = None,
    *,
    prob: float = 0.95,
    offset: Any = None,
    trials: Any = None,
    new_levels: str = "error",
    trusted: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot observed responses against their posterior mean prediction, with the line on which they agree.

    Up to 200 rows also show the interval of their mean. A binary or binomial response is shown as a
    proportion, with the observed rate in each tenth of the predictions and its Jeffreys interval.

    Args:
        idata: A result of `fit`, `fit_formula` or `load`.
        X: Rows to predict, as for `predict`. By default the training rows, which flatter the fit.
        y: Their responses. A fit by formula reads them from `X` by default.
        prob: The probability within the equal-tailed intervals.
        offset: As for `predict`.
        trials: As for `predict`.
        new_levels: As for `predict`.
        trusted: As for `predict`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    check_probability(prob, "prob")
    record = read_record(idata)
    formula = None if record.formula is None else Design.from_dict(record.formula, trusted)
    if X is None:
        if any(given is not None for given in (y, offset, trials)):
            raise ValueError("y, offset and trials belong to the rows in X. Pass X too, or none of them.")
        table = _training_table(idata, prob)
    else:
        y, trials = _responses(record, formula, X, y, trials)
        options: dict[str, Any] = {"offset": offset, "trials": trials, "new_levels": new_levels}
        table = predict(idata, X, prob=prob, trusted=trusted, **options)
        table = table.assign(y=y, trials=1.0 if trials is None else trials, weights=1.0)
    table = table[table["trials"] > 0]
    if table.empty:
        raise ValueError("There are no rows to plot.")
    shown = table[["mean", "lower", "upper", "y"]].div(table["trials"], axis=0)

    ax = axes_or_new(ax, 5.2, 5.0)
    count, is_proportion = len(shown), record.options.family.is_proportion
    if with_intervals := count <= _MOST_INTERVALS and not record.options.family.is_binary:
        ax.hlines(shown["y"], shown["lower"], shown["upper"], color="C0", alpha=0.3, linewidth=0.8)
    size, alpha = np.clip(500 / np.sqrt(count), 4, 18), np.clip(15 / np.sqrt(count), 0.05, 0.9)
    ax.scatter(
        shown["mean"], shown["y"], s=size, alpha=alpha, linewidths=0, rasterized=count > 5000, zorder=2
    )
    if is_proportion:
        _draw_calibration(ax, shown, (table["trials"] * table["weights"]).to_numpy(), prob)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, **GUIDE)
    note = f"\n({interval_name(prob)} of the mean)" if with_intervals else ""
    ax.set(
        xlim=limits,
        ylim=limits,
        xlabel=as_plain_text(f"Predicted {mean_name(record)}{note}"),
        ylabel=as_plain_text(f"Observed {'proportion of ' * is_proportion}{outcome_name(record)}"),
    )
    ax.set_title(f"{count:,} {'training ' * (X is None)}rows", fontsize="medium")
    return ax


def _training_table(idata: Any, prob: float) -> pd.DataFrame:
    if (rows := stored_rows(idata)) is None:
        raise ValueError("This result holds only a summary of its training rows. Pass rows as X and y.")
    ones = {name: 1.0 if (own := getattr(rows, name)) is None else own for name in ("trials", "weights")}
    # A response that was imputed is no observation.
    observed = np.all([group(part, "observed_data")["y"] == rows.y for part in imputations(idata)], axis=0)
    return predict(idata, prob=prob).assign(y=rows.y, **ones)[rows.counts() & observed]


def _responses(
    record: Record, formula: Design | None, X: Any, y: Any, trials: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """The responses of new rows as numbers, and their trials."""
    index = shared_index(X, y, trials)
    if y is None:
        if formula is None:
            raise ValueError("Pass y, the observed responses of the rows in X.")
        y, index = formula.responses(X), None
    if trials is None and formula is not None and "trials" in formula.roles:
        trials = formula.numbers("trials", formula.read(X, [formula.roles["trials"]]))
    if trials is None and record.options.family.takes_trials:
        raise ValueError("Pass trials, the number of trials in each row of X.")
    is_mapping = isinstance(X, dict) and not hasattr(X, "shape")
    count = len(next(iter(X.values()))) if is_mapping else np.shape(X)[0]
    if record.labels is not None:
        texts = pd.Series(np.ravel(y), y.index if isinstance(y, pd.Series) else None).astype(str)
        if not texts.isin(record.labels).all():
            raise ValueError(
                f"y must hold the labels of the fit, {record.labels[0]!r} and {record.labels[1]!r}."
            )
        y = texts == record.labels[1]
    return read_vector(y, "y", count, index), read_trials(trials, record.options.family, count, index)


def _draw_calibration(ax: "Axes", shown: pd.DataFrame, weights: np.ndarray, prob: float) -> None:
    edges = np.quantile(shown["mean"], np.linspace(0, 1, _CALIBRATION_BINS + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, shown["mean"]), return_inverse=True)[1]
    x, y = (np.bincount(bins, weights * shown[name]) / np.bincount(bins, weights) for name in ("mean", "y"))
    total = np.bincount(bins, weights)
    lower, upper = betaincinv(total * y + 0.5, total * (1 - y) + 0.5, [[(1 - prob) / 2], [(1 + prob) / 2]])
    ax.vlines(x, np.where(y > 0, lower, 0), np.where(y < 1, upper, 1), color="C1", zorder=3)
    label = f"rate in each tenth ({interval_name(prob)})"
    ax.plot(x, y, color="C1", marker="s", markersize=4, linewidth=0.8, label=label, zorder=3)
    ax.legend(loc="upper left", bbox_to_anchor=(0, 0.93), frameon=False, fontsize="small")
