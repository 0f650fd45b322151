"""What earlier releases wrote and promised still holds. The files and their writer are in `released/`."""

import io
import json
import shutil
import sqlite3
from contextlib import closing, nullcontext
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import make_problem
from released import cases
from released.signatures import parameters

import grasp_numpyro as grasp
from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._results.container import read_record, stored_rows
from grasp_numpyro._results.imputations import imputations
from grasp_numpyro._results.sandwich import unadjusted
from grasp_numpyro._running.runner import run
from grasp_numpyro._running.settings import Settings

pytestmark = pytest.mark.filterwarnings(
    "error:.*warm up afresh", "ignore::grasp_numpyro.DataWarning", "ignore:An earlier release began"
)

RELEASED = Path(__file__).parents[1] / "released"
SIGNATURES = sorted(RELEASED.glob("*/signatures.json"))
BATCHES = 20
QUICK = {"0.2.0/gaussian", "0.2.0/bernoulli"}
IN_CI = {"0.2.0/poisson", "0.2.0/product", "0.2.0/sparse"}
IN_CI |= {"0.3.0/bases", "0.3.0/treatment_slopes", "0.3.0/cox", "0.4.0/precision"}


def each_fit():
    for file in sorted(RELEASED.glob("*/*.nc")):
        if file.stem in cases.CASES:
            label = f"{file.parent.name}/{file.stem}"
            marks = [pytest.mark.slow] * (label not in QUICK) + [pytest.mark.ci] * (label in IN_CI)
            yield pytest.param(file, id=label, marks=marks)


def finished(checkpoint, name, folder, **options):
    """Make the call again, on a copy of its checkpoint. Imputed frames have a file each."""
    for file in checkpoint.parent.glob(f"{checkpoint.name}*"):
        shutil.copy(file, folder)
    is_old = checkpoint.parent.name < "0.4"
    with pytest.warns(UserWarning, match="that release's model") if is_old else nullcontext():
        return cases.fit(name, num_samples=cases.WHOLE, checkpoint=folder / checkpoint.name, **options)


def assert_same_model(idata, old):
    """The columns, their units and the directions that are not shrunk are those of the release's own fit."""
    for new_part, old_part in zip(imputations(idata), imputations(old), strict=True):
        record, expected = read_record(new_part), read_record(old_part)
        assert (record.columns, record.constant) == (expected.columns, expected.constant)
        assert record.options.saved().keys() == expected.options.saved().keys()
        assert record.scaling.saved().keys() == expected.scaling.saved().keys()
        for name, value in expected.scaling.saved().items():
            if name != "absorbed":  # whose signs are arbitrary
                assert_allclose(record.scaling.saved()[name], value, atol=1e-9)
        assert len(record.unshrunk) == len(expected.unshrunk)
        if (rows := stored_rows(old_part)) is not None:
            assert abs(stored_rows(new_part).X - rows.X).max() < 1e-9
            np.testing.assert_array_equal(stored_rows(new_part).y, rows.y)


def assert_continues(file, idata, kept):
    """The first draws are the release's own, and the rest follow the posterior of its long run."""
    old = grasp.load(file)
    assert_same_model(idata, old)
    assert set(idata.posterior.data_vars) == set(old.posterior.data_vars)
    assert idata.posterior.sizes["draw"] == cases.WHOLE
    # Under sampling weights all draws are adjusted anew.
    for variable, values in unadjusted(old).data_vars.items():
        # The change to the user's units may round otherwise on another processor.
        first = np.s_[: cases.RUN["num_chains"], :kept]
        assert_allclose(unadjusted(idata)[variable][first], values[first], rtol=1e-8, atol=1e-10)

    draws = cases.scalars(idata)
    for label, quantiles in json.loads(file.with_suffix(".json").read_text("utf-8"))["quantiles"].items():
        for level, quantile in zip(cases.LEVELS, quantiles, strict=True):
            shares = (draws[label] < quantile).reshape(BATCHES, -1).mean(axis=1)
            # The floor is the error of independent draws. The ceiling fails a chain that hardly moves.
            error = np.clip(shares.std(ddof=1) / np.sqrt(BATCHES), 0.008, 0.03)
            assert abs(shares.mean() - level) < 5 * error, f"{label} below its {level} quantile"


@pytest.mark.parametrize("file", list(each_fit()))
def test_a_saved_fit_and_its_checkpoint_go_on_under_their_own_model(file, tmp_path):
    """One test does both, so that one process compiles the chain."""
    longer = grasp.resume(grasp.load(file), num_samples=cases.WHOLE - cases.SAVED, progress_bar=False)
    assert_continues(file, longer, cases.SAVED)

    checkpoint = file.with_suffix(".checkpoint")
    if not any(file.parent.glob(f"{checkpoint.name}*")):
        return
    if file.stem == "misread":
        with pytest.raises(ValueError, match="weight_type"):
            finished(checkpoint, file.stem, tmp_path)
        with pytest.raises(ValueError, match="other data"):
            finished(checkpoint, file.stem, tmp_path, weight_type="frequency")
    else:
        idata = finished(checkpoint, file.stem, tmp_path)
        assert_continues(file, idata, cases.CHECKPOINTED)
        # What today's release wrote to the file has not changed its model.
        again = cases.fit(file.stem, num_samples=cases.WHOLE, checkpoint=tmp_path / checkpoint.name)
        np.testing.assert_array_equal(again.posterior["beta"], idata.posterior["beta"])


def test_a_checkpoint_from_the_middle_of_the_adaptation_of_nuts_is_finished(tmp_path):
    idata = finished(RELEASED / "0.2.0" / "poisson_in_warmup.checkpoint", "poisson", tmp_path)
    assert_continues(RELEASED / "0.2.0" / "poisson.nc", idata, kept=0)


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


def accepts(name, old):
    """Whether the name exists, and each old parameter has its name, and its position if it had one."""
    try:
        new = parameters(attrgetter(name)(grasp))
    except AttributeError:
        return False
    positional = [each for each in old if each[0] != "*"]
    names = {each.lstrip("*") for each in new}
    return new[: len(positional)] == positional and all(each.lstrip("*") in names for each in old)


@pytest.mark.parametrize("file", SIGNATURES, ids=lambda file: file.parent.name)
def test_every_public_name_and_parameter_is_still_there(file):
    assert [name for name, old in json.loads(file.read_text("utf-8")).items() if not accepts(name, old)] == []
