"""Ordinary formulas, options and files. A docstring names the public report behind a case."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import netreg as nr
from tests.support.cases import AKM, careers, unless_flagged


def panel(n=40, periods=6, firms=5, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {"worker": np.repeat(np.arange(n), periods), "year": np.tile(np.arange(periods) + 2001, n)}
    )
    firm, stays = rng.integers(0, firms, (n, periods)), rng.random((n, periods)) < 0.6
    for t in range(1, periods):
        firm[:, t] = np.where(stays[:, t], firm[:, t - 1], firm[:, t])
    size = len(df)
    df = df.assign(firm=firm.ravel(), x=rng.normal(size=size), w=rng.uniform(0.5, 3, size))
    df = df.assign(g=rng.choice(list("abc"), size), n=rng.integers(1, 4, size), treat=df.worker % 2)
    noise = rng.normal(size=n)[df.worker] + rng.normal(size=size) / 2
    return df.assign(y=df.x + df.treat * (df.year > 2003) + noise)


def fit(formula, df, **options):
    return nr.twfe(formula, df, **options).fit()


def lagged(df, column="x"):
    """For a sorted panel with no gaps."""
    return df.groupby("worker")[column].shift()


def drawn(res):
    """The estimates from left to right, and the number of reference markers."""
    ax = res.plot_event_coefficients()
    dots = [line for line in ax.lines if line.get_marker() == "o"]
    x, y = (np.asarray(v, float) for v in dots[0].get_data())
    plt.close("all")
    y = y[np.argsort(x)]
    return y[np.isfinite(y)], sum(len(line.get_xdata()) for line in dots[1:])


# Silent wrong numbers


def test_i_times_a_number_keeps_every_level():
    """pyfixest 1109, fixest 48."""
    df = panel()
    right = smf.ols("y ~ C(g):x + C(worker)", df).fit().params.filter(like=":x")
    assert fit("y ~ i(g):x | worker", df).params.tolist() == pytest.approx(right.tolist())


def test_subset_or_keeps_rows_that_one_side_admits():
    df = panel().assign(tenure=lambda d: d.w.mask(d.worker % 3 == 0))
    right = ((df.year > 2003) | (df.tenure > 2)).sum()
    assert fit("y ~ x | firm", df, subset="year > 2003 or tenure > 2").nobs == right


def test_subset_text_is_not_a_column():
    """The column `union` is not in the condition, so its missing rows stay."""
    df = panel().assign(sector=lambda d: d.g.replace("a", "union"))
    df["union"] = df.treat.mask(df.worker < 20)
    assert fit("y ~ x | firm", df, subset="sector == 'union'").nobs == (df.g == "a").sum()


def test_subset_does_not_overflow():
    """pandas 59261. read_stata gives int8."""
    df = panel().assign(hours=lambda d: (20 + d.worker).astype("int8"), weeks=np.int8(4))
    right = ((20 + df.worker) * 4 >= 100).sum()
    assert fit("y ~ x | firm", df, subset="hours * weeks >= 100").nobs == right


def test_subset_with_a_code_of_a_labelled_column(tmp_path):
    """reghdfe 147, 290."""
    df = panel().assign(sex=lambda d: (d.treat + 1).astype("int8"))
    df.to_stata(tmp_path / "a.dta", value_labels={"sex": {1: "male", 2: "female"}})
    df = pd.read_stata(tmp_path / "a.dta")
    assert unless_flagged(lambda: fit("y ~ x | firm", df, subset="sex != 1").nobs) in (None, 120)


def test_lag_does_not_read_any_keyword_as_periods():
    """fixest 499."""
    df = panel()
    found = unless_flagged(lambda: fit("y ~ lag(x, fill=0) | worker", df, time="year"))
    right = fit("y ~ lx | worker", df.assign(lx=lagged(df).fillna(0))).params.iloc[0]
    assert found is None or found.params.iloc[0] == pytest.approx(right)


def test_main_job_is_chosen_before_rows_with_missing_values_go():
    main = panel()
    side = main.assign(y=main.y - 5, firm=(main.firm + 1) % 5)
    df = pd.concat([main.assign(x=main.x.mask(main.index % 8 == 0)), side], ignore_index=True)
    res = fit("y ~ x | worker + firm", df, time="year", main_job=True)
    assert res.sample.mask[len(main) :].sum() == 0


def test_blank_bytes_are_missing_ids():
    """pd.read_sas on an .xpt gives b''."""
    df = panel()
    df["firm"] = [b"" if at % 10 == 0 else b"f%d" % j for at, j in enumerate(df.firm)]
    assert fit("y ~ x | worker + firm", df).nobs == 216


def test_lag_over_the_turn_of_a_year():
    """eventstudyr 52, in kind."""
    df = panel()
    df["month"] = np.array([202010, 202011, 202012, 202101, 202102, 202103])[df.year - 2001]
    assert fit("y ~ lag(x) | worker", df, time="month").nobs == 200


def test_event_study_needs_consecutive_periods():
    """No move has two consecutive years on each side."""
    df = panel(200, 5).query("year != 2003")
    res = fit("y ~ fe(worker) + fe(firm)", df, time="year")
    assert unless_flagged(lambda: res.event_study(2)["moves"].sum()) in (None, 0)


def test_prediction_weights_follow_the_index():
    """statsmodels 8781."""
    df = panel()
    new = df.head(3)
    right = smf.wls("y ~ x + C(worker)", df, weights=df.w).fit()
    right = right.get_prediction(new, weights=new.w.to_numpy()).se_obs
    found = fit("y ~ x | worker", df, weights="w").get_prediction(new, weights=new.w[::-1])
    assert found.se_obs == pytest.approx(right)


def test_dot_leaves_out_the_frequencies():
    """fixest 671, in kind."""
    df = panel()[["y", "x", "worker", "n"]]
    assert list(fit("y ~ . | worker", df, freq_weights="n").params.index) == ["x"]


def test_sorkin_counts_frequencies():
    """Three workers go from a to b, and one back."""
    df = {"worker": [0, 0, 1, 1], "firm": list("abba"), "year": [1, 2] * 2, "n": [3, 3, 1, 1]}
    model = nr.Sorkin.from_formula("fe(worker) + fe(firm)", df, time="year", freq_weights="n")
    assert np.exp(model.fit().effects["firm"]).tolist() == pytest.approx([0.25, 0.75])


def test_rows_of_frequency_zero_teach_scale_nothing():
    """fixest 38, in kind."""
    df = panel().assign(n=lambda d: d.n * (d.x < 1))
    right = fit("y ~ scale(x) | worker", df.loc[df.index.repeat(df.n)]).params.iloc[0]
    assert fit("y ~ scale(x) | worker", df, freq_weights="n").params.iloc[0] == pytest.approx(right)


def test_ref2_of_a_number_is_not_ignored():
    """pyfixest 921. ref2 says that n is a factor."""
    df = panel()
    found = fit("y ~ i(g, n, ref='a', ref2=1) | worker", df)
    assert len(found.params) == 4


def test_lag_of_numbers_stored_as_text_is_refused():
    """One bad cell makes x text: neither `x` nor `lag(x)` may become dummies."""
    df = panel(200)
    df["x"] = (df.index % 70 / 10).astype(str).where(df.index != 3, "#DIV/0!")
    assert unless_flagged(lambda: len(fit("y ~ x | worker", df).params)) is None
    assert unless_flagged(lambda: len(fit("y ~ lag(x) | worker", df, time="year").params)) is None


def test_gap_takes_a_mask_of_firms():
    df = careers(1, 600, 24, 4, 0.35)
    compared = nr.compare_effects(*[fit(AKM, rows) for _, rows in df.groupby(df.worker % 2)])
    small = df.groupby("firm").size() < 80
    found = compared.gap(small).table
    assert found.equals(compared.gap(small.index[small]).table)


def test_windows_do_not_lose_the_last_years_in_silence():
    res = fit(AKM, careers(2, 600, 15, 8, 0.3), time="year", sample="leave_out")
    found = unless_flagged(lambda: res.rolling_components(3, step=3))
    assert found is None or "2008" in found.summary().as_text()


# Wrong pictures


def test_event_plot_keeps_the_order_of_categories():
    """fixest 106."""
    df = panel()
    months = ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"]
    df["month"] = pd.Categorical.from_codes(df.year - 2001, months, ordered=True)
    res = fit("y ~ i(month, treat, ref='Dec') | worker + month", df)
    assert drawn(res)[0] == pytest.approx(res.params.to_numpy())


def test_event_plot_has_one_reference_for_dates():
    df = panel().assign(day=lambda d: pd.to_datetime(d.year.astype(str)))
    res = nr.twfe("y ~ i(day, treat, ref=pd.Timestamp('2003')) | worker + day", df).fit()
    assert drawn(res)[1] == 1


def test_event_plot_keeps_its_reference_beside_a_second_term():
    """pyfixest 349."""
    res = fit("y ~ i(year, treat, ref=2003) + i(year, x) | worker + year", panel())
    assert drawn(res)[1] == 1


def test_summary_col_has_one_row_for_an_interaction():
    """fixest 148."""
    df = panel()
    table = nr.summary_col([fit("y ~ x:w | worker", df), fit("y ~ w:x | firm", df)]).as_frame()
    assert sum(kind == "coef" for _, kind in table.index) == 1


# False errors, crashes and unclear messages


def test_lag_with_frequencies():
    df = panel()
    longer = df.assign(lx=lagged(df)).loc[df.index.repeat(df.n)]
    found = fit("y ~ lag(x) | worker", df, time="year", freq_weights="n")
    assert found.params.iloc[0] == pytest.approx(fit("y ~ lx | worker", longer).params.iloc[0])


def test_subset_as_a_long_polars_series():
    import polars as pl

    df = pl.from_pandas(panel(200))
    assert fit("y ~ x | worker", df, subset=df["year"] > 2003).nobs == 600


def test_subset_as_an_expression_is_no_crash():
    import polars as pl

    df = pl.from_pandas(panel())
    found = fit("y ~ x | worker", df, subset=pl.col("year") > 2003).nobs
    assert found == 120


def test_prediction_weights_by_name_is_no_crash():
    df = panel()
    res = fit("y ~ x | worker", df, weights="w")
    found = res.get_prediction(df.head(), weights="w").se_obs
    right = res.get_prediction(df.head(), weights=df.w.head()).se_obs
    assert found == pytest.approx(right)


def test_lag_of_the_wrong_term_says_how_to_name_the_unit():
    """reghdfe 286."""
    with pytest.raises(nr.InputError, match="first"):
        fit("diff(y) ~ diff(x) | year + worker", panel(), time="year")


def test_lag_with_no_neighbours_names_the_time():
    """Fiscal years end in June or December."""
    df = panel()
    df["end"] = pd.to_datetime(df.year.astype(str) + np.where(df.treat, "-06-30", "-12-31"))
    try:
        assert fit("y ~ lag(x) | worker", df, time="end").nobs == 200
    except nr.InputError as error:
        assert "lag" in str(error)


def test_frequencies_may_be_missing_outside_the_subset():
    """fixest 131, reghdfe 164."""
    df = panel().assign(n=lambda d: d.n.where(d.year > 2001))
    assert fit("y ~ x | worker", df, freq_weights="n", subset="year > 2001").nobs == df.n.sum()


def test_within_rsquared_reaches_maketables():
    """stargazer 108."""
    import maketables

    res = fit("y ~ x | worker", panel())
    table = maketables.ETable([res.for_maketables()], model_stats=["r2_within"]).df
    assert table.iloc[-1, 0] == f"{res.rsquared_within:.3f}"


@pytest.mark.parametrize("shares", [None, ["20%", "100%"]])
def test_attrition_of_odd_shares_is_no_crash(shares):
    res = fit(AKM, careers(3, 300, 10, 3, 0.4))
    found = unless_flagged(lambda: res.attrition(shares, repeats=2))
    assert found is None or len(found.table) > 0


def test_groups_by_two_columns():
    df = careers(4, 600, 20, 4, 0.3).assign(a=lambda d: d.worker % 2, b=lambda d: d.year % 2)
    res = fit(AKM, df)
    right = res.components_by(2 * df.a + df.b).table.to_numpy()
    assert res.components_by(["a", "b"]).table.to_numpy() == pytest.approx(right, nan_ok=True)
    assert res.components_by(["a", "b"] * 5).table.to_numpy() == pytest.approx(right, nan_ok=True)
    with pytest.raises(nr.InputError, match="has 12 values"):
        res.components_by(["a", "b"] * 6)
