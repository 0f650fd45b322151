"""Separation as it shows in the draws of a fit without a slab."""

import numpy as np
import xarray as xr

from .._base.labels import listing
from .._base.warnings import warn
from .._preparation.prepared import Prepared
from .._preparation.separation import find_separation
from .draws import Draws

_DRAWS_OF_EACH_CHAIN = 25


def check_draws_for_separation(prepared: Prepared, posterior: xr.Dataset) -> None:
    """Warn if one of a few draws predicts correctly all the rows that the columns can separate."""
    record, family = prepared.record, prepared.record.options.family
    if prepared.rows is None or family.has_scale or prepared.chose_slab or record.options.slab:
        return
    rows = prepared.rows.counted()
    if (found := find_separation(record, rows)) is None:
        return
    step = max(posterior.sizes["draw"] // _DRAWS_OF_EACH_CHAIN, 1)
    draws, margins = Draws.of(family, posterior.isel(draw=slice(None, None, step))), family.margins(rows)
    values = margins.at(draws.linear(rows.X, rows.offset), draws.parameters)
    if not np.all(values[found.growing] > 0, axis=0).any():
        return
    names = "together" if found.columns is None else listing(record.columns[j] for j in found.columns)
    warn(
        f"There is separation: the columns {names} predict y perfectly in some or all rows. The data then do "
        "not bound the coefficients, whose size comes from the prior's tail. Report medians rather than "
        "means, or bound them with slab=2."
    )
