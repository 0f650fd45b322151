"""A fit that is ready to be sampled, whether it is new or was rebuilt from a result."""

from dataclasses import dataclass

import numpy as np

from .._model.design import SparseDesign
from .._model.problem import Problem
from .record import Record
from .regression_data import TrainingFrame
from .rows import Rows
from .standardize import scaled_columns


@dataclass(frozen=True, eq=False)
class Prepared:
    """The sampler's problem, how it relates to the user's, and the user's rows if they are at hand."""

    problem: Problem
    record: Record
    rows: Rows | None
    frame: TrainingFrame | None = None

    @classmethod
    def from_rows(cls, record: Record, rows: Rows) -> "Prepared":
        """Put the rows in the record's units. The same record and rows always give the same problem."""
        used, scaling, options = rows.counted(), record.scaling, record.options
        X, centre = scaled_columns(record, used.X)
        if not isinstance(X, np.ndarray):
            X = SparseDesign.from_scipy(X, centre, np.ones(len(centre)))
        if options.family.has_scale:
            y = (used.y_less_offset() - scaling.y_centre) / scaling.y_scale
            return cls(Problem(X, y, options, used.weights), record, rows)
        return cls(Problem(X, used.y, options, used.weights, used.offset, used.trials), record, rows)
