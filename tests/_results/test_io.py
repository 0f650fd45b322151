import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from formula_data import QUICK, frame

import grasp_numpyro as grasp
from grasp_numpyro._preparation.record import RECORD_KEY
from grasp_numpyro._results.container import assemble, group, group_names, read_record

DATA = frame().rename(columns={"x": "dose / kg, %", "g": "région"})
FORMULA = "y ~ région + h + scale(`dose / kg, %`)"
SAVED = sorted((Path(__file__).parents[1] / "released").glob("format*.nc"))


@pytest.fixture(scope="module")
def idata():
    return grasp.fit_formula(FORMULA, DATA, **QUICK)


@pytest.fixture
def path(idata, tmp_path):
    grasp.save(idata, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def edit_record(path, change):
    with h5py.File(path, "r+") as file:
        attrs = file["posterior"].attrs
        attrs[RECORD_KEY] = change(attrs[RECORD_KEY])


@pytest.mark.versions
def test_every_group_comes_back_as_it_was(idata, path):
    loaded = grasp.load(str(path))
    assert type(loaded) is type(idata)
    assert sorted(group_names(loaded)) == sorted(group_names(idata))
    for name in group_names(idata):
        xr.testing.assert_identical(group(loaded, name), group(idata, name))
        assert group(loaded, name).dtypes == group(idata, name).dtypes
    grasp.save(loaded, path)
    pd.testing.assert_frame_equal(grasp.predict(grasp.load(path), DATA), grasp.predict(idata, DATA))
    assert list(path.parent.iterdir()) == [path]


def test_a_new_process_predicts_the_same(idata, path):
    DATA.to_pickle(path.with_name("rows.pickle"))
    script = (
        "import pandas as pd, grasp_numpyro as grasp;"
        "grasp.predict(grasp.load('fit.nc'), pd.read_pickle('rows.pickle')).to_pickle('out.pickle')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=path.parent, check=True)
    pd.testing.assert_frame_equal(pd.read_pickle(path.with_name("out.pickle")), grasp.predict(idata, DATA))


@pytest.mark.versions
def test_arviz_reads_our_file_and_we_read_its_copy(idata, path):
    opened = az.from_netcdf(str(path))
    assert len(az.summary(opened, var_names=["beta"])) == 6
    opened.to_netcdf(str(path.with_name("copy.nc")), engine="h5netcdf")
    idata.to_netcdf(str(path.with_name("direct.nc")), engine="h5netcdf")
    for name in ("copy.nc", "direct.nc"):
        assert read_record(grasp.load(path.with_name(name))) == read_record(idata)


@pytest.mark.versions
def test_what_the_user_added_is_kept(idata, tmp_path):
    extra = xr.Dataset({"score": ("case", [0.5, 1.5])}, {"case": np.array([1, "b"], dtype=object)})
    extended = assemble({"posterior": group(idata, "posterior"), "notes": extra})
    extended.attrs["study"] = "pilot"
    grasp.save(extended, tmp_path / "fit.nc")
    loaded = grasp.load(tmp_path / "fit.nc")
    assert loaded.attrs == {"study": "pilot"}
    assert group(loaded, "notes")["score"].to_series().to_dict() == {"1": 0.5, "b": 1.5}


@pytest.mark.parametrize("keep", [0, 5, 60, 3000, -1])
@pytest.mark.versions
def test_a_file_that_is_cut_short(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match="cut short"):
        grasp.load(path)


def test_a_flipped_bit_in_the_draws_is_noticed(idata, path):
    content = bytearray(path.read_bytes())
    content[content.index(group(idata, "posterior")["beta"].to_numpy()[1, 7, 2].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        grasp.load(path)


def test_files_that_are_not_ours(tmp_path):
    DATA.to_csv(tmp_path / "table.csv")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps({"posterior": 1}))
    xr.Dataset({"mu": ("draw", [1.0])}).to_netcdf(tmp_path / "other.nc", group="posterior", engine="h5netcdf")
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["values"] = np.eye(3)
    for other in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a file that grasp_numpyro saved"):
            grasp.load(other)
    with pytest.raises(FileNotFoundError):
        grasp.load(tmp_path / "absent.nc")


def test_a_newer_format(path):
    edit_record(path, lambda text: json.dumps(json.loads(text) | {"format_version": 3}))
    with pytest.raises(ValueError, match=r"version 3, which is newer.*Upgrade"):
        grasp.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["grasp_numpyro_format"] = 4
    with pytest.raises(ValueError, match=r"version 4, which is newer.*Upgrade"):
        grasp.load(path)


@pytest.mark.versions
def test_a_failed_save_leaves_the_old_file_whole(idata, path):
    before = path.read_bytes()
    unstorable = assemble(
        {"posterior": group(idata, "posterior"), "notes": xr.Dataset({"x": 1}, attrs={"by": object()})}
    )
    with pytest.raises(TypeError):
        grasp.save(unstorable, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and permissions")
def test_saving_over_a_file_keeps_its_permissions_and_links(idata, path):
    path.chmod(0o600)
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    grasp.save(idata, link)
    assert link.is_symlink() and os.stat(path).st_mode & 0o777 == 0o600


def test_mistaken_arguments(idata, tmp_path):
    with pytest.raises(TypeError, match=r"save\(idata, path\)"):
        grasp.save(tmp_path / "fit.nc", idata)
    with pytest.raises(TypeError, match="result of fit"):
        grasp.save(DATA, tmp_path / "fit.nc")
    with pytest.raises(IsADirectoryError):
        grasp.save(idata, tmp_path)
    with pytest.raises(FileNotFoundError, match="folder"):
        grasp.save(idata, tmp_path / "absent" / "fit.nc")


def test_a_function_of_the_callers_runs_only_when_the_file_is_trusted(tmp_path):
    calls = []

    def halve(values):
        calls.append(len(values))
        return values / 2

    fitted = grasp.fit_formula("y ~ région + h + halve(z)", DATA, **QUICK)
    expected = grasp.predict(fitted, DATA)
    with pytest.warns(UserWarning, match=r"halve.*trusted=True"):
        grasp.save(fitted, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(grasp.predict(fitted, DATA), expected)

    calls.clear()
    loaded = grasp.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="trusted"):
        grasp.predict(loaded, DATA)
    assert calls == []
    pd.testing.assert_frame_equal(grasp.predict(loaded, DATA, trusted=True), expected)


def test_code_that_a_stranger_put_in_the_formula_is_not_run(path):
    marker = path.with_name("marker")

    def plant(text):
        record = json.loads(text)
        record["formula"]["factors"][-1]["expression"]["code"] = f"open({str(marker)!r}, 'w').write('x')"
        return json.dumps(record)

    edit_record(path, plant)
    with pytest.raises(ValueError, match="trusted"):
        grasp.predict(grasp.load(path), DATA)
    assert not marker.exists()


def test_there_is_a_kept_file_from_each_arviz():
    assert {"format1_arviz0.nc", "format1_arviz1.nc"} <= {file.name for file in SAVED}
    written = (json.loads(file.read_text("utf-8")) for file in SAVED[0].parent.glob("0.4.0/*.json"))
    assert {each["arviz"][0] for each in written if "arviz" in each} == {"0", "1"}


@pytest.mark.parametrize("file", SAVED, ids=lambda file: file.stem)
def test_a_kept_file_still_predicts_what_it_did_and_resumes(file):
    loaded = grasp.load(file)
    expected = group(loaded, "example").to_dataframe()
    found = grasp.predict(loaded, expected)
    np.testing.assert_allclose(found, expected[list(found)], rtol=1e-9)

    with pytest.warns(UserWarning, match="cannot extend 'example'") as caught:
        longer = grasp.resume(loaded, num_samples=400, progress_bar=False)
    assert not any("warm up afresh" in str(warning.message) for warning in caught)
    old = group(loaded, "posterior").sizes["draw"]
    new = grasp.predict_draws(longer, expected).isel(draw=slice(old, None)).mean(("chain", "draw"))
    assert (np.abs(new.to_numpy() - expected["mean"]) < expected["sd"]).all()
