"""A fit's findings as tables."""

from dataclasses import dataclass, field
from html import escape
from numbers import Real
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import check_probability
from .._running.diagnostics import MAX_RHAT, MIN_ESS
from .fitted import Fitted, read_fitted
from .importance import Importance, bayesian_r2, importance
from .tables import as_html, as_text, estimates, mixing

_SHOWN_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summary` returns. It prints as text and shows as HTML in a notebook, with long tables cut short.

    Attributes:
        groups: A row for each group, most important first.
        coefficients: A row for each column of the design, in its order.
        model: The intercept, the family's parameters and the Bayesian R² (row `r2`). Empty for a
            composed term.
    """

    groups: pd.DataFrame
    coefficients: pd.DataFrame
    model: pd.DataFrame
    _title: str = field(kw_only=True)
    _notes: tuple[str, ...] = field(kw_only=True)
    _largest: np.ndarray = field(kw_only=True)

    def __repr__(self) -> str:
        tables = (f"{caption}\n{as_text(table)}" for caption, table in self._shown())
        return "\n\n".join([self._title, *tables, "\n".join(fill(note, 100) for note in self._notes)])

    def _repr_html_(self) -> str:
        tables = "".join(as_html(table, caption) for caption, table in self._shown())
        notes = "<br>".join(map(escape, self._notes))
        return f"<div><p>{escape(self._title)}</p>{tables}<p><small>{notes}</small></p></div>"

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        groups, coefficients = "Groups", "Coefficients"
        if len(self.groups) > _SHOWN_ROWS:
            groups += f": the {_SHOWN_ROWS} most important of {len(self.groups):,} (all are in .groups)"
        if len(self.coefficients) > _SHOWN_ROWS:
            coefficients += (
                f": the {_SHOWN_ROWS} of {len(self.coefficients):,} that are largest per standard deviation "
                "(all are in .coefficients)"
            )
        tables = [
            (groups, self.groups.head(_SHOWN_ROWS)),
            (coefficients, self.coefficients.iloc[self._largest].drop(columns="group", errors="ignore")),
            ("Model", self.model),
        ]
        return [(caption, table) for caption, table in tables if len(table)]


def summary(idata: Any, *, prob: float = 0.95, threshold: float = 0.01, term: str | None = None) -> Summary:
    """Tabulate the groups and the coefficients of a fit, in the user's units.

    A group's `importance` is its share of the variation of the linear predictor over the training rows: the
    variance of its own effect, plus half of what it shares with the other groups. A group that offsets the
    others is not charged for that, so shares lie between 0 and 1, and they add up to 1 in every draw. Without
    groups each column gets a row, and so does each unpenalized column or formula term.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        prob: The probability within each equal-tailed interval (`lower`, `upper`).
        threshold: The importance that counts as large: `p_exceeds` is the posterior probability that a
            group's importance exceeds it.
        term: The name of a `linear_term` or `coefficients` in a composed model that has several.

    Returns:
        The tables `groups`, `coefficients` and `model`. In `groups`, `effect_sd` is the standard deviation of
        the group's effect over the rows, and `sparsity` runs from 0, when its standardized coefficients are
        equally large, to 1, when one of them carries the group.
    """
    check_probability(prob, "prob")
    if not isinstance(threshold, Real) or not 0 <= float(threshold) <= 1:
        raise ValueError(
            f"threshold is a share of the explained variation, from 0 to 1, but is {threshold!r}."
        )
    fitted = read_fitted(idata, term)
    groups = _group_table(fitted, importance(fitted), prob, threshold)
    coefficients = _table(fitted.draws["beta"], prob, pd.Index(fitted.labels, name="coef"))
    if fitted.groups is not None:
        coefficients.insert(0, "group", _owners(fitted))
    model = _model_table(fitted, prob)
    sizes = np.abs(coefficients["mean"].to_numpy()) * fitted.columns.spread
    notes = [*_legend(fitted, prob, threshold), *_caution(groups, coefficients, model)]
    largest = np.sort(np.argsort(-sizes, kind="stable")[:_SHOWN_ROWS])
    return Summary(groups, coefficients, model, _title=_title(fitted), _notes=tuple(notes), _largest=largest)


def _table(draws: np.ndarray, prob: float, index: pd.Index) -> pd.DataFrame:
    flat = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2])
    return estimates(flat, prob).assign(**mixing(draws)).set_index(index)


def _group_table(fitted: Fitted, measures: Importance, prob: float, threshold: float) -> pd.DataFrame:
    share = estimates(measures.share, prob)
    # A lone group's share is always 1, so the size of its effect says how well it has mixed.
    followed = measures.share if len(measures.members) > 1 else measures.effect_sd
    table = pd.DataFrame(
        {
            "columns": [len(positions) for positions in measures.members.values()],
            "importance": share["mean"],
            "lower": share["lower"],
            "upper": share["upper"],
            "p_exceeds": (measures.share > threshold).mean(axis=0),
            "effect_sd": measures.effect_sd.mean(axis=0),
            "sparsity": measures.sparsity.mean(axis=0),
            **mixing(followed.reshape(*fitted.shape, -1)),
        }
    )
    return table.set_index(pd.Index(list(measures.members), name="group")).iloc[measures.ranking()]


def _model_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    if fitted.family is None:
        return _table(np.empty((*fitted.shape, 0)), prob, pd.Index([]))
    roles = [role for role in ("intercept", *fitted.family.parameters) if role in fitted.draws]
    draws = {role: fitted.draws[role] for role in roles} | {"r2": bayesian_r2(fitted, fitted.family)}
    return pd.concat([_table(values[..., None], prob, pd.Index([name])) for name, values in draws.items()])


def _owners(fitted: Fitted) -> list[Any]:
    """Each column's group, or with overlapping groups the tuple of them."""
    owners: list[tuple[Any, ...]] = [()] * len(fitted.labels)
    for name, positions in fitted.members().items():
        for j in positions:
            owners[j] += (name,)
    return owners if fitted.overlap else [names[0] for names in owners]


def _title(fitted: Fitted) -> str:
    what = f"term {fitted.term!r}" if fitted.family is None else f"{fitted.family.name} regression"
    groups = "" if fitted.groups is None else f", groups: {len(fitted.groups.names):,}"
    chains, draws = fitted.shape
    return f"{what} (columns: {len(fitted.labels):,}{groups}, chains × draws: {chains} × {draws:,})"


def _legend(fitted: Fitted, prob: float, threshold: float) -> list[str]:
    notes = [
        f"lower, upper: {100 * prob:g}% interval. importance: share of the explained variation.",
        f"p_exceeds: P(importance > {threshold:g}). effect_sd: spread of the group's effect over the rows.",
        "sparsity: 0 if the group's columns matter equally, 1 if only one does.",
    ]
    if fitted.overlap == "product":
        notes.append("A column counts in full in each group that holds it, so each grouping adds up to 1.")
    if fitted.overlap == "latent":
        scales = " and ".join(role for role in ("log_delta", "log_lambda") if role in fitted.draws)
        how = f"by their prior variances ({scales})" if scales else "evenly, as the result holds no scales"
        notes.append(f"A coefficient is split among the groups that hold it {how}.")
    if not fitted.has_design:
        notes.append("This term has no design, so importance is the group's share of the sum of β².")
    return notes


def _caution(groups: pd.DataFrame, coefficients: pd.DataFrame, model: pd.DataFrame) -> list[str]:
    # R² may come from thinned draws, and mixes no worse than what it is computed from.
    tables = (groups, coefficients, model.drop(index="r2", errors="ignore"))
    rows = pd.concat([table for table in tables if len(table)])
    unmixed = (rows["r_hat"] > MAX_RHAT) | (rows["ess_bulk"] < MIN_ESS)
    if not unmixed.any():
        return []
    return [
        f"Caution: in {unmixed.sum():,} of {len(rows):,} rows R-hat is above {MAX_RHAT} or the bulk ESS is "
        f"below {MIN_ESS}. Draw more before relying on them."
    ]
