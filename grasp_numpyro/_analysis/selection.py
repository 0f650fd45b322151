"""Sparse models, found by projecting the posterior onto fewer groups or columns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._base.arguments import check_probability, whole_number
from .._base.labels import Label, listing
from .._base.warnings import warn
from .._families.location_scale import LocationScale
from .._results.container import group, with_posterior
from .fitted import Fitted, read_fitted, thinned, thinning
from .plot_path import plot_path
from .predict import predict
from .projection import DevianceProjector, Projected, Projector, SquaredProjector
from .search import Search, Step
from .tables import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What `select` returns: a sparse model and the path that led to it.

    Attributes:
        by: "groups" or "columns".
        selected: The names of the chosen groups or columns, in their order of entry.
        suggested_size: The least size that may predict as well as the full fit; None if the path has none.
        path: A row for each size: what `entered`, the number of `columns` in the model, its `loss` against
            the full fit, the share of the empty model's loss that it has `recovered`, and `p_as_good`.
        coefficients: The mean of the projected coefficients, for all columns: exactly 0 for those left out.
        intercept: The mean of the projected intercept. For a composed term, what the columns that were left
            out added on average.
        idata: The projected draws as a result that `predict`, `summary`, the plots and `save` take. Their
            intervals do not allow for the selection. None for a composed term.
    """

    by: str
    selected: list[Label]
    suggested_size: int | None
    path: pd.DataFrame
    coefficients: pd.Series
    intercept: float
    idata: Any
    _spare: tuple[Label, ...] = field(kw_only=True)
    _loss_name: str = field(kw_only=True)

    def predict(self, X: Any, **options: Any) -> pd.DataFrame:
        """Predict from the sparse model, with the options of `predict`.

        A pandas frame need not have the columns that were left out, unless the fit came from a formula.
        """
        if self.idata is None:
            raise ValueError(
                "A composed model's prediction depends on its other parts. The sparse term is "
                "selection.intercept + X @ selection.coefficients."
            )
        if isinstance(X, pd.DataFrame) and (
            absent := [name for name in self._spare if name not in X.columns]
        ):
            X = X.reindex(columns=[*X.columns, *absent], fill_value=0.0)
        return predict(self.idata, X, **options)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the loss at each size on `ax`, or on new axes, and return them."""
        return plot_path(self.path, len(self.selected), self.suggested_size, self._loss_name, ax)

    def __repr__(self) -> str:
        return f"{self._headline()}\n\n{as_text(self.path)}"

    def _repr_html_(self) -> str:
        return as_html(self.path, self._headline())

    def _headline(self) -> str:
        names = listing(self.selected, 10) or "none"
        return (
            f"Selected {self.by}: {names} (size {len(self.selected)}, suggested size {self.suggested_size})"
        )


def select(
    idata: Any,
    *,
    by: Literal["groups", "columns"] = "groups",
    size: int | None = None,
    min_probability: float = 0.1,
    max_size: int = 100,
    max_draws: int = 1000,
    term: str | None = None,
) -> Selection:
    """Find a small set of groups or columns that predicts about as well as the whole fit.

    The posterior is projected onto ever larger sets: each gets the coefficients whose predictions at the
    training rows are nearest to the fit's. The intercept and the unpenalized columns are always kept.

    Args:
        idata: A result of `fit`, `fit_formula`, `load` or `to_inference_data`.
        by: What enters at each step. Without groups the two are the same. With overlapping groups, a column
            is kept if any chosen group holds it.
        size: How many to keep, in place of the suggested number.
        min_probability: The suggested size is the least whose model predicts new responses as well as the
            full fit with at least this posterior probability (`p_as_good`). Raise it, towards 0.5, for larger
            models.
        max_size: The size at which the search gives up. Otherwise the path runs five steps past the suggested
            size, and at least to 20.
        max_draws: The most draws to use for binary and count responses, where each takes an iterative solve.
        term: The name of a `linear_term` in a composed model that has several.

    Returns:
        The sparse model and the path. `loss` is what a model adds to the mean squared error on new responses,
        or to the mean deviance if they are binary or counts.
    """
    if by not in ("groups", "columns"):
        raise ValueError(f'by must be "groups" or "columns", but is {by!r}.')
    check_probability(min_probability, "min_probability")
    max_size = whole_number(max_size, "max_size", least=1)
    max_draws = whole_number(max_draws, "max_draws", least=1)
    fitted = read_fitted(idata, term)
    if not fitted.has_design:
        raise ValueError("select needs the design, which coefficients() does not see. Use linear_term().")
    candidates = fitted.penalized_members() if by == "groups" else fitted.penalized_columns()
    if size is not None:
        size = whole_number(size, "size", least=0)
        if size > len(candidates):
            raise ValueError(f"size is {size}, but there are only {len(candidates)} penalized {by}.")

    squared = fitted.family is None or fitted.family.has_scale
    kept_draws = slice(None) if squared else thinning(fitted, max_draws)
    fitted = fitted if squared else thinned(fitted, max_draws)
    projector = _projector(fitted)
    search = Search(projector, list(candidates.values()), np.array(fitted.unpenalized, int), min_probability)
    steps = search.path(size or 0, max(max_size, size or 0))
    suggested = next((k for k, step in enumerate(steps) if search.acceptable(step)), None)
    if size is None and suggested is None:
        warn(
            f"No model of up to {max_size} {by} predicts as well as the full fit. Raise max_size.",
            UserWarning,
        )
    chosen = steps[next(k for k in (size, suggested, -1) if k is not None)]

    names = list(candidates)
    projected = projector.project(chosen.positions)
    intercept = projected.level - projected.beta @ projector.columns.origin
    left_out = np.setdiff1d(np.arange(len(fitted.labels)), chosen.positions)
    return Selection(
        by,
        [names[c] for c in chosen.chosen],
        suggested,
        _path_table(steps, names),
        pd.Series(projected.beta.mean(axis=0), pd.Index(fitted.labels, name="coef"), name="beta"),
        float(intercept.mean()),
        None if fitted.family is None else _projected_result(idata, fitted, kept_draws, projected, intercept),
        _spare=tuple(fitted.labels[j] for j in left_out) if fitted.named and fitted.formula is None else (),
        _loss_name="mean squared error" if squared else "mean deviance",
    )


def _projector(fitted: Fitted) -> Projector:
    # A composed model is taken to have an intercept of its own, or a column's mean would pass for signal.
    has_intercept = "intercept" in fitted.draws or fitted.family is None
    columns = fitted.columns if has_intercept else fitted.columns.from_zero()
    family, beta, parameters = fitted.family, fitted.flat("beta"), fitted.parameters()
    if family is None or isinstance(family, LocationScale):
        return SquaredProjector(columns.compact, beta, fitted.level(columns), family, parameters)
    columns = columns.reweighted(fitted.trials)
    offset = np.broadcast_to(fitted.offset, columns.ones.shape)
    return DevianceProjector(columns, beta, fitted.level(columns), offset, family, parameters)


def _path_table(steps: list[Step], names: list[Label]) -> pd.DataFrame:
    loss = np.array([step.score.loss for step in steps])
    index = pd.RangeIndex(len(steps), name="size")
    table = {
        "entered": pd.Series([None, *(names[step.chosen[-1]] for step in steps[1:])], index, object),
        "columns": [len(step.positions) for step in steps],
        "loss": loss,
        "recovered": 1 - loss / loss[0] if loss[0] > 0 else 1.0,
        "p_as_good": [step.score.p_as_good for step in steps],
    }
    return pd.DataFrame(table, index)


def _projected_result(
    idata: Any, fitted: Fitted, kept_draws: slice, projected: Projected, intercept: np.ndarray
) -> Any:
    draws = {"beta": projected.beta, "intercept": intercept, **projected.parameters}
    roles = [role for role in draws if role in fitted.draws]
    posterior = group(idata, "posterior")[roles].isel(draw=kept_draws).transpose("chain", "draw", ...)
    data = {role: draws[role].reshape(posterior[role].shape) for role in roles}
    return with_posterior(idata, posterior.copy(data=data))
