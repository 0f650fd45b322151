"""What a formula learns from rows with weights: the same as from the rows that they stand for."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formula_data import FORMULA, QUICK, frame

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._api.imputed import read_frames
from grasp_numpyro._formulas import partitions
from grasp_numpyro._formulas.design import Formula

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")

KNOWN = [
    "s(z)",
    "s(z, bs='ad', k=9)",
    "s(z, period=4)",
    "s(z, by=g)",
    "te(x, z)",
    "bs(z, df=7)",
    "bs(z, df=4, degree=1, include_intercept=True)",
    "bs(z, knots=z.quantile([0.3, 0.6]))",
    "cr(z, df=5, constraints='center')",
    "cc(z, df=4)",
    "poly(z, 3)",
    "scale(log(z)) + center(x) + standardize(k) + scale(z, center=False)",
    "I((x - x.mean()) / x.std()) + I(z / z.var(ddof=0))",
    "I(x > x.median()) + I(z - z.quantile(0.37)) + log(z - z.min() + 1)",
    "I(x - np.mean(x)) + I(z / np.std(z)) + I(k - np.percentile(z, 80))",
    "I(x - x.sum() / len(x)) + I(z - z[g == 'a'].mean()) + I(k - z.where(flag).median())",
]
OTHERS = ["I(x - x.skew()) + I(z - k.mode()[0]) + I(k / z.size) + I(z * z.quantile(0.4, 'lower'))"]


def table():
    data = frame()
    return data.assign(w=np.ceil(data.z**3 * np.random.default_rng(1).random(60)).astype(int))


def in_full(data):
    return data.loc[data.index.repeat(data.w)].reset_index(drop=True)


def with_wild_rows(data):
    wild = data[:4].assign(w=0, x=[1e8, -50, 0, 0], z=[1e6, 40, -999, 1], g=["a", "b", "c", "new"], k=9)
    return pd.concat([wild[:2], data, wild[2:]], ignore_index=True)


def learned(terms, data, **options):
    return Formula.from_dict(from_formula(f"y ~ {terms}", data, **options).data.formula)


def assert_same(design, expected, rtol=1e-8):
    assert design.labels == expected.labels
    rows = table()
    np.testing.assert_allclose(design.encode(rows).matrix(), expected.encode(rows).matrix(), rtol, 1e-10)
    for name in expected.needed_variables():
        assert design.variables[name] == expected.variables[name]


@pytest.mark.parametrize("terms", KNOWN + OTHERS)
def test_counts_give_the_design_of_repeated_rows_whatever_rows_of_weight_0_hold(terms):
    assert_same(learned(terms, with_wild_rows(table()), weights="w"), learned(terms, in_full(table())))


@pytest.mark.parametrize(
    "term", ["I(x - x.groupby(g).transform('mean'))", "C(pd.qcut(z, 3))", "poly(x.rank(), 2)"]
)
def test_a_term_that_mixes_rows_sees_the_repeated_ones(term):
    with pytest.warns(grasp.DataWarning, match="depends on the other rows"):
        rows = from_formula(f"y ~ {term}", with_wild_rows(table()), weights="w").data.rows
        expected = from_formula(f"y ~ {term}", in_full(table())).data.rows
    np.testing.assert_allclose(rows.X.repeat(table().w, axis=0), expected.X, atol=1e-12)


def test_a_lag_is_that_of_the_row_before_whatever_its_weight():
    with pytest.warns(grasp.DataWarning, match="depends on the other rows"):
        rows = from_formula("y ~ x.shift(fill_value=0)", table(), weights="w").data.rows
    np.testing.assert_array_equal(rows.X[1:, 0], table().x[:-1])


def test_weights_count_however_they_are_given():
    terms, data = "s(z) + bs(x, df=5) + g", with_wild_rows(table())
    expected = learned(terms, in_full(table()))
    for weights in (data.w.to_numpy(), data.w[::-1], "2 * w - w"):
        assert_same(learned(terms, data, weights=weights), expected)
    assert_same(learned(terms, dd.from_pandas(data, chunksize=2), weights="w"), expected)
    assert_same(learned(terms, table(), weights=3), learned(terms, in_full(table().assign(w=3))))
    for trials in ("w", data.w):
        assert_same(learned(terms, data.assign(y=0), family="binomial", trials=trials), expected)


def test_imputed_frames_count_their_weights():
    frames = [table(), table().assign(x=lambda data: data.x.mask(data.index == 3, 0.1))]

    def design(frames, **options):
        inputs = read_frames(
            lambda each, learn: from_formula("y ~ s(x)", each, learn=learn, **options), frames
        )
        return Formula.from_dict(inputs[1].data.formula)

    assert_same(design(frames, weights=table().w.to_numpy()), design(list(map(in_full, frames))))


def test_huge_counts_are_not_repeated():
    data = table().assign(w=lambda data: data.w * 10**12)
    design = learned(" + ".join(KNOWN[5:] + KNOWN[:1]), data, weights="w")
    X = pd.DataFrame(design.encode(data).matrix(), columns=design.labels)
    assert np.average(X["scale(log(z))"] ** 2, weights=data.w) == pytest.approx(1)


def test_a_mean_with_its_own_weights_does_not_count_them_twice():
    design = learned("I(x - np.average(x, weights=w))", table(), weights="w")
    assert np.average(design.encode(table()).matrix()[:, 0], weights=table().w) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
def test_relative_weights_give_one_design_at_any_scale(weight_type):
    def design(scale):
        data, terms = with_wild_rows(table()), " + ".join(KNOWN[5:] + KNOWN[:1])
        return learned(terms, data, weights=data.w * scale, weight_type=weight_type)

    assert_same(design(1e-5), design(1))
    assert_same(design(7.3e6), design(1))
    X = pd.DataFrame(design(1e-5).encode(table()).matrix(), columns=design(1).labels)
    assert np.average(X["center(x)"], weights=table().w) == pytest.approx(0, abs=1e-12)


def test_a_sample_of_a_dask_frame_holds_its_heavy_rows(monkeypatch):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 500)
    data = pd.DataFrame({"x": np.linspace(0, 1, 20_000), "w": 1}).assign(y=lambda data: np.sin(99 * data.x))
    data.loc[19_000::100, "w"] = 2000 + np.arange(10)
    design = learned("center(x)", dd.from_pandas(data, 3), weights="w")
    # Half of the weight is in a sample of 490 rows with sd 0.29.
    assert np.average(design.encode(data).matrix()[:, 0], weights=data.w) == pytest.approx(0, abs=0.04)


def test_a_table_with_a_row_for_each_level_is_not_taken_for_identifiers():
    data = pd.DataFrame({"g": [f"town {chr(65 + k)}" for k in range(25)], "y": np.arange(25.0), "w": 40})
    assert len(learned("g", data, weights="w").labels) == 25


def test_rows_of_weight_0_are_kept_unless_the_fit_cannot_describe_them():
    data = with_wild_rows(table())
    assert from_formula("y ~ g + s(z)", data, weights="w").kept.all()
    read = from_formula("y ~ g + s(log(z))", data, weights="w", unpenalized="g")
    assert np.flatnonzero(~read.kept).tolist() == [62, 63]
    assert read.data.dropped == 0
    with pytest.raises(ValueError, match=r"log\(z\) is not finite"):
        from_formula("y ~ s(log(z))", data.assign(w=1), weights="w")


def test_a_table_of_counts_gives_the_posterior_of_its_rows_and_a_level_of_weight_0_is_new():
    formula, data = "y ~ g + s(z, k=4)", with_wild_rows(table())
    counted, expected = (
        grasp.fit_formula(formula, data, weights="w", **QUICK),
        grasp.fit_formula(formula, in_full(table()), **QUICK),
    )
    found, wanted = grasp.predict(counted), grasp.predict(expected, table())
    # Two means of 800 draws, of which half are effective, differ by 0.07 sd.
    np.testing.assert_allclose((found["mean"][2:-2].to_numpy() - wanted["mean"]) / wanted["sd"], 0, atol=0.3)

    new = data[-1:]
    with pytest.raises(ValueError, match="not in the training data"):
        grasp.predict(counted, new)
    pd.testing.assert_frame_equal(found[-1:], grasp.predict(counted, new, new_levels="prior"))
    assert found["sd"].iloc[-1] > 3 * wanted["sd"].max()
    effects = [grasp.marginal_effects(each) for each in (counted, expected)]
    np.testing.assert_allclose((effects[0]["mean"] - effects[1]["mean"]) / effects[1]["sd"], 0, atol=0.3)
    assert grasp.with_posterior_predictive(counted).posterior_predictive["y"].shape[-1] == len(data)


def test_the_chains_of_a_frame_that_lacks_a_level_draw_it_from_the_prior():
    lacking = frame().replace({"g": {"c": "a"}})
    having = lacking.assign(g=lacking.g.mask(lacking.index < 2, "c"))
    idata = grasp.fit_formula(FORMULA, [lacking, having], **QUICK)
    draws = idata.posterior["beta"].sel(coef="g[c]").to_numpy().reshape(2, -1)
    widths = np.ptp(np.quantile(draws, [0.05, 0.95], axis=1), axis=0)
    assert widths[0] > 3 * widths[1] > 0

    # The prior's tail reaches neither the other estimates nor this level's own mean.
    summary, contrasts = grasp.summary(idata), grasp.contrasts(idata, "g")
    assert summary.groups.loc["g", "effect_sd"] == pytest.approx(2 * (lacking.g == "b").std(), rel=0.2)
    for row in (summary.effects.loc["g[c]"], contrasts.loc["c", "a"], grasp.predict(idata, having).iloc[0]):
        assert row["lower"] < row["mean"] - row["sd"] < row["mean"] + row["sd"] < row["upper"]
        assert row["upper"] - row["lower"] > widths[0] / 2
    estimates = ["mean", "sd", "lower", "upper"]
    own = summary.coefficients.loc["g[c]", estimates].to_numpy(float)
    np.testing.assert_allclose(summary.members.loc[("g", "g[c]"), estimates], own)
    assert contrasts.loc[("b", "a"), "mean"] == pytest.approx(summary.effects.loc["g[b]", "mean"])
