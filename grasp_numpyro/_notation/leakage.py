"""Refusing a formula whose right-hand side reads the row's own response."""

import ast
from collections.abc import Container, Iterable, Mapping

from .text import column_name, identifier, syntax_tree, to_text, with_backticks

# Calls that give the values of other rows, as a lag does, or a summary of all.
_ACROSS_ROWS = frozenset(
    {
        "groupby",
        "roll",
        "shift",
        "max",
        "mean",
        "median",
        "min",
        "percentile",
        "quantile",
        "std",
        "sum",
        "var",
    }
)
_SPLIT_ROWS = (
    "For an effect that changes with time, split each subject's rows at some fixed times, as R's survSplit "
    "does. Then write Surv(start, stop, event) and use the start, as in z:log1p(start) or z:C(start)."
)


def refuse_leakage(
    roles: Mapping[str, str],
    factors: Iterable[str],
    columns: Container[str],
    borrowed: Iterable[str],
    is_survival: bool,
) -> None:
    """Refuse factors, an offset or strata that hold the response, a survival time or its event.

    A response that is made of several columns, such as a change, may be regressed on them. Weights may depend
    on the response.
    """
    # The caller's own function of the response may be a lag, whereas one of a survival time hardly is.
    skipped = _ACROSS_ROWS if is_survival else _ACROSS_ROWS.union(borrowed)

    def read(code: str, minus: bool = True) -> set[str]:
        return {name for name in _row_names(code, skipped, minus) if name in columns}

    right = [*factors, *(code for role, code in roles.items() if role.startswith(("offset", "strata")))]
    remove, response = "Remove it from the right-hand side.", roles["response"]
    if not is_survival:
        if response in right:
            raise ValueError(f"The response {to_text(response)} is also a term. {remove}")
        # A sum with other columns may be free of the response, as hits + misses and total - y are.
        right = [code for code in right if len(read(code)) < 2 or not set(code) & set("+-")]
    reader = {name: code for code in reversed(right) for name in read(code)}

    def refuse(own: set[str], what: str, advice: str) -> None:
        if own and own <= reader.keys():
            name = min(own)
            raise ValueError(
                f"The {what} {with_backticks(identifier(name))} is also a term, or part of one: "
                f"{to_text(reader[name])} would explain it by itself. {advice}"
            )

    if is_survival:
        # What is known when a row's follow-up starts may be used, as the start in `stop - start` is.
        start = read(roles["entry"]) if "entry" in roles else set()
        refuse(read(response, minus=False) - start, "survival time", _SPLIT_ROWS)
        if "event" in roles:
            refuse(read(roles["event"]) - start, "event", remove)
    elif len(read(response)) == 1:
        refuse(read(response), "response", remove)


def _row_names(code: str, skipped: Container[str], minus: bool) -> set[str]:
    """The names whose value in the same row some code reads. Without `minus`, not those that it subtracts."""
    if code.isidentifier():
        return {column_name(code)}
    names: set[str] = set()
    waiting: list[ast.AST] = [syntax_tree(code)]
    while waiting:
        match waiting.pop():
            case ast.Name(name):
                names.add(column_name(name))
            case ast.Call(ast.Name(function) | ast.Attribute(_, function)) if function in skipped:
                pass
            case ast.Call(ast.Name(), args, keywords):
                waiting += [*args, *keywords]
            case ast.BinOp(left, ast.Sub()) if not minus:
                waiting.append(left)
            case node:
                waiting += ast.iter_child_nodes(node)
    return names
