import numpy as np
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.panels import AKM, balanced
from tests.support.partitions import TABLES, agree

DF = balanced(firms=3).assign(state=lambda d: d["worker"] % 3)
DF[["a", "b", "c"]] = np.random.default_rng(1).normal(size=(480, 3))


def clustered(formula, groups, df=DF):
    return nr.twfe(formula, df).fit("cluster", {"groups": groups})


@pytest.mark.parametrize("table", ["pandas", "dask"])
@pytest.mark.parametrize("groups", ["firm^year", "firm:year", ["firm ^ year", "worker"]])
def test_a_combination_of_columns_is_a_group(groups, table):
    df, by_hand = DF.assign(both=DF["firm"] * 10_000 + DF["year"]), ["both", "worker"]
    found = clustered(AKM + " + x", groups, TABLES[table](df))
    agree(found.bse, clustered(AKM + " + x", by_hand[: 1 + isinstance(groups, list)], df).bse)


@pytest.mark.parametrize("groups", ["year", "worker", "firm"])
@pytest.mark.parametrize(
    "needed, redundant",
    [("worker^firm", "worker + firm + worker^firm"), ("worker + firm", "state + worker + firm")],
)
def test_redundant_effects_do_not_change_the_errors(needed, redundant, groups, either_core):
    one, more = (clustered(f"y ~ x | {effects}", groups) for effects in (needed, redundant))
    assert_allclose(more.bse, one.bse)
    assert more.df_resid == one.df_resid


def test_a_redundant_effect_does_not_change_the_errors_on_dask():
    found = clustered("y ~ x | worker + state", "year", TABLES["dask"](DF))
    agree(found.bse, clustered("y ~ x | worker", "year").bse)


def test_more_restrictions_than_the_clusters_can_bear_are_pointed_out():
    res = clustered("y ~ x + a + b + c | worker", "state")
    assert res.f_test("x = 0, a = 0, x + a = 0").df_num == 2
    with pytest.warns(nr.NetregWarning, match="4 restrictions.*only 2.*too few clusters"):
        res.f_test("x = 0, a = 0, b = 0, c = 0")


def test_an_error_that_is_numerically_zero_is_nan():
    df = DF.assign(state=DF["worker"] % 2, policy=(DF["worker"] % 2) * (DF["year"] > 2004))
    with pytest.warns(nr.NetregWarning, match="numerically zero.*too few clusters"):
        assert clustered("y ~ policy | worker + year", "state", df).pvalues.isna().all()
    with pytest.warns(nr.NetregWarning, match="fits the outcome exactly"):
        assert nr.twfe("alpha ~ x | worker", df).fit().pvalues.isna().all()


@pytest.mark.parametrize("table", ["pandas", "dask"])
def test_a_constant_outcome_is_pointed_out(table):
    with pytest.warns(nr.NetregWarning, match="'y' is constant: it is 0.1 in every row"):
        nr.twfe(AKM, TABLES[table](DF.assign(y=0.1))).fit()
