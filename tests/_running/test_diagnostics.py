import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from grasp_numpyro._base.warnings import ConvergenceWarning
from grasp_numpyro._running.diagnostics import warn_if_unmixed, worst_mixing
from grasp_numpyro._running.mixing import rhat_and_ess


def awkward_draws(chains, length):
    """Columns with many kinds of autocorrelation, ties, heavy tails, and chains that disagree."""
    rng = np.random.default_rng(length)
    columns = [
        lfilter([1], [1, -phi], rng.normal(size=(chains, length)))
        for phi in (-0.95, -0.5, 0, 0, 0, 0.3, 0.9, 0.999)
    ]
    index = np.arange(chains)[:, None]
    columns += [
        columns[6].round(),
        np.repeat(rng.normal(size=(chains, length)), 3, axis=1)[:, :length],
        rng.standard_cauchy((chains, length)),
        columns[2] + index,
        columns[3] * 3.0**index,
        1e9 + columns[5],
        # Values that differ only in their last bits, and zeros of both signs.
        -1 - 1e-13 * columns[6],
        np.sign(columns[4]) * np.exp(60 * columns[5]),
        np.copysign(columns[2].round(), columns[3]),
        np.where(columns[3] > 1.5, np.inf, columns[6]),
    ]
    return np.stack(columns, axis=-1)


def dataset(**variables):
    dims = {name: ("chain", "draw", "coef")[: values.ndim] for name, values in variables.items()}
    data = xr.Dataset({name: (dims[name], values) for name, values in variables.items()})
    return data.assign_coords(coef=["age", "dose", "site"]) if "coef" in data.dims else data


def messages(*args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_if_unmixed(*args, **kwargs)
    assert all(each.category is ConvergenceWarning for each in caught)
    return [str(each.message) for each in caught]


@pytest.fixture
def mixed():
    rng = np.random.default_rng(0)
    return dataset(tau=rng.normal(size=(4, 1000)), beta=rng.normal(size=(4, 1000, 3)))


@pytest.mark.parametrize(
    ("chains", "length"), [(4, 2500), (2, 301), (3, 40), (4, 11), (2, 8), (4, 5), (1, 200)]
)
def test_rhat_and_ess_are_those_of_arviz(chains, length):
    draws = awkward_draws(chains, length)
    data = xr.Dataset({"x": (("chain", "draw", "column"), draws)})
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(ess, az.ess(data, method="bulk")["x"], rtol=1e-9)
    if chains > 1:
        np.testing.assert_allclose(rhat, az.rhat(data, method="rank")["x"], rtol=1e-9)


def test_the_shape_of_a_variable_is_kept_and_the_draws_are_not_changed():
    draws = awkward_draws(2, 50).reshape(2, 50, 2, 9)
    before = draws.copy()
    rhat, ess = rhat_and_ess(draws)
    assert rhat.shape == ess.shape == (2, 9)
    assert ess[1, 3] == pytest.approx(rhat_and_ess(draws[:, :, 1, 3])[1])
    np.testing.assert_array_equal(draws, before)


@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_a_constant_or_a_nan_has_no_diagnostics_and_leaves_its_neighbours_alone(mixed, nan):
    draws = mixed["beta"].to_numpy().copy()
    draws[:, :, 0], draws[1, 5, 1] = 0, nan
    rhat, ess = rhat_and_ess(draws)
    assert np.isnan([rhat[:2], ess[:2]]).all()
    assert worst_mixing({"beta": draws}) == pytest.approx(tuple(map(float, rhat_and_ess(draws[:, :, 2]))))


def test_mixed_chains_get_no_warning_even_with_a_constant_coefficient(mixed):
    mixed["beta"][:, :, 0] = 0
    assert messages(mixed, dataset(diverging=np.zeros((4, 1000), bool))) == []


def test_the_warning_names_the_worst_variables_first_and_what_to_change(mixed):
    mixed["beta"][0, :, 1] += 5
    mixed["tau"][0] += 0.5
    (message,) = messages(mixed, sampler="paper")
    assert "2 of 4 variables" in message
    assert message.index("beta[dose] (R-hat 1.5") < message.index("tau (R-hat 1.0")
    assert "num_samples" in message and "resume" in message and "sampler='auto'" in message


def test_chains_that_never_move_are_reported(mixed):
    mixed["tau"][:] = np.arange(4.0)[:, None]
    assert "tau (R-hat" in messages(mixed)[0]


def test_a_single_chain_that_drifts_is_reported():
    drifting = np.random.default_rng(0).normal(size=(1, 4000)) + np.linspace(0, 2, 4000)
    # The halves differ by 1 and have variance 1 + 1/12, so R-hat is near 1.21.
    assert "tau (R-hat 1.2" in messages(dataset(tau=drifting))[0]


def test_the_target_replaces_the_usual_least_ess(mixed):
    (message,) = messages(mixed, target_ess=10_000)
    assert "below 10,000" in message and "max_samples" in message


def test_too_few_draws_to_diagnose(mixed):
    assert "cannot be computed" in messages(mixed.isel(draw=slice(3)))[0]


def test_draws_that_are_not_finite(mixed):
    mixed["tau"][2, 7] = np.nan
    assert "tau are NaN or infinite" in messages(mixed)[0]


@pytest.mark.parametrize(("flag", "words"), [("diverging", "NUTS diverged"), ("saturated", "float64")])
def test_flags_of_the_sampler_are_counted(mixed, flag, words):
    flags = np.zeros((4, 1000), bool)
    flags[1, :3] = True
    (message,) = messages(mixed, dataset(**{flag: flags}))
    assert words in message and "3 of 4,000 draws" in message
