"""The example studies: their quick modes, resuming, executors and their own estimators."""

from concurrent.futures import ThreadPoolExecutor

import _study
import numpy as np
import overlapping_groups
import pandas as pd
import pytest
import real_data_study
import simulation_study

import grasp_numpyro as grasp

TASKS = [{"k": k} for k in range(5)]


def square(k):
    return {"square": k * k}


def test_a_stopped_study_computes_only_what_is_missing(tmp_path):
    path, seen = tmp_path / "results.jsonl", []
    _study.run_tasks(square, TASKS[:3], path)
    path.write_bytes(path.read_bytes()[:-9])
    for _ in range(2):
        results = _study.run_tasks(lambda k: seen.append(k) or square(k), TASKS, path)
    assert seen == [2, 3, 4]
    assert results["square"].tolist() == [0, 1, 4, 9, 16]


def test_an_executor_gives_the_same_table(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        pooled = _study.run_tasks(square, TASKS, tmp_path / "pooled", pool)
    pd.testing.assert_frame_equal(pooled, _study.run_tasks(square, TASKS, tmp_path / "plain"))


def test_a_foreign_file_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(SystemExit, match="another --output"):
        _study.run_tasks(square, TASKS, path)
    assert path.read_text() == "mine"


def test_the_monte_carlo_variance_allows_for_autocorrelation():
    doubled = np.random.default_rng(0).normal(size=(200, 1000)).repeat(2, axis=0)
    estimates = _study.monte_carlo_variance(doubled)
    assert estimates.mean() == pytest.approx(1 / 200, abs=4 * estimates.std() / np.sqrt(1000))


def test_least_squares_reproduces_its_exact_error_and_coverage(tmp_path):
    arguments = [
        "--designs",
        "distributed",
        "--snrs",
        "1",
        "--methods",
        "OLS",
        "--output",
        str(tmp_path / "out"),
    ]
    results = simulation_study.main(arguments)
    errors, coverage = results["z0"] + results["nz0"], results["z0_coverage"]
    assert errors.mean() == pytest.approx(23.30, abs=4 * errors.sem())  # σ² tr(Σ⁻¹) / (n − p − 2)
    assert coverage.mean() == pytest.approx(0.95, abs=4 * coverage.sem())


@pytest.mark.parametrize(
    "methods", [["GRASP"], pytest.param(simulation_study.METHODS[1:], marks=pytest.mark.slow)]
)
def test_the_quick_simulation_study(methods, tmp_path, capsys):
    results = simulation_study.main(
        ["--quick", "--output", str(tmp_path / "out"), "--methods", "OLS", *methods]
    )
    errors = results.assign(error=results["z0"] + results["nz0"]).groupby(["method", "snr"])["error"].mean()
    for method in methods:
        assert (errors[method] < errors["OLS"]).all()
    assert "| 0.2 | GRASP |" in capsys.readouterr().out


@pytest.fixture
def data_folder(tmp_path, monkeypatch):
    """Made-up tables with the layout of the real ones. The noise variance is 1."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(72, 51))
    crisis = pd.DataFrame(np.column_stack([5 * X[:, 0] + rng.normal(size=72), X]))
    crisis.to_csv(tmp_path / "crisis2008.csv", index=False)
    factors = ("region", "age", "gender", "raceethnicity", "period")
    trust = pd.DataFrame({name: rng.choice(["NA", "b", "c"], 300) for name in factors})
    trust[["cli", "hh_cmnty_cli"]] = rng.uniform(size=(300, 2))
    trust["trust_experts"] = 10.0 * (trust["gender"] == "NA") + rng.normal(size=300)
    trust.to_csv(tmp_path / "trust_experts.csv", index=False)
    monkeypatch.setenv("GRASP_DATA_DIR", str(tmp_path))
    return tmp_path


def test_the_trust_design_keeps_every_row_and_level(data_folder):
    X, y, groups = real_data_study.load("trust")
    assert len(X) == len(y) == 300
    assert np.bincount(groups).tolist() == [3] * 5 + [10] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "subset", [pytest.param(["--data", "crisis", "--methods", "GRASP"], marks=pytest.mark.ci), []]
)
def test_the_quick_real_data_study(subset, data_folder):
    results = real_data_study.main(["--quick", "--output", str(data_folder / "out"), *subset])
    assert results.filter(["error", "min"]).max(axis=None) < 12  # the mean alone would score over 20
    assert results["coverage"].mean() > 0.8


def test_missing_data_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("GRASP_DATA_DIR", str(tmp_path))
    with pytest.raises(SystemExit, match=r"crisis2008\.csv is missing"):
        real_data_study.load("crisis")


@pytest.mark.slow
def test_the_sparse_group_lasso_solves_the_problem_on_the_full_rows():
    from _sparse_group_lasso import L1_SHARE, path

    data, penalty = grasp.simulate("distributed", snr=2), 0.2
    [(intercept, beta)] = path(data.X, data.y, data.groups, np.array([penalty]))
    sd = data.X.std(axis=0)
    pull = (data.X / sd).T @ (data.y - intercept - data.X @ beta) / len(data.y) / penalty
    # At the optimum, each group's soft-thresholded pull points along its coefficients, or is too weak.
    pulls = (np.sign(pull) * np.maximum(np.abs(pull) - L1_SHARE, 0)).reshape(5, 10) / (1 - L1_SHARE) / 10**0.5
    w = (beta * sd).reshape(5, 10)
    active = w.any(axis=1)
    assert active[0] and not active.all()
    np.testing.assert_allclose(
        pulls[active], w[active] / np.linalg.norm(w[active], axis=1)[:, None], atol=0.01
    )
    assert (np.linalg.norm(pulls[~active], axis=1) <= 1).all()


@pytest.mark.slow
def test_each_overlap_beats_both_partitions_on_data_of_its_kind(tmp_path):
    results = overlapping_groups.main(
        ["--replicates", "8", "--draws", "400", "--output", str(tmp_path / "out")]
    )
    errors = results.groupby(["kind", "grouping"])["error"].mean()
    assert errors["crossed"].idxmin() == "product"
    assert errors["union"].idxmin() == "latent"
