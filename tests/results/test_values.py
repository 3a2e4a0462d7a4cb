"""Results are values: no later edit of the table, or of what they hand out, changes them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from netreg.design.table import _table
from tests.support.panels import AKM, balanced
from tests.support.partitions import TABLES, agree


def edited_in_pandas(df):
    df.loc[:, "x"] *= 100


def edited_in_polars(table):
    table.replace_column(table.get_column_index("x"), table["x"] * 100)


@pytest.mark.parametrize("kind, edit", [("pandas", edited_in_pandas), ("polars", edited_in_polars)])
def test_a_later_edit_of_the_table_changes_nothing(kind, edit):
    table = TABLES[kind](balanced())
    res = nr.twfe(AKM, table).fit()
    edit(table)
    agree(
        res.project("firm", "x").params, nr.twfe(AKM, balanced()).fit().project("firm", "x").params
    )


def test_an_edit_of_the_arrays_changes_nothing_or_is_refused(monkeypatch):
    df = balanced()
    x, effects = df["x"].to_numpy(copy=True), {"worker": df["worker"]}
    copied = nr.TWFE(df["y"], x, effects=effects)
    monkeypatch.setattr(_table, "_COPY_UP_TO", 0)
    large = nr.TWFE(df["y"], x, effects=effects)
    assert_allclose(large.column("x1"), df["x"])
    x *= 100
    assert_allclose(np.c_[copied.column("x1"), large.exog], df[["x", "x"]])
    try:  # pandas 2 makes a copy of its own
        assert_allclose(large.column("x1"), df["x"])
    except nr.InputError as error:
        assert "'x1' has been edited" in str(error)


def test_an_edit_of_a_variable_in_the_formula_changes_no_prediction():
    df, shift = balanced(), np.array([1.0])
    res = nr.twfe("y ~ I((x - shift[0]) ** 2) | worker", df).fit()
    shift[0] = 5
    assert_allclose(res.predict(df), res.fittedvalues)


def test_an_edit_of_what_a_result_hands_out_changes_nothing():
    df = balanced(300)
    res = nr.twfe(AKM + " + x", df).fit()
    vc, second = res.variance_components(), res.project("firm", "age")
    comparison = nr.compare_effects(
        *(nr.twfe(AKM, d).fit() for _, d in df.groupby(df["worker"] % 2))
    )
    members = [
        (res, "params bse resid fittedvalues"),
        (vc, "table mc_error bse"),
        (second, "params naive_bse"),
        (res.network, "nodes"),
        (comparison, "table effects"),
    ]
    for owner, name in [(owner, name) for owner, names in members for name in names.split()]:
        before, handed = getattr(owner, name).copy(), getattr(owner, name)
        handed.iloc[:] = 7
        assert getattr(owner, name).equals(before), name
    res.sample.dropped["edited"] = 1
    res.collinear.append("x")
    assert (res.sample.dropped, res.collinear) == ({}, [])


@pytest.mark.parametrize("right", ["x", "scale(x)"])
def test_files_that_are_rewritten_between_passes_are_refused(right, tmp_path):
    df = balanced()
    df.to_csv(tmp_path / "panel.csv")
    frame = dd.from_map(pd.read_csv, [tmp_path / "panel.csv"])
    model = nr.twfe(f"{AKM} + {right}", frame)
    agree(model.fit("HC1").bse, nr.twfe(f"{AKM} + {right}", df).fit("HC1").bse)
    df.assign(y=df["y"] + (df.index == 9)).to_csv(tmp_path / "panel.csv")
    with pytest.raises(nr.InputError, match="have changed since the model was built"):
        model.fit("HC1")
