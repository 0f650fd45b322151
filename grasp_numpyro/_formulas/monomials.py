"""A formula's columns as monomials: a cell's indicator or a basis function, times powers of numbers."""

import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from .._notation.text import syntax_tree
from .terms import Factor, Term

# Each number, as the text of its expression, with its power.
Powers = frozenset[tuple[str, int]]


class Monomial(NamedTuple):
    """`parts` has the code of each factor that is no power of numbers, with its level or basis function."""

    parts: frozenset[tuple[str, int]]
    powers: Powers

    def lowered(self, number: str) -> "Monomial":
        """Return the monomial divided by one of its numbers."""
        return self._replace(powers=frozenset((Counter(dict(self.powers)) - Counter([number])).items()))


class Slot(NamedTuple):
    """A term's slot, which holds `multiple` × `monomial`. `column` is −1 for a reference."""

    term: Term
    column: int
    multiple: float
    monomial: Monomial


def slots(terms: Sequence[Term]) -> Iterator[Slot]:
    """Yield the slots of the terms. A factor with one level is the constant, and so is no part."""
    for term in terms:
        by_factor: list[list[tuple[float, Counter[str], list[tuple[str, int]]]]] = [
            [(1.0, Counter(), [(f.expression.code, k)]) for k in range(len(f.suffixes))]
            if (found := powers_of(f)) is None
            else [(multiple, powers, []) for multiple, powers in found]
            for f in term.numeric
        ]
        for cell, columns in zip(term.cells, term.slot_columns.tolist(), strict=True):
            pairs = zip(term.categorical, cell, strict=True)
            levels = [(f.expression.code, k) for f, k in pairs if len(f.levels or ()) > 1]
            for column, chosen in zip(columns, product(*by_factor), strict=True):
                multiple, powers, parts = 1.0, Counter[str](), levels
                for own_multiple, own_powers, own_parts in chosen:
                    multiple, powers, parts = multiple * own_multiple, powers + own_powers, parts + own_parts
                yield Slot(term, column, multiple, Monomial(frozenset(parts), frozenset(powers.items())))


def powers_of(factor: Factor) -> list[tuple[float, Counter[str]]] | None:
    """Return each column of a numeric factor as a multiple of powers of numbers, or None for a basis."""
    code = factor.expression.code
    if len(factor.suffixes) == 1 and code.isidentifier():
        return [(1.0, Counter([code]))]
    match tree := syntax_tree(code):
        case ast.Call(ast.Name("poly"), [x, *_], keywords) if any(map(_is_raw, keywords)):
            return [_power(x, degree) for degree in range(1, len(factor.suffixes) + 1)]
    return [_power(tree, 1)] if len(factor.suffixes) == 1 and not factor.expression.smooth else None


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
