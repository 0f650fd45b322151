"""What the studies share: a resumable table of replicates, and one short Bayesian fit."""

import argparse
import json
import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

import grasp_numpyro as grasp

Task = dict[str, Any]
Scores = dict[str, float]
BATCHES = 10


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    """The options that every study takes."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("--quick", action="store_true", help="a few short fits, to see that it runs")
    options.add_argument(
        "--replicates", type=int, default=100, help="data sets or splits a cell (%(default)s)"
    )
    options.add_argument(
        "--warmup", type=int, default=100, help="sweeps discarded from each fit (%(default)s)"
    )
    options.add_argument("--draws", type=int, default=400, help="sweeps kept from each fit (%(default)s)")
    options.add_argument("--output", type=Path, default=Path(output), help=f"the results so far ({output})")
    options.add_argument("--workers", type=int, default=1, help="processes on this machine (1)")
    options.add_argument("--scheduler", help="the address of a Dask scheduler to run on instead")
    return options


def parse(command: argparse.ArgumentParser, arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options, with --quick applied."""
    options = command.parse_args(arguments)
    if options.quick:
        options.replicates, options.warmup, options.draws = 2, 100, 200
    if options.replicates < 1 or options.draws < BATCHES:
        command.error(f"--replicates must be at least 1, and --draws at least {BATCHES}")
    return options


def run_study(
    score: Callable[..., Scores], tasks: Sequence[Task], options: argparse.Namespace
) -> pd.DataFrame:
    """`run_tasks`, where the command line says."""
    try:
        with _executor_for(options) as executor:
            return run_tasks(score, tasks, options.output, executor)
    except KeyboardInterrupt:
        raise SystemExit(f"Stopped. The same command goes on from {options.output}.") from None


@contextmanager
def _executor_for(options: argparse.Namespace) -> Iterator[Executor | None]:
    """The executor that the command line asks for, if any."""
    if options.scheduler:
        from distributed import Client

        with Client(options.scheduler) as client:
            for helper in ("_study.py", "_sparse_group_lasso.py"):
                client.upload_file(str(Path(__file__).with_name(helper)))
            yield client.get_executor()
    elif options.workers > 1:
        # JAX's threads do not survive a fork.
        with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None


def run_tasks(
    score: Callable[..., Scores], tasks: Sequence[Task], path: Path, executor: Executor | None = None
) -> pd.DataFrame:
    """Return a row of `score(**task)` for each task, computing only those that `path` does not hold yet.

    Each result is appended to the file as it arrives, under its whole task, so a run with other settings
    never reuses it.
    """
    done = _read(path)
    pending = [task for task in tasks if _key(task) not in done]
    with path.open("a") as file, tqdm(total=len(tasks), initial=len(tasks) - len(pending), unit="fit") as bar:
        for task, scores in _results(score, pending, executor):
            print(json.dumps({"task": task, "scores": scores}), file=file, flush=True)
            done[_key(task)] = scores
            bar.update()
    return pd.DataFrame([task | done[_key(task)] for task in tasks])


def _key(task: Task) -> str:
    return json.dumps(task, sort_keys=True)


def _read(path: Path) -> dict[str, Scores]:
    """The finished results in a file. A last line that a killed run cut short is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    content = path.read_bytes() if path.exists() else b""
    whole, _, rest = content.rpartition(b"\n")
    opening = b'{"task": '
    if not opening.startswith(content[: len(opening)]):
        raise SystemExit(f"{path} is not a file of results from this study. Choose another --output.")
    records = [json.loads(line) for line in whole.splitlines()]
    if rest:
        with path.open("r+b") as file:
            file.truncate(len(content) - len(rest))
    return {_key(record["task"]): record["scores"] for record in records}


def _results(
    score: Callable[..., Scores], tasks: Sequence[Task], executor: Executor | None
) -> Iterator[tuple[Task, Scores]]:
    if executor is None:
        yield from ((task, score(**task)) for task in tasks)
        return
    futures = {executor.submit(score, **task): task for task in tasks}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def posterior_draws(X: np.ndarray, y: np.ndarray, *, warmup: int, draws: int, **options: Any) -> Any:
    """Fit one short chain and return its posterior.

    A chain this short fixes the posterior mean of the coefficients, not every shape, so the convergence
    warning is dropped and `monte_carlo_variance` measures what is left. So is the warning about constant
    columns, which random splits of rare dummies produce.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", grasp.ConvergenceWarning)
        warnings.simplefilter("ignore", grasp.DataWarning)
        idata = grasp.fit(
            X,
            y,
            num_chains=1,
            num_warmup=warmup,
            num_samples=draws,
            progress_bar=False,
            log_likelihood=False,
            store=["beta"],
            **options,
        )
    if idata.sample_stats.attrs["interrupted"]:
        raise KeyboardInterrupt  # `fit` answers Ctrl-C with the draws so far, which are no result
    return idata.posterior.isel(chain=0)


def monte_carlo_variance(draws: np.ndarray) -> np.ndarray:
    """The variance of the mean over the first axis, by batch means. It adds to any squared error."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(draws, BATCHES)])
    return means.var(axis=0, ddof=1) / BATCHES


def with_error(values: pd.Series) -> str:
    """A mean and, in brackets, its standard error to two significant digits."""
    error = values.sem()
    if not error > 0:
        return f"{values.mean():.4g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{values.mean():.{digits}f} ({error:.{digits}f})"


def markdown(rows: Sequence[dict[str, str]]) -> str:
    """A Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
