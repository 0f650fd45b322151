"""lme4's notation for random terms, `(effects | grouping)`, which formulaic does not read."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._model.random_effects import INTERCEPT
from .operators import expand, read_sides
from .smooth_terms import is_smooth
from .text import STRING, identifier, to_text, with_backticks, without_c

_SIGN = re.compile(r"\|\|?|[][(){}]|" + STRING)
_CALL = re.compile(r"[\w\])]\s*$")


class Bar(NamedTuple):
    """A random term: the code of the factors of each of its effects, and of its grouping.

    The intercept is the effect without factors, and comes first.
    """

    effects: tuple[tuple[str, ...], ...]
    grouping: tuple[str, ...]
    correlated: bool

    @property
    def codes(self) -> list[str]:
        return [*(code for effect in self.effects for code in effect), *self.grouping]

    @property
    def grouping_name(self) -> str:
        return ":".join(to_text(without_c(code)) for code in self.grouping)

    @property
    def name(self) -> str:
        slopes = [":".join(map(to_text, effect)) for effect in self.effects if effect]
        effects = ["0", *slopes] if self.effects[0] else slopes or [INTERCEPT]
        return f"({' + '.join(effects)} {'|' if self.correlated else '||'} {self.grouping_name})"


def take_bars(code: str, formula: str) -> tuple[str, dict[str, list[Bar]]]:
    """Put a name in the place of each random term. Return that code, and the terms that each name is."""
    opened: list[tuple[int, bool]] = []
    bars, pieces, done, bar = {}, [], 0, None
    for sign in _SIGN.finditer(code):
        if sign[0] in ("(", "[", "{"):
            opened.append((sign.start(), sign[0] != "(" or bool(_CALL.search(code[: sign.start()][-20:]))))
        elif sign[0] in (")", "]", "}") and opened:
            start, _ = opened.pop()
            if bar is not None and bar[1] == start:
                name = identifier(with_backticks(code[start : sign.end()]))
                sides = code[start + 1 : bar[0].start()], code[bar[0].end() : sign.start()]
                bars[name] = _read_bar(*sides, bar[0][0] == "|", to_text(name))
                pieces += [code[done:start], name]
                done, bar = sign.end(), None
        elif sign[0][0] == "|" and not any(is_python for _, is_python in opened):
            if not opened or bar is not None or "~" not in code[: sign.start()]:
                raise ValueError(
                    f"The formula {formula[:200]!r} has several parts. A random term goes in brackets of its "
                    'own, on the right, as in "y ~ x + (1 | g) + (x | h)".'
                )
            bar = sign, opened[-1][0]
    return "".join(pieces) + code[done:], bars


def split_bars(
    terms: list[list[str]], bars: Mapping[str, list[Bar]]
) -> tuple[list[list[str]], tuple[Bar, ...]]:
    """Return the fixed terms and the random ones."""
    fixed, random = [], []
    for term in terms:
        if not (own := [code for code in term if code in bars]):
            fixed.append(term)
        elif len(term) > 1:
            raise ValueError(
                f"The random term {to_text(own[0])} is part of an interaction, but can only be added with +. "
                "For a slope that varies between the levels of g, write (x | g)."
            )
        else:
            random += bars[own[0]]
    seen: dict[Any, Bar] = {}
    for bar in (unique := tuple(dict.fromkeys(random))):
        for effect in bar.effects:
            if (other := seen.setdefault((frozenset(effect), frozenset(bar.grouping)), bar)) is not bar:
                what = f"slope of {':'.join(map(to_text, effect))}" if effect else "intercept"
                raise ValueError(
                    f"{other.name} and {bar.name} both have a random {what}, and the data cannot tell the "
                    "two apart. Keep one; (0 + x | g) is a slope without an intercept."
                )
    return fixed, unique


def refuse_smooths(bars: list[Bar], scope: Mapping[str, Any]) -> None:
    """Refuse what is a term of its own, inside a random term."""
    for bar in bars:
        if any(is_smooth(code, scope) for code in bar.codes):
            raise ValueError(f"{bar.name} holds a smooth. For a curve for each level, write s(x, by=g).")
        if own := [code for code in bar.codes if re.match(r"(offset|strata)\(", code)]:
            raise ValueError(f"{bar.name} holds {to_text(own[0])}. Write that outside the random term.")


def _read_bar(left: str, right: str, correlated: bool, text: str) -> list[Bar]:
    """The terms that one bar stands for: `(1 | a/b)` is `(1 | a) + (1 | a:b)`."""
    if not left.strip() or not right.strip() or "." in (left.strip(), right.strip()):
        raise ValueError(f"The random term {text} must name its effects and its grouping, as in (1 | g).")
    (slopes, idle), (groupings, more) = (expand(read_sides(f"y ~ {s}", text)[1], ()) for s in (left, right))
    if idle or more:
        raise ValueError(
            f"The random term {text} removes what it does not hold. For a difference write I(a - b)."
        )
    effects = tuple(() if term == [INTERCEPT] else tuple(term) for term in slopes)
    groupings = [term for term in groupings if term != [INTERCEPT]]
    if not effects or not groupings:
        raise ValueError(f"The random term {text} must name its effects and its grouping, as in (1 | g).")
    effects = tuple(sorted(effects, key=len))
    correlated |= effects == ((),)
    bars = [Bar(effects, tuple(map(as_levels, term)), correlated) for term in groupings]
    grouping = {code for bar in bars for code in bar.grouping}
    if twice := [code for effect in effects for code in effect if as_levels(code) in grouping]:
        raise ValueError(f"In {text}, {to_text(twice[0])} is on both sides of the bar. Remove one.")
    return bars


def as_levels(code: str) -> str:
    """A grouping variable is a factor even if it holds numbers, as identifiers often do."""
    return code if code.startswith("C(") else f"C({code})"
