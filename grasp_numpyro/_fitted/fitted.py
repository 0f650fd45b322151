"""One view of a result for summaries, plots and selection, whether `fit` made it or a composed model did."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from .._base.labels import Label, listing
from .._data.product_centring import ProductCentring
from .._families.base import Family
from .._families.response import Response
from .._families.table import response_of
from .._formulas.design import Formula
from .._model.groups import Groups
from .._model.random_effects import RandomEffects
from .._preparation.record import Record
from .._results.composed import read_term, term_names
from .._results.container import group, stored_prepared, whole_fit
from .._results.imputations import imputations, lacking_levels
from .._running.mixing import imputation_of_chains
from .columns import Columns


@dataclass(frozen=True, eq=False)
class Fitted:
    """A linear predictor's draws and design, in the user's units.

    Attributes:
        draws: Arrays of (chain, draw, ...) by their role: "beta", "intercept", "tau" and so on. With a
            linear predictor for each category, "beta" is (chain, draw, category, column).
        family: None for a term of a composed model, whose likelihood is the user's own.
        named: Whether the labels are names that the user gave.
        has_design: False for `coefficients`, where `columns` is only the identity.
        response, offset: Those of the rows in `columns`. The response is None for a term of a composed
            model, and if the rows stayed on Dask's workers.
        record: What `fit` recorded. None for a term of a composed model.
        imputation: The imputed frame of each chain. The rows are then those of all the frames together.
        products: What centres the products among `columns`.
        unseen: The draws of "beta" for levels that their chain's imputed frame lacks. They are 0 in `draws`,
            since the prior's tail would swamp whatever is averaged over the rows of the other frames.
    """

    labels: tuple[Label, ...]
    groups: Groups | None
    draws: dict[str, np.ndarray]
    columns: Columns
    unpenalized: tuple[int, ...] = ()
    family: Family | None = None
    formula: Formula | None = None
    named: bool = False
    term: str | None = None
    has_design: bool = True
    response: Response | None = None
    offset: np.ndarray | float = 0.0
    record: Record | None = None
    imputation: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    products: ProductCentring = field(default_factory=ProductCentring)
    unseen: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of chains and of draws in each."""
        return self.draws["beta"].shape[:2]

    @property
    def overlap(self) -> str | None:
        return None if self.groups is None else self.groups.overlap

    @property
    def random(self) -> tuple[RandomEffects, ...]:
        """The random terms, whose columns are the last."""
        return () if self.record is None else self.record.options.random

    @property
    def fixed(self) -> range:
        """The positions of the other columns."""
        return range(self.random[0].start if self.random else len(self.labels))

    @property
    def lacks_response(self) -> bool:
        """Whether the likelihood cannot be evaluated, because the rows stayed on Dask's workers."""
        return self.family is not None and self.response is None

    @property
    def absorbs_constant(self) -> bool:
        """Whether the model has an intercept or its like, as a composed one is taken to have."""
        return self.record is None or self.record.options.intercept or self.record.options.absorbs_shifts

    def centred(self) -> "Fitted":
        """The same linear predictor in the centred products, whose parts do not depend on a number's zero."""
        if not self.products:
            return self
        is_used = ~np.isin(np.arange(len(self.labels)), () if self.record is None else self.record.constant)
        return replace(
            self,
            draws=self.draws | {"beta": self.products.from_user(self.draws["beta"]) * is_used},
            columns=self.columns.times(sparse.csc_array(self.products.matrix(len(is_used)) * is_used)),
            products=ProductCentring(),
        )

    def whole(self) -> "Fitted":
        """The same with the `unseen` draws, for a caller that reports the coefficients one by one."""
        if self.unseen is None:
            return self
        return replace(self, draws=self.draws | {"beta": self.draws["beta"] + self.unseen}, unseen=None)

    def flat(self, role: str) -> np.ndarray:
        """The draws of all chains along one axis."""
        values = self.draws[role]
        return values.reshape(-1, *values.shape[2:])

    def parameters(self) -> dict[str, np.ndarray]:
        """The flat draws of the family's own parameters. Under precisions, those of a row of the mean one."""
        own = {} if self.family is None else {name: self.flat(name) for name in self.family.parameters}
        return own if self.record is None else self.record.options.at_mean_precision(own)

    def level(self, columns: Columns) -> np.ndarray:
        """The linear predictor, less any offset, at the origin of `columns`."""
        intercept = self.flat("intercept") if "intercept" in self.draws else 0.0
        return intercept + self.flat("beta") @ columns.origin

    def penalized_members(self) -> dict[Label, np.ndarray]:
        """The columns of each group. Without groups, each penalized column stands for itself."""
        if self.groups is not None:
            return dict(zip(self.groups.names, map(np.array, self.groups.members), strict=True))
        return self.penalized_columns()

    def penalized_columns(self) -> dict[Label, np.ndarray]:
        """The position of each penalized column, as an array of one."""
        unpenalized = set(self.unpenalized)
        return {self.labels[j]: np.array([j]) for j in self.fixed if j not in unpenalized}

    def members(self) -> dict[Label, np.ndarray]:
        """The groups, the unpenalized columns (a formula's by term, others alone) and the random terms."""
        members = self.penalized_members()
        owners = self.labels
        if self.formula is not None:
            owners = tuple(term.name for term in self.formula.terms for _ in term.columns)
        fixed: dict[Label, list[int]] = {}
        for j in self.unpenalized:
            fixed.setdefault(f"{owners[j]} (unpenalized)", []).append(j)
        members |= {name: np.array(positions) for name, positions in fixed.items()}
        return members | {term.name: term.columns.ravel() for term in self.random}

    def find_group(self, name: Any) -> np.ndarray:
        """The columns of the group with this name, or else the one column that has it."""
        members = self.members()
        if name in members:
            return members[name]
        if name in self.labels:
            return np.array([self.labels.index(name)])
        raise ValueError(f"There is no group or column {name!r}. The groups are {listing(members, 20)}.")


def read_fitted(idata: Any, term: str | None = None, trusted: bool = False) -> Fitted:
    """Read a result of `fit`, or one term of a composed run; `term` may be left out if there is only one."""
    posterior = group(idata, "posterior")
    if not (terms := term_names(posterior)):
        if term is not None:
            raise ValueError(
                f"term={term!r} is for a composed model's result from to_inference_data. A result of fit has "
                "one linear predictor, so leave term out."
            )
        return _from_fit(idata, trusted)
    if term is None and len(terms) == 1:
        term = terms[0]
    if term not in terms:
        raise ValueError(f"term must be one of the model's terms, {listing(terms, 20)}, but is {term!r}.")
    stored = read_term(idata, term)
    names = {role: site for role, site in stored.sites.items() if site in posterior}
    draws = _draws(posterior, names)
    if draws["beta"].ndim != 3:
        raise ValueError(
            f"{names['beta']} has a set of coefficients for each element of a plate. Pick one with "
            f"idata.isel; the dimensions are {listing(posterior[names['beta']].dims)}."
        )
    if stored.X is None:
        count = len(stored.columns)
        columns = Columns.of(np.sqrt(count) * sparse.eye_array(count)).from_zero()
    else:
        columns = Columns.of(stored.X)
    return Fitted(stored.columns, stored.groups, draws, columns, term=term, has_design=stored.X is not None)


def thinned(fitted: Fitted, most: int) -> Fitted:
    """Keep at most `most` draws, though one of each chain at least, evenly spaced."""
    kept = thinning(fitted, most)
    return replace(fitted, draws={role: values[:, kept] for role, values in fitted.draws.items()})


def thinning(fitted: Fitted, most: int) -> slice:
    """The draws of each chain that `thinned` keeps."""
    chains, length = fitted.shape
    return slice(None, None, -(-length // max(most // chains, 1)))


def _draws(posterior: xr.Dataset, names: dict[str, str]) -> dict[str, np.ndarray]:
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("The posterior needs its chain and draw dimensions. Select with lists: chain=[0].")
    return {
        role: np.asarray(posterior[name].transpose("chain", "draw", ...), float)
        for role, name in names.items()
    }


def _from_fit(idata: Any, trusted: bool) -> Fitted:
    record, posterior = whole_fit(idata)
    columns, responses, offsets = zip(*map(_training_rows, imputations(idata)), strict=True)
    draws, unseen = _draws(posterior, {str(name): str(name) for name in posterior.data_vars}), None
    if (is_lacking := lacking_levels(idata)).any():
        unseen = draws["beta"] * np.expand_dims(is_lacking, tuple(range(1, draws["beta"].ndim - 1)))
        draws["beta"] = draws["beta"] - unseen
    return Fitted(
        tuple(record.columns),
        record.options.groups,
        draws,
        Columns.stacked(columns),
        tuple(record.options.unpenalized),
        record.options.family,
        None if record.formula is None else Formula.from_dict(record.formula, trusted),
        record.named,
        record=record,
        unseen=unseen,
        imputation=imputation_of_chains(posterior),
        products=record.scaling.products,
        response=responses[0] and responses[0].stacked(responses),
        offset=0.0 if offsets[0] is None else np.concatenate(offsets),
    )


def _training_rows(idata: Any) -> tuple[Columns, Response | None, np.ndarray | None]:
    """The design in the user's units, and the response and offset of its rows."""
    prepared = stored_prepared(idata)
    problem, scaling = prepared.problem, prepared.record.scaling
    centre, scale = np.array(scaling.centre), np.array(scaling.scale)
    matrix, excess = problem.X.unscaled(scale)
    columns = Columns.of(matrix, ones=problem.X.ones, weights=problem.weights, shift=centre - excess)
    if scaling.products:
        columns = columns.times(scaling.products.inverse(len(scale)))
    family = problem.options.family
    if not prepared.has_likelihood:
        return columns, None, None
    if prepared.rows is None or family.has_scale:
        return columns, Response(family, scaling.y_centre + scaling.y_scale * np.asarray(problem.y)), None
    rows = prepared.rows.counted()
    return columns, response_of(family, rows), rows.offset
