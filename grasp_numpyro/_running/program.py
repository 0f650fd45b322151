"""The compiled form of a sampler on `regression`, made once for each shape of problem.

NumPyro's `MCMC` compiles again for every run and cannot be stopped part of the way. This drives the same
kernel on the same model, with the data and the number of sweeps as arguments of the compiled program.
"""

import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS

from .._base import random
from .._base.jax_settings import quick_compilation, small_program, unoptimised
from .._kernel.kernel import ShrinkageGibbs
from .._model.regression import is_reported
from .._model.terms import prototype_trace

Data = Any


class Model(Protocol):
    """A hashable NumPyro model, whose one argument is a tree of arrays."""

    def __call__(self, data: Data) -> None: ...

    def interweave(self, key: Array, values: Mapping[str, Array]) -> dict[str, Array]:
        """New values of some unconstrained sites, by an update that leaves every coefficient as it is."""


_BUFFER_BYTES = 2**21
# A sweep that thinning drops still feeds the chain, so a draw has these if any sweep since the last had.
_FLAGS = ("saturated", "diverging")
# On data of this size, unoptimised code starts a chain in milliseconds.
_FEW_VALUES = 100_000
# The arrays that a state has gained since `STATE_RELEASE`, oldest first. They are saved last, so that an
# earlier state is the start of a later one.
_ADDED_ARRAYS = (".tunings.other.reference", ".tunings.approximation", ".tunings.block.reference")


def _flatten(state: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """A state's arrays in the order in which they are saved, and the function that makes a state of them."""
    pairs, tree = jax.tree.flatten_with_path(state)
    names = [jax.tree_util.keystr(path) for path, _ in pairs]
    ages = [next((k for k, added in enumerate(_ADDED_ARRAYS) if n.startswith(added)), -1) for n in names]
    order = np.argsort(ages, kind="stable")
    return [pairs[i][1] for i in order], lambda leaves: jax.tree.unflatten(
        tree, [leaves[i] for i in np.argsort(order)]
    )


class _OwnModelGibbs(ShrinkageGibbs):
    """The tests check how the kernel reads the package's own model, so a fit need not compile that check."""

    _checks_during_warmup = False


class _Gibbs:
    """What a program needs of `ShrinkageGibbs`."""

    def __init__(self, model: Model, sampler: str, augment: bool, data: Data) -> None:
        self._model = model
        self.kernel = _OwnModelGibbs(model, sampler=sampler, augment=augment)
        state = jax.eval_shape(lambda data: self.start(np.zeros(2, np.uint32), 0, data), data)
        self.algorithm = self.kernel.algorithm
        self.uses_nuts = state.hmc_state is not None
        self.stats = ["saturated"] + ["diverging"] * self.uses_nuts
        self.stats += ["shape_acceptance"] * ("gamma proposal" in self.kernel.updates.values())

    def start(self, key: Any, num_warmup: Any, data: Data) -> Any:
        return self.kernel.init(key, num_warmup, None, (data,), {})

    def constants(self, data: Data) -> Any:
        return self.kernel.precompute((data,), {})

    def sweep(self, state: Any, constants: Any, data: Data) -> Any:
        state = self.kernel.sample(state, (data,), {}, precomputed=constants)
        # The kernel takes the streams of this key that have the numbers of the sweeps, from 1.
        if not (new := self._model.interweave(random.fold_in(state.rng_key, 0), state.z)):
            return state
        inner = state.hmc_state
        inner = inner._replace(z=inner.z | {name: new[name] for name in new if name in inner.z})
        return state._replace(z=state.z | new, hmc_state=inner)

    def values(self, state: Any, data: Data) -> dict[str, Array]:
        return self.kernel.postprocess_fn((data,), {})(state.z)


class _Nuts:
    """The same of NUTS on the whole model."""

    uses_nuts = True
    stats = ("diverging", "num_steps", "accept_prob", "energy")

    def __init__(self, model: Model) -> None:
        self.kernel = NUTS(model, target_accept_prob=0.95)
        self.algorithm = {"sweep": "nuts", "solver": "nuts", "moves": ""}

    def start(self, key: Array, num_warmup: Any, data: Data) -> Any:
        return self.kernel.init(key, num_warmup, None, (data,), {})

    def constants(self, data: Data) -> None:
        return None

    def sweep(self, state: Any, constants: None, data: Data) -> Any:
        return self.kernel.sample(state, (data,), {})

    def values(self, state: Any, data: Data) -> dict[str, Array]:
        return self.kernel.postprocess_fn((data,), {})(state.z)


class Program:
    """The compiled start, set-up and block of sweeps for one kind of problem."""

    def __init__(self, model: Model, sampler: str, augment: bool, data: Data) -> None:
        self.data = data
        self.sampler = _Nuts(model) if sampler == "nuts" else _Gibbs(model, sampler, augment, data)

        def site_values(data: Data) -> dict[str, Array]:
            sites = prototype_trace(model, (data,), {})
            return {name: site["value"] for name, site in sites.items() if not site.get("is_observed")}

        found = jax.eval_shape(site_values, data)
        self.shapes = {name: like.shape for name, like in found.items() if is_reported(name)}
        self.width = sum(map(math.prod, self.shapes.values())) + len(self.sampler.stats)
        self.capacity = max(1, _BUFFER_BYTES // (8 * self.width))
        self._compiled: dict[int | None, tuple[Callable[..., Any], ...]] = {}

    def compiled(self, num_warmup: int) -> tuple[Callable[..., Any], ...]:
        # NUTS compiles its schedule of adaptation windows in.
        key = num_warmup if self.sampler.uses_nuts else None
        with TRACING:
            if key not in self._compiled:
                self._compiled[key] = self._compile(key)
        return self._compiled[key]

    def _compile(self, fixed_warmup: int | None) -> tuple[Callable[..., Any], ...]:
        sampler, found = self.sampler, {}

        def start(key: Array, num_warmup: Array, data: Data) -> list[Array]:
            state = sampler.start(key, num_warmup if fixed_warmup is None else fixed_warmup, data)
            leaves, found["unflatten"] = _flatten(state)
            return [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

        def advance(leaves: list[Array], draws: Array, thinning: Array, constants: Any, data: Data) -> Any:
            def one_sweep(_: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
                state = sampler.sweep(carry[0], constants, data)
                return state, {name: raised | getattr(state, name) for name, raised in carry[1].items()}

            def one_draw(row: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
                flags = {name: jnp.array(False) for name in _FLAGS if name in sampler.stats}
                state, flags = lax.fori_loop(0, thinning, one_sweep, (carry[0], flags))
                values = sampler.values(state, data)
                fields = [values[name] for name in self.shapes]
                fields += [flags.get(name, getattr(state, name)) for name in sampler.stats]
                return state, carry[1].at[row].set(
                    jnp.concatenate([jnp.ravel(f).astype(float) for f in fields])
                )

            first = (found["unflatten"](leaves), jnp.zeros((self.capacity, self.width)))
            state, table = lax.fori_loop(0, draws, one_draw, first)
            return _flatten(state)[0], table

        # The small programs compile on other threads while the sweep is traced.
        count = np.zeros((), int)
        options = quick_compilation() if sampler.algorithm["solver"] in ("tall", "nuts") else {}
        options |= {} if sampler.uses_nuts else small_program()
        is_small = sum(leaf.size for leaf in jax.tree.leaves(self.data)) <= _FEW_VALUES
        once = unoptimised() if is_small else options
        with ThreadPoolExecutor(2) as pool:
            starting = jax.jit(start).lower(np.zeros(2, np.uint32), count, self.data)
            first = pool.submit(starting.compile, once)
            preparing = jax.jit(sampler.constants).lower(self.data)
            second = pool.submit(preparing.compile, once)
            advancing = jax.jit(advance).lower(starting.out_info, count, count, preparing.out_info, self.data)
            third = advancing.compile(options)
            return first.result(), second.result(), third

    def unpack(self, table: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        *columns, rest = np.split(
            table, np.cumsum([math.prod(shape) for shape in self.shapes.values()]), axis=1
        )
        draws = {
            name: part.reshape(len(table), *shape)
            for (name, shape), part in zip(self.shapes.items(), columns, strict=True)
        }
        kinds = dict.fromkeys(_FLAGS, bool) | {"num_steps": int}
        return draws, {
            name: rest[:, i].astype(kinds.get(name, float)) for i, name in enumerate(self.sampler.stats)
        }


# NumPyro keeps one stack of handlers for all threads, so only one may trace a model at a time.
TRACING = threading.RLock()


@lru_cache(maxsize=32)
def program_for(
    model: Model, sampler: str, augment: bool, tree: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Program:
    return Program(model, sampler, augment, jax.tree.unflatten(tree, shapes))
