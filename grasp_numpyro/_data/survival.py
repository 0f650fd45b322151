"""Reading what goes with a survival time: the event, the time of entry and the stratum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import Label, listing, plain_label, repeated
from .._base.warnings import warn
from .._families.support import check_events
from .inputs import aligned_vector, as_numbers, check_finite, read_vector
from .rows import Rows

_EVENT_WORDS = {"event", "dead", "death", "died", "deceased", "failed", "failure", "yes", "y", "true", "t"}
_NO_EVENT_WORDS = {"no event", "alive", "living", "survived", "no", "n", "false", "f"}
# Whatever stands beside one of these is the event.
_CENSORED_WORDS = {"censored", "censor", "cens", "censoring"}


def with_survival(
    rows: Rows, index: pd.Index | None, event: Any, entry: Any, strata: Any
) -> tuple[Rows, tuple[Label, ...] | None]:
    """Return the rows with their events, entries and strata, and the strata's labels."""
    count, labels = len(rows.y), None
    if event is None:
        warn(
            "event is not given, so every time is taken as that of an event, and none as censored. Pass "
            "event=, or write Surv(time, event) in a formula. If no time is censored, pass event=1."
        )
    event = np.ones(count) if event is None else _read_event(event, count, index)
    if entry is not None:
        entry = read_vector(entry, "entry", count, index)
    check_events(rows.y, event, entry)
    if strata is not None:
        codes, distinct = pd.factorize(_stratum_labels(strata, count, index), sort=True)
        strata, labels = codes.astype(np.float64), tuple(map(_stratum_label, distinct))
        if twice := repeated(map(str, labels)):
            raise ValueError(f"strata holds {listing(twice)} both as text and as a number. Give it one type.")
    return replace(rows, event=event, entry=entry, strata=strata), labels


def read_new_strata(strata: Any, known: Sequence[Label], count: int, index: pd.Index | None) -> np.ndarray:
    """Return the position of each new row's stratum among those of the fit."""
    codes, distinct = pd.factorize(_stratum_labels(strata, count, index))
    position, labels = {label: k for k, label in enumerate(known)}, list(map(_stratum_label, distinct))
    if unseen := [label for label in labels if label not in position]:
        raise ValueError(
            f"The strata {listing(unseen)} were not in the training data, so they have no baseline hazard. "
            f"The fit has {listing(known, 10)}."
        )
    return np.array([position[label] for label in labels], dtype=int)[codes]


def _stratum_label(value: Any) -> Label:
    label = plain_label(value)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _stratum_labels(strata: Any, count: int, index: pd.Index | None) -> np.ndarray:
    """A label for each row. Those of a frame's several columns are joined."""
    if isinstance(strata, pd.DataFrame) and strata.shape[1] > 1:
        columns = [_stratum_labels(column, count, index) for _, column in strata.items()]
        joined = (", ".join(str(_stratum_label(part)) for part in row) for row in zip(*columns, strict=True))
        return np.array(list(joined), dtype=object)
    return _complete(strata, "strata", count, index)


def _complete(values: Any, name: str, count: int, index: pd.Index | None) -> np.ndarray:
    """One value of any type for each row. A single one stands for all."""
    raw = aligned_vector([values] * count if np.isscalar(values) else values, name, count, index)
    check_finite(np.where(pd.isna(raw), np.nan, 0.0), name)
    return raw


def _read_event(event: Any, count: int, index: pd.Index | None) -> np.ndarray:
    if isinstance(event, str):
        raise TypeError(f"event must hold a value for each row. Only a formula can name a column, {event!r}.")
    raw = _complete(event, "event", count, index)
    found = list(pd.unique(raw))
    if len(found) > 2:
        raise ValueError(
            f"event must say only whether the event happened, but it has {len(found)} values: "
            f"{listing(found)}. For competing events, fit one at a time, as with event=(status == "
            f"{plain_label(max(found, key=str))!r})."
        )
    if any(isinstance(label, str) for label in found):
        return np.isin(raw, _event_labels(found)).astype(np.float64)
    values = as_numbers(raw, "event")
    if set(found) == {1, 2}:
        warn("event holds 1 and 2, which is read as R's Surv reads it: 1 is censored, and 2 is an event.")
        return values - 1
    return values


def _event_labels(found: list[Any]) -> list[Any]:
    word = {label: str(label).strip().casefold() for label in found}
    is_censoring_named = not _CENSORED_WORDS.isdisjoint(word.values())
    others = [label for label in found if word[label] not in _CENSORED_WORDS | _NO_EVENT_WORDS]
    if not is_censoring_named and not all(word[label] in _EVENT_WORDS for label in others):
        raise ValueError(
            f"event holds {listing(found)}, which does not say clearly which rows had the event. Pass "
            f"booleans, as with event=(status == {plain_label(others[0])!r}) if that is the event."
        )
    return others
