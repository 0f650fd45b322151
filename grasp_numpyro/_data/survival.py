"""Reading what goes with a survival time: the event, the time of entry and the stratum."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing, plain_label, repeated
from .._base.rounding import at_known, merged
from .._base.warnings import warn
from .._families.support import check_events, event_advice
from .._families.ties import tied_times
from .inputs import aligned_vector, as_numbers, check_finite, read_vector
from .rows import Rows

_EVENT_WORDS = {"event", "dead", "death", "died", "deceased", "failed", "failure", "yes", "y", "true", "t"}
_NO_EVENT_WORDS = {"no event", "alive", "living", "survived", "no", "n", "false", "f"}
_NEGATION = re.compile(r"\b(not|non|none|never|without)\b|free\b")
# A label may start with its code, as cBioPortal's 0:LIVING and 1:DECEASED do.
_CODED = re.compile(r"[(\[]?(\d+)(?:$|[\s:=.)\]_-]+)")
# Whatever stands beside one of these is the event.
_CENSORED_WORDS = {"censored", "censor", "cens", "censoring"}


def with_survival(
    rows: Rows, index: pd.Index | None, event: Any, entry: Any, strata: Any, coding: Sequence[Label] = ()
) -> tuple[Rows, tuple[Label, ...] | None]:
    """Return the rows with their events, entries and strata, and the strata's labels.

    New rows may hold only one of the labels in the fit's `coding`, which alone would not say what it means.
    """
    count, labels = len(rows.y), None
    if event is None:
        warn(
            "event is not given, so every time is taken as that of an event, and none as censored. Pass "
            "event=, or write Surv(time, event) in a formula. If no time is censored, pass event=1."
        )
    event = np.ones(count) if event is None else _read_event(event, count, index, coding)
    if entry is not None:
        entry = read_vector(entry, "entry", count, index)
    time, entry = tied_times(rows.y, entry, rows.weights)
    check_events(time, event, entry)
    if strata is not None:
        codes, distinct = pd.factorize(_stratum_labels(strata, count, index), sort=True)
        strata, labels = codes.astype(np.float64), tuple(map(_stratum_label, distinct))
        if twice := repeated(map(str, labels)):
            raise ValueError(f"strata holds {listing(twice)} both as text and as a number. Give it one type.")
    return replace(rows, y=time, event=event, entry=entry, strata=strata), labels


def event_coding(event: Any, count: int, index: pd.Index | None) -> tuple[Label, ...]:
    """Return what (censored, event) are called in a valid `event`, unless they are 0 and 1."""
    found = [] if event is None else list(pd.unique(_complete(event, "event", count, index)))
    if len(found) == 2 and any(isinstance(label, str) for label in found):
        events = _event_labels(found)
        return tuple(map(plain_label, sorted(found, key=events.__contains__))) if len(events) == 1 else ()
    return (1, 2) if set(found) == {1, 2} else ()


def read_new_strata(
    strata: Any, known: Sequence[Label], count: int, index: pd.Index | None, required: bool = True
) -> np.ndarray:
    """Return the position of each new row's stratum among the fit's. Unless `required`, a new one is −1."""
    values = _stratum_labels(strata, count, index)
    if values.dtype.kind == "f" and not any(isinstance(label, str) for label in known):
        values = at_known(values, np.array(known, float))
    codes, distinct = pd.factorize(values)
    position, labels = {label: k for k, label in enumerate(known)}, list(map(_stratum_label, distinct))
    if required and (unseen := [label for label in labels if label not in position]):
        raise ValueError(
            f"The strata {listing(unseen)} were not in the training data, so they have no baseline hazard. "
            f"The fit has {listing(known, 10)}."
        )
    return np.array([position.get(label, -1) for label in labels], dtype=int)[codes]


def _stratum_label(value: Any) -> Label:
    label = plain_label(value)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _stratum_labels(strata: Any, count: int, index: pd.Index | None) -> np.ndarray:
    """A label for each row. Those of a frame's several columns are joined."""
    if isinstance(strata, pd.DataFrame) and strata.shape[1] > 1:
        columns = [_stratum_labels(column, count, index) for _, column in strata.items()]
        joined = (", ".join(str(_stratum_label(part)) for part in row) for row in zip(*columns, strict=True))
        return np.array(list(joined), dtype=object)
    values = _complete(strata, "strata", count, index)
    return merged(values) if values.dtype.kind == "f" else values


def _complete(values: Any, name: str, count: int, index: pd.Index | None) -> np.ndarray:
    """One value of any type for each row. A single one stands for all."""
    raw = aligned_vector([values] * count if np.isscalar(values) else values, name, count, index)
    check_finite(np.where(pd.isna(raw), np.nan, 0.0), name)
    return raw


def _read_event(event: Any, count: int, index: pd.Index | None, coding: Sequence[Label]) -> np.ndarray:
    if isinstance(event, str):
        raise TypeError(f"event must hold a value for each row. Only a formula can name a column, {event!r}.")
    raw = _complete(event, "event", count, index)
    found = list(pd.unique(raw))
    # True equals 1, and so does the event=1 that says that no time is censored.
    is_plain = np.isscalar(event) or pd.api.types.infer_dtype(raw) == "boolean"
    if coding and set(found) <= set(coding) and not is_plain:
        return (raw == coding[1]).astype(np.float64)
    if len(found) > 2:
        raise ValueError(
            f"event must say only whether the event happened, but it has {len(found)} values: "
            f"{listing(found)}. For competing events, fit one at a time. {_advice(found)}"
        )
    if any(isinstance(label, str) for label in found):
        return np.isin(raw, _event_labels(found)).astype(np.float64)
    values = as_numbers(raw, "event")
    if set(found) == {1, 2}:
        warn("event holds 1 and 2, which is read as R's Surv reads it: 1 is censored, and 2 is an event.")
        return values - 1
    return values


def _event_labels(found: list[Any]) -> list[Any]:
    """The labels that mean the event: by their words, or else by codes of 0 and 1 that the words allow."""
    codes, texts = zip(*map(_code_and_text, found), strict=True)
    no_event = _CENSORED_WORDS | _NO_EVENT_WORDS
    others = {label: text for label, text in zip(found, texts, strict=True) if text not in no_event}
    if not _CENSORED_WORDS.isdisjoint(texts) or _EVENT_WORDS.issuperset(others.values()):
        return list(others)
    by_code = dict(zip(codes, texts, strict=True))
    if len(by_code) == len(found) and by_code.keys() <= {0, 1}:
        one, zero = by_code.get(1, ""), by_code.get(0, "")
        is_reversed = _NEGATION.search(one) or no_event.intersection(one.split())
        if not is_reversed and zero.partition(" ")[0] not in _EVENT_WORDS:
            return [label for label, code in zip(found, codes, strict=True) if code == 1]
    raise ValueError(
        f"event holds {listing(found)}, which does not say clearly which rows had the event. {_advice(found)}"
    )


def _code_and_text(label: Any) -> tuple[int | None, str]:
    text = str(label).strip().casefold()
    code = _CODED.match(text)
    return code and int(code[1]), " ".join(re.findall(r"[^\W_]+", text[code.end() if code else 0 :]))


def _advice(found: list[Any]) -> str:
    """An example gets copied, so it shows a label only if that alone is a word for an event."""
    named = [plain_label(label) for label in found if _code_and_text(label)[1] in _EVENT_WORDS]
    return event_advice(repr(named[0])) if len(named) == 1 else event_advice()
