"""The draws of each kind of prediction, for a stretch of new rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from .._base.blocks import blocks_of
from .._base.labels import coordinate, listing
from .._data.inputs import Matrix
from .._families.base import Family
from .._families.table import family_choices
from .._formulas.design import Formula
from .._preparation.record import Record
from .._results.container import InferenceData, required_rows, stored_rows, whole_fit
from .._results.draws import Draws
from .._results.imputations import imputations, lacking_levels
from .._running.settings import Settings
from .baseline_hazard import BaselineHazard, read_times
from .new_levels import NewLevels
from .new_rows import NewRows, read_new_rows, with_precisions
from .strata_means import StrataMeans

# The kinds, and the families that have them.
_KINDS = {
    **dict.fromkeys(("mean", "response", "linear"), lambda family: True),
    "probability": lambda family: type(family).probabilities is not Family.probabilities,
    "survival": lambda family: family.is_survival,
}


def own_draws(idata: InferenceData) -> Draws:
    """The draws of a result, or of one of its imputations."""
    record, posterior = whole_fit(idata)
    return Draws.of(record.options.family, posterior)


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that a prediction needs but the rows. It can be pickled and sent to a worker."""

    record: Record
    formula: Formula | None
    posterior: xr.Dataset
    draws: Draws
    kind: str
    new_levels: str
    seed: int
    times: Any = None
    baseline: BaselineHazard | None = None
    random_effects: bool = True
    # The columns of levels that some imputed frames lack.
    lacking: Any = ()
    # Those of each imputed frame, for the relative hazards of a fit with strata.
    strata_means: Sequence[StrataMeans] = ()

    @classmethod
    def of(
        cls,
        idata: InferenceData,
        kind: str,
        new_levels: str,
        trusted: bool,
        seed: int,
        times: Any = None,
        random_effects: bool = True,
    ) -> "Predictor":
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
        if new_levels not in ("error", "prior"):
            raise ValueError(f"new_levels must be 'error' or 'prior', not {new_levels!r}.")
        if not isinstance(random_effects, bool | np.bool_):
            raise TypeError(f"random_effects must be True or False, not {random_effects!r}.")
        record, posterior = whole_fit(idata)
        family = record.options.family
        if not _KINDS[kind](family):
            allowed = family_choices(_KINDS[kind])
            raise ValueError(f'kind="{kind}" is only for {allowed}, but the family is "{family.name}".')
        if times is not None and kind != "survival":
            raise ValueError('times is only for kind="survival". Pass both, or leave times out.')
        formula = None if record.formula is None else Formula.from_dict(record.formula, trusted)
        if formula is not None and not random_effects:
            formula = formula.without_random_terms()
        draws, seed, baseline = Draws.of(family, posterior), Settings(seed=seed).seed, None
        times = read_times(times) if kind == "survival" else None
        if family.is_survival and kind in ("survival", "response"):
            each = [
                BaselineHazard.of(
                    own_draws(part), required_rows(part, "The baseline hazard"), seed + k, times
                )
                for k, part in enumerate(imputations(idata))
            ]
            baseline = each[0]
            if len(each) > 1:
                baseline = replace(baseline, log_cumulative=np.hstack([part.log_cumulative for part in each]))
        means = []
        for part in imputations(idata) if record.strata is not None and kind == "mean" else ():
            if (rows := stored_rows(part)) is not None:
                means.append(
                    StrataMeans.of(
                        draws if part is idata else own_draws(part), rows, len(record.strata or ())
                    )
                )
        # Workers are sent no second copy of the large variables.
        scales = posterior.drop_vars(["beta", "log_lambda"], errors="ignore").drop_attrs()
        return cls(
            replace(record, formula=None),
            formula,
            scales,
            draws,
            kind,
            new_levels,
            seed,
            times,
            baseline,
            random_effects,
            np.flatnonzero(lacking_levels(idata).any(axis=0)),
            means,
        )

    @property
    def last_axis(self) -> pd.Index | None:
        """The labels of the axis that this kind's draws have after those of rows and draws, if any."""
        if self.kind == "survival":
            return pd.Index(self.times, name="time")
        if self.kind == "probability" or (self.draws.family.predictor_shape and self.kind != "response"):
            return pd.Index(coordinate(self.record.classes), name="category")
        return None

    def read(self, X: Any, offset: Any, trials: Any, strata: Any = None, weights: Any = None) -> "Batch":
        """Check new rows, and join them to the draws."""
        needs = {"kind": self.kind, "new_levels": self.new_levels}
        rows = read_new_rows(self.record, self.formula, X, offset, trials, strata, **needs)
        if self.baseline is not None and self.record.strata is not None:
            asked = np.unique(rows.strata_of(slice(None)))
            if (empty := asked[np.isnan(self.baseline.ends[asked])]).size:
                raise ValueError(
                    f"The strata {listing(self.record.strata[k] for k in empty)} had only rows of weight 0 "
                    "in the training data, so they have no baseline hazard."
                )
        return self.join(with_precisions(rows, self.record, self.formula, X, weights, self.kind))

    def join(self, rows: NewRows) -> "Batch":
        """Join rows that are already checked to the draws."""
        if self.baseline is not None and self.kind == "survival":
            self.baseline.warn_beyond_follow_up(rows.strata_of(slice(None)), self.times)
        if self.strata_means:
            self.strata_means[0].warn_of_unknown(rows.strata_of(slice(None)))
        if not rows.unseen:
            return Batch(self, rows, None)
        return Batch(
            self, rows, NewLevels(self.record, self.posterior, rows.unseen, len(rows.index), self.seed)
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """New rows joined to the draws. Its methods give (row, draw), and then any last axis."""

    predictor: Predictor
    rows: NewRows
    new_levels: NewLevels | None
    # The training rows of each imputed frame, with the draws that go with them.
    imputed: Sequence[tuple[Draws, NewRows]] = ()

    def linear(self, chunk: slice) -> np.ndarray:
        parts = [
            draws.linear(self._design(rows, chunk), None if rows.offset is None else rows.offset[chunk])
            for draws, rows in self.imputed or [(self.predictor.draws, self.rows)]
        ]
        eta = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if self.new_levels is not None:
            eta += self.new_levels.linear(chunk)
        return eta

    def lack_mean(self, chunk: slice) -> np.ndarray:
        """Mark the rows whose draws may have no mean: their level is new, or some imputed frames lack it."""
        marked = np.zeros(len(self.rows.index[chunk]), bool)
        if len(self.predictor.lacking) and not self.imputed:
            marked |= abs(self.rows.design(chunk)[:, self.predictor.lacking]).sum(axis=1) > 0
        if self.new_levels is not None:
            marked |= self.new_levels.lack_mean(chunk, self.predictor.kind != "linear")
        return marked

    def _design(self, rows: NewRows, chunk: slice) -> Matrix:
        X, predictor = rows.design(chunk), self.predictor
        if predictor.random_effects or not (random := predictor.record.options.random_columns):
            return X
        return X @ sparse.diags_array(1.0 * (np.arange(X.shape[1]) < random.start), format="csr")

    def trials(self, chunk: slice) -> np.ndarray | None:
        return None if self.rows.trials is None else self.rows.trials[chunk]

    def mean(self, eta: np.ndarray, chunk: slice) -> np.ndarray:
        """The expected response, or the hazard relative to the mean row of the stratum."""
        draws = self.predictor.draws
        if means := self.predictor.strata_means:
            reference = np.hstack([part.linear(self.rows.strata_of(chunk)) for part in means])
            draws = replace(draws, parameters={"reference": reference})
        return draws.mean(eta, self.trials(chunk))

    def curves(self, chunk: slice, times: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The draws of these rows' survival, for a few of the times at once."""
        baseline, eta, strata = self.predictor.baseline, self.linear(chunk), self.rows.strata_of(chunk)
        assert baseline is not None
        for some in blocks_of(len(times), 8 * eta.size):
            yield some, baseline.survival(eta, strata, times[some])

    def values(self, rng: np.random.Generator, eta: np.ndarray, chunk: slice) -> np.ndarray:
        """The draws of any kind but survival, for the rows whose linear predictor this is."""
        draws, kind, baseline = self.predictor.draws, self.predictor.kind, self.predictor.baseline
        if baseline is not None:
            strata = self.rows.strata_of(chunk)
            return np.minimum(baseline.event_times(rng, eta, strata), baseline.ends[strata, None])
        if kind == "response":
            return draws.at_precisions(self.rows.precisions, chunk).sample(rng, eta, self.trials(chunk))
        if kind == "probability":
            return draws.probabilities(eta)
        return self.mean(eta, chunk) if kind == "mean" else eta
