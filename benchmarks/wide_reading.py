"""The CPU time and the added memory of reading a fit with 50,000 columns in 5,000 groups.

    python benchmarks/wide_reading.py [--draws 3000]

A very short fit is lengthened by resampling its draws with a little noise, which costs as much to read.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group, with_posterior
from grasp_numpyro._running.diagnostics import convergence_problems

ROWS, COLUMNS, GROUP_SIZE, CHAINS, MADE = 100, 50_000, 10, 2, 10


def lengthened_fit(draws: int) -> Any:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, COLUMNS))
    y = X[:, :3].sum(axis=1) + rng.normal(size=ROWS)
    run: dict[str, Any] = {"num_chains": CHAINS, "num_warmup": 10, "num_samples": MADE, "progress_bar": False}
    idata = grasp.fit(X, y, groups=np.arange(COLUMNS) // GROUP_SIZE, **run)
    short, picked = group(idata, "posterior"), rng.integers(MADE, size=draws // CHAINS)
    longer = short.drop_dims("draw").assign_coords(draw=np.arange(len(picked)))
    for name, variable in short.data_vars.items():
        values = variable.to_numpy().take(picked, axis=1)
        values *= 1 + 1e-3 * rng.standard_normal(values.shape, dtype=np.float32)
        longer[name] = variable.dims, values
    return with_posterior(idata, longer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3000)
    warnings.simplefilter("ignore", grasp.ConvergenceWarning)
    plt.switch_backend("Agg")
    idata = lengthened_fit(parser.parse_args().draws)
    calls: dict[str, Callable[[], Any]] = {
        "The check of convergence in `fit`": lambda: convergence_problems(group(idata, "posterior")),
        "`summary`": lambda: repr(grasp.summary(idata)),
        "`plot_importance(along=)`": lambda: grasp.plot_importance(
            idata, along="columns"
        ).figure.canvas.draw(),
        "`plot_coefficients`": lambda: grasp.plot_coefficients(idata).figure.canvas.draw(),
        "`select`": lambda: grasp.select(idata),
    }
    print("| Call | CPU s | Added memory |\n| --- | --- | --- |")
    for name, call in calls.items():
        start = time.process_time()
        call()
        seconds = time.process_time() - start
        # Tracing slows a call down, so it gets a run of its own.
        tracemalloc.start()
        call()
        print(f"| {name} | {seconds:.0f} | {tracemalloc.get_traced_memory()[1] / 1e9:.1f} GB |", flush=True)
        tracemalloc.stop()


if __name__ == "__main__":
    main()
