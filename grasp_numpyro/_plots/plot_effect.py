"""The plot of one term's effect."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._effects.effects import Effect, effect_of, level_names
from .._effects.expected_curve import expected_response, is_log_normal
from .._effects.partial_residuals import curve_names, partial_residuals, training_variables
from .._effects.subgroups import subgroup_effects
from .._fitted.classes import against_first, own_classes
from .._fitted.fitted import read_fitted
from .._fitted.heavy_tails import estimates_with_tails
from .._fitted.names import capitalized, mean_name, outcome_name, scale_name
from .._results.container import InferenceData
from .axes import GUIDE, as_plain_text, axes_for_rows, axes_or_new, draw_rows, interval_name, name_rows, plain
from .plot_random import plot_random_effects
from .plot_surface import draw_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BANDS = 7
_MOST_REACH = 5


def plot_effect(
    idata: InferenceData,
    name: Any,
    *,
    x: Any = None,
    prob: float = 0.95,
    sort: bool = False,
    scale: Literal["linear", "response"] = "linear",
    residuals: bool = False,
    surface: bool = True,
    ax: "Axes | None" = None,
    term: str | None = None,
    trusted: bool = False,
) -> "Axes":
    """Plot what a term or group adds to the linear predictor, from its mean over the training rows.

    A function of a number is a curve with a band and a rug, a factor is a point and an interval for each
    level, and their interaction is a curve for each level. A smooth of two numbers is a map, hatched where
    the interval holds 0. Any other group shows its coefficients.

    An interaction is shown together with its main effects, and a main effect with the average part of its
    interactions, since the data do not tell them apart.

    A random term, or its grouping, has a panel for each effect, with the levels in the order of the first.
    `"x|g"` names one effect alone.

    After a fit with `treatment=`, an interaction of the treatment shows its whole effect in each subgroup.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        name: A term of the formula, the variable of a term (`"age"` finds `bs(age, df=8)`), or a group.
        x: For a group that is a basis made outside a formula: its variable, one value for each training row.
        prob: The probability within the equal-tailed, pointwise intervals.
        sort: Whether to order a factor's levels by their effect.
        scale: `"response"` shows the expected response instead, with the other terms and any offset at their
            means over the training rows, averaged over the population of any random effects. For classes and
            grades that is the probability of each, and for survival times the hazard ratio.
        residuals: Whether to add each training row's partial residual to a curve: the curve's value there,
            plus the row's residual on the scale of the linear predictor.
        surface: Whether a smooth of two numbers is a map. If not, and always for the curves of several
            classes, it is a curve with a band for each quartile of the second number.
        ax: The axes to draw on. By default a new figure is made, sized to fit.
        term: The name of a `linear_term` or `coefficients` in a composed model that has several.
        trusted: Whether a loaded formula may run the caller's functions, as in `predict`.

    Returns:
        The axes, or the first of several panels.
    """
    if scale not in ("linear", "response"):
        raise ValueError(f'scale must be "linear" or "response", but is {scale!r}.')
    if residuals and scale != "linear":
        raise ValueError('Partial residuals are on the scale of the linear predictor, so use scale="linear".')
    fitted = read_fitted(idata, term, trusted)
    if fitted.formula is not None and (random := fitted.formula.match_random_effects(name)):
        if x is not None or residuals or scale != "linear":
            raise ValueError(f"{name!r} names random effects, whose plot takes no x, residuals or scale.")
        return plot_random_effects(fitted, random, prob, ax)
    classes = fitted.family.categories if fitted.family and scale == "response" else own_classes(fitted)[1:]
    if x is None and (found := subgroup_effects(idata, fitted, name, scale == "linear", trusted)):
        if residuals:
            raise ValueError("A treatment's effect is a difference between arms, so it has no residuals.")
        (effect, quantity), classes, null = found, (), 0.0
        draws = effect.draws
    else:
        effect, null = effect_of(idata, fitted, name, x, surface and not classes), None
        if scale == "response":
            draws = expected_response(idata, fitted, effect, name)
            quantity = capitalized(mean_name(fitted.record))
        else:
            draws, null = against_first(effect.draws), 0.0
            quantity = f"Effect on {scale_name(fitted.record)}" if effect.centred else "Coefficient"
    lacks_mean = scale == "response" and is_log_normal(fitted)
    is_heavy = np.resize(effect.is_heavy, draws.shape[1]) | lacks_mean
    with np.errstate(over="ignore"):
        table = estimates_with_tails(draws, is_heavy, prob)
    effect = _for_each(classes, effect, outcome_name(fitted.record))
    quantity = as_plain_text(quantity)
    dots = partial_residuals(idata, fitted, effect, table["mean"].to_numpy()) if residuals else None
    if effect.is_surface:
        assert fitted.formula is not None
        ax, rows = axes_or_new(ax, 6.4, 4.8), training_variables(idata, fitted.formula)
        draw_surface(ax, effect, table, rows, quantity, prob if scale == "linear" else None)
        return ax
    if effect.x is not None:
        ax = axes_or_new(ax, 6.4 if effect.levels.shape[1] == 0 else 7.6)
        _draw_curves(ax, effect, table, dots, zero=null is not None)
        ax.set_ylim(_in_view(table) if lacks_mean else None)
        ax.set(xlabel=plain([effect.x_name], 60)[0], ylabel=f"{quantity}\n({interval_name(prob)})")
        return ax
    order = np.argsort(-table["mean"].to_numpy(), kind="stable") if sort else np.arange(len(table))
    names = level_names(effect.levels)
    ax = axes_for_rows(ax, names)
    colors = [f"C{k * len(classes) // len(table)}" for k in order]
    draw_rows(ax, table.iloc[order], colors, null=null)
    ax.set_xlim(_in_view(table) if lacks_mean else None)
    name_rows(ax, [names[k] for k in order])
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)
    ax.set_xlabel(f"{quantity} ({interval_name(prob)})")
    ax.set_title(plain([name], 50)[0], fontsize="medium")
    return ax


def _in_view(table: pd.DataFrame) -> tuple[float, float] | None:
    """Limits that let the intervals run off the axes, if they would flatten the estimates to a line."""
    reach = _MOST_REACH * table["mean"].abs().max()
    if table[["lower", "upper"]].abs().max(axis=None) <= reach:
        return None
    low, high = max(table["lower"].min(), -reach), min(table["upper"].max(), reach)
    return low - 0.08 * (high - low), high + 0.05 * (high - low) * (high < reach)


def _for_each(classes: tuple[Label, ...], effect: Effect, response: str) -> Effect:
    """The points of an effect once for each class, which counts as one more factor."""
    if not classes:
        return effect
    levels = pd.concat([effect.levels] * len(classes), ignore_index=True)
    levels.insert(
        0, response, np.repeat(np.array(classes, object), len(effect.levels)), allow_duplicates=True
    )
    return replace(effect, levels=levels, x=None if effect.x is None else np.tile(effect.x, len(classes)))


def _draw_curves(
    ax: "Axes", effect: Effect, table: pd.DataFrame, dots: pd.DataFrame | None, zero: bool
) -> None:
    assert effect.x is not None and effect.rug is not None
    levels = effect.levels
    codes, distinct = pd.factorize(pd.Series(curve_names(levels)))
    curves = [np.flatnonzero(codes == k) for k in range(len(distinct))]
    # With many levels, only those that stray farthest from the typical curve get a colour, a band and a name.
    departure = (table["mean"] - table["mean"].groupby(effect.x).transform("median")).abs()
    named = sorted(np.argsort([-departure.iloc[rows].max() for rows in curves], kind="stable")[:_MOST_BANDS])
    if zero:
        ax.axhline(0, **GUIDE)
    handles: list[Any] = []
    for k, rows in enumerate(curves):
        x, curve = effect.x[rows], table.iloc[rows]
        color, alpha = f"C{len(handles)}" if k in named else "0.75", 0.25 / np.sqrt(len(named))
        if dots is not None:
            own, opacity = dots[dots["level"] == distinct[k]], np.clip(12 / np.sqrt(len(dots)), 0.05, 0.6)
            ax.scatter(own["x"], own["value"], s=7, color=color, alpha=opacity, linewidth=0, zorder=1)
        if k not in named:
            ax.plot(x, curve["mean"], color=color, linewidth=0.6, zorder=1)
            continue
        handles += ax.plot(x, curve["mean"], color=color, marker="o" if len(x) < 10 else None)
        ax.fill_between(x, curve["lower"], curve["upper"], color=color, alpha=alpha, linewidth=0)
    # The rug goes in a strip below the bands.
    low, high = ax.get_ylim()
    ax.vlines(effect.rug, 0, 0.03, transform=ax.get_xaxis_transform(), color="0.2", alpha=0.3, linewidth=0.6)
    ax.set_ylim(low - 0.03 * (high - low), high)
    if levels.shape[1]:
        title = plain([":".join(map(str, levels.columns))], 24)[0]
        if len(named) < len(curves):
            title += f"\n({len(named)} least typical\nof {len(curves)})"
        firsts = levels.iloc[[curves[k][0] for k in named]]
        labels = plain(level_names(firsts.map(lambda v: f"{v:.6g}" if isinstance(v, float) else v)), 24)
        ax.legend(
            handles,
            labels,
            title=title,
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
