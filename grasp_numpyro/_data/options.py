"""The options of `fit` that describe the model, checked before any data are read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpyro.distributions import Distribution as NumPyroDistribution

from .._base.labels import ColumnIndex, Label, column_references
from .._families.table import get_family
from .._model.groups import as_groups
from .._model.hyperpriors import Distribution, Hyperprior
from .._model.priors import Prior, as_prior
from .record import Record


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments of `fit` with these names, as the user gave them."""

    groups: Any = None
    prior: Prior | None = None
    family: str = "gaussian"
    unpenalized: Any = ()
    intercept: bool = True
    standardize: bool = True
    sigma_prior: Any = None
    intercept_prior: Any = None

    def __post_init__(self) -> None:
        family = get_family(self.family)
        as_prior(self.prior)
        for name in ("intercept", "standardize"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.sigma_prior is not None and not family.has_scale:
            raise ValueError(f'family="{self.family}" has no sigma, so leave out sigma_prior.')
        if self.intercept_prior is not None and not self.intercept:
            raise ValueError("With intercept=False there is no intercept, so leave out intercept_prior.")
        object.__setattr__(self, "sigma_prior", _scalar_prior(self.sigma_prior, "sigma_prior", positive=True))
        object.__setattr__(self, "intercept_prior", _scalar_prior(self.intercept_prior, "intercept_prior"))

    def record(self, columns: tuple[Label, ...], named: bool, rows: float) -> Record:
        """Describe the model for a design with these columns and this number of rows."""
        wanted = column_references(() if self.unpenalized is None else self.unpenalized, "unpenalized")
        unpenalized = ColumnIndex(columns).find(wanted, "unpenalized")
        if len(unpenalized) == len(columns):
            raise ValueError(
                "Every column is unpenalized, so the prior has nothing to shrink. Penalize some."
            )
        record = Record(
            columns=columns,
            named=named,
            rows=rows,
            groups=as_groups(self.groups, columns, unpenalized),
            unpenalized=unpenalized,
            prior=as_prior(self.prior),
            family=self.family,
            intercept=bool(self.intercept),
            standardize=bool(self.standardize),
            sigma_prior=self.sigma_prior,
            intercept_prior=self.intercept_prior,
        )
        record.hierarchy()
        return record


def _scalar_prior(given: Any, name: str, positive: bool = False) -> Hyperprior | None:
    if given is None or isinstance(given, Hyperprior):
        return given
    example = "HalfNormal(1.0)" if positive else "Normal(0.0, 10.0)"
    if not isinstance(given, NumPyroDistribution):
        raise TypeError(f"{name} must be a NumPyro distribution, such as dist.{example}, not {given!r}.")
    if given.shape() != () or given.support.is_discrete:
        raise ValueError(f"{name} must be a continuous distribution of one number, such as dist.{example}.")
    if positive and not getattr(given.support, "lower_bound", -1) >= 0:
        raise ValueError(f"{name} must be a distribution of positive numbers, such as dist.{example}.")
    return Distribution.of(given)
