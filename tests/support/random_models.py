"""Small random composed models, which read latent sites in every way that the kernel must notice."""

from contextlib import ExitStack

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

import grasp_numpyro as grasp

# Each takes a linear predictor, a latent number in (0, 1), and a number in (0, 1) for each row.
LINEAR = [
    lambda eta, u, rows: eta,
    lambda eta, u, rows: eta * u + rows,
    lambda eta, u, rows: jnp.where(rows < u, eta, -eta / 2),
    lambda eta, u, rows: eta[jnp.argsort(abs(rows - u))],
    lambda eta, u, rows: jnp.cumsum(eta) / 3 + jnp.log(u),
]
CURVED = [
    lambda eta, u, rows: jnp.clip(eta, -50, 50),
    lambda eta, u, rows: jnp.where(eta > u, eta, 0),
    lambda eta, u, rows: eta + numpyro.sample("bounded", dist.Uniform(eta[0] - 1, eta[0] + 1)),
]
HANDLERS = [
    lambda u, rows: handlers.mask(mask=True),
    lambda u, rows: handlers.mask(mask=rows < 0.8),
    lambda u, rows: handlers.mask(mask=rows < 0.2 + u),
    lambda u, rows: handlers.scale(scale=0.5 + rows),
    lambda u, rows: handlers.scale(scale=0.5 + u),
]
LIKELIHOODS = [
    lambda eta, sigma, rows: (dist.Normal(eta, sigma), rows),
    lambda eta, sigma, rows: (dist.Normal(eta, 0.5 + rows), -rows),
    lambda eta, sigma, rows: (dist.StudentT(3 + sigma, eta, sigma), rows),
    lambda eta, sigma, rows: (dist.Bernoulli(logits=eta), np.round(rows)),
]
LEVELS = [
    lambda u: 0.0,
    lambda u: numpyro.sample("level", dist.Normal(u, 1 + u)),
    lambda u: numpyro.sample(
        "level", dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform())
    ),
    lambda u: numpyro.sample("level", dist.TruncatedNormal(high=u)),
    lambda u: numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ())),
]


def random_model(seed, light_tails=False):
    """A model without arguments, and whether its likelihood is Gaussian in the coefficients.

    With `light_tails` all its priors are proper, and near enough to the posterior to be weighted.
    """
    prior = grasp.GRASP(2.0, 3.0, 2.0, 3.0, tau=dist.LogNormal(-1.5, 0.3)) if light_tails else None
    levels = LEVELS[:-1] if light_tails else LEVELS

    def pick(options):
        return options[rng.integers(len(options))]

    rng = np.random.default_rng(seed)
    count, is_gaussian = pick([3, 5] if light_tails else [4, 12]), seed % 5 != 4
    designs, scaled = rng.normal(size=(pick([1, 2]), count, 5)), rng.random() < 0.5
    outcomes = [
        (
            pick(LINEAR if number or is_gaussian else CURVED),
            *map(pick, (HANDLERS, LIKELIHOODS, levels)),
            rng.random(count),
        )
        for number in range(pick([1, 2]))
    ]

    def model():
        u, sigma = numpyro.sample("u", dist.Beta(2.0, 2.0)), numpyro.sample("sigma", dist.LogNormal(0.0, 0.4))
        eta = sum(
            grasp.linear_term(f"term{number}", X, list("aabbb"), prior, scale=sigma if scaled else 1.0)
            for number, X in enumerate(designs)
        )
        for number, (mean, handler, likelihood, level, rows) in enumerate(outcomes):
            with ExitStack() as stack:
                stack.enter_context(handlers.scope(prefix=f"outcome{number}"))
                fn, y = likelihood(mean(eta, u, rows) + level(u), sigma, rows)
                stack.enter_context(numpyro.plate("row", count))
                stack.enter_context(handler(u, rows))
                numpyro.sample("y", fn, obs=y)

    return model, is_gaussian
