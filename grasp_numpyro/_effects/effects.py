"""A group's effect on the linear predictor over the values of its variables, and contrasts between levels."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.arguments import check_probability
from .._base.labels import listing
from .._base.warnings import warn
from .._data.inputs import read_vector
from .._design.matrices import as_dense
from .._expressions.frames import level_label
from .._fitted.bases import OTHER_LEVEL, level_rows, splines
from .._fitted.classes import against_first, own_classes
from .._fitted.fitted import Fitted, read_fitted
from .._fitted.heavy_tails import estimates_with_tails
from .._fitted.identified import identified
from .._fitted.main_effects import terms_through, whole_coefficients
from .._fitted.names import ratio_name
from .._fitted.parts import Parts
from .._fitted.tables import as_ratios, labelled_effects
from .._formulas.design import Formula
from .._formulas.terms import Term
from .._results.composed import read_term
from .._results.container import InferenceData, group, stored_rows

_CURVE_POINTS = 300


@dataclass(frozen=True, eq=False)
class Effect:
    """Draws × points of an effect, with an axis of classes between them if each has a linear predictor.

    Attributes:
        x_name, x: The number axis and each point's place on it, or None if the points are levels.
        levels: A column for each other variable, and a row for each point.
        rug: Training values along the number axis.
        centred: Whether the effect is measured from its mean over the training rows. If not, it is just the
            coefficients.
        terms: The formula's terms that it adds up, if it is a curve of some.
        is_surface: Whether `levels` is a second number axis.
        is_heavy: Which points hold the prior's draws, for a level that some imputed frames lack.
    """

    draws: np.ndarray
    levels: pd.DataFrame
    x_name: str | None = None
    x: np.ndarray | None = None
    rug: np.ndarray | None = None
    centred: bool = True
    terms: tuple[Term, ...] = ()
    is_surface: bool = False
    is_heavy: Any = False


def effect_of(
    idata: InferenceData, fitted: Fitted, name: Any, x: Any = None, surface: bool = False
) -> Effect:
    """The effect of a formula term, a group or a column, along `x` if that is given.

    With `surface`, a smooth of two numbers is evaluated on a full grid.
    """
    if not isinstance(name, Hashable):
        raise TypeError(f"Name one term or group, not {name!r}.")
    if x is None and fitted.formula is not None and (terms := _terms(fitted, fitted.formula, name)):
        own, others = terms_through(fitted.formula, terms)
        if any(term.smooths for term in own):
            # Smooths are centred to keep them apart, and a regression on a whole basis would add wiggles.
            others = [term for term in others if not term.smooths]
        grid = fitted.formula.grid(own, surface=surface)
        draws = _centred(fitted, np.array(grid.columns), grid.basis, whole_coefficients(fitted, own, others))
        is_heavy = False
        if fitted.unseen is not None:
            unseen = fitted.unseen.reshape(fitted.flat("beta").shape)[..., grid.columns] @ grid.basis.T
            draws, is_heavy = draws + unseen, unseen.reshape(-1, len(grid.frame)).any(axis=0)
        # A number with two values, such as a boolean, is a factor in all but name.
        if grid.x is None or (not grid.by and len(grid.frame) == 2):
            return Effect(draws, grid.frame, is_heavy=is_heavy)
        return Effect(
            draws,
            grid.frame[list(grid.by)],
            grid.x,
            grid.frame[grid.x].to_numpy(),
            fitted.formula.rug(grid.x),
            terms=tuple(own),
            is_surface=grid.is_surface,
            is_heavy=is_heavy,
        )
    positions = fitted.find_group(name)
    if x is not None:
        return _curve(idata, fitted, name, positions, x)
    labels = [fitted.labels[j] for j in positions]
    if (basis := level_rows(fitted, positions)) is None:
        if name in splines(fitted):  # only the prior sets its coefficients' common constant
            return Effect(identified(fitted).beta[..., positions], _levels(name, labels))
        parts = Parts(fitted)
        draws = next(parts.each([name]))[1] if name in parts.members else fitted.flat("beta")[..., positions]
        return Effect(draws, _levels(name, labels), centred=False)
    return Effect(_centred(fitted, positions, basis), _levels(name, [*labels, OTHER_LEVEL][: len(basis)]))


def contrasts(
    idata: InferenceData,
    factor: Any,
    *,
    kind: Literal["pairwise", "average"] = "pairwise",
    reference: Any = None,
    prob: float = 0.95,
    exponentiate: bool = False,
    term: str | None = None,
    trusted: bool = False,
    draws: bool = False,
) -> Any:
    """Compare the levels of a factor, on the scale of the linear predictor.

    When every level has a column, only the differences between their coefficients are set by the data, so
    these are far more precise than the coefficients themselves.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        factor: A factor of the formula, or a group whose columns are the levels.
        kind: "pairwise" compares two levels at a time, and "average" each with the plain mean of all levels.
        reference: A level with which to compare the others, in place of every pair.
        prob: The probability within each equal-tailed interval.
        exponentiate: Whether to give odds, rate or hazard ratios, with `median` in place of `mean` and `sd`.
        term: The name of a `linear_term` or `coefficients` in a composed model that has several.
        trusted: Whether a loaded formula may run the caller's functions, as in `predict`.
        draws: Whether to return the draws in place of the table.

    Returns:
        A row for each difference `level` − `versus`, with `mean`, `sd`, `lower`, `upper` and `p_positive`.
        The draws are an array of (`chain`, `draw`, `effect`), with the coordinates `level` and `versus`.
        A categorical response has them for the log odds of each `category` against the first.
    """
    check_probability(prob, "prob")
    if kind not in ("pairwise", "average"):
        raise ValueError(f'kind must be "pairwise" or "average", but is {kind!r}.')
    if kind == "average" and reference is not None:
        raise ValueError('kind="average" compares with the mean of the levels, so leave reference out.')
    fitted = read_fitted(idata, term, trusted)
    if exponentiate:
        ratio_name(fitted.record)
    effect = effect_of(idata, fitted, factor)
    if effect.x is not None or len(effect.levels) < 2 or factor in splines(fitted):
        raise ValueError(f"{factor!r} has no levels to compare. plot_effect shows the effect of a number.")
    _warn_of_interactions(fitted, factor)
    classes, levels = own_classes(fitted)[1:], level_names(effect.levels)
    everything = np.arange(len(levels))
    if kind == "average":
        comparisons = [("(average)", everything, everything)]
    elif reference is None:
        comparisons = [(levels[k], everything[[k]], everything[k + 1 :]) for k in everything[:-1]]
    else:
        k = _find_level(levels, reference, factor)
        comparisons = [(levels[k], everything[[k]], np.delete(everything, k))]
    pairs = [(levels[k], versus) for versus, _, others in comparisons for k in others]
    names = pd.DataFrame(pairs, columns=["level", "versus"])
    if classes:
        names = pd.DataFrame({"category": classes}).merge(names, how="cross")
    differences = (
        values[:, others] - values[:, base].mean(axis=1, keepdims=True)
        for values in np.hsplit(against_first(effect.draws), len(classes) or 1)
        for _, base, others in comparisons
    )
    if draws:
        labelled = labelled_effects(np.hstack(list(differences)), names, group(idata, "posterior"))
        return np.exp(labelled) if exponentiate else labelled
    is_heavy = np.resize(effect.is_heavy, len(levels))
    tails = [is_heavy[others] | is_heavy[base].any() for _, base, others in comparisons]
    tables = [
        estimates_with_tails(each, heavy, prob, exponentiate).assign(p_positive=(each > 0).mean(axis=0))
        for each, heavy in zip(differences, cycle(tails))
    ]
    table = pd.concat(tables).set_index(pd.MultiIndex.from_frame(names))
    return as_ratios(table) if exponentiate else table


def level_names(levels: pd.DataFrame) -> list[Any]:
    """One name for each row of `Effect.levels`."""
    if levels.shape[1] == 1:
        return levels.iloc[:, 0].tolist()
    return [":".join(map(str, row)) for row in levels.itertuples(index=False)]


def _levels(name: Any, labels: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(labels, dtype=object)})


def _find_level(levels: list[Any], wanted: Any, factor: Any) -> int:
    texts = [level_label(level) for level in levels]
    if level_label(wanted) not in texts:
        raise ValueError(f"{factor!r} has no level {wanted!r}. Its levels are {listing(levels, 20)}.")
    return texts.index(level_label(wanted))


def _terms(fitted: Fitted, formula: Formula, name: Any) -> tuple[Term, ...]:
    """The terms that a name refers to, also when it is a group of several terms of the same variables."""
    members = fitted.members().get(name)
    if isinstance(name, str) and (terms := formula.match_terms(name)):
        return terms
    if members is None:
        if name not in fitted.labels:
            formula.find_terms(str(name))
        return ()
    terms = tuple(term for term in formula.terms if term.columns[0] in members)
    whole = [j for term in terms for j in term.columns] == members.tolist()
    variables = {variable for term in terms for variable in term.variables}
    return terms if whole and any(set(term.variables) == variables for term in terms) else ()


def _warn_of_interactions(fitted: Fitted, name: Any) -> None:
    if fitted.formula is None or not (named := _terms(fitted, fitted.formula, name)):
        return
    if others := terms_through(fitted.formula, named)[1]:
        warn(
            f"The differences between these levels vary through {listing(term.name for term in others)}, and "
            "these contrasts are their averages. marginal_effects with by= gives them within subgroups.",
            UserWarning,
        )


def _centred(
    fitted: Fitted, positions: np.ndarray, basis: np.ndarray, beta: np.ndarray | None = None
) -> np.ndarray:
    """Measure from the training mean: the intercept absorbs the rest, so the data say little about it."""
    beta = fitted.flat("beta")[..., positions] if beta is None else beta
    return beta @ (basis - fitted.columns.origin[positions]).T


def _curve(idata: InferenceData, fitted: Fitted, name: Any, positions: np.ndarray, x: Any) -> Effect:
    """The effect at the training rows, ordered by the variable from which the group's columns were made."""
    if fitted.term is not None:
        X = read_term(idata, fitted.term).X
    else:
        X = None if (rows := stored_rows(idata)) is None else rows.X
    if X is None:
        raise ValueError(
            "x= needs the training rows, which this result does not hold. Fit by formula, or evaluate the "
            'basis on a grid and multiply it by the draws of idata.posterior["beta"].'
        )
    values = read_vector(x, "x", X.shape[0], None)
    distinct, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    block = as_dense(X[:, positions]).astype(float)
    if not np.allclose(block, block[first][inverse], atol=1e-8):
        raise ValueError(
            f"The columns of {name!r} differ between rows with the same x. Give the variable from which they "
            "were made, in the order of the training rows."
        )
    # Points even in rank follow the data, and points even in value follow the tails.
    even = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], _CURVE_POINTS // 2))
    kept = np.union1d(even, np.linspace(0, len(distinct) - 1, _CURVE_POINTS // 2).astype(int))
    rug = np.sort(values)[np.linspace(0, len(values) - 1, min(len(values), 500)).astype(int)]
    label = getattr(x, "name", None)
    draws = _centred(fitted, positions, block[first[kept]])
    return Effect(
        draws, pd.DataFrame(index=kept), str(name if label in (None, "") else label), distinct[kept], rug
    )
