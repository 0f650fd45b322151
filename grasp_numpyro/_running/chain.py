"""Chains of `regression`, started and advanced in blocks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.jax_settings import own_settings
from .._model.hierarchy import Hierarchy
from .._model.layout import Layout
from .._model.options import SAMPLING, ModelOptions
from .._model.problem import Problem
from .._model.random_effects import redraw_regressions
from .._model.regression import declare_regression
from .._model.terms import CoefficientTerm
from .program import TRACING, Program, program_for

State = list[np.ndarray]


class _Arrays(NamedTuple):
    """The arguments of a compiled program."""

    X: Any
    y: Any
    weights: Any
    offset: Any
    trials: Any
    risk_sets: Any
    units: Any
    unshrunk: Any
    spanned: Any
    origins: Any
    spreads: Any
    layout: Layout


_OF_PROBLEM = _Arrays._fields[:-1]


@dataclass(frozen=True)
class _Regression:
    """A NumPyro model of `_Arrays`. Equal ones share a compiled program if their arrays have equal shapes."""

    hierarchy: Hierarchy
    options: ModelOptions

    def __call__(self, data: _Arrays) -> None:
        problem = Problem(options=self.options, **{name: getattr(data, name) for name in _OF_PROBLEM})
        declare_regression(problem, CoefficientTerm(self.hierarchy, data.layout, 1.0))

    def interweave(self, key: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        return redraw_regressions(key, self.options.random, values)


class Chain:
    """Starts and advances chains of a problem. It can be pickled and shared between threads."""

    @own_settings()
    def __init__(self, problem: Problem, sampler: str, num_warmup: int, augment: bool = False) -> None:
        self._arguments = (problem, sampler, num_warmup, augment)
        self._sampler, self._num_warmup, options = sampler, num_warmup, problem.options
        hierarchy, layout = options.structure(problem.X.shape[1], problem.rows)
        # These options have done their work in the hierarchy and the arrays, and must not cause a recompile.
        options = replace(options, groups=None, prior=ModelOptions.prior, standardize=True, treatment=None)
        if options.sigma_prior is None:
            options = replace(options, mean_precision=1.0)
        if options.weight_type == SAMPLING:
            options = replace(options, weight_type=None)
        self._model = _Regression(hierarchy, options)
        self._augment = augment or options.family.suits_augmentation(
            problem.y, problem.weights, problem.trials
        )
        data = _Arrays(layout=layout, **{name: getattr(problem, name) for name in _OF_PROBLEM})
        self._data = jax.tree.map(np.asarray, data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, self._arguments

    @cached_property
    def _program(self) -> Program:
        leaves, tree = jax.tree.flatten(self._data)
        with TRACING, own_settings():
            return program_for(
                self._model,
                self._sampler,
                self._augment,
                tree,
                tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves),
            )

    def _ready(self) -> tuple[Callable[..., Any], Callable[..., Any], Any, _Arrays]:
        """The start and the sweeps, compiled, and their constant arguments on the device."""
        with TRACING:
            if not hasattr(self, "_loaded"):
                start, constants, advance = self._program.compiled(self._num_warmup)
                data = jax.device_put(self._data)
                self._loaded = (start, advance, constants(data), data)
        return self._loaded

    def continuing(self, state: State) -> "Chain":
        """This chain, or for a state of a release that augmented rare events too, the one that does."""
        if self._augment or all(
            old.shape == new.shape for old, new in zip(state, self.start(0, 0), strict=False)
        ):
            return self
        return Chain(*self._arguments[:3], augment=True)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one draw of each variable."""
        return dict(self._program.shapes)

    def algorithm(self) -> dict[str, str]:
        """What runs, as `ShrinkageGibbs.algorithm` describes it."""
        return dict(self._program.sampler.algorithm)

    def start(self, seed: int, chain: int) -> State:
        key = np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(2)
        with own_settings():
            start, _, _, data = self._ready()
            return [np.array(leaf) for leaf in start(key, np.asarray(self._num_warmup), data)]

    def advance(
        self, state: State, draws: int, thinning: int = 1
    ) -> tuple[State, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Run draws × thinning sweeps. Returns the new state, the draws and their statistics."""
        program = self._program
        table = np.empty((draws, program.width))
        with own_settings():
            start, advance, constants, data = self._ready()
            if len(state) < len(start.out_info):  # type: ignore[attr-defined]
                # A state of an earlier release lacks the last arrays, which begin as in any new chain.
                state = [*state, *self.start(0, 0)[len(state) :]]
            for done in range(0, draws, program.capacity):
                count = min(program.capacity, draws - done)
                state, rows = advance(list(state), np.asarray(count), np.asarray(thinning), constants, data)
                table[done : done + count] = np.asarray(rows)[:count]
        return [np.array(leaf) for leaf in state], *program.unpack(table)
