"""Which submodels `select` visits, what it warns of, and what can be done with its result."""

import warnings

import numpy as np
import pandas as pd
import pytest
from formula_data import frame
from house_data import flat
from known_draws import LABELS, around, correlated, formula_result, result, with_draws
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._selection import span

DATA = frame(200)
BETA = np.array([1.0, 0.3, 0.0, 0.0, 0.0, -0.5])


def with_effects(formula, effects, **options):
    """A result whose coefficients lie about `effects(label)`."""
    data, model, _ = from_formula(formula, DATA, **options)
    beta = [effects(label) for label in data.columns]
    return with_draws(prepare(data, model), around(beta))


def entered(found):
    return found.path["entered"].iloc[1:].tolist()


def test_additive_effects_that_the_fit_put_into_the_interaction_select_the_main_effects():
    idata = with_effects("y ~ g * h + x", lambda name: (":" in name) * (("[a]" in name) + ("[u]" in name)))
    assert set(grasp.select(idata).selected) == {"g", "h"}


def test_one_effect_in_the_interaction_selects_that_main_effect_alone():
    idata = with_effects("y ~ g * h + x", lambda name: 1.0 * (":h[u]" in name))
    assert grasp.select(idata).selected == ["h"]


def test_an_interaction_without_main_effects_is_found_before_noise_and_after_its_margins():
    idata = with_effects("y ~ z + k + g * h * x", lambda name: {"h[u]:x": 1, "h[v]:x": -1}.get(name, 0))
    found = grasp.select(idata)
    assert set(found.selected[:2]) == {"h", "x"} and found.selected[2:] == ["h:x"]
    order = [set(name.split(":")) for name in entered(grasp.select(idata, size=9))]
    assert not any(later < earlier for k, earlier in enumerate(order) for later in order[k:])


def test_a_column_of_an_interaction_follows_the_columns_that_it_multiplies():
    found = grasp.select(with_effects("y ~ g * x", lambda name: 1.0 * (name == "g[b]:x")), by="columns")
    assert set(found.selected[:2]) == {"g[b]", "x"} and found.selected[2:] == ["g[b]:x"]


@pytest.mark.parametrize(
    ("formula", "term", "kept"),
    [
        ("y ~ g * h * x", "x:g", {"g", "x", "g:x"}),
        ("y ~ bs(x, df=4) + g + x:g + z", "x:g", {"bs(x, df=4)", "g", "x:g"}),
        ("y ~ x + I(x**2) + g + x:g", "x:g", {"x", "g", "x:g"}),
        ("y ~ x + z + I(x / z)", "I(x / z)", {"I(x / z)"}),
        ("y ~ te(x, z) + g", "te(x, z)", {"s(x)", "s(z)", "te(x, z)"}),
        ("y ~ s(x, k=8) + s(x, by=h) + z", "s(x, by=h)", {"s(x, k=8)", "h", "s(x, by=h)"}),
        ("y ~ g + x", "g[a]", {"g"}),
    ],
)
def test_a_kept_term_brings_its_main_effects_and_nothing_else(formula, term, kept):
    assert set(grasp.select(with_effects(formula, lambda _: 0.0), keep=term).selected) == kept


def test_groups_that_need_each_other_enter_together():
    groups = {"one": ["x", "g:z"], "two": ["z", "g:x"]}
    idata = with_effects("y ~ x + z + g + k + g:x + g:z", lambda name: 1.0 * (name == "x"), groups=groups)
    assert set(grasp.select(idata).selected) == {"g", "one", "two"}


def test_an_unpenalized_interaction_keeps_its_main_effects():
    idata = with_effects("y ~ x * z + g", lambda _: 0.0, unpenalized=["x:z"])
    assert set(grasp.select(idata, keep=["x:z"]).selected) == {"x", "z"}


def test_a_kept_group_is_in_every_submodel_like_an_unpenalized_one():
    X, y = correlated()
    idata = result(X, y, around(BETA), groups=LABELS)
    found = grasp.select(idata, keep=["b"])
    same = grasp.select(result(X, y, around(BETA), groups=LABELS, unpenalized=[3, 4]))
    assert (found.selected, found.suggested_size, found.path.index.tolist()) == (
        ["b", "a", "c"],
        3,
        [1, 2, 3],
    )
    assert_allclose(found.path["loss"], same.path["loss"])
    assert found.plot().get_yticklabels()[0].get_text() == "1: kept"
    assert grasp.select(idata, keep="b", size=2).selected == ["b", "a"]
    assert grasp.select(idata, by="columns", keep=["b", 2]).selected[:3] == [3, 4, 2]
    with pytest.warns(UserWarning, match="counts the 1 groups that are kept"):
        assert grasp.select(idata, keep="b", size=0).selected == ["b"]
    with pytest.raises(ValueError, match=r"keep names 'd'.*'a', 'b', 'c'"):
        grasp.select(idata, keep=["d"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_search_stops_at_a_saturated_model_and_says_so(family):
    rng = np.random.default_rng(0)
    draws = around(0.1 * rng.standard_normal(120), sd=1e-4, sigma=0.5 if family == "gaussian" else None)
    idata = result(
        rng.standard_normal((20, 120)), np.arange(20), draws, groups=np.arange(120) // 10, family=family
    )
    with pytest.warns(UserWarning, match="saturated"):
        found = grasp.select(idata)
    assert found.path["columns"].tolist() == [0, 10, 20] and found.suggested_size == 2


@pytest.mark.parametrize("width", [6, 1200])
def test_a_fit_that_has_not_converged_is_warned_of(width):
    rng = np.random.default_rng(0)
    draws = around(np.r_[np.zeros(width - 1), 1.0], count=4000 if width == 6 else 40)
    X, y = rng.standard_normal((30, width)), rng.standard_normal(30)
    if width == 6:
        with warnings.catch_warnings(action="error"):
            grasp.select(result(X, y, draws))
    draws["beta"][: len(draws["beta"]) // 2, -1] += 1
    with pytest.warns(grasp.ConvergenceWarning, match=rf"has not converged.*The worst: beta\[{width - 1}\]"):
        grasp.select(result(X, y, draws))


def test_a_treatment_that_takes_over_a_confounders_effect_is_warned_of():
    idata = result(*correlated(), around(BETA, count=4000), groups=LABELS, treatment=3)
    with warnings.catch_warnings(action="error"):
        assert grasp.select(idata).selected == ["a", "c"]
    with pytest.warns(UserWarning, match="report the treatment's effect from the full fit"):
        grasp.select(idata, size=1)


def test_a_formulas_selection_reads_only_its_own_variables(tmp_path):
    idata = with_effects("y ~ g + h + log(z) + bs(x, df=4)", lambda name: 1.0 * (name in ("g[a]", "log(z)")))
    found = grasp.select(idata)
    expected = found.predict()
    grasp.save(found, tmp_path / "selection.nc")
    for each in (found, grasp.load(tmp_path / "selection.nc")):
        for new in (DATA[["g", "z"]], DATA.assign(h="unseen", x=np.nan)):
            pd.testing.assert_frame_equal(each.predict(new), expected)
            pd.testing.assert_frame_equal(grasp.predict(each, new), expected)
    with pytest.raises(ValueError, match="'z'"):
        found.predict(DATA[["g"]])
    effects = grasp.marginal_effects(found.idata)
    assert set(effects.loc[effects["mean"] != 0, "variable"]) == {"g", "z"}
    empty = grasp.select(idata, size=0)
    assert_allclose(empty.predict(DATA[[]])["mean"], np.full(200, empty.intercept))


@pytest.mark.parametrize("names", [None, list("pqrstu")])
def test_a_designs_selection_reads_only_its_own_columns(names):
    X, y = correlated()
    table = pd.DataFrame(X, columns=names)
    found = grasp.select(result(X if names is None else table, y, around(BETA), groups=LABELS))
    own, expected = table.iloc[:, [5, 0, 1, 2]], found.intercept + X @ found.coefficients
    spoilt = np.where(np.isin(np.arange(6), [3, 4]), np.nan, X)
    for new in (own, own.to_dict("list"), spoilt, pd.DataFrame(spoilt, columns=names), sparse.csr_array(X)):
        assert_allclose(found.predict(new)["mean"], expected)
    assert_allclose(found.predict(own.iloc[3])["mean"], expected[3])
    with pytest.raises(ValueError, match="does not name them"):
        found.predict(own.to_numpy())


@pytest.mark.versions
def test_a_selection_is_saved_whole(tmp_path):
    found = grasp.select(result(*correlated(), around(BETA), groups=[1, 1, 1, "b", "b", 2.5]), keep="b")
    grasp.save(found, tmp_path / "selection.nc")
    loaded = grasp.load(tmp_path / "selection.nc")
    assert (loaded.selected, loaded.intercept, repr(loaded)) == (["b", 1, 2.5], found.intercept, repr(found))
    pd.testing.assert_frame_equal(loaded.path, found.path, check_exact=True)
    pd.testing.assert_series_equal(loaded.coefficients, found.coefficients, check_exact=True)
    assert_allclose(flat(loaded.idata, "beta"), flat(found.idata, "beta"))


@pytest.mark.parametrize("intercept", ["1", "0"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
@pytest.mark.parametrize("keep", [["site", "x", "area"], ["x", "g"]])
def test_a_factor_with_many_levels_is_projected_exactly(family, intercept, keep):
    site = np.arange(200) % 60
    data = DATA.assign(
        site=pd.Categorical(site), area=site // 7, x=DATA.x + 1e4 * int(intercept), y=DATA.flag
    )
    # Without an intercept the first factor stands for it, and every number brings that factor along.
    formula = f"y ~ {intercept} + {'site + g' if 'site' in keep else 'g + site'} + x + area + z"
    made, model, _ = from_formula(formula, data, family=family, weights=DATA.k)
    X, weights = made.rows.X, DATA.k.to_numpy()
    draws = around(
        0.2 * np.random.default_rng(0).standard_normal(X.shape[1]), count=8, intercept=None, sigma=None
    )
    draws |= {"sigma": np.ones(8)} if family == "gaussian" else {}
    draws |= {"intercept": -draws["beta"] @ X.mean(axis=0)} if intercept == "1" else {}
    found = grasp.select(with_draws(prepare(made, model), draws), keep=keep, size=len(keep))

    full = X @ draws["beta"].T + draws.get("intercept", 0)
    projected = X @ flat(found.idata, "beta").T + (flat(found.idata, "intercept") if intercept == "1" else 0)
    gap = full - projected if family == "gaussian" else expit(full) - expit(projected)
    used = np.array([name.split("[")[0] in keep for name in made.columns])
    # The minimum of a convex loss is where its gradient is 0.
    kept = (
        np.column_stack([np.ones(200), X[:, used] - X[:, used].mean(axis=0)])
        if intercept == "1"
        else X[:, used]
    )
    assert_allclose((kept.T * weights) @ gap, 0, atol=1e-5)
    assert not flat(found.idata, "beta")[:, ~used].any() and np.abs(gap).max() > 0.01
    if family == "gaussian":
        assert_allclose(flat(found.idata, "sigma") ** 2, 1 + np.average(gap**2, axis=0, weights=weights))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_factors_levels_are_never_factorised_and_give_the_same_path(family, monkeypatch):
    data = DATA.assign(site=pd.Categorical(np.arange(200) % 80), y=DATA.k)
    idata, _ = formula_result("y ~ site + g + x + z", data, scale=0.2, family=family)
    widths, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda a, **options: widths.append(a.shape[1]) or svd(a, **options))
    path = grasp.select(idata, max_draws=20).path
    assert max(widths) <= 6
    monkeypatch.setattr(span, "_FEWEST_LEVELS", 1000)
    pd.testing.assert_frame_equal(path, grasp.select(idata, max_draws=20).path, rtol=1e-6)
