"""Sparse models, found by projecting the posterior onto fewer groups or columns."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.arguments import check_probability, whole_number
from .._base.labels import Label
from .._base.warnings import ConvergenceWarning, warn
from .._fitted.fitted import Fitted, read_fitted
from .._preparation.record import RECORD_KEY
from .._results.composed import read_term
from .._results.container import group, has_group, with_posterior
from .._running.diagnostics import convergence_problems
from .._running.executors import check_executor
from .._selection.candidates import Candidates
from .._selection.search import Step
from .._selection.selection import Selection
from .._selection.submodels import Path, Rule, Submodels
from .validate_search import cross_validation_of, validated

# With more variables than this, checking them all would take longer than the search.
_MOST_CHECKED = 1000
# A bias of this many standard deviations takes a 95% interval's coverage to 94%.
_HARMLESS_SHIFT = 0.3


def select(
    idata: Any,
    *,
    by: Literal["groups", "columns"] = "groups",
    size: int | None = None,
    min_probability: float = 0.1,
    max_size: int = 100,
    max_draws: int = 1000,
    term: str | None = None,
    keep: Any = (),
    folds: Any = None,
    seed: int = 0,
    executor: Any = None,
    progress_bar: bool = True,
) -> Selection:
    """Find a small set of groups or columns that predicts about as well as the whole fit.

    The posterior is projected onto ever larger sets: each gets the coefficients whose predictions at the
    training rows are nearest to the fit's. The intercept, the unpenalized columns and the random effects are
    in all of them, and a formula's interaction enters only after its main effects.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        by: What enters at each step. Without groups the two are the same. With overlapping groups, a column
            is kept if any chosen group holds it.
        size: How many to select, counting those kept, in place of the suggested number.
        min_probability: The suggested size is the least whose model predicts new responses as well as the
            full fit with at least this posterior probability (`p_as_good`). Raise it, towards 0.5, for larger
            models.
        max_size: The size at which the search gives up. Otherwise the path runs five steps past the suggested
            size and at least to 20, unless it reaches a model that can make every prediction of the fit.
        max_draws: The most draws to use where the loss is a deviance, since each takes an iterative solve.
        term: The name of a `linear_term` in a composed model that has several.
        keep: Terms, groups or columns that are in every submodel. An interaction brings its main effects,
            and with `by="groups"` a column brings its group.
        folds: Cross-validate the whole search, on folds given as for `kfold`. The model is fitted again
            without each, and searched again. This measures the selection and does not change it.
        seed: With `folds`, decides the random folds and their draws.
        executor: With `folds`, an executor to run their fits on, as for `kfold`.
        progress_bar: With `folds`, whether to show how many are done.

    Returns:
        The sparse model and the path. `loss` is what a model adds to the mean squared error on new responses,
        or to the mean deviance for a family without σ.

    Warns:
        ConvergenceWarning: If the chains of the fit, or of some folds, have not mixed.
        UserWarning: If no model is good enough, if the selected one has as many coefficients as rows, or
            if it changes the effect of a `treatment`.
    """
    if by not in ("groups", "columns"):
        raise ValueError(f'by must be "groups" or "columns", but is {by!r}.')
    check_probability(min_probability, "min_probability")
    check_executor(executor)
    size = None if size is None else whole_number(size, "size", least=0)
    limits = whole_number(max_size, "max_size", least=1), whole_number(max_draws, "max_draws", least=1)
    rule, fitted = Rule(by, size, min_probability, *limits), read_fitted(idata, term)
    if not fitted.has_design:
        raise ValueError("select needs the design, which coefficients() does not see. Use linear_term().")
    candidates = Candidates(fitted, by, keep)
    if size is not None and size > len(candidates):
        raise ValueError(f"size is {size}, but there are only {len(candidates)} penalized {by}.")
    setup = None if folds is None else cross_validation_of(idata, fitted, folds, seed)
    _warn_if_unmixed(idata, fitted)

    submodels = Submodels(idata, fitted, candidates, rule)
    path = submodels.path()
    _warn_of_choice(path, rule, fitted)
    draws, names = submodels.project(path.chosen), candidates.names
    _warn_of_confounding(fitted, draws["beta"])
    left_out = np.setdiff1d(np.arange(len(fitted.labels)), path.chosen.positions)
    selection = Selection(
        by,
        [names[c] for c in path.chosen.chosen],
        None if path.suggested is None else len(path.suggested.chosen),
        _path_table(path.steps, names),
        *_mean_coefficients(draws, fitted),
        None if fitted.record is None else _projected_result(idata, submodels, draws, path.chosen),
        _spare=tuple(fitted.labels[j] for j in left_out) if fitted.formula is None else (),
        _loss_name="mean squared error" if submodels.is_squared else "mean deviance",
    )
    return (
        selection if setup is None else validated(selection, setup, candidates, rule, executor, progress_bar)
    )


def _warn_if_unmixed(idata: Any, fitted: Fitted) -> None:
    posterior = group(idata, "posterior")
    sizes = {name: int(np.prod(values.shape[2:])) for name, values in posterior.data_vars.items()}
    if sum(sizes.values()) > _MOST_CHECKED:
        # What a selection rests on: the largest effects, and the variables that all columns share.
        name = "beta" if fitted.term is None else read_term(idata, fitted.term).sites["beta"]
        columns = fitted.columns
        effects = np.abs(fitted.flat("beta").mean(axis=0)) * np.hypot(
            columns.spread, columns.origin - columns.shift
        )
        largest = np.argsort(-effects.reshape(-1, len(fitted.labels)).max(axis=0))[: _MOST_CHECKED // 2]
        small = [other for other, size in sizes.items() if size <= _MOST_CHECKED // 10 and other != name]
        posterior = posterior[[name, *small]].isel({posterior[name].dims[-1]: np.sort(largest)})
    settings = {} if fitted.record is None else fitted.record.settings
    problems = convergence_problems(
        posterior,
        group(idata, "sample_stats") if has_group(idata, "sample_stats") else None,
        sampler=settings.get("sampler", "auto"),
        target_ess=settings.get("target_ess"),
        from_fit=fitted.record is not None,
    )
    if problems:
        warn(f"The selection rests on a fit that has not converged. {' '.join(problems)}", ConvergenceWarning)


def _warn_of_choice(path: Path, rule: Rule, fitted: Fitted) -> None:
    size = len(path.chosen.chosen)
    if rule.size is None and path.suggested is None:
        warn(
            f"No model of up to {size} {rule.by} predicts as well as the full fit. Raise max_size.",
            UserWarning,
        )
    if rule.size is not None and size > rule.size:
        warn(
            f"size is {rule.size}, but it counts the {size} {rule.by} that are kept. The model has those.",
            UserWarning,
        )
    rows = len(fitted.columns.ones) if fitted.record is None else fitted.record.rows
    trials = None if fitted.response is None else fitted.response.trials
    if path.chosen.rank >= rows * (1 if trials is None else trials.mean()):
        advice = 'Pass by="columns" or a smaller size.' if rule.by == "groups" else "Pass a smaller size."
        warn(
            f"The selected model is saturated: with as many coefficients as rows ({rows:g}) it can match any "
            f"fit at those rows, so its loss says nothing of new ones. {advice}",
            UserWarning,
        )


def _warn_of_confounding(fitted: Fitted, projected: np.ndarray) -> None:
    """A column that is left out hands its effect to those that stay, a treatment among them."""
    if fitted.record is None or (treatment := fitted.record.options.treatment) is None:
        return
    centred = map(fitted.products.from_user, (fitted.flat("beta"), projected))
    full, projected = (beta[..., list(treatment.columns)] for beta in centred)
    shift = np.max(np.abs(projected.mean(axis=0) - full.mean(axis=0)) / full.std(axis=0))
    if shift > _HARMLESS_SHIFT:
        warn(
            f"In the selected model the treatment's coefficient has moved by {shift:.1f} posterior standard "
            "deviations, since it stands in for columns that were left out. Use this model to predict, and "
            "report the treatment's effect from the full fit.",
            UserWarning,
        )


def _path_table(steps: list[Step], names: list[Label]) -> pd.DataFrame:
    loss = np.array([step.score.loss for step in steps])
    index = pd.RangeIndex(len(steps[0].chosen), len(steps[-1].chosen) + 1, name="size")
    table = {
        "entered": pd.Series([None, *(names[step.chosen[-1]] for step in steps[1:])], index, object),
        "columns": [len(step.positions) for step in steps],
        "loss": loss,
        "recovered": 1 - loss / loss[0] if loss[0] > 0 else 1.0,
        "p_as_good": [step.score.p_as_good for step in steps],
    }
    return pd.DataFrame(table, index)


def _mean_coefficients(draws: dict[str, np.ndarray], fitted: Fitted) -> tuple[Any, Any]:
    beta, intercept = draws["beta"].mean(axis=0), draws["intercept"].mean(axis=0)
    labels = pd.Index(fitted.labels, name="coef")
    if fitted.family is None or not fitted.family.predictor_shape:
        return pd.Series(beta, labels, name="beta"), float(intercept)
    classes = pd.Index(fitted.family.categories, name="category")
    return pd.DataFrame(beta.T, labels, classes), pd.Series(intercept, classes, name="intercept")


def _projected_result(idata: Any, submodels: Submodels, draws: dict[str, np.ndarray], step: Step) -> Any:
    posterior, record, design = submodels.posterior(draws), submodels.fitted.record, submodels.fitted.formula
    if record is not None and design is not None:
        used = set(step.positions.tolist())
        left_out = tuple(k for k, term in enumerate(design.terms) if used.isdisjoint(term.columns))
        record = replace(record, formula=replace(design, left_out=left_out).to_dict())
        posterior = posterior.assign_attrs({RECORD_KEY: record.to_json()})
    return with_posterior(idata, posterior)
