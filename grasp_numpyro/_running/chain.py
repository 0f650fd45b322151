"""Chains of `regression`, started and advanced in blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from .._families.augmentation import counts_suit_augmentation
from .._model.design import CompressedDesign
from .._model.hierarchy import Hierarchy
from .._model.hyperpriors import Hyperprior
from .._model.layout import Layout
from .._model.problem import Problem
from .._model.regression import declare_regression
from .._model.terms import Term, structure
from .program import TRACING, Program, program_for

State = list[np.ndarray]


class Data(NamedTuple):
    X: Any
    y: Any
    weights: Any
    offset: Any
    trials: Any
    layout: Layout


@dataclass(frozen=True)
class Static:
    """All that a compiled program depends on, apart from the shapes of the data."""

    hierarchy: Hierarchy
    family: str
    unpenalized: tuple[int, ...]
    intercept: bool
    sigma_prior: Hyperprior | None
    intercept_prior: Hyperprior | None

    def __call__(self, data: Data) -> None:
        declare_regression(
            *data[:5],
            Term(self.hierarchy, data.layout, 1.0),
            family=self.family,
            unpenalized=self.unpenalized,
            intercept=self.intercept,
            sigma_prior=self.sigma_prior,
            intercept_prior=self.intercept_prior,
        )


def _rows(problem: Problem) -> float:
    if isinstance(problem.X, CompressedDesign):
        return float(problem.X.rows)
    return problem.X.shape[0] if problem.weights is None else float(np.sum(problem.weights))


class Chain:
    """Starts and advances chains of a problem. It can be pickled and shared between threads."""

    def __init__(self, problem: Problem, sampler: str, num_warmup: int) -> None:
        self._arguments = (problem, sampler, num_warmup)
        self._num_warmup = num_warmup
        penalized = np.setdiff1d(np.arange(problem.X.shape[1]), problem.unpenalized).tolist()
        hierarchy, layout = structure(problem.prior, problem.groups, penalized, _rows(problem))
        counts = {"binomial": problem.trials, "negative_binomial": problem.y}.get(problem.family, 1)
        logistic = problem.family in ("bernoulli", "binomial", "negative_binomial")
        augment = not logistic or counts_suit_augmentation(
            counts * (1 if problem.weights is None else problem.weights)
        )
        self._static = Static(
            hierarchy,
            problem.family,
            tuple(problem.unpenalized),
            bool(problem.intercept),
            problem.sigma_prior,
            problem.intercept_prior,
        )
        self._sampler, self._augment = sampler, bool(augment)
        data = Data(problem.X, problem.y, problem.weights, problem.offset, problem.trials, layout)
        self._data = jax.tree.map(np.asarray, data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, self._arguments

    @cached_property
    def _program(self) -> Program:
        leaves, tree = jax.tree.flatten(self._data)
        with TRACING, jax.enable_x64(True):
            return program_for(
                self._static,
                self._sampler,
                self._augment,
                tree,
                tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves),
            )

    def _ready(self) -> tuple[Callable[..., Any], Callable[..., Any], Any, Data]:
        """The start and the sweeps, compiled, and their constant arguments on the device."""
        with TRACING:
            if not hasattr(self, "_loaded"):
                start, constants, advance = self._program.compiled(self._num_warmup)
                data = jax.device_put(self._data)
                self._loaded = (start, advance, constants(data), data)
        return self._loaded

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one draw of each variable."""
        return dict(self._program.shapes)

    def solver(self) -> str:
        return self.algorithm()["solver"]

    def algorithm(self) -> dict[str, str]:
        """What runs, as `ShrinkageGibbs.algorithm` describes it."""
        return dict(self._program.sampler.algorithm)

    def start(self, seed: int, chain: int) -> State:
        key = np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(2)
        with jax.enable_x64(True):
            start, _, _, data = self._ready()
            return [np.array(leaf) for leaf in start(key, np.asarray(self._num_warmup), data)]

    def advance(
        self, state: State, draws: int, thinning: int = 1
    ) -> tuple[State, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Run draws × thinning sweeps. Returns the new state, the draws and their statistics."""
        program = self._program
        table = np.empty((draws, program.width))
        with jax.enable_x64(True):
            start, advance, constants, data = self._ready()
            if len(state) < len(start.out_info):  # type: ignore[attr-defined]
                # A state of an earlier release lacks the last arrays, which begin as in any new chain.
                state = [*state, *self.start(0, 0)[len(state) :]]
            for done in range(0, draws, program.capacity):
                count = min(program.capacity, draws - done)
                state, rows = advance(list(state), np.asarray(count), np.asarray(thinning), constants, data)
                table[done : done + count] = np.asarray(rows)[:count]
        return [np.array(leaf) for leaf in state], *program.unpack(table)
