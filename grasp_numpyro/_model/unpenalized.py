"""The columns that the prior does not shrink: a treatment's, and those with a prior of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from .._base.labels import ColumnIndex, column_references


@dataclass(frozen=True)
class Treatment:
    """The positions of a treatment's columns, and of its interactions, which are no confounders."""

    columns: tuple[int, ...]
    interactions: tuple[int, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"columns": list(self.columns), "interactions": list(self.interactions)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Treatment":
        return cls(tuple(values["columns"]), tuple(values["interactions"]))


def find_treatment(columns: Sequence[Any], treatment: Any) -> Treatment | None:
    """Look up the column, or the list of columns, that `treatment=` names."""
    if treatment is None or isinstance(treatment, Treatment):
        return treatment
    refuse_treatment_values(treatment)
    found = ColumnIndex(columns).find(column_references(treatment, "treatment"), "treatment")
    return Treatment(found) if found else None


def refuse_treatment_values(treatment: Any) -> None:
    """Refuse a mapping, or the treatment's values, whose 0s and 1s would pass for positions."""
    if isinstance(treatment, Mapping):
        raise TypeError("treatment takes a name. Give it a prior with unpenalized={name: distribution}.")
    items = list(treatment) if isinstance(treatment, list | tuple) else []
    has_numbers = getattr(treatment, "ndim", 0) and getattr(treatment.dtype, "kind", "f") not in "OU"
    if has_numbers or len(set(map(str, items))) < len(items):
        raise TypeError(
            "treatment takes the name or position of a column of the data, or a list of different ones, and "
            "not the treatment's values. Make those a column."
        )


def find_priors(columns: Sequence[Any], unpenalized: Any) -> dict[int, Any]:
    """Return the prior of each column that `unpenalized=` names, by its position. None is flat."""
    index = ColumnIndex(columns)
    wanted = column_references(() if unpenalized is None else unpenalized, "unpenalized")
    priors = dict.fromkeys(index.find(wanted, "unpenalized"))
    if not isinstance(unpenalized, Mapping):
        return priors
    pairs = zip(wanted, unpenalized.values(), strict=True)
    return {index.find([name], "unpenalized")[0]: prior for name, prior in pairs}


def in_units(prior: dist.Distribution, factor: Any, shape: tuple[int, ...]) -> dist.Distribution:
    """The distribution of independent draws from `prior`, each times its `factor`, if there is one."""
    if factor is None:
        return prior.expand(shape)
    if type(prior) is dist.Normal:  # in the form that the kernel can draw with the other coefficients
        return dist.Normal(prior.loc * factor, prior.scale * factor).expand(shape)
    return dist.TransformedDistribution(prior.expand(shape), AffineTransform(0.0, factor, prior.support))
