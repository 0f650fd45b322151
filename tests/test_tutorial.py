"""The tutorial runs as it is written, converges, and finds what it says."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import grasp_numpyro as grasp


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("error::grasp_numpyro.ConvergenceWarning")
def test_the_findings():
    text, names = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    plt.close("all")

    def interval(fit, name, **options):
        return grasp.summary(names[fit], **options).effects.loc[name, ["median", "lower", "upper"]].tolist()

    # Each tolerance is the text's rounding and a few Monte Carlo errors.
    assert grasp.summary(names["wage_fit"]).groups.loc["education", "importance"] == pytest.approx(
        0.45, abs=0.01
    )
    assert interval("wage_fit", "education[5. Advanced Degree]") == pytest.approx(
        [0.43, 0.38, 0.47], abs=0.01
    )
    assert not {"race", "jobclass"} & set(names["sparse"].selected)
    assert interval("loan_fit", "Records[yes]", exponentiate=True) == pytest.approx(
        [0.16, 0.13, 0.2], abs=0.01
    )
    assert names["records"]["mean"].item() == pytest.approx(-0.29, abs=0.01)
    assert interval("cox_fit", "C(sex)[2]", exponentiate=True) == pytest.approx([0.63, 0.43, 1.0], abs=0.02)
    assert names["sex"]["mean"].item() == pytest.approx(0.15, abs=0.01)
