"""Separation as it shows in the draws, for designs too wide to be searched before sampling."""

import xarray as xr

from .._data.record import Record
from .._data.rows import Rows
from .._data.separation import MAX_SEARCHED_COLUMNS, warn_of_separation
from .draws import Draws


def check_draws_for_separation(record: Record, rows: Rows, posterior: xr.Dataset) -> None:
    """Warn if one of a few draws classifies every row of a binary or binomial response correctly."""
    family = record.options.family
    if not family.is_proportion or len(record.columns) <= MAX_SEARCHED_COLUMNS:
        return
    some = posterior.isel(draw=slice(None, None, max(posterior.sizes["draw"] // 8, 1)))
    rows = rows.counted()
    eta = Draws.of(family, some).linear(rows.X, None)
    if (family.separation_signs(rows.y, rows.trials)[:, None] * eta > 0).all(axis=0).any():
        warn_of_separation("the columns together predict")
