"""What earlier releases wrote and promised still holds. The files and their writers are in `released/`."""

import io
import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from problems import make_problem
from released import cases
from released.signatures import parameters

import grasp_numpyro as grasp
from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._running.runner import run
from grasp_numpyro._running.settings import Settings

pytestmark = pytest.mark.filterwarnings("error:.*warm up afresh")

RELEASED = Path(__file__).parents[1] / "released"
FOLDER = RELEASED / "0.2.0"
BATCHES = 20


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def assert_continues(name, idata, kept):
    """The first draws are the release's own, and the rest follow the posterior of its long run."""
    old = grasp.load(FOLDER / f"{name}.nc").posterior
    assert set(idata.posterior.data_vars) == set(old.data_vars)
    assert idata.posterior.sizes["draw"] == cases.WHOLE
    for variable, values in old.data_vars.items():
        # The change to the user's units may round otherwise on another processor.
        np.testing.assert_allclose(idata.posterior[variable][:, :kept], values[:, :kept], rtol=1e-10)

    draws = cases.scalars(idata)
    for label, quantiles in recorded(name)["quantiles"].items():
        for level, quantile in zip(cases.LEVELS, quantiles, strict=True):
            shares = (draws[label] < quantile).reshape(BATCHES, -1).mean(axis=1)
            # The floor is the error of independent draws. The ceiling fails a chain that hardly moves.
            error = np.clip(shares.std(ddof=1) / np.sqrt(BATCHES), 0.008, 0.03)
            assert abs(shares.mean() - level) < 5 * error, f"{label} below its {level} quantile"


@pytest.mark.parametrize(
    "name",
    [
        name
        if name in ("gaussian", "bernoulli")
        else pytest.param(name, marks=[pytest.mark.slow, pytest.mark.ci])
        for name in cases.CASES
    ],
)
def test_a_saved_fit_and_its_checkpoint_go_on(name, tmp_path):
    """One test does both, so that one process compiles the chain."""
    loaded = grasp.load(FOLDER / f"{name}.nc")
    predictions = cases.predict(name, loaded)
    for column, values in recorded(name)["predictions"].items():
        np.testing.assert_allclose(predictions[column], values, rtol=1e-9)

    longer = grasp.resume(loaded, num_samples=cases.WHOLE - cases.SAVED, progress_bar=False)
    assert_continues(name, longer, cases.SAVED)

    path = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    assert_continues(name, cases.fit(name, num_samples=cases.WHOLE, checkpoint=path), cases.CHECKPOINTED)


def test_a_checkpoint_from_the_middle_of_the_adaptation_of_nuts_is_finished(tmp_path):
    path = shutil.copy(FOLDER / "poisson_in_warmup.checkpoint", tmp_path)
    assert_continues("poisson", cases.fit("poisson", num_samples=cases.WHOLE, checkpoint=path), kept=0)


def test_a_checkpoint_of_the_first_release_is_finished_with_its_draws_kept(tmp_path):
    """Its data skipped `fit`'s scaling, so it is finished below `fit`."""
    path = shutil.copy(RELEASED / "release_0.1.0.checkpoint", tmp_path)
    with closing(sqlite3.connect(path)) as database:
        blobs = database.execute("SELECT arrays FROM blocks ORDER BY sweeps").fetchall()
    old = np.hstack([np.load(io.BytesIO(blob))["beta"] for (blob,) in blobs])

    X = (np.arange(1, 121).reshape(30, 4) ** 3 % 11 - 5).astype(float)
    problem = make_problem(X, 2 * X[:, 0] + np.arange(30) % 3, as_groups(list("aabb"), range(4)))
    settings = Settings(num_warmup=50, num_samples=100, num_chains=2, progress_bar=False, checkpoint=path)
    beta = run(problem, settings).draws["beta"]

    assert beta.shape == (2, 100, 4)
    np.testing.assert_array_equal(beta[:, :5], old)
    assert np.all(abs(beta.mean(axis=(0, 1)) - [2, 0, 0, 0]) < 4 * beta.std(axis=(0, 1)))
    assert 0 < beta[:, 5:].std(axis=1).max() < 0.2


@pytest.mark.parametrize(("module", "name"), [("proposal", "Proposal"), ("simulate", "Simulation")])
def test_pickles_find_the_classes_that_have_moved(module, name):
    assert pickle.loads(f"cgrasp_numpyro._paper.{module}\n{name}\n.".encode()) is getattr(grasp, name)


def accepts(name, old):
    """Whether the name exists, and each old parameter has its name, and its position if it had one."""
    try:
        new = parameters(attrgetter(name)(grasp))
    except AttributeError:
        return False
    positional = [each for each in old if each[0] != "*"]
    names = {each.lstrip("*") for each in new}
    return new[: len(positional)] == positional and all(each.lstrip("*") in names for each in old)


def test_every_public_name_and_parameter_is_still_there():
    assert [name for name, old in recorded("signatures").items() if not accepts(name, old)] == []
