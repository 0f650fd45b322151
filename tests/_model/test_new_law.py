"""A law and a prior that the package has never seen work everywhere, with no change to the sampler."""

from functools import partial

import numpy as np
import pytest
from agreement import assert_agrees, chain_sampler, small_data
from invariance import groups_of
from new_law import GammaScales
from oracle import HALF_CAUCHY, Hierarchy, Level, gaussian_posterior
from problems import make_problem

import grasp_numpyro as grasp

X, ETA, RNG = small_data()
Y = 1 + ETA + RNG.normal(size=len(X))
REFERENCE = Hierarchy(Level(HALF_CAUCHY, None, per_group=True, power=2), Level(HALF_CAUCHY, None, power=2))


@pytest.mark.parametrize("sampler", ["auto", pytest.param("paper", marks=pytest.mark.slow)])
def test_its_posterior_is_the_exact_one(sampler):
    sample = chain_sampler(make_problem(X, Y, groups_of(REFERENCE), GammaScales()), sampler, longer=10)
    assert_agrees(sample, partial(gaussian_posterior, X, Y, REFERENCE))


def test_it_is_fitted_on_the_engine_and_saved_and_resumed(tmp_path):
    options = {"num_warmup": 50, "num_samples": 100, "num_chains": 2, "progress_bar": False}
    idata = grasp.fit(X, Y, groups=list("aabb"), prior=GammaScales(a_group=2.0), **options)
    assert idata.posterior.attrs["sweep"] == "engine"
    assert "a_local" in idata.posterior and "a_group" not in idata.posterior

    grasp.save(idata, tmp_path / "fit.nc")
    longer = grasp.resume(grasp.load(tmp_path / "fit.nc"), progress_bar=False)
    assert longer.posterior.sizes["draw"] == 200
    assert np.corrcoef(grasp.predict(longer, X)["mean"], ETA)[0, 1] > 0.8
    assert "a" in str(grasp.summary(longer))


@pytest.mark.slow
@pytest.mark.ci
def test_its_prior_predictive_has_the_law():
    options = {"groups": list("aabb"), "family": "bernoulli", "intercept": False, "num_samples": 4000}
    idata = grasp.prior_predictive(X, prior=GammaScales(3.0, 2.0), **options)
    scales = np.exp(idata.prior["log_lambda"].to_numpy())
    assert abs(scales.mean() - 3) < 4 * np.sqrt(3 / scales.size)
