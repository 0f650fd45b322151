"""The README's first command and its examples run as they stand, and print what it shows."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import quickstart

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::grasp_numpyro.ConvergenceWarning")]

NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def blocks(language):
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", readme, re.DOTALL)


def test_the_quickstart_finds_the_known_predictors_on_one_screen(capsys, tmp_path):
    quickstart.main(tmp_path / "plot.png")
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) <= 45 and max(map(len, printed.splitlines()[:-1])) <= 110
    assert set(re.findall(r"^s\((\w+)\)", printed, re.MULTILINE)[:2]) == {"bmi", "triglycerides"}
    error, baseline = map(float, re.search(r"RMSE is (\S+) \(predicting the mean: (\S+)\)", printed).groups())
    assert error < 0.9 * baseline
    assert plt.imread(tmp_path / "plot.png").std() > 0


@pytest.mark.ci
def test_the_first_example_prints_what_the_readme_shows(capsys):
    exec(blocks("python")[0], {})
    plt.close("all")
    lines = zip(capsys.readouterr().out.splitlines(), blocks("text")[0].splitlines(), strict=True)
    for printed, shown in lines:
        assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
        # Another processor gives other draws. A row's last number may be an ESS, which varies most.
        found, expected = (np.array(NUMBER.findall(line)[:-1], float) for line in (printed, shown))
        np.testing.assert_allclose(found, expected, rtol=0.1, atol=0.06)


def test_the_composed_example_goes_on_from_the_first():
    names, had_x64 = {}, jax.config.jax_enable_x64
    try:
        for block in blocks("python"):
            exec(block, names)
    finally:
        jax.config.update("jax_enable_x64", had_x64)
        plt.close("all")
    bmi = np.asarray(names["mcmc"].get_samples()["effects.beta"])[:, 2]
    assert abs(bmi.mean() - 0.32) < 2 * bmi.std() < 0.1  # least squares gives 0.32
