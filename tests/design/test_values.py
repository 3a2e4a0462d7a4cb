"""Values keep their meaning on their way into a formula."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.panels import AKM, balanced
from tests.support.partitions import TABLES, agree

RNG = np.random.default_rng(0)
DF = balanced().assign(
    income=RNG.integers(10_000, 200_000, 480),
    gdp=RNG.integers(10**15, 10**17, 480),
    a=RNG.random(480) < 0.5,
    b=RNG.random(480) < 0.5,
    grade=RNG.choice(list("abcd"), 480),
)
HOLED = DF.astype({"a": "boolean", "income": "Int64"})
HOLED.loc[0, ["x", "a", "income", "grade"]] = None
PLACES = [("pandas", "formulaic"), ("pandas", "patsy"), ("dask", "formulaic")]


def fit(right, df, table="pandas", **options):
    return nr.twfe(f"{AKM} + {right}", TABLES[table](df), **options).fit()


def fourth(values):
    return values**4


@pytest.mark.parametrize("table, engine", PLACES)
@pytest.mark.parametrize(
    "term, by_hand",
    [
        ("I(income ** 4)", lambda d: d["income"] ** 4),
        ("fourth(income)", lambda d: d["income"] ** 4),
        ("gdp:income", lambda d: d["gdp"] * d["income"]),
        ("np.square(gdp)", lambda d: d["gdp"] ** 2),
        ("I(income ** -1)", lambda d: 1 / d["income"]),
        ("I(gdp % 2)", lambda d: DF["gdp"] % 2),
        ("I(a + b)", lambda d: d["a"] + d["b"]),
        ("I((x > 0) + (income > 1e5))", lambda d: 1.0 * (d["x"] > 0) + (d["income"] > 1e5)),
    ],
)
def test_integers_and_truth_values_do_arithmetic_as_numbers(term, by_hand, table, engine):
    column = by_hand(DF.drop(columns="grade").astype(float))
    found = fit(term, DF, table, engine=engine, eval_env={"fourth": fourth})
    assert_allclose(found.params, fit("column", DF.assign(column=column)).params)


@pytest.mark.parametrize("table, engine", PLACES)
@pytest.mark.parametrize(
    "term",
    [
        *("scale(x)", "center(x)", "standardize(x)", "bs(x, df=4)", "I(x > 0)", "I(x.gt(0))"),
        *("np.where(x > 0, 1, 2)", "I(grade == 'a')", "I(grade.isin(['a']))", "C(x > 0)"),
        *("a", "C(a)", "I(~a)", "I(a & b)", "C(income // 50000)", "np.digitize(x, [0, 1])"),
        *("C(10 * a + b)", "center(income % 7)"),
    ],
)
def test_one_missing_value_costs_one_row_and_changes_no_name(term, table, engine):
    found, complete = fit(term, HOLED, table, engine=engine), fit(term, DF[1:], engine=engine)
    assert found.nobs == 479
    agree(found.params, complete.params)
    agree(found.bse, complete.bse)


@pytest.mark.parametrize(
    "term", ["C(income > income.median())", "I(income % 7 > (income % 7).mean())"]
)
def test_a_missing_integer_does_not_reach_other_rows(term):
    holed = HOLED.assign(income=HOLED["income"].mask(HOLED.index < 100))
    agree(fit(term, holed).params, fit(term, DF[100:]).params)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_what_a_formula_has_learned_survives_a_pickle(engine):
    res = fit("standardize(x) + bs(income, df=4) + C(grade)", HOLED, engine=engine)
    agree(pickle.loads(pickle.dumps(res)).predict(DF[1:9]), res.fittedvalues[:8])


def test_a_nan_that_arithmetic_makes_is_missing_in_a_comparison():
    assert fit("I(np.log(x) > 0)", DF).nobs == (DF["x"] > 0).sum()


@pytest.mark.parametrize(
    "term",
    [
        *("I(x.fillna(0) > 0)", "I(x.isna() | (x > 0))", "np.where(np.isnan(x), 0, x)"),
        *("I(a.fillna(1))", "np.where(year > 2001, x, 0)", "I(x.groupby(year).transform('mean'))"),
    ],
)
def test_a_formula_that_deals_with_a_missing_value_keeps_its_row(term):
    assert fit(term, HOLED).nobs == 480


def test_a_function_that_compares_a_missing_value_is_pointed_out():
    with pytest.warns(nr.NetregWarning, match="1 row where 'x' is missing"):
        fit("positive(x)", HOLED, eval_env={"positive": lambda x: x > 0})


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("term", ["C(a)", "a", "C(income // 50000)", "scale(x)", "grade:x"])
def test_predictions_do_not_depend_on_which_table_has_the_missing_value(term, engine):
    for fitted, new in ((HOLED, DF), (DF, HOLED)):
        res = fit(term, fitted, engine=engine)
        assert_allclose(res.predict(new[:50])[1:], res.fittedvalues.loc[1:49])
    assert np.isnan(res.predict(HOLED[:1])).all()


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("table", ["arrow", "dask"])
def test_the_order_of_categories_survives(table, ordered):
    df = DF.assign(grade=pd.Categorical(DF["grade"], list("cadb"), ordered))
    assert list(fit("grade", df, table).params.index) == [f"grade[T.{k}]" for k in "adb"]


def test_arrow_keeps_the_order_of_times():
    df = balanced(years=5)
    df["t"] = pd.Categorical.from_codes(df["year"] - 2001, ["11", "12", "1", "2", "3"], True)
    backed = TABLES["arrow"](df).to_pandas(types_mapper=pd.ArrowDtype)
    for table in (TABLES["arrow"](df), backed):
        agree(*(nr.network_robust(AKM, t, time="t").fit().effects["firm"] for t in (table, df)))


@pytest.mark.parametrize("table", ["pandas", "polars", "arrow"])
def test_dates_as_a_covariate_are_refused_in_any_type(table):
    df = DF.assign(day=[datetime.date(year, 1, 1) for year in DF["year"]])
    with pytest.raises(nr.InputError, match=r"'day' holds dates.*C\(day\)"):
        fit("day", df, table)
    assert_allclose(fit("C(day)", df, table).params, fit("C(year)", df).params)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("marker", [".", ".a", "  .z"])
def test_statas_missing_values_are_missing_in_ids_and_categories(marker, table):
    df = DF.astype({"firm": str})
    df.loc[5, "firm"], df.loc[6, "grade"] = marker, marker
    with pytest.warns(
        nr.NetregWarning, match=f"Stata's missing values in 1 row.*'{marker.strip()}'"
    ):
        found = fit("grade", df, table)
    assert found.sample.dropped == {"missing firm": 1, "missing covariate": 1}
    agree(found.params, fit("grade", DF.drop([5, 6])).params)


@pytest.mark.parametrize("table", ["pandas", "dask"])
@pytest.mark.parametrize("marker", [".", ".b", "NA"])
def test_a_marker_does_not_turn_a_number_into_dummies(marker, table):
    df = DF.assign(age=DF["age"].astype(str).mask(DF.index == 5, marker))
    with pytest.raises(nr.InputError, match=f"'age' is stored as text.*'{marker}'"):
        fit("age", df, table)


def test_many_numbers_as_text_are_pointed_out():
    with pytest.warns(nr.NetregWarning, match="numbers stored as text"):
        nr.twfe("y ~ age | firm", DF.astype({"age": str}))


def test_wide_polars_ids_work_and_nested_ones_are_explained():
    import polars as pl

    table = TABLES["polars"](DF)
    wide = table.with_columns((pl.col("worker").cast(pl.Int128) + 1) * 2**50 * 2**50)
    assert_allclose(
        nr.twfe(AKM, wide).fit().effects["worker"], nr.twfe(AKM, DF).fit().effects["worker"]
    )
    with pytest.raises(nr.InputError, match="'firm' holds lists or structs"):
        nr.twfe(AKM, table.with_columns(firm=pl.struct("firm", "year")))
