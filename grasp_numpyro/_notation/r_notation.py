"""R's notation inside a call, such as `I(age > 65 & smoker)`: given R's meaning, or refused with Python's.

Code is rewritten when a formula is read, so that the code of a saved fit keeps the meaning that it had.
"""

import ast
import re
from collections.abc import Container
from functools import reduce

from .text import BRACKETED, LOGICAL, STRING, column_name, syntax_tree, to_text, with_backticks

# Python's words have the precedence of R's signs: below that of comparisons.
_WORDS = {b"&": b" and ", b"&&": b" and ", b"|": b" or ", b"||": b" or ", b"!": b" not "}
_SIGN = re.compile(rf"{STRING}|&&?|\|\|?|!(?!=)".encode())
_HAS_LOGIC = re.compile(r"[&|~!]|\b(?:and|or|not)\b|[<>].*[<>]")
# These hold Python code about single values.
_PYTHON = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp | ast.JoinedStr

_SYNTAX = {
    r"%in%": "For x %in% c(1, 2) write x.isin([1, 2]).",
    r"%%|%/%": "For %% write %, and for %/% write //.",
    r"\bas\.factor\(": "Write C(x) for a factor.",
    r"\bas\.(numeric|integer)\(": "Write x.astype(float) for a number.",
    r"\w::\w": "Leave out the package's name.",
    r"\w\$\w": "Name a column without its frame.",
    r"\d\s*:\s*\d": "For 1:3 write [1, 2, 3].",
}
_FUNCTIONS = {
    "c": "Write a list, such as [1, 2].",
    "cluster": "There are no robust standard errors. For a random effect of g, write (1 | g).",
    "factor": "Write C(x) for a factor.",
    "frailty": "For a random effect of g, write (1 | g).",
    "ifelse": "Write np.where(test, yes, no).",
    "interaction": "Write C(a):C(b).",
    "ns": "For ns(x, df=5) write cr(x, df=6), whose df counts the constant.",
    "offset": "It must be a term of its own, added with +.",
    "pmax": "Write np.maximum(x, z).",
    "pmin": "Write np.minimum(x, z).",
    "pspline": "Write s(x) for a penalized spline.",
    "relevel": 'Write C(g, Treatment("b")).',
    "t2": "Write te(x, z) for a surface.",
    "tt": "Split the rows at some times, and write Surv(start, stop, event) ~ x + x:log1p(start).",
    "Surv": "It must be the whole of the left-hand side.",
    "Q": "Put the column's name in backticks.",
}


def function_hint(name: str) -> str | None:
    """Return what to write for a function that R's formulas have and these lack."""
    return _FUNCTIONS.get(name)


def syntax_hint(code: str) -> str | None:
    """Return what to write for the notation of R that makes some code invalid."""
    return next((hint for pattern, hint in _SYNTAX.items() if re.search(pattern, code)), None)


def refuse_ambiguous(code: str, columns: Container[str], borrowed: Container[str]) -> None:
    """Refuse code that runs in both R and Python, with different results."""
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.Subscript(ast.Name(name), ast.Constant(int(k))) if k and column_name(name) in columns:
                raise ValueError(
                    f"In the term {to_text(code)}, R would count the rows from 1 and Python from 0. Write "
                    f"{with_backticks(name)}.iloc[{k - 1}] for R's meaning."
                )
            case ast.Call(ast.Name("sum" | "min" | "max" as name), [_, _, *_] as args) if (
                name not in borrowed
            ):
                if any(isinstance(arg, ast.Name) and column_name(arg.id) in columns for arg in args):
                    raise ValueError(
                        f"In the term {to_text(code)}, R's {name} would give one number for all rows. Row by "
                        "row, write x + z, np.minimum(x, z) or np.maximum(x, z)."
                    )
            case ast.Call(ast.Attribute(ast.Name("contr"), "treatment"), args, keywords):
                values = [*args, *(keyword.value for keyword in keywords)]
                if any(map(_is_whole_number, values)):
                    raise ValueError(
                        f"In the term {to_text(code)}, R would take the number for a count or a position. "
                        "Write Treatment(level), with the reference level itself."
                    )


def with_r_logic(code: str) -> str:
    """Return an expression in which `&`, `|` and `!` have R's precedence, and take 0 for false."""
    if not _HAS_LOGIC.search(code):
        return code
    source = code.encode()
    # Signs of the same length make it Python, in which to find the parts that stay as they are.
    plain = _SIGN.sub(lambda sign: {b"!": b"~", b"&&": b"& ", b"||": b"| "}.get(sign[0], sign[0]), source)
    try:
        kept = [node for node in ast.walk(syntax_tree(plain.decode())) if isinstance(node, _PYTHON)]
    except ValueError:
        return code  # to be refused with the rest of the formula

    def word(sign: re.Match[bytes]) -> bytes:
        is_kept = any(node.col_offset <= sign.start() < (node.end_col_offset or 0) for node in kept)
        return sign[0] if is_kept else _WORDS.get(sign[0], sign[0])

    worded = _SIGN.sub(word, source).strip()
    try:
        return ast.unparse(_Logic(code, worded).visit(ast.parse(worded, mode="eval")))
    except SyntaxError:
        raise _unclear(code, "what ! negates, as in x * (!smoker)") from None
    except RecursionError:
        raise ValueError(f"The expression {to_text(code)[:200]} is too long.") from None


class _Logic(ast.NodeTransformer):
    """From `and`, `or`, `not` and chained comparisons to signs that work row by row."""

    def __init__(self, code: str, source: bytes) -> None:
        self._code, self._source = code, source

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case _ if isinstance(node, _PYTHON):
                return node
            case ast.BoolOp(op, values):
                if not _is_mask(node):
                    return _joined(op, list(map(self._operand, values)))
                if any(isinstance(value, ast.Compare) for value in values):
                    raise _unclear(self._code, "each comparison, as in (k == 1) | (k == 2), or (k & 4) > 0")
                return _joined(op, list(map(self._part, values)))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                negated = self._part(operand) if isinstance(operand, ast.Compare) else self._operand(operand)
                return ast.UnaryOp(ast.Invert(), negated)
            case ast.Compare(left, ops, rest):
                if isinstance(left, ast.UnaryOp) and _is_logic(left) and not self._has_brackets(left):
                    raise _unclear(self._code, "what ~ negates, as in ~(age > 65)")
                sides = [self._side(side) for side in (left, *rest)]
                pairs: list[ast.expr] = [
                    ast.Compare(sides[k], [op], [sides[k + 1]]) for k, op in enumerate(ops)
                ]
                return _joined(ast.And(), pairs)
        return self.generic_visit(node)

    def _part(self, node: ast.expr) -> ast.expr:
        part = self.visit(node)
        assert isinstance(part, ast.expr)
        return part

    def _operand(self, node: ast.expr) -> ast.expr:
        if _is_logic(node) or (isinstance(node, ast.Compare) and self._has_brackets(node)):
            return self._part(node)
        return _called(BRACKETED if isinstance(node, ast.BinOp | ast.BoolOp) else LOGICAL, self._part(node))

    def _side(self, node: ast.expr) -> ast.expr:
        """Python would drop the brackets of `(a | b) == c` from the label, which R then reads otherwise."""
        is_joined = isinstance(node, ast.BoolOp) and _is_logic(node)
        return _called(BRACKETED, self._part(node)) if is_joined else self._part(node)

    def _has_brackets(self, node: ast.expr) -> bool:
        before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
        return before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")


def _is_logic(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not | ast.Invert)
    return isinstance(node, ast.BoolOp) and not _is_mask(node)


def _is_mask(node: ast.BoolOp) -> bool:
    """Whether an operand is fixed, as in `flags & 4`. That has no use in R, and picks bits in Python."""
    return not all(any(isinstance(part, ast.Name) for part in ast.walk(value)) for value in node.values)


def _is_whole_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) is int


def _joined(op: ast.boolop, values: list[ast.expr]) -> ast.expr:
    sign = ast.BitAnd() if isinstance(op, ast.And) else ast.BitOr()
    return reduce(lambda left, right: ast.BinOp(left, sign, right), values)


def _called(function: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [argument], [])


def _unclear(code: str, part: str) -> ValueError:
    return ValueError(f"The expression {to_text(code)[:200]} is ambiguous. Put brackets around {part}.")
