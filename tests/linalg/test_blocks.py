import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from netreg.linalg.iterative._eigen import extreme_eigenpairs
from netreg.linalg.matrices import _blocks
from netreg.linalg.runtime._threads import one_blas_thread


@pytest.mark.parametrize("shape", [(70,), (70, 3), (70, 16)])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_threaded_product_equals_the_dense_one(shape, index, monkeypatch):
    monkeypatch.setattr(_blocks, "_ROWS_PER_CHUNK", 40)
    rng = np.random.default_rng(0)
    dense, x = rng.normal(size=(130, 70)) * (rng.random((130, 70)) < 0.02), rng.normal(size=shape)
    matrix = sparse.csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    np.testing.assert_allclose(_blocks.product(matrix, np.asfortranarray(x)), dense @ x, atol=1e-14)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
@pytest.mark.parametrize("k", [1, 3])
def test_crowded_eigenvalues_are_found_to_the_tolerance(tolerance, k):
    values = -1 / (1 + np.arange(2000)[:, None] / 50)
    found, _ = extreme_eigenpairs(lambda x: values * x, 2000, k, True, tolerance)
    np.testing.assert_allclose(found, values[:k, 0], rtol=tolerance)


def test_blas_gets_its_threads_back_from_contexts_that_overlap():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyError), one_blas_thread:
            with one_blas_thread:
                pass
            assert threads() <= {1}
            raise KeyError
        assert threads() == before
