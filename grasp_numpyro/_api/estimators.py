"""scikit-learn estimators. Importing this module needs scikit-learn."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import wraps
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse, special

from .._base.labels import listing
from .._base.optional import require
from .._data.inputs import Matrix, read_design, shared_index
from .._data.read import label_rows
from .._data.rows import Rows, read_weights
from .._families.base import Family
from .._families.bernoulli import Bernoulli
from .._families.categorical import Categorical
from .._families.categories import WithCategories
from .._families.table import family_names, get_family
from .._model.options import ModelOptions
from .._model.priors import Prior, as_prior
from .._prediction.predict import predict
from .._preparation.new_design import read_new_design
from .._preparation.prepare import prepare
from .._results.container import group, read_record
from .._results.draws import Draws
from .._running.settings import NUM_CHAINS, NUM_SAMPLES, NUM_WARMUP, Settings
from .sampling import raise_if_interrupted, sample_posterior

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    require("sklearn", "sklearn")
    raise

_ARRAY_CHECKS = {"accept_sparse": "csr", "dtype": [np.float64, np.float32, np.int8]}
_OF_PRIOR = "prior__"


def _with_tuned_prior(arguments: Mapping[str, Any], prior: Any = None) -> dict[str, Any]:
    """Replace arguments such as `prior__b_local` by a new `prior`, since a prior cannot be changed."""
    others = {name: value for name, value in arguments.items() if not name.startswith(_OF_PRIOR)}
    changes = {name.removeprefix(_OF_PRIOR): arguments[name] for name in arguments if name not in others}
    if not changes:
        return others
    prior = as_prior(others.get("prior", prior))
    known = [item.name for item in fields(prior)]
    if unknown := [name for name in changes if name not in known]:
        raise ValueError(
            f"The prior {type(prior).__name__} has no parameter {listing(unknown)}. It has {listing(known)}."
        )
    return others | {"prior": replace(prior, **changes)}


def _taking_deep_parameters(initialise: Callable[..., None]) -> Callable[..., None]:
    """Let `GRASPRegressor(**model.get_params())` work. scikit-learn forbids `**` in the signature itself."""

    @wraps(initialise)
    def wrapped(self: Any, **arguments: Any) -> None:
        initialise(self, **_with_tuned_prior(arguments))

    return wrapped


class _GRASPEstimator(BaseEstimator):
    @_taking_deep_parameters
    def __init__(
        self,
        *,
        groups: Any = None,
        prior: Prior | None = None,
        unpenalized: Any = (),
        fit_intercept: bool = True,
        standardize: bool = True,
        slab: float | Literal["auto"] | None = "auto",
        num_warmup: int = NUM_WARMUP,
        num_samples: int = NUM_SAMPLES,
        num_chains: int = NUM_CHAINS,
        thinning: int | None = None,
        target_ess: float | None = None,
        sampler: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.groups = groups
        self.prior = prior
        self.unpenalized = unpenalized
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.slab = slab
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.num_chains = num_chains
        self.thinning = thinning
        self.target_ess = target_ess
        self.sampler = sampler
        self.random_state = random_state

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with `deep` those of a given prior too, named like `prior__b_local`."""
        parameters = super().get_params(deep)
        if deep and isinstance(self.prior, Prior):
            parameters |= {
                _OF_PRIOR + item.name: getattr(self.prior, item.name) for item in fields(self.prior)
            }
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters. `prior__b_local` and the like belong to the prior, which is `GRASP()` if None."""
        return super().set_params(**_with_tuned_prior(parameters, self.prior))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "idata_")

    def _checked_rows(self, X: Any, y: Any, sample_weight: Any, numeric: bool) -> Rows:
        _refuse_reordered(X, y=y, sample_weight=sample_weight)
        X, y = validate_data(self, X, y, y_numeric=numeric, ensure_min_samples=2, **_ARRAY_CHECKS)
        weights = read_weights(sample_weight, len(y), None)
        if weights is not None and not weights.any():
            raise ValueError("sample_weight is zero in every row. At least two weights must be positive.")
        return Rows(read_design(X, narrow=True).values, y, weights)

    def _sample(self, rows: Rows, family: Family) -> tuple[np.ndarray, Any]:
        """Set `idata_`, and return the posterior means of the coefficients and the intercept."""
        names = getattr(self, "feature_names_in_", None)
        columns = list(range(self.n_features_in_) if names is None else names)
        groups = self.groups(columns) if callable(self.groups) else self.groups
        options = ModelOptions.from_arguments(
            family=family.name,
            prior=self.prior,
            intercept=self.fit_intercept,
            standardize=self.standardize,
            slab=self.slab,
        )
        state = self.random_state
        settings = Settings(
            num_warmup=self.num_warmup,
            num_samples=self.num_samples,
            num_chains=self.num_chains,
            thinning=self.thinning,
            target_ess=self.target_ess,
            sampler=self.sampler,
            seed=int(state) if isinstance(state, Integral) else check_random_state(state).randint(2**31 - 1),
            progress_bar=False,
        )
        data = label_rows(_merge_repeats(rows), family, names)
        prepared = prepare(data, options.with_groups(data.columns, groups, self.unpenalized))
        idata = sample_posterior(replace(prepared, rows=rows), settings)
        raise_if_interrupted(idata)
        self.idata_, self._family = idata, family.name
        draws = self._draws()
        return draws.beta.mean(axis=0), 0.0 if draws.intercept is None else draws.intercept.mean(axis=0)

    def _draws(self) -> Draws:
        return Draws.of(get_family(self._family), group(self.idata_, "posterior"))

    def _new_rows(self, X: Any) -> Matrix:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_ARRAY_CHECKS)
        return read_new_design(X, read_record(self.idata_)).values

    def _reduced(self, X: Matrix, reduce: Callable[[Draws, np.ndarray], np.ndarray]) -> np.ndarray:
        """Reduce the linear predictor's draws to a result for each row, a few rows at a time."""
        draws = self._draws()
        chunks = draws.chunks(X.shape[0], len(np.atleast_2d(self.coef_)))
        return np.concatenate([reduce(draws, draws.linear(X[chunk], None)) for chunk in chunks])


class GRASPRegressor(RegressorMixin, _GRASPEstimator):
    """Regression under a grouped shrinkage prior, as a scikit-learn estimator. It needs the `sklearn` extra.

    Args:
        groups: As for `fit`, or a function that gets the columns' names and returns their groups. That suits
            a pipeline whose earlier steps decide the columns.
        prior: The shrinkage prior. The default is `GRASP()`.
        family: `"gaussian"`, `"student_t"`, `"laplace"`, `"poisson"`, `"negative_binomial"` or `"gamma"`.
        unpenalized: Columns, by name or position, with a flat prior.
        fit_intercept: Whether to add an intercept.
        standardize: Whether the prior applies to columns scaled to unit standard deviation.
        slab: As for `fit`.
        num_warmup: The sweeps that each chain discards.
        num_samples: The sweeps of each chain after that.
        num_chains: The number of chains.
        thinning: Keep one sweep in this many. The default keeps all, unless the fit is very wide.
        target_ess: Go on until every variable has this bulk ESS.
        sampler: `"auto"`, `"paper"` or `"nuts"`.
        random_state: An integer is the `seed` of `fit`. None or a `RandomState` draws a seed.

    Attributes:
        idata_ (InferenceData): The posterior, for ArviZ and for this package's functions.
        coef_ (numpy.ndarray): The posterior mean of the coefficients.
        intercept_ (float): The posterior mean of the intercept.
    """

    @_taking_deep_parameters
    def __init__(
        self,
        *,
        groups: Any = None,
        prior: Prior | None = None,
        family: str = "gaussian",
        unpenalized: Any = (),
        fit_intercept: bool = True,
        standardize: bool = True,
        slab: float | Literal["auto"] | None = "auto",
        num_warmup: int = NUM_WARMUP,
        num_samples: int = NUM_SAMPLES,
        num_chains: int = NUM_CHAINS,
        thinning: int | None = None,
        target_ess: float | None = None,
        sampler: str = "auto",
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            groups=groups,
            prior=prior,
            unpenalized=unpenalized,
            fit_intercept=fit_intercept,
            standardize=standardize,
            slab=slab,
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            target_ess=target_ess,
            sampler=sampler,
            random_state=random_state,
        )
        self.family = family

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        non_negative = family_names(lambda family: family.is_non_negative)
        tags.target_tags.positive_only = isinstance(self.family, str) and self.family in non_negative
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. `sample_weight` holds frequency weights: 2 means that a row occurs twice."""
        allowed = family_names(
            lambda family: (
                not (family.is_proportion or family.is_survival or isinstance(family, WithCategories))
            )
        )
        if self.family not in allowed:
            raise ValueError(
                f"family must be one of {listing(allowed, len(allowed))}, not {self.family!r}. "
                "For classes use GRASPClassifier, and for grades or survival times grasp_numpyro.fit."
            )
        rows = self._checked_rows(X, y, sample_weight, numeric=True)
        coef, intercept = self._sample(replace(rows, y=rows.y.astype(np.float64)), get_family(self.family))
        self.coef_, self.intercept_ = coef, float(intercept)
        return self

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean of the response.

        With `return_std`, also return the standard deviation of a new response, which includes the noise.
        """
        X = self._new_rows(X)
        if get_family(self._family).has_scale:
            mean = X @ self.coef_ + self.intercept_
        else:
            mean = self._reduced(X, lambda draws, eta: draws.mean(eta, None).mean(axis=1))
        if not return_std:
            return mean
        return mean, predict(self.idata_, X, kind="response")["sd"].to_numpy(copy=True)


class GRASPClassifier(ClassifierMixin, _GRASPEstimator):
    """Logistic regression under a grouped shrinkage prior, as a scikit-learn estimator.

    It takes the arguments of `GRASPRegressor`, except `family`. That is `"bernoulli"` for two classes, and
    `"categorical"` for more.

    Attributes:
        idata_ (InferenceData): The posterior. For two classes it is that of the log odds of `classes_[1]`.
        classes_ (numpy.ndarray): The labels, sorted.
        coef_ (numpy.ndarray): The posterior mean of the coefficients, of shape (1, columns) for two classes
            and (classes, columns) for more.
        intercept_ (numpy.ndarray): The posterior mean of the intercept, for each row of `coef_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. `sample_weight` holds frequency weights: 2 means that a row occurs twice."""
        rows = self._checked_rows(X, y, sample_weight, numeric=False)
        check_classification_targets(rows.y)
        classes, codes = np.unique(rows.y, return_inverse=True)
        if len(present := np.unique(rows.counted().y)) < 2:
            raise ValueError(f"y holds only one class, {listing(present)}, but two are needed.")
        if len(classes) == 2:
            coef, intercept = self._sample(replace(rows, y=codes.astype(np.float64)), Bernoulli())
        else:
            family = Categorical().with_categories(list(classes))
            coef, intercept = self._sample(replace(rows, y=family.values[codes]), family)
        self.classes_, self.coef_ = classes, np.atleast_2d(coef)
        self.intercept_ = np.full(len(self.coef_), intercept)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each class's probability, averaged over the posterior."""
        return self._reduced(self._new_rows(X), lambda draws, eta: draws.probabilities(eta).mean(axis=1))

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log odds of `classes_[1]` under `predict_proba`, also where that rounds to 0 or 1.

        For more than two classes, return the log of each probability.
        """

        def scores(draws: Draws, eta: np.ndarray) -> np.ndarray:
            if eta.ndim == 3:
                return special.logsumexp(special.log_softmax(eta, axis=2), axis=1) - np.log(eta.shape[1])
            return np.subtract(*(special.logsumexp(special.log_expit(x), axis=1) for x in (eta, -eta)))

        return self._reduced(self._new_rows(X), scores)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class."""
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]


# A pickle then names the public class, which stays when this file moves.
GRASPRegressor.__module__ = GRASPClassifier.__module__ = __name__.partition(".")[0]


def _refuse_reordered(X: Any, **others: Any) -> None:
    """scikit-learn pairs rows by position. The same labels in another order show that to be a mistake."""
    index = shared_index(X)
    for name, values in others.items():
        other = shared_index(values)
        if index is None or other is None or index.equals(other) or len(index) != len(other):
            continue
        if set(index) == set(other):
            raise ValueError(
                f"X and {name} have the same index labels in different orders. Pass {name}.loc[X.index] "
                f"to pair the rows by label, or {name}.to_numpy() to pair them by position."
            )


def _merge_repeats(rows: Rows) -> Rows:
    """Replace equal rows by one with their total weight, in an order that depends only on their values.

    The posterior is the same either way. scikit-learn asks for more: that a weight of 2 and a repeated row
    give the very same predictions, which for a sampler means the same draws.
    """
    counted = rows.counted()
    X, y = counted.X, counted.y
    if isinstance(X, sparse.csr_array):
        stretches = map(slice, X.indptr[:-1], X.indptr[1:])
        contents = (X.indices[part].astype(np.int64).tobytes() + X.data[part].tobytes() for part in stretches)
    else:
        contents = (row.tobytes() for row in X)
    keys = np.array(
        [value.tobytes() + content for value, content in zip(y, contents, strict=True)], dtype=object
    )
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if rows.weights is None and len(first) == len(y):
        return rows
    weights = np.bincount(inverse, counted.weights).astype(np.float64)
    return Rows(X[first], y[first], None if (weights == 1).all() else weights)
