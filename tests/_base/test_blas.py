from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

from grasp_numpyro._base import blas
from grasp_numpyro._base.blas import one_blas_thread

LIBRARIES = ThreadpoolController().select(user_api="blas")

pytestmark = pytest.mark.skipif(
    not LIBRARIES.lib_controllers, reason="this BLAS has no setting for its threads"
)


def threads():
    return {library.num_threads for library in LIBRARIES.lib_controllers}


@pytest.mark.versions
def test_blas_has_one_thread_until_the_last_holder_leaves():
    with LIBRARIES.limit(limits=2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == {2}


def test_accelerate_is_switched_to_one_thread_and_back(monkeypatch):
    modes = [0]
    stand_in = SimpleNamespace(BLASGetThreading=lambda: modes[-1], BLASSetThreading=modes.append)
    monkeypatch.setattr(blas, "_accelerate", lambda: stand_in)
    with one_blas_thread(), one_blas_thread():
        assert modes == [0, 1]
    assert modes == [0, 1, 0]


@pytest.mark.versions
def test_the_first_thread_to_leave_does_not_lift_the_limit_for_another():
    first, second = one_blas_thread(), one_blas_thread()
    # Set by a thread that ends, a limit stays open to change by others.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(LIBRARIES.limit, limits=2).result()
    before = threads()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = other.submit(threads).result()
        other.submit(second.__exit__, None, None, None).result()
        after = threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.restore_original_limits).result()
    assert (during, after) == ({1}, before)
