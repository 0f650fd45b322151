"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021), for many variables at once.

The values are ArviZ's. They are computed here because every fit checks every variable, and ArviZ, which
takes one variable at a time, would take longer than the sampler.
"""

import math

import numpy as np
from scipy import fft, special

MIN_DRAWS = 4
# Variables are taken in batches of about this many values, which stay in the processor's cache.
_BATCH_VALUES = 2**16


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
        # The normal score of each rank 1, 1.5, 2, ...; ties share their mean rank.
        scores = special.ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))
        step = max(_BATCH_VALUES // total, 1)
        for first in range(0, size, step):
            batch = slice(first, first + step)
            part = columns[:, :, batch].transpose(2, 0, 1)
            halves = np.empty((len(part), chains, 2, half))
            halves[:, :, 0], halves[:, :, 1] = part[:, :, :half], part[:, :, length - half :]
            rhat[batch], ess[batch] = _batch(halves.reshape(len(part), 2 * chains, half), scores)
    return rhat.reshape(shape), ess.reshape(shape)


def _batch(halves: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS for an array of (variable, half chain, draw)."""
    values = halves.reshape(len(halves), -1)
    total = values.shape[1]
    row_starts = np.arange(0, values.size, total)[:, None]
    order = np.argsort(values, axis=1) + row_starts
    ordered = values.take(order)
    with np.errstate(all="ignore"):
        bulk = _normal_scores(ordered, order, scores).reshape(halves.shape)
        # Distances from the median fall and then rise, so a merge sort orders them in one pass.
        distances = np.abs(ordered - ordered[:, total // 2 - 1 : total // 2 + 1].mean(axis=1, keepdims=True))
        merge = np.argsort(distances, axis=1, kind="stable") + row_starts
        tail = _normal_scores(distances.take(merge), order.take(merge), scores).reshape(halves.shape)

        within, pooled = _centre(bulk)
        tail_within, tail_pooled = _centre(tail)
        rhat = np.sqrt(np.fmax(pooled / within, tail_pooled / tail_within))
        ess = _ess(bulk, within, pooled)
    varies = ordered[:, 0] < ordered[:, -1]
    return np.where(varies, rhat, np.nan), np.where(varies, ess, np.nan)


def _normal_scores(ordered: np.ndarray, order: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The scores of sorted rows, put back at the flat positions `order` that the values came from."""
    total = ordered.shape[1]
    result = np.empty(ordered.size)
    result[order] = scores[::2]
    differs = ordered[:, 1:] != ordered[:, :-1]
    for row in np.flatnonzero(~differs.all(axis=1)):
        edges = np.concatenate(([0], np.flatnonzero(differs[row]) + 1, [total]))
        result[order[row]] = np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))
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
    count, chains, length = centred.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(centred, padded).view(np.float64)
    squares = np.einsum("vcf,vcf->vf", spectrum, spectrum)
    covariance = fft.irfft(squares[:, ::2] + squares[:, 1::2], padded) / (chains * length)

    last_pair = max((length - 3) // 2, 0)
    correlation = 1 - (within[:, None] - covariance[:, : 2 * last_pair + 2]) / pooled[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    stops = pairs <= 0
    stops[:, -1] = True
    stop, rows = stops.argmax(axis=1), np.arange(count)
    monotone = np.minimum.accumulate(pairs, axis=1).sum(
        axis=1, where=np.arange(last_pair + 1) < stop[:, None]
    )
    even = correlation[rows, 2 * stop]
    time = 2 * monotone - 1 + np.where((even > 0) | (pairs[rows, stop] >= 0), even, 0)
    return chains * length / np.maximum(time, 1 / math.log10(chains * length))
