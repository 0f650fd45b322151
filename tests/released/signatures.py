"""The public names and their parameters. As a script, it records those of the installed release."""

import inspect
import json
from pathlib import Path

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


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(parameters(value))}" for name, value in public_names()]
    path = Path(__file__).with_name(grasp.__version__) / "signatures.json"
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
