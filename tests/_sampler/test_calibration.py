"""Simulation-based calibration of `fit` (Talts et al., 2018).

If the truth is drawn from the prior and the data from the model, its rank among posterior draws is uniform.
"""

import numpy as np
import numpyro.distributions as dist
import pytest
from invariance import groups_of
from oracle import Hierarchy, Level
from scipy import stats

import grasp_numpyro as grasp

REPLICATES, KEPT, THINNING, BINS = 200, 39, 10, 8
DESIGNS = {
    "tall": (20, ((0, 1, 2), (3, 4), (5,)), None),
    "wide": (8, (tuple(range(6)), tuple(range(6, 11)), (11,)), None),
    "product": (20, ((0, 1, 2), (3, 4, 5), (0, 3), (1, 2, 4)), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [pytest.param(name, marks=[pytest.mark.ci] * (name != "product")) for name in DESIGNS]
)
def test_ranks_are_uniform(design):
    """The priors of σ and the intercept are improper, but invariant under the shifts and scalings of y.

    That makes ranks uniform at any fixed σ and intercept. The shapes b are kept above 1 so that simulated
    signals stay within float64.
    """
    rows, members, partition = DESIGNS[design]
    b, reference = dist.Uniform(1.0, 3.0), stats.uniform(1, 2)
    prior = grasp.GRASP(b_local=b, b_group=b)
    hierarchy = Hierarchy(
        Level(b=reference, per_group=True), Level(b=reference), members=members, partition=partition
    )
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, hierarchy.columns)) + rng.normal(size=(rows, 1))
    X = X * np.geomspace(0.01, 100, hierarchy.columns) + 3
    truths, log_variance = hierarchy.draw(rng, REPLICATES)
    truths["sigma"], level = np.full(REPLICATES, 2.0), 5.0
    truths["beta"] = 2.0 * np.exp(log_variance / 2) * rng.normal(size=log_variance.shape) / X.std(axis=0)
    truths["intercept"] = np.full(REPLICATES, level)

    ranks = {}
    for i in range(REPLICATES):
        y = level + X @ truths["beta"][i] + 2.0 * rng.normal(size=len(X))
        options = {"num_warmup": 100, "num_samples": KEPT * THINNING, "thinning": THINNING, "num_chains": 1}
        idata = grasp.fit(
            X, y, groups=groups_of(hierarchy), prior=prior, seed=i, progress_bar=False, **options
        )
        assert idata.posterior.attrs["sweep"] == "engine"
        for name, truth in truths.items():
            draws, value = idata.posterior[name].to_numpy().reshape(KEPT, -1), np.ravel(truth[i])
            for j, rank in enumerate(
                np.sum(draws < value, axis=0) + rng.integers(np.sum(draws == value, axis=0) + 1)
            ):
                ranks.setdefault(f"{name}[{j}]", []).append(rank)

    chances = {
        name: stats.chisquare(np.bincount(np.array(found) * BINS // (KEPT + 1), minlength=BINS)).pvalue
        for name, found in ranks.items()
    }
    assert min(chances.values()) > 0.005 / len(chances), chances
