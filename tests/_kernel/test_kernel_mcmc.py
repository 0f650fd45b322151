"""A composed model with the rest of NumPyro. Ridge and the paper's sweep keep the programs small."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from agreement import assert_agrees, float64, small_data  # noqa: F401
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, DiscreteHMCGibbs, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from oracle import Hierarchy, general_posterior
from scipy import stats

import grasp_numpyro as grasp

X, _, RNG = small_data(100)
BETA = np.array([2.0, -1.0, 0.0, 1.0])
Y = 1 + X @ BETA + 0.5 * RNG.normal(size=100)
RIDGE = grasp.Ridge()


def model(X, y=None, *, sigma=None, prior=RIDGE):
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0)) if sigma is None else sigma
    eta = grasp.linear_term("g", X, list("aabb"), prior, scale=sigma)
    mean = numpyro.deterministic("mean", numpyro.sample("level", dist.Normal(0.0, 5.0)) + eta)
    with numpyro.plate("row", len(X)):
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def sampler(model=model, inner_kernel=None, **options):
    kernel = grasp.ShrinkageGibbs(model, inner_kernel, sampler="paper")
    return MCMC(kernel, **{"num_warmup": 200, "num_samples": 600, "progress_bar": False} | options)


def assert_near_least_squares(beta, X=X, y=Y):
    """The effects are many standard errors from 0 or at 0, so shrinkage moves none by as much as one."""
    table = np.column_stack([X, np.ones(len(X))])
    error = 0.5 * np.sqrt(np.diag(np.linalg.inv(table.T @ table)))[:4]
    np.testing.assert_array_less(abs(np.mean(beta, axis=0) - np.linalg.lstsq(table, y)[0][:4]), 1.5 * error)
    np.testing.assert_array_less(np.std(beta, axis=0), 1.5 * error)


@pytest.fixture(scope="module")
def run():
    mcmc = sampler(num_chains=2, chain_method="vectorized", thinning=3)
    mcmc.run(jax.random.key(0), X, Y, extra_fields=("shape_acceptance", "saturated", "hmc_state.num_steps"))
    return mcmc


def test_vectorized_chains_with_thinning_and_extra_fields(run):
    beta = run.get_samples(group_by_chain=True)["g.beta"]
    assert beta.shape == (2, 200, 4)
    assert not np.isin(beta[0], beta[1]).any()
    assert_near_least_squares(np.concatenate(beta))
    fields = run.get_extra_fields()
    assert fields["hmc_state.num_steps"].min() >= 1
    assert not fields["saturated"].any()
    assert fields["diverging"].shape == (400,)


def test_print_summary(run, capsys):
    run.print_summary()
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("g.beta[3]", "sigma", "Number of divergences"))


def test_deterministic_sites_predictive_and_log_likelihood(run):
    draws = {name: np.asarray(values) for name, values in run.get_samples().items()}
    np.testing.assert_allclose(draws["mean"], draws["level"][:, None] + draws["g.beta"] @ X.T)
    expected = stats.norm.logpdf(Y, draws["mean"], draws["sigma"][:, None])
    np.testing.assert_allclose(log_likelihood(model, draws, X, Y)["y"], expected)
    new = Predictive(model, draws)(jax.random.key(1), 3 * X[:7])
    np.testing.assert_allclose(new["mean"], draws["level"][:, None] + 3 * draws["g.beta"] @ X[:7].T)
    assert stats.kstest(np.ravel((new["y"] - new["mean"]) / draws["sigma"][:, None]), "norm").pvalue > 1e-4


def test_arviz_reads_the_run(run):
    import arviz as az

    idata = az.from_numpyro(run)
    np.testing.assert_array_equal(idata.posterior["g.beta"], run.get_samples(group_by_chain=True)["g.beta"])
    assert "diverging" in idata.sample_stats
    assert az.rhat(idata)["sigma"] < 1.05


@pytest.mark.parametrize("jit_model_args", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_going_on_from_the_last_state_with_other_data(jit_model_args):
    mcmc = sampler(partial(model, sigma=0.5), jit_model_args=jit_model_args)
    mcmc.warmup(jax.random.key(0), X, Y)
    mcmc.run(jax.random.key(1), X, Y)
    assert_near_least_squares(mcmc.get_samples()["g.beta"])
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, 2 * X[:, ::-1], -Y)
    assert_near_least_squares(mcmc.get_samples()["g.beta"][1:], 2 * X[:, ::-1], -Y)
    assert mcmc.last_state.i == 200 + 2 * 600


@pytest.mark.slow
def test_sequential_chains_with_a_progress_bar_an_old_key_and_starting_values():
    mcmc = sampler(num_chains=2, chain_method="sequential", progress_bar=True)
    mcmc.run(jax.random.PRNGKey(0), X, Y, init_params={"sigma": np.zeros(2), "g.tau": np.ones(2)})
    assert_near_least_squares(mcmc.get_samples()["g.beta"])


@pytest.mark.slow
def test_parallel_chains():
    """JAX counts its devices once, so this needs a process of its own."""
    program = """
import jax, numpyro
numpyro.set_host_device_count(2)
numpyro.enable_x64()
from test_kernel_mcmc import X, Y, assert_near_least_squares, sampler
mcmc = sampler(num_chains=2, chain_method="parallel")
mcmc.run(jax.random.key(0), X, Y)
assert mcmc.chain_method == "parallel"
assert_near_least_squares(mcmc.get_samples()["g.beta"])
"""
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | paths)


@pytest.mark.slow
def test_discrete_sites_go_to_the_inner_kernel():
    def switched():
        on = numpyro.sample("on", dist.Bernoulli(0.5))
        eta = grasp.linear_term("g", X, prior=RIDGE) + 0.05 * on
        numpyro.sample("y", dist.Normal(eta + numpyro.sample("u", dist.Laplace(1.0, 0.01)), 0.5), obs=Y)

    mcmc = sampler(switched, DiscreteHMCGibbs(NUTS(switched)))
    mcmc.run(jax.random.key(0))
    assert_near_least_squares(mcmc.get_samples()["g.beta"])
    assert set(np.asarray(mcmc.get_samples()["on"])) == {0, 1}


@pytest.mark.slow
def test_plain_nuts():
    def sample(effort):
        mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000 * effort, progress_bar=False)
        mcmc.run(jax.random.key(effort), X, Y)
        return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}

    def log_density(draws):
        sigma, mean = np.exp(draws["log_sigma"]), draws["level"][:, None] + draws["g.beta"] @ X.T
        total = -np.sum((Y - mean) ** 2, axis=1) / (2 * sigma**2) - (len(Y) - 1) * draws["log_sigma"]
        return total - sigma**2 / 8 - draws["level"] ** 2 / 50

    terms, others = {"g.": Hierarchy(None, None)}, {"level": 0, "log_sigma": 0}
    assert_agrees(
        sample,
        partial(
            general_posterior, log_density, terms, others, log_scale=lambda draws: draws["log_sigma"][:, None]
        ),
    )


@pytest.mark.slow
def test_svi_with_an_autoguide_in_float32():
    # Copies, because JAX remembers that it has taken these very arrays as float64.
    full = partial(model, X.copy(), Y.copy(), prior=grasp.GRASP())
    with jax.enable_x64(False):
        guide = AutoNormal(full)
        result = SVI(full, guide, numpyro.optim.Adam(0.01), Trace_ELBO()).run(
            jax.random.key(0), 4000, progress_bar=False
        )
        point = handlers.trace(handlers.substitute(full, guide.median(result.params))).get_trace()
    assert np.isfinite(result.losses).all()
    np.testing.assert_allclose(point["g.beta"]["value"], BETA, atol=0.25)


def test_standardize_by_scales_the_prior_and_keeps_the_units_of_the_user():
    frame = pd.DataFrame(X * [1, 1000, 0.01, 0] + 5, columns=list("wxyz"))
    groups = {"first": ["w", "x"], "second": ["y", "z"]}
    values = {"g.tau": 2.0, "g.z": np.array([1.0, -1.0, 0.5, 3.0])}
    with handlers.trace() as sites, handlers.substitute(data=values):
        eta = grasp.linear_term("g", frame[:5], groups, RIDGE, standardize_by=frame)
    beta = np.r_[[2.0, -2.0, 1.0] / frame.to_numpy().std(axis=0)[:3], 0]
    np.testing.assert_allclose(sites["g.beta"]["value"], beta)
    np.testing.assert_allclose(eta, (frame[:5] - frame.mean()) @ beta)


def test_the_kernel_says_what_runs(run):
    assert run.sampler.algorithm == {"sweep": "paper", "solver": "tall", "moves": "conditional scales"}


def test_its_state_has_the_blocks_of_its_base_class(run):
    gibbs, inner = run.last_state.block_states
    assert inner is run.last_state.hmc_state
    assert gibbs.z is run.last_state.z


def test_its_blocks_name_their_sites_before_and_after_a_run(run):
    inner = NUTS(model)
    (gibbs, select), second = grasp.ShrinkageGibbs(model, inner).blocks
    assert second == (inner, None) and gibbs.model is model
    assert set(select(handlers.trace(handlers.seed(model, 0)).get_trace(X, Y))) == {"g.tau", "g.z"}
    assert set(run.sampler.blocks[0][1]) == {"g.tau", "g.z", "level"}


@pytest.mark.slow
@pytest.mark.ci
def test_precomputed_arrays_give_the_same_sweep():
    kernel = grasp.ShrinkageGibbs(model, sampler="paper")
    state = kernel.init(jax.random.key(0), 10, None, (X, Y), {})
    sweep = jax.jit(lambda X, known: kernel.sample(state, (X, Y), {}, precomputed=known).z["g.beta"])
    np.testing.assert_allclose(sweep(X, kernel.precompute((X, Y), {})), sweep(X, None), rtol=1e-9)
