"""From groups of a formula's terms to groups of its columns."""

from collections.abc import Iterable, Mapping
from typing import Any

from .._base.labels import listing
from .._model.groups import Groups
from .design import Formula
from .terms import TermIndex


def term_groups(design: Formula, groups: Any) -> Groups | None:
    """Return the groups of a design's columns, in the order of the formula."""
    if groups is False or (groups is None and not design.terms):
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


def term_priors(design: Formula, unpenalized: Any) -> dict[str, Any]:
    """Return the prior of each unpenalized column, by its label. None is flat."""
    index = TermIndex([*design.terms, *design.absorbed])
    given: dict[str, Any] = {}
    for name, prior in unpenalized.items() if isinstance(unpenalized, Mapping) else ():
        for term in index.get(name):
            if given.setdefault(term.name, prior) is not prior:
                raise ValueError(f"unpenalized names the term {term.name} twice. Give it one prior.")
    return {label: given.get(term.name) for term in design.terms if term.unpenalized for label in term.labels}


def _labelled_terms(design: Formula, labels: Any) -> Groups | None:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(
            f"groups must be a mapping {{name: [terms]}}, one label for each term, or False, not {labels!r}."
        )
    labels = list(labels)
    if len(labels) == len(design.terms):
        labels = [label for label, term in zip(labels, design.terms, strict=True) for _ in term.columns]
    elif len(labels) != sum(len(term.columns) for term in design.terms):
        raise ValueError(
            f"groups has {len(labels)} labels, but the formula has {len(design.terms)} terms: "
            f"{listing((term.name for term in design.terms), 20)}."
        )
    return Groups.from_labels(labels) if labels else None


def _columns(index: TermIndex, position: Mapping[str, int], names: Any, owner: str) -> list[int]:
    columns: set[int] = set()
    for name in term_list(names, owner):
        if name in position and not index.get(name):
            columns.add(position[name])
        else:
            columns.update(j for term in index.find(name, owner) for j in term.columns)
    return sorted(columns)


def term_list(names: Any, owner: str) -> list[str]:
    """Return one term's name, or several, as a list. `owner` names the argument in errors."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if others := [name for name in listed if name is not None and not isinstance(name, str)]:
        raise TypeError(f"{owner} must list terms by name, not {listing(others)}.")
    return [name for name in listed if name is not None]
