"""GRASP inside larger models: random effects, two terms, grades, excess zeros, varying noise and mediation.

Run it with `python examples/composed_models.py`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import OrderedTransform
from numpyro.infer import MCMC

import grasp_numpyro as grasp


def random_effects(X: Any, groups: Any, clinic: Any, clinics: int, y: Any = None) -> None:
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 5.0))
    clinic_sd = numpyro.sample("clinic_sd", dist.HalfNormal(1.0))
    with numpyro.plate("clinic", clinics):
        effect = numpyro.sample("effect", dist.Normal(0.0, clinic_sd))
    eta = grasp.linear_term("genes", X, groups, scale=sigma)
    with numpyro.plate("patient", len(clinic)):
        numpyro.sample("y", dist.Normal(intercept + effect[clinic] + eta, sigma), obs=y)


def two_terms(genes: Any, groups: Any, habits: Any, y: Any = None) -> None:
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    eta = numpyro.sample("intercept", dist.Normal(0.0, 5.0))
    eta += grasp.linear_term("genes", genes, groups, scale=sigma)
    eta += grasp.linear_term("habits", habits, prior=grasp.Horseshoe(), scale=sigma)
    numpyro.sample("y", dist.Normal(eta, sigma), obs=y)


def ordinal(X: Any, groups: Any, grades: int, y: Any = None) -> None:
    gaps = dist.Normal(0.0, 2.0).expand([grades - 1])
    cutpoints = numpyro.sample("cutpoints", dist.TransformedDistribution(gaps, OrderedTransform()))
    eta = grasp.linear_term("genes", X, groups)
    numpyro.sample("y", dist.OrderedLogistic(eta, cutpoints), obs=y)


def zero_inflated(X: Any, groups: Any, y: Any = None) -> None:
    never = numpyro.sample("never", dist.Beta(1.0, 3.0))
    eta = numpyro.sample("intercept", dist.Normal(0.0, 5.0)) + grasp.linear_term("genes", X, groups)
    numpyro.sample("y", dist.ZeroInflatedPoisson(never, jnp.exp(eta)), obs=y)


def varying_noise(X: Any, groups: Any, habits: Any, y: Any = None) -> None:
    mean = numpyro.sample("intercept", dist.Normal(0.0, 5.0)) + grasp.linear_term("genes", X, groups)
    log_sd = numpyro.sample("log_sd", dist.Normal(0.0, 1.0))
    log_sd += grasp.linear_term("noise", habits, prior=grasp.Horseshoe())
    numpyro.sample("y", dist.Normal(mean, jnp.exp(log_sd)), obs=y)


def mediation(dose: Any, genes: Any, groups: Any, y: Any = None) -> None:
    """The dose and the genes are centred and scaled."""
    response = grasp.coefficients("response", groups)
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    numpyro.sample("expression", dist.Normal(jnp.outer(dose, response), spread), obs=genes)
    effect = grasp.coefficients("genes", groups)
    direct = numpyro.sample("direct", dist.Normal(0.0, 2.0))
    mean = numpyro.sample("intercept", dist.Normal(0.0, 5.0)) + direct * dose + genes @ effect
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal(2.0))), obs=y)
    numpyro.deterministic("indirect", response @ effect)


def report(model: Callable[..., None], *args: Any) -> None:
    kernel = grasp.ShrinkageGibbs(model)
    mcmc = MCMC(
        kernel, num_warmup=500, num_samples=2000, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(0), *args)
    print(f"\n=== {model.__name__} ===")
    for site, update in kernel.updates.items():
        print(f"{site:20} {update}")
    print(grasp.summary(grasp.to_inference_data(mcmc, *args), term="genes"))


def main() -> None:
    numpyro.enable_x64()
    rng = np.random.default_rng(0)
    genes, habits, clinic = rng.normal(size=(200, 12)), rng.normal(size=(200, 3)), rng.integers(8, size=200)
    pathways = np.repeat(["repair", "growth", "immune"], 4)
    signal = genes[:, 0] - 0.5 * genes[:, 1]
    y = signal + rng.normal(size=200)

    report(random_effects, genes, pathways, clinic, 8, y + rng.normal(size=8)[clinic])
    report(two_terms, genes, pathways, habits, y + habits[:, 0])
    report(ordinal, genes, pathways, 3, np.digitize(signal + rng.logistic(size=200), [-1.0, 1.0]))
    report(zero_inflated, genes, pathways, rng.poisson(np.exp(signal)) * (rng.random(200) < 0.7))
    report(varying_noise, genes, pathways, habits, rng.normal(signal, np.exp(habits[:, 0] / 2)))
    dose = rng.normal(size=200)
    genes[:, 0] = 0.6 * dose + 0.8 * genes[:, 0]
    report(mediation, dose, genes, pathways, rng.normal(genes[:, 0] + 0.5 * dose))


if __name__ == "__main__":
    main()
