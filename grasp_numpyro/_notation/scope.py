"""The caller's own functions: found at the fit, and kept for predictions in the same process."""

import secrets
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .._base.warnings import caller_frame

# A fit's record holds only text, so it refers to an entry here by a random key. An entry approves exactly the
# expressions that the caller wrote, so that the key is of no use to any other text.
_APPROVED: dict[str, tuple[frozenset[str], Mapping[str, Any]]] = {}


def caller_scope(names: Iterable[str]) -> dict[str, Any]:
    """Return what these names mean in the nearest frame outside this package."""
    frame = caller_frame()[0]
    visible = {} if frame is None else {**frame.f_globals, **frame.f_locals}
    return {name: visible[name] for name in names if name in visible}


def is_from_library(name: str, value: Any) -> bool:
    """Whether the caller got this object, under this name, from Python or from an installed package."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or getattr(module, name, None) is not value:
        return False
    frame = caller_frame()[0]
    caller = "" if frame is None else frame.f_globals.get("__name__", "")
    package = module.__name__.partition(".")[0]
    if package == caller.partition(".")[0]:
        return False
    folders = Path(getattr(module, "__file__", None) or "").parents
    is_installed = any(folder.name in ("site-packages", "dist-packages") for folder in folders)
    return is_installed or package in sys.stdlib_module_names


def remember(codes: Iterable[str], scope: Mapping[str, Any]) -> str:
    """Approve these expressions with this scope for the life of the process, and return the key."""
    approved = frozenset(codes)
    for key, (known, kept) in list(_APPROVED.items()):
        if known == approved and kept.keys() == scope.keys() and all(kept[n] is scope[n] for n in scope):
            return key
    key = secrets.token_hex(16)
    _APPROVED[key] = (approved, scope)
    return key


def recall(key: str | None, codes: Iterable[str]) -> Mapping[str, Any] | None:
    """Return the scope of a fit that this process made, or else None."""
    if key is None or key not in _APPROVED:
        return None
    approved, scope = _APPROVED[key]
    return scope if approved == frozenset(codes) else None
