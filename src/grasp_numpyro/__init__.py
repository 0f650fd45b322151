"""Bayesian regression with grouped predictors under the GRASP prior."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

# ArviZ 1.x leaves a lazy stand-in for NumPyro, which importing a submodule first would load twice.
import numpyro  # noqa: F401

from ._beta_shapes import fit_beta_shapes
from ._composed import to_inference_data
from ._correlation import posterior_correlation, prior_correlation
from ._distributions import BetaPrime, LogBetaPrime
from ._effects import contrasts
from ._fit import fit
from ._formula import fit_formula
from ._groups import Groups
from ._hyperpriors import HalfCauchy
from ._io import load, save
from ._kernel.gibbs_fn import gibbs_updates
from ._kernel.kernel import ShrinkageGibbs
from ._kfold import kfold
from ._model import regression
from ._moments import Moments
from ._plot_effect import plot_effect
from ._plot_groups import plot_coefficients, plot_importance
from ._plot_predictions import plot_predictions
from ._predict import predict, predict_draws
from ._prior_density import prior_density
from ._prior_plot import plot_prior
from ._prior_predictive import prior_predictive
from ._priors import (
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
from ._proposal import Proposal, fit_proposal
from ._resume import resume
from ._selection import Selection, select
from ._simulate import Simulation, simulate
from ._summary import Summary, summary
from ._terms import coefficients, linear_term
from ._warnings import ConvergenceWarning, DataWarning

if TYPE_CHECKING:
    from ._sklearn import GRASPClassifier as GRASPClassifier
    from ._sklearn import GRASPRegressor as GRASPRegressor

__version__ = version("grasp-numpyro")

# The estimators are left out so that `import *` works without scikit-learn.
__all__ = [
    "GIGG",
    "GRASP",
    "NBP",
    "NEG",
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
]


def __getattr__(name: str) -> Any:
    if name in ("GRASPClassifier", "GRASPRegressor"):
        return getattr(import_module("._sklearn", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
