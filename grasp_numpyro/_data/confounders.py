"""The regression of a treatment on the other columns, and the combinations of them that it leaves unshrunk.

All is in the sampler's units.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.labels import listing
from .._model.design import CompressedDesign, SparseDesign
from .._model.groups import Groups, among, as_groups
from .._model.options import ModelOptions
from .._model.problem import Problem
from .centring import Centred
from .prepared import Prepared
from .propriety import check_flat_columns, check_flat_rows

# A column counts as a combination of others if they leave less than this share of its length.
_UNEXPLAINED = 1e-5


def confounders(prepared: Prepared) -> list[int]:
    """Return the positions of the fixed columns that do not hold the treatment."""
    treatment = prepared.record.options.treatment
    assert treatment is not None
    fixed = prepared.record.options.fixed(len(prepared.record.columns))
    return sorted(set(fixed) - {*treatment.columns, *treatment.interactions})


def treatment_problem(prepared: Prepared, column: int) -> Problem:
    """Return the Gaussian regression of one of the treatment's columns on the confounders."""
    problem, options, kept = prepared.problem, prepared.record.options, confounders(prepared)
    X, has_level = problem.X, options.intercept or options.absorbs_shifts
    y = _times(X, _unit_vectors(X, [column]))[:, 0]
    if has_level:
        ones, weights = _ones(X), np.ones(len(y)) if problem.weights is None else problem.weights
        y = y - ones * ((weights * ones) @ y / ((weights * ones) @ ones))
    if isinstance(X, CompressedDesign):
        # Any residual keeps σ from zero where the confounders determine the treatment.
        X = replace(X, matrix=X.matrix[:, kept], residual=np.float64(1e-14 * y @ y))
    elif isinstance(X, SparseDesign):
        X = SparseDesign.from_scipy(X.to_scipy()[:, kept], X.centre[kept], X.scale[kept])
    else:
        X = np.ascontiguousarray(X[:, kept])
    # With the sign set by the data, either coding of two arms gives the same regression.
    largest = _largest_product(X, y if problem.weights is None else problem.weights * y)
    flat = tuple(k for k, j in enumerate(kept) if j in options.flat)
    own = ModelOptions(_groups(options, kept, flat), flat, intercept=has_level)
    return Problem(X, -y if largest < 0 else y, own, problem.weights)


def unexplained(prepared: Prepared, column: int, coefficients: Sequence[np.ndarray]) -> float:
    """Return the residual sum of squares of a treatment's column on these combinations of the confounders."""
    basis = _flat_confounders(prepared)
    basis.add(_combinations(prepared, coefficients))
    return basis.residual(_unit_vectors(prepared.problem.X, [column]))


def with_unshrunk(prepared: Prepared, coefficients: Sequence[np.ndarray]) -> Prepared:
    """Give a flat prior to each combination of the confounders that has these coefficients.

    Only their span matters. They are made orthogonal to each other and to the flat columns, which helps NUTS,
    and any that the others span is left out.
    """
    record, X = prepared.record, prepared.problem.X
    options = record.options
    assert options.treatment is not None
    combinations, basis = _combinations(prepared, coefficients), _flat_confounders(prepared)
    new = basis.add(combinations) if np.isfinite(combinations).all() else None
    if new is None or not basis.add(_unit_vectors(X, options.treatment.columns)).all():
        names = listing(record.columns[j] for j in options.treatment.columns)
        raise ValueError(
            f"The other columns determine the treatment {names}, as a site does where each site has one arm, "
            "so the data cannot tell its effect from theirs. Leave those columns out."
        )
    basis = _Basis(prepared)
    basis.add(flat := _unit_vectors(X, options.flat))
    count = len(basis.coefficients)
    basis.add(combinations[:, new])
    unshrunk = basis.coefficients[count:] * np.sqrt(record.rows)
    _check_propriety(prepared, np.hstack([flat, unshrunk.T]))
    record = replace(record, unshrunk=tuple(map(tuple, unshrunk.tolist())))
    shrunk = sorted(set(confounders(prepared)) & set(record.penalized))
    if not any(basis.add(_unit_vectors(X, [j]))[0] for j in shrunk):
        record = replace(record, spanned=tuple(shrunk))
    return replace(prepared, record=record)


class _Basis:
    """Orthonormal combinations of the columns, apart from any constant that the model absorbs."""

    def __init__(self, prepared: Prepared) -> None:
        self._X, weights = prepared.problem.X, prepared.problem.weights
        self._roots = np.ones(self._X.shape[0]) if weights is None else np.sqrt(weights)
        count, ones = int(prepared.record.options.absorbs_shifts), self._roots * _ones(self._X)
        self._values = np.tile(ones / np.linalg.norm(ones), (count, 1))
        self.coefficients = np.zeros((count, self._X.shape[1]))

    def add(self, combinations: np.ndarray) -> np.ndarray:
        """Take in each column of coefficients that the earlier ones do not span, and mark those."""
        is_new = []
        for coefficients, values in zip(combinations.T, _times(self._X, combinations).T, strict=True):
            values = self._roots * values
            shared = self._values @ values
            rest = values - shared @ self._values
            is_new.append((length := np.linalg.norm(rest)) > _UNEXPLAINED * np.linalg.norm(values))
            if is_new[-1]:
                own = (coefficients - shared @ self.coefficients) / length
                self._values = np.vstack([self._values, rest / length])
                self.coefficients = np.vstack([self.coefficients, own])
        return np.array(is_new, bool)

    def residual(self, combination: np.ndarray) -> float:
        """The sum of squares that the basis leaves of one combination."""
        values = self._roots * _times(self._X, combination)[:, 0]
        return float(np.sum((values - self._values @ values @ self._values) ** 2))


def _combinations(prepared: Prepared, coefficients: Sequence[np.ndarray]) -> np.ndarray:
    """The coefficients as (columns, combinations), with 0 for all but the penalized confounders."""
    record = prepared.record
    combinations = np.zeros((len(record.columns), len(coefficients)))
    combinations[confounders(prepared)] = np.transpose(coefficients)
    combinations[[*record.options.unpenalized, *record.constant]] = 0.0
    return combinations


def _flat_confounders(prepared: Prepared) -> _Basis:
    basis, flat = _Basis(prepared), prepared.record.options.flat
    basis.add(_unit_vectors(prepared.problem.X, sorted(set(flat) & set(confounders(prepared)))))
    return basis


def _check_propriety(prepared: Prepared, combinations: np.ndarray) -> None:
    """Check the flat columns and the unshrunk combinations together, as if those were columns too."""
    record, count = prepared.record, combinations.shape[1]
    names = [record.columns[j] for j in record.options.flat]
    names += ["(the fitted treatment)"] * (count - len(names))
    options = replace(record.options, unpenalized=tuple(range(count)), unpenalized_priors=())
    record = replace(record, columns=tuple(names), options=options, constant=())
    values = _times(prepared.problem.X, combinations)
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


def _unit_vectors(X: Any, columns: Sequence[int]) -> np.ndarray:
    return (np.arange(X.shape[1])[:, None] == np.array(columns, int)).astype(float)


def _ones(X: Any) -> np.ndarray:
    return X.ones if isinstance(X, CompressedDesign) else np.ones(X.shape[0])


def _times(X: Any, coefficients: np.ndarray) -> np.ndarray:
    if isinstance(X, SparseDesign):
        scaled = coefficients / X.scale[:, None]
        return X.to_scipy() @ scaled - X.centre @ scaled
    return (X.matrix if isinstance(X, CompressedDesign) else X) @ coefficients


def _largest_product(X: Any, y: np.ndarray) -> float:
    if isinstance(X, SparseDesign):
        products = (y @ X.to_scipy() - y.sum() * X.centre) / X.scale
    else:
        products = y @ (X.matrix if isinstance(X, CompressedDesign) else X)
    # Two levels of a factor have equal and opposite products, so rounding must not choose between them.
    return float(products[np.argmax(np.abs(products) >= (1 - 1e-6) * np.abs(products).max())])
