"""Errors, groups and shrinkage from the reduced panel."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import netreg as nr

FORMULA = "wage ~ I((age - 40)**2) + fe(worker) + fe(firm) + fe(year)"
PARTS = ["var(worker)", "var(firm)", "cov(worker, firm)", "corr(worker, firm)"]


@pytest.fixture(scope="module")
def fits():
    df = nr.datasets.simulate_panel(5000, 400, 3, age_effect=-0.05).sample(frac=0.9, random_state=0)
    df = df.assign(market=df["firm"] % 3, w=1 + df["worker"] % 3 / 2)
    return [nr.twfe(FORMULA, table, weights="w").fit() for table in (df, dd.from_pandas(df, 2))]


def test_a_third_effect_is_fitted_as_in_memory(fits):
    memory, lazy = fits
    pd.testing.assert_series_equal(lazy.params, memory.params)
    pd.testing.assert_series_equal(lazy.bse, memory.bse)
    for term in ("year", "firm"):
        np.testing.assert_allclose(lazy.effects[term], memory.effects[term], atol=1e-8)
    workers = lazy.effects["worker"].compute().sort_index()
    np.testing.assert_allclose(workers, memory.effects["worker"], atol=1e-8)


def test_the_table_of_samples_and_the_errors_of_the_components(fits):
    memory, lazy = fits
    np.testing.assert_allclose(*(res.sample_table().table.astype(float) for res in fits))
    expected, found = memory.variance_components(controls="partial"), lazy.variance_components()
    np.testing.assert_allclose(found.bse[PARTS], expected.bse[PARTS], rtol=0.05)
    gap = (found.conf_int() - expected.conf_int()).loc[PARTS].abs().max(axis=1)
    assert (gap < 0.15 * expected.bse[PARTS]).all()


def test_components_by_a_column_of_the_firm(fits):
    expected, found = (res.components_by("market", controls="partial") for res in fits)
    for name in ("table", "between", "counts"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.07)
    with pytest.raises(nr.InputError, match="'year', which varies within a firm"):
        fits[1].components_by("year")


def test_shrunken_effects_of_the_firms(fits):
    expected, found = (res.shrink("firm", "np.log(size)", controls="partial") for res in fits)
    assert found.prior_variance == pytest.approx(expected.prior_variance)
    columns = ["effect", "lower", "upper", "nobs"]
    np.testing.assert_allclose(found.table[columns], expected.table[columns], atol=0.01)
    with pytest.raises(nr.InputError, match="not supported on a Dask"):
        fits[1].shrink("worker")
