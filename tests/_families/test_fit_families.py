"""Each family through `fit`, with weights, an offset and an unpenalized column, against SciPy's densities."""

import warnings
from dataclasses import replace

import arviz as az
import jax
import numpy as np
import pytest
from house_data import BETA, INTERCEPT, flat, house_data, quick_fit, standard_error
from known_draws import result
from scipy import sparse, special, stats

import grasp_numpyro as grasp
from grasp_numpyro._families.table import get_family
from grasp_numpyro._results.container import group, stored_rows
from grasp_numpyro._results.draws import Draws

TAU, ROWS = 0.4, 60
TRUTH = {"beta": np.array([0.7, 0.02, 0]), "intercept": 0.0, "sigma": 0.6, "df": 4.0, "dispersion": 3.0}
LAWS = {
    "gaussian": lambda eta, p, n: stats.norm(eta, p["sigma"]),
    "student_t": lambda eta, p, n: stats.t(p["df"], eta, p["sigma"]),
    "laplace": lambda eta, p, n: stats.laplace(eta, p["sigma"]),
    "bernoulli": lambda eta, p, n: stats.bernoulli(special.expit(eta)),
    "binomial": lambda eta, p, n: stats.binom(n, special.expit(eta)),
    "poisson": lambda eta, p, n: stats.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, p, n: stats.nbinom(
        p["dispersion"], 1 / (1 + np.exp(eta) / p["dispersion"])
    ),
}


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)


def weighted_log_density(case):
    return case.weights * log_density(case.law(case.draws), case.y)


class Case:
    """Data of one family, and the law of its response under given parameters."""

    def __init__(self, family):
        rng = np.random.default_rng(0)
        self.family, self.names = family, get_family(family).parameters
        self.X = rng.normal(size=(ROWS, 3)) * [1, 20, 0.1] + [1, -10, 0]
        self.weights = rng.choice([0, 0.5, 1, 2.5], ROWS, p=[0.1, 0.2, 0.5, 0.2])
        trials = rng.integers(1, 9, ROWS) if family == "binomial" else None
        self.by_row = {"offset": rng.normal(0, 0.5, ROWS), "trials": trials}
        self.y = self.law(TRUTH).rvs(random_state=rng)

    def law(self, values):
        eta = values["intercept"] + values["beta"] @ self.X.T + self.by_row["offset"]
        return LAWS[self.family](eta, values, self.by_row["trials"])

    def adopt(self, idata):
        self.idata = idata
        self.draws = {
            name: flat(idata, name).reshape(5000, -1) for name in ("beta", "intercept", *self.names)
        }


@pytest.fixture(scope="module", params=LAWS)
def case(request):
    """A case with made-up draws, since what is computed from draws needs no sampler."""
    case, rng = Case(request.param), np.random.default_rng(1)
    draws = {
        "beta": rng.normal(TRUTH["beta"], [0.1, 0.005, 1], (5000, 3)),
        "intercept": rng.normal(0, 0.2, 5000),
    }
    draws |= {name: TRUTH[name] * rng.uniform(0.5, 2, 5000) for name in case.names}
    case.adopt(
        result(
            case.X,
            case.y,
            draws,
            weights=case.weights,
            weight_type="frequency",
            **case.by_row,
            family=case.family,
        )
    )
    return case


@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=() if name == "binomial" else pytest.mark.slow) for name in LAWS],
)
def test_the_posterior_matches_importance_sampling(family):
    case = Case(family)
    model = {"groups": None, "prior": grasp.Ridge(tau=TAU), "unpenalized": [1], "family": family}
    case.adopt(
        quick_fit(
            case.X,
            case.y,
            weights=case.weights,
            weight_type="frequency",
            **case.by_row,
            **model,
            num_warmup=500,
            num_samples=2500,
        )
    )
    np.testing.assert_array_equal(case.idata.log_likelihood["obs"], np.flatnonzero(case.weights))
    stored = case.idata.log_likelihood["y"].values.reshape(5000, -1)
    np.testing.assert_allclose(stored, weighted_log_density(case)[:, case.weights > 0], atol=1e-9)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of heavily weighted rows
        assert np.isfinite(az.loo(case.idata, pointwise=True).pareto_k).all()

    sampled = np.hstack([np.log(v) if name in case.names else v for name, v in case.draws.items()])
    proposal = stats.multivariate_t(sampled.mean(axis=0), 1.2 * np.cov(sampled.T), df=8, seed=0)
    points = proposal.rvs(40_000)
    values = {"beta": points[:, :3], "intercept": points[:, [3]]}
    values |= {name: np.exp(points[:, [4 + k]]) for k, name in enumerate(case.names)}

    trials = 1 if case.by_row["trials"] is None else case.by_row["trials"]
    sd = np.sqrt(np.cov(case.X.T, aweights=case.weights * trials, bias=True).diagonal())
    counted = case.weights > 0
    log_weights = log_density(case.law(values), case.y)[:, counted] @ case.weights[counted] - proposal.logpdf(
        points
    )
    log_weights += stats.norm.logpdf(points[:, [0, 2]], 0, TAU * values.get("sigma", 1) / sd[[0, 2]]).sum(
        axis=1
    )
    for name in set(case.names) - {"sigma"}:  # whose prior is flat in logs
        with jax.enable_x64(True):
            log_weights += np.ravel(
                get_family(family).prior(name).log_prob(values[name]) + np.log(values[name])
            )
    weights = special.softmax(log_weights)

    centre = weights @ points
    for statistic in (lambda x: x, lambda x: np.abs(x - centre)):
        exact, found = weights @ statistic(points), statistic(sampled).reshape(2, 2500, -1)
        error = np.hypot(standard_error(found), np.sqrt(weights**2 @ (statistic(points) - exact) ** 2))
        np.testing.assert_array_less(np.abs(found.mean(axis=(0, 1)) - exact), 4 * error)


def test_the_log_likelihood_is_the_weighted_log_density(case):
    found = group(grasp.with_log_likelihood(case.idata), "log_likelihood")["y"].values.reshape(5000, -1)
    np.testing.assert_allclose(found, weighted_log_density(case)[:, case.weights > 0], atol=1e-9)


def test_the_mean_is_the_laws(case):
    expected = case.law(case.draws).mean()
    found = grasp.predict_draws(case.idata, case.X, **case.by_row).values.reshape(5000, -1)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(grasp.predict(case.idata, case.X, **case.by_row)["mean"], found.mean(axis=0))


def test_predictive_draws_follow_the_law(case):
    law = case.law(case.draws)
    y = grasp.predict_draws(case.idata, case.X, kind="response", **case.by_row).values.reshape(5000, -1)
    below = law.cdf(y)
    if hasattr(law.dist, "pmf"):
        below -= np.random.default_rng(7).random(y.shape) * law.pmf(y)
    assert stats.kstest(below.ravel(), "uniform").pvalue > 1e-3


def test_predictive_intervals_hold_their_probability(case):
    table = grasp.predict(case.idata, case.X, kind="response", prob=0.8, **case.by_row)
    law, error = case.law(case.draws), 4 * np.sqrt(0.09 / 5000)
    for end, level in (("lower", 0.1), ("upper", 0.9)):
        assert (law.cdf(table[end] - 1e-6).mean(axis=0) < level + error).all()
        assert (law.cdf(table[end]).mean(axis=0) > level - error).all()
    by_row = {name: values if values is None else values[-1:] for name, values in case.by_row.items()}
    np.testing.assert_allclose(
        grasp.predict(case.idata, case.X[-1:], kind="response", prob=0.8, **by_row), table[-1:]
    )
    if case.family == "binomial":
        with pytest.raises(ValueError, match="needs trials"):
            grasp.predict(case.idata, case.X, kind="response", offset=0)


def test_perfect_separation_gives_finite_draws_and_a_warning():
    X, _ = house_data()
    y = np.where(X[:, 0] > 0, "yes", "no")
    with pytest.warns(grasp.DataWarning, match="separation"):
        idata = quick_fit(X, y, family="bernoulli")
    assert all(np.isfinite(values).all() for values in idata.posterior.data_vars.values())
    assert idata.posterior.attrs["success"] == "yes"
    # Under the slab, a row nearer to the boundary has a posterior mean of 0.500.
    clear = abs(X[:, 0]) > 0.1
    np.testing.assert_array_equal(grasp.predict(idata, X[clear])["mean"] > 0.5, y[clear] == "yes")


@pytest.mark.slow
def test_separation_in_a_wide_design_is_seen_in_the_draws():
    X = np.random.default_rng(0).normal(size=(40, 250))
    with pytest.warns(grasp.DataWarning, match="separation: the columns together"):
        quick_fit(X, X[:, 0] > 0, groups=np.arange(250) // 50, family="bernoulli", slab=None)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student_t", "laplace"])
def test_an_exact_fit_with_heavy_tails(family):
    X, _ = house_data()
    with pytest.warns(grasp.DataWarning, match="exact linear function"):
        idata = quick_fit(X, INTERCEPT + X @ BETA, family=family)
    assert np.abs(flat(idata, "beta") - BETA).max() < 1e-3


def test_a_sparse_design_has_the_log_likelihood_of_the_dense_one(case):
    draws, rows = Draws.of(get_family(case.family), group(case.idata, "posterior")), stored_rows(case.idata)
    found = draws.log_densities(replace(rows, X=sparse.csr_array(rows.X)), np.arange(ROWS))
    np.testing.assert_allclose(found, draws.log_densities(rows, np.arange(ROWS)), atol=1e-10)
