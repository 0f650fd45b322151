"""What a result remembers of the fit that made it, as JSON in the attributes of its posterior."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.labels import Label
from .._model.hierarchy import Hierarchy
from .._model.options import ModelOptions
from .scaling import Scaling

FORMAT_VERSION = 2
RECORD_KEY = "grasp_record"


@dataclass(frozen=True)
class Record:
    """The model of a fit and the units of its data.

    Attributes:
        columns: The names of the columns of X, or their positions if `named` is false.
        rows: The number of rows, or the sum of their weights.
        options: The model.
        scaling: The sampler's units.
        constant: The positions of the columns that were left out, as constant or as `aliased`.
        labels: What (failure, success) were called, for a binary response given as text.
        has_offset: Whether the fit had an offset, so that prediction needs one.
        settings: The options of the run.
        formula: How X is built from a data frame, for a fit by formula.
        response: The response's name, if it had one.
        dropped: How many rows were left out for their missing values, if that was recorded.
        strata: The labels of the strata of survival times, if there are any.
        unshrunk, spanned: What a treatment's first stage found, as in `Problem`. `spanned` has positions.
        blocks: The start and stop of each run of columns that is standardised as a whole.
        spreads: With `blocks`, each column's share of the spread of its block, or 1 outside them.
        origins: Those of the random terms, as in `Problem`.
        aliased: Those of `constant` that vary, but only in a way that the likelihood cannot see.
        lacking: The columns of levels that only other imputed frames have, whose draws are the prior's.
        event_coding: What (censored, event) were called, for survival times, unless it was 0 and 1.
    """

    columns: tuple[Label, ...]
    named: bool
    rows: float
    options: ModelOptions
    scaling: Scaling = field(default_factory=lambda: Scaling((), ()))
    constant: tuple[int, ...] = ()
    labels: tuple[str, str] | None = None
    has_offset: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    formula: dict[str, Any] | None = None
    response: str | None = None
    dropped: int = 0
    strata: tuple[Label, ...] | None = None
    unshrunk: tuple[tuple[float, ...], ...] = ()
    spanned: tuple[int, ...] = ()
    blocks: Sequence[Sequence[int]] = ()
    spreads: Sequence[float] = ()
    origins: Sequence[Sequence[float]] = ()
    aliased: tuple[int, ...] = ()
    lacking: tuple[int, ...] = ()
    event_coding: tuple[Label, ...] = ()

    @property
    def penalized(self) -> tuple[int, ...]:
        """The positions of the columns that the prior shrinks."""
        return self.options.penalized(len(self.columns))

    @property
    def units(self) -> np.ndarray | None:
        """What a coefficient of 1 in the user's units is in the sampler's, if the model needs those."""
        is_needed = self.options.own_priors or self.options.random
        return np.array(self.scaling.scale) / self.scaling.y_scale if is_needed else None

    @property
    def slab_spreads(self) -> np.ndarray | None:
        """The `spreads` of the penalized columns. A slab that ignored them would flatten every smooth."""
        return np.array(self.spreads)[list(self.penalized)] if self.spreads and self.options.slab else None

    @property
    def classes(self) -> tuple[Label, ...]:
        """The labels that go with the family's `probabilities`."""
        return self.options.family.categories or self.labels or (0, 1)

    def hierarchy(self) -> Hierarchy:
        """Return the prior with its sizes filled in."""
        return self.options.structure(len(self.columns), self.rows)[0]

    def to_json(self) -> str:
        """Return the record as one JSON object, in which each of the model's options is a key."""
        values: dict[str, Any] = {"format_version": FORMAT_VERSION}
        for name, value in vars(self).items():
            if name == "options":
                values |= self.options.saved()
            elif value or name not in _OPTIONAL:
                values[name] = value
        return json.dumps(values | {"scaling": self.scaling.saved()}, default=lambda value: value.to_dict())

    @classmethod
    def from_json(cls, text: str) -> "Record":
        """Read what `to_json` wrote. None of it is run as code."""
        try:
            values = json.loads(text)
            version = values.pop("format_version")
            if version <= FORMAT_VERSION:
                for name, read in _READERS.items():
                    if name in values or name not in _OPTIONAL:
                        values[name] = None if values[name] is None else read(values[name])
                own = {
                    name: value for name, value in values.items() if name not in ModelOptions.saved_names()
                }
                return cls(**own, options=ModelOptions.from_saved(values))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The record of this fit is damaged: {error!r}.") from error
        raise ValueError(
            f"This fit has format version {version}, which is newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade grasp-numpyro."
        )


_READERS: dict[str, Any] = {
    **dict.fromkeys(("columns", "constant", "labels", "strata", "spanned", "aliased", "lacking"), tuple),
    "event_coding": tuple,
    "scaling": Scaling.from_saved,
    "unshrunk": lambda directions: tuple(map(tuple, directions)),
}
# Written only if not empty, so that saving an earlier release's fit again leaves its record as it was.
_OPTIONAL = (
    "response",
    "dropped",
    "strata",
    "unshrunk",
    "spanned",
    "blocks",
    "spreads",
    "origins",
    "aliased",
    "lacking",
    "event_coding",
)
