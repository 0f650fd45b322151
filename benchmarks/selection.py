"""How often `select` finds the true groups and columns of the paper's simulated designs.

python benchmarks/selection.py --data-sets 30
"""

import argparse

import numpy as np
import pandas as pd
from tqdm import tqdm

import grasp_numpyro as grasp


def score(design: str, snr: float, seed: int, samples: int) -> dict[str, float]:
    """Fit one data set, and select with the defaults."""
    data = grasp.simulate(design, snr=snr, seed=seed)
    idata = grasp.fit(data.X, data.y, groups=data.groups, num_samples=samples, seed=seed, progress_bar=False)
    groups, columns = grasp.select(idata), grasp.select(idata, by="columns")
    true, kept = data.beta != 0, columns.coefficients.to_numpy() != 0
    posterior_mean = idata.posterior["beta"].mean(("chain", "draw")).to_numpy()
    return {
        "groups exact": set(groups.selected) == set(np.asarray(data.groups)[true]),
        "columns exact": (kept == true).all(),
        "false columns": (kept & ~true).sum(),
        "missed columns": (true & ~kept).sum(),
        "error, selected columns": np.sum((columns.coefficients - data.beta) ** 2),
        "error, posterior mean": np.sum((posterior_mean - data.beta) ** 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=30)
    parser.add_argument("--samples", type=int, default=500, help="draws in each of four chains")
    parser.add_argument("--snr", type=float, nargs="+", default=[5.0, 1.0])
    arguments = parser.parse_args()
    cases = [
        (design, snr, seed)
        for snr in arguments.snr
        for design in ("concentrated", "distributed")
        for seed in range(arguments.data_sets)
    ]
    index = pd.MultiIndex.from_tuples(cases, names=["design", "snr", "seed"])
    scores = pd.DataFrame([score(*case, arguments.samples) for case in tqdm(cases, disable=None)], index)
    print(scores.groupby(["design", "snr"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
