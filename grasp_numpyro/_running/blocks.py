"""Advancing all chains together, in blocks short enough to interrupt and to save.

A block's length follows the clock, but the draws do not: a chain gives the same draws however it is cut.
"""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .._base.blas import one_blas_thread
from .chain import Chain
from .checkpoint import Checkpoint
from .executors import Workers
from .position import Position, State
from .settings import Settings

Arrays = dict[str, np.ndarray]

# How long a block of all chains should take. Ctrl-C and a crash lose about this much.
_BLOCK_SECONDS = 1.0
# An executor may copy the data for every task, so its blocks are longer.
_EXECUTOR_BLOCK_SECONDS = 4.0
# One lucky timing, as when NUTS starts with short trajectories, must not lead to a block of minutes.
_MAX_GROWTH = 32
_STAT = "stat."


class _Task(NamedTuple):
    """Make `draws` draws, each after `thinning` sweeps, and send back the variables in `names`, if any."""

    seed: int
    chain: int
    state: State | None
    draws: int
    thinning: int
    names: tuple[str, ...]


@one_blas_thread()
def _advance(chain: Chain, task: _Task) -> tuple[State, Arrays, float]:
    state = chain.start(task.seed, task.chain) if task.state is None else task.state
    began = time.perf_counter()
    state, draws, stats = chain.advance(state, task.draws, task.thinning)
    arrays = {name: draws[name] for name in task.names}
    if arrays:
        arrays |= {_STAT + name: values for name, values in stats.items()}
    return state, arrays, time.perf_counter() - began


class Sampling:
    """The chains of one run and the draws that they have made since `start`."""

    def __init__(
        self,
        settings: Settings,
        names: tuple[str, ...],
        start: Position,
        workers: Workers,
        checkpoint: Checkpoint | None,
        bar: tqdm,
    ) -> None:
        self._settings, self._names, self._workers = settings, names, workers
        self._checkpoint, self._bar = checkpoint, bar
        self._first_sweep, self._first_draw = start.sweeps, self._draws_at(start.sweeps)
        self._arrays: Arrays = {}
        self._capacity = settings.num_draws
        self._block_sweeps, self._compiled = 1, False
        # Assigned last in each block, so that an interrupt at any moment finds draws and states that agree.
        self.position = start
        if checkpoint is not None:
            self._restore(checkpoint)

    def _restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint, if it holds every draw of every chain up to its states, and no other."""
        saved, chains = checkpoint.position() or self.position, self._settings.num_chains
        total, count = self._draws_at(saved.sweeps) - self._first_draw, 0
        if len(saved.states) != chains or not 0 <= total <= self._settings.max_draws:
            raise checkpoint.damaged("its states are not those of this run's chains")
        self._capacity = max(self._capacity, total)
        for sweeps, block in checkpoint.blocks():
            end = self._draws_at(sweeps) - self._first_draw
            complete = set(block) == set(self._arrays) if count else set(block) >= set(self._names)
            if (
                not complete
                or end > total
                or any(a.shape[:2] != (chains, end - count) for a in block.values())
            ):
                raise checkpoint.damaged(f"the draws up to sweep {sweeps:,} are not whole")
            self._keep(block, count)
            count = end
        if count != total:
            raise checkpoint.damaged(f"it has {count:,} of the {total:,} draws that each chain made")
        self.position = saved

    @property
    def count(self) -> int:
        """The draws that every chain has made."""
        return self._draws_at(self.position.sweeps) - self._first_draw

    def first(self, count: int) -> tuple[Arrays, Arrays]:
        """The first `count` draws and their statistics, as arrays of (chain, draw, ...)."""
        arrays = {name: values[:, :count] for name, values in self._arrays.items()}
        draws = {name: arrays.pop(name) for name in self._names}
        return draws, {name.removeprefix(_STAT): values for name, values in arrays.items()}

    def extend_to(self, count: int) -> None:
        """Sample until every chain has at least `count` draws."""
        settings = self._settings
        self._capacity = max(self._capacity, count)
        end = settings.num_warmup + (self._first_draw + count) * settings.stride
        self._restart_bar(end)
        while self.position.sweeps < end:
            self._run_block(*self._plan_block(end))
            if not self._compiled:
                # The compiler's time must not count towards the estimate of the time left.
                self._compiled = True
                self._restart_bar(end)

    def _restart_bar(self, end: int) -> None:
        chains, sweeps = self._settings.num_chains, self.position.sweeps
        self._bar.reset((max(end, sweeps) - self._first_sweep) * chains)
        self._bar.n = self._bar.last_print_n = self._bar.initial = (sweeps - self._first_sweep) * chains

    def _draws_at(self, sweeps: int) -> int:
        return max(sweeps - self._settings.num_warmup, 0) // self._settings.stride

    def _plan_block(self, end: int) -> tuple[int, int, bool]:
        """The next block's draws, the sweeps for each, and whether the draws are kept."""
        sweeps, thinning = self.position.sweeps, self._settings.stride
        warmup_left = self._settings.num_warmup - sweeps
        if warmup_left > 0:
            return 1, min(self._block_sweeps, warmup_left), False
        until_draw = thinning - (-warmup_left) % thinning
        if until_draw > self._block_sweeps:
            return 1, self._block_sweeps, False
        if until_draw < thinning:
            return 1, until_draw, True
        return min(self._block_sweeps, end - sweeps) // thinning, thinning, True

    def _run_block(self, draws: int, thinning: int, keep: bool) -> None:
        settings, sweeps = self._settings, draws * thinning
        phase = "warmup" if self.position.sweeps < settings.num_warmup else "sample"
        self._bar.set_description(phase if self._compiled else "compile", refresh=not self._compiled)
        tasks = [
            _Task(settings.seed, chain, state, draws, thinning, self._names if keep else ())
            for chain, state in enumerate(self.position.states)
        ]
        results, began = {}, time.perf_counter()
        for chain, result in self._workers.completed(_advance, tasks):
            results[chain] = result
            self._bar.update(sweeps if self._compiled else 0)
        states, arrays, seconds = zip(*(results[task.chain] for task in tasks), strict=True)
        elapsed = time.perf_counter() - began

        position = Position(self.position.sweeps + sweeps, states)
        block = self._keep({name: [each[name] for each in arrays] for name in arrays[0]}, self.count)
        if self._checkpoint is not None:
            self._checkpoint.append(position, block)
        self.position = position
        self._adapt(sweeps, seconds, elapsed)

    def _adapt(self, sweeps: int, seconds: Sequence[float], elapsed: float) -> None:
        """Size the next block by computing time, so that compiling and sending data do not shrink it."""
        budget = _BLOCK_SECONDS if self._settings.executor is None else _EXECUTOR_BLOCK_SECONDS
        computing = max(min(sum(seconds), elapsed), 1e-6)
        affordable = int(sweeps * budget / computing)
        if sweeps < self._block_sweeps:
            # A block that was cut short says little: its time is mostly overhead.
            affordable = max(affordable, self._block_sweeps // 2)
        self._block_sweeps = min(max(affordable, 1), _MAX_GROWTH * self._block_sweeps)

    def _keep(self, block: Mapping[str, Sequence[np.ndarray] | np.ndarray], offset: int) -> Arrays:
        """Copy each chain's draws to their place, and return that stretch of the run."""
        kept = {}
        for name, chains in block.items():
            held, like = self._arrays.get(name), chains[0]
            if held is None or held.shape[1] < self._capacity:
                grown = np.empty((len(chains), self._capacity, *like.shape[1:]), like.dtype)
                if held is not None:
                    grown[:, :offset] = held[:, :offset]
                self._arrays[name] = grown
            kept[name] = self._arrays[name][:, offset : offset + len(like)]
            for chain, values in enumerate(chains):
                kept[name][chain] = values
        return kept
