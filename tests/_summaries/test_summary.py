from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from formula_data import frame
from house_data import flat
from known_draws import LABELS, around, correlated, formula_result, result
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import hadamard
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group, with_posterior

BETA = np.array([1.0, 0.3, 0.0, -0.8, 0.1, 0.5])
MEMBERS = {"a": [0, 1, 2], "b": [3, 4], "c": [5]}


def shares(X, beta, members):
    """The definition, straight from the rows."""
    credit = {}
    for name, j in members.items():
        covariance = np.cov(X[:, j] @ beta[j], X @ beta - X[:, j] @ beta[j])
        credit[name] = covariance[0, 0] + max(covariance[0, 1], 0)
    return {name: value / sum(credit.values()) for name, value in credit.items()}


def test_importance_is_the_shapley_value_when_no_group_offsets_the_rest():
    X, y = correlated()
    beta = np.abs(BETA)
    table = grasp.summary(result(X, y, around(beta, sd=0), groups=LABELS)).groups
    parts = {name: X[:, j] @ beta[j] for name, j in MEMBERS.items()}
    shapley = dict.fromkeys(parts, 0.0)
    for order in permutations(parts):
        total = np.zeros(len(X))
        for name in order:
            shapley[name] += ((total + parts[name]).var() - total.var()) / 6 / (X @ beta).var()
            total += parts[name]
    assert table["importance"].to_dict() == pytest.approx(shapley)
    assert table["effect_sd"].to_dict() == pytest.approx({name: part.std() for name, part in parts.items()})
    assert table["importance"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("correlation", "beta", "expected"),
    [
        (1.0, [0.5, 0.5, 1], [0.25, 0.25, 0.5]),  # copies split what one of them would get
        (0.9, [1, 0, 1], [0.5, 0, 0.5]),  # a bystander gets nothing
        (0.8, [1, -0.8, 0], [1 / 1.64, 0.64 / 1.64, 0]),  # needed, though uncorrelated with the prediction
    ],
)
def test_correlated_groups_make_sense(correlation, beta, expected):
    u, v, w, y = hadamard(8)[1:5].astype(float)
    X = np.column_stack([u, correlation * u + np.sqrt(1 - correlation**2) * v, w])
    table = grasp.summary(result(X, y, around(beta, sd=0), groups=list("abc"))).groups
    assert_allclose(table["importance"][list("abc")], expected, atol=1e-9)


def test_intervals_and_probabilities_come_from_each_draw():
    X, y = correlated()
    draws = around(BETA, sd=0.3)
    found = grasp.summary(result(X, y, draws, groups=LABELS), prob=0.8, threshold=0.2)
    expected = pd.DataFrame([shares(X, beta, MEMBERS) for beta in draws["beta"]])
    groups = found.groups.loc[list(MEMBERS)]
    assert_allclose(groups[["lower", "upper"]].T, expected.quantile([0.1, 0.9]))
    assert_allclose(groups["p_exceeds"], (expected > 0.2).mean())
    assert_allclose(found.coefficients[["lower", "upper"]].T, np.quantile(draws["beta"], [0.1, 0.9], axis=0))
    assert found.coefficients["group"].tolist() == LABELS
    explained = (X @ draws["beta"].T).var(axis=0)
    assert found.model.loc["r2", "mean"] == pytest.approx(np.mean(explained / (explained + 0.25)))


@pytest.mark.filterwarnings("ignore:y is an exact linear function")
@pytest.mark.parametrize("rows", [5, 80])
@pytest.mark.parametrize("form", ["sparse", "weights", "units", "unstandardized"])
def test_groups_do_not_depend_on_the_form_of_the_data(form, rows):
    X, y = correlated(rows)
    draws, weights = around(BETA), np.arange(rows) % 3 + 1
    plain = (X.repeat(weights, axis=0), y.repeat(weights)) if form == "weights" else (X, y)
    expected = grasp.summary(result(*plain, draws, groups=LABELS, family="laplace")).groups
    units = np.array([1e6, 1, 1e-6, 1, 1, 1]) if form == "units" else 1.0
    data = {"sparse": sparse.csr_array(X), "units": (X + 1e5) * units}.get(form, X)
    options = {"weights": weights if form == "weights" else None, "standardize": form != "unstandardized"}
    other = result(data, y, draws | {"beta": draws["beta"] / units}, groups=LABELS, **options)
    # R-hat ranks distances from the median, and rounding decides the tie between the two middle draws.
    found, expected = (table.drop(columns="r_hat") for table in (grasp.summary(other).groups, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_rows_that_fill_several_blocks_are_all_counted():
    X, y = correlated(600_000)
    X[-1000:, 3] *= 30
    table = grasp.summary(result(X, y, around(BETA, sd=0, count=2), groups=LABELS, family="laplace")).groups
    assert table["importance"].to_dict() == pytest.approx(shares(X, BETA, MEMBERS))


def test_moments_give_the_same_summary_as_the_rows():
    X, y = correlated()
    rows, moments = (
        grasp.summary(result(*data, around(BETA), groups=LABELS))
        for data in [(X, y), (grasp.Moments.from_rows(X, y), None)]
    )
    assert repr(rows) == repr(moments)


def test_sparsity_runs_from_even_to_one_column():
    X, y = correlated()
    beta = np.array([1, -1, 1, 1e-200, 0, 1]) / X.std(axis=0)
    sparsity = grasp.summary(result(X, y, around(beta, sd=0), groups=LABELS)).groups["sparsity"]
    assert_allclose(sparsity[["a", "b", "c"]], [0, 1, np.nan], atol=1e-9)


def test_product_overlap_adds_up_within_each_grouping():
    X, y = correlated()
    groups = grasp.Groups.from_labels(LABELS, list("uvuvuv"))
    found = grasp.summary(result(X, y, around(BETA), groups=groups))
    assert found.groups["importance"][["a", "b", "c"]].sum() == pytest.approx(1)
    assert found.groups["importance"][["u", "v"]].sum() == pytest.approx(1)
    assert found.coefficients["group"].iloc[3] == ("b", "v")


def test_a_product_group_outside_any_partition_is_set_against_the_other_columns():
    X, y = correlated()
    groups = grasp.Groups.from_members(MEMBERS | {"extra": [0, 3]}, overlap="product")
    table = grasp.summary(result(X, y, around(BETA, sd=0), groups=groups)).groups
    expected = shares(X, BETA, {"extra": [0, 3], "rest": [1, 2, 4, 5]})["extra"]
    assert table.loc["extra", "importance"] == pytest.approx(expected)


def test_latent_overlap_credits_the_group_that_is_switched_on():
    X, y = correlated()
    groups = grasp.Groups.from_members({"on": [0, 1, 2, 3], "off": [2, 3, 4, 5]}, overlap="latent")
    draws = around([1, 1, 1, 1, 0, 0], sd=0) | {"log_lambda": np.zeros((200, 8))}
    draws["log_delta"] = np.tile([-800.0, -800 - np.log(3) / 2], (200, 1))
    table = grasp.summary(result(X, y, draws, groups=groups)).groups
    parts = np.column_stack([X[:, :4] @ [1, 1, 0.75, 0.75], X[:, 2:4] @ [0.25, 0.25]])
    assert table["importance"].to_dict() == pytest.approx(shares(parts, np.ones(2), {"on": [0], "off": [1]}))


def test_unpenalized_and_ungrouped_columns_get_rows_of_their_own():
    X, y = correlated()
    data = pd.DataFrame(X, columns=list("pqrstu"))
    table = grasp.summary(result(data, y, around(BETA), unpenalized=["u"])).groups
    assert set(table.index) == {*"pqrst", "u (unpenalized)"}
    assert table["importance"].sum() == pytest.approx(1)


def test_r2_of_a_binomial_fit_uses_the_residuals():
    X, _ = correlated()
    trials, offset = np.arange(80) % 4 + 1, np.linspace(-1, 1, 80)
    mean = trials * expit(1 + offset + X @ BETA)
    y = np.random.default_rng(0).binomial(trials, mean / trials)
    idata = result(X, y, around(BETA, sd=0, sigma=None), family="binomial", trials=trials, offset=offset)
    r2 = grasp.summary(idata).model.loc["r2", "mean"]
    explained = (mean - trials * expit(1 + offset + X.mean(axis=0) @ BETA)).var()
    assert r2 == pytest.approx(explained / (explained + (y - mean).var()))


def test_r2_does_not_credit_an_offset():
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(200, 1)), rng.normal(size=200)
    y, draws = rng.poisson(np.exp(1 + offset)), around([0.0], sd=0.01, sigma=None)
    assert grasp.summary(result(X, y, draws, family="poisson", offset=offset)).model.loc["r2", "upper"] < 0.02


def test_names_stay_text_in_html_and_long_tables_are_cut():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((10, 300))).add_prefix("<script>$")
    beta = np.r_[np.zeros(299), 5.0]
    found = grasp.summary(
        result(data, data.iloc[:, 0], around(beta), groups=[f"<b>&{j // 3}" for j in range(300)])
    )
    html = found._repr_html_()
    assert "<script>" not in html and "&lt;script&gt;$299" in html and "&lt;b&gt;&amp;99" in html
    lines = repr(found).splitlines()
    assert len(lines) < 65 and max(map(len, lines)) <= 110
    assert (len(found.groups), len(found.coefficients)) == (100, 300)


def test_printed_digits_follow_the_uncertainty():
    X, y = correlated()
    draws = around(BETA, intercept=1e9 + np.tile([2.0, 4.0], 100))
    assert "1000000003.0" in repr(grasp.summary(result(X, y, draws, groups=LABELS)))


def test_unmixed_chains_get_a_caution():
    X, y = correlated()
    draws = around(BETA, count=4000)
    assert "Caution" not in repr(grasp.summary(result(X, y, draws, groups=LABELS)))
    draws["beta"][:2000, 0] += 1
    assert "Caution" in repr(grasp.summary(result(X, y, draws, groups=LABELS)))


def test_a_column_named_r2_gets_the_caution_too():
    X, y = correlated()
    draws = around(BETA, count=4000)
    # The coefficient is too small to unsettle its group's importance.
    draws["beta"][:, 1] = 1e-9 * (draws["beta"][:, 1] + np.repeat([0, 1], 2000))
    frame = pd.DataFrame(X, columns=[f"r{j}" for j in range(1, 7)])
    assert "Caution: in 1 of" in repr(grasp.summary(result(frame, y, draws, groups=LABELS)))


@pytest.mark.parametrize("options", [{"prob": 95}, {"threshold": 5}, {"term": "genes"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        grasp.summary(result(*correlated(), around(BETA)), **options)


def test_a_posterior_that_lost_its_parts_or_their_order_is_refused():
    idata = result(*correlated(), around(BETA))
    with pytest.raises(ValueError, match="intercept"):
        grasp.select(with_posterior(idata, group(idata, "posterior").drop_vars("intercept")))
    with pytest.raises(ValueError, match="in their order"):
        grasp.summary(with_posterior(idata, group(idata, "posterior").isel(coef=slice(None, None, -1))))


def test_the_draws_of_contrasts_are_those_of_their_table():
    idata, _ = formula_result("y ~ g + h + x", frame())
    table, draws = grasp.contrasts(idata, "g"), grasp.contrasts(idata, "g", draws=True)
    assert list(zip(draws["level"].values, draws["versus"].values, strict=True)) == list(table.index)
    assert_allclose(draws.mean(["chain", "draw"]), table["mean"])


def test_contrasts_are_differences_of_levels():
    idata, _ = formula_result("y ~ g + h + x", frame())
    a, b, c = flat(idata, "beta")[:, :3].T
    table = grasp.contrasts(idata, "g", prob=0.5)
    assert table.index.tolist() == [("b", "a"), ("c", "a"), ("c", "b")]
    assert_allclose(table["sd"], [(b - a).std(), (c - a).std(), (c - b).std()])
    assert_allclose(table.loc[("c", "b"), ["lower", "upper"]], np.quantile(c - b, [0.25, 0.75]))
    assert table.loc[("c", "b"), "p_positive"] == np.mean(c > b)
    assert_allclose(grasp.contrasts(idata, "g", reference="b")["mean"], [(a - b).mean(), (c - b).mean()])
    assert grasp.contrasts(idata, "g", kind="average")["mean"].iloc[0] == pytest.approx(
        np.mean(2 * a - b - c) / 3
    )


def test_a_boolean_has_two_levels():
    idata, _ = formula_result("y ~ flag + x", frame())
    table = grasp.contrasts(idata, "flag", reference=True)
    assert_allclose(table["mean"], [-flat(idata, "beta")[:, 0].mean()])


def test_contrasts_of_dummies_include_the_level_without_a_column():
    data = frame()
    X = pd.get_dummies(data["g"], drop_first=True).assign(x=data["x"])
    idata = result(X, data["y"], around([2.0, -1.0, 0.5]), groups=["g", "g", "x"])
    assert_allclose(grasp.contrasts(idata, "g", reference="(other rows)")["mean"], [2, -1])


def test_contrasts_refuse_what_has_no_levels_and_mention_interactions():
    idata, _ = formula_result("y ~ g + x + g:h", frame())
    with pytest.raises(ValueError, match="no levels"):
        grasp.contrasts(idata, "x")
    with pytest.raises(ValueError, match="'nope'"):
        grasp.contrasts(idata, "nope")
    with pytest.warns(UserWarning, match="g:h"), pytest.raises(ValueError, match="no level 'z'"):
        grasp.contrasts(idata, "g", reference="z")
