"""The rows over which marginal effects are averaged, and their subgroups."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.labels import Label
from .._data.inputs import aligned_vector
from .._data.rows import Rows, read_offset
from .._design.matrices import as_dense
from .._expressions.frames import as_table, column_names, read_columns
from .._families.table import refuse_idle_row_options
from .._fitted.bases import splines
from .._fitted.columns import Columns
from .._fitted.fitted import read_fitted
from .._formulas.changes import MOST_LEVELS, FormulaRows, Linear
from .._formulas.design import Formula, require_row_wise
from .._formulas.random_terms import RandomTerm
from .._model.options import PRECISION
from .._prediction.new_rows import read_strata, require_offset
from .._preparation.new_design import read_new_design
from .._preparation.record import Record
from .._results.container import InferenceData, group, read_record, required_rows, stored_rows
from .._results.stored_frame import read_row_labels, read_variables
from .column_changes import ColumnRows


@dataclass(frozen=True, eq=False)
class AveragedRows:
    """The rows of `data`, or the training rows that count.

    Attributes:
        variables: What can have an effect: the variables of a formula, or else the columns.
        usual: Those that are reported unless some are named.
        subgroups: The labels of each subgroup.
        shares: Each row's share of each subgroup's weight.
    """

    variables: tuple[Label, ...]
    usual: tuple[Label, ...]
    values: FormulaRows | ColumnRows
    subgroups: pd.DataFrame
    shares: sparse.csc_array


def read_averaged_rows(
    idata: InferenceData,
    record: Record,
    data: Any = None,
    by: Any = None,
    *,
    offset: Any = None,
    strata: Any = None,
    in_sample: bool = False,
    trusted: bool = False,
) -> AveragedRows:
    """Read the rows of `data`, or the training rows if that is None."""
    rows = required_rows(idata, "marginal_effects without data") if data is None else stored_rows(idata)
    rows = None if rows is None else rows.in_float64()
    index = None if rows is None else read_row_labels(group(idata, "constant_data"))
    weights = np.ones(0) if rows is None else training_weights(idata)
    given = _Given(record, rows if data is None else None, data, by, offset, strata)
    if record.formula is None:
        return _of_columns(idata, given, rows, index, weights)
    design = Formula.from_dict(record.formula, trusted)
    training = read_variables(group(idata, "constant_data"), design.variables)
    if training is not None and rows is not None:
        training = design.restore(_with_strata(training, design, record, rows))
    elif data is None:
        raise ValueError("This result does not hold the variables of its rows. Pass the frame as data.")
    return _of_formula(design, given, training, weights, in_sample)


def training_weights(idata: InferenceData) -> np.ndarray:
    """Return what each training row counts for in an average."""
    constant = group(idata, "constant_data")
    factors = [constant[name].to_numpy() for name in ("weights", "trials") if name in constant]
    if read_record(idata).options.weight_type == PRECISION:
        factors = [factor > 0 for factor in factors]  # such a row is one observation
    return np.prod([np.ones(constant.sizes["obs"]), *factors], axis=0)


@dataclass(frozen=True, eq=False)
class _Given:
    """The caller's arguments. `stored` has the training rows, if it is they that are averaged."""

    record: Record
    stored: Rows | None
    data: Any
    by: Any
    offset: Any
    strata: Any

    def offsets(self, index: pd.Index) -> np.ndarray:
        offset = self.stored.offset if self.offset is None and self.stored is not None else self.offset
        require_offset(self.record, offset)
        refuse_idle_row_options(self.record.options.family, offset=offset)
        offset = read_offset(offset, len(index), index)
        return np.zeros(len(index)) if offset is None else offset

    def strata_of(self, index: pd.Index, labels: Any = None) -> np.ndarray:
        if (labels := labels if self.strata is None else self.strata) is not None:
            return read_strata(self.record, labels, len(index), index).astype(int)
        if self.record.strata is None:
            return np.zeros(len(index), int)
        if self.stored is None or self.stored.strata is None:
            raise ValueError(
                "The fit had strata, so pass strata= for data too: a label for each row, or one for all."
            )
        return self.stored.strata.astype(int)

    @property
    def names(self) -> list[Any]:
        """The columns that `by` names."""
        if self.by is None or not isinstance(self.by, list | Hashable):
            return []
        return list(self.by) if isinstance(self.by, list | tuple) else [self.by]

    def labels(self, index: pd.Index, known: dict[Any, Any]) -> pd.DataFrame:
        """The columns of `by`, from the `known` variables or else from `data`."""
        if not len(index):
            raise ValueError("data has no rows.")
        by, labels = self.by, {}
        for name in self.names:
            if name not in known and self.data is None:
                raise ValueError(
                    f"by names {name!r}, which is not a variable of the fit. Pass the frame as data, or give "
                    "by an array or a Series with a label for each row."
                )
            labels[name] = (
                known[name] if name in known else read_columns(self.data, [str(name)])[str(name)].array
            )
        if by is not None and not isinstance(by, list | Hashable):
            if isinstance(by, pd.Series) and by.index.is_unique and index.isin(by.index).all():
                by = by.loc[index]  # it may have rows that the fit dropped
            name = getattr(by, "name", None)
            labels["by" if name in (None, "") else name] = aligned_vector(by, "by", len(index), index)
        return pd.DataFrame(labels, pd.RangeIndex(len(index)))


def _of_columns(
    idata: InferenceData, given: _Given, rows: Rows | None, index: Any, weights: np.ndarray
) -> AveragedRows:
    record, counted = given.record, slice(None) if weights.all() else weights > 0
    known = None if rows is None else rows.X[counted]
    fitted = read_fitted(idata)
    training = fitted.columns if known is None else Columns.of(known, weights=weights[counted])
    if given.stored is None:
        table, counted = read_new_design(given.data, record), slice(None)
        X, weights = table.values, np.ones(table.values.shape[0])
        index = pd.RangeIndex(len(weights)) if table.index is None else table.index
    else:
        X = given.stored.X
    named = {name: X[:, [record.columns.index(name)]] for name in given.names if name in record.columns}
    labels = given.labels(index, {name: _flat(column) for name, column in named.items()})
    parts = X, given.offsets(index), np.empty((len(index), 0)), given.strata_of(index)
    bounded = X if known is None else known
    bounds = np.array([_flat(bounded.min(axis=0)), _flat(bounded.max(axis=0))], float)
    in_splines = {j for own in splines(fitted).values() for j in own}
    values = ColumnRows(record, Linear(*(part[counted] for part in parts)), training, bounds, in_splines)
    usual = tuple(name for name in record.columns if name not in values.references)
    return AveragedRows(record.columns, usual, values, *subgroups_of(labels[counted], weights[counted]))


def _of_formula(
    design: Formula, given: _Given, training: pd.DataFrame | None, weights: np.ndarray, in_sample: bool
) -> AveragedRows:
    computes_offset = given.offset is None and "offset" in design.roles
    strata = list(design.strata_roles.values()) if given.strata is None else []
    expressions = design.expressions(skip=["trials"] if computes_offset else ["trials", "offset"])
    require_row_wise(expressions)
    terms = (*design.terms, *(slope for term in design.random for slope in term.slopes))
    usual = dict.fromkeys(name for term in terms for name in term.variables)
    frame, training = training, None if training is None else training[weights > 0]
    if given.data is not None:
        # The population's effect needs no groupings.
        present = {*column_names(as_table(given.data)), *usual}
        absent = {n for term in design.random for n in term.variables if n not in present and not in_sample}
        frame = design.read(
            given.data, [e for e in (*expressions, *strata) if absent.isdisjoint(e.variables)]
        )
        weights = np.ones(len(frame))
    assert frame is not None
    index, counted = frame.index, weights > 0
    labels = given.labels(index, {name: frame[name].array for name in given.names if name in frame})[counted]
    own = design.random if in_sample else _within_levels(design, frame[counted], labels, training)
    values = FormulaRows(
        design,
        frame[counted],
        None if computes_offset else given.offsets(index)[counted],
        given.strata_of(index, design.strata(frame) if strata and given.data is not None else None)[counted],
        (lambda labels: given.strata_of(labels.index, labels)) if strata else None,
        training,
        frozenset(term.name for term in (*own, *design.without_population)),
    )
    # Strata by the hundred, such as matched sets, are compared only on request.
    few = strata if len(given.record.strata or ()) <= MOST_LEVELS else []
    usual |= dict.fromkeys(name for expression in few for name in expression.variables)
    others = (name for expression in (*expressions, *strata) for name in expression.variables)
    usual_here = tuple(name for name in usual if name in frame)
    variables = tuple(name for name in dict.fromkeys([*usual, *others]) if name in frame)
    return AveragedRows(variables, usual_here, values, *subgroups_of(labels, weights[counted]))


def subgroups_of(labels: pd.DataFrame, weights: np.ndarray) -> tuple[pd.DataFrame, sparse.csc_array]:
    """Return the labels of each subgroup, and each row's share of each subgroup's weight."""
    codes = _codes(labels)
    shares, firsts = weights / np.bincount(codes, weights)[codes], np.unique(codes, return_index=True)[1]
    return labels.iloc[firsts], sparse.csc_array((shares, codes, np.arange(len(codes) + 1)))


def _codes(labels: pd.DataFrame) -> np.ndarray:
    if not labels.shape[1]:
        return np.zeros(len(labels), int)
    return labels.groupby(list(labels), dropna=False, observed=True).ngroup().to_numpy()


def _within_levels(
    design: Formula, frame: pd.DataFrame, labels: pd.DataFrame, training: pd.DataFrame | None
) -> list[RandomTerm]:
    """The random terms whose levels are those of the subgroups, or hold them as a school does its classes."""
    groupings = {term.name: term.grouping_variables for term in design.random}
    groupings = {term: names for term, names in groupings.items() if all(name in frame for name in names)}

    def lie_within(inner: pd.DataFrame, outer: pd.DataFrame) -> bool:
        codes = _codes(inner)
        return len(np.unique(np.column_stack([codes, _codes(outer)]), axis=0)) == codes.max() + 1

    named = {name for name in labels if name in frame}
    for other in (labels[[name]] for name in labels if name not in frame):
        # Labels from outside the formula may be a grouping under another name.
        for own in (frame[names] for names in groupings.values() if _codes(other).any()):
            named.update(own if lie_within(own, other) and lie_within(other, own) else ())
    fixed = {name for term in design.terms for name in term.variables}
    kept = [names for names in groupings.values() if named & set(names) and set(names) <= named | fixed]

    def holds(outer: list[str], inner: list[str]) -> bool:
        return set(outer) <= set(inner) or (
            training is not None and lie_within(training[inner], training[outer])
        )

    own_terms = {term for term, outer in groupings.items() if any(holds(outer, inner) for inner in kept)}
    return [term for term in design.random if term.name in own_terms]


def _with_strata(frame: pd.DataFrame, design: Formula, record: Record, rows: Rows) -> pd.DataFrame:
    """Older files lack the variables of the strata, but a single one is in their labels."""
    expressions = list(design.strata_roles.values())
    if len(expressions) != 1 or not expressions[0].code.isidentifier() or rows.strata is None:
        return frame
    (name,) = expressions[0].variables
    labels = replace(design.variables[name], values=list(record.strata or ())).column()
    return frame if name in frame else frame.assign(**{name: labels.array[rows.strata.astype(int)]})


def _flat(values: Any) -> np.ndarray:
    return np.ravel(as_dense(values))
