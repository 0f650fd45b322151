"""Reading a GMT file, which has a line for each gene set: its name, a description and its members."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Enrichr writes a weight after each member.
_WEIGHTED = re.compile(r"(.+?)\s*,\s*[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan?|inf(?:inity)?)", re.I)
_OTHER_FORMATS = {"JSON": r'\s*(?:\[\s*)?[\[{]\s*"', "XML or HTML": r"\s*<(?:[?!]|html|MSIGDB)"}
_LAYOUT = "Each line must have a name, a description and the members, with tabs between them."


class GeneSet(NamedTuple):
    """A name and its distinct members."""

    name: str
    members: tuple[str, ...]


def read_gmt(file: Path, columns: Container[str]) -> Iterator[GeneSet]:
    """Yield the sets of a file. Any cell after the name that names one of the `columns` is a member."""
    text = _decoded(file)
    # A spreadsheet's "Save as CSV" puts commas or semicolons in place of the tabs.
    separator = "\t" if "\t" in text else max(",;", key=text.count)
    lines = {}
    for number, row in enumerate(_rows(text, separator), 1):
        # A mark stands within the text where files were joined.
        cells = [cell.strip().strip('\ufeff"').strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > 2 or (cells and not cells[0].startswith(("#", "sep="))):
            lines[number] = cells
    if other := _other_format(file, text, list(lines.values()), columns):
        raise ValueError(f"{file.name} is {other}, not a GMT file. {_LAYOUT} Or use Groups.from_members.")
    if all(len(cells) < 3 for cells in lines.values()):
        raise ValueError(f"{file.name} holds no gene sets. {_LAYOUT} It begins {text[:60]!r}.")

    # Files of targets name each set after a gene, and some repeat every name as the description.
    repeats_names = all(cells[1:2] == cells[:1] for cells in lines.values())
    for number, (name, *cells) in lines.items():
        if not name:
            raise ValueError(f"Line {number} of {file.name} has members but no name. Give the set one.")
        if cells and (repeats_names or _member(cells[0], columns, False) not in columns):
            del cells[0]
        has_weights = all(_WEIGHTED.fullmatch(cell) for cell in cells if cell)
        yield GeneSet(name, tuple(dict.fromkeys(_member(c, columns, has_weights) for c in cells if c)))


def _member(cell: str, columns: Container[str], has_weights: bool) -> str:
    """A cell without its weight. A name can end like one, as `PIP2 4,5` does."""
    if cell in columns or not (weighted := _WEIGHTED.fullmatch(cell)):
        return cell
    # A second round takes off a weight that has a decimal comma.
    name = _member(weighted[1], columns, False)
    return name if has_weights or name in columns else cell


def _other_format(file: Path, text: str, lines: list[list[str]], columns: Container[str]) -> str | None:
    """What a file is that holds its sets in another way, which read as GMT would give other sets."""
    for name, start in _OTHER_FORMATS.items():
        if re.match(start, text):
            return name

    def has_genes(rows: list[list[str]], part: slice) -> bool:
        return any(_member(cell, columns, False) in columns for cells in rows for cell in cells[part])

    # GMX is GMT transposed: a line of names, a line of descriptions, and then genes in every position.
    if ".gmx" in map(str.lower, file.suffixes) or (
        all(len(cells) <= len(lines[0]) for cells in lines)
        and not (has_genes(lines[:1], slice(None)) and has_genes(lines[1:2], slice(None)))
        and all(has_genes(lines[1:], slice(k, k + 1)) for k in range(2))
        and any(cells[1:2] != cells[:1] for cells in lines[1:])
    ):
        return "in the GMX format, with a column for each set"
    distinct = set(map(tuple, lines))
    if len(set(map(len, lines))) == 1 and len({cells[0] for cells in distinct}) <= len(distinct) / 2 - 1:
        return "a table with a line for each member"
    return None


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
