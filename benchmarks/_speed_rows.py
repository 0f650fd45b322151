"""One function for each kind of row in the speed tables. Each returns figures that JSON can hold."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from _nuts_density import Density
from _timed_chains import Figures, Plan, mixing, numpyro_chains, numpyro_nuts, pymc_nutpie, summarise
from _workloads import (
    composed_model,
    correlated_blocks,
    family_arguments,
    prior_options,
    slow_arguments,
    workload,
)
from numpyro.infer import NUTS
from scale import timed
from scipy.linalg import cholesky

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_arrays
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.container import group
from grasp_numpyro._running.chain import Chain

SHORT_FIT = {"num_warmup": 10, "num_samples": 20}


def _fit(name: str, **options: Any) -> Figures:
    return _timed_fit(workload(name)._asdict() | options)


def _timed_fit(arguments: dict[str, Any]) -> Figures:
    idata, clock = timed(lambda: grasp.fit(**arguments, progress_bar=False))
    posterior = group(idata, "posterior")
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    return mixing(posterior) | {"seconds": clock["CPU s"], "draws": draws, "warmed_up": True}


def gibbs(name: str, sampler: str, quick: bool, **options: Any) -> Figures:
    """A whole default `fit`, once compiled."""
    _fit(name, sampler=sampler, **options, **SHORT_FIT)
    return _fit(name, sampler=sampler, seed=1, **options, **(SHORT_FIT if quick else {}))


def family(name: str, wide: bool, quick: bool) -> Figures:
    """The same for a family. NUTS is compiled with its warm-up, so the first fit has the whole of that."""
    arguments = family_arguments(name, wide) | (SHORT_FIT if quick else {})
    _timed_fit(arguments | {"num_samples": 20, "num_chains": 1})
    return _timed_fit(arguments | {"seed": 1})


def prior(name: str, quick: bool) -> Figures:
    return gibbs("concentrated", "auto", quick, **prior_options(name))


def slow(name: str, quick: bool) -> Figures:
    _timed_fit(slow_arguments(name) | SHORT_FIT)
    return _timed_fit(slow_arguments(name) | {"seed": 1} | (SHORT_FIT if quick else {}))


def nuts(name: str, library: str, form: str, seconds: float, warmup: int, tree_depth: int) -> Figures:
    run = {"numpyro": numpyro_nuts, "nutpie": pymc_nutpie}[library]
    with jax.enable_x64(True):
        traces = run(Density(workload(name), form), Plan(seconds, warmup, tree_depth))
    return summarise(traces, warmup) | {"form": form}


def composed(name: str, sampler: str, seconds: float, warmup: int) -> Figures:
    with jax.enable_x64(True):
        model = composed_model(name)
        kernel, block = (NUTS(model), 4) if sampler == "nuts" else (grasp.ShrinkageGibbs(model), 50)
        return summarise(numpyro_chains(kernel, Plan(seconds, warmup), block), warmup)


def seeds(name: str, quick: bool) -> Figures:
    options = SHORT_FIT if quick else {}
    return {"fits": [_fit(name, seed=seed, **options) for seed in range(2 if quick else 10)]}


def _seconds_each(work: Callable[[], Any], seconds: float) -> float:
    """The median CPU time of a call."""
    times: list[float] = []
    end = time.process_time() + seconds
    while not times or time.process_time() < end:
        times.append(timed(work)[1]["CPU s"])
    return float(np.median(times))


def sweep(rows: int, columns: int, groups: int, sampler: str, quick: bool) -> Figures:
    """A sweep of one chain after its warm-up, and the linear algebra that no such sweep can avoid."""
    X, y, labels = correlated_blocks(rows, columns, groups)
    warmup, seconds = (2, 0.05) if quick else (100, 1.0)
    data, options, _ = from_arrays(X, y, groups=labels)
    chain = Chain(prepare(data, options).problem, sampler, warmup)
    state = chain.advance(chain.start(0, 0), 1, warmup)[0]
    block = 2 if quick else max(5, 20_000 // columns)

    def advance() -> None:
        nonlocal state
        state = chain.advance(state, block)[0]

    figures = {"sweep": _seconds_each(advance, seconds) / block, "solver": chain.algorithm()["solver"]}
    unit = 1 if sys.platform == "darwin" else 1024
    figures["peak_bytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    if sampler == "paper":
        short = X if rows < columns else X.T
        system = short @ short.T + np.eye(len(short))
        figures["product"] = _seconds_each(lambda: short @ short.T, seconds / 2)
        figures["cholesky"] = _seconds_each(
            lambda: cholesky(system, lower=True, check_finite=False), seconds / 2
        )
    return figures
