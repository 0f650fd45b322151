"""Survival times, grades and classes, with their likelihoods written from the definitions."""

import numpy as np
from scipy.special import expit, logsumexp


def survival_data(eta, rng, *, grid=None, strata=1, late=False):
    """Times and the options that go with them. Rounding up to a `grid` makes ties."""
    stratum = rng.integers(0, strata, len(eta))
    time = rng.weibull(1.0 + stratum) * np.exp(-eta / (1.0 + stratum))
    censoring = rng.exponential(2 * np.median(time), len(eta))
    y = np.minimum(time, censoring)
    y = y if grid is None else np.ceil(y / grid) * grid
    entry = y * rng.uniform(-0.5, 0.9, len(y))
    return y, {
        "event": 1.0 * (time <= censoring),
        # Some enter at the very time of an event.
        "entry": (entry if grid is None else np.floor(entry / grid) * grid) if late else None,
        "strata": stratum if strata > 1 else None,
    }


def risk_sets(y, event, entry=None, strata=None):
    """For each stratum's event times: the stratum, the time, the rows at risk and those with the event."""
    entry = np.full(len(y), -np.inf) if entry is None else entry
    strata = np.zeros(len(y), int) if strata is None else strata
    for stratum, time in sorted(set(zip(strata[event == 1], y[event == 1], strict=True))):
        own = strata == stratum
        yield stratum, time, own & (entry < time) & (time <= y), own & (y == time) & (event == 1)


def efron(eta, y, event, entry=None, strata=None, weights=None):
    """The log partial likelihood along the last axis of η, with each row repeated as often as its weight."""
    copies = np.repeat(np.arange(len(y)), 1 if weights is None else weights.astype(int))
    given = (None if part is None else part[copies] for part in (y, event, entry, strata))
    eta, total = eta[..., copies], 0.0
    for _, _, at_risk, dying in risk_sets(*given):
        total += eta[..., dying].sum(axis=-1)
        for done in range(dying.sum()):
            shares = 1 - dying[at_risk] * done / dying.sum()
            total -= logsumexp(eta[..., at_risk], b=shares, axis=-1)
    return total


def grade_probabilities(eta, cutpoints):
    """(draw, row, grade), from η as (draw, row) and the cutpoints as (draw, cutpoint)."""
    return np.diff(expit(cutpoints[:, None] - eta[..., None]), prepend=0, append=1)


def draw_positions(probabilities, rng):
    """A class for each row of probabilities."""
    return (probabilities.cumsum(axis=1) < rng.random((len(probabilities), 1))).sum(axis=1)
