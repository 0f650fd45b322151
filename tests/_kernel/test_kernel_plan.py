"""Which update each site gets, and what is refused. The models are only traced, never compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.sparse
from agreement import float64, small_data  # noqa: F401
from numpyro import handlers
from numpyro.infer import NUTS, SA
from numpyro.infer.reparam import LocScaleReparam

import grasp_numpyro as grasp

X, ETA, _ = small_data(12)
GROUPS, BINARY, KEY = list("aabb"), (ETA > 0).astype(int), jax.random.key(0)
TALL = "Gaussian (tall)"


def updates(model, *args, **options):
    # With a traced argument the kernel plans, and runs none of its checks.
    kernel = grasp.ShrinkageGibbs(lambda _: model(*args), **options)
    jax.eval_shape(lambda x: kernel.init(KEY, 10, None, (x,), {}), 0.0)
    return kernel.updates


def model_of(likelihood, y=ETA, design=X):
    """`likelihood(eta, sigma)` gives the distribution of y."""

    def model():
        sigma = numpyro.sample("sigma", dist.HalfNormal())
        eta = grasp.linear_term("g", design, GROUPS, scale=sigma)
        numpyro.sample("y", likelihood(eta, sigma), obs=y)

    return model


def latent(name, fn=None):
    return numpyro.sample(name, dist.Normal() if fn is None else fn)


def test_regression_is_all_closed_form():
    assert updates(lambda: grasp.regression(X, ETA, groups=list("aabb"), unpenalized=[3])) == {
        "sigma": "inverse gamma",
        **dict.fromkeys(["z", "unpenalized", "intercept"], TALL),
        **dict.fromkeys(["tau", "log_delta", "log_lambda"], "conditional"),
        **dict.fromkeys(["a_local", "b_local", "a_group", "b_group"], "gamma proposal"),
    }


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (model_of(lambda eta, s: dist.Normal(eta + jnp.exp(latent("u")), s * np.arange(1, 13))), TALL),
        (model_of(lambda eta, s: dist.Normal(eta, s).to_event(1).mask(True)), TALL),
        (model_of(dist.Normal, ETA[:3], X[:3]), "Gaussian (wide)"),
        (model_of(dist.Normal, ETA, scipy.sparse.csr_array(X)), "Gaussian (iterative)"),
        (model_of(lambda eta, s: dist.StudentT(4, eta, s)), "Gaussian (tall, gamma mixture)"),
        (model_of(lambda eta, s: dist.Bernoulli(logits=eta), BINARY), "Gaussian (tall, Pólya–Gamma)"),
        (model_of(lambda eta, s: dist.Binomial(500, logits=eta), BINARY), "NUTS"),
        (model_of(lambda eta, s: dist.Bernoulli(jax.scipy.stats.norm.cdf(eta)), BINARY), "NUTS"),
        (model_of(lambda eta, s: dist.Normal(jnp.clip(eta, -1e6, 1e6), s)), "NUTS"),
        (model_of(lambda eta, s: dist.Normal(eta + 1e-12 * eta**3, s)), "NUTS"),
        (model_of(lambda eta, s: dist.Normal(eta, s + 1e-9 * abs(eta))), "NUTS"),
        (model_of(lambda eta, s: dist.TruncatedNormal(eta, s, low=-1e3)), "NUTS"),
        (model_of(lambda eta, s: numpyro.factor("f", -jnp.sum(eta**4)) or dist.Normal(eta, s)), "NUTS"),
    ],
)
def test_the_coefficients_are_drawn_in_closed_form_only_where_that_is_exact(model, expected):
    found = updates(model)
    assert (found["g.z"], found["sigma"]) == (expected, "NUTS")
    assert (found["g.log_lambda"], found["g.a_local"]) == ("conditional", "gamma proposal")


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda eta: eta + latent("u"), TALL),
        (lambda eta: eta + latent("u", dist.Normal(latent("centre"), 1)), TALL),
        (lambda eta: eta * latent("u"), "NUTS"),
        (lambda eta: eta + latent("u") ** 2, "NUTS"),
        (lambda eta: eta + latent("u", dist.Cauchy()), "NUTS"),
    ],
)
def test_a_normal_site_joins_the_block_only_if_it_adds_to_the_mean(mean, expected):
    found = updates(model_of(lambda eta, sigma: dist.Normal(mean(eta), sigma)))
    assert (found["g.z"], found["u"]) == (TALL, expected)


def test_terms_that_multiply_are_not_drawn_together():
    found = updates(model_of(lambda eta, sigma: dist.Normal(eta * grasp.linear_term("h", X), sigma)))
    assert (found["g.z"], found["h.z"]) == (TALL, "NUTS")


def test_augmentation_can_be_refused():
    assert updates(model_of(dist.Laplace), augment=False)["g.z"] == "NUTS"


def test_scope_and_condition():
    model = handlers.condition(handlers.scope(model_of(dist.Normal), "left"), {"left/g.tau": 0.1})
    found = updates(model)
    assert found["left/g.z"] == TALL
    assert "left/g.tau" not in found


def test_a_term_that_cannot_have_gibbs_updates_goes_to_nuts_with_a_warning():
    model = model_of(lambda eta, sigma: dist.Normal(eta + grasp.linear_term("h", X), sigma))
    with pytest.warns(UserWarning, match="'h' cannot have Gibbs updates"):
        found = updates(handlers.condition(model, {"h.z": np.ones(4)}))
    assert (found["g.z"], found["h.log_lambda"]) == (TALL, "NUTS")


def subsampled():
    eta = grasp.linear_term("g", X)
    with numpyro.plate("row", 12, subsample_size=4) as index:
        numpyro.sample("y", dist.Normal(eta[index]), obs=jnp.asarray(ETA)[index])


def term_inside_the_plate_of_its_rows():
    with numpyro.plate("row", 12):
        numpyro.sample("y", dist.Normal(grasp.linear_term("g", X)), obs=ETA)


def scale_from_another_term():
    scale = jnp.exp(grasp.coefficients("h", 4))
    numpyro.sample("y", dist.Gumbel(grasp.linear_term("g", X, scale=scale)), obs=ETA)


def likelihood_that_reads_tau():
    with handlers.trace() as sites:
        eta = grasp.linear_term("g", X)
    numpyro.sample("y", dist.Normal(eta, sites["g.tau"]["value"]), obs=ETA)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: latent("u"), "no hierarchy"),
        (subsampled, "subsamples"),
        (term_inside_the_plate_of_its_rows, "inside a plate"),
        (likelihood_that_reads_tau, "g.tau"),
        (scale_from_another_term, "scale"),
        (model_of(lambda eta, s: dist.Normal(eta + latent("k", dist.Bernoulli(0.5)), s)), "discrete"),
        (handlers.scale(model_of(dist.Normal), 2.0), "masked or scaled"),
        (handlers.reparam(model_of(dist.Normal), {"g.z": LocScaleReparam(0)}), "reparametrised"),
    ],
)
def test_what_cannot_work_raises_at_init(model, message):
    with pytest.raises(ValueError, match=message):
        grasp.ShrinkageGibbs(model).init(KEY, 10, None, (), {})


def test_float32_is_refused_with_the_remedy():
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        grasp.ShrinkageGibbs(model_of(dist.Normal)).init(KEY, 10, None, (), {})


def test_bad_arguments():
    model = model_of(dist.Normal)
    with pytest.raises(ValueError, match="same model"):
        grasp.ShrinkageGibbs(model, NUTS(model_of(dist.Laplace)))
    with pytest.raises(TypeError, match="inner_kernel"):
        grasp.ShrinkageGibbs(model, SA(model))
    with pytest.raises(ValueError, match="sampler"):
        grasp.ShrinkageGibbs(model, sampler="nuts")
    with pytest.raises(ValueError, match="typo"):
        grasp.ShrinkageGibbs(model).init(KEY, 10, {"typo": 1.0}, (), {})
    with pytest.raises(RuntimeError, match="init"):
        _ = grasp.ShrinkageGibbs(model).updates
