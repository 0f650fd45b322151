import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from known_draws import LABELS, correlated
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group

# NUTS takes most of a minute to compile.
pytestmark = [pytest.mark.slow, pytest.mark.versions]

X = pd.DataFrame(correlated(60)[0], columns=list("pqrstu"))
Z = sparse.csr_array(np.eye(3)[np.arange(60) % 3])
Y = 2 * X["p"].to_numpy() + Z @ [1.0, 0.0, -1.0] + 0.3 * correlated(60)[1]
SETS = grasp.Groups.from_members({"u": [0, 1], "v": [1, 2]}, overlap="latent")


def model(X, Z, y=None):
    level = numpyro.sample("level", dist.Normal(0.0, 3.0))
    eta = grasp.linear_term("genes", X, groups=LABELS, prior=grasp.GRASP(0.5, 0.5, 0.5))
    with handlers.scope(prefix="site", divider="_"):
        eta += grasp.linear_term("ward", Z, prior=grasp.Ridge())
    with numpyro.plate("outcome", 2):
        grasp.coefficients("spare", SETS, grasp.GroupHorseshoePlus())
    numpyro.factor("nudge", -(level**2) / 100)
    with numpyro.plate("row", len(X)):
        numpyro.sample("y", dist.Normal(level + eta, 0.3), obs=y)


@pytest.fixture(scope="module")
def mcmc():
    run = MCMC(NUTS(model, max_tree_depth=6), num_warmup=100, num_samples=100, progress_bar=False)
    with jax.enable_x64(True):
        run.run(jax.random.key(0), X, Z, y=Y, extra_fields=("num_steps",))
    return run


@pytest.fixture(scope="module")
def idata(mcmc):
    return grasp.to_inference_data(mcmc, X, Z, y=Y)


def test_dimensions_have_the_users_names(idata):
    posterior = group(idata, "posterior")
    assert posterior["genes.beta"]["genes.coef"].values.tolist() == list("pqrstu")
    assert posterior["genes.log_delta"]["genes.group"].values.tolist() == list("abc")
    assert posterior["spare.beta"].dims == ("chain", "draw", "outcome", "spare.coef")
    assert posterior["spare.log_lambda"]["spare.member"].values.tolist()[:3] == ["0 in u", "1 in u", "1 in v"]
    assert set(group(idata, "sample_stats")) == {"diverging", "n_steps"}
    assert "genes.beta[p]" in az.summary(idata, var_names=["genes.beta"]).index


def test_the_log_likelihood_is_that_of_the_data_alone(idata):
    draw = group(idata, "posterior").isel(chain=0, draw=5)
    mean = draw["level"].values + X @ draw["genes.beta"].values + Z @ draw["site_ward.beta"].values
    pointwise = group(idata, "log_likelihood")
    assert list(pointwise) == list(group(idata, "observed_data")) == ["y"]
    assert pointwise["y"].dims == ("chain", "draw", "row")
    assert_allclose(pointwise["y"][0, 5], stats.norm.logpdf(Y, mean, 0.3))


def test_summaries_and_plots_take_a_term(idata, tmp_path):
    beta = group(idata, "posterior")["genes.beta"].values[0]
    found = grasp.summary(idata, term="genes")
    assert found.groups.index[0] == "a" and found.model.empty and "genes" in repr(found)
    assert found.groups.loc["b", "effect_sd"] == pytest.approx(
        (X.values[:, 3:5] @ beta[:, 3:5].T).std(0).mean()
    )
    assert grasp.summary(idata, term="site_ward").groups["importance"].sum() == pytest.approx(1)
    grasp.save(idata, tmp_path / "run.nc")
    assert repr(grasp.summary(grasp.load(tmp_path / "run.nc"), term="genes")) == repr(found)
    plt.switch_backend("Agg")
    for plot in (grasp.plot_importance, grasp.plot_coefficients):
        assert plot(idata, term="genes").get_yticklabels()[0].get_text() in ("a", "p")
    assert len(grasp.plot_effect(idata, "b", term="genes").get_yticklabels()) == 2
    plt.close("all")


def test_selection_of_a_term_keeps_its_mean(idata, tmp_path):
    grasp.save(grasp.select(idata, term="genes", by="columns"), tmp_path / "selection.nc")
    found = grasp.load(tmp_path / "selection.nc")
    with pytest.raises(ValueError, match="composed model"):
        grasp.select(idata, term="genes", folds=3)
    assert found.selected == ["p"]
    beta = group(idata, "posterior")["genes.beta"].values[0].mean(axis=0)
    assert found.intercept + (X @ found.coefficients).mean() == pytest.approx((X @ beta).mean())


def test_coefficients_in_a_plate_are_read_one_member_at_a_time(idata):
    with pytest.raises(ValueError, match="isel"):
        grasp.summary(idata, term="spare")
    one = idata.isel(outcome=1)
    assert grasp.summary(one, term="spare").groups["importance"].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="linear_term"):
        grasp.select(one, term="spare")


def test_a_short_run_gets_the_warning_of_a_fit(mcmc):
    with pytest.warns(grasp.ConvergenceWarning, match="ESS"):
        grasp.to_inference_data(mcmc, X, Z, y=Y)


def test_mistakes_are_named(mcmc, idata):
    with pytest.raises(ValueError, match="'genes', 'site_ward', 'spare'"):
        grasp.summary(idata)
    with pytest.raises(ValueError, match=r"site_ward\.beta"):
        grasp.to_inference_data(mcmc, X, Z[:, :2], y=Y)
    with pytest.raises(ValueError, match="no draws yet"):
        grasp.to_inference_data(MCMC(NUTS(model), num_warmup=1, num_samples=1), X, Z)
