"""The result's container under either ArviZ version, and reading a fit back out of it.

It is an `InferenceData` under ArviZ 0.x and an `xarray.DataTree` under 1.x.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from .._base.collector import collector_paused
from .._base.filters import ignoring
from .._base.labels import coordinate, listing, repeated
from .._data.rows import Rows
from .._model.problem import Problem
from .._preparation.prepared import Prepared
from .._preparation.record import RECORD_KEY, Record
from .._upgrades.records import upgraded
from .stored_data import read_kept_rows, read_pseudo_rows

InferenceData = Any

DATA_GROUPS = ("observed_data", "constant_data")
# What ArviZ calls the statistics of NumPyro's kernels.
STAT_NAMES = {"accept_prob": "acceptance_rate", "num_steps": "n_steps", "adapt_state.step_size": "step_size"}


def assemble(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Wrap datasets in the container of the installed ArviZ."""
    if _uses_data_tree():
        return xr.DataTree.from_dict({name: renamed(each, _dotted) for name, each in groups.items()})
    return import_arviz().InferenceData(**groups)


def _dotted(name: str) -> str:
    """A `DataTree` reads the `/` of NumPyro's scopes as a path."""
    return name.replace("/", ".")


def name_in(dataset: xr.Dataset, site: str) -> str:
    """Return the name that a site's variable has in a group."""
    return site if site in dataset else _dotted(site)


def renamed(dataset: xr.Dataset, change: Callable[[str], str]) -> xr.Dataset:
    """Return a dataset with the names of its variables and dimensions changed."""
    names = {name for name in (*dataset.variables, *dataset.dims) if isinstance(name, str)}
    changes = {name: new for name in names if (new := change(name)) != name}
    if twice := repeated(changes.get(name, name) for name in names):
        raise ValueError(
            f"A result cannot hold a / in a name, and without it two sites are {listing(twice)}."
        )
    return dataset.rename(changes) if changes else dataset


@contextmanager
def importing_meanwhile() -> Iterator[None]:
    """Import what the first result needs on another thread, while the caller waits for the chains."""
    if _first_result.cache_info().currsize:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_first_result)  # an error comes again when the real result is made
        yield


@cache
def _first_result() -> None:
    """xarray's first dataset imports Dask, and the container may import ArviZ."""
    with collector_paused():
        assemble({"posterior": xr.Dataset({"beta": ("draw", np.zeros(1))}, {"draw": np.arange(1)})})


def import_arviz() -> Any:
    """Return ArviZ, which is slow to import."""
    # Its notice about version 1 is for those who call ArviZ themselves.
    with ignoring(r"\s*ArviZ is undergoing"):
        import arviz

    return arviz


def as_result(given: Any) -> InferenceData:
    """Return a result as it is, or that of a fitted estimator or of a `Selection`."""
    kind = type(given)
    # Asking the class keeps a column or an estimator's parameter called `groups` from passing for the method.
    if isinstance(given, xr.DataTree) or callable(getattr(kind, "groups", None)):
        return given
    if hasattr(given, "idata_"):
        return given.idata_
    if hasattr(kind, "predict") and getattr(given, "idata", None) is not None:
        return given.idata
    if hasattr(kind, "fit"):
        raise TypeError(
            f"This {kind.__name__} has no posterior. Pass a GRASPRegressor or GRASPClassifier after its fit, "
            "such as pipeline[-1] or search.best_estimator_."
        )
    raise TypeError(f"idata must be the result of fit, fit_formula or load, not {kind.__name__}.")


def group_names(idata: InferenceData) -> list[str]:
    """Return the names of a result's groups."""
    idata = as_result(idata)
    return list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())


def has_group(idata: InferenceData, name: str) -> bool:
    """Whether a result has this group."""
    return name in group_names(idata)


def group(idata: InferenceData, name: str) -> xr.Dataset:
    """Return one group of a result."""
    if not has_group(idata, name):
        raise ValueError(f"This result has no {name} group. It has {', '.join(group_names(idata))}.")
    idata = as_result(idata)
    return idata[name].to_dataset() if isinstance(idata, xr.DataTree) else idata[name]


def read_record(idata: InferenceData) -> Record:
    """Return the model and the units of the fit that made a result."""
    attrs = group(idata, "posterior").attrs
    if RECORD_KEY not in attrs:
        raise ValueError(
            "This result was not made by fit or fit_formula: its posterior has no record of one."
        )
    return upgraded(Record.from_json(attrs[RECORD_KEY]))


def whole_fit(idata: InferenceData) -> tuple[Record, xr.Dataset]:
    """Return the record and the posterior, if that still has all that the likelihood depends on."""
    record, posterior = read_record(idata), group(idata, "posterior")
    if missing := [name for name in record.options.likelihood_variables if name not in posterior]:
        raise ValueError(f"This needs the draws of {', '.join(missing)}, which the posterior no longer has.")
    if not np.array_equal(posterior["coef"], coordinate(record.columns)):
        raise ValueError("The posterior needs all of the fit's coefficients, in their order. Pass it whole.")
    return record, posterior


def stored_rows(idata: InferenceData) -> Rows | None:
    """Return the training rows in the user's units, unless only their summary was kept. X may be narrow."""
    if not all(has_group(idata, name) for name in DATA_GROUPS):
        return None
    return read_kept_rows(group(idata, "observed_data"), group(idata, "constant_data"))


def required_rows(idata: InferenceData, purpose: str) -> Rows:
    """Return the training rows, or say that `purpose` needs them."""
    if (rows := stored_rows(idata)) is None:
        raise ValueError(
            f"{purpose} needs the training rows, and this result holds only their summary, as after a fit "
            "from Moments, from Dask or of a very large design. Pass rows to predict or plot_predictions."
        )
    return rows


def stored_prepared(idata: InferenceData) -> Prepared:
    """Rebuild, bit for bit, the problem that the sampler saw."""
    record, rows = read_record(idata), stored_rows(idata)
    if (pseudo_rows := read_pseudo_rows(group(idata, "constant_data"))) is not None:
        return Prepared(Problem(*pseudo_rows, record.options), record, rows)
    if rows is None:
        raise ValueError("This result no longer holds the data that it was fitted to.")
    return Prepared.from_rows(record, rows)


def stored_problem(idata: InferenceData) -> Problem:
    """Return the problem that the sampler saw."""
    return stored_prepared(idata).problem


def with_posterior(idata: InferenceData, posterior: xr.Dataset) -> InferenceData:
    """Return a result with the same record and data, other draws, and nothing that described the old ones."""
    attrs = group(idata, "posterior").attrs | posterior.attrs
    data = {name: group(idata, name) for name in DATA_GROUPS if has_group(idata, name)}
    return assemble({"posterior": posterior.assign_attrs(attrs), **data})


def with_groups(idata: InferenceData, **groups: xr.Dataset) -> InferenceData:
    """Return a result with these groups added or replaced."""
    result = assemble({name: group(idata, name) for name in group_names(idata)} | groups)
    result.attrs.update(as_result(idata).attrs)
    return result


@cache
def _uses_data_tree() -> bool:
    # Asking the metadata spares users of ArviZ 1.x its slow import.
    return not metadata.version("arviz").startswith("0.")
