"""Training rows of weight 0, which may have levels that the fit has not seen."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._base.warnings import held_warnings
from .._data.rows import Rows
from .._formulas.design import Formula
from .._formulas.rows import Unseen
from .._results.container import InferenceData, group
from .._results.stored_frame import read_variables


def unseen_levels(idata: InferenceData, formula: Formula | None, rows: Rows) -> list[Unseen]:
    """Return the levels that only rows of weight 0 have. Such a row is 0 in every column of that term."""
    if formula is None or not len(others := np.flatnonzero(~rows.counts())):
        return []
    X = sparse.csc_array(rows.X[others] != 0)
    is_blank = np.zeros(len(others), bool)
    for term in formula.used_terms:
        if term.categorical and not term.unpenalized:
            is_blank |= X[:, term.columns.start : term.columns.stop].sum(axis=1) == 0
    if (
        not is_blank.any()
        or (frame := read_variables(group(idata, "constant_data"), formula.variables)) is None
    ):
        return []
    blank = others[is_blank]
    with held_warnings():
        encoded = formula.evaluate(formula.restore(frame.iloc[blank]), "prior", skip=("offset", "trials"))
    return [replace(level, rows=blank[level.rows]) for level in encoded.unseen]
