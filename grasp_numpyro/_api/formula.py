"""Fitting a formula to a data frame."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any, Literal

from .._formulas.imputed import imputed_frames
from .._preparation.prepare import prepare
from .._results.container import InferenceData
from .._running.settings import Settings
from .._upgrades.checkpoints import as_it_began
from .arguments import Inputs, from_formula, refuse_unknown, split
from .imputed import fit_imputed
from .sampling import sample_posterior


def fit_formula(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    unpenalized: str | Iterable[str] | Mapping[str, Any] = (),
    treatment: str | Iterable[str] | None = None,
    missing: Literal["error", "drop"] = "error",
    **options: Any,
) -> InferenceData:
    """Fit a regression that is written as a formula, with each term as a group.

    A factor gets a column for every level, and a spline one for each basis function. Levels, knots and means
    are stored with the result, so `predict` takes a new frame, also after `save` and `load`. This needs the
    `formula` extra.

    Args:
        formula: In formulaic's notation, such as `"y ~ region + bs(age, df=8) + dose:sex"`. Names with
            spaces or signs go in backticks. It may call functions that are defined where you call this.
            Random effects are written as in lme4, such as `(1 | clinic)` and `(time | patient)`.
        data: A pandas, polars or Dask data frame, or a mapping of columns. With a list of imputed frames,
            each gets `num_chains` chains under one design, and the result pools their draws.
        groups: `{name: [terms]}` merges terms into one group; the other terms stay groups of their own.
            `Groups.from_members` with terms as members gives overlapping groups, a list gives one label for
            each term, and `False` fits without groups.
        unpenalized: Terms that get a flat prior. A factor among them has its first level as the reference.
            `{term: distribution}` gives each of a term's coefficients that prior instead.
        treatment: The term or variable whose effect is wanted, as for `fit`. Numbers in its interactions are
            measured from their means, so that effects by subgroup do not depend on their coding.
        missing: Whether rows with a missing value are an `"error"`, or to `"drop"` them with a warning.
        **options: Any other option of `fit`. `weights`, `offset` and `trials` may be a column's name or an
            expression such as `"log(exposure)"`; `predict` then reads the last two from its frame.

    Returns:
        The same as `fit`, with coefficients labelled like `region[Ohio]`.

    Examples:
        >>> idata = fit_formula("y ~ region + bs(age, df=8)", frame)  # doctest: +SKIP
        >>> predict(idata, new_frame)  # doctest: +SKIP
    """
    log_likelihood = options.pop("log_likelihood", None)
    run, model = split(options, (setting.name for setting in fields(Settings)))
    refuse_unknown(model, "fit_formula")
    model |= {"groups": groups, "unpenalized": unpenalized, "treatment": treatment, "missing": missing}
    read: Callable[..., Inputs] = partial(from_formula, formula, **model)
    frames = imputed_frames(data)
    if len(frames) > 1:
        return fit_imputed(read, frames, run, log_likelihood)
    settings = Settings(**run)
    with as_it_began(settings.checkpoint):
        inputs = read(frames[0])
        return sample_posterior(prepare(inputs.data, inputs.options), settings, log_likelihood)
