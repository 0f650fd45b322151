"""Pausing the garbage collector leaves it as it was found."""

import gc
import weakref

import pytest

from grasp_numpyro._base.collector import collector_paused


class Cycle:
    def __init__(self):
        self.itself = self


def test_it_runs_again_after_an_error_and_finds_the_garbage_of_the_pause():
    with pytest.raises(KeyError), collector_paused():
        assert not gc.isenabled()
        garbage = weakref.ref(Cycle())
        raise KeyError
    assert gc.isenabled()
    gc.collect()
    assert garbage() is None


def test_a_collector_that_the_caller_stopped_or_froze_stays_so():
    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
    gc.freeze()
    try:
        with collector_paused():
            pass
        assert gc.get_freeze_count() > 0
    finally:
        gc.unfreeze()
