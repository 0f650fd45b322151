"""The columns of a formula's terms, for a model of the user's own."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._data.inputs import is_dask
from .._expressions.frames import as_table, column_names
from .._formulas.groups import term_groups
from .._formulas.learn import learn_design
from .._formulas.parse import read_formula
from .._model.groups import Groups
from .._preparation.scaling import is_constant, pooled_spreads


class Basis:
    """The columns of some terms, centred and scaled as `fit_formula` does it, to pass to `linear_term`.

    The columns of a smooth carry its roughness penalty in their sizes. Pass them as they are, without
    `standardize_by`, which would undo it.

    Args:
        terms: The right-hand side of a formula, such as `"s(age) + te(dose, weight) + region"`.
        data: The training rows: a pandas or polars frame, or a mapping of columns.

    Attributes:
        X: A frame of the columns at the training rows.
        groups: A group for each term.

    Examples:
        >>> import grasp_numpyro as grasp
        >>> basis = grasp.Basis("s(age, k=5)", {"age": range(20, 70)})
        >>> basis.X.shape, basis.at({"age": [30.5, 41]}).shape
        ((50, 4), (2, 4))
    """

    X: pd.DataFrame
    groups: Groups | None

    def __init__(self, terms: str, data: Any) -> None:
        if not isinstance(terms, str) or re.match(r"[\w\s.]*~", terms):
            raise TypeError(f'terms must be text without a response, such as "s(x) + g", not {terms!r}.')
        if is_dask(data):
            raise TypeError("Basis needs the rows in memory. Call compute() on the Dask frame.")
        table = as_table(data)
        columns = column_names(table)
        # The parser needs a response, so it gets one that is no column and is never read.
        response = "y"
        while response in columns:
            response += "_"
        parsed = read_formula(f"{response} ~ {terms}", [*columns, response])
        if roles := parsed.roles.keys() - {"response"}:
            raise ValueError(f"A basis has no {listing(sorted(roles))}. Write that in your model.")
        if parsed.bars:
            raise ValueError(
                f"A basis has no random terms, such as {parsed.bars[0].name}. In your model, give the levels "
                "coefficients(name, count, prior=Ridge())."
            )
        expressions = {code: each for code, each in parsed.expressions.items() if code != response}
        self._design = learn_design(replace(parsed, expressions=expressions, roles={}), table)
        self.groups = term_groups(self._design, None)

        rows = self._design.evaluate(self._design.read(table, self._design.expressions()))
        for part in rows.terms:
            part.clear_rounding()
        X = self._design.products.columns(rows.matrix())
        self._centre, sd = X.mean(axis=0), X.std(axis=0)
        spreads = pooled_spreads(self._design.products.spreads(sd), self._design.blocks)
        self._scale = np.where(is_constant(self._centre, sd), np.inf, spreads)
        self.X = self._standardized(X, rows.index)

    def at(self, data: Any) -> pd.DataFrame:
        """Return the columns at other rows, with the knots, levels and scaling of the training rows."""
        rows = self._design.encode(data)
        return self._standardized(self._design.products.columns(rows.matrix()), rows.index)

    def _standardized(self, X: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame((X - self._centre) / self._scale, index, self._design.labels)
