"""The rank of the effects, and the root of a cross product, on both sides of their thresholds."""

import numpy as np
import pytest

import netreg as nr
from netreg.design.rows import _layout
from netreg.inference.regression import _least_squares
from netreg.linalg import _solver
from netreg.linalg.direct import _ordering
from tests.support.panels import AKM, balanced


@pytest.mark.parametrize(("gap", "by_qr"), [(1e-2, False), (1e-3, True), (1e-7, True)])
def test_cholesky_and_qr_keep_the_smallest_singular_value(gap, by_qr, monkeypatch):
    x = np.random.default_rng(0).normal(size=(500, 2)) @ [[1, 1], [0, gap]]
    used, qr = [], _least_squares.qr_triangle
    monkeypatch.setattr(_least_squares, "qr_triangle", lambda rows: used.append(1) or qr(rows))
    root = _least_squares.root_of_products(x, None)
    np.testing.assert_allclose(np.linalg.svd(root)[1], np.linalg.svd(x)[1], rtol=1e-8)
    assert bool(used) == by_qr


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("more", ["fe(year)", "fe(year) + fe(age)"])
def test_a_large_core_has_the_rank_of_a_small_one_or_says_that_it_is_a_bound(more, monkeypatch):
    df = balanced(300, 20, 5)
    monkeypatch.setattr(_layout, "MAX_BORDER", 0)  # the rank of a border is always exact
    small = nr.twfe(f"{AKM} + {more}", df).fit()
    monkeypatch.setattr(_solver, "SMALL_CORE", 0)
    monkeypatch.setattr(_solver, "SPARSE_DEGREE", 2)
    monkeypatch.setattr(_ordering, "_THINNING_DEGREE", 0)
    large = nr.twfe(f"{AKM} + {more}", df).fit()
    # Age is the year less the year of birth, which the bound does not see.
    assert small.df_resid - large.df_resid == ("age" in more)
    assert "bound" in str(large.summary()) and "bound" not in str(small.summary())
    np.testing.assert_allclose(large.resid, small.resid, atol=1e-8)
