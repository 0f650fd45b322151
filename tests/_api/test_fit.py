"""`fit` from end to end: the result, and the inputs whose right answer takes sampling to see."""

import doctest

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from house_data import (
    BETA,
    GROUPS,
    INTERCEPT,
    NAMES,
    assert_same_distribution,
    flat,
    house_data,
    house_frame,
    quick_fit,
    standard_error,
)
from problems import prepared_fit
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._preparation.record import RECORD_KEY, Record
from grasp_numpyro._results.build import labelled_draws
from grasp_numpyro._results.container import group, has_group, read_record, stored_problem, stored_rows
from grasp_numpyro._running.identity import fingerprint

LONG = {"num_samples": 2000, "num_chains": 4}


@pytest.fixture(scope="module")
def idata():
    return quick_fit(*house_frame(), **LONG)


def assert_finite(idata):
    for name, values in idata.posterior.data_vars.items():
        assert np.isfinite(values).all(), name


def test_the_example_in_the_docstring():
    (example,) = doctest.DocTestFinder().find(grasp.fit, globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted) == (0, 6)


def test_the_posterior_has_the_users_names(idata):
    posterior = group(idata, "posterior")
    assert {name: values.dims[2:] for name, values in posterior.items()} == {
        "beta": ("coef",),
        "log_lambda": ("coef",),
        **dict.fromkeys(["log_delta", "a_local", "b_local"], ("group",)),
        **dict.fromkeys(["intercept", "sigma", "tau", "a_group", "b_group"], ()),
    }
    assert dict(posterior.sizes) == {"chain": 4, "draw": 2000, "coef": 6, "group": 3}
    assert tuple(posterior["coef"].values) == NAMES
    assert tuple(posterior["group"].values) == ("a", "b", "c")
    assert all(
        type(values.data) is np.ndarray and values.dtype == np.float64 for values in posterior.values()
    )
    assert (posterior.attrs["family"], posterior.attrs["seed"]) == ("gaussian", 0)
    assert 0.9 < idata.sample_stats["shape_acceptance"].mean() <= 1
    np.testing.assert_array_equal(idata.observed_data["y"], house_data()[1])


def test_the_log_likelihood_is_the_normal_density(idata):
    X, y = house_data()
    mean = flat(idata, "intercept")[:, None] + flat(idata, "beta") @ X.T
    expected = stats.norm.logpdf(y, mean, flat(idata, "sigma")[:, None])
    np.testing.assert_allclose(idata.log_likelihood["y"].values.reshape(-1, 80), expected, atol=1e-11)


def test_a_large_log_likelihood_is_stored_only_on_request():
    X, y = house_data(10_100)
    assert not has_group(quick_fit(X, y), "log_likelihood")
    assert quick_fit(X, y, log_likelihood=True).log_likelihood["y"].shape == (2, 500, 10_100)
    assert not has_group(quick_fit(X[:80], y[:80], log_likelihood=False), "log_likelihood")
    with pytest.raises(ValueError, match=r"log likelihood.*TB.*log_likelihood=False"):
        quick_fit(X, y, log_likelihood=True, num_samples=10**9)


def test_arviz_summarises_and_compares(idata):
    X, y = house_frame()
    table = az.summary(idata)
    assert len(table) == 26
    assert float(table.loc["beta[age]", "mean"]) == pytest.approx(BETA[0], abs=0.2)
    worse = quick_fit(X.assign(age=np.sin(np.arange(80))), y)
    assert list(az.compare({"worse": worse, "better": idata}).index) == ["better", "worse"]
    assert np.sum(az.loo(idata, pointwise=True).pareto_k < 0.7) == 80


@pytest.mark.slow
@pytest.mark.ci
def test_arviz_plots(idata):
    short = idata.sel(draw=slice(0, 99))
    az.plot_trace(short, var_names=["beta", "sigma"])
    az.plot_forest(short, var_names=["beta"])
    labels = " ".join(text.get_text() for text in plt.gcf().findobj(plt.Text))
    plt.close("all")
    assert all(name in labels for name in NAMES)


def test_a_seed_fixes_the_draws_and_chains_differ():
    first, again, other = (flat(quick_fit(*house_data(), seed=seed), "beta") for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
    assert (first[:500] != first[500:]).all()


def test_a_short_run_warns_at_the_callers_line():
    with pytest.warns(grasp.ConvergenceWarning, match="not mixed") as caught:
        grasp.fit(*house_data(), groups=GROUPS, num_samples=20, progress_bar=False)
    assert {warning.filename for warning in caught} == {__file__}


def test_interleaved_labels_give_the_posterior_of_sorted_columns(idata):
    X, y = house_frame()
    order = [3, 0, 5, 1, 4, 2]
    mixed = quick_fit(X.iloc[:, order], y, groups=[7, 30, -2, 30, 7, 30], seed=1, **LONG).posterior
    assert list(mixed["coef"].values) == [NAMES[j] for j in order]
    assert list(mixed["group"].values) == [7, 30, -2]
    assert_same_distribution(idata.posterior["beta"], mixed["beta"].sel(coef=list(NAMES)))
    # The scales' own tails are too heavy for means.
    scales = idata.posterior["log_delta"], mixed["log_delta"].sel(group=[30, 7, -2])
    assert_same_distribution(*(np.tanh(values / 5) for values in scales))


@pytest.mark.parametrize(
    ("unit", "shift", "y_unit", "y_shift"),
    [(1, 0, 1e6, 0), (1, 0, 1e-6, 0), (1e9, 0, 1, 0), (1, 1e9, 1, 0), (1, 0, -1, 1e9)],
)
def test_other_units_give_the_same_fit(idata, unit, shift, y_unit, y_shift):
    X, y = house_data()
    X[:, 0] = X[:, 0] * unit + shift
    moved = quick_fit(X, y * y_unit + y_shift, seed=2, **LONG).posterior
    beta = moved["beta"].values
    intercept = (moved["intercept"].values + shift * beta[..., 0] - y_shift) / y_unit
    assert_same_distribution(idata.posterior["beta"], beta * [unit, 1, 1, 1, 1, 1] / y_unit)
    assert_same_distribution(idata.posterior["intercept"], intercept)
    assert_same_distribution(idata.posterior["sigma"], moved["sigma"] / abs(y_unit))


def test_the_intercept_matches_least_squares_far_from_the_origin():
    rng = np.random.default_rng(0)
    X = 50 + rng.normal(size=(5000, 6))
    y = INTERCEPT + X @ [2, -1, 1, 3, -2, 1.5] + 0.1 * rng.normal(size=5000)
    A = np.column_stack([np.ones(5000), X])
    estimate, (residual,), *_ = np.linalg.lstsq(A, y)
    error = np.sqrt(residual / 4993 * np.linalg.inv(A.T @ A)[0, 0])
    draws = flat(quick_fit(X, y, **LONG), "intercept")
    assert draws.mean() == pytest.approx(estimate[0], abs=0.06 * error)
    assert draws.std() == pytest.approx(error, rel=0.04)


def test_the_intercept_has_its_own_uncertainty():
    X, y = house_data()
    fit = quick_fit(X - X.mean(axis=0), y, **LONG)
    standardised = (flat(fit, "intercept") - y.mean()) * np.sqrt(80) / flat(fit, "sigma")
    assert stats.kstest(standardised, "norm").pvalue > 1e-3


def test_a_constant_column_keeps_its_label_and_is_zero():
    X, y = house_frame()
    with pytest.warns(grasp.DataWarning, match="'x 3' are constant"):
        fit = quick_fit(X.assign(**{"x 3": 0.1}), y)
    assert_finite(fit)
    assert (fit.posterior["beta"].sel(coef="x 3") == 0).all()
    np.testing.assert_allclose(flat(fit, "beta").mean(axis=0), BETA, atol=0.2)


@pytest.mark.slow
def test_a_constant_column_leaves_the_rest_alone():
    X, y = house_frame()
    without = quick_fit(X.drop(columns="x 3"), y, groups=list("aaabc"), seed=1, **LONG)
    with pytest.warns(grasp.DataWarning, match="'x 3' are constant"):
        beta = quick_fit(X.assign(**{"x 3": 0.1}), y, **LONG).posterior["beta"]
    assert_same_distribution(without.posterior["beta"], beta.drop_sel(coef="x 3"))


def test_duplicate_columns_and_every_level_of_a_factor():
    X, y = house_data()
    level = np.arange(80) % 3
    fit = quick_fit(
        np.column_stack([np.eye(3)[level], X[:, [0, 0, 5]]]), X[:, 0] + 0.05 * y + 2 * (level == 1)
    )
    assert_finite(fit)
    beta = flat(fit, "beta")
    assert (beta[:, 3] + beta[:, 4]).mean() == pytest.approx(1.1, abs=0.05)
    assert (beta[:, 1] - beta[:, 0]).mean() == pytest.approx(2, abs=0.05)


def test_three_rows_and_more_columns_than_rows():
    X, y = house_data(3)
    dense = quick_fit(X, y, **LONG)
    assert_finite(dense)
    assert np.median(flat(dense, "intercept") + flat(dense, "beta") @ X.mean(axis=0)) == pytest.approx(
        y.mean(), abs=0.05 * y.std()
    )


@pytest.mark.parametrize(
    "groups", [["only"] * 6, range(6), None], ids=["one group", "groups of one", "no groups"]
)
@pytest.mark.slow
def test_extreme_groupings(groups):
    fit = quick_fit(*house_data(), groups=groups)
    np.testing.assert_allclose(flat(fit, "beta").mean(axis=0), BETA, atol=0.2)
    assert fit.posterior.sizes.get("group") == (groups and len(set(groups)))


def test_one_column():
    X, y = house_data()
    fit = quick_fit(pd.Series(X[:, 0], name="x"), y - X[:, 1:] @ BETA[1:], groups=["g"])
    assert fit.posterior["beta"].sel(coef="x").mean() == pytest.approx(BETA[0], abs=0.15)
    assert len(grasp.predict(fit, [0.0, 1.0, 2.0])) == 3


@pytest.mark.parametrize("rows", [12, 80, 100_000])
def test_an_exact_linear_function(rows):
    X, _ = house_data(rows)
    with pytest.warns(grasp.DataWarning, match="exact linear function"):
        fit = quick_fit(X, INTERCEPT + X @ BETA)
    assert_finite(fit)
    assert np.abs(flat(fit, "beta") - BETA).max() < 1e-3


def test_priors_on_sigma_and_the_intercept_are_in_the_users_units():
    """With the slopes' prior fixed, the posterior of σ is a one-dimensional integral."""
    X, y = house_data(12)
    X, y, tau = X[:, :2] * [1, 30] + [2, 50], 100 * y, 0.7
    priors = {"sigma_prior": dist.LogNormal(np.log(50.0), 0.2), "intercept_prior": dist.Normal(400.0, 30.0)}
    fit = quick_fit(X, y, groups=None, prior=grasp.Ridge(tau=tau), **priors, **LONG)

    grid, Z = np.linspace(30, 300, 500), X / X.std(axis=0)
    covariances = [sigma**2 * (np.eye(12) + tau**2 * Z @ Z.T) + 30**2 for sigma in grid]
    weights = stats.lognorm.pdf(grid, 0.2, scale=50) * [
        stats.multivariate_normal.pdf(y, np.full(12, 400), covariance) for covariance in covariances
    ]
    intercepts = [400 + 30**2 * np.linalg.solve(covariance, y - 400).sum() for covariance in covariances]
    for name, values in (("sigma", grid), ("intercept", intercepts)):
        draws = fit.posterior[name].values
        assert draws.mean() == pytest.approx(
            np.average(values, weights=weights), abs=4 * standard_error(draws)
        )
    assert read_record(fit).options.sigma_prior.distribution().scale == 0.2


def digest(problem):
    return fingerprint(vars(problem) | {"options": problem.options.saved()})


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_a_result_keeps_its_own_copy_of_the_problem(convert):
    X, y = house_data()
    X, weights = convert(X), np.arange(80.0) % 3
    fit = quick_fit(X, y, weights=weights)
    expected = digest(prepared_fit(X, y, groups=GROUPS, weights=weights).problem)
    X *= 2
    y[:] = weights[:] = 0
    assert digest(stored_problem(fit)) == expected
    rows = stored_rows(fit)
    np.testing.assert_array_equal(rows.X @ np.eye(6), house_data()[0])
    np.testing.assert_array_equal(rows.weights, np.arange(80) % 3)


def test_many_rows_are_not_kept():
    fit = quick_fit(*house_data(3_400_000))  # over 20 million values
    assert stored_rows(fit) is None
    assert stored_problem(fit).X.rows == 3_400_000


def test_the_record_survives_json_and_knows_its_version(idata):
    record = read_record(idata)
    assert Record.from_json(record.to_json()) == record
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        Record.from_json(
            idata.posterior.attrs[RECORD_KEY].replace('"format_version": 2', '"format_version": 3')
        )
    with pytest.raises(ValueError, match="damaged"):
        Record.from_json('{"format_version": 1}')


@pytest.mark.parametrize(
    ("options", "name", "dim", "labels"),
    [
        ({"unpenalized": ["v"]}, "log_lambda", "penalized_coef", ["u", "w"]),
        (
            {"groups": grasp.Groups.from_members({"g": ["u", "v"], "h": ["w", "v"]}, "latent")},
            "log_lambda",
            "member",
            ["u in g", "v in g", "v in h", "w in h"],
        ),
        (
            {"groups": grasp.Groups.from_labels(["g", "g", "h"], [1, 2, 2])},
            "a_local",
            "local_group",
            ["g", "h"],
        ),
    ],
)
def test_scales_that_are_not_one_for_each_column_or_group_are_labelled(options, name, dim, labels):
    X, y = house_data()
    record = prepared_fit(pd.DataFrame(X[:, :3], columns=list("uvw")), y, **options).record
    assert list(labelled_draws({name: np.zeros((1, 2, len(labels)))}, record)[name][dim].values) == labels


@pytest.mark.slow
@pytest.mark.parametrize("rows", [5, 80])
def test_a_sparse_design_has_the_posterior_of_a_dense_one(rows):
    X, y = house_data(rows)
    X[np.abs(X) < 0.5] = 0
    options = {"family": "laplace" if rows > 7 else "gaussian", "prior": grasp.BayesianLasso(tau=1.0), **LONG}
    dense, thin = quick_fit(X, y, **options), quick_fit(sparse.csr_array(X), y, seed=1, **options)
    for name in ("beta", "intercept", "sigma"):
        assert_same_distribution(dense.posterior[name], thin.posterior[name])
