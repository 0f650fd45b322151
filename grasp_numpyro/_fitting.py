"""Lets `pickle` load the estimators of release 0.2, which name the module `_fitting.estimators`."""

import sys

from ._api import estimators

sys.modules[f"{__name__}.estimators"] = estimators
