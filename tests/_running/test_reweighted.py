"""Binary and count responses from Dask: the exact posterior, without the rows."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from agreement import assert_agrees, small_data
from cluster import local_client
from oracle import Hierarchy, general_posterior
from scipy import sparse, stats
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._running import reweighted

IN_CI = [pytest.mark.slow, pytest.mark.ci]
SHORT = {"num_warmup": 200, "num_samples": 500, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(X):
    return da.from_array(X, chunks=(len(X) // 3, -1))


def check(family):
    """The rows are so few that the normal stand-in alone would fail."""
    X, signal, rng = small_data(rows=50)
    weights, offset = rng.integers(0, 3, len(X)), rng.normal(0, 0.3, len(X))
    trials = rng.integers(0, 4, len(X)) if family == "binomial" else None
    counts = family in ("poisson", "negative_binomial")

    def law(eta, dispersion=3.0):
        if family == "negative_binomial":
            return stats.nbinom(dispersion, expit(np.log(dispersion) - eta))
        return (
            stats.poisson(np.exp(eta)) if counts else stats.binom(1 if trials is None else trials, expit(eta))
        )

    y = law(signal - 1 + offset).rvs(random_state=rng)
    others = {"intercept": 0} | ({"log_dispersion": 0} if family == "negative_binomial" else {})

    def log_density(draws):
        eta, dispersion = draws["beta"] @ X.T + draws["intercept"][:, None] + offset, 1.0
        prior = 0.0
        if "log_dispersion" in draws:
            dispersion = np.exp(draws["log_dispersion"])[:, None]
            prior = draws["log_dispersion"] - 0.05 * dispersion[:, 0]
        return np.nan_to_num(law(eta, dispersion).logpmf(y), nan=-1e9, neginf=-1e9) @ weights + prior

    def sample(effort):
        options = {"weights": weights, "offset": offset, "trials": trials, "standardize": False}
        run = {"num_samples": 5000 * effort, "seed": effort, "progress_bar": False}
        posterior = grasp.fit(lazy(X), y, family=family, groups=list("aabb"), **options, **run).posterior
        draws = {name: np.concatenate(posterior[name].to_numpy()) for name in posterior.data_vars}
        return draws | {"log_dispersion": np.log(draws.get("dispersion", 1))}

    assert_agrees(sample, lambda **size: general_posterior(log_density, {"": Hierarchy()}, others, **size))


@pytest.mark.parametrize(
    "family",
    [
        pytest.param("bernoulli", marks=IN_CI),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("binomial", "poisson", "negative_binomial")
        ),
    ],
)
def test_the_posterior_is_exact(family):
    check(family)


@pytest.mark.slow
def test_draws_that_are_not_reweighted(monkeypatch):
    monkeypatch.setattr(reweighted, "_weights", np.ones_like)
    with pytest.raises(AssertionError, match="standard errors"):
        check("bernoulli")


def survey(rows=3000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": 1e6 + rng.normal(size=rows), "g": rng.choice(list("abcd"), rows)})
    frame["exposure"], eta = rng.uniform(1, 2, rows), np.sin(frame["x"] - 1e6) + (frame["g"] == "b")
    return frame.assign(
        event=rng.random(rows) < expit(eta), count=rng.poisson(1e4 * frame["exposure"] * np.exp(eta / 100))
    )


def assert_alike(found, expected, frame):
    found, expected = (grasp.predict(idata, frame[:20]) for idata in (found, expected))
    assert (abs(found["mean"] - expected["mean"]) < 0.3 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ s(x) + g", {"family": "bernoulli", "unpenalized": "g"}),
        ("event ~ x + (1 | g)", {"family": "bernoulli"}),
        ("event ~ x + g", {"family": "bernoulli", "treatment": "x"}),
        ("count ~ x + g", {"family": "poisson", "offset": "log(exposure)"}),
        ("count ~ 0 + g", {"family": "negative_binomial", "store": ["dispersion"]}),
    ],
)
def test_a_formula_agrees_with_the_fit_in_memory(formula, options):
    frame = survey()
    data = dd.from_pandas(frame, npartitions=4)
    found, expected = (grasp.fit_formula(formula, each, **options, **SHORT) for each in (data, frame))
    assert_alike(found, expected, frame)
    assert "r2" not in grasp.summary(found).model.index


@pytest.mark.slow
@pytest.mark.ci
def test_what_a_result_without_its_rows_can_do(tmp_path):
    frame = survey(600)
    data = dd.from_pandas(frame, npartitions=2)
    options = SHORT | {"family": "bernoulli", "target_ess": 600, "checkpoint": tmp_path / "run"}
    idata, again = (grasp.fit_formula("event ~ x + g", data, **options) for _ in range(2))
    assert idata.posterior.equals(again.posterior)
    assert idata.posterior.sizes["draw"] > SHORT["num_samples"]
    grasp.save(idata, tmp_path / "fit.nc")
    loaded = grasp.load(tmp_path / "fit.nc")
    assert grasp.summary(loaded).groups.index[0] == "x"
    assert grasp.predict(loaded, data).compute()["mean"].mean() == pytest.approx(
        frame["event"].mean(), abs=0.01
    )
    for function in (grasp.resume, grasp.select, grasp.loo):
        with pytest.raises(ValueError, match=r"needs the (training )?rows"):
            function(loaded)


@pytest.mark.slow
def test_a_cluster_and_sparse_blocks_give_the_draws_of_one_thread():
    X, signal, rng = small_data(rows=3000)
    y = rng.poisson(np.exp(signal))
    expected = grasp.fit(lazy(X), y, family="poisson", **SHORT).posterior
    with dask.config.set(scheduler=None), local_client() as client:
        found = grasp.fit(lazy(X).persist(), y, family="poisson", executor=client, **SHORT).posterior
    assert found.equals(expected)
    found = grasp.fit(lazy(X).map_blocks(sparse.csr_array), y, family="poisson", **SHORT).posterior["beta"]
    gap = (found - expected["beta"]).mean(("chain", "draw")) / found.std(("chain", "draw"))
    assert abs(gap).max() < 0.3


def rare_level(events):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=2000), "rare": np.arange(2000) < 100})
    y = np.where(X["rare"], np.arange(2000) < events, rng.random(2000) < 0.3)
    return dd.from_pandas(X, npartitions=2), y


def test_separation_is_refused():
    with pytest.raises(ValueError, match="separation, led by the columns 'rare':"):
        grasp.fit(*rare_level(0), family="bernoulli")


@pytest.mark.slow
def test_a_tail_that_the_draws_would_miss_is_refused():
    grasp.fit(*rare_level(20), family="bernoulli", **SHORT)
    with pytest.raises(ValueError, match="few events bear on the columns 'rare',"):
        grasp.fit(*rare_level(1), family="bernoulli", **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("events", [1, 2])
def test_so_is_one_that_the_prior_pulls_the_draws_away_from(events):
    """The level would have seven events if it had no effect, and so many would leave no heavy tail."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(4000, 10)), rng.poisson(0.1, 4000)
    X[:, 0], y[:70] = np.arange(4000) < 70, np.arange(70) < events
    with pytest.raises(ValueError, match=r"few events bear on the columns '?x?0'?,"):
        grasp.fit(lazy(X), y, family="poisson", **SHORT)


def clinics(events):
    """Ten clinics, of which the first has so many events in its 60 rows, and the others about 100."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=600), "clinic": np.repeat(list("abcdefghij"), 60)})
    frame["y"] = rng.poisson(np.exp(0.3 * frame["x"] + np.repeat(np.linspace(-1, 1.5, 10), 60)))
    frame.loc[:59, "y"] = (np.arange(60) < events).astype(int)
    return frame


@pytest.mark.slow
@pytest.mark.parametrize("family", [pytest.param("poisson", marks=IN_CI), "negative_binomial", "bernoulli"])
def test_so_is_that_of_a_random_level_without_events(family):
    """The draws would give it a standard deviation that is a tenth to a quarter too small."""
    frame = clinics(0).assign(y=lambda frame: frame["y"].clip(upper=1 if family == "bernoulli" else None))
    with pytest.raises(ValueError, match=r"few events bear on the columns .*clinic\[a\].*compute"):
        grasp.fit_formula("y ~ x + (1 | clinic)", dd.from_pandas(frame, 2), family=family, **SHORT)


@pytest.mark.slow
def test_a_random_level_with_some_events_has_its_spread():
    frame, options = clinics(10), SHORT | {"family": "poisson", "num_samples": 3000}
    found, expected = (
        grasp.fit_formula("y ~ x + (1 | clinic)", each, **options).posterior["beta"].std(("chain", "draw"))
        for each in (dd.from_pandas(frame, 2), frame)
    )
    np.testing.assert_allclose(found, expected, rtol=0.1)


@pytest.mark.slow
def test_uneven_weights_are_refused():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 100))
    y = rng.random(600) < expit(0.3 * X @ rng.normal(size=100))
    with pytest.raises(ValueError, match="far from normal"):
        grasp.fit(lazy(X), y, family="bernoulli", **SHORT)


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        (np.repeat(["no", "yes"], 15), TypeError, "not text"),
        (np.arange(30), ValueError, "must be 0 or 1"),
        (np.ones(30), ValueError, "y is constant"),
    ],
)
def test_a_bad_response_is_named(y, error, message):
    with pytest.raises(error, match=message):
        grasp.fit(lazy(small_data()[0]), y, family="bernoulli")
