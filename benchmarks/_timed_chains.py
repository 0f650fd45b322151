"""Chains that run for a given CPU time, and the figures of a run."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from _nuts_density import Backend, Density

from grasp_numpyro._running.mixing import rhat_and_ess

Figures = dict[str, Any]

# With so little time, more chains would spend it all on warm-up.
CHAINS = 2
TARGET_ACCEPT = 0.8


class Plan(NamedTuple):
    """The CPU seconds of all chains together, and each chain's warm-up."""

    seconds: float
    warmup: int
    tree_depth: int = 10


class Trace(NamedTuple):
    """One chain, its warm-up included."""

    draws: dict[str, np.ndarray]
    diverging: np.ndarray
    seconds: float


def mixing(posterior: Mapping[Any, Any]) -> Figures:
    """The least bulk ESS and the largest R-hat. z is only a device of the samplers, so it does not count."""
    ess, rhat = {}, []
    for name, draws in posterior.items():
        if name.split(".")[-1] != "z":
            values = np.asarray(draws)
            found = rhat_and_ess(values.reshape(*values.shape[:2], -1))
            rhat.append(np.max(found[0]))
            ess[name] = float(np.min(found[1]))
    if not np.isfinite([*ess.values(), *rhat]).all():
        raise RuntimeError("A variable never moved or is not finite, so the run has no ESS.")
    return {
        "beta_ess": min(value for name, value in ess.items() if name.endswith("beta")),
        "ess": min(ess.values()),
        "worst": min(ess, key=ess.__getitem__),
        "rhat": float(max(rhat)),
        # A sampler that avoids tiny shapes looks fast and is wrong.
        "low_shape": next(float(np.quantile(v, 0.05)) for k, v in posterior.items() if k.endswith("a_local")),
    }


def summarise(traces: Sequence[Trace], warmup: int) -> Figures:
    """Cut the chains to one length, and charge only for the share of their time that is then used."""
    length = min(len(trace.diverging) for trace in traces)
    # Where warm-up took most of the time, the later half of the run stands in for draws.
    kept = slice(min(warmup, length // 2), length)
    posterior = {name: np.stack([trace.draws[name][kept] for trace in traces]) for name in traces[0].draws}
    return mixing(posterior) | {
        "seconds": sum(trace.seconds * length / len(trace.diverging) for trace in traces),
        "draws": len(traces) * (length - kept.start),
        "divergences": int(sum(trace.diverging[kept].sum() for trace in traces)),
        "warmed_up": kept.start == warmup,
    }


def numpyro_chains(
    kernel: Any, plan: Plan, block: int, start: Callable[[int], Any] | None = None
) -> list[Trace]:
    """Run a kernel as `MCMC` does, but in compiled blocks of iterations until the time is up."""

    def iterate(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (
            {"theta": state.z} if start else kernel.postprocess_fn((), {})(state.z),
            state.diverging,
        )

    first = jax.jit(lambda key, point: kernel.init(key, plan.warmup, point, (), {}))
    states = [first(jax.random.PRNGKey(chain), start and start(chain)) for chain in range(CHAINS)]
    advance = jax.jit(lambda state: jax.lax.scan(iterate, state, length=block)).lower(states[0]).compile()
    traces = []
    for state in jax.block_until_ready(states):
        began, blocks = time.process_time(), []  # type: ignore[var-annotated]
        while len(blocks) * block < 8 or time.process_time() - began < plan.seconds / CHAINS:
            state, output = advance(state)
            blocks.append(jax.device_get(output))
        seconds = time.process_time() - began
        draws, diverging = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        traces.append(Trace(draws, diverging, seconds))
    return traces


def numpyro_nuts(density: Density, plan: Plan) -> list[Trace]:
    from numpyro.infer import NUTS

    density.check(jax.jit(jax.value_and_grad(density.log_prob)))
    kernel = NUTS(
        potential_fn=lambda theta: -density.log_prob(theta),
        target_accept_prob=TARGET_ACCEPT,
        max_tree_depth=plan.tree_depth,
    )
    return _with_variables(density, numpyro_chains(kernel, plan, 4, density.start))


def pymc_nutpie(density: Density, plan: Plan) -> list[Trace]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    ops = Backend(
        pt, pt.softplus, pt.gammaln, pt.linalg.cholesky, pt.linalg.solve_triangular, disconnected_grad
    )
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=density.size, initval=density.start(0))
        pm.Potential("posterior", density.log_prob(theta, ops))
    compiled = nutpie.compile_pymc_model(model)
    density.check(compiled.logp_func)
    traces = []
    for chain in range(CHAINS):
        began = time.process_time()
        sampler = nutpie.sample(
            compiled,
            draws=int(plan.seconds * 1e6 / density.size),  # more than there is time for, and held in memory
            tune=plan.warmup,
            chains=1,
            seed=chain + 1,
            target_accept=TARGET_ACCEPT,
            maxdepth=plan.tree_depth,
            progress_bar=False,
            blocking=False,
        )
        # A sampler that has failed uses no CPU time, so the wait also has a limit by the clock.
        limit = time.monotonic() + 10 * plan.seconds
        while time.process_time() - began < plan.seconds / CHAINS and time.monotonic() < limit:
            time.sleep(0.02)
        seconds, result = time.process_time() - began, sampler.abort()
        draws, diverging = (
            np.concatenate(
                [result[part][name].to_numpy()[0] for part in (f"warmup_{group}", group) if part in result]
            )
            for group, name in (("posterior", "theta"), ("sample_stats", "diverging"))
        )
        traces.append(Trace({"theta": draws}, diverging, seconds))
    return _with_variables(density, traces)


def _with_variables(density: Density, traces: Sequence[Trace]) -> list[Trace]:
    """Turn unconstrained draws into the model's variables. NUTS is not charged for this."""
    rng, variables = np.random.default_rng(0), jax.jit(density.variables)
    converted = []
    for trace in traces:
        draws = [
            jax.device_get(
                variables(theta, rng.normal(size=density.columns), rng.chisquare(density.rows - 1))
            )
            for theta in trace.draws["theta"]
        ]
        converted.append(trace._replace(draws=jax.tree.map(lambda *parts: np.stack(parts), *draws)))
    return converted
