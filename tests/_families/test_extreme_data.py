"""Default fits of extreme data converge, and where the data are strong agree with maximum likelihood."""

from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._families import augmentation
from grasp_numpyro._running.chain import Chain

pytestmark = pytest.mark.slow
must_converge = pytest.mark.filterwarnings("error::grasp_numpyro.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5000, 6))
ETA = X @ [0.5, -0.3, 0.2, 0, 0, 0]
DESIGN, STRONG = sm.add_constant(X[:300]), ETA[:300]
RARE = np.isin(np.arange(5000), RNG.choice(5000, 5, replace=False, p=np.exp(2 * ETA) / np.exp(2 * ETA).sum()))
OPTIONS = {"groups": list("aabbcc"), "progress_bar": False}


def poisson(mean):
    y = RNG.poisson(mean * np.exp(STRONG))
    return y, {"family": "poisson"}, sm.GLM(y, DESIGN, sm.families.Poisson())


def negative_binomial(mean):
    y = RNG.negative_binomial(200, 200 / (200 + mean * np.exp(STRONG)))
    return y, {"family": "negative_binomial"}, sm.GLM(y, DESIGN, sm.families.NegativeBinomial(alpha=1 / 200))


def binomial(trials):
    y = RNG.binomial(trials, expit(STRONG - 1))
    reference = sm.GLM(np.column_stack([y, trials - y]), DESIGN, sm.families.Binomial())
    return y, {"family": "binomial", "trials": trials}, reference


def weighted():
    y, weights = RNG.binomial(1, expit(STRONG)), 10 ** RNG.uniform(-6, 6, 300)
    return (
        y,
        {"family": "bernoulli", "weights": weights, "weight_type": "frequency"},
        sm.GLM(y, DESIGN, sm.families.Binomial(), freq_weights=weights),
    )


@pytest.mark.parametrize(
    ("y", "options", "reference"),
    [
        pytest.param(*poisson(1e5), id="poisson_1e5"),
        pytest.param(*poisson(1e6), id="poisson_1e6", marks=pytest.mark.ci),
        pytest.param(*negative_binomial(1e5), id="negative_binomial_1e5"),
        pytest.param(*negative_binomial(1e6), id="negative_binomial_1e6", marks=pytest.mark.ci),
        pytest.param(*binomial(10**6), id="binomial"),
        pytest.param(*weighted(), id="weights"),
    ],
)
@must_converge
def test_strong_data(y, options, reference):
    posterior, fitted = grasp.fit(X[:300], y, **options, **OPTIONS).posterior, reference.fit()
    draws = np.dstack([posterior["intercept"], posterior["beta"][..., :3]]).reshape(-1, 4)
    # The prior shrinks the three null coefficients, which moves the others by a part of a standard error.
    np.testing.assert_array_less(abs(draws.mean(axis=0) - fitted.params[:4]), fitted.bse[:4])
    np.testing.assert_allclose(draws.std(axis=0), fitted.bse[:4], rtol=0.25)


@pytest.mark.ci
@must_converge
def test_five_events():
    idata = grasp.fit(X, RARE, family="bernoulli", **OPTIONS)
    # Under a flat intercept the expected number of events is Gamma(5), as nearly as they are Poisson.
    events = grasp.predict_draws(idata.sel(draw=slice(None, None, 10))).sum("obs")
    assert float(events.mean()) == pytest.approx(5, abs=0.3)


@pytest.mark.ci
def test_a_checkpoint_in_which_rare_events_were_augmented_goes_on(tmp_path):
    """Releases before 0.3 augmented them."""
    run = {"num_warmup": 100, "num_samples": 200, "num_chains": 1, "checkpoint": tmp_path / "run"}
    advance = Chain.advance

    def until_stopped(chain, state, draws, thinning=1):
        calls.append(draws)
        if sum(calls) > 60:
            raise KeyboardInterrupt
        return advance(chain, state, draws, thinning)

    calls = []
    with (
        mock.patch.object(augmentation, "_LEAST_EVENT_RATE", 0),
        mock.patch.object(Chain, "advance", until_stopped),
        pytest.raises(KeyboardInterrupt),
    ):
        grasp.fit(X, RARE, family="bernoulli", **OPTIONS, **run)
    idata = grasp.fit(X, RARE, family="bernoulli", **OPTIONS, **run)
    assert idata.posterior.attrs["solver"] == "tall" and idata.posterior.sizes["draw"] == 200
    assert -12 < idata.posterior["intercept"].median() < -5
