"""What a result remembers of the fit that made it, as JSON in the attributes of its posterior."""

import json
from dataclasses import asdict, dataclass, field
from importlib import metadata
from typing import Any

from .._base.labels import Label
from .._model.groups import Groups
from .._model.hierarchy import Hierarchy
from .._model.hyperpriors import Hyperprior, hyperprior_from_dict
from .._model.priors import Prior
from .._model.terms import structure
from .scaling import Scaling

FORMAT_VERSION = 1
RECORD_KEY = "grasp_record"


@dataclass(frozen=True)
class Record:
    """The model of a fit and the units of its data.

    Attributes:
        columns: The names of the columns of X, or their positions if `named` is false.
        rows: The number of rows, or the sum of their weights.
        groups: The groups, with positions as members.
        unpenalized: The positions of the columns with a flat prior.
        constant: The positions of the columns that were left out as constant.
        labels: What (failure, success) were called, for a binary response given as text.
        has_offset: Whether the fit had an offset, so that prediction needs one.
        settings: The options of the run.
        formula: How X is built from a data frame, for a fit by formula.
    """

    columns: tuple[Label, ...]
    named: bool
    rows: float
    groups: Groups | None
    unpenalized: tuple[int, ...]
    prior: Prior
    family: str
    intercept: bool
    standardize: bool
    sigma_prior: Hyperprior | None
    intercept_prior: Hyperprior | None
    scaling: Scaling = field(default_factory=lambda: Scaling((), ()))
    constant: tuple[int, ...] = ()
    labels: tuple[str, str] | None = None
    has_offset: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    formula: dict[str, Any] | None = None

    @property
    def flat_intercept(self) -> bool:
        """Whether there is an intercept with a flat prior, which absorbs any shift of the data."""
        return self.intercept and self.intercept_prior is None

    @property
    def penalized(self) -> tuple[int, ...]:
        """The positions of the columns that the prior shrinks."""
        return tuple(sorted(set(range(len(self.columns))) - set(self.unpenalized)))

    def hierarchy(self) -> Hierarchy:
        """The prior with its sizes filled in. It raises if the prior does not go with the groups."""
        return structure(self.prior, self.groups, self.penalized, self.rows)[0]

    def to_json(self) -> str:
        values = {"format_version": FORMAT_VERSION, **vars(self), "scaling": asdict(self.scaling)}
        return json.dumps(values, default=lambda value: value.to_dict())

    @classmethod
    def from_json(cls, text: str) -> "Record":
        """Read what `to_json` wrote. None of it is run as code."""
        try:
            values = json.loads(text)
            version = values.pop("format_version")
            if version <= FORMAT_VERSION:
                for name, read in _READERS.items():
                    values[name] = None if values[name] is None else read(values[name])
                return cls(**values)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The record of this fit is damaged: {error!r}.") from error
        raise ValueError(
            f"This fit has format version {version}, which is newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade grasp-numpyro."
        )

    def attrs(self) -> dict[str, str | int]:
        """The attributes of the posterior: the record, and the facts that people look for."""
        attrs: dict[str, str | int] = {
            "inference_library": "grasp-numpyro",
            "inference_library_version": metadata.version("grasp-numpyro"),
            "format_version": FORMAT_VERSION,
            "family": self.family,
            "prior": repr(self.prior),
            "seed": self.settings["seed"],
        }
        if self.labels is not None:
            attrs["success"] = self.labels[1]
        return attrs | {RECORD_KEY: self.to_json()}


def _read_scaling(values: dict[str, Any]) -> Scaling:
    return Scaling(tuple(values["centre"]), tuple(values["scale"]), values["y_centre"], values["y_scale"])


_READERS: dict[str, Any] = {
    "columns": tuple,
    "groups": Groups.from_dict,
    "unpenalized": tuple,
    "prior": Prior.from_dict,
    "sigma_prior": hyperprior_from_dict,
    "intercept_prior": hyperprior_from_dict,
    "scaling": _read_scaling,
    "constant": tuple,
    "labels": tuple,
}
