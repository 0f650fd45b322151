"""The caller's own functions: found at the fit, and kept for predictions in the same process."""

import secrets
from collections.abc import Iterable, Mapping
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
