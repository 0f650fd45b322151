"""The part of each coefficient that acts through each of its groups."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from .._base.labels import Label
from .columns import blocks_of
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
        self.is_split = np.bincount(self._column, minlength=len(fitted.labels)) > 1

    def each(self, names: Iterable[Label] | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the columns of each group, and its part of their draws."""
        for name in self.members if names is None else names:
            positions = self.members[name]
            yield positions, self._draws["beta"][..., positions] * self.fractions(name)

    def fractions(self, name: Label) -> np.ndarray | float:
        """The draws of a group's fraction of each of its coefficients."""
        if name not in self._number or not self.is_split[self.members[name]].any():
            return 1.0
        g = self._number[name]
        own = self._log_variance(slice(None), slice(*self._starts[g : g + 2]), np.full(self._sizes[g], g))
        return np.exp(own - self._log_total[..., self.members[name]])

    def _log_variance(self, draws: slice, memberships: slice | np.ndarray, groups: np.ndarray) -> np.ndarray:
        leading = self._draws["beta"][draws].shape[:-1]
        total = np.zeros((*leading, len(groups)))
        if "log_lambda" in self._draws:
            total += self._draws["log_lambda"][draws][..., memberships]
        if "log_delta" in self._draws:
            total += np.expand_dims(self._draws["log_delta"][draws][:, groups], tuple(range(1, len(leading))))
        return 2 * total  # λ and δ scale the standard deviation

    @cached_property
    def _log_total(self) -> np.ndarray:
        order = np.argsort(self._column, kind="stable")
        groups = np.repeat(np.arange(len(self._sizes)), self._sizes)[order]
        columns, firsts = np.unique(self._column[order], return_index=True)
        total = np.zeros(self._draws["beta"].shape)
        for block in blocks_of(len(total), 8 * len(order)):
            values = self._log_variance(block, order, groups)
            total[block][..., columns] = np.logaddexp.reduceat(values, firsts, axis=-1)
        return total
