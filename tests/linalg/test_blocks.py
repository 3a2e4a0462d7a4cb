import numpy as np
import pytest
from scipy import sparse

from netreg.linalg import _blocks
from netreg.linalg._eigen import extreme_eigenpairs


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
