"""The clusters' mean treatment as a confounder (Mundlak, 1978).

Random effects are shrunk, so what they share with a treatment passes to its coefficient. A flat prior along
the treatment's own regression on their columns stops that. In a Gaussian model the estimate is then that of
fixed effects for the clusters. The random slopes of confounders are treated alike.

All is in the sampler's units.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.revisions import revised
from .._design.base import Design
from .._model.random_effects import INTERCEPT, RandomEffects
from .clusters import Clusters
from .prepared import Prepared
from .sparsity import DENSE_ENTRIES

# A column counts as a combination of others if they leave less than this share of its length.
UNEXPLAINED = 1e-5
# In a large sparse design, a column that fills fewer of the rows hardly differs from its variation within
# clusters, which would be dense.
_LEAST_FILL = 0.05


class Within(NamedTuple):
    """What varies within some clusters of the confounders at `positions`.

    Attributes:
        values: Their residuals.
        is_between: Marks those that do not vary there, whose `values` are 0.
    """

    clusters: Clusters
    positions: np.ndarray
    values: np.ndarray
    is_between: np.ndarray


class Contrast(NamedTuple):
    """A combination of the treatment's columns, as (column, 1), and any clusters in which it is compared."""

    combination: np.ndarray
    within: Within | None = None


@revised
def contrasts(prepared: Prepared, columns: np.ndarray, confounders: Sequence[int]) -> list[Contrast]:
    """Pair the treatment's `columns` with the strata, and with each random effect within which they vary.

    What is given to whole clusters can be compared only between them. A factor can have contrasts of both
    kinds, which are then taken apart.
    """
    record, X, weights = prepared.record, prepared.problem.X, prepared.problem.weights
    if not record.options.random and record.strata is None:
        return [Contrast(each[:, None]) for each in columns.T]
    roots = np.sqrt(np.ones(X.shape[0]) if weights is None else weights)[:, None]
    level, (positions, values) = Clusters(prepared), _dense_columns(prepared, confounders)
    values = level.residuals(values)
    lengths = np.linalg.norm(roots * values, axis=0)

    def within(clusters: Clusters) -> Within:
        rest = clusters.residuals(values)
        is_between = np.linalg.norm(roots * rest, axis=0) <= UNEXPLAINED * lengths
        return Within(clusters, positions, rest * ~is_between, is_between)

    def is_confounder(effect: np.ndarray) -> bool:
        variable = level.residuals(X.values_of(np.isin(np.arange(X.shape[1]), effect)[:, None] * 1.0))
        products = np.abs((roots**2 * variable).T @ values)
        return bool((products > (1 - 1e-8) * np.linalg.norm(roots * variable) * lengths).any())

    def varying(some: np.ndarray, found: Within) -> tuple[np.ndarray, np.ndarray]:
        """The combinations that vary within the clusters, given the confounders, and those that do not."""
        whole = roots * level.residuals(X.values_of(some))
        rest = roots * found.clusters.residuals(X.values_of(some))
        # Many shrunk columns would leave nothing of anything.
        is_given = np.isin(positions, record.options.flat) | (
            2 * len(positions) < X.rows - found.clusters.size
        )
        given = (roots * found.values)[:, is_given & ~found.is_between]
        given /= np.linalg.norm(given, axis=0)
        rest -= given @ np.linalg.lstsq(given, rest, rcond=UNEXPLAINED)[0]
        shares, vectors = linalg.eigh(rest.T @ rest, whole.T @ whole + 1e-12 * np.eye(some.shape[1]))
        if (varies := shares > UNEXPLAINED**2).all() or not varies.any():
            return some[:, varies], some[:, ~varies]
        rotated = some @ vectors * np.linalg.norm(roots)
        return rotated[:, varies], rotated[:, ~varies]

    def divided(
        some: np.ndarray, found: Within, effects: list[tuple[RandomEffects, int]]
    ) -> Iterator[Contrast]:
        if not effects or not some.size:
            is_plain = record.strata is None and not found.clusters.groupings
            yield from (Contrast(each[:, None], None if is_plain else found) for each in some.T)
            return
        (term, k), *later = effects
        # A slope counts only beside its intercepts, and never one that holds the treatment.
        if term.effects[k] == INTERCEPT or (
            term.grouping in found.clusters.groupings and is_confounder(term.columns[:, k])
        ):
            finer = within(Clusters(prepared, found.clusters, term, k))
            inside, some = varying(some, finer)
            yield from divided(inside, finer, later)
        yield from divided(some, found, later)

    terms = [term for term in record.options.random if not _follows_subjects(prepared, term)]
    effects = [(term, k) for term in terms for k in range(len(term.effects))]
    effects.sort(key=lambda each: (each[0].effects[each[1]] != INTERCEPT, each[0].levels))
    return list(divided(columns, within(level), effects))


def cluster_means(prepared: Prepared, within: Within, combination: np.ndarray) -> np.ndarray:
    """Return the coefficients of X, as (column, 1), whose values are a combination's means in the clusters.

    What a confounder such as a cluster's size can stand for goes to its own coefficient, and each effect
    averages 0. So the fixed part still predicts for a new level, and the rest adds to the levels' variance.
    """
    X, clusters = prepared.problem.X, within.clusters
    between = np.setdiff1d(within.positions[within.is_between], list(prepared.record.options.own_priors))
    columns = unit_vectors(X, between)
    means, of_between = np.hsplit(clusters.effects(X.values_of(np.hstack([combination, columns]))), [1])
    # Intercepts come before any slope, and `effect` is the number of the levels before it.
    starts = np.cumsum([0, *(term.levels for term in clusters.groupings.values())])[:-1]
    constants = np.linalg.qr(1.0 * (clusters.effect[:, None] == starts))[0]
    means, of_between = (each - constants @ (constants.T @ each) for each in (means, of_between))
    of_between[:, np.linalg.norm(of_between, axis=0) < UNEXPLAINED] = 0.0
    slopes = np.linalg.lstsq(of_between, means, rcond=UNEXPLAINED)[0]
    return columns @ slopes + clusters.mixing @ (means - of_between @ slopes)


def unit_vectors(X: Design, columns: Sequence[int] | np.ndarray) -> np.ndarray:
    """The combinations, as (column, combination), that are these columns of X."""
    return (np.arange(X.shape[1])[:, None] == np.array(columns, int)).astype(float)


def _follows_subjects(prepared: Prepared, term: RandomEffects) -> bool:
    """Whether each level's rows are at risk one after another, as the intervals of one subject are.

    A subject's mean treatment depends on how long it survived, so it is no confounder.
    """
    if prepared.rows is None or (rows := prepared.rows.counted()).entry is None:
        return False
    level = rows.X[:, term.columns[:, 0]] @ np.arange(term.levels)
    order = np.lexsort((rows.entry, level))
    return not np.any((np.diff(level[order]) == 0) & (rows.entry[order][1:] < rows.y[order][:-1]))


def _dense_columns(prepared: Prepared, confounders: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the values of the confounders, other than the rare ones of a large sparse design."""
    X, positions = prepared.problem.X, np.array(confounders, int)
    if X.shape[0] * len(positions) > DENSE_ENTRIES:
        is_dense = X.filled()[positions] >= _LEAST_FILL * X.shape[0]
        positions = positions[is_dense | np.isin(positions, prepared.record.options.flat)]
    return positions, X.block(positions)
