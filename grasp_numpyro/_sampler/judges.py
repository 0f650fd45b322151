"""Accepting or rejecting proposed coefficients by the true likelihood, one set after another.

`label` gives each coefficient's set, or `sets` for one that has not changed. `start` gives what a judge
remembers of the current coefficients, and `decide` gives the verdicts and the new memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.compilation import one_kernel

# Each verdict on a general likelihood costs an evaluation of it, so sets are judged in this many batches.
_BATCHES = 4


class Judge(Protocol):
    def start(self, beta: Array) -> Any: ...

    def decide(
        self, key: Array, memory: Any, beta: Array, proposed: Array, label: Array, sets: int
    ) -> tuple[Array, Any]: ...


@dataclass(frozen=True)
class GaussianJudge:
    """For a `Tall` or `Wide` system. A set's change of log likelihood is left·residual − left·right/2."""

    system: Any
    sigma: Array

    def start(self, beta: Array) -> Array:
        return self.system.residual(beta, self.sigma)

    def decide(
        self, key: Array, memory: Array, beta: Array, proposed: Array, label: Array, sets: int
    ) -> tuple[Array, Array]:
        left, right = self.system.effects((proposed - beta) / self.sigma, label, sets)
        bar = jnp.log(random.uniforms(key, (sets,))) + jnp.sum(left * right, axis=1) / 2

        def one_set(residual: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            accept = inputs[0] @ residual > inputs[2]
            return jnp.where(accept, residual - inputs[1], residual), accept

        residual, verdicts = one_kernel(partial(lax.scan, one_set), left.size)(memory, (left, right, bar))
        return verdicts, residual


@dataclass(frozen=True)
class DensityJudge:
    """For any log likelihood of the coefficients."""

    log_likelihood: Callable[[Array], Array]

    def start(self, beta: Array) -> Array:
        return self.log_likelihood(beta)

    def decide(
        self, key: Array, memory: Array, beta: Array, proposed: Array, label: Array, sets: int
    ) -> tuple[Array, Array]:
        batches = min(sets, _BATCHES)

        def one_batch(
            carry: tuple[Array, Array], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            (beta, value), (batch, threshold) = carry, inputs
            trial = jnp.where((label % batches == batch) & (label < sets), proposed, beta)
            new_value = self.log_likelihood(trial)
            accept = threshold < new_value - value
            return (jnp.where(accept, trial, beta), jnp.where(accept, new_value, value)), accept

        inputs = (jnp.arange(batches), jnp.log(random.uniforms(key, (batches,))))
        (_, value), verdicts = lax.scan(one_batch, (beta, memory), inputs)
        return verdicts[np.arange(sets) % batches], value
