"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021), for many variables at once.

The values are ArviZ's. They are computed here because every fit checks every variable, and ArviZ, which
takes one variable at a time, would take longer than the sampler.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, special

from .._base.blocks import blocks_of
from .._base.resources import usable_cores

MIN_DRAWS = 4
# The attribute that marks the posterior of a fit to imputed frames.
CHAINS_KEY = "chains_per_imputation"
# Variables are taken in batches of about this many values, which stay in the processor's cache.
_BATCH_VALUES = 2**16
_BATCHES_PER_THREAD = 100
_FIRST_PAIRS = 50


def imputation_of_chains(posterior: Any) -> np.ndarray:
    """The imputed frame that each chain of a posterior ran on, or a single 0 for any other draws."""
    if (chains := getattr(posterior, "attrs", {}).get(CHAINS_KEY)) is None:
        return np.zeros(1, int)
    return np.atleast_1d(posterior["chain"].to_numpy() // chains)


def within_imputations(draws: np.ndarray, imputation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest R-hat and the least bulk ESS in any one imputation, whose posteriors differ by design."""
    if not np.ptp(imputation):
        return rhat_and_ess(draws)
    rhat, ess = zip(*(rhat_and_ess(draws[imputation == k]) for k in np.unique(imputation)), strict=True)
    return np.fmax.reduce(rhat), np.fmin.reduce(ess)


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk ESS of each element of an array of (chain, draw, ...).

    Both are NaN for an element that is constant or has a NaN, and with fewer than four draws. A single chain
    gets the R-hat of its two halves.
    """
    chains, length, *shape = draws.shape
    size, half = math.prod(shape), length // 2
    rhat, ess = np.full(size, np.nan), np.full(size, np.nan)
    if length >= MIN_DRAWS:
        columns = draws.reshape(chains, length, size)
        total = 2 * chains * half
        scores = _rank_scores(total)
        step = max(_BATCH_VALUES // total, 1)

        def fill(first: int) -> None:
            batch = slice(first, first + step)
            part = columns[:, :, batch].transpose(2, 0, 1)
            halves = np.empty((len(part), chains, 2, half))
            halves[:, :, 0], halves[:, :, 1] = part[:, :, :half], part[:, :, length - half :]
            rhat[batch], ess[batch] = _batch(halves.reshape(len(part), 2 * chains, half), scores)

        firsts = range(0, size, step)
        if (threads := min(usable_cores(), len(firsts) // _BATCHES_PER_THREAD)) > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(fill, firsts))
        else:
            list(map(fill, firsts))
    return rhat.reshape(shape), ess.reshape(shape)


def ess_of_mean(draws: np.ndarray) -> np.ndarray:
    """The ESS of each element's mean, in an array of (chain, draw, ...). A constant has that of all draws."""
    chains, length = draws.shape[:2]
    columns, half, found = draws.reshape(chains, length, -1), length // 2, []
    for batch in blocks_of(columns.shape[2], chains * length):
        part = columns[:, :, batch].transpose(2, 0, 1)
        halves = np.concatenate([part[:, :, :half], part[:, :, length - half :]], axis=1, dtype=float)
        with np.errstate(all="ignore"):
            is_constant = np.ptp(halves, axis=(1, 2)) == 0
            found.append(np.where(is_constant, 2 * chains * half, _ess(halves, *_centre(halves))))
    return np.concatenate(found)


@lru_cache(maxsize=1)  # every variable of a fit has as many draws
def _rank_scores(total: int) -> np.ndarray:
    """The normal score of each rank 1, 1.5, 2, ...; ties share their mean rank."""
    return special.ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))


def _batch(halves: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS for an array of (variable, half chain, draw)."""
    ordered, order = _sort(halves.reshape(len(halves), -1))
    total = ordered.shape[1]
    with np.errstate(all="ignore"):
        bulk = _normal_scores(ordered, order, scores).reshape(halves.shape)
        distances = ordered - ordered[:, total // 2 - 1 : total // 2 + 1].mean(axis=1, keepdims=True)
        np.abs(distances, out=distances)
        # Distances from the median fall and then rise, so a merge sort orders them in one pass. Floats
        # without a sign are ordered as their bits are, and integers are quicker to compare.
        merge = np.argsort(distances.view(np.int64), axis=1, kind="stable")
        merge += np.arange(0, merge.size, total)[:, None]
        tail = _normal_scores(distances.take(merge), order.take(merge), scores).reshape(halves.shape)

        within, pooled = _centre(bulk)
        tail_within, tail_pooled = _centre(tail)
        rhat = np.sqrt(np.fmax(pooled / within, tail_pooled / tail_within))
        ess = _ess(bulk, within, pooled)
    varies = ordered[:, 0] < ordered[:, -1]
    return np.where(varies, rhat, np.nan), np.where(varies, ess, np.nan)


def _sort(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row sorted, with NaN last, and the flat positions that its values came from.

    NumPy sorts three times as fast as it argsorts, so each value carries its position in its lowest bits.
    """
    bits, low = values.view(np.int64), (1 << values.size.bit_length()) - 1
    order = bits >> 63
    order &= np.iinfo(np.int64).max
    order ^= bits  # now negative floats, too, are ordered as their bits are
    order &= ~low
    order |= np.arange(values.size).reshape(values.shape)
    order.sort(axis=1)
    order &= low
    ordered = values.take(order)
    # NaN, and values that differ in those bits alone, may be out of place.
    for row in np.flatnonzero(~(ordered[:, :-1] <= ordered[:, 1:]).all(axis=1)):
        again = np.argsort(ordered[row], kind="stable")
        ordered[row], order[row] = ordered[row, again], order[row, again]
    return ordered, order


def _normal_scores(ordered: np.ndarray, order: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The scores of sorted rows, put back at the flat positions `order` that the values came from."""
    total = ordered.shape[1]
    result = np.empty(ordered.size)
    result[order] = scores[::2]
    repeats = np.zeros(ordered.shape, dtype=bool)
    np.equal(ordered[:, :-1], ordered[:, 1:], out=repeats[:, :-1])
    if (tied := np.flatnonzero(repeats)).size:
        # Each of these equals the next value, so consecutive ones belong to one run of ties.
        starts = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        first, lengths = tied[starts], np.diff(starts, append=tied.size)
        shared = scores[2 * (first % total) + lengths]
        result[order.take(tied)] = np.repeat(shared, lengths)
        result[order.take(first + lengths)] = shared
    return result


def _centre(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre each half chain in place, and return the within-chain and pooled estimates of the variance."""
    _, chains, length = scores.shape
    means = scores.mean(axis=2)
    scores -= means[:, :, None]
    within = np.einsum("vcd,vcd->v", scores, scores) / (chains * (length - 1))
    return within, within * (length - 1) / length + means.var(axis=1, ddof=1)


def _ess(centred: np.ndarray, within: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, with Stan's treatment of the last term."""
    _, chains, length = centred.shape
    all_pairs = max((length - 1) // 2, 1)
    # The sequence of a variable that mixes ends early, and fewer lags need a shorter transform.
    time, ended = _autocorrelation_time(centred, within, pooled, min(_FIRST_PAIRS, all_pairs))
    if all_pairs > _FIRST_PAIRS and (slow := np.flatnonzero(~ended)).size:
        time[slow] = _autocorrelation_time(centred[slow], within[slow], pooled[slow], all_pairs)[0]
    return chains * length / np.maximum(time, 1 / math.log10(chains * length))


def _autocorrelation_time(
    centred: np.ndarray, within: np.ndarray, pooled: np.ndarray, num_pairs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate from at most this many pairs of lags, and whether the sequence ended by itself."""
    count, chains, length = centred.shape
    padded = fft.next_fast_len(length + 2 * num_pairs, real=True)
    spectrum = fft.rfft(centred, padded).view(np.float64)
    squares = np.einsum("vcf,vcf->vf", spectrum, spectrum)
    covariance = fft.irfft(squares[:, ::2] + squares[:, 1::2], padded)[:, : 2 * num_pairs] / (chains * length)

    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    stops = pairs <= 0
    ended = stops.any(axis=1)
    stop, rows = np.where(ended, stops.argmax(axis=1), num_pairs - 1), np.arange(count)
    monotone = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(num_pairs) < stop[:, None])
    even = correlation[rows, 2 * stop]
    return 2 * monotone - 1 + np.where((even > 0) | (pairs[rows, stop] >= 0), even, 0), ended
