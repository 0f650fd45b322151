"""The first fit of a process, during which ArviZ is imported on another thread."""

import subprocess
import sys

import pytest

SCRIPT = """
import gc, sys, warnings
import numpy as np
import grasp_numpyro as grasp

slow = {"arviz", "matplotlib", "formulaic", "scipy.stats", "scipy.optimize", "scipy.spatial"}
assert gc.isenabled() and not slow & set(sys.modules), slow & set(sys.modules)
X = np.random.default_rng(0).standard_normal((30, 4))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UserWarning)
    warnings.simplefilter("always", FutureWarning)
    filters = list(warnings.filters)
    first, second = (grasp.fit(X[:, 1:], X[:, 0], num_samples=20, progress_bar=False) for _ in range(2))
    assert warnings.filters == filters
assert [each.category for each in caught] == [grasp.ConvergenceWarning] * 2, caught
assert first.posterior["beta"].equals(second.posterior["beta"])
assert gc.isenabled() and not gc.get_freeze_count()
"""


@pytest.mark.slow
@pytest.mark.ci
def test_it_equals_the_next_and_leaves_the_warnings_and_the_collector_as_they_were():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
