"""Plots of all groups at once: their importance and their coefficients."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arguments import check_probability, whole_number
from .._base.labels import Label, column_references
from .._fitted.classes import against_first, own_classes
from .._fitted.fitted import Fitted, read_fitted
from .._fitted.heavy_tails import heavy_columns
from .._fitted.identified import identified
from .._fitted.names import ratio_title, scale_name
from .._fitted.parts import Parts
from .._fitted.tables import ESTIMATES, as_ratios, estimate_array, estimates
from .._results.container import InferenceData
from .._summaries.importance import importance
from .axes import (
    GUIDE,
    alternating,
    as_plain_text,
    axes_for_rows,
    axes_or_new,
    draw_rows,
    interval_name,
    name_above,
    name_rows,
    plain,
    ratio_axis,
)
from .plot_along import draw_along, read_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_COLUMNS = 60
_MOST_NAMED_GROUPS = 12


def plot_importance(
    idata: InferenceData,
    *,
    prob: float = 0.95,
    max_groups: int = 30,
    along: Any = None,
    ax: "Axes | None" = None,
    term: str | None = None,
) -> "Axes":
    """Plot each group's share of the explained variation, as `summary` defines it, most important first.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        prob: The probability within the equal-tailed intervals.
        max_groups: The most groups to name. The rest are added up in one last row.
        along: Shows every group at its place in an ordering, such as the genome. Give a Series of positions,
            or a frame of two columns such as chromosome and position, indexed by the groups or by the
            columns. `"columns"` is the order of the design.
        ax: The axes to draw on. By default a new figure is made, sized to fit.
        term: The name of a `linear_term` or `coefficients` in a composed model that has several.

    Returns:
        The axes.
    """
    check_probability(prob, "prob")
    max_groups = whole_number(max_groups, "max_groups", least=1)
    fitted = read_fitted(idata, term)
    places = None if along is None else read_places(fitted, along)
    measures = importance(fitted)
    ranking, names = measures.ranking(), list(measures.members)
    if places is not None:
        is_new, most = ax is None, min(max_groups, _MOST_NAMED_GROUPS)
        ax, table = axes_or_new(ax, 9.0, 4.8), estimates(measures.share, prob).iloc[places.index]
        draw_along(ax, places, table, [names[g] for g in places.index], most, is_new)
        ax.set_ylabel(f"Share of explained variation\n({interval_name(prob)})")
        return ax
    shown, rest = ranking[:max_groups], ranking[max_groups:]
    share, labels, colors = measures.share[:, shown], [names[g] for g in shown], ["C0"] * len(shown)
    if len(rest):
        share = np.column_stack([share, measures.share[:, rest].sum(axis=1)])
        labels, colors = [*labels, f"(the other {len(rest):,})"], [*colors, "0.45"]
    table = estimates(share, prob)
    ax = axes_for_rows(ax, labels)
    ax.barh(range(len(labels)), table["mean"], height=0.7, color=colors, alpha=0.25)
    ax.use_sticky_edges = False
    draw_rows(ax, table, colors)
    name_rows(ax, labels)
    ax.set_xlabel(f"Share of explained variation ({interval_name(prob)})")
    return ax


def plot_coefficients(
    idata: InferenceData,
    *,
    groups: Any = None,
    standardize: bool = False,
    exponentiate: bool = False,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    term: str | None = None,
) -> "Axes":
    """Plot the coefficients with their intervals, group by group.

    They are the `effects` of `summary`: a factor's levels are differences from its first. Up to 60 get a
    named row each. More are set side by side, with the names of the groups whose coefficients are largest;
    `groups` then gives a closer look. Under latent overlap, each group shows its own part of a coefficient.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        groups: The name of a group, or a list of them, to show in place of all but the smooths and
            splines, whose coefficients mean nothing one by one.
        standardize: Whether to multiply each coefficient by its column's standard deviation, which makes
            columns in different units comparable. A formula's numbers are then measured from their means.
        exponentiate: Whether to show the medians of odds, rate or hazard ratios, on a log axis.
        prob: The probability within the equal-tailed intervals.
        ax: The axes to draw on. By default a new figure is made, sized to fit.
        term: The name of a `linear_term` or `coefficients` in a composed model that has several.

    Returns:
        The axes.
    """
    fitted = read_fitted(idata, term)
    is_heavy = heavy_columns(fitted, lambda each: identified(each.centred() if standardize else each).beta)
    fitted = fitted.whole().centred() if standardize else fitted.whole()
    recoded, parts = identified(fitted), Parts(fitted)
    members, tables, prefixes = {}, [], []
    classes = [f"{label}: " for label in own_classes(fitted)[1:]] or [""]
    for name, own in _shown_members(fitted, groups, recoded.in_curve).items():
        # A column's whole coefficient under each of its sets would credit those that it does not act through.
        is_part = parts.is_split[own] & (name in parts.members)
        draws = recoded.beta[..., own]
        if is_part.any():
            draws = np.where(is_part, next(parts.each([name]))[1], draws)
        if (shown := is_part | ~recoded.is_reference[own]).any():
            members[name] = np.tile(own[shown], len(classes))
            tables.append(estimate_array(against_first(draws[..., shown]), prob))
            prefixes += [prefix for prefix in classes for _ in own[shown]]
    if not members:
        raise ValueError("These columns are all reference levels, from which the others are measured.")
    positions, table = (
        np.concatenate(list(members.values())),
        pd.DataFrame(np.vstack(tables), None, ESTIMATES),
    )
    table["mean"] = table["mean"].mask(is_heavy[positions], table["median"])
    if standardize:
        table = table.mul(fitted.columns.spread[positions], axis=0)
    label, null = f"Effect on {scale_name(fitted.record)}", 0.0
    if exponentiate:
        label, null = ratio_title(fitted.record), 1.0
        table = as_ratios(table).rename(columns={"median": "mean"})
    if parts.is_split[positions].any() and set(members) <= set(parts.members):
        label += ", through each group"
    label = as_plain_text(f"{label}\n({'per standard deviation, ' * standardize}{interval_name(prob)})")
    edges = np.cumsum([0, *map(len, members.values())]) - 0.5
    grouped = fitted.groups is not None
    colors = alternating(grouped * np.repeat(np.arange(len(members)), list(map(len, members.values()))))
    versus = np.where(parts.is_split, "", recoded.versus)
    labels = [
        f"{prefix}{fitted.labels[j]}{versus[j] and ' vs '}{versus[j]}"
        for prefix, j in zip(prefixes, positions, strict=True)
    ]
    if len(positions) > _MOST_NAMED_COLUMNS:
        is_new, ax = ax is None, axes_or_new(ax, 9.0, 4.8)
        names: list[Any] = list(members)
        if len(members) == 1:
            names, edges = labels, np.arange(len(positions) + 1) - 0.5
        _draw_side_by_side(ax, table, colors, names, edges, exponentiate, is_new)
        ax.set(
            ylabel=label,
            xlabel=f"{len(np.unique(positions)):,} columns" + (f" in {len(members):,} groups" * grouped),
        )
        return ax
    ax = axes_for_rows(ax, labels, extra_width=1.2 * grouped)
    draw_rows(ax, table, colors, null)
    if exponentiate:
        ratio_axis(ax, "x")
    size = name_rows(ax, labels)
    ax.set_xlabel(label)
    if grouped:
        for top, bottom in zip(edges[:-1:2], edges[1::2], strict=True):
            ax.axhspan(top, bottom, color="0.95", linewidth=0, zorder=0)
        for middle, name in zip((edges[:-1] + edges[1:]) / 2, plain(list(members), 26), strict=True):
            ax.text(1.01, middle, name, transform=ax.get_yaxis_transform(), va="center", fontsize=size)
    return ax


def _shown_members(fitted: Fitted, groups: Any, in_curve: np.ndarray) -> dict[Label, np.ndarray]:
    if groups is None:
        members = fitted.members()
        return {name: own for name, own in members.items() if not in_curve[own].all()} or members
    if not (names := column_references(groups, "groups")):
        raise ValueError("groups is empty. Name at least one group, or leave it out to show all.")
    return {name: fitted.find_group(name) for name in names}


def _draw_side_by_side(
    ax: "Axes",
    table: pd.DataFrame,
    colors: Any,
    names: list[Label],
    edges: np.ndarray,
    ratios: bool,
    may_grow: bool,
) -> None:
    places, crowded = np.arange(len(table)), len(table) > 300
    ax.axhline(null := float(ratios), **GUIDE)
    ax.vlines(
        places, table["lower"], table["upper"], colors=colors, linewidth=0.6 if crowded else 1.2, alpha=0.6
    )
    is_clear = (table["lower"] > null) | (table["upper"] < null)
    ax.scatter(
        places,
        table["mean"],
        s=np.where(is_clear | (not crowded), 14, 3),
        c=colors,
        linewidths=0,
        zorder=3,
    )
    ax.set_xmargin(0.015)
    middles = (edges[:-1] + edges[1:]) / 2
    if ratios:
        ratio_axis(ax, "y")
    sizes = np.abs(np.log(table["mean"]) if ratios else table["mean"])
    sizes = np.maximum.reduceat(np.asarray(sizes), np.ceil(edges[:-1]).astype(int))
    ax.set_xticks([])
    name_above(ax, middles, names, sizes, _MOST_NAMED_GROUPS, may_grow)
