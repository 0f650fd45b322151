"""What a weight means: the three types, precisions, and the rows that cross-validation leaves out."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import dask.array as da
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from formula_data import QUICK
from known_draws import around, correlated, formula_result, result
from numpy.testing import assert_allclose
from problems import prepared_fit
from scipy import special, stats

import grasp_numpyro as grasp
from grasp_numpyro._data.rows import Rows
from grasp_numpyro._families.table import get_family
from grasp_numpyro._results.container import group
from grasp_numpyro._validation.cross_validation import comparison
from grasp_numpyro._validation.folds import assign_folds
from grasp_numpyro._validation.held_out import Scores

X, NOISE = correlated(60)
BETA = np.linspace(-0.2, 0.2, 6)
RELATIVE = np.exp(np.random.default_rng(1).standard_normal(60))
RELATIVE /= RELATIVE.mean()
W = 100 * RELATIVE
Y = 1 + X @ BETA + 5 * NOISE / np.sqrt(W)
COUNTS = np.arange(60) % 4
PRECISE = {"weights": W, "weight_type": "precision"}
RIDGE = grasp.Ridge(tau=0.5)


def flat(idata, name):
    values = group(idata, "posterior")[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def totals(loo):
    return [
        loo[name] for name in (("elpd_loo", "p_loo") if isinstance(loo, pd.Series) else ("elpd", "p"))
    ] + [loo.se]


def in_pieces(weights):
    return sum(
        grasp.Moments.from_rows(X[a : a + 20], Y[a : a + 20], weights=weights[a : a + 20])
        for a in (0, 20, 40)
    )


READERS = {
    "arrays": lambda w, **options: prepared_fit(X, Y, weights=w, **options),
    "moments": lambda w, **options: prepared_fit(in_pieces(w), **options),
    "dask": lambda w, **options: prepared_fit(da.from_array(X, (25, 6)), Y, weights=w, **options),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_weights_need_a_type_unless_they_are_whole_or_average_one(read):
    some = np.where(COUNTS, RELATIVE / RELATIVE[COUNTS > 0].mean(), 0)
    for weights in (COUNTS, 0.1 * COUNTS * 10, RELATIVE, RELATIVE.round(2), some):
        assert read(weights).record.rows == pytest.approx(weights.sum())
    for weights in (W, 1.1 * RELATIVE, RELATIVE / 60):
        with pytest.raises(ValueError, match=r'"sampling".*"precision".*"frequency"'):
            read(weights)
    assert read(W, weight_type="frequency").record.rows == pytest.approx(6000)
    found, expected = (each(100 * some, weight_type="precision") for each in (read, READERS["arrays"]))
    assert (found.record.rows, found.record.options.mean_precision) == pytest.approx((45, 100))
    assert_allclose(found.problem.X.matrix, expected.problem.X.matrix, atol=1e-9)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, Y), {"weights": W, "weight_type": "survey"}, 'must be "frequency", "precision"'),
        ((X, Y), {"weight_type": "sampling"}, "needs weights"),
        ((X, COUNTS), {**PRECISE, "family": "poisson"}, "no noise whose variance"),
        ((X, COUNTS), {**PRECISE, "family": "negative_binomial"}, "no noise whose variance"),
        ((in_pieces(W),), {"weight_type": "sampling"}, "needs each row's residual"),
        ((X, Y), {"weights": 0, "weight_type": "sampling"}, "At least 2 rows"),
    ],
)
def test_a_type_that_cannot_be_right_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        grasp.fit(*data, **options)


def test_a_class_that_only_rows_of_no_weight_have_is_left_out():
    for family in ("ordinal", "categorical"):
        assert prepared_fit(X, COUNTS, weights=COUNTS, family=family).record.classes == (1, 2, 3)


def exact_ridge(train, test):
    """The Student-t predictions under `RIDGE`, and the posterior mean of σ²."""
    w, mean_precision = W[train] / W[train].mean(), W[train].mean()
    centred = X - np.average(X[train], 0, w)
    Z, level, df = (
        centred / np.sqrt(np.average(centred[train] ** 2, 0, w)),
        np.average(Y[train], 0, w),
        len(w) - 1,
    )
    covariance = np.linalg.inv((Z[train].T * w) @ Z[train] + np.eye(6) / 0.5**2)
    mean = level + Z @ covariance @ (Z[train].T * w) @ Y[train]
    noise = (w * (Y[train] - level)) @ (Y - mean)[train] / df
    spread = mean_precision / W + 1 / len(w) + np.einsum("ij,jk,ik->i", Z, covariance, Z)
    return stats.t(df, mean[test], np.sqrt(noise * spread[test])), mean_precision * noise * df / (df - 2)


@pytest.fixture(scope="module")
def precise():
    return grasp.fit(X, Y, prior=RIDGE, **PRECISE, **QUICK | {"num_samples": 2000})


def test_precisions_give_the_exact_noise_and_predictions(precise):
    law, variance = exact_ridge(slice(None), slice(None))
    assert np.mean(flat(precise, "sigma") ** 2) == pytest.approx(variance, rel=0.015)
    for found in (
        grasp.predict(precise, kind="response"),
        grasp.predict(precise, X, kind="response", weights=W),
    ):
        assert_allclose((found["mean"] - law.mean()) / law.std(), 0, atol=0.05)
        assert_allclose(found["sd"], law.std(), rtol=0.04)
    replicated = group(grasp.with_posterior_predictive(precise), "posterior_predictive")["y"]
    assert_allclose(replicated.std(("chain", "draw")), law.std(), rtol=0.06)
    with pytest.raises(ValueError, match=r"pass weights= .* average 100"):
        grasp.predict(precise, X, kind="response")


def test_the_scale_of_precisions_changes_only_sigma(precise, tmp_path):
    other = grasp.fit(
        X, Y, prior=RIDGE, weights=W / 64, weight_type="precision", **QUICK | {"num_samples": 1500}
    )
    grasp.save(other, tmp_path / "fit.nc")
    other = grasp.resume(grasp.load(tmp_path / "fit.nc"), num_samples=500, progress_bar=False)
    assert_allclose(8 * flat(other, "sigma"), flat(precise, "sigma"))
    one, two = (grasp.summary(each) for each in (precise, other))
    pd.testing.assert_frame_equal(one.groups, two.groups)
    assert_allclose(one.model.loc["r2", "mean"], two.model.loc["r2", "mean"])
    one, two = (flat(grasp.select(each, size=1).idata, "sigma") for each in (precise, other))
    assert_allclose(one, 8 * two)


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_loo_and_the_folds_score_each_row_once_under_its_own_noise(precise):
    rows, folds = (
        np.arange(60),
        assign_folds(3, Rows(X, Y, W), get_family("gaussian"), 0, None, None, "precision"),
    )
    alone = np.array([exact_ridge(rows != i, i)[0].logpdf(Y[i]) for i in rows])
    elpd, _, se = totals(grasp.loo(precise))
    assert (elpd, se) == pytest.approx((alone.sum(), np.sqrt(60) * alone.std()), abs=0.7)
    outs = [np.isin(rows, folds.held_out(k)[0]) for k in range(3)]
    exact = np.concatenate([exact_ridge(~out, out)[0].logpdf(Y[out]) for out in outs])
    table = grasp.kfold(X, Y, priors=RIDGE, folds=3, **PRECISE, **QUICK).iloc[0]
    for found in (table, grasp.select(precise, folds=3, progress_bar=False).validation.loc["full fit"]):
        assert (found["elpd"], found["se"]) == pytest.approx(
            (exact.sum(), np.sqrt(60) * exact.std()), abs=0.7
        )


@pytest.mark.filterwarnings("ignore:Dropped")
def test_models_that_drop_different_rows_keep_the_same_precisions():
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(y=Y, w=W, gappy=np.where(W > 200, np.nan, X[:, 5]))
    models = {"whole": "y ~ a + b + c + d + e + f", "gappy": "y ~ a + b + c + d + e + gappy"}
    options = {"weights": "w", "weight_type": "precision", "priors": RIDGE, "folds": 3, "missing": "drop"}
    with pytest.warns(grasp.DataWarning, match="complete for all"):
        table = grasp.kfold(models, frame, **options, **QUICK)
    assert table["elpd_diff"].max() < 1e-6


LAWS = {
    "gaussian": lambda eta, w, sigma: stats.norm(eta, sigma / np.sqrt(w)),
    "laplace": lambda eta, w, sigma: stats.laplace(eta, sigma / np.sqrt(w)),
    "student_t": lambda eta, w, sigma, df: stats.t(df, eta, sigma / np.sqrt(w)),
    "gamma": lambda eta, w, dispersion: stats.gamma(w / dispersion, scale=np.exp(eta) * dispersion / w),
}


@pytest.mark.parametrize("family", LAWS)
def test_a_precision_divides_the_variance_of_a_row(family):
    own = dict.fromkeys(get_family(family).parameters, 5.0)
    draws, y = around(BETA, sd=0, count=4000, **{"sigma": None} | own), np.exp(Y / 4)
    idata, law = result(X, y, draws, family=family, **PRECISE), LAWS[family](1 + X @ BETA, W, **own)
    assert_allclose(group(grasp.with_log_likelihood(idata), "log_likelihood")["y"][0, 0], law.logpdf(y))
    levels = law.cdf(grasp.predict_draws(idata, kind="response").to_numpy())
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
    assert_allclose(law.cdf(grasp.predict(idata, kind="response")["upper"]), 0.975, atol=0.01)


def test_a_formula_reads_the_precisions_of_new_rows_from_their_frame():
    frame = pd.DataFrame({"x": X[:, 0], "y": Y, "se": W**-0.5})
    idata = formula_result("y ~ x", frame, weights="1 / se**2", weight_type="precision")[0]
    expected = grasp.predict(idata, kind="response")
    pd.testing.assert_frame_equal(grasp.predict(idata, frame, kind="response"), expected)
    with pytest.raises(ValueError, match="pass weights="):
        grasp.predict(idata, frame[["x"]], kind="response")


def test_effects_average_over_rows_whatever_their_precision():
    frame = pd.DataFrame({"x": X[:, 0], "y": Y})
    idata = formula_result("y ~ x + I(x**2)", frame, **PRECISE)[0]
    assert_allclose(grasp.marginal_effects(idata)["mean"], grasp.marginal_effects(idata, data=frame)["mean"])


def test_r2_under_precisions_is_the_weighted_one():
    idata = result(X, Y, around(BETA, sd=0, sigma=5.0), **PRECISE)
    explained = np.cov(X @ BETA, aweights=W, bias=True)
    assert grasp.summary(idata).model.loc["r2", "mean"] == pytest.approx(explained / (explained + 25 / 100))


@pytest.mark.slow
@pytest.mark.parametrize("family", LAWS)
def test_the_posterior_under_precisions_is_exact(family):
    """Importance sampling under SciPy's densities is the oracle. The prior of σ is in the user's units."""
    x, rng, names = X[:, :2], np.random.default_rng(0), get_family(family).parameters
    y = LAWS[family](1 + x @ [0.3, 0.0], W, *[5.0] * len(names)).rvs(random_state=rng)
    prior = {"sigma_prior": dist.LogNormal(1.0, 0.1)} if "sigma" in names else {}
    idata = grasp.fit(x, y, family=family, prior=RIDGE, **prior, **PRECISE, **QUICK | {"num_samples": 5000})
    sampled = np.column_stack(
        [flat(idata, "intercept"), flat(idata, "beta"), *(np.log(flat(idata, n)) for n in names)]
    )
    proposal = stats.multivariate_t(sampled.mean(axis=0), np.cov(sampled.T), df=5)
    points = proposal.rvs(40_000, random_state=rng)
    own, sd = np.exp(points[:, 3:]).T, np.sqrt(np.cov(x.T, aweights=W, bias=True).diagonal())
    log_weights = (
        LAWS[family](points[:, 0] + x @ points[:, 1:3].T, W[:, None], *own).logpdf(y[:, None]).sum(axis=0)
    )
    log_weights += stats.norm.logpdf(
        points[:, 1:3].T * sd[:, None], 0, 0.5 * (own[0] / 10 if prior else 1)
    ).sum(axis=0)
    log_weights += stats.norm.logpdf(points[:, 3], *((1, 0.1) if prior else (np.log(100) - 1, 2)))
    if "df" in names:
        log_weights += stats.gamma.logpdf(own[1], 2, scale=10) + points[:, 4]
    weights = special.softmax(log_weights - proposal.logpdf(points))
    spread = np.sqrt(weights @ (points - weights @ points) ** 2)
    assert_allclose((sampled.mean(axis=0) - weights @ points) / spread, 0, atol=0.1)
    assert_allclose(sampled.std(axis=0), spread, rtol=0.07)


@pytest.mark.slow
def test_the_prior_predictive_has_the_noise_of_each_precision():
    priors = {"sigma_prior": dist.LogNormal(np.log(5), 0.01), "intercept_prior": dist.Normal(0.0, 1e-6)}
    found = grasp.prior_predictive(X, prior=grasp.Ridge(tau=1e-6), num_samples=4000, **priors, **PRECISE)
    assert group(found, "prior")["sigma"].mean() == pytest.approx(5, rel=0.01)
    assert_allclose(group(found, "prior_predictive")["y"].std(("chain", "draw")), 5 / np.sqrt(W), rtol=0.05)


@pytest.mark.parametrize(
    ("weights", "kind"),
    [(RELATIVE, None), (COUNTS + (COUNTS == 1) / 2, None), (COUNTS, "precision"), (COUNTS, "sampling")],
)
def test_only_whole_frequencies_are_split_among_folds(weights, kind):
    folds = assign_folds(5, Rows(X, Y, 1.0 * weights), get_family("gaussian"), 0, None, None, kind)
    assert sorted(folds.row) == list(np.flatnonzero(weights))
    assert_allclose(folds.weight, weights[folds.row])
    share = {None: weights, "precision": np.ones(60), "sampling": weights / 2}[kind][folds.row]
    values = NOISE[folds.row]
    found = comparison(folds, [[Scores("mse", values, values, np.ones(len(values)))]]).iloc[0]
    assert found["elpd"] == pytest.approx(share @ values)
    assert found["se"] == pytest.approx(np.linalg.norm(share * (values - np.average(values, weights=share))))


@pytest.mark.parametrize("between", [0.0, 1.0])
def test_the_standard_error_is_that_of_whole_groups_if_their_rows_are_alike(between):
    rng, sites = np.random.default_rng(0), np.arange(600) // 20
    values = between * rng.standard_normal((200, 30))[:, sites] + rng.standard_normal((200, 600))
    folds = assign_folds(sites, Rows(np.ones((600, 1)), values[0]), get_family("gaussian"), 0, None, None)
    table = comparison(folds, [[Scores("mse", each, each, np.ones(600))] for each in values])
    assert table["se"].mean() == pytest.approx(np.sqrt(600 + 30 * (20 * between) ** 2), rel=0.04)


@pytest.mark.versions
@pytest.mark.parametrize("family", ["gaussian", "cox"])
def test_loo_leaves_out_one_of_a_row_s_copies(family):
    draws = around(
        BETA / 4, sd=0.003, count=400, **({"sigma": None, "intercept": None} if family == "cox" else {})
    )

    def fitted(rows, **options):
        event = {"event": (np.abs(Y) > 0.5)[rows]} if family == "cox" else {}
        return result(X[rows], np.abs(Y)[rows], draws, family=family, **event, **options)

    counted, repeated = fitted(np.arange(60), weights=COUNTS), fitted(np.arange(60).repeat(COUNTS))
    assert_allclose(totals(grasp.loo(counted)), totals(grasp.loo(repeated)))
    assert_allclose(
        *(group(grasp.with_log_likelihood(each), "log_likelihood")["y"] for each in (counted, repeated)),
        atol=1e-9,
    )


@pytest.mark.versions
def test_loo_in_threads_leaves_later_warnings_alone():
    idata = result(X, Y, around(BETA, sd=0.005, count=400))
    expected = totals(az.loo(grasp.with_log_likelihood(idata)))
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        for found in pool.map(grasp.loo, [idata] * 16):
            assert_allclose(totals(found), expected)
        warnings.warn("later", stacklevel=1)
    assert [str(each.message) for each in caught] == ["later"]
