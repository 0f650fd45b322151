"""A treatment that is confounded by the levels of a random term, or by strata."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse, stats
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._running.settings import Settings
from grasp_numpyro._running.treatment import with_first_stage

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro.ConvergenceWarning")
SHORT = {"num_warmup": 200, "num_samples": 500, "num_chains": 2, "progress_bar": False}


def clinics(levels=30, rows=6, seed=0):
    """No treatment has an effect. `size` and `arm` belong to the clinic g, which is in the region r."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(levels), rows)
    h, (u, size, trend) = rng.integers(7, size=len(g)), rng.normal(size=(3, levels))[..., g]
    x, z, of_t, of_y = rng.normal(size=(4, len(g)))
    x += u
    t = u + size + 0.5 * x + 0.2 * h + of_t
    given = {"g": g, "h": h, "r": g % 5, "size": size, "trend": trend, "x": x, "z": z, "t": t, "arm": g % 2}
    f = np.array(list("abc"))[np.digitize(t, [0, 1.5])]
    split = np.where(g % 3 == 0, "a", np.where(t > 0, "b", "c"))
    return pd.DataFrame({"y": 2 * u + size + 0.5 * x + of_y, "f": f, "split": split, **given})


def unshrunk_fit(formula, frame, treatment="t", **options):
    """The record, and the columns in the sampler's units. With no penalized confounder nothing is sampled."""
    flat = [term for term in formula.split(" ~ ")[1].split(" + ") if term.isidentifier()]
    data, model, _ = from_formula(formula, frame, treatment=treatment, unpenalized=flat, **options)
    record = with_first_stage(prepare(data, model), Settings(progress_bar=False)).record
    X = sparse.csr_array(data.rows.X).toarray()
    return record, (X - record.scaling.centre) / np.array(record.scaling.scale)


def mixed_estimates(record, X, y):
    """Generalised least squares for the treatment, where each effect has some variance."""
    flat = np.column_stack([X[:, record.options.flat], X @ np.transpose(record.unshrunk), np.ones(len(X))])
    Z = X[:, record.options.random_columns]
    weighted = np.linalg.solve(np.eye(len(X)) + 0.1 * Z @ Z.T, flat)
    free, count = np.linalg.solve(weighted.T @ flat, weighted.T @ y), len(record.options.flat)
    beta = free[count:-1] @ np.array(record.unshrunk)
    beta[list(record.options.flat)] += free[:count]
    return (beta / record.scaling.scale)[list(record.options.treatment.columns)]


@pytest.mark.parametrize(
    ("formula", "fixed", "levels"),
    [
        ("t + (1 | g)", "t + C(g)", 30),
        ("t + x + size + (1 | g)", "t + x + C(g)", 30),
        ("t + x + (1 | g) + (1 | h)", "t + x + C(g) + C(h)", 30),
        ("t + x + (1 | r/g)", "t + x + C(g)", 30),
        ("t + x + (x | g)", "t + C(g) + C(g):x", 30),
        ("t + x + (x || g)", "t + C(g) + C(g):x", 30),
        ("f + x + (1 | g)", "f + x + C(g)", 30),
        ("t + x + size + (1 | g) + (1 | h)", "t + x + C(g) + C(h)", 260),
    ],
)
def test_the_estimate_is_that_of_fixed_effects_for_the_clusters(formula, fixed, levels):
    frame = clinics(levels, rows=6 if levels < 100 else 3)
    record, X = unshrunk_fit(f"y ~ {formula}", frame, formula[0])
    expected = smf.ols(f"y ~ {fixed}", frame).fit().params.filter(regex=f"^{formula[0]}")
    np.testing.assert_allclose(mixed_estimates(record, X, frame.y), expected, atol=1e-6)
    for term in record.options.random:
        np.testing.assert_allclose(np.array(record.unshrunk)[:, term.columns].sum(axis=1), 0, atol=1e-5)


def test_the_part_that_a_clusters_own_covariate_explains_is_in_its_coefficient():
    frame = clinics()
    record, _ = unshrunk_fit("y ~ t + size + (1 | g)", frame)
    effects = np.array(record.unshrunk)[0, record.options.random_columns]
    assert abs(np.corrcoef(effects, frame.groupby("g")["size"].first())[0, 1]) < 1e-6


@pytest.mark.parametrize(
    ("formula", "treatment", "terms"),
    [
        ("arm + x + (1 | g)", "arm", []),
        ("arm + x + (x | g)", "arm", []),
        ("I(g % 4 < 1) + (1 | r/g)", "I(g % 4 < 1)", ["1|r"]),
        ("arm + (1 | g) + (1 | h)", "arm", ["1|h"]),
        ("t + (t | g)", "t", ["1|g"]),
        ("f + (f | g)", "f", ["1|g"]),
        ("balanced + (1 | g)", "balanced", []),
        ("age + z + (1 | g)", "age", []),
    ],
)
def test_only_the_effects_within_which_a_treatment_varies_are_unshrunk(formula, treatment, terms):
    frame = clinics().assign(balanced=np.arange(180) % 2, age=lambda rows: rows["size"] + rows.z)
    record, _ = unshrunk_fit(f"y ~ {formula}", frame, treatment)
    moved = np.abs(np.reshape(record.unshrunk, (-1, len(record.columns)))).max(axis=0, initial=0) > 1e-6
    found = {record.columns[j].rpartition("[")[0] for j in record.options.random_columns if moved[j]}
    assert sorted(found) == terms


def test_a_subjects_mean_treatment_over_its_follow_up_is_no_confounder():
    frame = clinics().assign(
        start=np.arange(180) % 6, dead=lambda rows: rows.z > 0, pair=lambda rows: rows.g // 2
    )
    formula = "Surv(start, start + 1, dead) ~ t + (1 | {})"
    assert not unshrunk_fit(formula.format("g"), frame, family="cox")[0].unshrunk
    assert unshrunk_fit(formula.format("pair"), frame, family="cox")[0].unshrunk


def test_cluster_means_that_separate_are_named():
    frame = clinics(2, 40).assign(y=lambda rows: (rows.g == 0) & (rows.z > 0))
    with pytest.raises(ValueError, match=r"separation.*write C\(g\)"):
        unshrunk_fit("y ~ t + (1 | g)", frame, family="bernoulli")


def test_a_factor_can_be_given_partly_to_whole_clusters():
    frame = clinics()
    record, X = unshrunk_fit("y ~ split + x + (1 | g)", frame, "split")
    b, c = mixed_estimates(record, X, frame.y)
    within = smf.ols("y ~ I(1 * (split == 'c')) + x + C(g)", frame).fit().params.filter(like="split").item()
    assert len(record.unshrunk) == 1 and c - b == pytest.approx(within, abs=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_table_of_counts_has_the_means_of_the_rows_behind_it(family):
    frame = clinics(rows=12).assign(t=lambda rows: 1 * (rows.t > 0), y=lambda rows: 1 * (rows.y > 0))
    table = frame.groupby(["g", "t"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    option = {"trials": "n"} if family == "binomial" else {"offset": "log(n)"}
    record, _ = unshrunk_fit("y ~ t + (1 | g)", table, family=family, **option)
    effects = np.array(record.unshrunk)[0, record.options.random_columns]
    assert abs(np.corrcoef(effects, frame.groupby("g").t.mean())[0, 1]) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.ci
def test_a_confounded_treatment_has_the_interval_of_fixed_effects_and_new_levels_their_whole_spread():
    frame = clinics(60)
    idata = grasp.fit_formula("y ~ t + x + z + size + (1 | g)", frame, treatment="t", **SHORT)
    effect, fixed = grasp.summary(idata).effects.loc["t"], smf.ols("y ~ t + x + z + C(g)", frame).fit()
    assert effect["mean"] == pytest.approx(fixed.params["t"], abs=0.25 * fixed.bse["t"])
    assert effect["sd"] == pytest.approx(fixed.bse["t"], rel=0.12)
    assert grasp.summary(idata).random["mean"].item() == pytest.approx(2, abs=3 * 2 / np.sqrt(120))
    new = clinics(400, 1, seed=1).assign(g=lambda rows: rows.g + 1000)
    table = grasp.predict(idata, new, kind="response")
    assert 0.9 < new.y.between(table.lower, table.upper).mean() < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bernoulli", "poisson", "cox", "categorical", "sparse", "dask", "slopes"])
def test_other_families_and_forms_find_no_effect(kind):
    frame, rng = clinics(300, 4) if kind == "sparse" else clinics(60, 8), np.random.default_rng(0)
    eta, family = frame.y / 2, kind if kind in ("bernoulli", "poisson", "cox", "categorical") else "gaussian"
    frame["y"] = {
        "bernoulli": rng.random(len(eta)) < expit(2 * eta),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "cox": rng.exponential(np.exp(-eta)),
        "categorical": np.digitize(2 * eta + rng.logistic(size=len(eta)), [-1, 1]),
    }.get(kind, eta)
    formula = "y ~ t + x + z + " + ("(t | g)" if kind == "slopes" else "(1 | g)")
    options = SHORT | {"family": family} | ({"event": 1} if kind == "cox" else {})
    data = dd.from_pandas(frame, npartitions=2) if kind == "dask" else frame
    draws = grasp.fit_formula(formula, data, treatment="t", **options).posterior["beta"].sel(coef="t")
    assert (abs(draws.mean(("chain", "draw"))) < 3 * draws.std(("chain", "draw"))).all()


@pytest.mark.slow
def test_with_strata_the_first_stage_is_within_them():
    """Between the strata the treatment follows z, and within them x."""
    frame, rng = clinics(40, 10), np.random.default_rng(0)
    frame = frame.assign(z=frame.z / 3 + frame["size"], x=rng.normal(size=400))
    frame = frame.assign(t=frame.x + 5 * frame["size"] + rng.normal(size=400), y=rng.exponential(size=400))
    data, model, _ = from_formula("y ~ t + x + z + strata(g)", frame, treatment="t", family="cox", event=1)
    record = with_first_stage(prepare(data, model), Settings(progress_bar=False)).record
    _, x, z = np.abs(record.unshrunk[0])
    assert z < 0.3 * x


@pytest.mark.slow
def test_intervals_cover_the_effect():
    scores = []
    for seed in range(40):
        frame, rng = clinics(30, 4, seed), np.random.default_rng([seed, 1])
        others = pd.DataFrame(rng.normal(size=(120, 10)) + frame[["trend"]].to_numpy()).add_prefix("w")
        confounding = others.iloc[:, :4].sum(axis=1)
        frame = others.join(frame[["g", "x"]]).assign(
            t=frame.t + 0.4 * confounding, y=frame.y + 0.2 * confounding
        )
        idata = grasp.fit_formula("y ~ . + (1 | g)", frame, treatment="t", seed=seed, **SHORT)
        draws = idata.posterior["beta"].sel(coef="t")
        scores.append(float(draws.mean() / draws.std()))
    print(np.sum(np.abs(scores) < 1.96), "of 40 cover, with a mean error of", np.mean(scores), "sd")
    assert abs(np.mean(scores)) < 3 / np.sqrt(40)
    assert np.sum(np.abs(scores) > 1.96) <= stats.binom.ppf(0.999, 40, 0.05)
