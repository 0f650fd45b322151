"""Each family through `fit`, with weights, an offset and an unpenalized column, against SciPy's densities."""

from types import SimpleNamespace

import arviz as az
import jax
import numpy as np
import pytest
from house_data import BETA, INTERCEPT, flat, house_data, quick_fit, standard_error
from scipy import special, stats

import grasp_numpyro as grasp
from grasp_numpyro._families import get_family, parameter_prior

TAU, ROWS = 0.4, 60
TRUTH = {"sigma": 0.6, "df": 4.0, "dispersion": 3.0}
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


@pytest.fixture(scope="module", params=LAWS)
def case(request):
    family, rng = request.param, np.random.default_rng(0)
    X = rng.normal(size=(ROWS, 3)) * [1, 20, 0.1] + [1, -10, 0]
    weights = rng.choice([0, 0.5, 1, 2.5], ROWS, p=[0.1, 0.2, 0.5, 0.2])
    by_row = {
        "offset": rng.normal(0, 0.5, ROWS),
        "trials": rng.integers(1, 9, ROWS) if family == "binomial" else None,
    }
    y = LAWS[family](X @ [0.7, 0.02, 0] + by_row["offset"], TRUTH, by_row["trials"]).rvs(random_state=rng)
    model = {"groups": None, "prior": grasp.Ridge(tau=TAU), "unpenalized": [1], "family": family}
    idata = quick_fit(X, y, weights=weights, **by_row, **model, num_warmup=500, num_samples=2500)

    def law(draws):
        eta = draws["intercept"] + draws["beta"] @ X.T + by_row["offset"]
        return LAWS[family](eta, draws, by_row["trials"])

    names = get_family(family).parameters
    draws = {name: flat(idata, name).reshape(5000, -1) for name in ("beta", "intercept", *names)}
    return SimpleNamespace(**locals())


def test_the_posterior_matches_importance_sampling(case):
    sampled = np.hstack([np.log(v) if name in case.names else v for name, v in case.draws.items()])
    proposal = stats.multivariate_t(sampled.mean(axis=0), 1.2 * np.cov(sampled.T), df=8, seed=0)
    points = proposal.rvs(40_000)
    values = {"beta": points[:, :3], "intercept": points[:, [3]]}
    values |= {name: np.exp(points[:, [4 + k]]) for k, name in enumerate(case.names)}

    sd = np.sqrt(np.cov(case.X.T, aweights=case.weights, bias=True).diagonal())
    counted = case.weights > 0
    log_weights = log_density(case.law(values), case.y)[:, counted] @ case.weights[counted] - proposal.logpdf(
        points
    )
    log_weights += stats.norm.logpdf(points[:, [0, 2]], 0, TAU * values.get("sigma", 1) / sd[[0, 2]]).sum(
        axis=1
    )
    for name in set(case.names) - {"sigma"}:  # whose prior is flat in logs
        with jax.enable_x64(True):
            log_weights += np.ravel(parameter_prior(name).log_prob(values[name]) + np.log(values[name]))
    weights = special.softmax(log_weights)

    centre = weights @ points
    for statistic in (lambda x: x, lambda x: np.abs(x - centre)):
        exact, found = weights @ statistic(points), statistic(sampled).reshape(2, 2500, -1)
        error = np.hypot(standard_error(found), np.sqrt(weights**2 @ (statistic(points) - exact) ** 2))
        np.testing.assert_array_less(np.abs(found.mean(axis=(0, 1)) - exact), 4 * error)


def test_the_log_likelihood_is_weighted_and_feeds_loo(case):
    stored = case.idata.log_likelihood["y"]
    np.testing.assert_array_equal(stored["obs"], np.flatnonzero(case.weights))
    expected = (case.weights * log_density(case.law(case.draws), case.y))[:, case.weights > 0]
    np.testing.assert_allclose(stored.values.reshape(5000, -1), expected, atol=1e-9)
    assert np.isfinite(az.loo(case.idata, pointwise=True).pareto_k).all()


def test_the_mean_is_the_laws(case):
    expected = case.law(case.draws).mean()
    exists = np.isfinite(expected).all(axis=1)  # a Student-t with df ≤ 1 has a centre but no mean
    found = grasp.predict_draws(case.idata, case.X, **case.by_row).values.reshape(5000, -1)
    np.testing.assert_allclose(found[exists], expected[exists], rtol=1e-9, atol=1e-12)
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
    np.testing.assert_array_equal(grasp.predict(idata, X)["mean"] > 0.5, y == "yes")


@pytest.mark.slow
def test_separation_in_a_wide_design_is_seen_in_the_draws():
    X = np.random.default_rng(0).normal(size=(40, 250))
    with pytest.warns(grasp.DataWarning, match="separation: the columns together"):
        quick_fit(X, X[:, 0] > 0, groups=np.arange(250) // 50, family="bernoulli")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student_t", "laplace"])
def test_an_exact_fit_with_heavy_tails(family):
    X, _ = house_data()
    with pytest.warns(grasp.DataWarning, match="exact linear function"):
        idata = quick_fit(X, INTERCEPT + X @ BETA, family=family)
    assert np.abs(flat(idata, "beta") - BETA).max() < 1e-3
