"""Results assembled from chosen draws, so that what is computed from them has an exact answer."""

from dataclasses import replace

import numpy as np
from problems import prepared_fit

from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.build import labelled_draws, posterior_attrs
from grasp_numpyro._results.container import assemble
from grasp_numpyro._results.stored_data import data_groups

LABELS = list("aaabbc")


def result(X, y, draws, **options):
    """A result of two chains for these data. `draws` maps names to arrays with one axis of draws."""
    return with_draws(prepared_fit(X, y, **options), draws)


def with_draws(prepared, draws):
    record = replace(prepared.record, settings={"seed": 0})
    chains = {name: np.reshape(values, (2, -1, *np.shape(values)[1:])) for name, values in draws.items()}
    posterior = labelled_draws(chains, record).assign_attrs(posterior_attrs(record))
    return assemble({"posterior": posterior, **data_groups(prepared, needs_rows=False)})


def around(beta, sd=0.02, count=200, seed=0, **others):
    """Draws scattered about `beta`, with a constant intercept and sigma unless they are given or None."""
    rng = np.random.default_rng(seed)
    scalars = {"intercept": 1.0, "sigma": 0.5} | others
    noise = rng.standard_normal((count, len(beta)))
    return {
        "beta": np.asarray(beta) + sd * (noise - noise.mean(axis=0)),
        **{name: np.ones(count) * value for name, value in scalars.items() if value is not None},
    }


def correlated(rows=80, seed=0):
    """Six correlated columns with unlike means and spreads, and a response."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((rows, 6)) + 0.7 * rng.standard_normal((rows, 1))) * [1, 2, 0.5, 1, 3, 1]
    return X + np.array([0, 3, -2, 1, 0, 2]), rng.standard_normal(rows)


def formula_result(formula, data, seed=0, scale=1.0, **arguments):
    """A result by formula with arbitrary draws, and its matrix."""
    made, options, _ = from_formula(formula, data, **arguments)
    beta = scale * np.random.default_rng(seed).standard_normal(len(made.columns))
    draws = around(beta, sd=0.1 * scale, sigma=0.5 if options.family.has_scale else None)
    return with_draws(prepare(made, options), draws), made.rows.X
