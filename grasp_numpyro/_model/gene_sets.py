"""Gene sets from a mapping or a GMT file, cut to the columns that were measured."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from .._base.arguments import whole_number
from .._base.labels import Label, is_missing, listing, plain_label, repeated
from .._base.warnings import warn
from .gmt import GeneSet, read_gmt

_NO_SET = "(no set)"
# What spreadsheets make of MARCH1, SEPT2 or DEC1, in several languages.
_MONTH = r"(?:feb|fév|m[aä]r|mrz|apr|avr|sep|o[ck]t|nov|d[eéi][cz])[a-z]?\.?"
_DATE = re.compile(
    rf"\d\d?[-./ ]+{_MONTH}(?:[-./ ]+\d+)?|{_MONTH}[-./ ]+\d+|\d+([-./])\d\d?\1\d+(?: 00:00:00)?", re.I
)


def column_names(columns: Any) -> tuple[Label, ...]:
    """Return the names in `columns=`, which may also be the frame that has them."""
    names = getattr(columns, "column_names", getattr(columns, "columns", columns))
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise TypeError(f"columns must list the names of the columns, such as X.columns, not {columns!r}.")
    labels = tuple(map(plain_label, names))
    if twice := repeated(map(str, labels)):
        raise ValueError(f"columns has duplicate names: {listing(twice)}. Rename or drop them.")
    return labels


def read_gene_sets(
    path: str | os.PathLike[str], columns: Sequence[Label], min_size: int, max_size: int | None
) -> dict[str, list[Label]]:
    """Cut the sets of a GMT file, which has a line for each: its name, a description and its members."""
    file = Path(path).expanduser()
    sets = read_gmt(file, _by_text(columns))
    return _cut(*_with_distinct_names(sets), file.name, columns, min_size, max_size)


def cut_gene_sets(
    members: Mapping[Any, Any], columns: Sequence[Label], min_size: int, max_size: int | None
) -> dict[Any, list[Label]]:
    """Cut sets that are given as {name: [genes]}."""
    sets = []
    for name, genes in members.items():
        listed = [genes] if isinstance(genes, str) or not isinstance(genes, Iterable) else genes
        # A table of numbered genes holds them as floats once it has a gap.
        present = (plain_label(gene) for gene in listed if not is_missing(gene))
        texts = (
            f"{gene:.0f}" if isinstance(gene, float) and gene.is_integer() else str(gene) for gene in present
        )
        sets.append(GeneSet(name, tuple(dict.fromkeys(texts))))
    return _cut(sets, [], "members", columns, min_size, max_size)


def _by_text(columns: Sequence[Label]) -> dict[str, Label]:
    return {str(name).strip(): name for name in columns} | {str(name): name for name in columns}


def _cut(
    sets: list[GeneSet],
    notes: list[str],
    source: str,
    columns: Sequence[Label],
    min_size: int,
    max_size: int | None,
) -> dict[str, list[Label]]:
    """Return the columns of each set that is kept, then those in no set. Warn of what was dropped."""
    least = whole_number(min_size, "min_size", 0) or 1
    most = len(columns) if max_size is None else whole_number(max_size, "max_size", least)
    by_text = _by_text(columns)
    cut = {each.name: [by_text[gene] for gene in each.members if gene in by_text] for each in sets}
    absent = list(dict.fromkeys(gene for each in sets for gene in each.members if gene not in by_text))
    notes += _doubts(absent, list(by_text))
    if not any(cut.values()):
        found = f"Its members are like {listing(absent)}, and the columns like {listing(columns)}."
        advice = "Both must use the same identifiers."
        raise ValueError(" ".join([f"No member of a set in {source} is a column.", found, advice, *notes]))
    kept = {name: members for name, members in cut.items() if least <= len(members) <= most}
    if not kept:
        sizes = [len(members) for members in cut.values()]
        raise ValueError(
            f"No set in {source} lies within min_size={min_size} and max_size={max_size}. Cut to the "
            f"columns, they have {min(sizes)} to {max(sizes)} members."
        )

    covered = set(chain.from_iterable(kept.values()))
    rest = [name for name in columns if name not in covered]
    report: dict[str, Sequence[Label]] = {
        "Members that are not columns, dropped": absent,
        "Sets with none of the columns, dropped": [name for name, members in cut.items() if not members],
        f"Sets below min_size={least}, dropped": [name for name in cut if 0 < len(cut[name]) < least],
        f"Sets above max_size={most}, dropped": [name for name in cut if len(cut[name]) > most],
        f"Columns in no set, kept as the group {_NO_SET!r}": rest,
    }
    lines = [f"{what}: {len(items)} ({listing(items)})." for what, items in report.items() if items]
    if lines or notes:
        warn("\n".join([f"Kept {len(kept)} of the {len(sets)} sets in {source}.", *lines, *notes]))
    return kept | ({_NO_SET: kept.get(_NO_SET, []) + rest} if rest else {})


def _with_distinct_names(sets: Iterable[GeneSet]) -> tuple[list[GeneSet], list[str]]:
    """Keep a repeated set once, and number other sets that have its name. Return them, and what to report."""
    listed = list(sets)
    distinct: dict[tuple[str, frozenset[str]], GeneSet] = {}
    for each in listed:
        distinct.setdefault((each.name, frozenset(each.members)), each)
    names, count = {each.name for each in listed}, Counter([_NO_SET])
    found, renamed = [], []
    for each in distinct.values():
        count[each.name] += 1
        if count[each.name] > 1:
            while (name := f"{each.name} ({count[each.name]})") in names:
                count[each.name] += 1
            each = each._replace(name=name)
            renamed.append(name)
        found.append(each)
    notes = []
    if len(found) < len(listed):
        notes.append(f"Lines that repeat an earlier set, dropped: {len(listed) - len(found)}.")
    if renamed:
        notes.append(f"Sets with an earlier set's name but other members, numbered: {listing(renamed)}.")
    return found, notes


def _doubts(absent: list[str], columns: list[str]) -> list[str]:
    """Say why members may have missed their columns."""
    notes, folded = [], {name.casefold() for name in columns}
    for owner, names in {"Members": absent, "Columns": columns}.items():
        if dates := [name for name in names if _DATE.fullmatch(name)]:
            notes.append(
                f"{owner} that look like dates: {listing(dates)}. Spreadsheets do that to names such as "
                "MARCH1 and SEPT2. Restore them from the original file."
            )
    if twins := [gene for gene in absent if gene.casefold() in folded]:
        notes.append(
            f"Members that differ from a column only in case, and do not match it: {listing(twins)}."
        )
    return notes
