"""Time and peak memory for very many rows, and for wide designs.

    python benchmarks/scale.py rows      # 20 million × 100 from Dask, beside Dask's own X'X
    python benchmarks/scale.py sparse    # 20,000 × 20,000 at 1%; add --bayesbridge-python PATH to compare
    python benchmarks/scale.py markers   # 1,000 rows of up to 100,000 genotypes, as int8 and as float64
    python benchmarks/scale.py logistic  # default fits from Dask and in memory; most of a CPU hour

Each figure comes from a new process, so that its peak memory is its own. Needs Linux or macOS.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

Figures = dict[str, float]

BLOCK_ROWS = 100_000
GROUP_SIZE = 10


def timed(work: Callable[[], Any]) -> tuple[Any, Figures]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, {"wall s": time.perf_counter() - wall, "CPU s": time.process_time() - cpu}


def true_coefficients(columns: int) -> np.ndarray:
    """Two groups of ten matter."""
    return np.r_[np.tile([2.0, -1.0], GROUP_SIZE), np.zeros(columns)][:columns]


def tall_data(rows: int, columns: int) -> tuple[Any, Any]:
    """Blocks are made as they are read. Uniform numbers are cheapest, so making them hides the least."""
    import dask.array as da

    rng = da.random.default_rng(0)
    X = rng.random((rows, columns), chunks=(BLOCK_ROWS, columns))
    # Dask's X'X never makes y, so y is made cheaply: from the columns that matter, and without drop_axis,
    # which would copy every block of X.
    beta = np.trim_zeros(true_coefficients(columns), "b")[:, None]
    signal = X.map_blocks(lambda block: block[:, : len(beta)] @ beta, chunks=(X.chunks[0], 1), dtype=float)
    return X, signal[:, 0] + rng.standard_normal(rows, chunks=BLOCK_ROWS)


def dask_product(rows: int, columns: int) -> Figures:
    X, _ = tall_data(rows, columns)
    return timed((X.T @ X).compute)[1]


def reading(rows: int, columns: int) -> Figures:
    """The only part of a fit that depends on the rows."""
    from grasp_numpyro._data.dask import read_moments

    X, y = tall_data(rows, columns)
    return timed(lambda: read_moments(X, y))[1]


def tall_frame(rows: int, columns: int) -> Any:
    """Partitions are made as they are read, a column at a time as from Parquet. The last column is y."""
    import dask.dataframe as dd
    import pandas as pd

    def partition(start: int) -> pd.DataFrame:
        values = np.random.default_rng(start).random((columns + 1, min(BLOCK_ROWS, rows - start)))
        return pd.DataFrame(values.T, columns=[*map(str, range(columns)), "y"], copy=False)

    return dd.from_map(partition, range(0, rows, BLOCK_ROWS), meta=partition(rows))


def frame_product(rows: int, columns: int) -> Figures:
    lengths = np.diff([*range(0, rows, BLOCK_ROWS), rows]).tolist()
    X = tall_frame(rows, columns).drop(columns="y").to_dask_array(lengths)
    return timed((X.T @ X).compute)[1]


def frame_reading(rows: int, columns: int) -> Figures:
    from grasp_numpyro._data.dask import read_moments

    data = tall_frame(rows, columns)
    return timed(lambda: read_moments(data.drop(columns="y"), data["y"]))[1]


def tall_fit(rows: int, columns: int, compiled: bool) -> Figures:
    import grasp_numpyro as grasp

    options: dict[str, Any] = {"groups": np.arange(columns) // GROUP_SIZE, "progress_bar": False}
    if compiled:
        grasp.fit(*tall_data(10 * columns, columns), num_warmup=0, num_samples=1, **options)
    idata, figures = timed(lambda: grasp.fit(*tall_data(rows, columns), **options))
    return figures | error(idata.posterior["beta"].mean(("chain", "draw")).to_numpy())


def logistic_fit(rows: int, columns: int) -> Figures:
    """The columns of a group have correlation ½. A sweep's cost includes its share of all else in the fit."""
    import grasp_numpyro as grasp
    from grasp_numpyro._running.diagnostics import worst_mixing
    from grasp_numpyro._running.settings import NUM_WARMUP

    rng, groups = np.random.default_rng(0), np.arange(columns) // GROUP_SIZE
    X, beta = rng.standard_normal((rows, columns)), true_coefficients(columns) / 10
    X += rng.standard_normal((rows, groups[-1] + 1))[:, groups]
    y = X @ beta + rng.logistic(size=rows) > 1
    product = np.median([timed(lambda: X @ beta)[1]["CPU s"] for _ in range(21)])
    idata, figures = timed(lambda: grasp.fit(X, y, groups=groups, family="bernoulli", progress_bar=False))
    rhat, ess = worst_mixing(idata.posterior)
    chains, draws = idata.posterior["intercept"].shape
    sweep = figures["CPU s"] / (chains * (NUM_WARMUP + draws))
    return figures | {
        "draws": draws,
        "products a sweep": sweep / product,
        "R-hat − 1": rhat - 1,
        "least ESS": ess,
    }


def dask_logistic_fit(rows: int, columns: int) -> Figures:
    import dask.array as da
    from dask.callbacks import Callback

    import grasp_numpyro as grasp
    from grasp_numpyro._running.diagnostics import worst_mixing

    X, _ = tall_data(rows, columns)
    noise = da.random.default_rng(1).logistic(size=rows, chunks=BLOCK_ROWS)
    y, groups, passes = X @ true_coefficients(columns) + noise > 6, np.arange(columns) // GROUP_SIZE, []
    with Callback(start=lambda graph: passes.append(None)):
        idata, figures = timed(lambda: grasp.fit(X, y, groups=groups, family="bernoulli", progress_bar=False))
    rhat, ess = worst_mixing(idata.posterior)
    return figures | {"passes": len(passes), "R-hat − 1": rhat - 1, "least ESS": ess}


def marker_fit(rows: int, columns: int, kind: str) -> Figures:
    """One chain of 400 sweeps, of which ten are kept, so that the memory is the sampler's."""
    import grasp_numpyro as grasp

    rng, beta = np.random.default_rng(0), np.trim_zeros(true_coefficients(columns), "b") / 4
    X = rng.integers(0, 3, (rows, columns), dtype=np.int8).astype(kind, copy=False)
    y, groups = X[:, : len(beta)] @ beta + rng.standard_normal(rows), np.arange(columns) // GROUP_SIZE
    run = {"num_chains": 1, "num_warmup": 200, "num_samples": 200, "thinning": 20, "progress_bar": False}
    return timed(lambda: grasp.fit(X, y, groups=groups, **run))[1]


def sparse_data(size: int, family: str) -> tuple[sparse.csr_matrix, np.ndarray]:
    rng, filled = np.random.default_rng(0), size // 100
    columns = np.empty((size, filled), np.int32)
    for row in columns:
        row[:] = np.sort(rng.choice(size, filled, replace=False))
    X = sparse.csr_matrix(
        (rng.normal(size=columns.size), columns.ravel(), filled * np.arange(size + 1)), (size, size)
    )
    eta = X @ true_coefficients(size)
    return X, eta + rng.normal(size=size) if family == "gaussian" else 1.0 * (eta > rng.logistic(size=size))


def sparse_fit(size: int, sweeps: int, family: str) -> Figures:
    import grasp_numpyro as grasp

    X, y = sparse_data(size, family)
    options: dict[str, Any] = {
        "groups": np.arange(size) // GROUP_SIZE,
        "family": family,
        "slab": None if family == "gaussian" else 2,
        "num_chains": 1,
        "progress_bar": False,
    }
    idata, figures = timed(
        lambda: grasp.fit(X, y, num_warmup=sweeps // 2, num_samples=sweeps // 2, **options)
    )
    return figures | error(idata.posterior["beta"].mean(("chain", "draw")).to_numpy())


def bayesbridge_fit(size: int, sweeps: int, family: str) -> Figures:
    from bayesbridge import BayesBridge, RegressionCoefPrior, RegressionModel

    X, y = sparse_data(size, family)

    def sample() -> np.ndarray:
        kind, slab = ("linear", np.inf) if family == "gaussian" else ("logit", 2.0)
        prior = RegressionCoefPrior(bridge_exponent=0.25, regularizing_slab_size=slab)
        bridge = BayesBridge(RegressionModel(y, X, family=kind), prior)
        options = {"seed": 0, "coef_sampler_type": "cg", "init": {"global_scale": 0.01}}
        return bridge.gibbs(sweeps, sweeps // 2, **options)[0]["coef"]

    draws, figures = timed(sample)
    return figures | error(draws[1:].mean(axis=1))


def error(estimate: np.ndarray) -> Figures:
    return {"squared error": float(np.sum((estimate - true_coefficients(len(estimate))) ** 2))}


CASES: dict[str, Callable[..., Figures]] = {
    case.__name__: case
    for cases in (
        (dask_product, reading, frame_product, frame_reading, tall_fit),
        (logistic_fit, marker_fit, dask_logistic_fit, sparse_fit, bayesbridge_fit),
    )
    for case in cases
}


def measure_here(case: str, *arguments: Any) -> Figures:
    # The short runs that only compile, or only time the sweeps, have not mixed.
    warnings.filterwarnings("ignore", "The chains have not mixed|With fewer than")
    figures = CASES[case](*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return figures | {"peak GB": peak / 1e9}


def measure(
    label: str, case: Callable[..., Figures], *arguments: Any, python: str = sys.executable
) -> Figures:
    command = [python, __file__, "--case", json.dumps([case.__name__, *arguments])]
    # Dask's X'X and bayesbridge get the single BLAS thread that fit sets for itself.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    figures = json.loads(output.splitlines()[-1])
    print(f"{label:42}", "   ".join(f"{name} {value:.3g}" for name, value in figures.items()), flush=True)
    return figures


def print_ratio(label: str, first: Figures, second: Figures) -> None:
    wall, cpu = (first[name] / second[name] for name in ("wall s", "CPU s"))
    print(f"{label:42} wall {wall:.2f}   CPU {cpu:.2f}")


def compare_rows(rows: int, columns: int) -> None:
    product = measure(f"Dask's X'X, {rows:,} rows", dask_product, rows, columns)
    read = measure(f"reading alone, {rows:,} rows", reading, rows, columns)
    first = measure(f"first fit, {rows:,} rows", tall_fit, rows, columns, False)
    large = measure(f"compiled fit, {rows:,} rows", tall_fit, rows, columns, True)
    small = measure(f"compiled fit, {rows // 10:,} rows", tall_fit, rows // 10, columns, True)
    of_frame = measure(f"Dask's X'X, frame of {rows:,} rows", frame_product, rows, columns)
    read_frame = measure(f"reading alone, frame of {rows:,} rows", frame_reading, rows, columns)
    print_ratio("reading / X'X", read, product)
    print_ratio("reading / X'X, frame", read_frame, of_frame)
    print_ratio("first fit / X'X", first, product)
    print_ratio("compiled fit / X'X", large, product)
    print_ratio("ten times the rows", large, small)


def compare_sparse(size: int, sweeps: int, bayesbridge_python: str | None) -> None:
    for family in ("gaussian", "bernoulli"):
        ours = measure(f"fit, {family}, {sweeps} sweeps", sparse_fit, size, sweeps, family)
        if bayesbridge_python is not None:
            label = f"bayesbridge, {family}, {sweeps} sweeps"
            theirs = measure(label, bayesbridge_fit, size, sweeps, family, python=bayesbridge_python)
            print_ratio("fit / bayesbridge", ours, theirs)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "design",
        nargs="?",
        choices=["rows", "sparse", "markers", "logistic"],
        help="the default is the first two",
    )
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--size", type=int, default=20_000, help="the rows and columns of the sparse design")
    parser.add_argument("--sweeps", type=int, default=100, help="for the sparse design; half are warm-up")
    parser.add_argument("--bayesbridge-python", help="the Python of an environment that has bayesbridge")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        print(json.dumps(measure_here(*json.loads(args.case))))
        return
    if args.design in (None, "rows"):
        compare_rows(args.rows, args.columns)
    if args.design in (None, "sparse"):
        compare_sparse(args.size, args.sweeps, args.bayesbridge_python)
    if args.design == "markers":
        for columns, kind in itertools.product((10_000, 100_000), ("int8", "float64")):
            measure(f"1,000 × {columns:,} as {kind}", marker_fit, 1000, columns, kind)
    if args.design == "logistic":
        measure("from Dask, 200,000 × 100", dask_logistic_fit, 200_000, 100)
        measure("in memory, 100,000 × 1,000", logistic_fit, 100_000, 1000)


if __name__ == "__main__":
    main()
