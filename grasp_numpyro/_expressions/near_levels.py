"""Levels that are probably one level, typed in two ways."""

import re
from collections.abc import Iterable, Sequence
from unicodedata import normalize

from .._base.labels import Label

# Accents, a sign that parts a word from what follows, and zeros that do not change a number.
_IGNORED_SIGNS = re.compile(r"[\u0300-\u036f]|(?<=[^\W\d])[-_.](?=\w)|(?<![\d.,])0+(?=\d)")
_DECIMAL = re.compile(r"[-+]?\d+\.\d*")


def folded(level: str) -> str:
    """Return text without what differs only in case, spaces or encoding."""
    return "".join(sign for sign in normalize("NFKC", level) if sign.isprintable() and sign != " ").casefold()


def near_matches(
    new: Iterable[tuple[Label, ...]], known: Iterable[Sequence[Label]]
) -> dict[tuple[Label, ...], Sequence[Label]]:
    """Pair each new combination of levels with the known one, if any, that it is another way to type."""
    by_key = {tuple(map(_key, cell)): cell for cell in known}
    return {cell: by_key[key] for cell in new if (key := tuple(map(_key, cell))) in by_key}


def _key(level: Label) -> str:
    text = folded(str(level))
    if _DECIMAL.fullmatch(text):
        text = text.rstrip("0").rstrip(".")
    return _IGNORED_SIGNS.sub("", normalize("NFD", text))
