"""The order in which groups or columns enter a sparse model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .projection import Projector, Submodel, orthonormalize

_SHORTEST_PATH = 20
_STEPS_PAST_SUGGESTION = 5


class Step(NamedTuple):
    """One model of a path: its candidates in their order of entry, its columns and its score."""

    chosen: tuple[int, ...]
    positions: np.ndarray
    score: Submodel


class Search:
    """Forward selection among candidates, each a set of columns, with one backward pass.

    A candidate is ranked by what its posterior mean contribution, one vector, would add to the model. Ranking
    by all its columns would favour large groups: with more columns than rows any of them explains everything.
    """

    def __init__(
        self,
        projector: Projector,
        candidates: Sequence[np.ndarray],
        always: np.ndarray,
        min_probability: float,
    ) -> None:
        self._projector, self._candidates, self._always = projector, candidates, always
        self._min_probability = min_probability
        self._steps: dict[frozenset[int], Step] = {}
        mean, members = projector.beta.mean(axis=0), np.concatenate(candidates)
        owners = np.repeat(np.arange(len(candidates)), [len(candidate) for candidate in candidates])
        parts = sparse.csc_array((mean[members], (members, owners)), shape=(len(mean), len(candidates)))
        self._contributions = projector.columns.matrix @ parts
        self._squares = self._contributions**2
        sizes = np.bincount(owners, (mean * projector.columns.spread)[members] ** 2)
        self._largest_first = np.argsort(-sizes, kind="stable")

    def acceptable(self, step: Step) -> bool:
        """Whether a model may predict as well as the whole posterior."""
        return step.score.p_as_good >= self._min_probability or len(step.chosen) == len(self._candidates)

    def path(self, shortest: int, longest: int) -> list[Step]:
        """Nested models from size 0 to a little past the first acceptable one, within the given sizes."""
        everything = range(len(self._candidates))
        longest = min(longest, len(everything))
        path = [self._step(())]
        while not self.acceptable(path[-1]) and len(path) <= longest:
            path.append(self._grow(path[-1], everything))
        if self.acceptable(path[-1]) and len(kept := self._prune(path[-1])) < len(path) - 1:
            path = path[:1]
            for _ in kept:
                path.append(self._grow(path[-1], kept))
        end = min(longest, max(shortest, _SHORTEST_PATH, len(path) - 1 + _STEPS_PAST_SUGGESTION))
        while len(path) <= end:
            path.append(self._grow(path[-1], everything))
        return path

    def _prune(self, step: Step) -> tuple[int, ...]:
        """Drop what entered early as a stand-in for candidates that have since entered themselves."""
        for candidate in step.chosen[:-1]:
            smaller = self._step(tuple(other for other in step.chosen if other != candidate))
            step = smaller if self.acceptable(smaller) else step
        return step.chosen

    def _step(self, chosen: tuple[int, ...]) -> Step:
        key = frozenset(chosen)
        if key not in self._steps:
            positions = np.unique(np.concatenate([self._always, *(self._candidates[c] for c in chosen)]))
            self._steps[key] = Step(chosen, positions, self._projector.score(positions))
        return self._steps[key]._replace(chosen=chosen)

    def _grow(self, step: Step, allowed: Sequence[int]) -> Step:
        order = self._largest_first
        order = order[np.isin(order, allowed) & ~np.isin(order, step.chosen)]
        gains = self._gains(step)[order]
        # Candidates that tie up to rounding, such as copies of a column, go by their size in the posterior.
        best = order[np.argmax(gains >= gains.max() * (1 - 1e-8))]
        return self._step((*step.chosen, int(best)))

    def _gains(self, step: Step) -> np.ndarray:
        """The score statistic of each contribution: its exact gain under squared loss."""
        columns, curvature = self._projector.columns, step.score.curvature
        block = columns.block(step.positions)
        if columns.centred:
            block = np.column_stack([block, columns.ones])
        basis = block @ orthonormalize(block, curvature)
        whole = curvature @ self._squares
        fresh = whole - np.square((basis.T * curvature) @ self._contributions).sum(axis=0)
        slope = step.score.gradient @ self._contributions
        return np.divide(slope**2, fresh, out=np.zeros_like(fresh), where=fresh > 1e-10 * whole)
