"""What people type: it means what they think, or they are told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.panels import AKM, balanced
from tests.support.partitions import TABLES, agree

DF = balanced().assign(treated=lambda d: d["worker"] % 2, group=lambda d: d["worker"] % 3)
GAPPY = DF.sample(frac=0.8, random_state=0)
PLACES = [("pandas", "formulaic"), ("pandas", "patsy"), ("dask", "formulaic")]


def fit(right, df, table="pandas", **options):
    return nr.twfe(f"{AKM} + {right}", TABLES[table](df), **options).fit()


@pytest.mark.filterwarnings("ignore:\\s*1 variables dropped")
@pytest.mark.parametrize("table, engine", PLACES)
@pytest.mark.parametrize(
    "term",
    ["i(year, ref=2004)", "i(year)", "i(year, x)", "i(year, treated, ref=[2001, 2004])"]
    + ["i(year, C(group), ref=2004, ref2=0)"],
)
def test_i_has_the_columns_and_names_of_fixest(term, table, engine):
    import pyfixest as pf

    if "ref2" in term:
        pytest.importorskip("numpy", "2.1", reason="pyfixest needs it for two factors")
    i = 3  # noqa: F841 - a loop variable must not hide the function
    theirs = pf.feols(
        "y ~ "
        + term.replace("C(group)", "group").replace("[2001, 2004]", "2004")
        + " | worker + firm",
        DF.astype({"group": "category"}).assign(treated=DF["treated"] * (DF["year"] > 2001)),
    ).coef()
    found = fit(term, DF, table, engine=engine).params
    assert set(found.index) == set(theirs.index)
    assert_allclose(found, theirs[found.index], atol=1e-6)


def test_a_dot_stands_for_the_other_columns():
    df = DF[["y", "x", "worker", "firm", "year"]].assign(**{"w": 2, "a b": DF["age"] ** 2})
    model = nr.twfe("np.exp(y) ~ . | worker + firm", df, weights="w", time="year")
    assert model.exog_names == ["x", "a b"]
    assert nr.twfe("y ~ . - w - year + I(x * 2.) | worker + firm", df).exog_names == [
        "x",
        "a b",
        "I(x * 2.0)",
    ]


def shifted(df, name, periods):
    """By a merge on the year."""
    other = df.set_index(["worker", df["year"] + periods])[name]
    return other.reindex(pd.MultiIndex.from_frame(df[["worker", "year"]])).to_numpy()


@pytest.mark.parametrize("table, engine", PLACES)
@pytest.mark.parametrize(
    "term, by_hand",
    [
        ("lag(x)", lambda d: shifted(d, "x", 1)),
        ("lead(x, 2)", lambda d: shifted(d, "x", -2)),
        ("diff(x)", lambda d: d["x"] - shifted(d, "x", 1)),
        ("lag(diff(x))", lambda d: shifted(d, "x", 1) - shifted(d, "x", 2)),
        ("I(1 * (lag(x) > 0))", lambda d: (np.sign(shifted(d, "x", 1)) + 1) / 2),
    ],
)
def test_lags_stay_within_the_worker_and_respect_gaps(term, by_hand, table, engine):
    found = fit(term, GAPPY, table, time="year", engine=engine)
    expected = fit("column", GAPPY.assign(column=by_hand(GAPPY)))
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize(
    "time",
    [
        lambda t: 2 * t,
        lambda t: (2000 + t / 12).astype("float32"),
        lambda t: pd.to_datetime((2001 + t).astype(str)),
        lambda t: pd.to_datetime({"year": 2020, "month": 1 + t, "day": 1}) + pd.offsets.MonthEnd(),
        lambda t: (pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * t, "D")).dt.date,
        lambda t: (2001 + t // 4).astype(str) + "Q" + (1 + t % 4).astype(str),
        lambda t: pd.Categorical.from_codes(t, list("hgfedcba"), ordered=True),
    ],
)
def test_lags_count_the_periods_of_any_kind_of_time(time):
    df = GAPPY[GAPPY["year"] != 2004]
    res = nr.twfe("diff(y) ~ lag(x) | worker", df.assign(t=time(df["year"] - 2001)), time="t").fit()
    agree(res.params, nr.twfe("diff(y) ~ lag(x) | worker", df, time="year").fit().params)


def test_predictions_take_lags_at_the_step_of_the_fit():
    res = fit("lag(x)", DF, time="year")
    assert_allclose(res.predict(DF)[res.resid.index], res.fittedvalues)
    assert res.predict(DF[DF["year"] % 2 == 0]).isna().all()


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ I(age^2) | worker", r"I\(age ?\*\* ?2\)"),
        ("y ~ age + age^2 | worker", r"I\(age\*\*2\)"),
        ("y ~ age + age**2 | worker", r"I\(age\*\*2\)"),
        ("y ~ (age - 40)^2 | worker", r"I\(\(age - 40\)\*\*2\)"),
        ("y ~ age + age:age | worker", r"I\(age\*\*2\)"),
        ("y ~ x + (age*age) | worker", r"I\(age\*\*2\)"),
        ("y^2 ~ x | worker", r"I\(y\*\*2\)"),
        ("y - alpha ~ x | worker", r"I\(y - alpha\)"),
        ("y ~ factor(year) | worker", r"C\(year\)"),
        ("y ~ x + fe(worker)&fe(firm)", r"fe\(a:b\)"),
        ("y ~ i.year | worker", r"Stata.*C\(year\)"),
        ("y ~ ib2004.year | worker", r"contr.treatment\(2004\)"),
        ("y ~ L2.x | worker", r"lag\(x, 2\)"),
        ("y ~ c.x#c.age | worker", "Stata's #. Write x:z"),
        ("y ~ np.exp(log.x) | worker", "dot in its name.*`log.x`"),
        ("y ~ lag(x) | worker", "time="),
        ("y ~ i(year, x, ref=1999) | worker", "1999 is not a level of year"),
        ("y ~ i(year, base=2004) | worker", r"Write i\(year"),
    ],
)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_habit_is_answered_with_the_right_spelling(formula, message, engine):
    with pytest.raises(nr.InputError, match=message):
        nr.twfe(formula, DF.assign(**{"log.x": DF["x"]}), engine=engine)


def test_what_only_looks_like_a_habit_is_left_alone():
    df = DF.assign(**{"i": DF["x"], "c.x": DF["x"] ** 2, "lag": DF["x"] ** 3})
    right = "(x + age)**2 + I((x > 0) ^ (age > 30)) + I(i.abs()) + c.x + lag + np.log(`c.x`)"
    assert len(nr.twfe(f"y ~ {right} | worker", df).exog_names) == 8


def test_subtracting_a_term_that_is_not_there_is_pointed_out():
    with pytest.warns(nr.NetregWarning, match=r"I\(a - b\)"):
        nr.twfe("y ~ age - x | worker", DF)


def test_lags_are_refused_where_time_does_not_define_them():
    with pytest.raises(nr.InputError, match="more than one row at one time"):
        nr.twfe("y ~ lag(x) | firm", DF, time="year")
    with pytest.raises(nr.InputError, match="not evenly spaced"):
        nr.twfe("y ~ lag(x) | worker", DF, time=np.sqrt(DF["year"] - 2000))


def test_robust_is_answered_with_hc1():
    with pytest.raises(nr.InputError, match="Did you mean 'HC1'"):
        nr.twfe(AKM, DF).fit("robust")


@pytest.mark.parametrize("term", ["I(x.fillna(x.mean()))", "filled(x)"])
def test_filling_from_other_rows_is_refused_on_dask(term):
    df, scope = DF.assign(x=DF["x"].mask(DF.index == 77)), {"filled": lambda x: x.fillna(x.mean())}
    with pytest.raises(nr.InputError, match="depends on other rows"):
        fit(term, df, "dask", eval_env=scope)
