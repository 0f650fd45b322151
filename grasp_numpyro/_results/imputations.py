"""One result for the fits of several imputed frames, and the way back to each of them.

The chains of the imputations follow one another. The data groups are those of the first imputation, and
`constant_data` also holds whatever differs in the others.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._base.labels import listing
from .._base.warnings import each_warning_once, warn
from .._preparation.record import RECORD_KEY, Record
from .._running.mixing import CHAINS_KEY, imputation_of_chains
from .container import DATA_GROUPS, InferenceData, assemble, group, group_names, read_record

_PREFIX = "imputation_"
_Draws = TypeVar("_Draws", xr.Dataset, xr.DataArray)


def pool(parts: Sequence[InferenceData]) -> InferenceData:
    """Join results that have the same design, and as many chains and draws."""
    first, chains = parts[0], group(parts[0], "posterior").sizes["chain"]
    groups = {name: group(first, name) for name in group_names(first)}
    for name in set(groups) - set(DATA_GROUPS):
        joined = join_chains([group(part, name) for part in parts])
        groups[name] = joined.assign_coords(chain=np.arange(chains * len(parts)))
    groups["posterior"] = groups["posterior"].assign_attrs({CHAINS_KEY: chains})
    variables, records = {}, {}
    for k, part in enumerate(parts[1:], 1):
        # Each imputation has its own units and seed. The formula is that of the first.
        records[f"{_PREFIX}{k}"] = replace(read_record(part), formula=None).to_json()
        for name in set(groups) & set(DATA_GROUPS):
            for key, own in group(part, name).data_vars.items():
                if not own.variable.identical((shared := groups[name][key]).variable):
                    dims = [d if own.sizes[d] == shared.sizes[d] else f"{_PREFIX}{k}.{d}" for d in own.dims]
                    variables[f"{_PREFIX}{k}.{name}.{key}"] = (dims, own.data, own.attrs)
    groups["constant_data"] = groups["constant_data"].assign(variables).assign_attrs(records)
    if "log_likelihood" in groups:
        observed = groups["observed_data"]["obs"][has_observed_response(parts)]
        groups["log_likelihood"] = groups["log_likelihood"].isel(
            obs=groups["log_likelihood"]["obs"].isin(observed)
        )
    return assemble(groups)


def has_observed_response(parts: Iterable[InferenceData]) -> np.ndarray:
    """Mark the rows whose response is the same in all imputations. Only they can check a prediction."""
    return np.ptp([group(part, "observed_data")["y"] for part in parts], axis=0) == 0


def is_pooled(idata: InferenceData) -> bool:
    """Whether a result comes from imputed frames."""
    return CHAINS_KEY in group(idata, "posterior").attrs


def lacking_levels(idata: InferenceData) -> np.ndarray:
    """Mark, for each chain and column, the draws that are the prior's because their frame lacks the level."""
    posterior, attrs = (
        group(idata, "posterior"),
        group(idata, "constant_data").attrs if is_pooled(idata) else {},
    )
    owners = imputation_of_chains(posterior)
    is_lacking = np.zeros((len(owners), posterior.sizes["coef"]), bool)
    for k in np.unique(owners) if attrs else ():
        record = Record.from_json(attrs.get(f"{_PREFIX}{k}", "")) if k else read_record(idata)
        is_lacking[np.ix_(owners == k, record.lacking)] = True
    return is_lacking


def imputations(idata: InferenceData) -> Iterator[InferenceData]:
    """Yield the result of each imputation, in the order of the chains. Any other result is its only one."""
    if not is_pooled(idata):
        yield idata
        return
    groups = {name: group(idata, name) for name in group_names(idata)}
    posterior, constant, record = groups["posterior"], group(idata, "constant_data"), read_record(idata)
    owners = imputation_of_chains(posterior)
    if (np.diff(owners) < 0).any():
        raise ValueError("The chains of a fit to imputed frames must stay in their order.")
    others = [str(name) for name in constant.data_vars if str(name).startswith(_PREFIX)]
    for k in np.unique(owners):
        chains = posterior["chain"].to_numpy()[owners == k]
        own = {
            name: each.sel(chain=chains) if "chain" in each.dims else each for name, each in groups.items()
        }
        own["constant_data"] = constant.drop_vars(others).drop_attrs(deep=False)
        attrs = {key: value for key, value in posterior.attrs.items() if key != CHAINS_KEY}
        if k:
            stored = Record.from_json(constant.attrs.get(f"{_PREFIX}{k}", ""))
            attrs[RECORD_KEY] = replace(stored, formula=record.formula).to_json()
        own["posterior"] = own["posterior"].drop_attrs(deep=False).assign_attrs(attrs)
        for name in set(own) & set(DATA_GROUPS):
            start = f"{_PREFIX}{k}.{name}."
            changed = {key.removeprefix(start): constant[key] for key in others if key.startswith(start)}
            variables = {key: (own[name][key].dims, new.data, new.attrs) for key, new in changed.items()}
            own[name] = own[name].drop_vars(list(variables)).assign(variables)
        yield assemble(own)


def pool_effects(
    idata: InferenceData, effects_of: Callable[[InferenceData, int], tuple[pd.DataFrame, np.ndarray]]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Join the labels and the draws × effects that each whole fit gives, with its number as a seed.

    Only the effects that all imputations have are kept. A rare level may be in only some.
    """
    with each_warning_once():
        parts = [effects_of(part, k) for k, part in enumerate(imputations(idata))]
    if len(parts) == 1:
        return parts[0]
    labels = pd.concat([names for names, _ in parts], ignore_index=True)
    codes = labels.groupby(list(labels), dropna=False, observed=True, sort=False).ngroup().to_numpy()
    if not (is_shared := np.bincount(codes) == len(parts)).all():
        lacking = labels[~is_shared[codes]].drop_duplicates()
        warn(
            f"Some imputations lack the level or subgroup of {listing(lacking.itertuples(False, None), 3)}, "
            "so those effects are left out.",
            UserWarning,
        )
    own = np.split(codes, np.cumsum([len(names) for names, _ in parts])[:-1])
    places = [pd.Index(each).get_indexer(np.flatnonzero(is_shared)) for each in own]
    values = np.vstack([draws[:, at] for (_, draws), at in zip(parts, places, strict=True)])
    return parts[0][0].iloc[places[0]].reset_index(drop=True), values


def join_chains(parts: Sequence[_Draws]) -> _Draws:
    """Put the chains of several imputations one after another."""
    return (
        parts[0]
        if len(parts) == 1
        else xr.concat(parts, "chain", join="exact", coords="minimal", compat="override")
    )
