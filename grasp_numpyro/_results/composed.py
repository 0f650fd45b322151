"""A composed model's run as InferenceData, with what summaries and plots need to know of its terms."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.infer import MCMC, log_likelihood
from scipy import sparse

from .._base.labels import Label, coordinate
from .._data.inputs import column_labels
from .._kernel.kernel import ShrinkageGibbs
from .._model.groups import Groups
from .._model.terms import TAG, TermInfo, find_terms
from .._running.diagnostics import warn_if_unmixed
from .container import STAT_NAMES, assemble, group, name_in

TERMS_KEY = "grasp_terms"
_MOST_LOG_LIKELIHOOD_VALUES = 20_000_000


class StoredTerm(NamedTuple):
    """A term as a result remembers it. `X` is None for `coefficients`."""

    columns: tuple[Label, ...]
    groups: Groups | None
    sites: dict[str, str]
    X: Any


def to_inference_data(mcmc: MCMC, /, *model_args: Any, **model_kwargs: Any) -> Any:
    """Turn a finished run of a composed model into a result for ArviZ, `summary`, the plots and `select`.

    The coefficients of a term `name` lie along the dimension `name.coef`, labelled by the columns of its data
    frame, and its group scales along `name.group`. Other sites take the names of their plates. Under
    ArviZ 1.x the `/` of a scope becomes a dot in the variables' names, though not in the terms'.

    Args:
        mcmc: A NumPyro `MCMC` that has run a model with `linear_term` or `coefficients`, by any kernel.
        *model_args: What `mcmc.run` was given after its key.
        **model_kwargs: Its keywords for the model.

    Returns:
        The groups `posterior`, `sample_stats`, `observed_data` and `constant_data` (each term's design), and
        `log_likelihood` if it has at most 20 million values.
    """
    if not isinstance(mcmc, MCMC):
        raise TypeError(f"to_inference_data takes a NumPyro MCMC, not {type(mcmc).__name__}.")
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no draws yet. Call mcmc.run first.")
    model = mcmc.sampler.model
    samples = {name: np.asarray(values) for name, values in mcmc.get_samples(group_by_chain=True).items()}
    with jax.enable_x64(any(values.dtype == np.float64 for values in samples.values())):
        terms = find_terms(model, model_args, model_kwargs)
        _check_terms(terms, samples)
        first = {name: values[0, 0] for name, values in samples.items()}
        trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), first))
        sites = trace.get_trace(*model_args, **model_kwargs)
        observed = {name: np.asarray(site["value"]) for name, site in sites.items() if _is_data(site)}
        chains, draws = next(iter(samples.values())).shape[:2]
        pointwise = {}
        if 0 < chains * draws * sum(v.size for v in observed.values()) <= _MOST_LOG_LIKELIHOOD_VALUES:
            values = log_likelihood(model, samples, *model_args, batch_ndims=2, **model_kwargs)
            pointwise = {name: np.asarray(values[name]) for name in observed}

    last_dims, coords = _term_dims(terms, samples)
    drawn = {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = _dataset(samples, sites, last_dims, drawn).assign_coords(coords)
    posterior.attrs = {"inference_library": "grasp-numpyro", TERMS_KEY: _describe(terms)}
    if isinstance(mcmc.sampler, ShrinkageGibbs):
        posterior.attrs |= mcmc.sampler.algorithm
    datasets = {
        "posterior": posterior,
        "sample_stats": _dataset(_stats(mcmc), {}, {}, drawn),
        "log_likelihood": _dataset(pointwise, sites, {}, drawn),
        "observed_data": _dataset(observed, sites, {}, {}),
        "constant_data": _designs(terms),
    }
    # z is only a device of the samplers, and a deterministic site may be anything.
    hidden = {term.sites["z"] for term in terms.values()}
    checked = [name for name in samples if name not in hidden and sites.get(name, {}).get("type") == "sample"]
    checked += [term.sites["beta"] for term in terms.values()]
    warn_if_unmixed(posterior[checked], datasets["sample_stats"], from_fit=False)
    return assemble({name: dataset for name, dataset in datasets.items() if dataset.data_vars})


def term_names(posterior: xr.Dataset) -> list[str]:
    """The terms of a result of `to_inference_data`; none for any other result."""
    return list(json.loads(posterior.attrs.get(TERMS_KEY, "{}")))


def read_term(idata: Any, name: str) -> StoredTerm:
    """Read one term of a result of `to_inference_data`."""
    posterior = group(idata, "posterior")
    term = json.loads(posterior.attrs[TERMS_KEY])[name]
    groups, X = term["groups"] and Groups.from_dict(term["groups"]), None
    if term["rows"] is not None:
        data = group(idata, "constant_data")
        X = data[name_in(data, f"{name}.X")].to_numpy()
        if X.ndim == 1:
            places = tuple(data[name_in(data, f"{name}.X_{axis}")].to_numpy() for axis in ("row", "column"))
            X = sparse.csc_array((X, places), shape=(term["rows"], len(term["columns"])))
    sites = {role: name_in(posterior, site) for role, site in term["sites"].items()}
    return StoredTerm(tuple(term["columns"]), groups, sites, X)


def _is_data(site: Mapping[str, Any]) -> bool:
    """Whether a site is observed, and neither a `factor` nor a scale that was fixed with `condition`."""
    infer = site.get("infer") or {}
    return (
        site["type"] == "sample"
        and site["is_observed"]
        and not infer.get("is_auxiliary")
        and TAG not in infer
    )


def _check_terms(terms: Mapping[str, TermInfo], samples: Mapping[str, np.ndarray]) -> None:
    if not terms:
        raise ValueError("The model calls neither linear_term nor coefficients. Use arviz.from_numpyro.")
    for term in terms.values():
        site = term.sites["beta"]
        if site not in samples or samples[site].shape[-1] != term.size:
            raise ValueError(
                f"The run has no draws of {site} with {term.size} coefficients. Pass the arguments that "
                "mcmc.run was given, and do not leave that site out of the draws."
            )


def _labels(term: TermInfo) -> tuple[Label, ...]:
    return tuple(range(term.size)) if term.columns is None else tuple(column_labels(term.columns, term.size))


def _describe(terms: Mapping[str, TermInfo]) -> str:
    return json.dumps(
        {
            name: {
                "columns": _labels(term),
                "groups": term.groups and term.groups.to_dict(),
                "sites": term.sites,
                "rows": None if term.design is None else term.design.shape[0],
            }
            for name, term in terms.items()
        }
    )


def _term_dims(
    terms: Mapping[str, TermInfo], samples: Mapping[str, np.ndarray]
) -> tuple[dict[str, str], dict[str, Any]]:
    """The last dimension of each of the terms' vector sites, and the labels along these dimensions."""
    last_dims, coords = {}, {}
    for name, term in terms.items():
        columns, groups = _labels(term), term.groups
        labels: dict[str, Any] = {"coef": columns}
        roles = dict.fromkeys(("beta", "z", "log_lambda"), "coef")
        if groups is not None:
            labels["group"] = groups.names
            roles["log_delta"] = "group"
            if groups.overlap == "latent":
                pairs = zip(groups.names, groups.members, strict=True)
                labels["member"] = [f"{columns[j]} in {owner}" for owner, members in pairs for j in members]
                roles |= dict.fromkeys(("z", "log_lambda"), "member")
            for role in {"a_local", "b_local", "a_group", "b_group"} & {*term.sites}:
                values, plates = samples.get(term.sites[role]), samples[term.sites["beta"]].ndim - 1
                if values is not None and values.ndim > plates:
                    # With several groupings, the local shapes are those of the leading partition.
                    roles[role] = "group" if values.shape[-1] == len(groups.names) else "local_group"
                    labels[roles[role]] = groups.names[: values.shape[-1]]
        for role, dim in roles.items():
            if (site := term.sites.get(role, "")) in samples:
                last_dims[site] = f"{name}.{dim}"
                coords[f"{name}.{dim}"] = coordinate(labels[dim])
    return last_dims, coords


def _dataset(
    arrays: Mapping[str, np.ndarray],
    sites: Mapping[str, Any],
    last_dims: Mapping[str, str],
    drawn: dict[str, Any],
) -> xr.Dataset:
    variables = {}
    for name, values in arrays.items():
        shape = values.shape[len(drawn) :]
        dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        site = sites.get(name, {})
        events = site["fn"].event_dim if "fn" in site else int(name in last_dims)
        # A log likelihood has summed over the event.
        events -= np.ndim(site.get("value", shape)) - len(shape)
        # A deterministic site's axes need not be those of the plates around it.
        for plate in site.get("cond_indep_stack", ()) if "fn" in site or name in last_dims else ():
            axis = len(shape) - max(events, 0) + plate.dim
            if axis >= 0 and shape[axis] == plate.size and plate.name not in arrays:
                dims[axis] = plate.name
        if name in last_dims:
            dims[-1] = last_dims[name]
        variables[name] = ((*drawn, *dims), values)
    dataset = xr.Dataset(variables, drawn)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _stats(mcmc: MCMC) -> dict[str, np.ndarray]:
    stats = {}
    for field, values in mcmc.get_extra_fields(group_by_chain=True).items():
        if hasattr(values, "shape"):
            name = field.removeprefix("hmc_state.")
            stats[STAT_NAMES.get(name, name)] = np.asarray(values)
    return stats


def _designs(terms: Mapping[str, TermInfo]) -> xr.Dataset:
    variables: dict[str, Any] = {}
    for name, term in terms.items():
        if (X := term.design) is None:
            continue
        if X.is_sparse:
            entries = X.matrix.tocoo()
            parts = {"X": entries.data, "X_row": entries.row, "X_column": entries.col}
            variables |= {f"{name}.{part}": (f"{name}.entry", values) for part, values in parts.items()}
        else:
            variables[f"{name}.X"] = ((f"{name}.row", f"{name}.coef"), np.array(X.matrix, float))
    return xr.Dataset(variables)
