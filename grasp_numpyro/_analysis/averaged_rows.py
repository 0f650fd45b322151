"""The rows over which marginal effects are averaged, and their subgroups."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import Label
from .._data.inputs import aligned_vector
from .._data.new_design import read_new_design
from .._data.record import Record
from .._data.rows import read_offset
from .._families.table import refuse_idle_row_options
from .._formulas.changes import FormulaRows, Linear
from .._formulas.design import Design, require_row_wise
from .._formulas.frames import read_columns
from .._results.container import InferenceData, group, required_rows
from .._results.stored_frame import read_row_labels, read_variables
from .new_rows import read_strata, require_offset


@dataclass(frozen=True, eq=False)
class AveragedRows:
    """The training rows, or those of `data`.

    Attributes:
        variables: What can have an effect: the variables of a formula's terms, or else the columns.
        values: The rows as a formula's variables, or else as a design.
    """

    variables: tuple[Label, ...]
    values: FormulaRows | Linear
    index: pd.Index
    weights: np.ndarray
    data: Any
    strata: np.ndarray

    def subgroups(self, by: Any) -> tuple[pd.DataFrame, sparse.csc_array]:
        """Return the labels of each subgroup, and each row's share of each subgroup's weight."""
        counted = np.flatnonzero(self.weights > 0)
        labels = pd.DataFrame(self._labels(by), pd.RangeIndex(len(self.index))).iloc[counted]
        codes = np.zeros(len(labels), int)
        if labels.shape[1]:
            codes = labels.groupby(list(labels), dropna=False, observed=True).ngroup().to_numpy()
        weights, firsts = self.weights[counted], np.unique(codes, return_index=True)[1]
        shares = weights / np.bincount(codes, weights)[codes]
        return labels.iloc[firsts], sparse.csc_array(
            (shares, (codes, counted)), (len(firsts), len(self.index))
        )

    def _labels(self, by: Any) -> dict[Any, Any]:
        if by is None:
            return {}
        if isinstance(by, list | Hashable):
            return {name: self._column(name) for name in (by if isinstance(by, list | tuple) else [by])}
        if isinstance(by, pd.Series) and by.index.is_unique and self.index.isin(by.index).all():
            by = by.loc[self.index]  # it may have rows that the fit dropped
        name = getattr(by, "name", None)
        return {"by" if name in (None, "") else name: aligned_vector(by, "by", len(self.index), self.index)}

    def _column(self, name: Any) -> Any:
        if isinstance(self.values, FormulaRows) and name in self.values.frame:
            return self.values.frame[name].array
        if name in self.variables and isinstance(self.values, Linear):
            column = self.values.X[:, [self.variables.index(name)]]
            return np.ravel(column.toarray() if sparse.issparse(column) else column)
        if self.data is None:
            raise ValueError(
                f"by names {name!r}, which is not a variable of the fit. Pass the frame as data, or give by "
                "an array or a Series with a label for each row."
            )
        return read_columns(self.data, [str(name)])[str(name)].array


def read_averaged_rows(
    idata: InferenceData, record: Record, data: Any, offset: Any, strata: Any, trusted: bool
) -> AveragedRows:
    """Read the rows of `data`, or the training rows if that is None."""
    constant = group(idata, "constant_data")
    design = None if record.formula is None else Design.from_dict(record.formula, trusted)
    computes_offset = offset is None and design is not None and "offset" in design.roles
    training = None
    if design is not None:
        expressions = design.expressions(skip=["trials"] if computes_offset else ["trials", "offset"])
        require_row_wise(expressions)
        training = read_variables(constant, design.variables)
        training = None if training is None else design.restore(training)

    values: Any
    factors, stored_strata = [], None
    if data is None:
        rows, index = required_rows(idata, "marginal_effects without data"), read_row_labels(constant)
        if (values := rows.X if design is None else training) is None:
            raise ValueError("This result does not hold the variables of its rows. Pass the frame as data.")
        stored_strata = rows.strata
        factors = [part for part in (rows.weights, rows.trials) if part is not None]
        offset = rows.offset if offset is None and not computes_offset else offset
    elif design is None:
        table = read_new_design(data, record)
        values, index = (
            table.values,
            pd.RangeIndex(table.values.shape[0]) if table.index is None else table.index,
        )
    else:
        values = design.read(data, expressions)
        index = values.index
        strata = design.strata(data) if strata is None else strata
    if not len(index):
        raise ValueError("data has no rows.")
    if not computes_offset:
        require_offset(record, offset)
        refuse_idle_row_options(record.options.family, offset=offset)
        offset = read_offset(0.0 if offset is None else offset, len(index), index)

    strata = stored_strata if strata is None else read_strata(record, strata, len(index), index)
    if strata is None and record.strata is not None:
        raise ValueError(
            "The fit had strata, so pass strata= for data too: a label for each row, or one for all."
        )
    strata = np.zeros(len(index), int) if strata is None else strata.astype(int)
    weights = np.prod([np.ones(len(index)), *factors], axis=0)
    if design is None:
        return AveragedRows(record.columns, Linear(values, offset), index, weights, data, strata)
    terms = (*design.terms, *(slope for term in design.random for slope in term.slopes))
    variables = tuple(dict.fromkeys(name for term in terms for name in term.variables))
    return AveragedRows(
        variables, FormulaRows(design, values, offset, training), index, weights, data, strata
    )
