"""A fit that is ready to be sampled, whether it is new or was rebuilt from a result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.narrow import is_narrow
from .._data.regression_data import TrainingFrame
from .._data.remote import RemoteRows
from .._data.rows import Rows
from .._design.base import DenseDesign, Design
from .._design.narrow import NarrowDesign
from .._design.sparse import SparseDesign
from .._families.partial_likelihood import TiledRiskSets
from .._families.risk_sets import RiskSets
from .._model.problem import Problem
from .record import Record
from .standardize import centre_and_factor, scaled_columns


@dataclass(frozen=True, eq=False)
class Prepared:
    """The sampler's problem, how it relates to the user's, and the user's rows if they are at hand.

    `chose_slab` says that separation was looked for, and that it decided whether there is a slab. With
    `remote` rows, the problem only describes the design, and the likelihood has to be read from those.
    """

    problem: Problem
    record: Record
    rows: Rows | None
    frame: TrainingFrame | None = None
    chose_slab: bool = False
    remote: RemoteRows | None = None

    def __post_init__(self) -> None:
        record, unshrunk, spanned = self.record, None, None
        if record.unshrunk:
            unshrunk = np.array(record.unshrunk, float)
            spanned = np.isin(np.arange(len(record.columns)), record.spanned)
        origins = tuple(np.array(each, float) for each in record.origins)
        problem = replace(
            self.problem,
            units=record.units,
            unshrunk=unshrunk,
            spanned=spanned,
            origins=origins,
            spreads=record.slab_spreads,
        )
        object.__setattr__(self, "problem", problem)

    @property
    def has_likelihood(self) -> bool:
        """Whether the problem holds it. A result of remote rows keeps only their design's summary."""
        return self.rows is not None or self.record.options.family.fits_from_moments

    def with_slab(self, slab: float | None) -> "Prepared":
        """Return the same fit with another slab."""
        options = replace(self.record.options, slab=slab)
        problem, record = replace(self.problem, options=options), replace(self.record, options=options)
        return replace(self, problem=problem, record=record, chose_slab=False)

    @classmethod
    def from_rows(cls, record: Record, rows: Rows) -> "Prepared":
        """Put the rows in the record's units. The same record and rows always give the same problem."""
        used, scaling, options = rows.counted(), record.scaling, record.options
        X = _design(record, scaling.products.columns(used.X))
        if options.family.has_scale:
            y = (used.y_less_offset() - scaling.y_centre) / scaling.y_scale
            return cls(Problem(X, y, options, used.weights), record, rows)
        offset = used.offset
        if scaling.y_centre:
            offset = scaling.y_centre + (np.zeros(len(used.y)) if offset is None else offset)
        risk_sets = TiledRiskSets.of(RiskSets.of(used)) if options.family.is_survival else None
        return cls(Problem(X, used.y, options, used.weights, offset, used.trials, risk_sets), record, rows)


def _design(record: Record, X: Any) -> Design:
    """X in the sampler's units. With a treatment it is float64, or rounding would change the first stage."""
    if is_narrow(X) and record.options.treatment is None:
        return NarrowDesign.of(X, *centre_and_factor(record))
    scaled, centre = scaled_columns(record, X)
    if isinstance(scaled, np.ndarray):
        return DenseDesign(scaled)
    return SparseDesign.of(scaled, centre)
