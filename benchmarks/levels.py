"""The cost of a sweep, the peak memory and the saved size, as the levels of a factor and the rows grow.

    python benchmarks/levels.py                 # 1,000 and 10,000 levels of ten rows each
    python benchmarks/levels.py --term "C(g)"

Each size runs in a new process, so that its peak memory is its own. Needs Linux.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import grasp_numpyro as grasp

ROWS_PER_LEVEL, WARMUP, SWEEPS = 10, 40, 15


def measure(term: str, levels: int) -> dict[str, float]:
    rng, rows = np.random.default_rng(0), ROWS_PER_LEVEL * levels
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "w"])
    frame["g"] = rng.permutation(rows) % levels
    frame["y"] = frame.x / 2 + rng.normal(size=levels)[frame.g] + rng.normal(size=rows)
    run = {"num_chains": 1, "num_warmup": WARMUP, "num_samples": 4, "log_likelihood": False}
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        idata = grasp.fit_formula(f"y ~ x + z + w + {term}", frame, progress_bar=False, **run)
        grasp.save(idata, path := Path(folder) / "fit.nc")
        seconds = []
        # The difference between two runs leaves out what does not depend on their length.
        for sweeps in (1, 1, 1 + SWEEPS):
            began = time.process_time()
            grasp.resume(idata, num_samples=sweeps, progress_bar=False)
            seconds.append(time.process_time() - began)
        return {
            "CPU ms a sweep": 1e3 * (seconds[2] - seconds[1]) / SWEEPS,
            "sd of the levels": float(idata.posterior["beta"][..., 3:].std()),
            "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
            "saved MB, with 4 draws": path.stat().st_size / 1e6,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--term", default="(1 | g)")
    parser.add_argument("--levels", type=int, nargs="+", default=[1000, 10_000])
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = {levels: pool.apply(measure, (arguments.term, levels)) for levels in arguments.levels}
    print(pd.DataFrame(found).T.rename_axis("levels").round(1))
