"""The posterior of the shapes of beta-distributed data, by the shape step of the regression sampler."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from jax import Array, lax
from numpy.typing import ArrayLike

from .._base import random
from .._base.jax_settings import own_settings
from .._model.hyperpriors import HalfCauchy, Hyperprior, positive_hyperprior, positive_number
from .._model.laws import BetaPrimeLaw
from .._results.container import InferenceData, assemble
from .._running.diagnostics import warn_if_unmixed
from .._running.settings import NUM_CHAINS, NUM_SAMPLES, NUM_WARMUP, Settings
from .._sampler.shapes import update_pair

_LAW = BetaPrimeLaw()
_LEARNED = HalfCauchy()


def fit_beta_shapes(
    x: ArrayLike,
    *,
    a: float | Hyperprior | dist.Distribution = _LEARNED,
    b: float | Hyperprior | dist.Distribution = _LEARNED,
    num_warmup: int = NUM_WARMUP,
    num_samples: int = NUM_SAMPLES,
    num_chains: int = NUM_CHAINS,
    seed: int = 0,
) -> InferenceData:
    """Sample the posterior of a and b, given values x ~ Beta(a, b).

    Each shape takes the paper's gamma-proposal step in turn. Large shapes are strongly correlated, so a
    random-walk step then rescales both. The cost of a draw does not depend on the number of values.

    Args:
        x: A vector of values strictly between 0 and 1.
        a: A prior (`HalfCauchy` or any positive NumPyro distribution), or a number to fix the shape.
        b: The same for the second shape.
        num_warmup: The draws that each chain discards.
        num_samples: The draws that each chain keeps.
        num_chains: The number of chains.
        seed: The seed of the draws.

    Returns:
        ArviZ InferenceData with the learned shapes in `posterior`, the gamma steps' `shape_acceptance` in
        `sample_stats`, and `x` in `observed_data`.

    Raises:
        ValueError: If a value is not strictly between 0 and 1, both shapes are fixed, or both are learned
            from values that are all the same.
    """
    settings = Settings(num_warmup, num_samples, num_chains, seed=seed)
    values = _proportions(x)
    shapes = [_shape(a, "a"), _shape(b, "b")]
    priors = tuple(shape if isinstance(shape, Hyperprior) else None for shape in shapes)
    if not any(priors):
        raise ValueError("Both shapes are fixed, so there is nothing to sample. Give a or b a prior.")
    if all(priors) and np.ptp(values) == 0:
        raise ValueError("x needs two different values: with one, the likelihood grows with a + b for ever.")

    totals = -np.array([np.log(values).sum(), np.log1p(-values).sum()])
    start = _scattered_start(totals / values.size, settings)
    for which, shape in enumerate(shapes):
        if not isinstance(shape, Hyperprior):
            start[which] = np.log(shape)
    with own_settings():
        streams = random.split(jax.random.key(settings.seed), settings.num_warmup + settings.num_samples)
        run = _run(streams, priors, start, float(values.size), totals)
    log_shapes, acceptance = (np.asarray(part)[settings.num_warmup :].T for part in run)

    coords = {"chain": np.arange(settings.num_chains), "draw": np.arange(settings.num_samples)}
    learned = {name: np.exp(log_shapes[:, which]) for which, name in enumerate("ab") if priors[which]}
    posterior = xr.Dataset({name: (tuple(coords), draws) for name, draws in learned.items()}, coords)
    warn_if_unmixed(posterior)
    stats = xr.Dataset({"shape_acceptance": (tuple(coords), acceptance)}, coords)
    observed = xr.Dataset({"x": ("obs", values)})
    return assemble({"posterior": posterior, "sample_stats": stats, "observed_data": observed})


def _proportions(x: ArrayLike) -> np.ndarray:
    values = np.array(x, float, ndmin=1)
    if values.size == 0 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"x must be a vector with at least one value; its shape is {values.shape}.")
    values = values.ravel()
    outside = np.flatnonzero(~((values > 0) & (values < 1)))
    if outside.size:
        raise ValueError(
            f"x must lie strictly between 0 and 1, but {outside.size} of its values do not. "
            f"The first is {values[outside[0]]}, at position {outside[0]}."
        )
    return values


def _shape(given: Any, name: str) -> float | Hyperprior:
    if isinstance(given, Hyperprior | dist.Distribution):
        return positive_hyperprior(given, name)
    return positive_number(given, name)


def _scattered_start(mean_totals: np.ndarray, settings: Settings) -> np.ndarray:
    """Log shapes for each chain, around the maximum-likelihood estimate that ψ(a) ≈ log(a − ½) gives."""
    geometric = np.exp(-mean_totals)
    estimate = 0.5 + geometric / (2 * max(1 - geometric.sum(), np.finfo(float).eps))
    return np.log(estimate)[:, None] + np.random.default_rng(settings.seed).normal(
        0, 0.3, (2, settings.num_chains)
    )


@partial(jax.jit, static_argnums=1)
def _run(
    streams: Array, priors: tuple[Any, Any], start: Array, count: Array, totals: Array
) -> tuple[Array, Array]:
    """The log shapes (sweep, shape, chain) and the gamma steps' mean acceptance (sweep, chain)."""
    chains = start.shape[1]
    counts, totals = jnp.full(chains, count), jnp.broadcast_to(totals[:, None], start.shape)

    def log_posterior(t: Array) -> Array:
        shapes = jnp.exp(t)
        likelihood = -count * _LAW.log_normaliser(*shapes) - (totals * shapes).sum(axis=0)
        return likelihood + priors[0].log_density(t[0]) + priors[1].log_density(t[1])

    def sweep(t: Array, stream: Array) -> tuple[Array, tuple[Array, Array]]:
        pair_stream, walk_stream, accept_stream = random.split(stream, 3)
        t, chances = update_pair(pair_stream, _LAW, priors, t, counts, totals)
        if all(priors):
            # The posterior sd of log(a + b) is about √(2/count), as for any log precision.
            moved = t + 2.4 * jnp.sqrt(2 / count) * random.normals(walk_stream, (chains,))
            gain = log_posterior(moved) - log_posterior(t)
            t = jnp.where(jnp.log(random.uniforms(accept_stream, (chains,))) < gain, moved, t)
        return t, (t, chances.reshape(-1, chains).mean(axis=0))

    return lax.scan(sweep, start, streams)[1]
