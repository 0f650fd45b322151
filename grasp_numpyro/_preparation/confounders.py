"""The regression of a treatment on the other columns, and the combinations of them that it leaves unshrunk.

All is in the sampler's units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .._base.labels import listing
from .._base.revisions import revised
from .._data.centring import Centred
from .._design.compressed import CompressedDesign
from .._model.groups import Groups, among, as_groups
from .._model.options import ModelOptions
from .._model.problem import Problem
from .clusters import Clusters
from .mundlak import UNEXPLAINED, Contrast, cluster_means, unit_vectors
from .prepared import Prepared
from .propriety import check_flat_columns, check_flat_rows

# The levels of nested groupings can outnumber the rows, though some variation is left within them.
_LEAST_SHARE = 0.1


def confounders(prepared: Prepared) -> list[int]:
    """Return the positions of the fixed columns that do not hold the treatment."""
    treatment = prepared.record.options.treatment
    assert treatment is not None
    fixed = prepared.record.options.fixed(len(prepared.record.columns))
    return sorted(set(fixed) - {*treatment.columns, *treatment.interactions})


@revised
def with_exposures(prepared: Prepared) -> Prepared:
    """Weight the rows by their trials or exposures, so that a table of counts is like the rows behind it."""
    problem, family = prepared.problem, prepared.record.options.family
    weights = np.ones(problem.X.shape[0]) if problem.weights is None else problem.weights
    if problem.trials is not None:
        weights = weights * problem.trials
    elif family.has_log_link and family.is_discrete and problem.offset is not None:
        exposure = np.exp(problem.offset - problem.offset.max())
        weights = weights * exposure / np.average(exposure, weights=weights)
    else:
        return prepared
    return replace(prepared, problem=replace(problem, weights=weights))


def shrunk_confounders(prepared: Prepared, contrast: Contrast) -> np.ndarray:
    """Mark the `confounders` that are penalized, and that vary where the contrast is compared."""
    kept, within = confounders(prepared), contrast.within
    between = [] if within is None else within.positions[within.is_between]
    return np.isin(kept, prepared.record.penalized) & ~np.isin(kept, between)


def treatment_problem(prepared: Prepared, contrast: Contrast) -> Problem:
    """Return the Gaussian regression of a contrast on the confounders, within its clusters if it has any."""
    problem, options, kept = prepared.problem, prepared.record.options, confounders(prepared)
    X, has_level, within = problem.X, options.intercept or options.absorbs_shifts, contrast.within
    y, weights = X.values_of(contrast.combination)[:, 0], problem.weights
    if within is not None:
        y = within.clusters.residuals(y[:, None])[:, 0]
    elif has_level:
        weighted = X.ones * (1.0 if weights is None else weights)
        y = y - X.ones * (weighted @ y / (weighted @ X.ones))
    X = X.regressors(kept, y)
    flat = sorted(set(options.flat) & set(kept))
    if within is not None:
        X = X.with_columns(np.searchsorted(kept, within.positions), within.values)
        # Within people, say, age and time are one column.
        flat = list(compress(flat, _Basis(prepared, within.clusters).add(unit_vectors(problem.X, flat))))
        # The clusters have used up some of the rows, and counting those would drive σ to 0 in a wide design.
        share = max(1 - within.clusters.size / problem.rows, _LEAST_SHARE)
        X, weights = X.discounted(share, weights)
    # With the sign set by the data, either coding of two arms gives the same regression. Two levels of a
    # factor have equal and opposite products, so rounding must not choose between them.
    products = X.products_with(y if weights is None else weights * y)
    largest = products[np.argmax(np.abs(products) >= (1 - 1e-6) * np.abs(products).max())]
    free = tuple(map(kept.index, flat))
    own = ModelOptions(_groups(options, kept, free), free, intercept=has_level)
    return Problem(X, -y if largest < 0 else y, own, weights)


def unexplained(prepared: Prepared, contrast: Contrast, coefficients: Sequence[np.ndarray]) -> float:
    """Return the residual sum of squares of a contrast on these combinations of the confounders."""
    basis = _flat_confounders(prepared, contrast.within and contrast.within.clusters)
    basis.add(_combinations(prepared, coefficients))
    return basis.residual(contrast.combination)


def with_unshrunk(
    prepared: Prepared, coefficients: Sequence[np.ndarray], contrasts: Sequence[Contrast] = ()
) -> Prepared:
    """Give a flat prior to each combination of the confounders that has these coefficients.

    So too to the clusters' means of what those leave of the `contrasts`. Only the span matters. They are made
    orthogonal to each other and to the flat columns, which helps NUTS, and any that the others span is left
    out.
    """
    record, X = prepared.record, prepared.problem.X
    options = record.options
    assert options.treatment is not None
    strata = Clusters(prepared) if record.strata and any(each.within for each in contrasts) else None
    combinations, basis = _combinations(prepared, coefficients), _flat_confounders(prepared, strata)
    new = None
    if np.isfinite(combinations).all():
        combinations = np.hstack([combinations, *_cluster_means(prepared, contrasts, combinations)])
        new = basis.add(combinations)
    if new is None or not basis.add(unit_vectors(X, options.treatment.columns)).all():
        names = listing(record.columns[j] for j in options.treatment.columns)
        raise ValueError(
            f"The other columns determine the treatment {names}, as a site does where each site has one arm, "
            "so the data cannot tell its effect from theirs. Leave those columns out, or give such sites a "
            "random intercept, as in (1 | site)."
        )
    basis = _Basis(prepared, strata)
    basis.add(flat := unit_vectors(X, options.flat))
    count = len(basis.coefficients)
    basis.add(combinations[:, new])
    unshrunk = basis.coefficients[count:] * np.sqrt(record.rows)
    try:
        _check_propriety(prepared, np.hstack([flat, unshrunk.T]))
    except ValueError as error:
        if not unshrunk[:, options.random_columns].any():
            raise
        raise ValueError(
            f"{error} The fitted treatment holds its means in the clusters. If those are few, and one has "
            "only one outcome, write C(g) in place of (1 | g)."
        ) from error
    record = replace(record, unshrunk=tuple(map(tuple, unshrunk.tolist())))
    shrunk = sorted(set(confounders(prepared)) & set(record.penalized))
    if not any(basis.add(unit_vectors(X, [j]))[0] for j in shrunk):
        record = replace(record, spanned=tuple(shrunk))
    return replace(prepared, record=record)


class _Basis:
    """Orthonormal combinations of the columns, less any constant that the model absorbs, or `clusters`."""

    def __init__(self, prepared: Prepared, clusters: Clusters | None = None) -> None:
        self._X, self._clusters, weights = prepared.problem.X, clusters, prepared.problem.weights
        self._roots = np.ones(self._X.shape[0]) if weights is None else np.sqrt(weights)
        count, constant = int(prepared.record.options.absorbs_shifts), self._roots * self._X.ones
        self._values = np.tile(constant / np.linalg.norm(constant), (count, 1))
        self.coefficients = np.zeros((count, self._X.shape[1]))

    def add(self, combinations: np.ndarray) -> np.ndarray:
        """Take in each column of coefficients that the earlier ones do not span, and mark those."""
        is_new = []
        for coefficients, values in zip(combinations.T, self._X.values_of(combinations).T, strict=True):
            shared, rest = self._split(values)
            length = np.linalg.norm(rest)
            is_new.append(length > UNEXPLAINED * np.linalg.norm(self._roots * values))
            if is_new[-1]:
                own = (coefficients - shared @ self.coefficients) / length
                self._values = np.vstack([self._values, rest / length])
                self.coefficients = np.vstack([self.coefficients, own])
        return np.array(is_new, bool)

    def residual(self, combination: np.ndarray) -> float:
        """The sum of squares that the basis leaves of one combination."""
        return float(np.sum(self._split(self._X.values_of(combination)[:, 0])[1] ** 2))

    def rest(self, combination: np.ndarray) -> np.ndarray:
        """One combination less its regression on the basis."""
        return (
            combination - (self._split(self._X.values_of(combination)[:, 0])[0] @ self.coefficients)[:, None]
        )

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of some values in the basis, and their weighted residuals."""
        if self._clusters is not None:
            values = self._clusters.residuals(values[:, None])[:, 0]
        values = self._roots * values
        shared = self._values @ values
        return shared, values - shared @ self._values


def _cluster_means(
    prepared: Prepared, contrasts: Sequence[Contrast], combinations: np.ndarray
) -> Iterator[np.ndarray]:
    """With these means flat, the effect rests on residuals that are orthogonal to every level's column."""
    for combination, within in contrasts:
        if within is not None and within.clusters.groupings:
            basis = _flat_confounders(prepared, within.clusters)
            basis.add(combinations)
            means, plain = cluster_means(prepared, within, basis.rest(combination)), _Basis(prepared)
            # In a balanced design they are only rounding.
            if plain.residual(means) > UNEXPLAINED**2 * plain.residual(combination):
                yield means


def _combinations(prepared: Prepared, coefficients: Sequence[np.ndarray]) -> np.ndarray:
    """The coefficients as (columns, combinations), with 0 for all but the penalized confounders."""
    record, kept = prepared.record, confounders(prepared)
    combinations = np.zeros((len(record.columns), len(coefficients)))
    combinations[kept] = np.reshape(coefficients, (len(coefficients), len(kept))).T
    combinations[[*record.options.unpenalized, *record.constant]] = 0.0
    return combinations


def _flat_confounders(prepared: Prepared, clusters: Clusters | None) -> _Basis:
    basis, flat = _Basis(prepared, clusters), prepared.record.options.flat
    basis.add(unit_vectors(prepared.problem.X, sorted(set(flat) & set(confounders(prepared)))))
    return basis


def _check_propriety(prepared: Prepared, combinations: np.ndarray) -> None:
    """Check the flat columns and the unshrunk combinations together, as if those were columns too."""
    record, count = prepared.record, combinations.shape[1]
    names = [record.columns[j] for j in record.options.flat]
    names += ["(the fitted treatment)"] * (count - len(names))
    options = replace(record.options, unpenalized=tuple(range(count)), unpenalized_priors=())
    record = replace(record, columns=tuple(names), options=options, constant=())
    values = prepared.problem.X.values_of(combinations)
    if isinstance(prepared.problem.X, CompressedDesign):
        means, deviations = (
            np.append(values[0], 0) / np.sqrt(record.rows),
            np.pad(values[1:], [(0, 0), (0, 1)]),
        )
        check_flat_columns(record, Centred(record.rows, means, 0 * means, deviations.T @ deviations))
    else:
        assert prepared.rows is not None
        check_flat_rows(record, replace(prepared.rows.counted(), X=values), values)


def _groups(options: ModelOptions, kept: list[int], flat: tuple[int, ...]) -> Groups | None:
    """The fit's groups among these columns. One with a prior of its own is a group by itself."""
    if options.groups is None:
        return None
    members = (*options.groups.members, *((j,) for j in options.unpenalized))
    groups = Groups(tuple(range(len(members))), members, options.groups.overlap, by_position=True)
    return as_groups(among(groups, kept), range(len(kept)), flat)
