"""The block tridiagonal inverse of a long, thin core."""

import numpy as np
import pytest

import netreg as nr
from netreg.linalg import _algorithm, _solver
from netreg.linalg.direct import _bands
from tests.support.panels import AKM, from_moves


def one_coast():
    rng = np.random.default_rng(0)
    origin = rng.integers(1180, size=16_000)
    return from_moves(origin, origin + rng.integers(1, 21, len(origin)))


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
    df = one_coast()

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
    df = one_coast()
    crosses = (df["firm"] < 600).groupby(df["worker"]).transform("nunique") > 1
    res = nr.twfe(AKM, df, weights=np.where(crosses, weight, 1.0)).fit()
    assert (res._data.layout.absorber.solver.iterative._direct is not None) == is_direct


@pytest.fixture
def coast(monkeypatch):
    monkeypatch.setattr(_bands, "_LONG_CORE", 100)
    return one_coast()


def test_auto_inverts_a_large_core_if_its_bands_are_cheap(coast, monkeypatch):
    monkeypatch.setattr(_algorithm, "MAX_CORE", 10)
    monkeypatch.setattr(_solver, "DENSE_DEGREE", 0)
    exact = nr.twfe(AKM, coast).fit().variance_components()
    monkeypatch.setattr(_algorithm, "MAX_BAND_WORK", 1e5)
    drawn = nr.twfe(AKM, coast).fit().variance_components()
    assert (exact.algorithm, drawn.algorithm) == ("exact", "projection")
    assert abs(drawn["var(firm)"] - exact["var(firm)"]) < 4 * drawn.mc_error["var(firm)"]


def test_bands_that_do_not_fit_the_memory_change_no_figure(coast, monkeypatch):
    def figures():
        res = nr.twfe(AKM, coast).fit()
        return res.variance_components().table, res._data.layout.absorber.solver._banding.fits

    expected, fitted = figures()
    monkeypatch.setattr(_bands, "memory_limit", lambda: 0)
    found, fits = figures()
    assert fitted and not fits
    np.testing.assert_allclose(found, expected, rtol=1e-8)
