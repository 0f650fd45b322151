"""Bayesian regression with grouped predictors under the GRASP prior."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ._base.collector import collector_paused as _collector_paused

with _collector_paused():
    # ArviZ 1.x leaves a lazy stand-in for NumPyro, which importing a submodule first would load twice.
    import numpyro  # noqa: F401

    from ._api.basis import Basis
    from ._api.files import load, save
    from ._api.fit import fit
    from ._api.formula import fit_formula
    from ._api.kfold import kfold
    from ._api.prior_predictive import prior_predictive
    from ._api.resume import resume
    from ._api.select import select
    from ._base.warnings import ConvergenceWarning, DataWarning
    from ._data.moments import Moments
    from ._effects.effects import contrasts
    from ._effects.marginal import marginal_effects
    from ._kernel.gibbs_fn import gibbs_updates
    from ._kernel.kernel import ShrinkageGibbs
    from ._model.distributions import BetaPrime, LogBetaPrime
    from ._model.groups import Groups
    from ._model.hyperpriors import HalfCauchy
    from ._model.priors import (
        GIGG,
        GRASP,
        NBP,
        NEG,
        BayesianLasso,
        GroupHorseshoePlus,
        GroupOnlyHorseshoe,
        Horseshoe,
        Prior,
        Ridge,
        StrawdermanBerger,
        StudentT,
    )
    from ._model.regression import regression
    from ._model.terms import coefficients, linear_term
    from ._plots.plot_effect import plot_effect
    from ._plots.plot_groups import plot_coefficients, plot_importance
    from ._plots.plot_predictions import plot_predictions
    from ._prediction.predict import predict, predict_draws
    from ._prior_analysis.beta_shapes import fit_beta_shapes
    from ._prior_analysis.correlation import posterior_correlation, prior_correlation
    from ._prior_analysis.prior_density import prior_density
    from ._prior_analysis.prior_plot import plot_prior
    from ._prior_analysis.proposal import Proposal, fit_proposal
    from ._prior_analysis.simulate import Simulation, simulate
    from ._results.composed import to_inference_data
    from ._selection.selection import Selection
    from ._summaries.summary import Summary, summary
    from ._validation.loo import loo
    from ._validation.model_checks import with_log_likelihood, with_posterior_predictive

if TYPE_CHECKING:
    from ._api.estimators import GRASPClassifier as GRASPClassifier
    from ._api.estimators import GRASPRegressor as GRASPRegressor

__version__ = version("grasp-numpyro")

# The estimators are left out so that `import *` works without scikit-learn.
__all__ = [
    "GIGG",
    "GRASP",
    "NBP",
    "NEG",
    "Basis",
    "BayesianLasso",
    "BetaPrime",
    "ConvergenceWarning",
    "DataWarning",
    "GroupHorseshoePlus",
    "GroupOnlyHorseshoe",
    "Groups",
    "HalfCauchy",
    "Horseshoe",
    "LogBetaPrime",
    "Moments",
    "Prior",
    "Proposal",
    "Ridge",
    "Selection",
    "ShrinkageGibbs",
    "Simulation",
    "StrawdermanBerger",
    "StudentT",
    "Summary",
    "coefficients",
    "contrasts",
    "fit",
    "fit_beta_shapes",
    "fit_formula",
    "fit_proposal",
    "gibbs_updates",
    "kfold",
    "linear_term",
    "load",
    "loo",
    "marginal_effects",
    "plot_coefficients",
    "plot_effect",
    "plot_importance",
    "plot_predictions",
    "plot_prior",
    "posterior_correlation",
    "predict",
    "predict_draws",
    "prior_correlation",
    "prior_density",
    "prior_predictive",
    "regression",
    "resume",
    "save",
    "select",
    "simulate",
    "summary",
    "to_inference_data",
    "with_log_likelihood",
    "with_posterior_predictive",
]


def __getattr__(name: str) -> Any:
    if name in ("GRASPClassifier", "GRASPRegressor"):
        return getattr(import_module("._api.estimators", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
