"""Nothing that a fit reports may depend on how the same data are stated.

Every family is crossed with models that hold every kind of term, with every way to restate the data, and with
every reader. `restatements` has the data and the models, `readings` the readers, and `common_draws` the
stand-in for the sampler that makes the comparison exact.
"""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
import pytest
from common_draws import CHAINS, DRAWS, common_draws
from readings import READERS, TIMES, differences, effect_draws, read_all
from restatements import MODELS, RESTATEMENTS, Restatement, Stated

import grasp_numpyro as grasp
from grasp_numpyro._families.categories import WithCategories
from grasp_numpyro._families.table import FAMILIES

# Rows of weight 0 and splines beyond their range are warned of, and so are arbitrary draws.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TOLERANCE = 1e-4
NOT_READERS = (
    # These make the fits that are compared.
    "fit fit_formula save load Groups",
    # This has a test of its own.
    "kfold",
    # These sample.
    "resume prior_predictive GRASPRegressor GRASPClassifier",
    # These take no fit.
    "Moments simulate Simulation fit_proposal Proposal fit_beta_shapes",
    "prior_correlation prior_density plot_prior HalfCauchy BetaPrime LogBetaPrime",
    # These are parts of users' own models.
    "Basis regression linear_term coefficients ShrinkageGibbs gibbs_updates to_inference_data",
)
RUN = {"num_warmup": 0, "num_chains": CHAINS, "num_samples": DRAWS}
# The restatements of a round excuse different readings, so each is tested almost as if it were alone.
ROUNDS = (
    ("units", "repeated rows"),
    ("shifts", "rows of weight 0"),
    ("reordered levels", "reordered rows"),
    ("renamed levels", "saved"),
)
STRATA_OR_CLASSES = ("reordered strata or classes",)
ALL_AT_ONCE = sum(ROUNDS, ())
QUICK = {
    "gaussian": "products",
    "cox": "smooths",
    "poisson": "random",
    "bernoulli": "two arms",
    "categorical": "arrays",
}
# A family that neither slice names is in this one, with the first model.
CI = {
    "binomial": "dose",
    "negative_binomial": "bases",
    "student_t": "overlap",
    "laplace": "nested",
    "gamma": "precisions",
    "ordinal": "unpenalized",
    "cox": "strata",
    "gaussian": "survey",
}


def case(family, name, *marks):
    return pytest.param(family, MODELS[name], id=f"{family.name}-{name}", marks=marks)


QUICK_CASES = [case(family, QUICK[family.name]) for family in FAMILIES if family.name in QUICK]
ALL_CASES = [
    case(family, name, pytest.mark.slow, *[pytest.mark.ci] * (name == in_ci))
    for family in FAMILIES
    for in_ci in [CI.get(family.name, None if family.name in QUICK else next(iter(MODELS)))]
    for name, model in MODELS.items()
    if family.takes_precisions or model.options.get("weight_type") != "precision"
]


def together(names):
    return reduce(or_, map(RESTATEMENTS.get, names))


def check(family, model, rounds, folder):
    def read(restatement):
        with common_draws() as densities:
            fit = Stated(family, model, restatement, folder, **RUN)
        return fit, densities, read_all(fit)

    fit, densities, readings = read(Restatement())
    faults = list(unlike_predictions(fit))
    for names in rounds:
        _, others, found = read(restatement := together(names))
        # There is a density for each regression of a treatment, and then the response's.
        is_same = all(np.ptp(a - b) < TOLERANCE * a.std() for a, b in zip(densities, others, strict=True))
        own = ["the posterior differs"] * (not is_same) + [
            *differences(readings, found, restatement.alters, TOLERANCE)
        ]
        faults += [f"With {', '.join(names)}:"] * bool(own) + own
    assert not faults, "\n".join(faults)


def unlike_predictions(fit):
    """Describe each marginal effect that is not the difference of two calls of `predict`."""
    family, frame = fit.family, fit.frame
    options = {"times": TIMES} if family.is_survival else {}
    kind = "survival" if family.is_survival else "probability" if family.categories else "mean"
    weights = frame.weight * (frame.trials if family.takes_trials else 1)
    if fit.model.options.get("weight_type") == "precision":
        weights = None

    def predicted(name, values):
        table = grasp.predict(
            fit.idata, **fit.rows(frame.assign(**{name: values}, trials=1)), kind=kind, **options
        )
        return (table[["mean"]] if kind == "mean" else table).to_numpy()

    # `predict` gives each row the random effects of its own levels.
    labels, draws = effect_draws(
        fit, **options, **({"random_effects": "sample"} if "|" in fit.model.terms else {})
    )
    if lacking := set(fit.model.variables) - set(labels.variable):
        yield f"There is no marginal effect of {lacking}"
    for (name, contrast), own in labels.groupby(["variable", "contrast"]):
        column = frame[name]
        if contrast == "slope":
            step = 1e-6 * np.ptp(column)
            above, below = ((column + each).clip(column.min(), column.max()) for each in (step, -step))
            change = (predicted(name, above) - predicted(name, below)) / (above - below).to_numpy()[:, None]
        else:
            levels = {f"{each:g}" if isinstance(each, float) else str(each): each for each in column.unique()}
            change = np.subtract(*(predicted(name, levels[label]) for label in contrast.split(" - ")))
        expected, found = np.average(change, axis=0, weights=weights), draws[own.index].mean(axis=1)
        if not np.allclose(found, expected, rtol=0, atol=1e-3 * draws[own.index].std(axis=1).min()):
            yield f"The effect of {name} ({contrast}) is {found}, but predictions differ by {expected}"


def test_every_public_name_is_read_or_is_no_reader():
    public = {name: getattr(grasp, name) for name in [*grasp.__all__, "GRASPRegressor", "GRASPClassifier"]}
    others = {
        name
        for name, each in public.items()
        if isinstance(each, type) and issubclass(each, grasp.Prior | Warning)
    }
    listed = [*sum(READERS, ()), *" ".join(NOT_READERS).split(), *others]
    assert sorted(listed) == sorted(public)


def test_every_restatement_and_every_model_is_in_ci():
    assert sorted(ALL_AT_ONCE + STRATA_OR_CLASSES) == sorted(RESTATEMENTS)
    assert {*QUICK.values(), *CI.values()} == set(MODELS)


@pytest.mark.parametrize(("family", "model"), QUICK_CASES)
def test_all_restatements_at_once(family, model, tmp_path):
    check(family, model, [ALL_AT_ONCE], tmp_path)


@pytest.mark.parametrize(("family", "model"), ALL_CASES)
def test_each_restatement(family, model, tmp_path):
    has_them = family.is_survival or isinstance(family, WithCategories)
    check(family, model, [*ROUNDS, *[STRATA_OR_CLASSES] * has_them], tmp_path)


@pytest.mark.parametrize(
    ("family", "model"),
    [
        case(family, "products", pytest.mark.slow, *[pytest.mark.ci] * family.fits_from_moments)
        for family in FAMILIES
    ],
)
def test_the_real_sampler_gives_the_same_draws(family, model, tmp_path):
    """Where the sampler's arrays differ only by rounding, so do a few sweeps. More would magnify it."""
    names = ["units", "shifts", "renamed levels", "rows of weight 0", "saved"]
    restatement = together(names + ["reordered rows", "repeated rows"] * family.fits_from_moments)
    # A chain starts at an intercept of 0, wherever the offset's zero is.
    restatement = replace(restatement, shifts=restatement.shifts | {"offset": 0.0})
    first, second = (
        read_all(Stated(family, model, each, tmp_path, num_warmup=0, num_chains=8, num_samples=5))
        for each in (Restatement(), restatement)
    )
    assert not (faults := list(differences(first, second, restatement.alters | {"ties"}, TOLERANCE))), (
        "\n".join(faults)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "model"), [case(family, name) for family in FAMILIES for name in ("products", "random")]
)
def test_cross_validation_on_given_folds(family, model, tmp_path):
    def scores(restatement):
        with common_draws():
            fit = Stated(family, model, restatement, tmp_path, **RUN)
            table = fit.call(grasp.kfold, folds=(fit.frame.row % 3 == 0).to_numpy(), **RUN).iloc[0]
        error = table["concordance"] if family.is_survival else table["mse"] / fit.units("y")[0] ** 2
        return table["elpd"] + fit.frame.weight.sum() * fit.log_jacobian, error

    np.testing.assert_allclose(scores(together(RESTATEMENTS)), scores(Restatement()), rtol=TOLERANCE)
