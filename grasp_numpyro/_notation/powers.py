"""Reading an expression, such as `I(x**2 / 2)`, as a multiple of powers of numbers."""

import ast
from collections import Counter

from .text import syntax_tree


def powers_of(code: str, width: int) -> list[tuple[float, Counter[str]]] | None:
    """Return each of an expression's `width` columns as a multiple and powers, or None for a basis."""
    if width == 1 and code.isidentifier():
        return [(1.0, Counter([code]))]
    match tree := syntax_tree(code):
        case ast.Call(ast.Name("poly"), [x, *_], keywords) if any(map(_is_raw, keywords)):
            return [_power(x, degree) for degree in range(1, width + 1)]
    return [_power(tree, 1)] if width == 1 else None


def _is_raw(keyword: ast.keyword) -> bool:
    return keyword.arg == "raw" and ast.unparse(keyword.value) == "True"


def _power(node: ast.expr, exponent: int) -> tuple[float, Counter[str]]:
    """A power of an expression. Whatever is no product, power or multiple counts as one number."""
    match node:
        case ast.Constant(int(value) | float(value)) if value:
            return float(value) ** exponent, Counter()
        case ast.Call(ast.Name("I"), [inner], []):
            return _power(inner, exponent)
        case ast.Call(ast.Attribute(_, "square"), [inner], []):
            return _power(inner, 2 * exponent)
        case ast.BinOp(inner, ast.Pow(), ast.Constant(int(own) | float(own))) | ast.Call(
            ast.Attribute(_, "power"), [inner, ast.Constant(int(own) | float(own))], []
        ) if own in range(1, 21):
            return _power(inner, int(own) * exponent)
        case ast.BinOp(left, ast.Mult(), right):
            (first, these), (second, those) = _power(left, exponent), _power(right, exponent)
            return first * second, these + those
        case ast.BinOp(left, ast.Div(), ast.Constant(int(value) | float(value))) if value:
            multiple, powers = _power(left, exponent)
            return multiple / value**exponent, powers
    return 1.0, Counter({ast.unparse(node): exponent})
