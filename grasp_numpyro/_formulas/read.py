"""From a formula and a data frame to `RegressionData`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._data.dask import require_dask_suffices
from .._data.frames import has_arbitrary_categories
from .._data.inputs import aligned_vector, is_dask
from .._data.read import read_in_memory, read_summary
from .._data.regression_data import RegressionData, TrainingFrame
from .._data.rows import ROW_OPTIONS
from .._data.totals import MOST_COLUMNS, warn_of_totals
from .._expressions.frames import (
    as_table,
    column_names,
    kind_of,
    level_label,
    read_columns,
    refuse_disguised_text,
)
from .._families.base import Family
from .._families.categories import WithCategories
from .._families.table import family_choices, refuse_idle_row_options
from .counts import Weighting
from .design import Formula
from .groups import term_list
from .learn import TrainingRows, learn_design, report_dropped, training_rows
from .parse import ParsedFormula, read_formula
from .partitions import read_partitions, read_remote_partitions


class FormulaData(NamedTuple):
    """The data that a formula makes, its terms, and whether it has an intercept.

    `kept` marks the rows of a frame in memory that are in `data`, and is None for a Dask frame.
    """

    data: RegressionData
    design: Formula
    intercept: bool
    kept: np.ndarray | None


def read_formula_data(
    formula: str,
    frame: Any,
    family: Family,
    by_row: dict[str, Any],
    *,
    unpenalized: Any,
    treatment: Sequence[str] = (),
    intercept: bool | None,
    missing: str,
    relative_weights: bool = False,
    learn: Callable[[ParsedFormula, Any], Formula] = learn_design,
) -> FormulaData:
    """Evaluate a formula on a frame. `by_row` holds any weights and the like, as values or as text.

    Knots and centres count the weights, or with `relative_weights` only their ratios.
    """
    keeps_order = not has_arbitrary_categories(frame)
    frame = frame if is_dask(frame) else as_table(frame)
    parsed = read_formula(
        formula,
        column_names(frame),
        options={role: by_row[role] for role in ROW_OPTIONS if isinstance(by_row.get(role), str)},
        unpenalized=term_list(unpenalized, "unpenalized"),
        intercept=intercept,
        missing=missing,
        is_survival=family.is_survival,
    )
    refuse_idle_row_options(family, **parsed.roles)
    if not family.has_intercept:
        # Cutpoints and a baseline hazard span the constant, so unpenalized factors need their references.
        parsed = replace(parsed, intercept=True)
    given = {role: values for role, values in by_row.items() if not isinstance(values, str | None)}
    priors = unpenalized if isinstance(unpenalized, Mapping) else {}
    with_priors = tuple(name for name, prior in priors.items() if prior is not None)
    parsed = replace(
        parsed,
        treatment=tuple(treatment),
        with_priors=with_priors,
        weights=Weighting(relative=relative_weights),
    )
    if is_dask(frame):
        if given:
            raise TypeError(f"With a Dask frame, give {listing(given)} as the name of a column.")
        require_dask_suffices(family)
        kept = None
        if family.fits_from_blocks:
            design, data, dropped = read_remote_partitions(parsed, frame, family)
        else:
            design, moments, dropped = read_partitions(parsed, frame)
            data = read_summary(moments, design.labels)
    else:
        index = frame.index if isinstance(frame, pd.DataFrame) else None
        given = {
            role: values if np.isscalar(values) else aligned_vector(values, role, len(frame), index)
            for role, values in given.items()
        }
        parsed = replace(parsed, weights=Weighting(given, relative_weights))
        design = learn(parsed, frame)
        rows = training_rows(parsed, design, frame, allow_sparse=True)
        data = _read_rows(parsed, design, frame, rows, family, given, keeps_order)
        kept, dropped = rows.kept, rows.dropped
    data = replace(
        data,
        formula=design.to_dict(),
        blocks=design.blocks,
        response=design.response,
        dropped=dropped,
        products=design.products,
    )
    return FormulaData(data, design, parsed.intercept, kept)


def _read_rows(
    parsed: ParsedFormula,
    design: Formula,
    frame: Any,
    rows: TrainingRows,
    family: Family,
    given: dict[str, Any],
    keeps_order: bool,
) -> RegressionData:
    y, labels = rows.y, None
    if family.is_binary and rows.order and len(rows.order) == 2 and rows.order != [0, 1]:
        failure, success = rows.order
        y, labels = y.astype(object).map(level_label) == success, (str(failure), str(success))
    elif isinstance(family, WithCategories) and rows.order:
        levels = pd.Categorical(y.astype(object).map(level_label), rows.declared or rows.order)
        y = pd.Series(levels.as_ordered() if rows.declared else levels, y.index)
    elif not keeps_order and y.dtype == "category" and not y.cat.ordered:
        y = y.astype(y.cat.categories.dtype)
    if not isinstance(family, WithCategories):
        _refuse_text(rows.y, parsed.roles["response"], family)
    by_row = {"weights": rows.weights, "offset": rows.offset, "trials": rows.trials, **rows.survival}
    for role, values in given.items():
        if by_row[role] is not None:
            raise ValueError(f"{role} is given both in the formula and as an option. Give it once.")
        by_row[role] = values if np.isscalar(values) else values[rows.kept]
    report_dropped(rows.dropped, len(rows.kept))
    counted = rows.kept.copy()
    counted[rows.kept] = rows.counted
    _warn_of_totals(design, frame, counted)
    data = read_in_memory(rows.X, y, family, columns=design.labels, **by_row)
    is_part = parsed.drop_missing or not rows.kept.all()
    training = TrainingFrame(rows.variables, np.flatnonzero(rows.kept) if is_part else None)
    return replace(data, labels=labels or data.labels, frame=training)


def _refuse_text(y: pd.Series, code: str, family: Family) -> None:
    if y.dtype == object and (not family.is_binary or y.nunique() > 2):
        refuse_disguised_text(y, code, is_response=True)
    if kind_of(y) == "text" and not family.is_binary:
        binary = family_choices(lambda other: other.is_binary)
        several = family_choices(lambda other: isinstance(other, WithCategories))
        raise TypeError(
            f"The response {y.name} holds text, such as {listing(y.iloc[:1])}. Convert it to numbers, or "
            f"pass {binary} if it has two outcomes, and {several} if it has more."
        )


def _warn_of_totals(design: Formula, table: Any, kept: np.ndarray) -> None:
    """A total also counts the rows that were dropped, and its label is often in a column that is not used."""
    numbers = [name for name, variable in design.variables.items() if variable.kind == "numbers"]
    frame = read_columns(table, numbers[:MOST_COLUMNS])
    columns = (column.to_numpy(dtype=np.float64) for _, column in frame.items())
    cells = table.iloc.__getitem__ if isinstance(table, pd.DataFrame) else table.row
    warn_of_totals(columns, frame.index, cells, kept)
