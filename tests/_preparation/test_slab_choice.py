"""Separation under each family, and the slab that it brings."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees
from known_draws import around, result
from oracle import Hierarchy, Weighted
from outcomes import risk_sets, survival_data
from problems import prepared_fit
from scipy import optimize, sparse
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group, stored_prepared
from grasp_numpyro._results.separation import check_draws_for_separation

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4))
SEPARATED, OVERLAPPING = X[:, 0] > 0, RNG.random(60) < expit(X[:, 0])
RUN = {"num_warmup": 100, "num_samples": 100, "num_chains": 2, "progress_bar": False}


def slab_of(X, y, **options):
    """The slab of a fit. It must be announced once if it was chosen, and otherwise not at all."""
    with warnings.catch_warnings(record=True, action="always") as said:
        slab = prepared_fit(X, y, **options).record.options.slab
    assert sum("slab of 2" in str(each.message) for each in said) == (slab == 2 and "slab" not in options)
    return slab


def test_only_auto_depends_on_the_data():
    assert slab_of(X, SEPARATED, family="bernoulli") == 2
    assert slab_of(X, OVERLAPPING, family="bernoulli") is None
    assert slab_of(X, SEPARATED, family="bernoulli", slab=None) is None
    assert slab_of(X, OVERLAPPING, family="bernoulli", slab=2) == 2
    assert slab_of(X, X[:, 0] + OVERLAPPING, slab=0.5) == 0.5
    for slab in (0, -1, np.inf, True, "none"):
        with pytest.raises(ValueError, match="slab must be a positive number"):
            grasp.fit(X, SEPARATED, slab=slab)


def test_a_wide_design_gets_a_slab_if_its_response_can_be_separated():
    wide, counts = RNG.normal(size=(60, 300)), RNG.poisson(1, 60)
    for family, y in {
        "bernoulli": OVERLAPPING,
        "poisson": counts,
        "ordinal": counts,
        "categorical": counts,
    }.items():
        assert slab_of(wide, y, family=family) == 2
    assert slab_of(wide, counts + 1, family="cox", event=OVERLAPPING) == 2
    for family in ("gaussian", "poisson", "gamma"):
        assert slab_of(wide, counts + 1, family=family) is None


def can_rise(differences):
    """Whether some direction lowers none of these linear functions and raises one."""
    bounds = {"A_ub": -differences, "b_ub": np.zeros(len(differences)), "bounds": (-1, 1)}
    return -optimize.linprog(-differences.sum(axis=0), **bounds).fun > 1e-7


def small_case(family, rng):
    """Data on the edge of separation, and every comparison that their likelihood makes."""
    design = np.c_[rng.normal(size=12), rng.permutation(12) < 3]
    eta = 3 * design[:, 0]
    if family == "cox":
        y, given = survival_data(eta, rng, grid=0.1, strata=rng.integers(1, 3), late=rng.random() < 0.7)
        sets = risk_sets(y, **given)
        return (
            design,
            y,
            given,
            [row - design[at_risk] for *_, at_risk, dying in sets for row in design[dying]],
        )
    y = np.argsort(np.argsort(eta + rng.logistic(size=12))) // 4
    pairs = zip(design, y, strict=True)
    if family == "ordinal":
        return (
            design,
            y,
            {},
            [(1 if k < own else -1) * np.r_[x, -np.eye(2)[k]] for x, own in pairs for k in (0, 1)],
        )
    return design, y, {}, [np.kron(np.eye(3)[own] - np.eye(3), np.r_[x, 1]) for x, own in pairs]


@pytest.mark.parametrize("family", ["cox", "ordinal", "categorical"])
def test_separation_is_found_just_where_it_is(family):
    rng, found = np.random.default_rng(1), []
    for _ in range(40):
        design, y, given, differences = small_case(family, rng)
        found.append(can_rise(np.vstack(differences)))
        assert (slab_of(design, y, family=family, **given) == 2) == found[-1]
    assert 3 <= sum(found) <= 37


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "ordinal", "categorical", "cox"])
def test_separation_is_ruled_out_in_a_tall_design_with_many_columns(family):
    rng = np.random.default_rng(2)
    design = (rng.normal(size=(1500, 210)) + 2 * rng.normal(size=(1500, 1))) * np.geomspace(0.01, 100, 210)
    y = np.digitize(100 * design[:, 0] + rng.logistic(size=1500), [0] if family == "bernoulli" else [-1, 1])
    options = {"family": family, "standardize": False}
    lowest = y == 0
    if family == "cox":
        y, options["event"] = rng.exponential(size=1500), ~lowest
    assert slab_of(design, y, **options) is None
    # One row is enough.
    design[:, 5] = np.arange(1500) == lowest.argmax()
    assert slab_of(sparse.csr_array(design), y, **options) == 2


def said_of_draws(y, beta, intercept):
    idata = result(X, y, around(beta, 0.001, sigma=None, intercept=intercept), family="bernoulli", slab=None)
    with warnings.catch_warnings(record=True, action="always") as said:
        check_draws_for_separation(stored_prepared(idata), group(idata, "posterior"))
    return " ".join(str(each.message) for each in said)


def test_without_a_slab_the_warning_goes_by_the_draws():
    assert "separation: the columns 0" in said_of_draws(SEPARATED, [50, 0, 0, 0], 0.0)
    assert not said_of_draws(SEPARATED, [2, 0.5, 0, 0], 0.5)
    assert not said_of_draws(OVERLAPPING, [50, 0, 0, 0], 0.0)


@pytest.mark.slow
@pytest.mark.ci
def test_a_run_keeps_the_slab_that_it_began_with(tmp_path):
    path, options = tmp_path / "run.checkpoint", RUN | {"family": "bernoulli"}
    # This writes what the releases without a slab wrote.
    with pytest.warns(grasp.DataWarning, match="bound them with slab=2"):
        plain = grasp.fit(X, SEPARATED, slab=None, checkpoint=path, **options)
    with pytest.warns(grasp.DataWarning), pytest.warns(UserWarning, match="begun without a slab"):
        again = grasp.fit(X, SEPARATED, checkpoint=path, **options)
    np.testing.assert_array_equal(again.posterior["beta"], plain.posterior["beta"])
    with pytest.warns(grasp.DataWarning, match="bound them with slab=2"):
        assert "slab" not in grasp.resume(again, progress_bar=False).posterior.attrs
    with pytest.raises(ValueError, match="other model"):
        grasp.fit(X, SEPARATED, slab=2, checkpoint=path, **options)

    with pytest.warns(grasp.DataWarning, match="slab of 2"):
        grasp.save(grasp.fit(X, SEPARATED, **options), tmp_path / "fit.nc")
    resumed = grasp.resume(grasp.load(tmp_path / "fit.nc"), progress_bar=False)
    whole = grasp.fit(X, SEPARATED, slab=2, **options | {"num_samples": 200})
    np.testing.assert_array_equal(resumed.posterior["beta"], whole.posterior["beta"])
    assert resumed.posterior.attrs["slab"] == 2
    assert np.abs(whole.posterior["beta"]).max() < 12


@pytest.mark.slow
@pytest.mark.parametrize("family", [pytest.param("gaussian", marks=pytest.mark.ci), "poisson", "categorical"])
def test_prior_draws_under_a_slab_are_those_of_rejection(family):
    classes = 2 if family == "categorical" else 1
    options = {"sigma_prior": dist.LogNormal(2.0, 0.5)} if family == "gaussian" else {}
    options |= {"groups": list("aabb"), "family": family, "intercept": False, "slab": 0.5}

    def sample(effort):
        prior = grasp.prior_predictive(
            X, OVERLAPPING, num_samples=4000 * effort, seed=effort, **options
        ).prior
        return {name: prior[name].values[0] for name in prior.data_vars}

    def exact(count, seed):
        rng = np.random.default_rng(seed)
        members = tuple(tuple(4 * k + j for k in range(classes) for j in pair) for pair in ((0, 1), (2, 3)))
        draws, log_variance = Hierarchy(members=members).draw(rng, count)
        beta = np.exp(np.minimum(log_variance / 2, 50)) * rng.normal(size=log_variance.shape)
        by_class = beta.reshape(count, classes, 4) / X.std(axis=0)
        draws["beta"] = by_class - by_class.mean(axis=1, keepdims=True) * (classes > 1)
        if family == "gaussian":
            draws["sigma"] = rng.lognormal(2.0, 0.5, count)
            draws["beta"] *= draws["sigma"][:, None, None]
        return Weighted.of(draws, -np.sum(beta**2, axis=1) / (2 * 0.5**2))

    assert_agrees(sample, exact, count=200_000)
