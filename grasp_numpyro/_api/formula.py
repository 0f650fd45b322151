"""Fitting a formula to a data frame."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._data.dask import require_gaussian
from .._data.inputs import aligned_vector, is_dask
from .._data.prepare import Labelled
from .._data.rows import ROW_OPTIONS
from .._formulas.design import Design
from .._formulas.frames import as_table, column_names, kind_of, refuse_disguised_text
from .._formulas.learn import TrainingRows, learn_design, report_dropped, training_rows
from .._formulas.parse import Request, read_formula
from .._formulas.partitions import read_partitions
from .._formulas.terms import TermIndex
from .._model.groups import Groups
from .._results.container import InferenceData
from .fit import fit


def fit_formula(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    unpenalized: str | Iterable[str] = (),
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
        data: A pandas, polars or Dask data frame, or a mapping of columns.
        groups: `{name: [terms]}` merges terms into one group; the other terms stay groups of their own.
            `Groups.from_members` with terms as members gives overlapping groups, a list gives one label for
            each term, and `False` fits without groups.
        unpenalized: Terms that get a flat prior. A factor among them has its first level as the reference.
        missing: Whether rows with a missing value are an `"error"`, or to `"drop"` them with a warning.
        **options: Any other option of `fit`. `weights`, `offset` and `trials` may be a column's name or an
            expression such as `"log(exposure)"`; `predict` then reads the last two from its frame.

    Returns:
        The same as `fit`, with coefficients labelled like `region[Ohio]`.

    Examples:
        >>> idata = fit_formula("y ~ region + bs(age, df=8)", frame)  # doctest: +SKIP
        >>> predict(idata, new_frame)  # doctest: +SKIP
    """
    X, y, options, _ = formula_arguments(
        formula, data, groups=groups, unpenalized=unpenalized, missing=missing, **options
    )
    return fit(X, y, **options)


def formula_arguments(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    unpenalized: Any = (),
    missing: str = "error",
    **options: Any,
) -> tuple[Labelled, pd.Series | None, dict[str, Any], np.ndarray | None]:
    """Return X, y and the options for `fit`, and a mark on the rows of an in-memory frame that were kept."""
    data = data if is_dask(data) else as_table(data)
    request = read_formula(
        formula,
        column_names(data),
        options={role: options.pop(role) for role in ROW_OPTIONS if isinstance(options.get(role), str)},
        unpenalized=_names(unpenalized, "unpenalized"),
        intercept=options.pop("intercept", None),
        missing=missing,
    )
    if is_dask(data):
        if given := [role for role in ROW_OPTIONS if options.get(role) is not None]:
            raise TypeError(f"With a Dask frame, give {listing(given)} as the name of a column.")
        require_gaussian(options.get("family", "gaussian"))
        design, X = read_partitions(request, data)
        y = kept = None
    else:
        design = learn_design(request, data)
        rows = _read_rows(request, design, data, options)
        X, y, kept = rows.X, rows.y, rows.kept
    options["groups"] = term_groups(design, groups)
    options["unpenalized"] = [j for term in design.terms if term.unpenalized for j in term.columns]
    options["intercept"] = request.intercept
    return Labelled(X, design.labels, design.to_dict()), y, options, kept


def _read_rows(request: Request, design: Design, data: Any, options: dict[str, Any]) -> TrainingRows:
    """Evaluate the training rows, and put their weights, offset and trials into `options`."""
    rows = training_rows(request, design, data, allow_sparse=True)
    if rows.y.dtype == object and (options.get("family") != "bernoulli" or rows.y.nunique() > 2):
        refuse_disguised_text(rows.y, request.roles["response"], is_response=True)
    if kind_of(rows.y) == "text" and options.get("family") != "bernoulli":
        raise TypeError(
            f"The response {design.response} holds text, such as {listing(rows.y.iloc[:1])}. "
            'Convert it to numbers, or pass family="bernoulli" if it has two outcomes.'
        )
    index = data.index if isinstance(data, pd.DataFrame) else None
    for role in ROW_OPTIONS:
        given, from_frame = options.get(role), getattr(rows, role)
        if from_frame is not None:
            if given is not None:
                raise ValueError(f"{role} is given both in the formula and as an option. Give it once.")
            options[role] = from_frame
        elif given is not None and not np.isscalar(given):
            options[role] = aligned_vector(given, role, len(rows.kept), index)[rows.kept]
    report_dropped(rows.dropped, len(rows.kept))
    return rows


def term_groups(design: Design, groups: Any) -> Groups | None:
    """Return the groups of a design's columns, in the order of the formula."""
    if groups is False:
        return None
    if isinstance(groups, Groups):
        if groups.by_position:
            return groups
        wanted, overlap = dict(zip(groups.names, groups.members, strict=True)), groups.overlap
    elif groups is None or isinstance(groups, Mapping):
        wanted, overlap = dict(groups or {}), None
    else:
        return _labelled_terms(design, groups)

    position = {label: j for j, label in enumerate(design.labels)}
    index = TermIndex(design.terms)
    members = {name: _columns(index, position, names, f"Group {name!r}") for name, names in wanted.items()}
    grouped = {j for columns in members.values() for j in columns}
    for term in design.terms:
        if not term.unpenalized and (rest := [j for j in term.columns if j not in grouped]):
            if term.name in members:
                raise ValueError(
                    f"The group {term.name!r} has the name of a term that it does not hold. Rename the group."
                )
            members[term.name] = rest
    labels = list(position)
    ordered = members if overlap else dict(sorted(members.items(), key=lambda item: item[1][:1]))
    by_label = {name: [labels[j] for j in columns] for name, columns in ordered.items()}
    return Groups.from_members(by_label, overlap) if by_label else None


def _labelled_terms(design: Design, labels: Any) -> Groups:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(
            f"groups must be a mapping {{name: [terms]}}, one label for each term, or False, not {labels!r}."
        )
    labels = list(labels)
    if len(labels) == len(design.terms):
        labels = [label for label, term in zip(labels, design.terms, strict=True) for _ in term.columns]
    elif len(labels) != design.terms[-1].columns.stop:
        raise ValueError(
            f"groups has {len(labels)} labels, but the formula has {len(design.terms)} terms: "
            f"{listing((term.name for term in design.terms), 20)}."
        )
    return Groups.from_labels(labels)


def _columns(index: TermIndex, position: Mapping[str, int], names: Any, owner: str) -> list[int]:
    columns: set[int] = set()
    for name in _names(names, owner):
        if name in position and not index.get(name):
            columns.add(position[name])
        else:
            columns.update(j for term in index.find(name, owner) for j in term.columns)
    return sorted(columns)


def _names(names: Any, owner: str) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if others := [name for name in listed if name is not None and not isinstance(name, str)]:
        raise TypeError(f"{owner} must list terms by name, not {listing(others)}.")
    return [name for name in listed if name is not None]
