"""The rows to predict, from a design or through the fit's formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label
from .._data.inputs import Matrix, shared_index
from .._data.rows import read_offset, read_trials, read_weights
from .._data.survival import read_new_strata
from .._expressions.frames import as_table, column_names, read_columns
from .._expressions.undefined import UndefinedRows
from .._families.table import refuse_idle_row_options
from .._formulas.design import Formula, require_row_wise
from .._formulas.origins import centred_levels
from .._formulas.rows import Unseen
from .._model.options import PRECISION
from .._preparation.new_design import read_new_design
from .._preparation.record import Record
from .._results.container import InferenceData, group, required_rows
from .._results.stored_frame import read_row_labels
from .uncounted_rows import unseen_levels


@dataclass(frozen=True, eq=False)
class NewRows:
    """Checked rows. `design` makes a stretch of them, so that a formula's matrix is never held whole."""

    index: pd.Index
    design: Callable[[slice], Matrix]
    offset: np.ndarray | None
    trials: np.ndarray | None
    unseen: Sequence[Unseen] = ()
    strata: np.ndarray | None = None
    precisions: np.ndarray | None = None

    def strata_of(self, chunk: slice) -> np.ndarray:
        """The position of these rows' strata among those of the fit. Without strata it is 0."""
        return (
            np.zeros(len(self.index[chunk]), int) if self.strata is None else self.strata[chunk].astype(int)
        )


def training_rows(
    idata: InferenceData,
    record: Record,
    formula: Formula | None,
    offset: Any,
    trials: Any,
    strata: Any = None,
) -> NewRows:
    """Return the rows of the fit, with their own offset, trials and strata unless others are given."""
    rows, index = (
        required_rows(idata, "A prediction without X"),
        read_row_labels(group(idata, "constant_data")),
    )
    offset = rows.offset if offset is None else read_offset(offset, len(index), index)
    trials = rows.trials if trials is None else read_trials(trials, record.options.family, len(index), index)
    refuse_idle_row_options(record.options.family, offset=offset)
    strata = rows.strata if strata is None else read_strata(record, strata, len(index), index)
    unseen = centred_levels(unseen_levels(idata, formula, rows), record.scaling.products, len(record.columns))
    return NewRows(
        index, rows.X.__getitem__, offset, trials, unseen, strata, record.options.precisions(rows.weights)
    )


def read_new_rows(
    record: Record,
    formula: Formula | None,
    X: Any,
    offset: Any,
    trials: Any,
    strata: Any = None,
    *,
    kind: str,
    new_levels: str,
) -> NewRows:
    """Read X, and the offset, trials and strata that go with it."""
    needs_strata = record.strata is not None and kind in ("survival", "response")
    unseen: Sequence[Unseen]
    if formula is None:
        table = read_new_design(X, record)
        index = shared_index(offset, trials) if table.index is None else table.index
        count, design, unseen = table.values.shape[0], table.values.__getitem__, []
    else:
        skip = ["offset"] * (offset is not None) + ["trials"] * (trials is not None or kind == "linear")
        encoded = formula.encode(X, new_levels, skip)
        offset = encoded.offset if offset is None else offset
        trials = encoded.trials if trials is None else trials
        strata = formula.strata(X) if strata is None and needs_strata else strata
        index = shared_index(X, offset, trials)
        count = len(encoded)
        unseen = centred_levels(encoded.unseen, record.scaling.products, len(record.columns))
        design = encoded.sparse_matrix if formula.is_sparse(1) else lambda r: encoded.matrix(r.start, r.stop)

    family = record.options.family
    require_offset(record, offset)
    refuse_idle_row_options(family, offset=offset)
    if strata is None and needs_strata:
        raise ValueError(
            "The fit had strata, so pass strata= for these rows too: a label for each, or one for all."
        )
    if trials is None and family.takes_trials and kind == "response":
        raise ValueError(f'kind="response" needs trials= for the {family.name} family.')
    offset, trials = read_offset(offset, count, index), read_trials(trials, family, count, index)
    if strata is not None:
        strata = read_strata(record, strata, count, index)
    elif record.strata is not None and kind == "mean":
        strata = _known_strata(record.strata, formula, X, count)
    return NewRows(pd.RangeIndex(count) if index is None else index, design, offset, trials, unseen, strata)


def _known_strata(known: Sequence[Label], formula: Formula | None, X: Any, count: int) -> np.ndarray:
    """The strata that a frame holds. One that is absent, missing or new is −1."""
    strata, roles = np.full(count, -1), {} if formula is None else formula.roles
    needed = {name for role in roles if role.startswith("strata") for name in roles[role].variables}
    if formula is None or not needed or not needed <= set(column_names(as_table(X))):
        return strata
    frame = read_columns(X, sorted(needed)).reset_index(drop=True)
    while len(frame):
        try:
            strata[frame.index] = read_new_strata(
                formula.strata(frame), known, len(frame), frame.index, False
            )
            break
        except UndefinedRows as error:
            frame = frame[:0] if error.rows is None else frame[~error.rows]
    return strata


def with_precisions(
    rows: NewRows, record: Record, formula: Formula | None, X: Any, weights: Any, kind: str
) -> NewRows:
    """Add the precisions that the rows' noise needs: `weights`, those of training, or a formula's in X."""
    if record.options.weight_type != PRECISION and weights is not None:
        raise ValueError(f'weights is only for a fit with weight_type="{PRECISION}". Leave it out.')
    is_needed = record.options.weight_type == PRECISION and kind == "response" and rows.precisions is None
    if weights is None and is_needed:
        role = None if formula is None else formula.roles.get("weights")
        if formula is None or role is None or not set(role.variables) <= set(column_names(as_table(X))):
            raise ValueError(
                "The noise of a new response depends on its precision, so pass weights= for these rows too. "
                f"Those of training average {record.options.mean_precision:.4g}."
            )
        require_row_wise([role])
        weights = formula.column("weights", X).to_numpy()
    if weights is None:
        return rows
    index = rows.index if X is None or isinstance(X, pd.DataFrame | pd.Series) else None
    return replace(rows, precisions=read_weights(weights, len(rows.index), index))


def read_strata(record: Record, strata: Any, count: int, index: pd.Index | None) -> np.ndarray:
    """Return the position of each row's stratum among those of the fit."""
    if record.strata is None:
        raise ValueError("The fit had no strata, so leave strata out.")
    return read_new_strata(strata, record.strata, count, index)


def require_offset(record: Record, offset: Any) -> None:
    """Refuse new rows that lack the offset of the fit."""
    if offset is None and record.has_offset:
        raise ValueError("The fit had an offset, so pass offset= for these rows too, or offset=0 for none.")
