"""Running the real sampler: seeds, resuming, targets, checkpoints, clusters and Dask data."""

import gc
import sqlite3
import tracemalloc
from contextlib import closing

import dask.array as da
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cluster import local_client
from formula_data import FORMULA, frame
from house_data import GROUPS, assert_same_distribution, house_data

import grasp_numpyro as grasp
from grasp_numpyro._results.container import assemble, group, group_names, read_record, stored_problem
from grasp_numpyro._running import blocks as _blocks
from grasp_numpyro._running import position as _position
from grasp_numpyro._running.chain import Chain
from grasp_numpyro._running.diagnostics import worst_mixing

X, Y = house_data()
OPTIONS = {"num_warmup": 100, "num_samples": 200, "num_chains": 2, "progress_bar": False}


def fit(X=X, y=Y, **options):
    return grasp.fit(X, y, groups=GROUPS, **OPTIONS | options)


def resume(idata, **options):
    return grasp.resume(idata, progress_bar=False, **options)


def with_groups(idata, **changed):
    return assemble({name: group(idata, name) for name in group_names(idata)} | changed)


def assert_same_draws(found, expected):
    for name in ("posterior", "sample_stats", "log_likelihood"):
        xr.testing.assert_equal(group(found, name), group(expected, name))


def assert_same_posterior(found, expected):
    for name in ("beta", "intercept", "sigma"):
        assert_same_distribution(found[name], expected[name])


def stop_at_block(monkeypatch, draws):
    """Raise Ctrl-C between blocks, once each chain has this many draws."""
    run_block = _blocks.Sampling._run_block

    def run_or_stop(self, *plan):
        if self.count >= draws:
            raise KeyboardInterrupt
        run_block(self, *plan)

    monkeypatch.setattr(_blocks, "_BLOCK_SECONDS", 0)
    monkeypatch.setattr(_blocks.Sampling, "_run_block", run_or_stop)


@pytest.fixture(scope="module")
def idata():
    # The first test to ask for it may be one that makes this warning an error.
    with pytest.warns(grasp.ConvergenceWarning, match="not mixed"):
        return fit()


def test_the_same_seed_gives_the_same_draws_and_chains_differ_from_their_start(idata):
    assert_same_draws(fit(), idata)
    sigma, other = (group(each, "posterior")["sigma"].to_numpy() for each in (idata, fit(seed=1)))
    assert len(np.unique([sigma, other])) == 2 * sigma.size
    chain = Chain(stored_problem(idata), "auto", 100)
    starts = [[leaf for leaf in chain.start(0, index) if leaf.dtype.kind == "f"] for index in (0, 1)]
    assert any((first != second).any() for first, second in zip(*starts, strict=True))


def test_a_short_run_is_warned_of_at_the_callers_line():
    with pytest.warns(grasp.ConvergenceWarning, match=r"The worst: \w+.*R-hat.*num_samples") as caught:
        fit(num_samples=20)
    assert caught[0].filename == __file__


def test_thinning_and_store_choose_among_the_same_draws(idata):
    posterior = group(fit(thinning=7, store=["tau"]), "posterior")
    assert list(posterior) == ["beta", "intercept", "sigma", "tau"]
    np.testing.assert_array_equal(posterior["tau"], group(idata, "posterior")["tau"][:, 6::7])


@pytest.mark.slow
@pytest.mark.ci
def test_a_sweep_that_thinning_drops_still_reports_its_divergence():
    every, thinned = (
        group(fit(sampler="nuts", num_warmup=20, thinning=thinning), "sample_stats")["diverging"].to_numpy()
        for thinning in (1, 4)
    )
    assert thinned.sum() > every[:, 3::4].sum()
    np.testing.assert_array_equal(thinned, every.reshape(2, -1, 4).any(axis=2))


def test_many_fits_compile_once_and_keep_no_memory(idata, caplog):
    def held_after(seeds):
        for seed in seeds:
            rows = 40 + seed
            fit(X[:rows], Y[:rows], seed=seed, num_warmup=seed, num_samples=100 + seed)
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    jax.config.update("jax_log_compiles", True)
    tracemalloc.start()
    try:
        (before, arrays_before), (after, arrays_after) = held_after(range(3)), held_after(range(3, 13))
    finally:
        tracemalloc.stop()
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text
    assert arrays_after == arrays_before
    # One of these results holds about 150 kB.
    assert after - before < 10 * 15_000


def test_resume_gives_the_draws_of_one_longer_run_also_from_a_file(idata, tmp_path):
    first = fit(num_samples=50)
    grasp.save(resume(first), tmp_path / "fit.nc")
    whole = resume(grasp.load(tmp_path / "fit.nc"))
    assert_same_draws(whole, idata)
    assert read_record(whole) == read_record(idata)
    assert group(first, "posterior").sizes["draw"] == read_record(first).settings["num_samples"] == 50


def test_resume_finishes_a_run_that_ctrl_c_stopped(idata, monkeypatch):
    with (
        monkeypatch.context() as patch,
        pytest.warns(grasp.ConvergenceWarning, match="interrupted"),
    ):
        stop_at_block(patch, 30)
        part = fit()
    assert group(part, "posterior").sizes["draw"] == 30 and group(part, "sample_stats").attrs["interrupted"]
    whole = resume(part)
    assert_same_draws(whole, idata)
    assert not group(whole, "sample_stats").attrs["interrupted"]


@pytest.mark.filterwarnings("error::grasp_numpyro.ConvergenceWarning")
def test_a_target_is_met_by_fit_and_by_resume(idata):
    for result in (
        fit(target_ess=300, max_samples=50_000),
        resume(idata, target_ess=300, max_samples=50_000),
    ):
        rhat, ess = worst_mixing(group(result, "posterior"))
        assert ess >= 300 and rhat <= 1.01
        assert resume(result, target_ess=300) is result
    # The old draws count, so that ten more are enough.
    longer = resume(result, num_samples=10, target_ess=200)
    assert group(longer, "posterior").sizes["draw"] == group(result, "posterior").sizes["draw"] + 10


def test_a_target_out_of_reach_stops_at_the_limit_and_says_so(idata):
    with pytest.warns(grasp.ConvergenceWarning, match="max_samples"):
        assert group(resume(idata, target_ess=1e6, max_samples=30), "posterior").sizes["draw"] == 230


def test_a_result_with_another_kind_of_state_resumes_from_a_new_warm_up(idata, monkeypatch):
    stats = group(idata, "sample_stats")
    old = with_groups(idata, sample_stats=stats.assign(retired=stats["shape_acceptance"]))
    monkeypatch.setattr(_position, "STATE_RELEASE", "99.0")
    with pytest.warns(UserWarning, match="another release.*warm up afresh"):
        longer = resume(old)
    assert list(group(longer, "sample_stats")) == list(stats)
    posterior = group(longer, "posterior")
    xr.testing.assert_equal(posterior.isel(draw=slice(200)), group(idata, "posterior"))
    assert len(np.unique(posterior["sigma"])) == posterior["sigma"].size
    assert_same_posterior(posterior.isel(draw=slice(200, None)), group(idata, "posterior"))
    assert_same_draws(resume(resume(longer, num_samples=3), num_samples=4), resume(longer, num_samples=7))


def test_resume_follows_the_chains_and_variables_that_the_user_kept(idata):
    kept = group(idata, "posterior").sel(chain=[1]).drop_vars("log_lambda")
    with pytest.warns(UserWarning, match="cannot extend 'odds'"):
        found = group(resume(with_groups(idata, posterior=kept.assign(odds=kept["tau"]))), "posterior")
    assert list(found) == list(kept)
    np.testing.assert_array_equal(found["tau"][0], group(resume(idata), "posterior")["tau"][1])


def test_what_cannot_be_resumed(idata):
    posterior = group(idata, "posterior")
    with pytest.raises(ValueError, match="all its coefficients"):
        resume(with_groups(idata, posterior=posterior.isel(coef=[0, 1])))
    with pytest.raises(ValueError, match="no sampler_state"):
        resume(assemble({"posterior": posterior, "constant_data": group(idata, "constant_data")}))
    with pytest.raises(ValueError, match="num_samples"):
        resume(idata, num_samples=0)


def test_a_checkpoint_goes_on_to_the_same_draws_and_refuses_other_data(idata, monkeypatch, tmp_path):
    path = tmp_path / "fit.checkpoint"
    with monkeypatch.context() as patch, pytest.warns(grasp.ConvergenceWarning):
        stop_at_block(patch, 20)
        fit(checkpoint=path, num_warmup=5)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT max(sweeps) FROM blocks").fetchone() == (25,)
    assert_same_draws(fit(checkpoint=path, num_warmup=5), fit(num_warmup=5))
    with pytest.raises(ValueError, match="other data"):
        fit(y=2 * Y, checkpoint=path, num_warmup=5)
    with pytest.raises(ValueError, match="other model"):
        fit(prior=grasp.GRASP(a_local=0.5), checkpoint=path, num_warmup=5)


def test_dask_arrays_give_the_posterior_of_the_rows_and_lazy_predictions(idata):
    lazy = da.from_array(X, chunks=(25, 6))
    fitted = fit(lazy, da.from_array(Y, chunks=25))
    assert_same_posterior(group(fitted, "posterior"), group(idata, "posterior"))
    assert "X" not in group(fitted, "constant_data")
    predicted = grasp.predict(fitted, lazy, kind="response")
    assert isinstance(predicted, dd.DataFrame)
    pd.testing.assert_frame_equal(predicted.compute(), grasp.predict(fitted, X, kind="response"))
    with pytest.raises(ValueError, match="5"):
        grasp.predict(fitted, lazy[:, :5])


def test_a_formula_on_parquet_files(tmp_path):
    rows = frame(300).sort_values("g", ignore_index=True)
    dd.from_pandas(rows, npartitions=5).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    fitted, in_memory = (grasp.fit_formula(FORMULA, each, **OPTIONS) for each in (data, rows))
    assert_same_posterior(group(fitted, "posterior"), group(in_memory, "posterior"))
    predicted = grasp.predict(fitted, data).compute()
    pd.testing.assert_frame_equal(predicted, grasp.predict(fitted, rows), check_names=False)
    with pytest.raises(ValueError, match="no column 'x'"):
        grasp.predict(fitted, data.drop(columns="x"))


@pytest.mark.slow
def test_a_cluster_reads_samples_and_predicts_as_this_process_does():
    data = dd.from_pandas(frame(300), npartitions=10)
    local = grasp.fit_formula(FORMULA, data, **OPTIONS)
    predicted = grasp.predict(local, data).compute()
    with local_client() as client:
        remote = grasp.fit_formula(FORMULA, data, executor=client, **OPTIONS)
        pd.testing.assert_frame_equal(grasp.predict(remote, data).compute(), predicted)
    for name in ("constant_data", "posterior"):
        xr.testing.assert_equal(group(remote, name), group(local, name))
