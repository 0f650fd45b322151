"""`ShrinkageGibbs`, the kernel that NumPyro's `MCMC` runs."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer import HMC, NUTS, HMCGibbs
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from .._base import random
from .._base.jax_settings import numpy_rules
from .._model.terms import tagged_sites
from .approximate import approximate_steps, is_due
from .block import System
from .checks import check_during_warmup, checked_plan
from .conditioning import conditioning_at
from .inner import InnerKernel
from .plan import Plan
from .steps import Tunings, constant_system, gibbs_steps, moves_of, start_values
from .tracing import BoundModel, evaluate_once

_SAMPLERS = ("auto", "paper")


class ShrinkageState(NamedTuple):
    """The state of a chain.

    Attributes:
        z: The constrained value of every latent site, and the terms' coefficients.
        hmc_state: The inner kernel's state, or None if it has nothing to move.
        rng_key: The key of the next sweep.
        i: The number of sweeps so far.
        num_warmup: The number of sweeps that adapt.
        tunings: What they have learned.
        shape_acceptance: The mean acceptance probability of the last sweep's gamma proposals.
        diverging: Whether the inner kernel's last trajectory diverged.
        saturated: Whether the last sweep was at the limit of float64.
    """

    z: dict[str, Array]
    hmc_state: Any
    rng_key: Array
    i: Array
    num_warmup: Array
    tunings: Tunings
    shape_acceptance: Array
    diverging: Array
    saturated: Array

    @property
    def block_states(self) -> tuple[Any, Any]:
        """The states of the Gibbs updates and of the inner kernel, as in NumPyro's `HMCGibbsState`."""
        return self._replace(hmc_state=None), self.hmc_state


def _term_sites(trace: Mapping[str, Any]) -> tuple[str, ...]:
    names = [name for _, sites in tagged_sites(trace).values() for name in sites.values()]
    return tuple(name for name in names if not trace[name]["is_observed"])


def _without_update(state: ShrinkageState, rate: Array) -> ShrinkageState:
    """The state after a sweep without NUTS, which still counts it so that its adaptation ends on time."""
    inner, no = state.hmc_state, jnp.zeros((), bool)
    if inner is not None:
        inner = inner._replace(i=inner.i + 1, num_steps=0 * inner.num_steps, diverging=no)
    return state._replace(hmc_state=inner, diverging=no)


def _over_chains(function: Callable[..., Any], *batched: Any) -> Any:
    # On a CPU, lock step only makes every chain wait for the slowest loop and run both branches.
    if jax.default_backend() == "cpu":
        return lax.map(lambda arguments: function(*arguments), batched)
    return jax.vmap(function)(*batched)


class ShrinkageGibbs(HMCGibbs):
    """Gibbs updates for the shrinkage hierarchies of a model, and NUTS for its other sites.

    The kernel finds every `linear_term` and `coefficients` in the model. Where the model's structure shows
    that the likelihood is Gaussian in the coefficients, at once or after augmentation, they are drawn in
    closed form, with any normal or flat sites that add to the same predictor. Otherwise they go to the inner
    kernel. The scales and shapes always keep their own updates. It needs float64.

    `extra_fields` may name `shape_acceptance`, `saturated` and the inner kernel's fields, such as
    `hmc_state.num_steps`.

    Args:
        model: A NumPyro model.
        inner_kernel: A kernel of the same model for the other sites, by default NUTS with a target
            acceptance of 0.9. One that you pass runs in every sweep. The default rests while cheaper
            proposals do its work.
        sampler: `"auto"` adds exact moves that mix far faster; `"paper"` is the paper's sweep alone.
        augment: Whether Bernoulli, binomial, negative binomial, Student-t and Laplace likelihoods are
            augmented. By default they are, unless the counts are large or the events rare.
    """

    _checks_during_warmup = True

    def __init__(
        self,
        model: Callable[..., Any],
        inner_kernel: MCMCKernel | None = None,
        *,
        sampler: str = "auto",
        augment: bool | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a NumPyro model, not {type(model).__name__}.")
        if sampler not in _SAMPLERS:
            raise ValueError(f"Unknown sampler {sampler!r}. The kernel's samplers are {_SAMPLERS}.")
        self._has_own_inner = inner_kernel is None
        inner_kernel = NUTS(model, target_accept_prob=0.9) if inner_kernel is None else inner_kernel
        if not isinstance(inner_kernel, MCMCKernel) or type(inner_kernel).refresh is MCMCKernel.refresh:
            raise TypeError(f"inner_kernel must be a Gibbs block such as NUTS(model), not {inner_kernel!r}.")
        if getattr(inner_kernel, "model", None) != model:
            raise ValueError("inner_kernel must be built on the same model, as in NUTS(model).")
        # The base class's constructor is passed over: its Gibbs block gets neither the model's arguments nor
        # any state.
        self._model = model
        self.inner_kernel = inner_kernel
        self._sampler, self._augment = sampler, augment
        self._plan: Plan | None = None
        self._planned_for: BoundModel | None = None
        self._sample_fn = None

    @property
    def updates(self) -> dict[str, str]:
        """The update that each latent site gets, known once the kernel has run or been initialised."""
        inner = type(self.inner_kernel).__name__
        return {site: label.replace("inner kernel", inner) for site, label in self._known_plan.labels.items()}

    @property
    def algorithm(self) -> dict[str, str]:
        """What runs, known once the kernel has run or been initialised.

        `"sweep"` is `"engine"` or `"paper"`. `"solver"` draws the coefficients: `"tall"`, `"wide"`,
        `"iterative"`, or the inner kernel by its name in lower case. `"moves"` lists the updates of the
        scales and shapes, with commas between.
        """
        plan = self._known_plan
        return {
            "sweep": "engine" if plan.use_engine else "paper",
            "solver": plan.block.solver if plan.block else type(self.inner_kernel).__name__.lower(),
            "moves": ", ".join(self._moves),
        }

    @property
    def blocks(self) -> tuple[tuple[MCMCKernel, Any], ...]:
        """The Gibbs updates and the inner kernel, each with its sites, as NumPyro's `Gibbs` takes them.

        Before the kernel has seen the model's arguments, the first block selects the sites of the terms.
        """
        plan = self._plan
        sites = _term_sites if plan is None else tuple(name for name in plan.latent if name not in plan.inner)
        return (self.wrap_model(lambda model: model), sites), (self.inner_kernel, None)

    @property
    def _known_plan(self) -> Plan:
        if self._plan is None:
            raise RuntimeError("The kernel has not seen the model's arguments yet: run MCMC or call `init`.")
        return self._plan

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging")

    def get_diagnostics_str(self, state: Any) -> str:
        return "" if state.hmc_state is None else self.inner_kernel.get_diagnostics_str(state.hmc_state)

    def wrap_model(self, wrapper: Callable[..., Any]) -> "ShrinkageGibbs":
        """A copy for the wrapped model, as NumPyro's `Gibbs` makes of each of its blocks."""
        kernel = copy.copy(self)
        kernel.inner_kernel = self.inner_kernel.wrap_model(wrapper)
        kernel._model, kernel._plan = kernel.inner_kernel.model, None
        return kernel

    def _bind(self, args: Any, kwargs: Any) -> BoundModel:
        return BoundModel(self._model, tuple(args), dict(kwargs or {}))

    @numpy_rules()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> Any:
        """Plan the updates, check the plan against the model, and start a chain.

        `init_params` may hold any latent sites: unconstrained values for the inner kernel's, as NumPyro has
        it, and constrained values for the rest. As a block of NumPyro's `Gibbs`, the kernel chooses its own
        start, because `Gibbs` hands it prior draws, which overflow.
        """
        if GIBBS_SITES_KWARG in (model_kwargs or {}):
            init_params = None
        bound = self._bind(model_args, model_kwargs)
        # Sequential chains each call this, with the very same arguments.
        plan = self._plan
        if plan is None or not bound.has_same_arguments(self._planned_for):
            plan = checked_plan(bound, self._augment, added_moves=self._sampler == "auto")
            if plan.needs_inner and not isinstance(self.inner_kernel, HMC):
                plan = replace(plan, approximated=None)
        self._planned_for = None if bound.is_traced else bound
        self._inner, self._moves = InnerKernel(self.inner_kernel, plan, num_warmup), moves_of(plan, bound)
        self._num_warmup = num_warmup
        self._plan, self._sample_fn = plan, self.sample  # type: ignore[assignment]
        if unknown := sorted(set(init_params or ()) - set(plan.latent)):
            raise ValueError(
                f"init_params names {unknown}, which are not latent sites: those are {list(plan.latent)}."
            )
        start = partial(self._start, bound, num_warmup)
        return jax.jit(start if is_prng_key(rng_key) else partial(_over_chains, start))(
            rng_key, init_params or {}
        )

    def _start(
        self, bound: BoundModel, num_warmup: Any, rng_key: Array, given: Mapping[str, Array]
    ) -> ShrinkageState:
        plan, tunings = self._known_plan, Tunings.start(self._known_plan)
        start_key, inner_key, next_key = random.split(rng_key, 3)
        given = {
            name: jnp.broadcast_to(value, plan.latent[name].shape).astype(plan.latent[name].dtype)
            for name, value in given.items()
        }
        values = start_values(start_key, plan, bound) | {
            k: v for k, v in given.items() if k not in plan.inner
        }
        inner_state = None
        if plan.needs_inner:
            # A large curvature keeps the coefficients near 0 while the inner kernel looks for a valid start.
            conditioning = conditioning_at(plan, bound, values, 1e8 * tunings.other.curvature)
            chosen = {name: value for name, value in given.items() if name in plan.inner}
            inner_key = random.key_like(inner_key, rng_key)
            inner_state, moved = self._inner.start(inner_key, num_warmup, bound, conditioning, chosen)
            values |= {name: moved[name] for name in plan.inner}
        counts = jnp.zeros((), int), jnp.asarray(num_warmup, int)
        flags = jnp.ones(()), jnp.zeros((), bool), jnp.zeros((), bool)
        next_key = random.key_like(next_key, rng_key)
        return ShrinkageState(
            self._with_betas(bound, values), inner_state, next_key, *counts, tunings, *flags
        )

    def _with_betas(self, bound: BoundModel, values: Mapping[str, Array]) -> dict[str, Array]:
        """The coefficients are kept beside the latent sites so that `print_summary` shows them."""
        sites = bound.trace(values).sites
        return {**values, **{name: sites[name]["value"] for name in self._known_plan.betas}}

    def _sweep(self, bound: BoundModel, known: System, state: ShrinkageState) -> ShrinkageState:
        plan = self._known_plan
        inner_key, gibbs_key, next_key, proposal_key, check_key = random.split(
            random.fold_in(state.rng_key, state.i), 5
        )
        state = state._replace(z={name: state.z[name] for name in plan.latent})
        if self._checks_during_warmup:
            zero = check_during_warmup(check_key, plan, bound, known, state.z, state.i, state.num_warmup)
            state = state._replace(i=state.i + zero)
        # Tuning forgets its early sweeps, and stops at the end of warm-up.
        rate = jnp.where(state.i < jnp.maximum(state.num_warmup, 1), 4 / (4 + state.i), 0.0)
        update = partial(self._update, gibbs_key, inner_key, bound, known)
        if (before := state.tunings.approximation) is None:
            state = update(state, rate)
        else:
            values, approximation, report, climbing = approximate_steps(
                proposal_key, plan, bound, state.z, state.tunings, rate, state.i, state.num_warmup
            )
            tunings = state.tunings._replace(approximation=approximation)
            state = state._replace(z=values, tunings=tunings, **report._asdict())
            due = is_due(before, state.i, state.num_warmup, self._num_warmup if plan.needs_inner else None)
            # A user's kernel is theirs to schedule.
            due |= plan.needs_inner and not self._has_own_inner
            state = lax.cond(due, update, _without_update, state, jnp.where(climbing, 1.0, rate))
        return state._replace(
            z=self._with_betas(bound, state.z),
            rng_key=random.key_like(next_key, state.rng_key),
            i=state.i + 1,
        )

    def _update(
        self,
        gibbs_key: Array,
        inner_key: Array,
        bound: BoundModel,
        known: System,
        state: ShrinkageState,
        rate: Array,
    ) -> ShrinkageState:
        """The Gibbs updates, and then the inner kernel."""
        plan = self._known_plan
        values, tunings, report = gibbs_steps(gibbs_key, plan, bound, state.z, known, state.tunings, rate)
        state = state._replace(z=values, tunings=tunings, **report._asdict())
        if not plan.needs_inner:
            return state
        conditioning = conditioning_at(plan, bound, values, tunings.other.curvature)
        inner_key = random.key_like(inner_key, state.rng_key)
        inner_state, values = self._inner.step(inner_key, state.hmc_state, bound, conditioning)
        blocks = getattr(inner_state, "block_states", (inner_state,))
        diverging = jnp.any(jnp.array([getattr(block, "diverging", False) for block in blocks]))
        return state._replace(z=values, hmc_state=inner_state, diverging=diverging)

    @numpy_rules()
    def precompute(self, model_args: Any, model_kwargs: Any) -> Any:
        """The arrays that are the same in every sweep on these arguments, such as X'X. Call `init` first."""
        return constant_system(self._known_plan, self._bind(model_args, model_kwargs))

    @numpy_rules()
    def sample(self, state: Any, model_args: Any, model_kwargs: Any, *, precomputed: Any = None) -> Any:
        """One sweep.

        A compiled loop of your own, with the data among its arguments, saves time by passing what
        `precompute` gives for them.
        """
        bound, known = self._bind(model_args, model_kwargs), precomputed
        if known is None:
            # Computed from the arguments now, not kept from `init`: a later `run` may bring other data.
            known = evaluate_once(partial(self.precompute, model_args, model_kwargs))
        sweep = partial(self._sweep, bound, known)
        return sweep(state) if is_prng_key(state.rng_key) else _over_chains(sweep, state)

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        return lambda z: z

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        def add_deterministic(z: dict[str, Array]) -> dict[str, Array]:
            if self._plan is None or not self._plan.deterministic:
                return z
            sites = (
                self._bind(model_args, model_kwargs)
                .trace({name: z[name] for name in self._plan.latent})
                .sites
            )
            return z | {
                name: site["value"] for name, site in sites.items() if site["type"] == "deterministic"
            }

        return add_deterministic
