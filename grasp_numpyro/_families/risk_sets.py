"""Who is at risk at each event time, and the sums over them that the Cox model needs, in NumPy.

A row is at risk at the event times t of its stratum with entry < t ≤ time. Those are consecutive, so they
are covered by a few nodes of a binary tree over the times. A risk sum is then a sum of positive terms. The
usual difference of two cumulative sums loses every digit once the hazards differ by a factor of 10¹⁶.

At a time with events of total weight d, let D be the sum of weight × exp(η) over them, R that over the rest
at risk, and S = D + R. Efron's (1977) denominator is Π_{l<d} (S − lD/d) = (D/d)^d Γ(r + d + 1) / Γ(r + 1),
with r = dR/D. The second form holds for any weights, and a weight of 2 equals a repeated row.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln, digamma, gammaln

from .margins import Margins, selection

# A stratum's largest hazard is scaled to exp(HEADROOM). A risk sum down to exp(−HEADROOM) then has a square,
# and so a second derivative, within the range of float64.
HEADROOM = 300.0


class Hazard(NamedTuple):
    """The baseline hazard that goes with each draw of η, as arrays with a last axis of draws.

    Attributes:
        shift: For each stratum, what is taken from η before the rest applies.
        log_denominator: For each time, the log of Efron's denominator, over d.
        increment: For each time, the rise of the cumulative hazard, Σ_l 1 / (S − lD/d).
        own_increment: The part of that rise to which the time's own events are exposed.
    """

    shift: np.ndarray
    log_denominator: np.ndarray
    increment: np.ndarray
    own_increment: np.ndarray


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The event times of all strata, in order of stratum and then of time, and the rows at risk at each.

    Attributes:
        times, time_strata, deaths: Each event time, its stratum, and the total weight of its events.
        strata, weights, is_event: Those of each row.
        first, stop: A row survives the event times from `first` up to `stop`. Any event is at `stop`.
        cover: Nodes × rows. The nodes whose times make up those that a row survives.
        ancestors: Times × nodes. The nodes that hold a time.
        dying: Times × rows. The rows whose event is at a time.
    """

    times: np.ndarray
    time_strata: np.ndarray
    deaths: np.ndarray
    strata: np.ndarray
    weights: np.ndarray
    is_event: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    cover: sparse.csr_array
    ancestors: sparse.csr_array
    dying: sparse.csr_array

    @classmethod
    def of(cls, rows: Any) -> "RiskSets":
        """`rows` has `y`, `event`, `entry`, `strata` and `weights`, of which the last three may be None."""
        count = len(rows.y)
        weights = np.ones(count) if rows.weights is None else np.asarray(rows.weights, float)
        strata = np.zeros(count, int) if rows.strata is None else np.asarray(rows.strata).astype(int)
        is_event = (np.asarray(rows.event) == 1) & (weights > 0)
        distinct = np.unique(rows.y[is_event])

        def key(times: Any) -> np.ndarray:
            return strata * (len(distinct) + 1) + np.searchsorted(distinct, times, side="right")

        keys, example = np.unique(key(rows.y)[is_event], return_index=True)
        first = np.searchsorted(keys, key(-np.inf if rows.entry is None else rows.entry), side="right")
        stop = np.searchsorted(keys, key(rows.y), side="right") - is_event
        dying = _ones(stop[is_event], np.flatnonzero(is_event), (len(keys), count))
        times, time_strata = rows.y[is_event][example], strata[is_event][example]
        tree = _tree(first, stop, len(keys))
        return cls(times, time_strata, dying @ weights, strata, weights, is_event, first, stop, *tree, dying)

    def shift(self, eta: np.ndarray) -> np.ndarray:
        """Return what to take from each stratum's η, which is (row, draw), to keep the risk sums in range."""
        counted = np.flatnonzero(self.weights > 0)
        order = counted[np.argsort(self.strata[counted], kind="stable")]
        present, starts = np.unique(self.strata[order], return_index=True)
        shift = np.zeros((self.strata.max() + 1, eta.shape[1]))
        shift[present] = np.maximum.reduceat(eta[order], starts, axis=0) - HEADROOM
        return shift

    def hazard(self, eta: np.ndarray) -> Hazard:
        """Return the baseline hazard for each column of η, which is (row, draw)."""
        shift = self.shift(eta)
        risk = self.weights[:, None] * np.exp(self._relative(eta, shift))
        rest, dying = self.ancestors @ (self.cover @ risk), self.dying @ risk
        total = np.maximum(rest + dying, np.finfo(float).tiny)
        log_denominator, increment, own_increment = np.log(total), 1 / total, 1 / total
        if (tied := np.flatnonzero(self.deaths != 1)).size:
            d, total = self.deaths[tied, None], total[tied]
            share = np.maximum(dying[tied] / total, 1e-30)
            r = d * rest[tied] / total / share
            log_denominator[tied] += (gammaln(d) - betaln(d, r + 1)) / d - np.log(r + d)
            # The difference of digammas cancels for large r, where its first-order form is exact to 1e-11.
            rise = np.where(r < 1e5, digamma(r + d + 1) - digamma(r + 1), np.log1p(d / (r + 0.5)))
            increment[tied] = rise * (r + d) / total
            own_increment[tied] = np.where(r < 1e5, d - r * rise, _own_share(d, r)) / share / total
        return Hazard(shift, log_denominator, increment, own_increment)

    def log_likelihood_terms(self, eta: np.ndarray) -> np.ndarray:
        """Return each row's log likelihood, as (row, draw), at the baseline hazard that goes with η.

        It is event × log(hazard) − cumulative hazard. Times the weights, the terms sum to the log partial
        likelihood plus a constant.
        """
        hazard, events = self.hazard(eta), np.flatnonzero(self.is_event)
        relative, own = self._relative(eta, hazard.shift), self.stop[events]
        exposure = self.cover.T @ (self.ancestors.T @ hazard.increment)
        exposure[events] += hazard.own_increment[own]
        terms = -np.exp(relative) * exposure
        terms[events] += relative[events] + np.log(self.deaths[own, None]) - hazard.log_denominator[own]
        return terms

    def _relative(self, eta: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """η less its stratum's shift. A row of weight 0 has no hazard, however far it is from the rest."""
        return np.where(self.weights[:, None] > 0, eta - shift[self.strata], -np.inf)

    def margins(self) -> Margins:
        """An event's η less that of a row at risk with it, for enough such pairs to imply all the others."""
        events, count = np.flatnonzero(self.is_event), len(self.stop)
        # Each time is represented by the event that has been at risk for longest.
        events = events[np.lexsort((self.first[events], self.stop[events]))]
        is_leader = np.diff(self.stop[events], prepend=-1) > 0
        leaders, tied = events[is_leader], events[~is_leader]
        upper, lower = [leaders[self.stop[tied]]], [tied]
        rows, last = np.arange(count), self.stop - 1
        while (left := last >= self.first[rows]).any():
            rows, leader = rows[left], leaders[last[left]]
            upper, lower, last = [*upper, leader], [*lower, rows], self.first[leader] - 1
        pairs = selection(np.concatenate(upper), count) - selection(np.concatenate(lower), count)
        return Margins((pairs,), np.arange(pairs.shape[0]) < len(tied))


def _own_share(d: np.ndarray, r: np.ndarray) -> np.ndarray:
    """d − r · log1p(d / (r + ½)), without the cancellation."""
    u = d / (r + 0.5)
    shortfall = np.where(u < 1e-4, u**2 * (1 / 2 - u / 3 + u**2 / 4), u - np.log1p(u))
    return u / 2 + r * shortfall


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _tree(first: np.ndarray, stop: np.ndarray, count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """`cover` and `ancestors` for these ranges of `count` times. Node v has the children 2v and 2v + 1."""
    depth = max(count - 1, 0).bit_length()
    low, high, nodes, rows = first + 2**depth, stop + 2**depth, [], []
    for _ in range(depth + 1):
        at_low, at_high = (low < high) & (low % 2 == 1), (low < high) & (high % 2 == 1)
        nodes += [low[at_low], high[at_high] - 1]
        rows += [np.flatnonzero(at_low), np.flatnonzero(at_high)]
        low, high = (low + 1) // 2, high // 2
    used, node = np.unique(np.concatenate(nodes), return_inverse=True)
    above = (np.arange(count)[:, None] + 2**depth) >> np.arange(depth + 1)
    time, level = np.nonzero(np.isin(above, used))
    return (
        _ones(node, np.concatenate(rows), (len(used), len(first))),
        _ones(time, np.searchsorted(used, above[time, level]), (count, len(used))),
    )
