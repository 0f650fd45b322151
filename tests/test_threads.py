"""Reading a fit from several threads leaves the process as it was."""

import gc
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from known_draws import formula_result
from threadpoolctl import threadpool_info

import grasp_numpyro as grasp
from grasp_numpyro._base.filters import ignoring


def settings():
    return np.geterr(), gc.isenabled(), [each["num_threads"] for each in threadpool_info()]


def test_readers_on_four_threads_agree_and_lose_no_later_warning():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["y", "x"])
    idata, _ = formula_result("y ~ x + g", frame.assign(g=list("abc") * 20))

    def read(_):
        tables = grasp.marginal_effects(idata), grasp.summary(idata).groups, grasp.predict(idata)
        return [*(table.to_csv() for table in tables), grasp.loo(idata).pareto_k.to_numpy().tolist()]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expected, before, interval = read(0), settings(), sys.getswitchinterval()
        sys.setswitchinterval(1e-3)
        try:
            with ThreadPoolExecutor(4) as pool:
                assert list(pool.map(read, range(8))) == [expected] * 8
        finally:
            sys.setswitchinterval(interval)
        warnings.warn("later", grasp.DataWarning, stacklevel=1)
    assert str(caught[-1].message) == "later"
    assert settings() == before


def test_threads_that_stop_ignoring_out_of_turn_leave_the_filters_as_they_were():
    entered, left = threading.Event(), threading.Event()

    def second():
        with ignoring("noise"):
            entered.set()
            left.wait(60)
            warnings.warn("noise", stacklevel=1)

    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as pool:
        before = list(warnings.filters)
        with ignoring("noise"):
            done = pool.submit(second)
            entered.wait(60)
        left.set()
        done.result()
        assert warnings.filters == before
        with pytest.raises(UserWarning, match="noise"):
            warnings.warn("noise", stacklevel=1)
