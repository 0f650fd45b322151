import pytest
from threadpoolctl import ThreadpoolController

from grasp_numpyro._base.blas import one_blas_thread


def test_blas_has_one_thread_until_the_last_holder_leaves():
    libraries = ThreadpoolController().select(user_api="blas")
    if not libraries.lib_controllers:
        pytest.skip("this BLAS has no setting for its threads")

    def threads():
        return {library.num_threads for library in libraries.lib_controllers}

    with libraries.limit(limits=2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == {2}
