"""The CPU time of `select` as a factor gains levels, and with thousands of groups.

Each fit has 2 chains of 500 draws, and is not timed.
"""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import grasp_numpyro as grasp

RUN = {"num_warmup": 100, "num_samples": 500, "num_chains": 2, "progress_bar": False}


def seconds(idata: Any) -> float:
    start = time.process_time()
    grasp.select(idata)
    return time.process_time() - start


def response(rng: np.random.Generator, eta: np.ndarray, family: str) -> np.ndarray:
    return eta + rng.standard_normal(len(eta)) if family == "gaussian" else eta > rng.logistic(size=len(eta))


def with_factor(levels: int, family: str) -> Any:
    """Five rows for each level, and four numbers of which two matter."""
    rng = np.random.default_rng(0)
    level = np.arange(5 * levels) % levels
    frame = pd.DataFrame(rng.standard_normal((len(level), 4)), columns=list("abcd"))
    eta = rng.standard_normal(levels)[level] + frame["a"] - frame["b"]
    frame = frame.assign(g=pd.Categorical(level), y=response(rng, eta, family))
    return grasp.fit_formula("y ~ g + a + b + c + d", frame, family=family, **RUN)


def with_groups(groups: int, family: str) -> Any:
    """100 rows, and groups of two columns of which three matter."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 2 * groups))
    y = response(rng, 2 * X[:, :6].sum(axis=1), family)
    return grasp.fit(X, y, groups=np.arange(2 * groups) // 2, family=family, **RUN)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Family | 50 levels | 500 levels | 200 groups | 2,000 groups |\n" + "| --- " * 5 + "|")
    for family in ("gaussian", "bernoulli"):
        cases = [(with_factor, 50), (with_factor, 500), (with_groups, 200), (with_groups, 2000)]
        print(f"| {family} |", *(f"{seconds(make(size, family)):.2f} |" for make, size in cases), flush=True)
