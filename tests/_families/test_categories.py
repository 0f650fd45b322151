"""Grades and classes: reading them, their probabilities, and their predictions."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from agreement import float64  # noqa: F401
from known_draws import around, result, with_draws
from numpyro.infer import Predictive
from outcomes import grade_probabilities
from problems import prepared_fit
from scipy import sparse, special, stats

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._families.table import get_family
from grasp_numpyro._preparation.prepare import prepare

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2)) + np.array([0, 2])
CODES = RNG.integers(0, 3, 60)
WORDS = np.array(["low", "mid", "high"])[CODES]
SCALE = ["none", "low", "mid", "high"]
FRAME = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "y": WORDS})


def read(y, family):
    prepared = prepared_fit(X, y, family=family)
    return prepared.record.options.family.categories, prepared.rows.y


@pytest.mark.parametrize(
    ("family", "y", "categories", "values"),
    [
        ("ordinal", 2.0 * CODES**2 - 1, (-1, 1, 7), 2 * CODES**2 - 1),
        ("ordinal", pd.Categorical(WORDS, SCALE, ordered=True), tuple(SCALE), CODES + 1),
        ("ordinal", pl.Series(WORDS, dtype=pl.Enum(SCALE)), tuple(SCALE), CODES + 1),
        ("ordinal", pd.Series(pd.Categorical(CODES + 1, [3, 2, 1], ordered=True)), (3, 2, 1), 2 - CODES),
        ("ordinal", pd.Categorical(CODES, [2, 0, 1, 9]), (0, 1, 2), CODES),
        ("ordinal", CODES > 0, (False, True), CODES > 0),
        ("categorical", WORDS, ("high", "low", "mid"), (CODES + 1) % 3),
        ("categorical", pl.Series(WORDS, dtype=pl.Categorical), ("high", "low", "mid"), (CODES + 1) % 3),
        ("categorical", pd.Categorical(WORDS, SCALE), ("low", "mid", "high"), CODES),
        ("categorical", pd.Series(10 * CODES, dtype="Int64"), (0, 10, 20), 10 * CODES),
    ],
)
def test_categories_are_read(family, y, categories, values):
    found = read(y, family)
    assert found[0] == categories
    np.testing.assert_array_equal(found[1], values)


@pytest.mark.parametrize(
    ("left", "frame", "family", "categories"),
    [
        (f"C(y, levels={SCALE})", FRAME, "ordinal", SCALE),
        ("y", FRAME.assign(y=pd.Categorical(WORDS, SCALE, ordered=True)), "ordinal", SCALE),
        ("y", pl.DataFrame({"u": X[:, 0], "y": pl.Series(WORDS, dtype=pl.Enum(SCALE))}), "ordinal", SCALE),
        (f"C(y, levels={SCALE})", FRAME, "categorical", SCALE[1:]),
        ("y", FRAME.assign(y=CODES.astype(str)), "categorical", ["0", "1", "2"]),
    ],
)
def test_a_formula_keeps_the_declared_order(left, frame, family, categories):
    data = from_formula(f"{left} ~ u", frame, family=family).data
    assert list(data.categories) == categories
    np.testing.assert_array_equal(data.rows.y, CODES + (family == "ordinal"))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("ordinal", {"y": WORDS}, "text with no order"),
        ("ordinal", {"y": pd.Categorical(WORDS)}, "text with no order"),
        ("ordinal", {"y": CODES / 2}, "whole numbers.*0.5"),
        ("ordinal", {"y": np.r_[np.nan, CODES[1:]]}, "y has missing"),
        ("ordinal", {"y": np.full(60, 3)}, "y is constant"),
        ("ordinal", {"intercept_prior": dist.Normal()}, "has no intercept"),
        ("ordinal", {"X": np.c_[X, CODES == 2], "unpenalized": 2}, "separation by the unpenalized columns 2"),
        ("ordinal", {"X": np.c_[X, 1 - X[:, 1]], "unpenalized": [1, 2]}, "collinear"),
        ("categorical", {"y": [None, *WORDS[1:]]}, "y has missing"),
        ("categorical", {"y": X[:, 0]}, "holds measurements"),
        ("categorical", {"y": [1, *WORDS[1:].tolist()]}, "mixes text and numbers"),
        ("categorical", {"offset": X[:, 0]}, "offset changes no probability"),
        ("categorical", {"X": np.c_[X, (CODES > 0) & (X[:, 0] > 0)], "unpenalized": 2}, "separation by"),
        ("bernoulli", {"y": WORDS}, 'family="ordinal" or family="categorical"'),
        ("gamma", {"y": CODES}, "y must be positive.*holds 0"),
    ],
)
def test_bad_input_is_named(family, options, message):
    with pytest.raises(ValueError, match=message):
        grasp.fit(**{"X": X, "y": CODES, "family": family} | options)


def test_a_grades_log_probability_keeps_its_digits_and_its_curvature():
    family, cutpoints = get_family("ordinal").with_categories([1, 2, 4, 5]), np.array([-1.0, 0.0, 1e-9])
    eta, y = (each.ravel() for each in np.meshgrid([-900.0, -1, 0, 0.3, 900], family.values))

    def log_prob(eta):
        return family.distribution(eta, {"cutpoints": cutpoints}, None).log_prob(y)

    ends = np.r_[-np.inf, cutpoints, np.inf]
    lower, upper = ends[family.positions(y)] - eta, ends[family.positions(y) + 1] - eta
    # The difference of two logistics, in the tail in which both are small.
    near, far = np.where(eta > 0, upper, -lower), np.where(eta > 0, lower, -upper)
    exact = special.log_expit(near) + np.log(-np.expm1(special.log_expit(far) - special.log_expit(near)))
    np.testing.assert_allclose(jax.jit(log_prob)(eta), exact, rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(family.log_density(y, eta, {"cutpoints": cutpoints}, None), exact, 1e-5, 1e-12)
    curvature = jax.jit(jax.hessian(lambda eta: log_prob(eta).sum()))(eta).diagonal()
    np.testing.assert_allclose(curvature, -stats.logistic.pdf(lower) - stats.logistic.pdf(upper), atol=1e-12)


def graded(count=4000):
    draws = around([0.9, -0.4], 0.1, count, intercept=None, sigma=None)
    draws["cutpoints"] = np.sort(np.random.default_rng(1).normal([-1, 0.5], 0.2, (count, 2)))
    idata = result(X, np.array([1, 2, 5])[CODES], draws, family="ordinal", offset=X[:, 0] / 2)
    return idata, grade_probabilities(draws["beta"] @ X.T + X[:, 0] / 2, draws["cutpoints"]), [1, 2, 5], CODES


def classed(count=4000, convert=np.asarray):
    rng = np.random.default_rng(2)
    draws = {"beta": rng.normal([[1, 0], [0, 0.3], [-1, -0.3]], 0.1, (count, 3, 2))}
    draws["intercept"] = rng.normal([0.5, 0, -0.5], 0.1, (count, 3))
    chances = special.softmax(
        np.einsum("dkp,np->dnk", draws["beta"], X) + draws["intercept"][:, None], axis=2
    )
    return (
        result(convert(X), WORDS, draws, family="categorical"),
        chances,
        ["high", "low", "mid"],
        (CODES + 1) % 3,
    )


@pytest.mark.parametrize("make", [graded, classed, lambda: classed(convert=sparse.csr_array)])
def test_probabilities_log_likelihood_and_replicates(make, tmp_path):
    idata, chances, labels, codes = make()
    grasp.save(idata, tmp_path / "fit.nc")
    idata = grasp.load(tmp_path / "fit.nc")
    table = grasp.predict(idata, kind="probability")
    assert table.columns.tolist() == labels
    np.testing.assert_allclose(table, chances.mean(axis=0))
    draws = grasp.predict_draws(idata, kind="probability")
    assert (draws.dims, draws["category"].values.tolist()) == (("chain", "draw", "obs", "category"), labels)
    np.testing.assert_allclose(draws.values.reshape(chances.shape), chances)
    terms = grasp.with_log_likelihood(idata).log_likelihood["y"].values.reshape(4000, 60)
    np.testing.assert_allclose(terms, np.log(chances[:, np.arange(60), codes]))
    checked = grasp.with_posterior_predictive(idata)
    replicated, values = checked.posterior_predictive["y"].values, np.unique(checked.observed_data["y"])
    shares = (replicated[..., None] == values).mean(axis=(0, 1))
    np.testing.assert_allclose(shares, table, atol=4.5 * 0.5 / np.sqrt(4000))


def test_the_mean_of_grades_is_the_expected_grade():
    idata, chances, labels, _ = graded()
    assert idata.posterior["cutpoint"].values.tolist() == ["1|2", "2|5"]
    np.testing.assert_allclose(grasp.predict(idata)["mean"], (chances @ labels).mean(axis=0))
    assert set(grasp.predict(idata, kind="response")[["lower", "upper"]].to_numpy().ravel()) <= {1, 2, 5}


def test_classes_get_a_line_each():
    idata, chances, labels, _ = classed()
    table = grasp.predict(idata, pd.DataFrame(X[:2], ["ann", "bob"]), prob=0.8)
    assert table.index.tolist() == [(row, label) for row in ("ann", "bob") for label in labels]
    exact = [chances.mean(0), chances.std(0), *np.quantile(chances, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(table, np.stack(exact, axis=-1)[:2].reshape(6, 4))
    eta = grasp.predict_draws(idata, X, kind="linear").values.reshape(chances.shape)
    np.testing.assert_allclose(special.softmax(eta, axis=2), chances)
    new = grasp.predict(idata, X[:2], kind="response")
    np.testing.assert_allclose(new["sd"] ** 2, new["mean"] * (1 - new["mean"]), atol=0.03)


def test_an_unseen_level_moves_each_class_by_itself():
    frame, draws = FRAME.assign(site=np.where(X[:, 1] > 2, "a", "b")), {"beta": np.zeros((4000, 3, 2))}
    made, options, _ = from_formula("y ~ 0 + site", frame, family="categorical", prior=grasp.Ridge(tau=1.0))
    idata = with_draws(prepare(made, options), draws)
    eta = grasp.predict_draws(idata, {"site": ["a", "c"]}, kind="linear", new_levels="prior").values
    assert not eta[:, :, 0].any()
    covariance = np.cov(eta[:, :, 1].reshape(-1, 3).T) * np.var(X[:, 1] > 2)
    np.testing.assert_allclose(covariance, np.eye(3) - 1 / 3, atol=0.06)
    assert np.isfinite(grasp.predict(idata, {"site": ["a", "c"]}, kind="linear", new_levels="prior")).all(
        axis=None
    )


def test_a_binary_response_has_probabilities_under_its_labels():
    idata = result(X, np.where(CODES, "yes", "no"), around([1, 0], sigma=None), family="bernoulli")
    table = grasp.predict(idata, kind="probability")
    np.testing.assert_allclose(table["yes"], grasp.predict(idata)["mean"])
    np.testing.assert_allclose(table["no"], 1 - table["yes"])


@pytest.mark.slow
@pytest.mark.ci
def test_under_the_prior_the_grades_probabilities_at_the_mean_row_are_uniform():
    y, ridge = pd.Categorical(WORDS, SCALE, ordered=True), grasp.Ridge(tau=1.0)
    drawn = grasp.prior_predictive(X, y, family="ordinal", prior=ridge, offset=4.0, num_samples=2000)
    beta, cutpoints = (drawn.prior[name].values[0] for name in ("beta", "cutpoints"))
    for share in grade_probabilities((beta @ X.mean(axis=0))[:, None] + 4, cutpoints)[:, 0].T:
        assert stats.kstest(share, stats.beta(1, 3).cdf).pvalue > 1e-3
    expected = grade_probabilities(beta @ X.T + 4, cutpoints) @ np.arange(4)
    assert abs(np.mean(drawn.prior_predictive["y"].values[0] - expected)) < 4 * 1.5 / np.sqrt(120_000)


@pytest.mark.slow
@pytest.mark.ci
def test_under_the_prior_all_classes_are_alike():
    options = {"family": "categorical", "prior": grasp.Ridge(tau=1.0), "intercept_prior": dist.Normal(3, 2)}
    prior = grasp.prior_predictive(X, WORDS, num_samples=2000, **options).prior
    assert prior["beta"].dims == ("chain", "draw", "category", "coef")
    for values in (prior["beta"].values[0] * X.std(axis=0), prior["intercept"].values[0] / 2):
        np.testing.assert_allclose(values.sum(axis=1), 0, atol=1e-12)
        np.testing.assert_allclose(values.var(axis=0), 2 / 3, rtol=4 * np.sqrt(2 / 2000))


@pytest.mark.parametrize(("family", "value"), [("ordinal", "cutpoints"), ("categorical", "intercept")])
@pytest.mark.slow
@pytest.mark.ci
def test_regression_samples_its_categories(family, value):
    chances = np.array([0.2, 0.5, 0.3])
    given = {"cutpoints": special.logit([0.2, 0.7]), "intercept": np.log(chances) - np.log(chances).mean()}
    options = {"family": family, "prior": grasp.Ridge(tau=1.0), "categories": [1, 2, 5]}
    predictive = Predictive(grasp.regression, {value: np.tile(given[value], (100, 1))})
    y = jax.jit(lambda key: predictive(key, 0 * X, **options)["y"])(jax.random.key(0))
    np.testing.assert_allclose((y[..., None] == np.array([1, 2, 5])).mean(axis=(0, 1)), chances, atol=0.026)
    with pytest.raises(ValueError, match="needs `categories`"):
        grasp.regression(X, family=family)
    with pytest.raises(ValueError, match="1 missing"):
        grasp.regression(X, np.r_[np.nan, CODES[1:]], family=family)
