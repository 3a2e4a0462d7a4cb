"""One notion of time, for lags, event studies, windows and moves."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.cases import AKM, careers

DAYS = pd.bdate_range("2020-12-23", periods=6)
CALENDARS = {
    "months": [202010, 202011, 202012, 202101, 202102, 202103],
    "months as text": ["202010", "202011", "202012", "202101", "202102", "202103"],
    "quarters": [20193, 20194, 20201, 20202, 20203, 20204],
    "quarters with a point": [2019.3, 2019.4, 2020.1, 2020.2, 2020.3, 2020.4],
    "last months of quarters": [201909, 201912, 202003, 202006, 202009, 202012],
    "packed dates": [20201031, 20201130, 20201231, 20210131, 20210228, 20210331],
    "working days": DAYS,
    "packed working days": DAYS.strftime("%Y%m%d").astype(int),
    "fiscal years": pd.date_range("2015-06-30", periods=6, freq="YE-JUN"),
    "school years": [201516, 201617, 201718, 201819, 201920, 202021],
}


def panel():
    df = careers(0, 400, 20, 6, 0.3)
    return df.assign(x=np.random.default_rng(0).normal(size=len(df)))


def figures(df, time):
    res = nr.twfe(AKM, df, time=time).fit()
    lagged = nr.twfe(f"{AKM} + lag(x)", df, time=time).fit()
    moves = nr.Sorkin.from_formula(AKM, df, time=time, max_gap=0).fit()
    return [lagged.params, res.event_study(1), res.rolling_components(5).table, moves.n_moves]


@pytest.mark.parametrize("name", CALENDARS)
def test_every_calendar_counts_the_same_periods(name):
    df = panel().sample(frac=0.9, random_state=0)
    df["time"] = pd.Index(CALENDARS[name])[df["year"] - 2001]
    for found, expected in zip(figures(df, "time"), figures(df, "year"), strict=True):
        assert_allclose(found, expected)


@pytest.mark.parametrize(
    "codes",
    [[20191, 20192, 20201, 20202, 20211, 20212], [202050, 202051, 202052, 202053, 202101, 202102]],
)
def test_terms_and_weeks_are_refused_by_name(codes):
    df = panel().assign(time=lambda d: np.array(codes)[d["year"] - 2001])
    with pytest.raises(nr.InputError, match="a week, a term"):
        nr.twfe(f"{AKM} + lag(x)", df, time="time")


def test_times_that_leave_most_periods_empty_get_a_warning():
    df = panel().assign(time=lambda d: np.array([1, 2, 3, 50, 51, 52])[d["year"] - 2001])
    with pytest.warns(nr.NetregWarning, match="6 distinct values"):
        assert nr.twfe(f"{AKM} + lag(x)", df, time="time").nobs == 1600


def test_different_fiscal_years_are_named_by_lags_and_event_studies():
    df = panel()
    ends = np.where(df["worker"] % 2, "-06-30", "-12-31")
    df["end"] = pd.to_datetime(df["year"].astype(str) + ends)
    with pytest.raises(nr.InputError, match="fiscal years"):
        nr.twfe(f"{AKM} + lag(x)", df, time="end")
    with pytest.raises(nr.InputError, match="fiscal years"):
        nr.twfe(AKM, df, time="end").fit().event_study()
    assert nr.twfe(f"{AKM} + lag(x, 2)", df, time="end").nobs == 2000
    df.loc[0, "end"] = pd.Timestamp("2002-06-30")
    with pytest.warns(nr.NetregWarning, match="fiscal years"):
        nr.twfe(f"{AKM} + lag(x)", df, time="end")


def test_a_year_that_nobody_has_is_a_gap_in_a_window():
    res = nr.twfe(AKM, panel(), time="year", subset="year != 2003").fit()
    with pytest.warns(nr.NetregWarning, match="Nobody has"):
        windows = res.rolling_components(3).counts.index
    assert list(windows) == ["2001 to 2002", "2002 to 2004", "2004 to 2005", "2004 to 2006"]


def moves_within(df, most):
    df = df.sort_values(["worker", "year"])
    before = df.groupby("worker")[["firm", "year"]].shift()
    return int(((before["firm"] != df["firm"]) & (df["year"] - before["year"] - 1 <= most)).sum())


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("most", [0, 1, 9])
def test_max_gap_limits_the_moves_of_every_model_of_moves(most):
    df, options = panel().sample(frac=0.6, random_state=0), {"time": "year", "max_gap": most}
    expected = moves_within(df, most)
    assert moves_within(df, 0) < moves_within(df, 1) < moves_within(df, 9)
    assert nr.network_robust(AKM, df, **options).nobs == expected
    assert nr.Sorkin.from_formula(AKM, df, **options).fit().n_moves == expected
    mixture = nr.GroupedBLM.from_formula(AKM, df, classes=2, types=2, **options).fit(starts=1)
    for res in (nr.CRE.from_formula(AKM, df, classes=2, **options).fit(), mixture):
        assert re.search(rf"^Moves +{expected:,}$", res.summary().as_text(), re.MULTILINE)


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("model", [nr.NetworkRobust, nr.Sorkin, nr.CRE])
def test_in_a_model_of_moves_frequencies_count_careers(model):
    df = panel().assign(n=lambda d: d["worker"] % 4)
    longer = df.loc[df.index.repeat(df["n"])]
    longer["worker"] = 4 * longer["worker"] + longer.groupby(level=0).cumcount()
    options = {"time": "year"} | ({"classes": 3} if model is nr.CRE else {})
    found = model.from_formula(AKM, df, freq_weights="n", **options).fit()
    expected = model.from_formula(AKM, longer, **options).fit()
    assert found.nobs == expected.nobs
    assert_allclose(found.effects["firm"], expected.effects["firm"], atol=1e-10)
    with pytest.raises(nr.InputError, match="identical careers"):
        model.from_formula(AKM, df.assign(n=1 + df["year"] % 2), freq_weights="n", **options)
