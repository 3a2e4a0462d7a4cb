import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.panels import AKM, balanced
from tests.support.partitions import TABLES, agree

DF = balanced().assign(treated=lambda d: d["worker"] % 2)
DF["grade"] = np.random.default_rng(0).choice(list("abcd"), 480)
pytestmark = pytest.mark.filterwarnings("ignore:Dropped as collinear")


@pytest.mark.parametrize(
    "term, engine, table, reference",
    [
        ("C(year, contr.treatment(2004)):treated", "formulaic", "pandas", 2004),
        ("C(year, contr.treatment(2004)):treated", "formulaic", "dask", 2004),
        ("C(year, contr.treatment(2004)):C(treated)", "formulaic", "pandas", 2004),
        ("C(treated):C(year, contr.treatment(2004))", "formulaic", "pandas", 2004),
        ("C(year, Treatment(2004)):treated", "patsy", "pandas", 2004),
        ("C(year, Treatment(2004)):C(treated)", "patsy", "pandas", 2004),
        ("i(year, treated, ref=2004)", "formulaic", "pandas", 2004),
        ("i(year, treated)", "formulaic", "pandas", 2001),
        ("C(year):treated", "formulaic", "pandas", 2001),
    ],
)
def test_an_event_study_keeps_its_stated_or_first_reference(term, engine, table, reference):
    years = [t for t in range(2001, 2009) if t != reference]
    dummies = {f"d{t}": DF["treated"] * (DF["year"] == t) for t in years}
    right = nr.twfe(f"y ~ {' + '.join(dummies)} | worker + year", DF.assign(**dummies)).fit()
    found = nr.twfe(f"y ~ {term} | worker + year", TABLES[table](DF), engine=engine).fit()
    assert_allclose(np.c_[found.params, found.bse], np.c_[right.params, right.bse])


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "right, dropped",
    [
        ("x + decades + C(year)", None),
        ("x + year + decades", "decades"),
        ("x + decades + year", "year"),
        ("x + year + widened", "widened"),
        ("x + year + I(date - 2000)", "I(date - 2000)"),
        ("x + year + scale(date)", "scale(date)"),
    ],
)
def test_a_float32_covariate_is_collinear_to_its_own_precision(right, dropped, table):
    df = DF.assign(
        decades=(DF["age"] / 10).astype("float32"), date=(DF["year"] * 1.0001).astype("float32")
    )
    df["widened"] = df["decades"].astype(float)
    res = nr.twfe(f"y ~ {right} | worker + firm", TABLES[table](df)).fit()
    assert res.collinear == [dropped or "C(year)[T.2008]"]


def test_powers_of_a_float32_date_are_not_collinear():
    df = DF.assign(
        date=(DF["year"] + DF["x"] / 9).astype("float32"), whole=DF["year"].astype("float32")
    )
    for right in ("date + I(date**2)", "whole + I(whole**2) + I(whole**3)"):
        assert nr.twfe(f"y ~ {right} | worker", df).fit().collinear == []


@pytest.mark.parametrize("table", ["pandas", "dask"])
def test_what_the_fit_dropped_stays_out_of_the_refit(table):
    """A huge value in rows that pruning removes is what makes the column look collinear."""
    lone = pd.DataFrame({"worker": 900, "firm": 900, "y": [1.0, 1.2], "x": 1e12})
    df = pd.concat([DF[lone.columns], lone], ignore_index=True)
    res = nr.twfe(AKM + " + x", TABLES[table](df)).fit()
    assert res.collinear == ["x"]
    agree(res.variance_components().table, nr.twfe(AKM, df).fit().variance_components().table)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("cause", ["missing", "pruned"])
def test_the_base_level_is_the_first_that_is_fitted(cause, table):
    first = DF["grade"] == "a"
    change = {"y": DF["y"].mask(first)}
    if cause == "pruned":
        change = {"firm": DF["firm"].mask(first, 99), "worker": DF["worker"].mask(first, 99)}
    res = nr.twfe(AKM + " + grade", TABLES[table](DF.assign(**change)), sample="connected").fit()
    agree(res.params, nr.twfe(AKM + " + grade", DF[~first]).fit().params)
    if table != "dask":
        new = pd.DataFrame({"grade": ["a", "b", "a"], "worker": 0, "firm": 0})
        with pytest.warns(nr.NetregWarning, match="2 rows whose level of grade was never fitted"):
            assert res.predict(new).isna().tolist() == [True, False, True]


def test_the_base_level_does_not_depend_on_the_partitions():
    df = DF.assign(grade=np.repeat(list("dcba"), 120)[(np.arange(480) + 3) % 480])
    for k in (1, 4):
        frame = dd.from_pandas(df, k).astype({"grade": "category"})
        assert nr.twfe(AKM + " + grade", frame).exog_names == [f"grade[T.{g}]" for g in "bcd"]


def test_a_prediction_that_rests_on_a_dropped_column_warns():
    res = nr.twfe("y ~ x + age | worker + year", DF).fit()
    assert_allclose(res.predict(DF.assign(x=0)), res.fittedvalues - res.params["x"] * DF["x"])
    with pytest.warns(nr.NetregWarning, match=r"In 1 row.*dropped as collinear \(age\)"):
        res.predict(DF.assign(age=DF["age"] + (DF.index == 9)))


def test_a_combination_of_levels_that_was_never_fitted_is_nan():
    never = (DF["grade"] == "b") & (DF["year"] == 2003)
    res = nr.twfe("y ~ grade * C(year) | worker", DF[~never]).fit()
    with pytest.warns(nr.NetregWarning, match="never fitted"):
        assert res.predict(DF).isna().equals(never)
