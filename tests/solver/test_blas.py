import pytest
import scipy.linalg  # noqa: F401 (loads the library)
from threadpoolctl import ThreadpoolController

from rootmix_jax.solver.blas import one_blas_thread


def test_the_count_of_threads_comes_back_after_overlapping_callers_and_errors():
    libraries = ThreadpoolController().select(internal_api="openblas")
    if not libraries.info():
        pytest.skip("SciPy has another BLAS")

    def least():
        return min(library["num_threads"] for library in libraries.info())

    with libraries.limit(limits=2):
        first, second = one_blas_thread(True), one_blas_thread(True)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert least() == 1
        second.__exit__(None, None, None)
        with pytest.raises(ZeroDivisionError), one_blas_thread(True):
            _ = 1 / 0
        with one_blas_thread(False):
            assert least() == 2
