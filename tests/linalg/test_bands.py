"""The block tridiagonal inverse of a long, thin core."""

import numpy as np
import pytest

import netreg as nr
from netreg.linalg.direct import _bands
from tests.support.panels import AKM, from_moves


def test_bands_give_the_figures_of_the_dense_inverse_on_two_coasts(monkeypatch):
    rng, name = np.random.default_rng(0), np.random.default_rng(1).permutation(1000)
    origin = rng.integers(470, size=14_000) + 500 * (np.arange(14_000) % 2)
    df = from_moves(name[origin], name[origin + rng.integers(1, 31, len(origin))])
    df["w"] = rng.uniform(0.5, 2, len(df))

    def figures():
        res = nr.twfe(AKM, df, weights="w").fit()
        errors = res.effect_table(method="homoskedastic", algorithm="exact")["std err"]
        return np.r_[res.variance_components(connected_sets="all").table.to_numpy().ravel(), errors]

    expected, made = figures(), []
    monkeypatch.setattr(_bands, "_LONG_CORE", 100)
    monkeypatch.setattr(_bands, "_SAVING", 10)
    banded = _bands.BandedCore
    monkeypatch.setattr(
        _bands, "BandedCore", lambda *given: made.append(banded(*given)) or made[-1]
    )
    np.testing.assert_allclose(figures(), expected, rtol=1e-8)
    assert made


def test_a_thin_core_takes_its_fit_and_its_draws_by_bands(monkeypatch):
    rng = np.random.default_rng(0)
    origin = rng.integers(1180, size=16_000)
    df = from_moves(origin, origin + rng.integers(1, 21, len(origin)))

    def figures():
        res = nr.twfe(AKM, df).fit()
        table = res.variance_components(algorithm="projection", draws=64).table
        is_direct = res._data.layout.absorber.solver.iterative._direct is not None
        return res.resid, table, is_direct

    by_steps = figures()
    monkeypatch.setattr(_bands, "_LONG_CORE", 100)
    by_bands = figures()
    assert by_bands[2] and not by_steps[2]
    np.testing.assert_allclose(by_bands[0], by_steps[0], atol=1e-9)
    np.testing.assert_allclose(by_bands[1], by_steps[1], atol=1e-7)


@pytest.mark.parametrize(("weight", "is_direct"), [(1.0, True), (1e-13, False)])
def test_a_link_of_very_little_weight_keeps_a_fit_off_the_bands(weight, is_direct, monkeypatch):
    monkeypatch.setattr(_bands, "_LONG_CORE", 100)
    rng = np.random.default_rng(0)
    origin = rng.integers(1180, size=16_000)
    df = from_moves(origin, origin + rng.integers(1, 21, len(origin)))
    crosses = (df["firm"] < 600).groupby(df["worker"]).transform("nunique") > 1
    res = nr.twfe(AKM, df, weights=np.where(crosses, weight, 1.0)).fit()
    assert (res._data.layout.absorber.solver.iterative._direct is not None) == is_direct
