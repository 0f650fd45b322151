"""Product and latent overlap against the best single partition, each on data of its own kind.

    python examples/overlapping_groups.py

The 64 columns form an 8 × 8 grid, so they are grouped twice: by the grid's lines and by its files. A few
lines and files, drawn at random, are active.

- In "crossed" data a coefficient is non-zero where its line AND its file are active. Any one group can switch
  it off, as in product overlap.
- In "union" data it is non-zero where its line OR its file is. Any one group can switch it on, as in latent
  overlap.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from _study import Scores, markdown, parse, parser, posterior_draws, run_study, with_error

import grasp_numpyro as grasp

SIDE, ROWS = 8, 100
ACTIVE = {"crossed": 3, "union": 1}
LINE, FILE = np.divmod(np.arange(SIDE**2), SIDE)
MEMBERS = {f"line {k}": np.flatnonzero(k == LINE) for k in range(SIDE)}
MEMBERS |= {f"file {k}": np.flatnonzero(k == FILE) for k in range(SIDE)}
GROUPINGS = {
    "lines": grasp.Groups.from_labels(LINE),
    "files": grasp.Groups.from_labels(FILE),
    "product": grasp.Groups.from_members(MEMBERS, overlap="product"),
    "latent": grasp.Groups.from_members(MEMBERS, overlap="latent"),
}


def score(kind: str, grouping: str, replicate: int, warmup: int, draws: int) -> Scores:
    """The squared error of the posterior mean, summed over the coefficients."""
    rng = np.random.default_rng(replicate)
    line_on, file_on = (np.isin(side, rng.choice(SIDE, ACTIVE[kind], replace=False)) for side in (LINE, FILE))
    beta = (
        0.4 * rng.choice([-1, 1], SIDE**2) * (line_on & file_on if kind == "crossed" else line_on | file_on)
    )
    X = rng.standard_normal((ROWS, SIDE**2))
    y = X @ beta + rng.standard_normal(ROWS)
    posterior = posterior_draws(X, y, groups=GROUPINGS[grouping], seed=replicate, warmup=warmup, draws=draws)
    return {"error": float(np.sum((posterior["beta"].values.mean(axis=0) - beta) ** 2))}


def table(results: pd.DataFrame) -> str:
    """Mean errors with standard errors, and each overlap's paired difference from the better partition."""
    rows = []
    for kind, cell in results.groupby("kind", sort=False):
        errors = cell.pivot(index="replicate", columns="grouping", values="error")
        best = errors[errors[["lines", "files"]].mean().idxmin()]
        row = {"Data": kind} | {name.capitalize(): with_error(errors[name]) for name in GROUPINGS}
        gains = {
            f"{name.capitalize()} less best": with_error(errors[name] - best)
            for name in ("product", "latent")
        }
        rows.append(row | gains)
    return markdown(rows)


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    command = parser(__doc__, "results/overlapping_groups.jsonl")
    command.set_defaults(replicates=10, warmup=150, draws=500)
    options = parse(command, arguments)
    tasks = [
        {"kind": kind, "grouping": grouping, "replicate": k, "warmup": options.warmup, "draws": options.draws}
        for kind in ACTIVE
        for grouping in GROUPINGS
        for k in range(options.replicates)
    ]
    results = run_study(score, tasks, options)
    print(table(results))
    return results


if __name__ == "__main__":
    main()
