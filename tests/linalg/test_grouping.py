import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from netreg.linalg.matrices._blocks import cross
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._grouping import combine, compact, group_order, group_sum


@pytest.mark.parametrize(("groups", "values"), [(3, 50), (400, 50), (2, 3000)])
def test_combine_numbers_pairs_as_a_sort_would(groups, values):
    first, second = np.random.default_rng(0).integers([[groups], [values]], size=(2, 1000))
    codes, heads = combine(first, second)
    _, earliest, expected = np.unique(first * values + second, True, True)
    np.testing.assert_array_equal(codes, expected)
    np.testing.assert_array_equal(heads, earliest)


def test_grouping_kernels_equal_numpy():
    rng = np.random.default_rng(1)
    codes, values = rng.integers(90, size=100), rng.normal(size=100)
    np.testing.assert_allclose(group_sum(codes, values, 90), np.bincount(codes, values, 90))
    np.testing.assert_array_equal(group_order(codes, 90)[0], np.argsort(codes, kind="stable"))
    for ours, theirs in zip(compact(codes, 90), np.unique(codes, return_inverse=True)[::-1]):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("seed", range(20))
def test_components_equal_scipy(seed):
    a, b = np.random.default_rng(seed).integers(200, size=(2, 60 + 10 * seed))
    graph = sparse.coo_matrix((np.ones(len(a)), (a, b)), shape=(200, 200))
    found, labels = connected_components(a, b, 200)
    expected = csgraph.connected_components(graph, directed=False)
    assert found == expected[0]
    np.testing.assert_array_equal(labels, expected[1])


@pytest.mark.parametrize("rows", [100, 5000])
def test_products_of_tall_blocks_equal_numpy(rows):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(2, rows, 16))
    np.testing.assert_allclose(cross(x, y), x.T @ y, atol=1e-10)
