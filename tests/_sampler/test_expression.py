"""What the engine computes from a translated function is what JAX computes from the function."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees, chain_sampler, float64, small_data  # noqa: F401
from invariance import groups_of
from jax import lax
from jax.scipy.special import digamma
from oracle import Hierarchy, Level, gaussian_posterior
from problems import make_problem
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._model.hyperpriors import Distribution
from grasp_numpyro._running.chain import Chain
from grasp_numpyro._sampler import native
from grasp_numpyro._sampler.expression import UnsupportedOperationError, translate

pytestmark = pytest.mark.engine


def in_engine(function, x):
    return native.call_on_host("evaluate", translate(function, 1), {"x": x}, {"values": x})["values"]


HYPERPRIORS = {
    "beta": lambda: dist.Beta(0.7, 2.0),
    "chi2": lambda: dist.Chi2(3.0),
    "exponential": lambda: dist.Exponential(2.0),
    "folded_t": lambda: dist.FoldedDistribution(dist.StudentT(3.0, 0.5, 2.0)),
    "gamma": lambda: dist.Gamma(0.01, 0.01),
    "gompertz": lambda: dist.Gompertz(0.5, 0.01),
    "half_normal": lambda: dist.HalfNormal(2.0),
    "inverse_gamma": lambda: dist.InverseGamma(2.0, 3.0),
    "kumaraswamy": lambda: dist.Kumaraswamy(2.0, 0.5),
    "log_normal": lambda: dist.LogNormal(-1.0, 2.0),
    "log_uniform": lambda: dist.LogUniform(0.01, 10.0),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.3, 0.7])), dist.Gamma(jnp.array([0.5, 4.0]), 2.0)
    ),
    "pareto": lambda: dist.Pareto(0.1, 1.5),
    "truncated_cauchy": lambda: dist.TruncatedCauchy(0.0, 1.0, low=0.1, high=5.0),
    "truncated_normal": lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0),
    "uniform": lambda: dist.Uniform(0.1, 2.0),
    "weibull": lambda: dist.Weibull(2.0, 0.7),
}


@pytest.mark.parametrize("name", HYPERPRIORS)
def test_hyperprior(name):
    prior = Distribution.of(HYPERPRIORS[name]())
    t = np.linspace(*np.clip(prior.log_bounds, -30, 8), 203)[1:-1]
    np.testing.assert_allclose(in_engine(prior.log_kernel, t), prior.log_kernel(t), rtol=1e-11, atol=1e-11)


ARGUMENTS = np.array([-np.inf, -40, -2.5, -1, -0.3, 0, 1e-12, 0.3, 1, 2.5, 40, np.inf, np.nan])
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}


def instruction(name):
    if name == "select_n":
        return lambda x: jnp.where(x > 0, x, 7.0)
    if name in COMPARISONS | {"add", "sub", "mul", "div", "max", "min", "pow"}:
        return lambda x: getattr(lax, name)(jnp.abs(x), 2.5 * jnp.ones_like(x)).astype(float)
    return lambda x: getattr(lax, name)(jnp.abs(x) if name == "lgamma" else x).astype(float)


@pytest.mark.parametrize("name", native.engine().instructions.split())
def test_instruction(name):
    function = instruction(name)
    np.testing.assert_allclose(in_engine(function, ARGUMENTS), function(ARGUMENTS), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (digamma, "digamma"),
        (lambda x: x.astype(int) / 2, "on int64"),
        (lambda x: jnp.sum(x * jnp.arange(2000.0)), "more than"),
    ],
)
def test_what_cannot_be_translated_is_named(function, message):
    with pytest.raises(UnsupportedOperationError, match=message):
        translate(function, 1)


class GammaByDigamma(dist.Gamma):
    """ψ(x + 2) − ψ(x + 1) = 1/(x + 1), so this is the gamma distribution."""

    def log_prob(self, value):
        return super().log_prob(value) + digamma(value + 2) - digamma(value + 1) - 1 / (value + 1)


@pytest.mark.slow
@pytest.mark.ci
def test_a_hyperprior_that_cannot_be_translated_gets_the_update_of_the_paper():
    X, eta, rng = small_data()
    y, reference = eta + rng.normal(size=len(X)), stats.gamma(2, scale=1 / 3)
    hierarchy = Hierarchy(Level(a=reference, per_group=True), tau=reference)
    prior = grasp.GRASP(a_local=GammaByDigamma(2.0, 3.0), tau=GammaByDigamma(2.0, 3.0))
    problem = make_problem(X, y, groups_of(hierarchy), prior)
    assert_agrees(chain_sampler(problem, "auto", draws=20_000), partial(gaussian_posterior, X, y, hierarchy))
    assert "a_local by the paper's update alone" in Chain(problem, "auto", 500).algorithm()["moves"]
