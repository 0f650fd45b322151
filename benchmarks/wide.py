"""Real data with more columns than rows: how fits predict, how they mix, and their speed beside BGLR.

    python benchmarks/wide.py prediction DATA  # cross-validated loss, beside three penalized regressions
    python benchmarks/wide.py mixing DATA      # default fits, each in a new process
    python benchmarks/wide.py peers DATA       # effective draws a second of fitted values; needs R with BGLR

DATA is a folder of gzipped CSV files from R packages, each with a header and no row names:

    colon.csv.gz         gglasso's `colon`: the response as 0 or 1, then the columns
    riboflavin.csv.gz    hdi's `riboflavin`: the response, then the genes
    p53.csv.gz           grpregOverlap's `pathway.dat`: the response as 0 or 1, then the genes
    p53_sets.csv.gz      its gene sets, as `set` and `gene`
    mice_markers.csv.gz  the genotypes of BGLR's `mice`
    mice_map.csv.gz      their `chr` and `mbp`
    mice_traits.csv.gz   `GENDER` and `Obesity.BodyLength`

`prediction` and `peers` keep their results in `--results`, run only what it lacks, and print all that it
holds. adelie needs NumPy 1, so run `prediction --methods group_lasso elastic_net` in an environment of its
own, with pandas.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import _wide_peers as peers
import numpy as np
from _wide_problems import NAMES, Problem, load

FOLDS = {"colon": 10, "riboflavin": 10, "p53": 10, "mice": 3}
NEED_ADELIE = ("group_lasso", "elastic_net")
# A posterior mean needs far fewer draws than the default.
FOLD_RUN = {"num_chains": 2, "num_warmup": 250, "num_samples": 500}
# The chains, warm-up and draws of each sampler in `peers`.
LENGTHS = {
    "riboflavin": {"grasp": (4, 500, 3000), "bayes_b": (4, 1000, 10_000)},
    "mice": {"grasp": (2, 250, 1000), "bayes_b": (2, 500, 3000)},
}


def fit(problem: Problem, **options: Any) -> Any:
    import grasp_numpyro as grasp

    members = {name: own.tolist() for name, own in problem.members.items()}
    overlaps = sum(map(len, members.values())) > problem.X.shape[1]
    with warnings.catch_warnings(action="ignore"):
        return grasp.fit(
            problem.X,
            problem.y,
            groups=grasp.Groups.from_members(members, overlap="latent") if overlaps else members,
            unpenalized=problem.unpenalized.tolist(),
            family="bernoulli" if problem.is_binary else "gaussian",
            progress_bar=False,
            **options,
        )


def worst(draws: np.ndarray) -> tuple[float, float, float]:
    """The largest R-hat, and the least and the median bulk ESS, in an array of (chain, draw, ...)."""
    from grasp_numpyro._running.mixing import rhat_and_ess

    rhat, ess = rhat_and_ess(draws)
    return float(np.nanmax(rhat)), float(np.nanmin(ess)), float(np.nanmedian(ess))


def fitted_values(idata: Any) -> np.ndarray:
    import grasp_numpyro as grasp

    return grasp.predict_draws(idata, kind="linear").to_numpy()


def kept(path: Path, compute: Callable[[], Any] | None) -> Any:
    """What the file holds. If there is none, `compute` makes it, or else the result is None."""
    if not path.exists() and compute is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text()) if path.exists() else None


def print_row(*cells: Any, is_heading: bool = False) -> None:
    print("|", " | ".join(map(str, cells)), "|" + ("\n|" + " --- |" * len(cells)) * is_heading, flush=True)


def default_fit(data: Path, name: str, seed: int) -> list[str]:
    problem, start = load(name, data), time.process_time()
    idata = fit(problem, seed=seed)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    each = {str(key): worst(values.to_numpy()) for key, values in idata.posterior.data_vars.items()}
    whole = max(rhat for rhat, _, _ in each.values()), min(ess for _, ess, _ in each.values())
    mixed = (
        f"{rhat:.3f} / {ess:,.0f}" for rhat, ess, *_ in (whole, each["beta"], worst(fitted_values(idata)))
    )
    return [*mixed, f"{seconds:,.0f}", f"{peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.1f} GB"]


def mixing(data: Path, names: Sequence[str], seeds: Sequence[int]) -> None:
    print("The largest R-hat / the least bulk ESS\n")
    print_row("Problem", "Seed", "All stored", "β", "Fitted values", "CPU s", "Peak memory", is_heading=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in names:
            for seed in seeds:
                print_row(f"`{name}`", seed, *pool.submit(default_fit, data, name, seed).result())


def posterior_mean(train: Problem, new: np.ndarray) -> np.ndarray:
    import grasp_numpyro as grasp

    return grasp.predict(fit(train, **FOLD_RUN), new)["mean"].to_numpy()


METHODS: dict[str, peers.Method] = {
    "grasp": posterior_mean,
    "group_lasso": peers.group_lasso,
    "elastic_net": peers.elastic_net,
    "ridge": peers.ridge,
    "no_columns": peers.no_columns,
}


def held_out_losses(problem: Problem, folds: int, method: peers.Method, fold: int) -> list[float]:
    rest, held = problem.folds(folds)[fold]
    return problem.take(held).losses(method(problem.take(rest), problem.X[held])).tolist()


def prediction(data: Path, names: Sequence[str], methods: Sequence[str], folder: Path) -> None:
    print("The mean loss, and the standard error of its difference from the first method's\n")
    print_row("Problem", "Loss", *METHODS, is_heading=True)
    for name in names:
        problem, cells, first = load(name, data), [], None
        for label, method in METHODS.items():
            losses = partial(held_out_losses, problem, FOLDS[name], method)
            found = [
                kept(
                    folder / f"loss-{name}-{label}-{k}.json", partial(losses, k) if label in methods else None
                )
                for k in range(FOLDS[name])
            ]
            if None in found:
                cells.append("")
                continue
            loss = np.concatenate(found)
            error = "" if first is None else f" ({np.std(loss - first, ddof=1) / np.sqrt(len(loss)):.3f})"
            first = loss if first is None else first
            cells.append(f"{loss.mean():.3f}{error}")
        print_row(f"`{name}`", "Log loss" if problem.is_binary else "Squared error", *cells)


def speed(data: Path, name: str, sampler: str) -> list[float]:
    """The CPU seconds, warm-up included, and how the fitted values mixed."""
    problem, (chains, warmup, draws) = load(name, data), LENGTHS[name][sampler]
    if sampler == "bayes_b":
        values, seconds = zip(*(peers.bayes_b(problem, warmup, draws, k) for k in range(chains)), strict=True)
        return [sum(seconds), *worst(np.array(values))]
    start = time.process_time()
    idata = fit(problem, num_chains=chains, num_warmup=warmup, num_samples=draws)
    return [time.process_time() - start, *worst(fitted_values(idata))]


def against_peers(data: Path, names: Sequence[str], methods: Sequence[str], folder: Path) -> None:
    columns = (
        "Chains × (warm-up + draws)",
        "CPU s",
        "R-hat",
        "Least ESS",
        "Least a second",
        "Median a second",
    )
    print_row("Problem", "Sampler", *columns, is_heading=True)
    for name in filter(LENGTHS.__contains__, names):
        for sampler, (chains, warmup, draws) in LENGTHS[name].items():
            compute = partial(speed, data, name, sampler) if sampler in methods else None
            if found := kept(folder / f"speed-{name}-{sampler}.json", compute):
                seconds, rhat, least, median = found
                cells = f"{seconds:,.0f}", f"{rhat:.3f}", f"{least:,.0f}"
                rates = (f"{ess / seconds:.3g}" for ess in (least, median))
                print_row(f"`{name}`", sampler, f"{chains} × ({warmup:,} + {draws:,})", *cells, *rates)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    methods = [*METHODS, "bayes_b"]
    parser.add_argument("part", choices=["mixing", "prediction", "peers"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument(
        "--methods", nargs="*", choices=methods, help="to run; by default all that do not need adelie"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="for mixing")
    parser.add_argument("--results", type=Path, default=Path("results/wide"))
    args = parser.parse_args()
    if args.part == "mixing":
        mixing(args.data, args.problems, args.seeds)
        return
    chosen = [name for name in methods if name not in NEED_ADELIE] if args.methods is None else args.methods
    (prediction if args.part == "prediction" else against_peers)(
        args.data, args.problems, chosen, args.results
    )


if __name__ == "__main__":
    main()
