"""Gene sets from a mapping or a GMT file, cut to the columns that were measured."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from .._base.arguments import whole_number
from .._base.labels import Label, is_missing, listing, plain_label, repeated
from .._base.warnings import warn

_NO_SET = "(no set)"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What spreadsheets make of MARCH1, SEPT2 or DEC1, in several languages.
_MONTH = r"(?:feb|fév|m[aä]r|mrz|apr|avr|sep|o[ck]t|nov|d[eéi][cz])[a-z]?\.?"
_DATE = re.compile(
    rf"\d\d?[-./ ]+{_MONTH}(?:[-./ ]+\d+)?|{_MONTH}[-./ ]+\d+|\d+([-./])\d\d?\1\d+(?: 00:00:00)?", re.I
)
# Enrichr writes a weight after each member.
_WEIGHT = re.compile(r",-?\d+(?:\.\d+)?$")


class _GeneSet(NamedTuple):
    name: str
    description: str
    members: tuple[str, ...]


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
    return _cut(*_with_distinct_names(_read(file)), file.name, columns, min_size, max_size)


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
        sets.append(_GeneSet(name, "", tuple(dict.fromkeys(texts))))
    return _cut(sets, [], "members", columns, min_size, max_size)


def _cut(
    sets: list[_GeneSet],
    notes: list[str],
    source: str,
    columns: Sequence[Label],
    min_size: int,
    max_size: int | None,
) -> dict[str, list[Label]]:
    """Return the columns of each set that is kept, then those in no set. Warn of what was dropped."""
    least = whole_number(min_size, "min_size", 0) or 1
    most = len(columns) if max_size is None else whole_number(max_size, "max_size", least)
    by_text = {str(name).strip(): name for name in columns} | {str(name): name for name in columns}
    cut = {each.name: [by_text[gene] for gene in each.members if gene in by_text] for each in sets}
    absent = list(dict.fromkeys(gene for each in sets for gene in each.members if gene not in by_text))
    notes += _doubts(sets, absent, list(by_text))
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


def _read(file: Path) -> Iterator[_GeneSet]:
    text = _decoded(file)
    # A spreadsheet's "Save as CSV" puts commas or semicolons in place of the tabs.
    separator = "\t" if "\t" in text else max(",;", key=text.count)
    has_members = False
    for number, row in enumerate(_rows(text, separator), 1):
        # A mark stands within the text where files were joined.
        name, description, *cells = (cell.strip().strip('\ufeff"').strip() for cell in (*row, "", ""))
        members = tuple(dict.fromkeys(_WEIGHT.sub("", cell) for cell in cells if cell))
        if members and not name:
            raise ValueError(f"Line {number} of {file.name} has members but no name. Give the set one.")
        if name and (members or not name.startswith(("#", "sep="))):
            has_members |= bool(members)
            yield _GeneSet(name, description, members)
    if not has_members:
        raise ValueError(
            f"{file.name} holds no gene sets. Each line must have a name, a description and the members, "
            f"with tabs between them. It begins {text[:60]!r}."
        )


def _decoded(file: Path) -> str:
    content = file.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{file.name} is a workbook or a zip file. Unpack it, or save it as tab-delimited text."
        )
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
        if encoding is None and b"\0" in content[:2]:
            encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
        try:
            text = content.decode(encoding or "utf-8-sig")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = content.decode("cp1252", errors="replace")
    except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
        raise ValueError(f"{file.name} is damaged or cut short: {error}.") from error
    if "\0" in text:
        raise ValueError(f"{file.name} is not a text file, or is compressed with something other than gzip.")
    return text


def _rows(text: str, separator: str) -> list[list[str]]:
    """Read a spreadsheet's quoted cells, but never let a stray quote swallow other cells or lines."""
    try:
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True))
        if not any("\t" in cell for row in rows for cell in row):
            return rows
    except csv.Error:
        pass
    return [line.split(separator) for line in re.split(r"\r\n|\r|\n", text)]


def _with_distinct_names(sets: Iterable[_GeneSet]) -> tuple[list[_GeneSet], list[str]]:
    """Keep a repeated set once, and number other sets that have its name. Return them, and what to report."""
    listed = list(sets)
    distinct: dict[tuple[str, frozenset[str]], _GeneSet] = {}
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


def _doubts(sets: list[_GeneSet], absent: list[str], columns: list[str]) -> list[str]:
    """Say why members may have missed their columns."""
    notes, known, folded = [], set(columns), {name.casefold() for name in columns}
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
    genes = [
        s.description for s in sets if s.description in known and s.description not in (s.name, *s.members)
    ]
    if len(genes) > len(sets) / 4:
        notes.append(
            f"The second cell of a line is its description, but here it names columns: {listing(genes)}. If "
            "they are members, put a description before them."
        )
    return notes
