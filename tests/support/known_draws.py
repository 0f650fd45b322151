"""Results assembled from chosen draws, so that what is computed from them has an exact answer."""

from dataclasses import replace

import numpy as np
from formula_data import design_of

from grasp_numpyro._data.options import ModelOptions
from grasp_numpyro._data.prepare import Labelled, prepare
from grasp_numpyro._formulas.frames import column_names
from grasp_numpyro._formulas.learn import training_rows
from grasp_numpyro._formulas.parse import read_formula
from grasp_numpyro._results.build import labelled_draws
from grasp_numpyro._results.container import assemble
from grasp_numpyro._results.stored_data import data_groups

LABELS = list("aaabbc")


def result(X, y, draws, *, weights=None, offset=None, trials=None, **options):
    """A result of two chains for these data. `draws` maps names to arrays with one axis of draws."""
    prepared = prepare(X, y, ModelOptions(**options), weights=weights, offset=offset, trials=trials)
    record = replace(prepared.record, settings={"seed": 0})
    chains = {name: np.reshape(values, (2, -1, *np.shape(values)[1:])) for name, values in draws.items()}
    posterior = labelled_draws(chains, record).assign_attrs(record.attrs())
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


def formula_result(formula, data, seed=0):
    """A result by formula with arbitrary draws, its design and its matrix."""
    design = design_of(formula, data)
    rows = training_rows(read_formula(formula, column_names(data)), design, data)
    draws = around(np.random.default_rng(seed).standard_normal(rows.X.shape[1]), sd=0.1)
    groups = [term.name for term in design.terms for _ in term.columns]
    return result(Labelled(rows.X, design.labels, design.to_dict()), rows.y, draws, groups=groups), rows.X
