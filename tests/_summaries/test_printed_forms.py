"""What is shown by default, and with how many digits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from known_draws import around, result, with_draws

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(60, 3)), columns=["y", "age", "dose"])


def test_a_ratio_near_one_has_no_exponent():
    draws = around([2.6e-5, 0.5], sd=np.array([8e-6, 0.1]), sigma=None)
    idata = result(FRAME[["age", "dose"]], FRAME["y"] > 0, draws, family="bernoulli")
    assert " 1.00002" in (printed := repr(grasp.summary(idata, exponentiate=True))) and "e+00" not in printed


def test_the_coefficients_of_a_smooth_are_plotted_only_on_request():
    data, options, *_ = from_formula("y ~ s(age, k=4) + dose", FRAME)
    idata = with_draws(prepare(data, options), around(np.ones(4)))

    def rows(**options):
        return [label.get_text() for label in grasp.plot_coefficients(idata, **options).get_yticklabels()]

    assert rows() == ["dose"] and len(rows(groups="s(age, k=4)")) == 3
    plt.close("all")
