"""The order in which groups or columns enter a sparse model."""

from typing import NamedTuple

import numpy as np

from .candidates import Candidates
from .projection import Projector, Submodel
from .span import RANK_TOLERANCE

_SHORTEST_PATH = 20
_STEPS_PAST_SUGGESTION = 5


class Step(NamedTuple):
    """One model of a path.

    Attributes:
        chosen: Its candidates, in their order of entry.
        positions: Its columns, which with any intercept have this `rank`.
        is_saturated: Whether it can make every prediction at the training rows that the full model can.
    """

    chosen: tuple[int, ...]
    positions: np.ndarray
    score: Submodel
    rank: int
    is_saturated: bool


class Search:
    """Forward selection among candidates, each a set of columns, with one backward pass.

    A candidate is ranked by what its posterior mean contribution, one vector, would add to the model. Ranking
    by all its columns would favour large groups: with more columns than rows any of them explains everything.
    """

    def __init__(self, projector: Projector, candidates: Candidates, min_probability: float) -> None:
        self._projector, self._candidates, self._min_probability = projector, candidates, min_probability
        self._steps: dict[frozenset[int], Step] = {}
        columns = projector.columns
        self._contributions = [(candidates.holds * mean) @ columns.matrix.T for mean in projector.mean]
        self._squares = [contributions**2 for contributions in self._contributions]
        sizes = sum(squares @ columns.weights for squares in self._squares)
        self._largest_first = np.argsort(-np.asarray(sizes), kind="stable")
        # A span that holds a random combination of the columns holds them all.
        norms = np.sqrt(columns.weights @ columns.matrix**2)
        noise = np.random.default_rng(0).standard_normal(len(norms))
        self._combination = columns.values(np.divide(noise, norms, out=np.zeros_like(norms), where=norms > 0))

    def acceptable(self, step: Step) -> bool:
        """Whether a model may predict as well as the whole posterior."""
        is_good = step.score.p_as_good >= self._min_probability or step.is_saturated
        return is_good and not self._candidates.lacking(step.chosen)

    def path(self, shortest: int, longest: int) -> list[Step]:
        """Nested models from the kept candidates to a little past the first acceptable one.

        It ends at a saturated model, but always within the given sizes.
        """
        everything = np.ones(len(self._candidates), dtype=bool)
        longest = min(longest, len(everything))
        path = [self._step(self._candidates.kept)]
        while not self.acceptable(path[-1]) and len(path[-1].chosen) < longest:
            path.append(self._grow(path[-1], everything))
        if self.acceptable(path[-1]) and len(needed := self._prune(path[-1])) < len(path[-1].chosen):
            path = path[:1]
            while len(path[-1].chosen) < len(needed):
                path.append(self._grow(path[-1], self._candidates.mask(needed)))
        end = max(_SHORTEST_PATH, len(path[-1].chosen) + _STEPS_PAST_SUGGESTION)
        while len(path[-1].chosen) < min(longest, max(shortest, 0 if path[-1].is_saturated else end)):
            path.append(self._grow(path[-1], everything))
        return path

    def _prune(self, step: Step) -> tuple[int, ...]:
        """Drop what entered early as a stand-in for candidates that have since entered themselves."""
        needs = np.diff(self._candidates.earlier.indptr)
        for candidate in sorted(step.chosen[len(self._candidates.kept) : -1], key=lambda c: -needs[c]):
            rest = tuple(other for other in step.chosen if other != candidate)
            if not self._candidates.lacking(rest) and self.acceptable(smaller := self._step(rest)):
                step = smaller
        return step.chosen

    def _step(self, chosen: tuple[int, ...]) -> Step:
        key = frozenset(chosen)
        if key not in self._steps:
            span, weights = (
                self._projector.span(self._candidates.positions(chosen)),
                self._projector.columns.weights,
            )
            gap = self._combination - span.values(span.products(weights * self._combination))
            is_saturated = weights @ gap**2 <= RANK_TOLERANCE**2 * (weights @ self._combination**2)
            is_saturated |= len(chosen) == len(self._candidates)
            score = self._projector.score(span)
            self._steps[key] = Step(chosen, span.positions, score, span.rank, bool(is_saturated))
        return self._steps[key]._replace(chosen=chosen)

    def _grow(self, step: Step, allowed: np.ndarray) -> Step:
        """Add the best candidate or, if it has to wait for some, the best of those.

        An interaction competes with its gain shared among all the steps that it would take. So it can bring
        in main effects that are weak on their own.
        """
        candidates, order = self._candidates, self._largest_first
        is_out = ~candidates.mask(step.chosen)
        waiting = candidates.earlier @ is_out.astype(int)
        order = order[(allowed & is_out)[order]]
        gains = (self._gains(step) / (1 + waiting))[order]
        # Candidates that tie up to rounding, such as copies of a column, go by their size in the posterior.
        best = int(order[np.argmax(gains >= gains.max() * (1 - 1e-8))])
        first = candidates.lacking((*step.chosen, best)) or [best]
        # The posterior may have put a main effect into the interaction, so these are scored by their columns.
        steps = [self._step((*step.chosen, c)) for c in first if waiting[c] == waiting[first].min()]
        return min(steps, key=lambda longer: longer.score.loss)

    def _gains(self, step: Step) -> np.ndarray:
        """The score statistic of each contribution: its exact gain under squared loss."""
        gains, score = np.zeros(len(self._candidates)), step.score
        for contributions, squares, gradient, curvature in zip(
            self._contributions, self._squares, score.gradient, score.curvature, strict=True
        ):
            span = self._projector.span(step.positions, curvature)
            within = span.products(contributions * curvature)
            whole = squares @ curvature
            fresh = whole - np.square(within).sum(axis=1)
            slope = contributions @ gradient - within @ span.products(gradient)
            gains += np.divide(slope**2, fresh, out=np.zeros_like(fresh), where=fresh > 1e-10 * whole)
        return gains
