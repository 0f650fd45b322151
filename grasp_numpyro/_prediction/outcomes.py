"""The observed outcomes with which predictions are compared."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.inputs import aligned_vector, read_vector, shared_index
from .._data.rows import Rows, read_trials
from .._data.survival import with_survival
from .._families.categories import WithCategories
from .._families.table import refuse_idle_row_options
from .._formulas.design import Formula
from .._preparation.record import Record
from .._results.container import stored_rows
from .._results.imputations import has_observed_response, imputations
from .new_rows import read_strata


def training_outcomes(idata: Any) -> tuple[Rows, np.ndarray]:
    """The training rows, and which of them count and have a response that was not imputed."""
    if (rows := stored_rows(idata)) is None:
        raise ValueError("This result holds only a summary of its training rows. Pass rows as X and y.")
    return rows, rows.counts() & has_observed_response(imputations(idata))


def read_outcomes(record: Record, X: Any, y: Any, given: dict[str, Any], trusted: bool) -> Rows:
    """The responses of new rows as numbers, without a design. `given` has trials, event, entry and strata."""
    family, index = record.options.family, shared_index(X, y, *given.values())
    refuse_idle_row_options(family, **given)
    formula = None if record.formula is None else Formula.from_dict(record.formula, trusted)
    if formula is not None:
        # What the formula reads is in the order of X already.
        y = formula.responses(X).to_numpy() if y is None else y
        read = {
            role: formula.column(role, X).to_numpy()
            for role in ("trials", "event", "entry")
            if role in formula.roles and given[role] is None
        }
        given = given | read | ({"strata": formula.strata(X)} if given["strata"] is None else {})
    if y is None:
        raise ValueError("Pass y, the observed responses of the rows in X.")
    if given["trials"] is None and family.takes_trials:
        raise ValueError("Pass trials, the number of trials in each row of X.")
    is_mapping = isinstance(X, dict) and not hasattr(X, "shape")
    count = len(next(iter(X.values()))) if is_mapping else np.shape(X)[0]
    if isinstance(family, WithCategories):
        y = family.values_of(list(aligned_vector(y, "y", count, index)))
    elif record.labels is not None:
        texts = pd.Series(aligned_vector(y, "y", count, index)).astype(str)
        if not texts.isin(record.labels).all():
            raise ValueError(
                f"y must hold the labels of the fit, {record.labels[0]!r} and {record.labels[1]!r}."
            )
        y = (texts == record.labels[1]).to_numpy()
    trials = read_trials(given["trials"], family, count, index)
    strata = None if given["strata"] is None else read_strata(record, given["strata"], count, index)
    rows = Rows(np.empty((count, 0)), read_vector(y, "y", count, index), trials=trials)
    if family.is_survival:
        if given["event"] is None:
            raise ValueError("Pass event, which says whether each time in y ends in an event.")
        rows, _ = with_survival(rows, index, given["event"], given["entry"], None, record.event_coding)
        rows = replace(rows, strata=strata)
    return rows
