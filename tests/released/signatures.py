"""The public names and their parameters."""

import inspect

import grasp_numpyro as grasp


def parameters(value):
    """Their names in order, with "*" before those that are only keywords."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return []
    found = inspect.signature(value).parameters.values()
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name
        for each in found
        if each.name != "self"
        and each.name[0] != "_"
        and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def public_names():
    """Each export, and each public member that one of the package's classes gives it."""
    for name in [*grasp.__all__, "GRASPClassifier", "GRASPRegressor"]:
        value = getattr(grasp, name)
        yield name, value
        own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("grasp_numpyro")]
        for member in sorted({member for base in own for member in vars(base) if member[0] != "_"}):
            yield f"{name}.{member}", getattr(value, member)
