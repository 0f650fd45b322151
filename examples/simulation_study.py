"""Rerun the paper's simulation tables: four designs, three signal-to-noise ratios, six estimators.

    python examples/simulation_study.py

The error is the sum of squared errors of the posterior mean: Z0 over the null coefficients, NZ0 over the
others. A run that is stopped goes on from its --output file.
"""

from collections.abc import Sequence
from typing import Any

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
from scipy import stats

import grasp_numpyro as grasp

DESIGNS = ("concentrated", "distributed", "half", "dense")
SNRS = (0.2, 1.0, 5.0)
METHODS = ("OLS", "NBP", "RASP", "GIGG", "GRASP-1/n", "GRASP")
# The paper's overall errors at the three ratios, as printed, in the order of METHODS.
PUBLISHED = {
    "concentrated": (
        *("238.3 9.53 0.38", "27.84 2.19 0.07", "11.6 2.16 0.04"),
        *("13.63 1.81 0.04", "13.32 2.08 0.04", "12.63 2.36 0.05"),
    ),
    "distributed": (
        *("580.2 23.21 0.93", "538.0 6.71 0.32", "11.6 4.73 0.31"),
        *("14.11 2.568 0.167", "11.59 2.690 0.166", "11.67 3.041 0.175"),
    ),
    "half": (
        *("68608 2744 109.8", "67323 2070 37.27", "188.6 118.4 35.76"),
        *("498.5 298.5 51.67", "443.5 267.7 53.11", "418.8 256.6 54.18"),
    ),
    "dense": (
        *("377604 15104 604.2", "354167 14675 216.3", "928.8 683.9 195.3"),
        *("1668 817.2 164.9", "1498 720.7 167.6", "1379 693.5 165.3"),
    ),
}


def least_squares(data: grasp.Simulation) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, and the two ends of its 95% t intervals."""
    X, y = data.X - data.X.mean(axis=0), data.y - data.y.mean()
    inverse = np.linalg.inv(X.T @ X)
    estimate = inverse @ (X.T @ y)
    df = len(y) - len(estimate) - 1
    error = np.sqrt(np.sum((y - X @ estimate) ** 2) / df * np.diag(inverse))
    return estimate, np.array(stats.t.interval(0.95, df, estimate, error))


def model(method: str, groups: np.ndarray) -> dict[str, Any]:
    """The arguments of `fit` for a Bayesian method. The paper's NBP is RASP without a global scale."""
    return {
        "NBP": {"prior": grasp.NBP(tau=1.0)},
        "RASP": {"prior": grasp.NBP()},
        "GIGG": {"prior": grasp.GIGG(), "groups": groups},
        "GRASP-1/n": {"prior": grasp.GRASP(a_group="1/n"), "groups": groups},
        "GRASP": {"prior": grasp.GRASP(), "groups": groups},
    }[method]


def score(design: str, snr: float, method: str, replicate: int, warmup: int, draws: int) -> Scores:
    """Fit one method to one data set. Every method sees the same data sets."""
    data = grasp.simulate(design, snr=snr, seed=[DESIGNS.index(design), round(10 * snr), replicate])
    if method == "OLS":
        (estimate, (lower, upper)), monte_carlo = least_squares(data), 0.0
    else:
        arguments = model(method, data.groups)
        posterior = posterior_draws(data.X, data.y, seed=replicate, warmup=warmup, draws=draws, **arguments)
        beta = posterior["beta"].values
        estimate, monte_carlo = beta.mean(axis=0), monte_carlo_variance(beta).sum()
        lower, upper = np.quantile(beta, [0.025, 0.975], axis=0)
    null = data.beta == 0
    squares, covered = (estimate - data.beta) ** 2, (lower <= data.beta) & (data.beta <= upper)
    return {
        "z0": float(squares[null].sum()),
        "nz0": float(squares[~null].sum()),
        "monte_carlo": float(monte_carlo),
        "z0_coverage": float(covered[null].mean()),
        "nz0_coverage": float(covered[~null].mean()),
        "error_of_zero": float(data.beta @ data.beta),
    }


def gap(errors: pd.Series, printed: str) -> float:
    """Our mean less the paper's, in standard errors of the difference.

    The paper gives no standard errors. Its figure is taken to vary as ours would over its 100 data sets,
    and by its rounding.
    """
    last_digit = 10.0 ** -len(printed.partition(".")[2])
    variance = errors.var() * (1 / len(errors) + 1 / 100) + last_digit**2 / 12
    return (errors.mean() - float(printed)) / np.sqrt(variance)


def tables(results: pd.DataFrame) -> str:
    """A table for each design."""
    sections = []
    for design, cells in results.groupby("design", sort=False):
        rows = []
        for (snr, method), cell in cells.groupby(["snr", "method"], sort=False):
            overall = cell["z0"] + cell["nz0"]
            printed = PUBLISHED[design][METHODS.index(method)].split()[SNRS.index(snr)]
            rows.append(
                {
                    "SNR": f"{snr:g}",
                    "Method": method,
                    "Sets": str(len(cell)),
                    "Z0": with_error(cell["z0"]),
                    "NZ0": with_error(cell["nz0"]),
                    "Overall": with_error(overall),
                    "Monte Carlo": f"{cell['monte_carlo'].mean() / overall.mean():.1%}",
                    "Paper": printed,
                    "Gap": f"{gap(overall, printed):+.1f}",
                    "Coverage": f"{cell['z0_coverage'].mean():.2f} / {cell['nz0_coverage'].mean():.2f}",
                }
            )
        zero = f"Estimating every coefficient as zero has an error of {cells['error_of_zero'].mean():.4g}."
        sections.append(f"### {design.capitalize()}\n\n{zero}\n\n{markdown(rows)}")
    return "\n\n".join(sections)


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    command = parser(__doc__, "results/simulation_study.jsonl")
    command.add_argument("--designs", nargs="+", choices=DESIGNS)
    command.add_argument("--snrs", nargs="+", type=float, choices=SNRS, default=SNRS)
    command.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parse(command, arguments)
    settings = {"warmup": options.warmup, "draws": options.draws}
    tasks = [
        {"design": design, "snr": snr, "method": method, "replicate": replicate} | settings
        for design in options.designs or (DESIGNS[:1] if options.quick else DESIGNS)
        for snr in options.snrs
        for method in options.methods
        for replicate in range(options.replicates)
    ]
    results = run_study(score, tasks, options)
    print(tables(results))
    return results


if __name__ == "__main__":
    main()
