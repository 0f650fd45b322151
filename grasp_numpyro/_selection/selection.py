"""What `select` returns, and its form in a file."""

import json
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from .._base.labels import Label, listing
from .._data.inputs import is_dask
from .._fitted.tables import as_html, as_text
from .._plots.plot_path import plot_path
from .._prediction.predict import predict
from .._preparation.new_design import without_columns
from .._results.container import InferenceData, assemble, group, group_names, read_record, with_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SELECTION_GROUP = "selection"


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What `select` returns: a sparse model and the path that led to it. `save` and `load` take it.

    Attributes:
        by: "groups" or "columns".
        selected: The names of the chosen groups or columns, in their order of entry. Those kept come first.
        suggested_size: The least size that may predict as well as the full fit; None if the path has none.
        path: A row for each size: what `entered`, the number of `columns` in the model, its `loss` against
            the full fit, the share of the first model's loss that it has `recovered`, and `p_as_good`. With
            `folds`, also the columns of `kfold` for the folds' own models of that size.
        coefficients: The mean of the projected coefficients, for all columns: exactly 0 for those left out.
            A Series, or for the categorical family a frame with a column for each class.
        intercept: The mean of the projected intercept, or a Series of each class's; 0 if there is none. For a
            composed term, what the columns that were left out added on average.
        idata: The projected draws as a result that `predict`, `summary`, the plots and `save` take. Their
            intervals do not allow for the selection. None for a composed term.
        frequency: With `folds`, the share of folds whose own selected model has each group or column.
        validation: With `folds`, the held-out scores of the full fit and of each fold's selected model.
    """

    by: str
    selected: list[Label]
    suggested_size: int | None
    path: pd.DataFrame
    coefficients: Any
    intercept: Any
    idata: Any
    frequency: pd.Series | None = None
    validation: pd.DataFrame | None = None
    _spare: tuple[Label, ...] = field(kw_only=True)
    _loss_name: str = field(kw_only=True)

    def predict(self, X: Any = None, **options: Any) -> pd.DataFrame:
        """Predict from the sparse model, with the options of `predict`.

        A frame needs only the columns that the model uses. An array needs its full width, but the columns
        that were left out are not read.
        """
        if self.idata is None:
            raise ValueError(
                "A composed model's prediction depends on its other parts. The sparse term is "
                "selection.intercept + X @ selection.coefficients."
            )
        if self._spare and X is not None and not is_dask(X):
            X = without_columns(X, read_record(self.idata), self._spare)
        return predict(self.idata, X, **options)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the loss at each size on `ax`, or on new axes, and return them.

        With `folds` it is the held-out loss, with two standard errors.
        """
        return plot_path(self.path, len(self.selected), self.suggested_size, self._loss_name, ax)

    def __repr__(self) -> str:
        return "\n\n".join(f"{caption}\n\n{as_text(table)}" for caption, table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(as_html(table, caption) for caption, table in self._tables())

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        names = listing(self.selected, 10) or "none"
        headline = (
            f"Selected {self.by}: {names} (size {len(self.selected)}, suggested size {self.suggested_size})"
        )
        if self.validation is None or self.frequency is None:
            return [(headline, self.path)]
        path = self.path[["entered", "columns", "loss", "recovered", "p_as_good", "elpd_diff", "dse"]]
        often = self.frequency[(self.frequency > 0) | self.frequency.index.isin(self.selected)].head(20)
        return [
            (headline, path),
            ("On held-out rows, with the fit and the search repeated in each fold", self.validation),
            ("The share of folds that selected each", often.to_frame()),
        ]


def as_saved(selection: Selection) -> InferenceData:
    """Return the projected result with a group that holds the rest."""
    values = {
        each.name: _plain(getattr(selection, each.name)) for each in fields(selection) if each.name != "idata"
    }
    # ArviZ 0.x drops a group that has no variable.
    stored = xr.Dataset({"size": len(selection.selected)}, attrs={"fields": json.dumps(values)})
    groups = {SELECTION_GROUP: stored}
    return assemble(groups) if selection.idata is None else with_groups(selection.idata, **groups)


def from_saved(saved: InferenceData) -> Selection:
    """Rebuild what `as_saved` described."""
    groups = {name: group(saved, name) for name in group_names(saved)}
    try:
        values = json.loads(groups.pop(SELECTION_GROUP).attrs["fields"])
        values = {name: _from_plain(value) for name, value in values.items()}
        values |= {"_spare": tuple(values["_spare"]), "idata": assemble(groups) if groups else None}
        return Selection(**values)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The selection in this file is damaged: {error!r}.") from error


def _plain(value: Any) -> Any:
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    frame = value.to_frame() if isinstance(value, pd.Series) else value
    return {
        "is_series": isinstance(value, pd.Series),
        "index": frame.index.tolist(),
        "names": [frame.index.name, frame.columns.name],
        "columns": [[name, column.tolist(), column.dtype == object] for name, column in frame.items()],
    }


def _from_plain(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    index = pd.Index(value["index"], name=value["names"][0])
    columns = {
        name: pd.Series(data, index, object if is_mixed else None)
        for name, data, is_mixed in value["columns"]
    }
    frame = pd.DataFrame(columns).rename_axis(columns=value["names"][1])
    return frame.iloc[:, 0] if value["is_series"] else frame
