"""From mgcv's notation to products of factors: `s(x, by=g)` is `g + s(x):g`, and `te(x, z)` three terms.

Only the smooth of one number is then left to evaluate, and the rest is what any interaction does.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, combinations, product
from typing import Any, NamedTuple

from .._base.labels import listing
from .limits import MAX_TENSOR_VARIABLES, MAX_TERMS, require_within
from .survival import is_constant_in_strata
from .text import syntax_tree, to_text

_FUNCTIONS = ("s", "te", "ti")
_OPTIONS = ("k", "bs", "period", "by")
# For each variable of an interaction, whose columns multiply.
_MARGIN_KNOTS = ast.Constant(5)


class _Product(NamedTuple):
    """The code of some factors, and their name. An `implied` product gives way to one that was written."""

    factors: tuple[str, ...]
    name: str
    implied: bool = False


def is_smooth(code: str, scope: Mapping[str, Any]) -> bool:
    """Whether some code is a call of `s`, `te` or `ti`, unless the caller has a function of that name."""
    if code.isidentifier():
        return False
    tree = syntax_tree(code)
    calls = [node for node in ast.walk(tree) if _name(node) in _FUNCTIONS]
    calls = [node for node in calls if not callable(scope.get(_name(node)))]
    if any(node is not tree for node in calls):
        raise ValueError(
            f"In {to_text(code)} a smooth is inside another expression, but it must be a term of its own. "
            "To multiply it by z, write s(x, by=z)."
        )
    return bool(calls)


def spell_out(
    terms: list[list[str]],
    scope: Mapping[str, Any],
    groupings: Iterable[tuple[str, ...]],
    roles: Mapping[str, str],
) -> tuple[list[list[str]], dict[frozenset[str], str], list[list[str]]]:
    """Return the terms with every smooth as a product of plain `s` calls, and the names of those terms.

    Last come the terms that `by=` added for the levels of one of the `groupings`, which have intercepts.
    It adds none for which the strata among the `roles` stand.
    """
    smooths = {code for code in set(chain.from_iterable(terms)) if is_smooth(code, scope)}
    if not smooths:
        return terms, {}, []
    if callable(scope.get("s")):
        raise ValueError("te and ti need the formula's own s, which your function s hides. Rename it.")
    as_levels = {_subject(t[0]): t[0] for t in terms if len(t) == 1 and _name(syntax_tree(t[0])) == "C"}
    products: list[_Product] = []
    for term in terms:
        choices = [list(_parts(c, as_levels)) if c in smooths else [_Product((c,), to_text(c))] for c in term]
        for parts in product(*choices):
            factors = tuple(dict.fromkeys(code for part in parts for code in part.factors))
            name = ":".join(part.name for part in parts)
            products.append(_Product(factors, name, any(part.implied for part in parts)))
            require_within(len(products), MAX_TERMS, "The smooths expand to {} terms", "Use fewer.")

    covered = {key for each in products if not each.implied for key in _covers(each.factors)}
    kept: dict[frozenset[str], _Product] = {}
    for each in products:
        if not (
            each.implied
            and (_subjects(each.factors) in covered or is_constant_in_strata(each.factors, roles))
        ):
            kept.setdefault(frozenset(each.factors), each)
            covered.add(_subjects(each.factors))
    names = {
        key: each.name for key, each in kept.items() if each.name != ":".join(map(to_text, each.factors))
    }
    grouped = set(map(_without_c, groupings))
    spare = [list(p.factors) for p in kept.values() if p.implied and _without_c(p.factors) in grouped]
    return [list(each.factors) for each in kept.values()], names, spare


def _parts(code: str, as_levels: Mapping[str, str]) -> Iterator[_Product]:
    """The terms that one call stands for, its own last."""
    call = syntax_tree(code)
    assert isinstance(call, ast.Call)
    function, variables, options = _name(call), call.args, _options(call, code)
    by = options.pop("by", None)
    multiplier: tuple[str, ...] = ()
    if by is not None:
        # A number that the formula makes a factor is one here too.
        multiplier = (as_levels.get(ast.unparse(by), ast.unparse(by)),)
        if function != "ti":
            # The curves have mean 0, so their levels need a term.
            yield _Product(multiplier, to_text(multiplier[0]), implied=True)
    each = [{name: _own(value, j, call) for name, value in options.items()} for j in range(len(variables))]
    if len(variables) == 1:
        plain = code if function == "s" and by is None else _call("s", variables, each[0])
        yield _Product((plain, *multiplier), to_text(code))
        return

    margins = [_call("s", [x], {"k": _MARGIN_KNOTS} | own) for x, own in zip(variables, each, strict=True)]
    named_by = {} if by is None else {"by": by}
    if function == "te":
        for x, own in zip(variables, each, strict=True):
            # Alone a variable costs few columns, so the interaction's k does not hold it back.
            own = {name: value for name, value in own.items() if name != "k"}
            name = to_text(_call("s", [x], own | named_by))
            yield _Product((_call("s", [x], own), *multiplier), name, implied=True)
        for size in range(2, len(variables)):
            for chosen in combinations(range(len(variables)), size):
                name = to_text(_call("ti", [variables[j] for j in chosen], named_by))
                yield _Product((*(margins[j] for j in chosen), *multiplier), name, implied=True)
    yield _Product((*margins, *multiplier), to_text(code))


def _options(call: ast.Call, code: str) -> dict[str, ast.expr]:
    """Check a call's arguments as far as its text can tell, and return those with a name."""
    term, variables = to_text(code), [ast.unparse(x) for x in call.args]
    if unknown := [keyword.arg or "**" for keyword in call.keywords if keyword.arg not in _OPTIONS]:
        raise ValueError(f"{term} has no option {listing(unknown)}. Its options are {listing(_OPTIONS)}.")
    if not variables or any(isinstance(x, ast.Constant | ast.Starred) for x in call.args):
        raise ValueError(f"{term} must list its variables, and name its options, as in s(x, k=20).")
    if _name(call) == "s" and len(variables) > 1:
        raise ValueError(
            f"{term} has several variables. For a surface write te(x, z), for a curve in each level of g "
            "s(x, by=g), and for a random slope (0 + x | g)."
        )
    if len(set(variables)) < len(variables):
        raise ValueError(f"{term} has the same variable twice.")
    require_within(len(variables), MAX_TENSOR_VARIABLES, f"{term} has {{}} variables", "Use fewer.")
    return {str(keyword.arg): keyword.value for keyword in call.keywords if not _is_none(keyword.value)}


def _own(value: ast.expr, position: int, call: ast.Call) -> ast.expr:
    """One variable's share of an option, which may be a list, also in R's spelling `c(5, 8)`."""
    match value:
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items):
            if len(items) != len(call.args):
                term = to_text(ast.unparse(call))
                raise ValueError(f"In {term}, a list needs one value for each variable, not {len(items)}.")
            return items[position]
    return value


def _call(function: str, variables: list[ast.expr], options: Mapping[str, ast.expr]) -> str:
    given = {name: value for name, value in options.items() if not _is_none(value)}
    keywords = [ast.keyword(name, value) for name, value in given.items()]
    return ast.unparse(ast.Call(ast.Name(function), variables, keywords))


def _is_none(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def _name(node: ast.AST) -> str:
    """The function that a node calls, if any."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _subject(code: str) -> str:
    """The first argument of a call."""
    call = syntax_tree(code)
    return ast.unparse(call.args[0]) if isinstance(call, ast.Call) and call.args else code


def _without_c(factors: tuple[str, ...]) -> frozenset[str]:
    return frozenset(_subject(code) if code.startswith("C(") else code for code in factors)


def _subjects(factors: tuple[str, ...]) -> frozenset[str]:
    """A product without the options of its smooths."""
    return frozenset(f"s({_subject(code)})" if _name(syntax_tree(code)) == "s" else code for code in factors)


def _covers(factors: tuple[str, ...]) -> list[frozenset[str]]:
    """What a written product makes needless: itself with other options, and the line within `s(z)`."""
    is_curve = len(factors) == 1 and _name(syntax_tree(factors[0])) == "s"
    return [_subjects(factors), *[frozenset([_subject(factors[0])])] * is_curve]
