"""`Surv(time, event)` on the left of a formula and `strata(g)` on its right, spelt as in R's survival."""

import ast
from collections.abc import Iterable, Mapping

from .._base.revisions import revised
from .text import column_name, names_in, syntax_tree, to_text, without_c

_BY_COUNT = {1: ("response",), 2: ("response", "event"), 3: ("entry", "response", "event")}
# R's names for the arguments, in their order.
_KEYWORDS = ("time", "time2", "event")
_TYPES = {1: "'right'", 2: "'right'", 3: "'counting'"}


def left_roles(code: str) -> dict[str, str]:
    """Return the code of the response, and of the event and the entry if the left side is a `Surv`."""
    if (call := _call(code, "Surv")) is None:
        return {"response": code}
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if "type" in named and ast.unparse(named["type"]) == _TYPES.get(len(call.args) + len(named) - 1):
        del named["type"]
    given = [*call.args, *(named[name] for name in _KEYWORDS[len(call.args) :] if name in named)]
    if (
        len(given) not in _BY_COUNT
        or len(given) != len(call.args) + len(named)
        or not (call.args or "time" in named)
    ):
        raise ValueError(
            f"{to_text(code)} cannot be read. Write Surv(time, event), or Surv(entry, time, event) for late "
            "entry. Only right censoring is supported."
        )
    return dict(zip(_BY_COUNT[len(given)], map(ast.unparse, given), strict=True))


def is_strata(code: str) -> bool:
    """Whether a factor is a call of `strata`."""
    return _call(code, "strata") is not None


def split_strata(terms: list[list[str]]) -> tuple[list[list[str]], dict[str, str]]:
    """Return the other terms, and a role for each variable in `strata(...)`: "strata", "strata 2", ..."""
    others: list[list[str]] = []
    codes: list[str] = []
    for term in terms:
        if not any(map(is_strata, term)):
            others.append(term)
        elif len(term) == 1 and (call := _call(term[0], "strata")) and call.args and not call.keywords:
            codes += map(ast.unparse, call.args)
        else:
            raise ValueError(
                f"{':'.join(map(to_text, term))} cannot be read. Write strata(g) or strata(g, h) as a term "
                "of its own. For a slope in each stratum, add x:C(g)."
            )
    return others, {
        f"strata {k}" if k > 1 else "strata": code for k, code in enumerate(dict.fromkeys(codes), 1)
    }


def strata_variables(roles: Mapping[str, str]) -> set[str]:
    """Return the columns, or the code of the expressions, whose values make the strata."""
    return {column_name(without_c(code)) for role, code in roles.items() if role.startswith("strata")}


@revised
def is_constant_in_strata(term: Iterable[str], roles: Mapping[str, str]) -> bool:
    """Whether the formula shows that a term has one value in each stratum."""
    strata = strata_variables(roles)
    return all(column_name(without_c(code)) in strata or strata >= set(names_in(code)[0]) for code in term)


def _call(code: str, function: str) -> ast.Call | None:
    node = syntax_tree(code) if code.startswith(f"{function}(") else None
    return node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
