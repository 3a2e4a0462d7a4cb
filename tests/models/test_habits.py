"""What users bring from statsmodels, pyfixest and Stata."""

import numpy as np
import pandas as pd
import polars as pl
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf

import netreg as nr
from tests.support.panels import AKM, balanced, ragged

DUMMIES = "y ~ x + z + C(worker) + C(firm)"


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_likelihood_and_the_criteria_are_those_of_statsmodels(weights):
    df = ragged(0)
    res = nr.twfe(AKM + " + x + z", df, weights=weights).fit()
    peer, bare = (
        smf.wls(f, df, weights=df.get(weights, 1.0)).fit()
        for f in (DUMMIES, "y ~ C(worker) + C(firm)")
    )
    np.testing.assert_allclose([res.llf, res.aic, res.bic], [peer.llf, peer.aic, peer.bic])
    assert res.rsquared_within == pytest.approx(1 - peer.ssr / bare.ssr)
    assert nr.twfe(AKM, df).fit().rsquared_within == 0


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "cluster"])
def test_predictions_have_the_errors_of_a_regression_on_dummies(cov_type):
    df = balanced(30, 4, 6).assign(w=lambda d: 1 + d["age"] / 30, z=lambda d: d["x"] ** 2)
    own, theirs = (
        ({"groups": "age", "k_fixef": "full"}, {"groups": df["age"]})
        if cov_type == "cluster"
        else ({}, {})
    )
    res = (
        nr.twfe(AKM + " + x + z", df, weights="w")
        .fit()
        .get_robustcov_results(cov_type, True, **own)
    )
    peer = smf.wls(DUMMIES, df, weights=df["w"]).fit(cov_type=cov_type, cov_kwds=theirs, use_t=True)
    new = df.head(20).assign(firm=lambda d: 3 - d["firm"], x=1.5)
    for rows in (new, None):
        found, expected = (r.get_prediction(rows).summary_frame() for r in (res, peer))
        columns = found.columns[: 2 if cov_type == "cluster" else None]
        np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-7)
    with pytest.warns(nr.NetregWarning, match="NaN"):
        unseen = res.get_prediction(new.assign(worker=[-1] + [0] * 19)).se_mean
    assert np.isnan(unseen).tolist() == [True] + [False] * 19


def test_without_singletons_the_figures_are_those_of_pyfixest():
    df = ragged(0, workers=80, firms=25, longest=4)
    res = nr.twfe("y ~ x | worker + firm", df, drop_singletons=True).fit(
        "cluster", {"groups": "firm"}
    )
    with pytest.warns(UserWarning, match="singleton"):
        peer = pf.feols("y ~ x | worker + firm", df, vcov={"CRV1": "firm"}, fixef_rm="singleton")
    pd.testing.assert_frame_equal(res.tidy(), peer.tidy(), check_index_type=False, rtol=1e-5)
    assert res.sample.dropped == {"singleton": len(df) - len(peer.resid())} != {"singleton": 0}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.filterwarnings("ignore:freq_weights counts each row")
def test_frequency_weights_give_every_figure_of_the_longer_table(library):
    df = ragged(1).assign(n=lambda d: np.arange(len(d)) % 3)
    longer = df.loc[df.index.repeat(df["n"])]
    found = nr.twfe(AKM + " + x", library(df), freq_weights="n", weights=df["w"].to_numpy())
    expected = nr.twfe(AKM + " + x", longer, weights="w")
    assert found.nobs == df["n"].sum() and found.sample.dropped == {
        "zero frequency": sum(df["n"] == 0)
    }
    for options in (("HC1",), ("cluster", {"groups": "occupation"})):
        pd.testing.assert_frame_equal(found.fit(*options).tidy(), expected.fit(*options).tidy())
    np.testing.assert_allclose(*(m.fit().variance_components().table for m in (found, expected)))
    with pytest.raises(nr.InputError, match="whole numbers"):
        nr.twfe(AKM, df, freq_weights="w")


def test_a_subset_is_a_condition_a_mask_or_labels_and_its_rows_are_counted():
    df = ragged(2).rename(lambda row: row + 100)
    wanted = df["year"] < 3
    df = df.assign(early=wanted, x=df["x"].where(wanted))
    expected = nr.twfe(AKM + " + x", df[wanted]).fit().params
    for subset in ("year < 3", "early", wanted, wanted.to_numpy(), wanted[::-1], df.index[wanted]):
        res = nr.twfe(AKM + " + x", df, subset=subset, missing="raise").fit()
        pd.testing.assert_series_equal(res.params, expected)
        assert res.sample.dropped == {"outside the subset": (~wanted).sum()}
    for subset in ("yaer < 3", 1 * wanted):
        with pytest.raises(nr.InputError, match="subset"):
            nr.twfe(AKM, df, subset=subset)


def test_names_from_other_packages_point_to_ours():
    model = nr.twfe(AKM + " + x", ragged(0))
    res = model.fit()
    for name, ours in (("fixef", "effects"), ("summary2", "summary()"), ("coefplot", "plot_coeff")):
        with pytest.raises(AttributeError, match=ours):
            getattr(res, name)
    with pytest.raises(AttributeError, match="summary_col"):
        nr.etable([res])
    for call in (lambda: model.fit(vcov="hetero"), lambda: nr.twfe(AKM, ragged(0), vcov="hetero")):
        with pytest.raises(nr.InputError, match="fit\\('HC1'\\)"):
            call()
    assert not hasattr(res, "nonsense") and res._repr_html_() == res.summary().as_html()


def test_each_result_names_its_papers():
    res = nr.twfe(AKM, balanced(), time="year").fit()
    assert [paper[:5] for paper in res.cite()] == ["Abowd"]
    assert [paper[:5] for paper in res.variance_components().cite()] == ["Abowd", "Andre", "Kline"]
    assert res.cite() == res.variance_components().cite()
    assert "Jochmans" in res.network.cite()[0] and "Armstrong" in res.shrink().cite()[0]
