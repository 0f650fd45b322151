"""How often 95% intervals cover a treatment's effect: with `treatment=`, with `unpenalized=`, and by OLS.

python benchmarks/treatment.py --data-sets 100
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import grasp_numpyro as grasp


@dataclass(frozen=True)
class Scenario:
    """t = Xγ + noise and y = effect × t + Xβ + noise, with standard normal columns and noise.

    The first `confounders` columns have the coefficients `gamma` and `beta`. With `uneven`, each of those is
    multiplied by its own exponential draw. `correlation` is that of neighbouring columns.
    """

    rows: int
    columns: int
    confounders: int
    gamma: float
    beta: float
    effect: float = 0.0
    uneven: bool = False
    correlation: float = 0.0
    binary_treatment: bool = False
    grouped: bool = False
    family: str = "gaussian"

    def simulate(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return [t, X] and y."""
        rng = np.random.default_rng(seed)
        X, count = rng.standard_normal((self.rows, self.columns)), self.confounders
        gamma, beta = np.full(count, self.gamma), np.full(count, self.beta)
        if self.uneven:
            gamma, beta = gamma * rng.exponential(size=count), beta * rng.exponential(size=count)
        for j in range(1, self.columns):
            X[:, j] = self.correlation * X[:, j - 1] + np.sqrt(1 - self.correlation**2) * X[:, j]
        t = X[:, :count] @ gamma + rng.standard_normal(self.rows)
        t = (t > 0).astype(float) if self.binary_treatment else t
        eta = self.effect * t + X[:, :count] @ beta
        if self.family == "bernoulli":
            return np.column_stack([t, X]), rng.binomial(1, expit(eta))
        return np.column_stack([t, X]), eta + rng.standard_normal(self.rows)


SCENARIOS = {
    "weak": Scenario(200, 40, 10, 0.3, 0.15),
    "strong": Scenario(200, 40, 10, 1.0, 0.3, grouped=True),
    "dense": Scenario(200, 40, 40, 0.15, 0.1),
    "uneven": Scenario(
        200, 40, 10, 0.3, 0.2, effect=1.0, uneven=True, correlation=0.5, binary_treatment=True
    ),
    "binary": Scenario(200, 40, 10, 0.2, 0.2, binary_treatment=True),
    "correlated": Scenario(200, 40, 10, 0.15, 0.05, correlation=0.95),
    "randomised": Scenario(200, 40, 10, 0.0, 0.3, effect=1.0, binary_treatment=True),
    "logistic": Scenario(400, 40, 10, 0.3, 0.2, effect=0.5, family="bernoulli"),
    "wide, weak": Scenario(100, 150, 10, 0.3, 0.3),
    "wide, strong": Scenario(100, 150, 10, 1.0, 0.5),
    "wide, uneven": Scenario(100, 150, 5, 0.6, 0.3, effect=1.0, uneven=True, correlation=0.5, grouped=True),
    "wide, many": Scenario(100, 150, 50, 0.15, 0.15),
}


def estimates(scenario: Scenario, seed: int, samples: int) -> dict[str, np.ndarray]:
    """Each method's estimate and interval for one data set, less the true effect."""
    X, y = scenario.simulate(seed)
    options = {
        "groups": np.arange(scenario.columns) // 5 if scenario.grouped else None,
        "family": scenario.family,
        "num_chains": 1,
        "num_warmup": 100,
        "seed": seed,
        "store": ["beta"],
        "log_likelihood": False,
        "progress_bar": False,
    }
    found = {}
    for method, length in {"treatment": samples, "unpenalized": samples // 3}.items():
        draws = grasp.fit(X, y, num_samples=length, **{method: 0}, **options).posterior["beta"][0, :, 0]
        found[method] = [draws.mean(), *np.quantile(draws, [0.025, 0.975], method="weibull")]
    if scenario.rows > scenario.columns:
        model = sm.Logit if scenario.family == "bernoulli" else sm.OLS
        result = model(y, sm.add_constant(X)).fit(disp=False)
        found["unshrunk"] = [result.params[1], *result.conf_int()[1]]
    return {method: np.array(values, float) - scenario.effect for method, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--samples", type=int, default=600, help="draws in the one chain of a fit")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", grasp.ConvergenceWarning)
    for name in arguments.scenarios:
        runs = [estimates(SCENARIOS[name], seed, arguments.samples) for seed in range(arguments.data_sets)]
        table = {}
        for method in runs[0]:
            error, lower, upper = np.transpose([run[method] for run in runs])
            table[method] = {
                "covered": np.sum((lower < 0) & (upper > 0)),
                "width": np.mean(upper - lower),
                "bias": error.mean(),
                "rmse": np.sqrt(np.mean(error**2)),
            }
        print(pd.DataFrame(table).T.rename_axis(columns=name).round(3), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
