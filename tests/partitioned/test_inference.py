"""Errors, groups and shrinkage from the match panel, which Dask builds as memory does."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import netreg as nr

FORMULA = "wage ~ I((age - 40)**2) + fe(worker) + fe(firm) + fe(year)"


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
    pd.testing.assert_series_equal(found.bse, expected.bse, rtol=1e-6)
    pd.testing.assert_frame_equal(found.conf_int(), expected.conf_int(), rtol=1e-6)
    pd.testing.assert_series_equal(found.jackknife, expected.jackknife, rtol=1e-8)
    assert len(found.bse) == 7 and (found.bse > 0).all()


def test_weights_by_worker_and_match_effects_give_the_errors_of_memory():
    df = nr.datasets.simulate_panel(3000, 150, 4, move_rate=0.1, match_sd=0.15)
    df["w"] = np.exp(np.random.default_rng(0).normal(size=3000))[df["worker"]]
    memory, lazy = (
        nr.twfe("wage ~ fe(worker) + fe(firm)", table, weights="w").fit().variance_components()
        for table in (df, dd.from_pandas(df, 3))
    )
    pd.testing.assert_series_equal(lazy.bse, memory.bse, rtol=1e-6)


def test_dask_warns_wherever_memory_would_keep_the_controls():
    df, rng = nr.datasets.simulate_panel(600, 25, 4, move_rate=0.3), np.random.default_rng(0)
    by_firm, noise, kept = rng.normal(size=25)[df["firm"]], rng.normal(size=len(df)), []
    for size in (1, 0.3, 0.2, 0.15, 0.1, 0.03):
        rows, formula = df.assign(x=by_firm + size * noise), "wage ~ x | worker + firm + year"
        kept.append("joint" in str(nr.twfe(formula, rows).fit().variance_components()))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            nr.twfe(formula, dd.from_pandas(rows, 2)).fit().variance_components()
        assert any("needs the rows in memory" in str(w.message) for w in caught) == kept[-1]
    assert any(kept) and not all(kept)


def test_components_by_a_column_of_the_firm(fits):
    expected, found = (res.components_by("market", controls="partial") for res in fits)
    for name in ("table", "between", "counts"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-6)
    with pytest.raises(nr.InputError, match="'year', which varies within a firm"):
        fits[1].components_by("year")


def test_shrunken_effects_of_the_firms(fits):
    expected, found = (res.shrink("firm", "np.log(size)", controls="partial") for res in fits)
    assert found.prior_variance == pytest.approx(expected.prior_variance)
    columns = ["effect", "lower", "upper", "nobs"]
    np.testing.assert_allclose(found.table[columns], expected.table[columns], atol=1e-6)
    with pytest.raises(nr.InputError, match="not supported on a Dask"):
        fits[1].shrink("worker")
