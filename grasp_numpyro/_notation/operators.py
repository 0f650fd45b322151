"""From a formula's operators (`+`, `-`, `*`, `:`, `/`, `%in%`, `**` and `.`) to its list of terms.

formulaic makes the syntax tree. It is expanded here, to the terms that R would give, in formulaic's order.
formulaic differs from R in `%in%` and in a `- 1` within brackets, tries all nᵏ products for a power, cannot
count terms without listing them, and passes over `x**2` or the removal of a misspelt name in silence.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, combinations, product, zip_longest
from math import comb
from typing import Any, NamedTuple, TypeVar

from .._base.optional import require
from .limits import MAX_FACTORS, MAX_NESTING, MAX_TERMS, require_within
from .r_notation import syntax_hint, with_r_logic
from .text import column_name, identifier, with_backticks

# The code of each factor of each term, under a key that ignores their order.
_Terms = dict[frozenset[str], tuple[str, ...]]
_Value = TypeVar("_Value")
_POWERS = ("**", "^")
_FEWER_TERMS = "Ask for fewer interactions, or pass the columns to fit as a matrix."


class ExpandedTerms(NamedTuple):
    """The terms of a right-hand side, the intercept being `["1"]`, and those that a `-` did not find."""

    terms: list[list[str]]
    not_found: list[list[str]]


def read_sides(code: str, formula: str) -> tuple[str, Any]:
    """Return the code of the response, and the tree of the right-hand side. Errors quote `formula`."""
    parsers = require("formulaic.parser", "formula")
    plain, quoted = parsers.DefaultFormulaParser(include_intercept=False), repr(_shortened(formula))

    def parsed(read: Callable[[str], Any], text: str) -> Any:
        try:
            return read(text)
        except Exception as error:  # a malformed text also gets IndexError and the like out of formulaic
            reason = _shortened(with_backticks(str(error).partition("\n")[0]))
            hint = syntax_hint(formula) or "Names with spaces or signs go in backticks."
            if re.search(r"Operator `[^`]*(\^|\*\*)", reason):
                hint = "Arithmetic goes in I(), as in I(x**-1)."
            elif re.search(r"operator .[<>=!&]", reason):
                hint = "A comparison goes in I(), as in I(age > 65)."
            raise ValueError(f"The formula {quoted} could not be read: {reason} {hint}") from None

    tokenize = require("formulaic.parser.algos", "formula").tokenize
    code = _as_in_r(code, parsed(lambda text: list(tokenize(text)), code))
    tokens = parsed(lambda text: list(plain.get_tokens(text)), code)
    steps = (1 if token.token in "([" else -1 for token in tokens if token.kind.value == "context")
    depth = max(accumulate(steps), default=0)
    require_within(depth, MAX_NESTING, "The formula nests {} brackets", "Remove some.")
    signs = [token for token in tokens if token.kind.value == "operator"]
    tildes = [token for token in signs for _ in range(token.token.count("~"))]
    if len(tildes) > 1:
        raise ValueError(f'The formula {quoted} has more than one ~. Write it as "y ~ terms".')
    split = code.index("~", tildes[0].source_start) if tildes else 0
    if (left := parsed(plain.get_ast, code[:split])) is None:
        raise ValueError(f'The formula {quoted} has no response. Write it as "y ~ terms".')
    # Given both sides at once, formulaic would pass parts of the response to `eval`.
    full = parsers.DefaultFormulaParser()
    for operator in full.operator_resolver.operator_table["in"]:
        operator.precedence = 250  # as in R, between those of * and :
    right = parsed(full.get_ast, code[split + 1 :])
    if _symbol(left):
        raise ValueError(
            f"The formula {quoted} must have one response. For arithmetic on the left write I({_text(left)})."
        )
    return _code(left), right


def _as_in_r(code: str, tokens: list[Any]) -> str:
    """Give each call R's logic, and refuse the operators that formulaic would take for others."""
    pieces, done = [], 0
    for token, following in zip_longest(tokens, tokens[1:]):
        if token.kind.value == "python":
            start = code.index(token.token, token.source_start)
            pieces += [code[done:start], with_r_logic(token.token.strip())]
            done = start + len(token.token)
        elif token.kind.value == "operator":
            if code[token.source_start] == "%" and token.token != "in":
                raise ValueError("A formula's only operator with % is %in%. Write I(x % 2) or I(x // 2).")
            if re.search(r"[-+]-", token.token) and following and following.token not in ("0", "1"):
                raise ValueError(
                    f"The formula has the signs {' '.join(token.token)} in a row. Write - to remove a term, "
                    "and I(-x) to negate it."
                )
    return "".join(pieces) + code[done:]


def named_factors(tree: Any) -> list[str]:
    """Return the code of every factor that is written in a tree, also after a `-`."""
    return list(dict.fromkeys(_code(node) for node in _upwards(tree) if not _symbol(node)))


def expand(tree: Any, dot: Sequence[str]) -> ExpandedTerms:
    """Return the terms of a tree, in which `.` stands for the factors `dot`."""
    _require_few_terms(tree, len(dot))
    not_found: list[list[str]] = []

    def terms_of(node: Any, *operands: _Terms) -> _Terms:
        match _symbol(node), operands:
            case "", _:
                return _distinct([[_code(node)]])
            case ".", _:
                return _distinct([code] for code in dot)
            case "+", [only]:
                return only
            case "+", [left, right]:
                return _add(left, right)
            case "-", [*rest, right]:
                _require_removable(right.values())
                left = rest[0] if rest else {}
                if left.keys().isdisjoint(right):
                    not_found.extend(list(term) for term in right.values() if term != ("1",))
                for key in right:
                    left.pop(key, None)
                return left
            case symbol, _ if not all(operands) and not _has_dot(node):
                raise ValueError(f"In the formula, one side of a {symbol} has no terms: {_text(node)}.")
            case ":" | "*" as symbol, [left, right]:
                if len(left) == 1 and left.keys() == right.keys() and not _has_dot(node):
                    raise _no_arithmetic(node, f"{_text(node.args[0], bracketed=True)}**2")
                products = _distinct(a + b for a, b in product(left.values(), right.values()))
                return products if symbol == ":" else _add(_add(left, right), products)
            case "/" | "in" as symbol, [left, right]:
                outer, inner = (left, right) if symbol == "/" else (right, left)
                common = tuple(dict.fromkeys(chain.from_iterable(outer.values())))
                if symbol == "in":
                    return _distinct(term + common for term in inner.values())
                return _add(outer, _distinct(common + term for term in inner.values()))
            case _, [base, _]:
                if len(base) == 1 and _exponent(node) > 1 and not _has_dot(node):
                    raise _no_arithmetic(node, _text(node))
                return _distinct(_interactions(list(base.values()), _exponent(node)))
        raise ValueError(f"The operator {_symbol(node)} is not supported in a formula.")

    terms = [list(term) for term in _fold(tree, terms_of).values() if term != ("1",)]
    return ExpandedTerms([["1"], *terms] if _fold(tree, _has_intercept) else terms, not_found)


def _has_intercept(node: Any, *operands: bool | None) -> bool | None:
    """As in R the last 1 decides, wherever it stands, and each minus turns it round. A 0 was read as -1."""
    if not _symbol(node):
        return True if _code(node) == "1" else None
    if _symbol(node) in _POWERS:
        return operands[0]
    if _symbol(node) == "-" and operands[-1] is not None:
        return not operands[-1]
    return next((each for each in reversed(operands) if each is not None), None)


def _require_removable(terms: Iterable[tuple[str, ...]]) -> None:
    for code in chain.from_iterable(term for term in terms if term != ("1",)):
        if code.isdigit():
            raise ValueError("In a formula - removes terms. Arithmetic goes in I(), as in I(year - 1980).")
        if code.startswith("offset("):
            raise ValueError(
                f"The formula has - {with_backticks(code)}, which R would add. To subtract x, write "
                "+ offset(-x)."
            )


def _require_few_terms(tree: Any, dot: int) -> None:
    """Count the terms as if no two were the same, without making any."""
    made = 0

    def count(node: Any, *sizes: int) -> int:
        nonlocal made
        match _symbol(node), sizes:
            case "", _:
                return 1
            case "-", [*left, _]:
                # What is removed has to be made first.
                return sizes[-1] + 1 if sizes[-1] > MAX_TERMS else sum(left)
            case "+", _:
                return sum(sizes)
            case ".", _:
                size = dot
            case ":" | "*" as symbol, [left, right]:
                size = left * right + (left + right) * (symbol == "*")
            case "**" | "^", [base, _]:
                size = sum(comb(base, k) for k in range(1, min(base, _exponent(node), 64) + 1))
            case _:
                size = sum(sizes)
        made += size
        return min(size, 10**18)

    total = _fold(tree, count)  # with the intercept
    require_within(total - 1, MAX_TERMS, "The formula expands to {} terms", _FEWER_TERMS)
    require_within(made, 5 * MAX_TERMS, "The parts of the formula expand to {} terms", _FEWER_TERMS)


def _interactions(terms: list[tuple[str, ...]], order: int) -> Iterator[Iterable[str]]:
    for k, first in enumerate(terms):
        yield first
        for size in range(1, min(order, len(terms) - k)):
            for others in combinations(terms[k + 1 :], size):
                yield chain(first, *others)


def _distinct(terms: Iterable[Iterable[str]]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        factors = tuple(dict.fromkeys(term))
        require_within(len(factors), MAX_FACTORS, "A term of the formula has {} factors", _FEWER_TERMS)
        found.setdefault(frozenset(factors), factors)
    return found


def _add(terms: _Terms, more: _Terms) -> _Terms:
    """Add in place, so that a long sum takes time in proportion to its length."""
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms


def _exponent(power: Any) -> int:
    exponent = power.args[1]
    if _symbol(exponent) or not re.fullmatch(r"[1-9][0-9]{0,17}", exponent.token):
        raise _no_arithmetic(power, _text(power))
    return int(exponent.token)


def _no_arithmetic(node: Any, meant: str) -> ValueError:
    return ValueError(
        f"In a formula {_symbol(node)} makes interactions between different terms, and does no arithmetic. "
        f"For a power write I({meant})."
    )


def _symbol(node: Any) -> str:
    """The operator of a node, or nothing for a name, a call or a number."""
    return node.operator.symbol if hasattr(node, "operator") else ""


def _code(token: Any) -> str:
    return identifier(column_name(token.token)) if token.kind.value == "name" else token.token


def _has_dot(tree: Any) -> bool:
    return any(_symbol(node) == "." for node in _upwards(tree))


def _upwards(tree: Any) -> list[Any]:
    """The nodes from left to right, each after its operands. A long sum is too deep for recursion."""
    nodes, waiting = [], [tree]
    while waiting:
        nodes.append(node := waiting.pop())
        waiting.extend(node.args if _symbol(node) else ())
    return nodes[::-1]


def _fold(tree: Any, function: Callable[..., _Value]) -> _Value:
    """Apply `function(node, *values of its operands)` from the leaves to the root."""
    values: list[_Value] = []
    for node in _upwards(tree):
        first = len(values) - (len(node.args) if _symbol(node) else 0)
        values[first:] = [function(node, *values[first:])]
    return values[0]


def _text(tree: Any, bracketed: bool = False) -> str:
    """A tree as Python's arithmetic, for a message."""

    def write(node: Any, *operands: str) -> str:
        symbol = _symbol(node)
        if not operands:
            return symbol or with_backticks(node.token)
        parts = [
            f"({text})" if _symbol(part) and _symbol(part) not in (symbol, *_POWERS) else text
            for part, text in zip(node.args, operands, strict=True)
        ]
        sign = "**" if symbol in _POWERS else f" {symbol} "
        return _shortened(sign.join(parts) if len(parts) == 2 else symbol + parts[0])

    text = _fold(tree, write)
    return f"({text})" if bracketed and _symbol(tree) else text


def _shortened(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:200]}…"
