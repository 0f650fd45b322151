import numpy as np
import numpyro.distributions as dist
import pytest
from house_data import GROUPS, NAMES, house_frame
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._families.table import get_family

X, Y = house_frame(20)
X = X * [1, 10, 100, 1, 1, 1] + 3
PROPER = {"sigma_prior": dist.LogNormal(1.0, 0.5), "intercept_prior": dist.Normal(40.0, 2.0)}


def test_draws_follow_the_prior_in_the_users_units():
    result = grasp.prior_predictive(X, Y, prior=grasp.Ridge(tau=0.3), offset=Y, **PROPER)
    beta, intercept, sigma = (result.prior[name].values[0] for name in ("beta", "intercept", "sigma"))
    noise = result.prior_predictive["y"].values[0] - intercept[:, None] - beta @ X.to_numpy().T - Y.to_numpy()
    for standardised in (
        (np.log(sigma) - 1) / 0.5,
        (intercept - 40) / 2,
        beta * X.std(ddof=0).to_numpy() / (0.3 * sigma[:, None]),
        noise / sigma[:, None],
    ):
        assert stats.kstest(standardised.ravel(), "norm").pvalue > 1e-3
    assert tuple(result.prior["coef"].values) == NAMES
    np.testing.assert_array_equal(result.observed_data["y"], Y)


@pytest.mark.slow
@pytest.mark.ci
def test_the_default_prior_gives_numbers_and_reports_its_overflows():
    with pytest.warns(UserWarning, match="tails are so heavy"), np.errstate(all="raise", under="ignore"):
        result = grasp.prior_predictive(X, groups=GROUPS, family="bernoulli", intercept=False)
    assert set(result.prior.data_vars) == {
        "beta",
        "tau",
        "log_lambda",
        "log_delta",
        "a_local",
        "b_local",
        "a_group",
        "b_group",
    }
    assert np.isfinite(result.prior["beta"]).all()
    assert stats.kstest(result.prior["a_local"].values.ravel(), "halfcauchy").pvalue > 1e-3
    assert result.prior_predictive["y"].mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(1000))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_beyond_numpys_range_are_drawn(family):
    eta = np.repeat([[45.0], [800.0], [-800.0]], 2000, axis=1)
    huge, endless, none = get_family(family).sample(
        np.random.default_rng(0), eta, {"dispersion": np.full(2000, 1e20)}, None
    )
    variance = np.exp(45) + (family != "poisson") * np.exp(90) / 1e20
    assert stats.kstest((huge - np.exp(45)) / np.sqrt(variance), "norm").pvalue > 1e-3
    assert np.isposinf(endless).all()
    assert not none.any()


def test_improper_priors_are_refused_by_name():
    with pytest.raises(ValueError, match=r"sigma_prior=.* and intercept_prior="):
        grasp.prior_predictive(X)
    with pytest.raises(ValueError, match="like intercept_prior="):
        grasp.prior_predictive(X, family="poisson")
