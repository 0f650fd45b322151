"""A fit's findings as tables."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from html import escape
from numbers import Real
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import check_probability
from .._base.labels import listing
from .._fitted.classes import against_first, for_each, own_classes, side_by_side
from .._fitted.fitted import Fitted, read_fitted
from .._fitted.heavy_tails import estimates_with_tails
from .._fitted.identified import Identified, collinear, identified
from .._fitted.names import outcome_name, prior_name, ratio_title, scale_name
from .._fitted.tables import ESTIMATES, NO_MATHS, as_html, as_ratios, as_text, estimates, shorten
from .._model.options import PRECISION, SAMPLING
from .._model.random_effects import CORRELATION, SD
from .._preparation.record import Record
from .._results.container import InferenceData, group
from .._running.diagnostics import MAX_RHAT, MIN_ESS
from .._running.mixing import within_imputations
from .importance import Importance, bayesian_r2, importance
from .members import member_table
from .smooths import STANDARD_ERRORS, smooth_table

_SHOWN_ROWS = 20
_SHOWN_EFFECTS = 40
_NAME_WIDTH = 60
# The variables that take up a constant which leaves Xβ, and with which sign.
_LOCATIONS = {"intercept": 1, "cutpoints": -1}
_WEIGHTS = {
    None: "whose weights add up to {:,.8g}",
    PRECISION: "with precision weights",
    SAMPLING: "with sampling weights and an effective size of {:,.0f}",
}
_SMOOTHS_NOTE = (
    "edf: effective degrees of freedom. A smooth is curved if it departs from a line by more than "
    f"{STANDARD_ERRORS} standard errors, and negligible if it departs from 0 by less."
)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summary` returns. It prints as text and shows as HTML in a notebook, with long tables cut short.

    Attributes:
        groups: A row for each group, most important first.
        coefficients: A row for each column of the design, in its order. The data identify only the
            differences between a penalized factor's rows, so report `effects`.
        model: The intercept that goes with `coefficients`, the family's parameters and the Bayesian R² (row
            `r2`). Empty for a composed term.
        effects: The coefficients under treatment coding: a factor's levels are differences from the level in
            `versus`. This is the table that is printed. A categorical response has them for each
            `category` against the first. The columns of smooths and splines are not printed.
        smooths: A row for each smooth or spline, or each of its levels: its effective degrees of freedom
            `edf`, and the probabilities `p_negligible`, `p_linear` and `p_curved`. The last two are NaN for a
            basis whose variable is not known.
        random: A row for the standard deviation of each random effect, such as `sd(1|g)`, and for each
            correlation, such as `corr(1,x|g)`. The levels' own effects are in `coefficients`.
    """

    groups: pd.DataFrame
    coefficients: pd.DataFrame
    model: pd.DataFrame
    effects: pd.DataFrame = field(kw_only=True)
    smooths: pd.DataFrame = field(kw_only=True)
    random: pd.DataFrame = field(kw_only=True)
    _heading: tuple[str, ...] = field(kw_only=True)
    _shown: tuple[tuple[str, pd.DataFrame], ...] = field(kw_only=True)
    _notes: tuple[str, ...] = field(kw_only=True)
    _members: Callable[[], pd.DataFrame] = field(kw_only=True)

    @cached_property
    def members(self) -> pd.DataFrame:
        """What each column contributes within each of its groups, such as a gene within a set.

        `importance` adds up to that of the group. `fraction` is how much of the coefficient acts through the
        group, which is less than 1 only under latent overlap, and the estimates are those of that part.
        """
        return self._members()

    def __repr__(self) -> str:
        heading, notes = (
            "\n".join(fill(line, 110) for line in part) for part in (self._heading, self._notes)
        )
        tables = (f"{fill(caption, 110)}\n{as_text(table)}" for caption, table in self._shown)
        return "\n\n".join([heading, *tables, notes])

    def _repr_html_(self) -> str:
        heading, notes = ("<br>".join(map(escape, part)) for part in (self._heading, self._notes))
        tables = "".join(as_html(table, caption) for caption, table in self._shown)
        return f'<div class="{NO_MATHS}"><p>{heading}</p>{tables}<p><small>{notes}</small></p></div>'


def summary(
    idata: InferenceData,
    *,
    prob: float = 0.95,
    threshold: float = 0.01,
    exponentiate: bool = False,
    term: str | None = None,
) -> Summary:
    """Tabulate the groups and the effects of a fit, in the user's units.

    A group's `importance` is its share of the variation of the linear predictor over the training rows: the
    variance of its own effect, plus half of what it shares with the other groups. A group that offsets the
    others is not charged for that, so shares lie between 0 and 1, and they add up to 1 in every draw. Without
    groups each column gets a row, and so does each unpenalized column or formula term.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        prob: The probability within each equal-tailed interval (`lower`, `upper`).
        threshold: The importance that counts as large: `p_exceeds` is the posterior probability that a
            group's importance exceeds it.
        exponentiate: Whether `effects` holds odds, rate or hazard ratios: their medians and intervals.
        term: The name of a `linear_term` or `coefficients` in a composed model that has several.

    Returns:
        The tables `groups`, `effects`, `coefficients`, `smooths`, `random` and `model`. In `groups`,
        `effect_sd` is the standard deviation of the group's effect over the rows, and `sparsity` runs from 0,
        when its standardized coefficients are equally large, to 1, when one of them carries the group.
    """
    check_probability(prob, "prob")
    if not isinstance(threshold, Real) or not 0 <= float(threshold) <= 1:
        raise ValueError(
            f"threshold is a share of the explained variation, from 0 to 1, but is {threshold!r}."
        )
    fitted = read_fitted(idata, term)
    caption = f"Effects on {scale_name(fitted.record, _NAME_WIDTH)}"
    if exponentiate:
        caption = ratio_title(fitted.record, _NAME_WIDTH)
    groups = _group_table(fitted, importance(fitted), prob, threshold)
    classes, labels = own_classes(fitted), pd.Index(fitted.labels, name="coef")
    recoded = identified(fitted)
    coefficients = _coefficient_table(
        fitted, lambda each: side_by_side(each.flat("beta")), prob, for_each(classes, labels)
    )
    kept, effects = np.flatnonzero(~recoded.is_reference[fitted.fixed]), coefficients
    if classes or len(kept) < len(labels) or recoded.is_implied.any():
        effects = _coefficient_table(
            fitted,
            lambda each: against_first((recoded if each is fitted else identified(each)).beta[..., kept]),
            prob,
            for_each(classes[1:], labels[kept]),
        )
    kept = np.resize(kept, len(effects))
    effects = as_ratios(effects) if exponentiate else effects.copy()
    effects.insert(0, "versus", recoded.versus[kept])
    if fitted.groups is not None:
        coefficients.insert(0, "group", _owners(fitted) * (len(classes) or 1))
    model, shown_model = _model_tables(idata, fitted, recoded, prob)
    smooths, is_plain = smooth_table(fitted, recoded.bases), ~recoded.in_curve[kept]
    random = _random_table(fitted, prob)
    is_moved = bool(recoded.is_reference.any() and _LOCATIONS.keys() & fitted.draws.keys())
    shown = [
        _leading_groups(groups),
        _leading_smooths(smooths),
        _largest_effects(caption, effects[is_plain], lambda: _sizes(fitted, kept)[is_plain]),
        (_random_caption(fitted), random),
        ("Model" + ", at the reference levels" * is_moved, shown_model),
    ]
    notes = [
        *_legend(fitted, prob, threshold),
        *[_SMOOTHS_NOTE] * bool(len(smooths)),
        *_coding_notes(fitted, recoded),
        # R² may come from thinned draws, and mixes no worse than what it is computed from.
        *_caution(groups, effects, random, shown_model.drop(index="r2", errors="ignore")),
    ]
    return Summary(
        groups,
        coefficients.drop(columns="median"),
        model.drop(columns="median"),
        effects=effects,
        smooths=smooths,
        random=random,
        _heading=_heading(idata, fitted),
        _shown=tuple((caption, table) for caption, table in shown if len(table)),
        _notes=tuple(notes),
        _members=partial(member_table, fitted, prob),
    )


def _table(fitted: Fitted, draws: np.ndarray, prob: float, index: pd.Index) -> pd.DataFrame:
    """A row for each column of draws × quantities."""
    return estimates(draws, prob, median=True).assign(**_mixing(fitted, draws)).set_index(index)


def _mixing(fitted: Fitted, draws: np.ndarray) -> dict[str, np.ndarray]:
    """The diagnostic columns of a table, from draws × quantities."""
    by_chain = draws.reshape(fitted.shape[0], len(draws) // fitted.shape[0], draws.shape[1])
    return dict(zip(("r_hat", "ess_bulk"), within_imputations(by_chain, fitted.imputation), strict=True))


def _coefficient_table(
    fitted: Fitted, draws_of: Callable[[Fitted], np.ndarray], prob: float, index: pd.Index
) -> pd.DataFrame:
    """The same, with the prior's draws of any level that some imputed frames lack."""
    table = _table(fitted, seen := draws_of(fitted), prob, index)
    if fitted.unseen is not None:
        draws = draws_of(fitted.whole())
        table[[*ESTIMATES]] = estimates_with_tails(draws, (draws != seen).any(axis=0), prob, True).to_numpy()
    return table


def _random_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    names, draws = [], [fitted.flat("beta").reshape(math.prod(fitted.shape), -1)[:, :0]]
    if SD in fitted.draws:
        names += [f"sd({label})" for term in fitted.random for label in term.sd_labels]
        draws.append(fitted.flat(SD))
    if CORRELATION in fitted.draws:
        names += [f"corr({label})" for term in fitted.random for label in term.correlation_labels]
        draws.append(fitted.flat(CORRELATION))
    return _table(fitted, np.hstack(draws), prob, pd.Index(names, name="parameter"))


def _random_caption(fitted: Fitted) -> str:
    levels = {term.grouping: term.levels for term in fitted.random}
    return "Random effects: " + ", ".join(f"{count:,} levels of {name}" for name, count in levels.items())


def _leading_groups(groups: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    cut = f": the {_SHOWN_ROWS} most important of {len(groups):,} (all are in .groups)"
    return "Groups" + cut * (len(groups) > _SHOWN_ROWS), groups.head(_SHOWN_ROWS)


def _leading_smooths(smooths: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    cut = f": the {_SHOWN_ROWS} least negligible of {len(smooths):,} (all are in .smooths)"
    leading = np.sort(np.argsort(smooths["p_negligible"].to_numpy(), kind="stable")[:_SHOWN_ROWS])
    return "Smooths" + cut * (len(smooths) > _SHOWN_ROWS), smooths.iloc[leading].dropna(axis=1, how="all")


def _sizes(fitted: Fitted, kept: np.ndarray) -> np.ndarray:
    """The size per sd of each row of `effects`, whose columns are `kept`, wherever the numbers' zeros are."""
    centred = fitted.centred()
    means = identified(centred).beta.mean(axis=0, keepdims=True)[..., np.unique(kept)]
    return np.abs(against_first(means)[0]) * centred.columns.spread[kept]


def _largest_effects(
    caption: str, effects: pd.DataFrame, sizes: Callable[[], np.ndarray]
) -> tuple[str, pd.DataFrame]:
    if len(effects) > _SHOWN_EFFECTS:
        caption += f": the {_SHOWN_ROWS} of {len(effects):,} that are largest per sd (all are in .effects)"
        effects = effects.iloc[np.sort(np.argsort(-sizes(), kind="stable")[:_SHOWN_ROWS])]
    if effects.index.nlevels > 1:
        effects = effects.set_axis([f"{label}: {coef}" for label, coef in effects.index])
    return caption, effects if effects["versus"].any() else effects.drop(columns="versus")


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
            **_mixing(fitted, followed),
        }
    )
    return table.set_index(pd.Index(list(measures.members), name="group")).iloc[measures.ranking()]


def _model_tables(
    idata: InferenceData, fitted: Fitted, recoded: Identified, prob: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table that goes with the coefficients, and the one that goes with the effects."""
    if fitted.family is None:
        return (_table(fitted, fitted.flat("beta")[:, :0], prob, pd.Index([])),) * 2

    def rows(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
        return _table(fitted, draws.reshape(-1, len(names)), prob, pd.Index(names))

    plain, shown, posterior = [], [], group(idata, "posterior")
    for role in (role for role in ("intercept", *fitted.family.parameters) if role in fitted.draws):
        draws, own = fitted.flat(role), [dim for dim in posterior[role].dims if dim not in ("chain", "draw")]
        names = [f"{role}[{label}]" for label in posterior[own[0]].to_numpy()] if own else [role]
        plain.append(rows(draws, names))
        if role == "intercept" and own:
            shown.append(rows(against_first((draws + recoded.shift)[..., None]), names[1:]))
        elif role in _LOCATIONS:
            moved = (draws.T + _LOCATIONS[role] * recoded.shift).T
            shown.append(rows(moved, names))
        else:
            shown.append(plain[-1])
    last = _table(fitted, fitted.flat("beta")[:, :0], prob, pd.Index([], object))
    if not fitted.lacks_response:
        last = rows(bayesian_r2(fitted, fitted.family), ["r2"])
    return pd.concat([*plain, last]), pd.concat([*shown, last])


def _owners(fitted: Fitted) -> list[Any]:
    """Each column's group, or with overlapping groups the tuple of them."""
    owners: list[tuple[Any, ...]] = [()] * len(fitted.labels)
    for name, positions in fitted.members().items():
        for j in positions:
            owners[j] += (name,)
    return owners if fitted.overlap else [names[0] for names in owners]


def _heading(idata: InferenceData, fitted: Fitted) -> tuple[str, ...]:
    groups = "" if fitted.groups is None else f", groups: {len(fitted.groups.names):,}"
    chains, draws = fitted.shape
    sizes = f"(columns: {len(fitted.labels):,}{groups}, chains × draws: {chains} × {draws:,})"
    if (record := fitted.record) is None:
        return (f"term {fitted.term!r} {sizes}",)
    title = f"{record.options.family.name} regression of {outcome_name(record, _NAME_WIDTH)}"
    if record.labels is not None:
        title += f", against {shorten(record.labels[:1], _NAME_WIDTH)[0]}"
    if record.options.family.categories:
        title += f" with {len(record.classes)} categories"
    rows = f"Rows: {record.rows:,.12g} used"
    weight_type = record.options.weight_type
    if (weights := group(idata, "constant_data").get("weights")) is not None:
        rows = f"Rows: {np.count_nonzero(weights):,} used, " + _WEIGHTS[weight_type].format(record.rows)
    if (events := group(idata, "constant_data").get("event")) is not None:
        counts = 1 if weights is None else weights if weight_type is None else weights > 0
        rows += f", with {float(np.sum(events * counts)):,.8g} events"
    if (strata := group(idata, "constant_data").get("strata")) is not None:
        rows += f", in {len(np.unique(strata if weights is None else strata[weights > 0])):,} strata"
    if record.dropped:
        rows += f"; {record.dropped:,} dropped for missing values"
    if (count := len(np.unique(fitted.imputation))) > 1:
        rows += f"; pooled over {count} imputations (r_hat and ess_bulk are the worst within any one)"
    return f"{title} {sizes}", rows, f"Prior: {prior_name(record)}", *_treatment_line(fitted, record)


def _treatment_line(fitted: Fitted, record: Record) -> list[str]:
    if (treatment := record.options.treatment) is None:
        return []
    line = f"Treatment: {listing(fitted.labels[j] for j in treatment.columns)}"
    return [line + ", whose effect varies: marginal_effects gives its average" * bool(treatment.interactions)]


def _coding_notes(fitted: Fitted, recoded: Identified) -> list[str]:
    notes = []
    if recoded.versus.any():
        notes.append("versus: the reference level, from which the effect is a difference.")
    if recoded.bases:
        notes.append(
            f"The groups {listing(recoded.bases)} are spline bases. plot_effect(idata, group, x=values) "
            "draws the curve of one."
        )
    if recoded.is_implied[~recoded.in_curve].any():
        notes.append("Columns that add up to a constant have their effects measured from the average row.")
    terms = () if fitted.formula is None else fitted.formula.terms
    if numbers := [factor for term in terms if len(term.factors) > 1 for factor in term.factors]:
        centred = dict.fromkeys(factor.name for factor in numbers if factor.centre)
        has_spline = any(factor.is_curve and not factor.is_smooth for factor in numbers)
        notes.append(
            "A term that is part of an interaction has its effect where the other factors are at their "
            f"references and the other numbers{' and basis columns' * has_spline} at 0"
            f"{f', but {listing(centred)} at the mean' * bool(centred)}. marginal_effects averages over "
            "the rows."
        )
    is_redundant = recoded.is_reference | recoded.is_implied
    if len(aliased := collinear(fitted, np.flatnonzero(~is_redundant[fitted.fixed]))):
        notes.append(
            f"Caution: the columns {listing(fitted.labels[j] for j in aliased)} are collinear, so the prior "
            "and not the data divides their joint effect."
        )
    return notes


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
        notes.append(f"A coefficient is split among the groups that hold it {how}. See .members.")
    if not fitted.has_design:
        notes.append("This term has no design, so importance is the group's share of the sum of β².")
    return notes


def _caution(*tables: pd.DataFrame) -> list[str]:
    rows = pd.concat([table for table in tables if len(table)])
    unmixed = (rows["r_hat"] > MAX_RHAT) | (rows["ess_bulk"] < MIN_ESS)
    if not unmixed.any():
        return []
    return [
        f"Caution: in {unmixed.sum():,} of {len(rows):,} rows R-hat is above {MAX_RHAT} or the bulk ESS is "
        f"below {MIN_ESS}. Draw more before relying on them."
    ]
