"""Averaging over the population of levels, in which a row's random part is normal in each draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import xarray as xr
from scipy.linalg import helmert
from scipy.special import ndtri, roots_hermitenorm

from .._model.random_effects import CORRELATION, SD, covariance_draws
from .._preparation.record import Record

_CACHED_VALUES = 2**15
_MOST_NODES = 2**14
_MOST_NODES_FOR_CLASSES = 512


@dataclass(frozen=True, eq=False)
class Population:
    """The covariance Σ of the effects of all random terms, as its `entries` (entry, draw) at `pairs`."""

    pairs: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, record: Record, posterior: xr.Dataset) -> "Population":
        terms, names = record.options.random, record.options.covariance_variables
        if missing := [name for name in names if name not in posterior]:
            raise ValueError(f"An average over the population needs the draws of {', '.join(missing)}.")
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        flat = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names}
        flat = {name: values.reshape(count, -1) for name, values in flat.items()}
        pairs, entries, start = [], [], 0
        for number, term in enumerate(terms):
            sd, correlation = covariance_draws(terms, number, flat[SD], flat.get(CORRELATION))
            for j, k in product(range(len(term.effects)), repeat=2):
                pairs.append((start + j, start + k))
                entries.append(sd[:, j] * sd[:, k] * correlation[:, j, k])
            start += len(term.effects)
        return cls(np.array(pairs), np.array(entries))

    def covariance(self, Z: np.ndarray, other: np.ndarray) -> np.ndarray:
        """z'Σz̃ as (row, draw), with one row if all have the same."""
        products = Z[:, self.pairs[:, 0]] * other[:, self.pairs[:, 1]]
        return (products[:1] if (products == products[:1]).all() else products) @ self.entries

    def variance(self, Z: np.ndarray) -> np.ndarray:
        """That of each row's random part."""
        return np.maximum(self.covariance(Z, Z), 0.0)


def quadratures(
    variance: np.ndarray, values: int, classes: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield a few draws of `variance` (row, draw) at a time, with standard normal nodes and their weights.

    Gauss–Hermite nodes in proportion to the variance keep the error in a logistic curve's slope near 10⁻⁴ of
    its peak. Each draw has its own number, since a few have a huge variance. It has this many `values`.
    """
    needed = np.minimum(4 + 5 * variance.max(axis=0), _MOST_NODES)
    counts = np.round(2 ** (np.ceil(2 * np.log2(needed)) / 2)).astype(int)
    step = max(_CACHED_VALUES // values, 1)
    for count in np.unique(counts).tolist():
        draws = np.flatnonzero(counts == count)
        for start in range(0, len(draws), step):
            yield draws[start : start + step], *(_for_classes(count, classes) if classes else _hermite(count))


def mean_softmax(eta: np.ndarray, sd: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean probabilities, where each class has a random part of its own. The exponentials factorise."""
    eta = np.ascontiguousarray(np.moveaxis(eta, -1, 0))
    odds, total = np.exp(eta - eta.max(axis=0)), np.zeros(eta.shape)
    for node, weight in zip(nodes, weights, strict=True):
        moved = odds * np.exp((node - node.max())[:, None, None] * sd)
        moved *= weight / (moved.sum(axis=0) + np.finfo(float).tiny)
        total += moved
    return np.moveaxis(total, 0, -1)


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = roots_hermitenorm(count)
    matters = weights > 1e-12 * weights.sum()
    return nodes[matters], weights[matters] / weights[matters].sum()


@cache
def _for_classes(count: int, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes × classes: a product rule over their differences, or else Sobol' points of unit variance."""
    size = min(2 ** (12 * count).bit_length(), _MOST_NODES_FOR_CLASSES)
    if count ** (classes - 1) <= size:
        nodes, weights = (np.array(list(product(part, repeat=classes - 1))) for part in _hermite(count))
        matters = (weights := weights.prod(axis=1)) > 1e-6
        return nodes[matters] @ helmert(classes), weights[matters] / weights[matters].sum()
    from scipy.stats import qmc  # slow to import

    size = max(size, 2 ** (2 * classes).bit_length())
    nodes = ndtri(qmc.Sobol(classes, scramble=False).random(size) + 0.5 / size)
    left, _, right = np.linalg.svd(nodes, full_matrices=False)
    return np.sqrt(size) * left @ right, np.full(size, 1 / size)
