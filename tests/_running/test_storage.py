"""What a very wide fit keeps by default."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from house_data import GROUPS, house_data

import grasp_numpyro as grasp
from grasp_numpyro._model.options import ModelOptions
from grasp_numpyro._results.container import group
from grasp_numpyro._running import storage
from grasp_numpyro._running.settings import Settings

X, Y = house_data()
RUN = {"groups": GROUPS, "num_warmup": 100, "num_samples": 2000, "num_chains": 2, "progress_bar": False}
LATENT = ModelOptions(groups=grasp.Groups.from_members({"a": [0, 1], "b": [1]}, overlap="latent"))
NOTICE = "leaves out the local scales .* one sweep in 2"
WITHOUT_LOCAL = ("beta", "tau")


def decided(columns, members=None, memory=6e9, **asked):
    shapes = {"beta": (columns,), "log_lambda": (members or columns,), "tau": ()}
    options = LATENT if members else ModelOptions()
    chosen = storage.within_allowance(Settings(**asked), shapes, options, memory)
    return chosen.store, chosen.stride


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "case",
    [
        {"columns": 10_000},
        {"columns": 100_000, "memory": 64e9},
        {"columns": 100_000, "memory": np.inf},
        {"columns": 100, "num_samples": 10**6},
        {"columns": 100_000, "num_samples": 300},
        {"columns": 100_000, "thinning": 10},
        {"columns": 100_000, "thinning": 1, "store": "all"},
    ],
)
def test_nothing_is_left_out_if_it_fits_or_was_asked_for(case):
    asked = Settings(**{name: value for name, value in case.items() if name not in ("columns", "memory")})
    assert decided(**case) == (asked.store, asked.stride)


@pytest.mark.parametrize(
    ("case", "expected", "notice"),
    [
        ({"columns": 15_000}, (WITHOUT_LOCAL, 1), r"2\.9 GB.*local scales.*1\.4 GB"),
        ({"columns": 5000, "memory": 2e9}, (WITHOUT_LOCAL, 1), "local scales"),
        ({"columns": 100_000}, (WITHOUT_LOCAL, 5), r"19\.2 GB.*in 5.*1\.9 GB.*store='all' and thinning=1"),
        ({"columns": 100_000, "thinning": 1}, (WITHOUT_LOCAL, 1), r"9\.6 GB"),
        ({"columns": 15_000, "store": "all"}, (("all",), 2), "pass thinning=1"),
        ({"columns": 500_000}, (WITHOUT_LOCAL, 6), "one sweep in 6"),
        ({"columns": 10_000, "members": 50_000}, (None, 3), "fit keeps one sweep in 3"),
        ({"columns": 10_000, "members": 500_000, "memory": 8e9}, (WITHOUT_LOCAL, 1), "own scales alone"),
    ],
)
def test_a_wide_fit_says_what_it_leaves_out(case, expected, notice):
    with pytest.warns(UserWarning, match=notice) as caught:
        assert decided(**case) == expected
    advice = {"store": "all", "thinning": 1}
    followed = {
        name: value for name, value in advice.items() if f"{name}={value!r}" in str(caught[0].message)
    }
    assert decided(**case | followed) in [(None, 1), (("all",), 1)]


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::grasp_numpyro.ConvergenceWarning")
def test_such_a_result_is_part_of_the_whole_one_and_serves_as_any_other(monkeypatch, tmp_path):
    whole = group(grasp.fit(X, Y, checkpoint=tmp_path / "whole", **RUN), "posterior")
    with monkeypatch.context() as small_machine:
        small_machine.setattr(storage, "memory_limit", lambda: 3000)
        with pytest.warns(UserWarning, match=NOTICE):
            idata = grasp.fit(X, Y, checkpoint=tmp_path / "part", **RUN)
        begun_whole = grasp.fit(X, Y, checkpoint=tmp_path / "whole", **RUN)
    expected = whole.drop_vars("log_lambda").isel(draw=slice(1, None, 2)).assign_coords(draw=np.arange(1000))
    xr.testing.assert_allclose(group(idata, "posterior"), expected, rtol=1e-12)

    # Each checkpoint goes on as it began, on the other machine.
    xr.testing.assert_equal(group(begun_whole, "posterior"), whole)
    with pytest.warns(UserWarning, match=NOTICE):
        begun_small = grasp.fit(X, Y, checkpoint=tmp_path / "part", **RUN)
    xr.testing.assert_equal(group(begun_small, "posterior"), group(idata, "posterior"))

    grasp.save(idata, tmp_path / "fit.nc")
    longer = grasp.resume(grasp.load(tmp_path / "fit.nc"), progress_bar=False)
    at_once = grasp.fit(X, Y, **RUN | {"num_samples": 4000, "thinning": 2, "store": "all"})
    xr.testing.assert_allclose(
        group(longer, "posterior"), group(at_once, "posterior").drop_vars("log_lambda")
    )
    assert grasp.summary(longer).members.equals(grasp.summary(at_once).members)
    assert grasp.select(longer).selected == grasp.select(at_once).selected
    plt.switch_backend("Agg")
    for plot in (grasp.plot_importance, grasp.plot_coefficients):
        plt.close(plot(longer).figure)
