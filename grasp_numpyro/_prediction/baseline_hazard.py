"""The baseline hazard of a Cox fit, and the survival curves and times that it gives.

Given β, the hazard's jump at an event time has a gamma distribution: its shape is the number of events, and
its mean is the estimate of Breslow, with Efron's correction for ties. That is the limit of a gamma process
prior that holds no information (Kalbfleisch, 1978), the one under which β has the partial likelihood. The
jumps are drawn here, and not by the sampler.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.labels import listing
from .._base.resources import require_memory
from .._base.warnings import warn
from .._data.rows import Rows
from .._families.risk_sets import RiskSets
from .._families.ties import Rounding
from .._results.draws import Draws

_BLOCK_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class BaselineHazard:
    """Draws of each stratum's cumulative hazard, a step function.

    Attributes:
        times: The times at which it is known. Those of stratum s are `bounds[s]` up to `bounds[s + 1]`.
        log_cumulative: (time, draw). Its logarithm where η is 0.
        ends: Each stratum's last time at risk, or NaN, like its predictions, if none of its rows counts.
        rounding: How near to one of these a time must be to count as it.
    """

    times: np.ndarray
    bounds: np.ndarray
    log_cumulative: np.ndarray
    ends: np.ndarray
    rounding: Rounding

    @classmethod
    def of(cls, draws: Draws, rows: Rows, seed: int, times: np.ndarray | None = None) -> "BaselineHazard":
        """Draw it from the training rows. It is kept at `times` alone, or else at every event time."""
        ends = np.full(1 if rows.strata is None else int(rows.strata.max()) + 1, np.nan)
        rows = rows.counted()
        sets, rng = RiskSets.of(rows), np.random.default_rng([seed, 1])
        np.fmax.at(ends, sets.strata, rows.y)
        bounds = np.searchsorted(sets.time_strata, np.arange(len(ends) + 1))
        stretches = list(map(slice, bounds[:-1], bounds[1:]))
        kept, rounding = np.arange(len(sets.times)), Rounding.of(rows.y, rows.entry)
        if times is not None:
            # A jump is needed if one of the times comes before the stratum's next.
            before = np.searchsorted(np.sort(_rounded_up(times)), sets.times - rounding.at(sets.times))
            is_last = np.diff(sets.time_strata, append=-1) != 0
            kept = np.flatnonzero(before < np.where(is_last, len(times), np.roll(before, -1)))
        require_memory(
            8 * len(kept) * len(draws.beta),
            f"The baseline hazard ({len(draws.beta):,} draws × {len(kept):,} times)",
            "Keep fewer draws, as with idata.sel(draw=slice(None, None, 10)).",
        )
        log_cumulative = np.empty((len(kept), len(draws.beta)))
        for some, part in draws.blocks(max(_BLOCK_VALUES // len(rows.y), 16)):
            hazard, deaths = sets.hazard(part.linear(rows.X, rows.offset)), sets.deaths[:, None]
            jumps = hazard.increment * rng.standard_gamma(deaths, hazard.increment.shape) / deaths
            for stretch in stretches:
                np.cumsum(jumps[stretch], axis=0, out=jumps[stretch])
            with np.errstate(divide="ignore"):
                log_cumulative[:, some] = np.log(jumps[kept]) - hazard.shift[sets.time_strata[kept]]
        return cls(sets.times[kept], np.searchsorted(kept, bounds), log_cumulative, ends, rounding)

    def distinct(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One of the times for each step of the curves, and the position of each time's among those."""
        _, first, position = np.unique(
            self._passed(np.unique(self.times), times), return_index=True, return_inverse=True
        )
        return times[first], position

    def survival(self, eta: np.ndarray, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The probability of no event up to and including each time, as (row, draw, time)."""
        result = np.full((*eta.shape, len(times)), np.nan)
        for stratum in np.unique(strata[np.isfinite(self.ends[strata])]):
            own = strata == stratum
            with np.errstate(over="ignore"):
                result[own] = np.exp(-np.exp(eta[own, :, None] + self._log_cumulative_at(stratum, times).T))
        return result

    def event_times(
        self, rng: np.random.Generator, eta: np.ndarray, strata: np.ndarray, entry: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw a time after `entry` for each row and draw. It is infinite if the row outlives every event."""
        target = np.log(rng.standard_exponential(eta.shape)) - eta
        for stratum in () if entry is None else np.unique(strata):
            own = strata == stratum
            target[own] = np.logaddexp(target[own], self._log_cumulative_at(stratum, entry[own]))  # type: ignore[index]
        # A bisection for the first time at which the cumulative hazard passes the target.
        stop = self.bounds[strata + 1, None]
        low, high = np.broadcast_to(self.bounds[strata, None], eta.shape), np.broadcast_to(stop, eta.shape)
        while (is_open := low < high).any():
            middle = np.minimum((low + high) // 2, len(self.times) - 1)
            is_passed = np.take_along_axis(self.log_cumulative, middle, axis=0) > target
            low, high = (
                np.where(is_open & ~is_passed, middle + 1, low),
                np.where(is_open & is_passed, middle, high),
            )
        return np.where(low < stop, self.times.take(low, mode="clip"), np.inf)

    def warn_beyond_follow_up(self, strata: np.ndarray, times: np.ndarray) -> None:
        """Say so if some of these strata were not followed for as long as the times."""
        end = np.fmin.reduce(self.ends[strata], initial=np.nan)
        if (late := times[times > np.asarray(end + self.rounding.at(end), _rounded_up(times).dtype)]).size:
            warn(
                f"The times {listing(late)} are after {end:g}, when follow-up ended"
                f"{' in one of these strata' * (len(self.ends) > 1)}. The data say nothing of the hazard "
                "there, so the curves stay at their last value, which overstates survival."
            )

    def _log_cumulative_at(self, stratum: int, times: np.ndarray) -> np.ndarray:
        start, stop = self.bounds[stratum : stratum + 2]
        passed = self._passed(self.times[start:stop], times)
        result = np.full((len(times), self.log_cumulative.shape[1]), -np.inf)
        result[passed > 0] = self.log_cumulative[start + passed[passed > 0] - 1]
        return result

    def _passed(self, jumps: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How many of some sorted event times are up to and including each time, but for rounding."""
        return np.searchsorted(jumps - self.rounding.at(jumps), _rounded_up(times), side="right")


def _rounded_up(times: np.ndarray) -> np.ndarray:
    """A float32 can be just short of the time that it stands for."""
    return np.nextafter(times, np.float32(np.inf)) if times.dtype == np.float32 else times.astype(float)


def read_times(times: Any) -> np.ndarray:
    """Check the times of a survival curve, and keep their type for its labels."""
    if times is None:
        raise ValueError('kind="survival" needs the times of the curve, as in times=[90, 180, 365].')
    if isinstance(times, range):
        require_memory(8 * len(times), f"{len(times):,} times", "Pass fewer.")
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size or not (values >= 0).all():
        raise ValueError(f"times must be a list of numbers that are not negative, not {times!r}.")
    return values


def replicate_survival(draws: Draws, rows: Rows, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw each training row's time and event anew, as (chain, draw, row), under the censoring of the data.

    A censored row keeps its time of censoring. That of a row with an event is drawn from the Kaplan–Meier
    estimate for censoring, given that it is no earlier than the event (Davison and Hinkley, 1997).
    """
    assert rows.event is not None
    baseline, rng = BaselineHazard.of(draws, rows, seed), np.random.default_rng(seed)
    strata = np.zeros(len(rows.y), int) if rows.strata is None else rows.strata.astype(int)
    losses = RiskSets.of(replace(rows, event=1 - rows.event, strata=None))
    at_risk = losses.deaths + losses.ancestors @ (losses.cover @ losses.weights)
    # The cumulative −log(survival). A risk set that is lost whole ends all follow-up before it, not after.
    lost = np.r_[0.0, np.cumsum(-np.log(np.maximum(1 - losses.deaths / at_risk, 1e-300)))]
    before = lost[np.searchsorted(losses.times, rows.y)]
    advice = "Keep fewer draws, as with idata.sel(draw=slice(None, None, 10))."
    time, event = (draws.empty(len(rows.y), "The replicated data", advice) for _ in range(2))
    for chunk in draws.chunks(len(rows.y)):
        part = rows.take(chunk)
        drawn = baseline.event_times(rng, draws.linear(part.X, part.offset), strata[chunk], part.entry)
        place = np.searchsorted(lost[1:], before[chunk, None] + rng.standard_exponential(drawn.shape))
        censoring = np.minimum(np.append(losses.times, np.inf)[place], baseline.ends[strata[chunk], None])
        censoring = np.where(
            (rows.event[chunk, None] == 1) & ~np.isnan(censoring), censoring, part.y[:, None]
        )
        time[..., chunk] = draws.by_chain(np.minimum(drawn, censoring))
        event[..., chunk] = draws.by_chain(drawn <= censoring)
    return time, event
