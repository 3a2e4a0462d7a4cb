import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import netreg as nr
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


@pytest.mark.parametrize("size", [200, 201])
def test_dense_algebra_and_lanczos_find_the_same_eigenpairs(size):
    values = (-1.0) ** np.arange(size) / np.arange(1, size + 1)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    found, vectors = extreme_eigenpairs((basis * values @ basis.T).__matmul__, size, 3)
    np.testing.assert_allclose(found, values[:3])
    np.testing.assert_allclose(abs(vectors.T @ basis[:, :3]), np.eye(3), atol=1e-7)


def test_a_tolerance_that_gives_way_says_so():
    values = 1 + np.cos(np.linspace(0, np.pi, 4000))[:, None]  # those of a path
    with pytest.warns(nr.NetregWarning, match="accurate to a share of 0.0001 only"):
        found, _ = extreme_eigenpairs(lambda x: values * x, len(values), 1, crowded=True)
    assert found[0] == pytest.approx(2, rel=1e-4)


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
