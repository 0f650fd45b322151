"""A stand-in for the sampler, which gives the same draws to any two fits that have the same posterior.

The draws are arbitrary but fixed values of the model's sites. What the readers make of two such fits must
agree to rounding and not just to Monte Carlo error, and no chain has to be compiled. Equal log densities at
all those draws show that the real sampler would have had the same target.
"""

import zlib
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from scipy.optimize import brentq

from grasp_numpyro._base.jax_settings import own_settings, unoptimised
from grasp_numpyro._model.regression import is_reported
from grasp_numpyro._running import runner
from grasp_numpyro._running.chain import Chain

CHAINS, DRAWS = 2, 40


@contextmanager
def common_draws():
    """Replace the sampler. Yields a list that gets the log densities at the draws of each problem."""
    densities = []
    with mock.patch.object(runner, "Chain", partial(_CommonChain, densities)):
        yield densities


class _CommonChain:
    def __init__(self, densities, problem, sampler, num_warmup):
        problem, restore = _canonical(problem)
        chain = Chain(problem, sampler, num_warmup)
        with own_settings():
            density, draws = jax.tree.map(np.array, _evaluate(chain._model, chain._data))
        densities.append(density)
        self._draws = restore(draws)

    def shapes(self):
        return {name: values.shape[1:] for name, values in self._draws.items()}

    def algorithm(self):
        return {"sweep": "none", "solver": "none", "moves": ""}

    def start(self, seed, chain):
        return [np.array(chain * DRAWS)]

    def advance(self, state, draws, thinning=1):
        taken = (state[0] + thinning * np.arange(1, draws + 1)) % (CHAINS * DRAWS)
        stats = {"saturated": np.zeros(draws, bool)}
        return [np.array(taken[-1])], {name: values[taken] for name, values in self._draws.items()}, stats


@partial(jax.jit, static_argnums=0, compiler_options=unoptimised())
def _evaluate(model, data):
    def value(draw, site):
        if site["type"] != "sample" or site["is_observed"]:
            return None
        to_support = biject_to(site["fn"].support)
        rng = np.random.default_rng(zlib.crc32(site["name"].encode()))
        shape = to_support.inverse_shape(site["fn"].shape())
        # With scales near 1, some fifty such coefficients give the linear predictor a spread of about 1.
        values = 0.15 * rng.standard_normal(shape) + 0.06 * rng.standard_normal((CHAINS * DRAWS, *shape))
        return to_support(jnp.asarray(values)[draw])

    def at(draw):
        density, sites = log_density(
            handlers.substitute(model, substitute_fn=partial(value, draw)), (data,), {}, {}
        )
        kept = (name for name, site in sites.items() if is_reported(name) and not site.get("is_observed"))
        return density, {name: sites[name]["value"] for name in kept}

    return jax.vmap(at)(jnp.arange(CHAINS * DRAWS))


def _canonical(problem):
    """Undo the choices that no prior sees. Also returns the function that puts them back into the draws.

    They are the order of the classes, of the levels and of the columns within a group, the sign of whatever
    has a flat prior and of a response with symmetric noise, and a flat intercept's zero. The first column, a
    number that is unrelated to the rest, decides them.
    """
    options, family, X = problem.options, problem.options.family, problem.X.matrix
    weights = np.ones(len(X)) if problem.weights is None else problem.weights
    first = weights * X[:, 0]
    marks, order, flat = first @ X, np.arange(X.shape[1]), list(options.flat)
    groups = () if options.groups is None or options.groups.overlap else options.groups.members
    for block in (*(np.array(own)[:, None] for own in groups), *(term.columns for term in options.random)):
        order[block] = block[np.argsort(marks[block[:, 0]], kind="stable")]
    signs, penalized = np.ones(len(order)), list(options.penalized(len(order)))
    order[flat] = np.array(flat, int)[np.argsort(np.abs(marks[flat]))]
    signs[flat] = np.sign(marks[order[flat]])

    by_size = {len(order): order, len(penalized): np.searchsorted(penalized, order[penalized])}
    changed = {
        each.name: values[..., by_size[values.shape[-1]]]
        for each in fields(problem)
        if isinstance(values := getattr(problem, each.name), np.ndarray) and values.shape[-1] in by_size
    }
    changed["X"] = replace(problem.X, matrix=X[:, order] * signs)
    if problem.unshrunk is not None:
        changed["unshrunk"] = changed["unshrunk"] * signs * np.sign(problem.unshrunk @ marks)[:, None]
    level, classes, sign = 0.0, slice(None), 1.0
    if family.has_scale:
        sign = np.sign(first @ problem.y)
        changed["y"] = sign * problem.y
    elif family.predictor_shape:
        codes = np.searchsorted(family.values, problem.y)
        classes = np.argsort(np.argsort(np.bincount(codes, first)))
        changed["y"] = family.values[classes[codes]].astype(problem.y.dtype)
    elif options.intercept and problem.offset is not None:
        level = brentq(
            lambda c: weights @ (family.mean(c + problem.offset, {}, problem.trials) - problem.y), -99, 99
        )
        changed["offset"] = problem.offset + level

    def restore(draws):
        draws["beta"] = (draws["beta"] * sign * signs)[..., np.argsort(order)][:, classes]
        if "intercept" in draws:
            draws["intercept"] = (sign * draws["intercept"] + level)[..., classes]
        if family.predictor_shape:
            scales = draws["log_lambda"]
            draws["log_lambda"] = scales.reshape(len(scales), len(classes), -1)[:, classes].reshape(
                scales.shape
            )
        return draws

    return replace(problem, **changed), restore
