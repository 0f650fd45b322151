"""Turning a run into a result: the user's units, the user's names, and the groups that ArviZ reads."""

from collections.abc import Mapping
from importlib import metadata
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from .._base.labels import coordinate
from .._data.weights import observations
from .._model.options import SAMPLING
from .._model.random_effects import CORRELATION, SD
from .._preparation.prepared import Prepared
from .._preparation.record import FORMAT_VERSION, RECORD_KEY, Record
from .._preparation.scaling import to_user_units
from .._running.position import STATE_GROUP, state_dataset
from .._running.runner import Run
from .container import DATA_GROUPS, STAT_NAMES, InferenceData, assemble, group, has_group
from .draws import log_likelihood_group, require_log_likelihood_memory
from .sandwich import UNADJUSTED_GROUP, adjusted, unadjusted
from .stored_data import data_groups

SMALL_LOG_LIKELIHOOD = 10_000_000
# In a posterior these follow the variables of the likelihood. The rest are in alphabetical order.
_LEADING_SCALES = ("tau", "log_lambda", "log_delta", "a_local", "b_local")


def build_result(
    prepared: Prepared, run: Run, log_likelihood: bool | None = None, earlier: InferenceData | None = None
) -> InferenceData:
    """Return the result of a run, whose draws it takes over. With `earlier`, they follow that result's."""
    record, rows = prepared.record, prepared.rows
    draws = reported_draws(run.draws, record, overwrite=True)
    groups = {"posterior": labelled_draws(draws, record), "sample_stats": labelled_draws(run.stats, record)}
    if earlier is not None:
        groups = {name: _appended(earlier, name, new) for name, new in groups.items()}
        if log_likelihood is None and not has_group(earlier, "log_likelihood"):
            log_likelihood = False
        elif log_likelihood is None and _count(prepared) <= group(earlier, "log_likelihood").sizes["obs"]:
            log_likelihood = True
    if record.options.weight_type == SAMPLING:
        assert rows is not None
        sampled = groups[UNADJUSTED_GROUP] = groups["posterior"][list(record.options.likelihood_variables)]
        moved = adjusted({str(name): values.to_numpy() for name, values in sampled.items()}, record, rows)
        groups["posterior"] = groups["posterior"].assign(sampled.copy(data=moved))
    posterior = groups["posterior"] = groups["posterior"].assign_attrs(
        posterior_attrs(record), **run.algorithm
    )
    stats = groups["sample_stats"]
    stats.update({alias: stats[name] for name, alias in STAT_NAMES.items() if name in stats})
    stats.attrs["interrupted"] = int(run.interrupted)

    if log_likelihood is None:
        log_likelihood = stores_log_likelihood(prepared, posterior.sizes["chain"] * posterior.sizes["draw"])
    if earlier is None:
        data = data_groups(prepared, needs_rows=bool(log_likelihood))
    else:
        data = {name: group(earlier, name) for name in DATA_GROUPS if has_group(earlier, name)}
    if log_likelihood and rows is not None:
        # No tail fits the constant terms of the rows that do not count.
        obs, counted = data["observed_data"]["obs"].to_numpy(), np.flatnonzero(rows.counts())
        groups["log_likelihood"] = log_likelihood_group(record.options, posterior, rows, obs, counted)
    return assemble(groups | data | {STATE_GROUP: state_dataset(run.position)})


def reported_draws(
    draws: dict[str, np.ndarray], record: Record, overwrite: bool = False
) -> dict[str, np.ndarray]:
    """Return the sampler's draws in the user's units, those of the precisions included."""
    converted = to_user_units(draws, record.scaling, record.constant, overwrite)
    return record.options.at_mean_precision(converted, inverse=True)


def posterior_attrs(record: Record) -> dict[str, str | int]:
    """Return the attributes of a posterior: the record, and the facts that people look for."""
    attrs: dict[str, str | int] = {
        "inference_library": "grasp-numpyro",
        "inference_library_version": metadata.version("grasp-numpyro"),
        "format_version": FORMAT_VERSION,
        "family": record.options.family.name,
        "prior": repr(record.options.prior),
        "seed": record.settings["seed"],
    }
    if record.options.slab is not None:
        attrs["slab"] = record.options.slab
    if record.options.weight_type is not None:
        attrs["weight_type"] = record.options.weight_type
    if record.labels is not None:
        attrs["success"] = record.labels[1]
    return attrs | {RECORD_KEY: record.to_json()}


def check_log_likelihood(prepared: Prepared, wanted: bool | None, draws: int) -> None:
    """Refuse, before sampling, a request for a log likelihood that cannot be met."""
    if wanted is not None and not isinstance(wanted, bool | np.bool_):
        raise TypeError(f"log_likelihood must be True, False or None, not {wanted!r}.")
    if not wanted:
        return
    if prepared.rows is None:
        raise ValueError("log_likelihood=True needs the rows in memory, and this fit has only their summary.")
    advice = "Pass log_likelihood=False, or keep fewer draws with thinning=."
    require_log_likelihood_memory(draws, _count(prepared), advice)


def stores_log_likelihood(prepared: Prepared, draws: int) -> bool:
    """Whether a result holds it by default. ArviZ knows nothing of sampling weights, and would mislead."""
    if prepared.rows is None or prepared.record.options.weight_type == SAMPLING:
        return False
    return draws * _count(prepared) <= SMALL_LOG_LIKELIHOOD


def _count(prepared: Prepared) -> int:
    """The number of terms in the log likelihood."""
    rows, weight_type = prepared.rows, prepared.record.options.weight_type
    return 0 if rows is None else int(observations(rows, weight_type).copies.sum())


def labelled_draws(draws: Mapping[str, np.ndarray], record: Record) -> xr.Dataset:
    """Name the axes of arrays of (chain, draw, ...)."""
    variables: dict[str, Any] = {}
    coords: dict[str, np.ndarray] = {}
    first = (*record.options.likelihood_variables, *record.options.covariance_variables, *_LEADING_SCALES)
    leading = [name for name in first if name in draws]
    for name in [*leading, *sorted(set(draws) - set(leading))]:
        values = draws[name]
        axes = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        if values.ndim > 3:
            axes["category"] = coordinate(record.classes)
        if values.ndim > 2:
            dim, labels = _axis(name, values.shape[-1], record)
            axes[dim] = coordinate(labels)
        variables[name], coords = (tuple(axes), values), coords | axes
    return xr.Dataset(variables, coords)


def _axis(name: str, size: int, record: Record) -> tuple[str, Any]:
    """The name and the labels of a variable's own dimension."""
    columns, groups = record.columns, record.options.groups
    if name == "intercept":
        return "category", record.classes
    if name == SD:
        return "random_effect", [label for term in record.options.random for label in term.sd_labels]
    if name == CORRELATION:
        return "random_pair", [label for term in record.options.random for label in term.correlation_labels]
    if name == "cutpoints":
        return "cutpoint", [f"{lower}|{upper}" for lower, upper in pairwise(record.classes)]
    if name == "log_lambda" and groups is not None and groups.overlap == "latent":
        pairs = zip(groups.names, groups.members, strict=True)
        return "member", [f"{columns[j]} in {owner}" for owner, members in pairs for j in members]
    if name == "log_lambda" and len(record.penalized) < len(columns):
        return "penalized_coef", [columns[j] for j in record.penalized]
    if name in ("beta", "log_lambda"):
        return "coef", columns
    if groups is not None and name in ("log_delta", "a_local", "b_local", "a_group", "b_group"):
        # Under product overlap only the leading groups have local shapes.
        return "group" if size == len(groups.names) else "local_group", groups.names[:size]
    return f"{name}_dim", range(size)


def _appended(earlier: InferenceData, name: str, new: xr.Dataset) -> xr.Dataset:
    if not has_group(earlier, name):
        return new
    old = unadjusted(earlier) if name == "posterior" else group(earlier, name)
    shared = [variable for variable in new.data_vars if variable in old]
    joined = xr.concat([old[shared], new[shared]], "draw", data_vars="all", join="exact")
    return joined.assign_coords(draw=np.arange(joined.sizes["draw"]))
