"""The package works whatever JAX's settings are, and does not hang after a fork."""

import multiprocessing
import sys
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from faults import assert_passes_in_a_new_process
from formula_data import QUICK, frame
from house_data import BETA, GROUPS, house_data, quick_fit
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, HMCGibbs
from numpyro.infer.util import log_density

import grasp_numpyro as grasp

X, Y = house_data()
STRICT = {
    "jax_default_prng_impl": "rbg",
    "jax_legacy_prng_key": "error",
    "jax_numpy_rank_promotion": "raise",
}
# The rest are not for composed models, whose loop is NumPyro's own.
STRICTEST = STRICT | {
    "jax_numpy_dtype_promotion": "strict",
    "jax_threefry_partitionable": False,
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_check_tracer_leaks": True,
    "jax_disable_jit": True,
}


@contextmanager
def configured(settings):
    """Set them for all threads, as environment variables do."""
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.versions
def test_a_fit_has_the_same_draws_under_other_settings(request):
    expected = quick_fit(X, Y).posterior["beta"]
    request.getfixturevalue("own_programs")
    with configured(STRICTEST):
        part = quick_fit(X, Y, num_samples=400)
        np.testing.assert_array_equal(grasp.resume(part, num_samples=100).posterior["beta"], expected)


@pytest.mark.slow
@pytest.mark.ci
def test_prediction_and_prior_draws_are_the_same_under_other_settings():
    def results():
        idata = grasp.fit_formula("y ~ g + h + x", frame(), **QUICK)
        priors = {"sigma_prior": dist.HalfNormal(1.0), "intercept_prior": dist.Normal(0.0, 1.0)}
        return [
            grasp.predict(idata, frame().assign(g="unseen"), new_levels="prior").to_numpy(),
            grasp.posterior_correlation(idata).to_numpy(),
            grasp.prior_predictive(X, groups=GROUPS, num_samples=5, **priors).prior["beta"].to_numpy(),
            grasp.prior_correlation(grasp.GRASP(), draws=5),
        ]

    with configured(STRICTEST):
        found = results()
    np.testing.assert_equal(found, results())


def composed(X, y=None):
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    mean = grasp.linear_term("x", X, GROUPS, scale=sigma, standardize_by=X)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(grasp.ShrinkageGibbs, marks=pytest.mark.ci),
        lambda model: HMCGibbs(NUTS(model), *grasp.gibbs_updates(model, X, Y - Y.mean())),
    ],
    ids=["ShrinkageGibbs", "gibbs_updates"],
)
def test_a_composed_model_runs_under_other_settings(kernel):
    with configured(STRICT), jax.enable_x64(True):
        mcmc = MCMC(kernel(composed), num_warmup=100, num_samples=200, progress_bar=False)
        mcmc.run(jax.random.key(0), X, Y - Y.mean())
        idata = grasp.to_inference_data(mcmc, X, Y - Y.mean())
    np.testing.assert_allclose(grasp.summary(idata).coefficients["mean"], BETA, atol=0.25)


@pytest.mark.versions
def test_the_statements_and_distributions_broadcast_under_other_settings():
    def model():
        with numpyro.plate("site", 2):
            grasp.linear_term("x", X, GROUPS, grasp.GRASP(a_local=[1, 2, 3]), standardize_by=X)
            numpyro.sample("scale", grasp.BetaPrime(jnp.ones(3), 2.0).to_event(1))

    def density(key):
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        draws = {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}
        return jax.grad(lambda z: log_density(model, (), {}, z)[0])(draws)

    with configured(STRICT):
        assert jax.eval_shape(density, jax.random.key(0))["x.log_lambda"].shape == (2, 6)


def fit_briefly(options):
    return quick_fit(X, Y, **options).posterior["beta"].to_numpy()


def predict(idata):
    return grasp.predict(idata, X).to_numpy()


def fork_before_and_after_a_fit():
    def in_worker(function, *arguments):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply_async(function, arguments).get(timeout=300)

    found, idata = in_worker(fit_briefly, {}), quick_fit(X, Y)
    np.testing.assert_array_equal(found, idata.posterior["beta"])
    for options in ({}, {"prior": grasp.Ridge(), "family": "laplace"}):
        with pytest.raises(RuntimeError, match=r"forked.*spawn"):
            in_worker(fit_briefly, options)
    for function, argument in ((grasp.resume, idata), (grasp.posterior_correlation, idata)):
        with pytest.raises(RuntimeError, match=r"forked.*spawn"):
            in_worker(function, argument)
    np.testing.assert_array_equal(in_worker(predict, idata), predict(idata))


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.versions
def test_a_forked_worker_gives_a_result_or_says_to_use_spawn():
    assert_passes_in_a_new_process(fork_before_and_after_a_fit)
