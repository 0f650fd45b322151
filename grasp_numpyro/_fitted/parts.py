"""The part of each coefficient that acts through each of its groups."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from .._base.blocks import blocks_of
from .._base.labels import Label
from .fitted import Fitted


class Parts:
    """Under latent overlap a coefficient is a sum of one part for each of its groups. Otherwise it is whole.

    The parts are not stored. Given their sum, a part's expected fraction of it is its fraction of the prior
    variance.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.members = fitted.members()
        # Once, since laying the chains end to end copies draws that were sliced.
        roles = ("beta", "log_lambda", "log_delta") if fitted.overlap == "latent" else ("beta",)
        self._draws = {role: fitted.flat(role) for role in roles if role in fitted.draws}
        latent = fitted.penalized_members() if fitted.overlap == "latent" else {}
        self._number = {name: g for g, name in enumerate(latent)}
        self._sizes = np.array([len(own) for own in latent.values()], int)
        self._starts = np.r_[0, np.cumsum(self._sizes)]
        self._column = np.concatenate([*latent.values(), np.empty(0, int)])
        self._group = np.repeat(np.arange(len(latent)), self._sizes)
        self._by_column = np.argsort(self._column, kind="stable")
        self._held, self._firsts, self._counts = np.unique(
            self._column[self._by_column], return_index=True, return_counts=True
        )
        self.positions = np.concatenate(list(self.members.values()))
        self.is_split = np.bincount(self._column, minlength=len(fitted.labels)) > 1

    def each(self, names: Iterable[Label] | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the columns of each group, and its part of their draws."""
        for name in self.members if names is None else names:
            positions = self.members[name]
            yield positions, self._draws["beta"][..., positions] * self.fractions(name)

    def end_to_end(self, draws: slice) -> np.ndarray:
        """Some draws of the parts of all groups, whose columns are `positions`."""
        parts = self._draws["beta"][draws].take(self.positions, axis=-1)
        if self.is_split.any():
            own = self._log_variance(draws, slice(None))
            parts[..., : own.shape[-1]] *= np.exp(own - self._log_sums(own).take(self._column, axis=-1))
        return parts

    def fractions(self, name: Label) -> np.ndarray | float:
        """The draws of a group's fraction of each of its coefficients."""
        if name not in self._number or not self.is_split[self.members[name]].any():
            return 1.0
        g = self._number[name]
        own = self._log_variance(slice(None), slice(*self._starts[g : g + 2]))
        return np.exp(own - self._log_total[..., self.members[name]])

    def _log_variance(self, draws: slice, memberships: slice) -> np.ndarray:
        leading, groups = self._draws["beta"][draws].shape[:-1], self._group[memberships]
        total = np.zeros((*leading, len(groups)))
        if "log_lambda" in self._draws:
            total += self._draws["log_lambda"][draws][..., memberships]
        if "log_delta" in self._draws:
            of_group = self._draws["log_delta"][draws].take(groups, axis=1)
            total += np.expand_dims(of_group, tuple(range(1, len(leading))))
        total *= 2  # λ and δ scale the standard deviation
        return total

    def _log_sums(self, log_variance: np.ndarray) -> np.ndarray:
        """Each column's log variance, from those of all memberships."""
        values = log_variance.take(self._by_column, axis=-1)
        largest = np.maximum.reduceat(values, self._firsts, axis=-1)
        values -= largest.repeat(self._counts, axis=-1)
        sums = np.add.reduceat(np.exp(values, out=values), self._firsts, axis=-1)
        total = np.zeros((*values.shape[:-1], len(self.is_split)))
        total[..., self._held] = largest + np.log(sums)
        return total

    @cached_property
    def _log_total(self) -> np.ndarray:
        total = np.empty(self._draws["beta"].shape)
        for block in blocks_of(len(total), 8 * len(self._column)):
            total[block] = self._log_sums(self._log_variance(block, slice(None)))
        return total
