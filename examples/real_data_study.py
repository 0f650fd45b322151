"""Rerun the paper's real-data table: prediction error over random 70/30 splits.

    GRASP_DATA_DIR=folder python examples/real_data_study.py

The folder holds trust_experts.csv and crisis2008.csv; docs/data.md says how to export them. A run
that is stopped goes on from its --output file.
"""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from _study import (
    Scores,
    markdown,
    monte_carlo_variance,
    parse,
    parser,
    posterior_draws,
    run_study,
    with_error,
)
from formulaic import model_matrix
from scipy.special import ndtr

import grasp_numpyro as grasp

METHODS = ("GRASP", "GIGG", "SGL")
FILES = {"trust": "trust_experts.csv", "crisis": "crisis2008.csv"}
TRUST_TERMS = "0 + region + age + gender + raceethnicity + period + bs(cli, df=10) + bs(hh_cmnty_cli, df=10)"
CRISIS_GROUP_SIZES = (10, 3, 4, 2, 4, 11, 4, 1, 12)
# The paper's mean and standard error. It does not say how it chose the lasso's penalty.
PUBLISHED = {
    "trust": {"GRASP": (33.80, 0.09), "GIGG": (33.81, 0.09), "SGL": (34.57, 0.09)},
    "crisis": {"GRASP": (33.90, 0.98), "GIGG": (35.48, 0.99), "SGL": (43.99, 1.66)},
}
_loaded: dict[Path, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}


def load(data: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The design, the response and each column's group. As in the paper, the knots come from all rows."""
    path = Path(os.environ.get("GRASP_DATA_DIR", ".")) / FILES[data]
    if path not in _loaded:
        if not path.exists():
            raise SystemExit(f"{path} is missing. Set GRASP_DATA_DIR as docs/data.md describes.")
        # "NA" is a level of the survey's factors, not a gap.
        frame = pd.read_csv(path, keep_default_na=False)
        sizes: Sequence[int] = CRISIS_GROUP_SIZES
        if data == "trust":
            X, y = model_matrix(TRUST_TERMS, frame, ensure_full_rank=False), frame["trust_experts"]
            sizes = [len(columns) for columns in X.model_spec.term_indices.values()]
        else:
            X, y = frame.iloc[:, 1:], frame.iloc[:, 0]
        _loaded[path] = X.to_numpy(float), y.to_numpy(float), np.repeat(np.arange(len(sizes)), sizes)
    return _loaded[path]


def score(data: str, method: str, replicate: int, warmup: int, draws: int) -> Scores:
    """Fit one method to one training set and measure it on the other rows."""
    X, y, groups = load(data)
    rng = np.random.default_rng(replicate)
    train, test = np.split(rng.permutation(len(y)), [round(0.7 * len(y))])
    if method == "SGL":
        from _sparse_group_lasso import sparse_group_lasso

        fits = sparse_group_lasso(X[train], y[train], groups, replicate)
        return {rule: float(np.mean((y[test] - a - X[test] @ b) ** 2)) for rule, (a, b) in fits.items()}

    prior = grasp.GRASP() if method == "GRASP" else grasp.GIGG()
    posterior = posterior_draws(
        X[train], y[train], groups=groups, prior=prior, seed=replicate, warmup=warmup, draws=draws
    )
    means = posterior["intercept"].values[:, None] + posterior["beta"].values @ X[test].T
    # A row is in the central 95% predictive interval when the predictive distribution function says so.
    level = ndtr((y[test] - means[::5]) / posterior["sigma"].values[::5, None]).mean(axis=0)
    return {
        "error": float(np.mean((y[test] - means.mean(axis=0)) ** 2)),
        "monte_carlo": float(monte_carlo_variance(means).mean()),
        "coverage": float(np.mean(np.abs(level - 0.5) < 0.475)),
    }


def table(results: pd.DataFrame) -> str:
    """A row for each data set and method. The gap is ours less the paper's, in standard errors."""
    rows = []
    for (data, method), cell in results.groupby(["data", "method"], sort=False):
        published, published_error = PUBLISHED[data][method]
        lasso = method == "SGL"
        columns = {"SGL, least CV error": "min", "SGL, one-SE rule": "1se"} if lasso else {method: "error"}
        for label, column in columns.items():
            gap = (cell[column].mean() - published) / np.hypot(cell[column].sem(), published_error)
            rows.append(
                {
                    "Data": data,
                    "Method": label,
                    "Splits": str(len(cell)),
                    "Error": with_error(cell[column]),
                    "Monte Carlo": "" if lasso else f"{cell['monte_carlo'].mean():.2g}",
                    "Paper": f"{published:.2f} ({published_error:.2f})",
                    "Gap": f"{gap:+.1f}",
                    "Coverage": "" if lasso else f"{cell['coverage'].mean():.3f}",
                }
            )
    return markdown(rows)


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    command = parser(__doc__, "results/real_data_study.jsonl")
    command.add_argument("--data", nargs="+", choices=FILES, default=list(FILES))
    command.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parse(command, arguments)
    tasks = [
        {"data": data, "method": method, "replicate": k, "warmup": options.warmup, "draws": options.draws}
        for data in options.data
        for method in options.methods
        for k in range(options.replicates)
    ]
    results = run_study(score, tasks, options)
    print(table(results))
    return results


if __name__ == "__main__":
    main()
