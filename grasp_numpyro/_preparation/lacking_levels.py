"""Levels that some imputed frames have and others lack."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .._base.revisions import revised
from .._data.regression_data import RegressionData
from .._model.options import ModelOptions
from .aliasing import warn_of_aliased
from .prepare import prepare
from .prepared import Prepared
from .standardize import warn_of_constant_columns


def prepare_together(frames: Iterable[tuple[RegressionData, ModelOptions]]) -> list[Prepared]:
    """Prepare imputed frames, in each of which a level that only the others have is a new one."""
    fits = with_lacking_levels([prepare(data, options, is_fold=True) for data, options in frames])
    for fit in fits:
        warn_of_constant_columns(fit.record)
        warn_of_aliased(fit.record)
    return fits


@revised
def with_lacking_levels(fits: Sequence[Prepared]) -> list[Prepared]:
    """Keep the draws of each column that is all 0 in one frame but varies in another, in that one's units.

    The sampler draws such a coefficient from its prior. Reported as 0, like that of a constant column, it
    would make the pooled posterior sure of an effect that this frame says nothing of.
    """
    scales = np.array([each.record.scaling.scale for each in fits])
    varies = np.array([~np.isin(np.arange(scales.shape[1]), each.record.constant) for each in fits])
    typical = (scales * varies).sum(axis=0) / np.maximum(varies.sum(axis=0), 1)

    def mended(fit: Prepared, scale: np.ndarray, is_candidate: np.ndarray) -> Prepared:
        if not is_candidate.any() or fit.rows is None:
            return fit
        record = fit.record
        is_lacking = is_candidate & (
            abs(record.scaling.products.columns(fit.rows.counted().X)).sum(axis=0) == 0
        )
        scaling = replace(record.scaling, scale=tuple(np.where(is_lacking, typical, scale).tolist()))
        constant = tuple(j for j in record.constant if not is_lacking[j])
        lacking = tuple(np.flatnonzero(is_lacking).tolist())
        return replace(fit, record=replace(record, scaling=scaling, constant=constant, lacking=lacking))

    return list(map(mended, fits, scales, ~varies & varies.any(axis=0)))
