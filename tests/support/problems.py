"""Short ways to the problem that the sampler is handed."""

from grasp_numpyro._api.arguments import from_arrays
from grasp_numpyro._design.matrices import as_design
from grasp_numpyro._families.table import get_family
from grasp_numpyro._model.options import ModelOptions
from grasp_numpyro._model.problem import Problem
from grasp_numpyro._preparation.prepare import prepare


def make_problem(
    X, y, groups=None, prior=None, *, family="gaussian", weights=None, offset=None, trials=None, **options
):
    """Arrays and options exactly as they are given: unscaled, and with columns by position."""
    model = ModelOptions(groups=groups, prior=prior, family=get_family(family), **options)
    return Problem(as_design(X), y, model, weights, offset, trials)


def prepared_fit(X, y=None, **arguments):
    """What `fit` would sample, given its arguments for the data and the model."""
    data, options, _ = from_arrays(X, y, **arguments)
    return prepare(data, options)
