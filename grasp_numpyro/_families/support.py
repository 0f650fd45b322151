"""Checks that values lie where a family allows them."""

import numpy as np


def not_counts(values: np.ndarray) -> np.ndarray:
    """Mark the values that are negative or not whole."""
    return (values < 0) | (values != np.floor(values))


def refuse_values(values: np.ndarray, bad: np.ndarray, rule: str, advice: str = "") -> None:
    """Raise an error that shows the first value that breaks a rule, if any does."""
    if bad.any():
        row = int(bad.argmax())
        value = repr(float(values[row])).removesuffix(".0")
        message = f"{rule}, but row {row} holds {value} ({bad.sum()} of {len(bad)} rows break this). {advice}"
        raise ValueError(message.rstrip())


def event_advice(value: str = "<the value that means the event>") -> str:
    """Say how to mark the events."""
    return f"Pass booleans, as with event=(status == {value}), or Surv(time, status == ...) in a formula."


def check_events(time: np.ndarray, event: np.ndarray, entry: np.ndarray | None) -> None:
    """Raise an error unless each event is 0 or 1, and each entry is before its row's time."""
    advice = event_advice()
    refuse_values(event, (event != 0) & (event != 1), "event must be 1, or 0 for a censored time", advice)
    if entry is not None:
        advice = "A row is at risk after its entry and up to its time, so drop those with no time at risk."
        refuse_values(entry, np.isnan(entry) | (entry >= time), "entry must be before the row's time", advice)


def require_counts(y: np.ndarray, family: str, advice: str) -> None:
    """Raise an error that shows the first response that is not 0, 1, 2, ..., if there is one."""
    refuse_values(y, not_counts(y), f'y must be a count (0, 1, 2, ...) for family="{family}"', advice)
