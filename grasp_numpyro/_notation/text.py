"""Column names inside formulas: any name becomes a Python identifier, and back."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Container

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# Two names of the function that makes an operand of &, | or ~ boolean. Labels leave out its name, and the
# first one's brackets too.
LOGICAL, BRACKETED = "_logical_", "_bracketed_"

_TOKEN = re.compile(rf"`(?P<quoted>[^`]*)`|(?P<word>[^\W\d][\w.]*)|{STRING}")
_BRACKET = re.compile(rf"{STRING}|(?:{LOGICAL}|{BRACKETED})?\(|\)")
_ENCODED = re.compile(r"_column_((?:[0-9a-f]{2})*)_")


def identifier(name: str) -> str:
    """Return an identifier that stands for this column and no other.

    formulaic's own replacements give `a b` and `a,b` the same name, and Python reads `µg` as another word.
    """
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and not _ENCODED.search(name)
    if is_plain and unicodedata.is_normalized("NFKC", name):
        return name
    return f"_column_{name.encode(errors='replace').hex()}_"


def column_name(code: str) -> str:
    """Undo `identifier`."""
    match = _ENCODED.fullmatch(code)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else code


def to_code(text: str, columns: Container[str]) -> str:
    """Replace the names in backticks, and bare ones such as `Sepal.Length`, by identifiers, on one line."""

    def replace(match: re.Match[str]) -> str:
        if (name := match["quoted"]) is not None:
            # A line break in backticks is part of the name, unless it only wraps a long formula.
            unwrapped = " ".join(name.splitlines())
            return identifier(unwrapped if name not in columns and unwrapped in columns else name)
        return identifier(match["word"]) if match["word"] in columns else match[0]

    return " ".join(_TOKEN.sub(replace, text).splitlines())


def with_backticks(code: str) -> str:
    """Undo `to_code`, and hide the calls that R's logic added."""
    closings: list[str] = []

    def shown(bracket: re.Match[str]) -> str:
        if bracket[0].endswith("("):
            is_hidden = bracket[0].startswith(LOGICAL)
            closings.append("" if is_hidden else ")")
            return "" if is_hidden else "("
        return closings.pop() if bracket[0] == ")" and closings else bracket[0]

    if LOGICAL in code or BRACKETED in code:
        code = _BRACKET.sub(shown, code)
    return _ENCODED.sub(lambda match: f"`{column_name(match[0])}`", code)


def to_text(code: str) -> str:
    """Return the label of an expression: a column's own name, or else what the user wrote."""
    return column_name(code) if code.isidentifier() else with_backticks(code)


def spelling(text: str) -> str:
    """Return a form in which two ways to type one term are equal."""
    for sign, other in (("&", r"&&|\band\b"), ("|", r"\bor\b"), ("~", r"!(?!=)|\bnot\b")):
        text = re.sub(other, sign, text)
    return re.sub(r"[\s`]", "", text).replace('"', "'")


def syntax_tree(code: str) -> ast.expr:
    """Parse a Python expression. Nothing is run."""
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ValueError(f"{with_backticks(code)[:200]!r} is not a valid expression: {error}") from None


def names_in(code: str) -> tuple[list[str], list[str]]:
    """Return the names that an expression uses as values, and those that it calls."""
    if code.isidentifier():
        return [column_name(code)], []
    nodes = list(ast.walk(syntax_tree(code)))
    called = [node.func for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    values = list({node for node in nodes if isinstance(node, ast.Name)} - set(called))
    values.sort(key=lambda node: node.col_offset)
    return list(dict.fromkeys(column_name(node.id) for node in values)), [node.id for node in called]


def without_c(code: str) -> str:
    """Return what a plain `C(...)` holds, and any other code as it is."""
    match syntax_tree(code) if code.startswith("C(") else None:
        case ast.Call(ast.Name(), [_], []):
            return code[2:-1]
    return code
