"""The options that choose and repeat rows, against tables that plain pandas prepares."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.cases import AKM, careers
from tests.support.partitions import spread_out


def jobs(seed, side_jobs=False, holes=0.0):
    rng, df = np.random.default_rng(seed), careers(seed, 60, 5, 6, 0.3).iloc[:, [0, 1, 2, -1]]
    if side_jobs:
        side = df.sample(frac=0.3, random_state=seed)
        df = pd.concat(
            [df, side.assign(firm=side["firm"] + 5, y=side["y"] + rng.normal(size=len(side)))]
        )
    df = df.sample(frac=0.95, random_state=seed).reset_index(drop=True)
    n = len(df)
    df = df.assign(x=rng.normal(size=n), z=rng.normal(size=n), hours=rng.random(n))
    df = df.assign(w=rng.uniform(0.5, 2, n), n=rng.integers(0, 4, n).astype(float))
    df["sector"] = rng.choice(["mine", "mill", "shop"], n)
    for name in ("y", "x", "z", "hours", "w", "n", "firm", "sector"):
        df[name] = df[name].mask(rng.random(n) < holes)
    return df


def nullable(column):
    return column.convert_dtypes()


# Each condition, and the same in pandas' nullable types, whose logic has three values too.
SUBSETS = {
    None: None,
    "year > 2003 or z > 0": lambda d: (nullable(d.year) > 2003) | (nullable(d.z) > 0),
    "~(z > 1 & sector == 'mine')": lambda d: (
        ~((nullable(d.z) > 1) & (nullable(d.sector) == "mine").astype("boolean"))
    ),
    "-1 < z < 2": lambda d: (nullable(d.z) > -1) & (nullable(d.z) < 2),
    "sector not in ['mill']": lambda d: nullable(d.sector) != "mill",
    "z.isna() or z > z.mean()": lambda d: d.z.isna() | (d.z > d.z.mean()),
    "lag(x) > -1": lambda d: nullable(d.lag) > -1,
}
TERMS = {
    "x": lambda d: d.x,
    "lag(x)": lambda d: d.lag,
    "diff(x)": lambda d: d.x - d.lag,
    "scale(x)": lambda d: (d.x - d.x.mean()) / d.x.std(),
    "I(z * (x - x.mean()))": lambda d: d.z * (d.x - d.x.mean()),
}


def prepared(df, term, subset, counts, main_job, weights):
    if main_job:
        size = "y" if main_job is True else main_job
        df = df.dropna(subset=["firm", size]).sort_values(size).groupby(["worker", "year"]).tail(1)
    df = df[df.n != 0] if counts else df
    before = df[["worker", "year", "x"]].assign(year=df.year + 1).rename(columns={"x": "lag"})
    df = df.merge(before, "left", ["worker", "year"])
    df = df.loc[df.index.repeat(df.n.fillna(1))].reset_index(drop=True) if counts else df
    df = df.assign(term=TERMS[term](df))
    df = df[SUBSETS[subset](df).fillna(False).astype(bool)] if subset else df
    return df.dropna(subset=["y", "firm", "term", *["w"] * weights, *["n"] * counts])


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 20),
    term=st.sampled_from(list(TERMS)),
    subset=st.sampled_from(list(SUBSETS)),
    counts=st.booleans(),
    main_job=st.sampled_from([False, True, "hours"]),
    weights=st.booleans(),
    holes=st.sampled_from([0.0, 0.05]),
    library=st.sampled_from([pd.DataFrame, pl.from_pandas, lambda df: pl.from_pandas(df).lazy()]),
)
def test_any_options_fit_the_rows_that_pandas_would_prepare(
    seed, term, subset, counts, main_job, weights, holes, library
):
    df, w = jobs(seed, bool(main_job), holes), "w" if weights else None
    options = {"subset": subset, "main_job": main_job, "freq_weights": "n" if counts else None}
    found = nr.twfe(f"{AKM} + {term}", library(df), time="year", weights=w, **options).fit("HC1")
    rows = prepared(df, term, subset, counts, main_job, weights)
    expected = nr.twfe(f"{AKM} + term", rows, weights=w).fit("HC1")
    assert (found.nobs, found.df_resid) == (expected.nobs, expected.df_resid)
    assert found.nobs + sum(found.sample.dropped.values()) == len(found.sample.mask)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-8)


def test_dask_lets_lags_and_transforms_see_the_main_jobs_alone():
    df, formula = jobs(0, True, 0.03), f"{AKM} + lag(x) + scale(z)"
    found, expected = (
        nr.twfe(formula, data, time="year", main_job="hours").fit() for data in (spread_out(df), df)
    )
    assert found.sample.dropped == expected.sample.dropped
    assert_allclose(found.params, expected.params, rtol=1e-8)


def test_the_callers_arrays_and_frames_follow_the_rows():
    df = jobs(1, True)
    options = {"time": "year", "main_job": True, "freq_weights": "n"}
    vector, matrix, frame = df["x"].to_numpy(), df[["x"]].to_numpy(), df[::-1]  # noqa: F841
    expected = nr.twfe(f"{AKM} + x", df, **options).fit().params.iloc[0]
    for term in ("vector", "I(matrix)", "I(frame.x * 1)"):
        assert nr.twfe(f"{AKM} + {term}", df, **options).fit().params.iloc[0] == pytest.approx(
            expected
        )


def test_a_lagged_outcome_cannot_rank_the_jobs():
    with pytest.raises(nr.InputError, match="main_job='wage'"):
        nr.twfe("diff(y) ~ x | worker + firm", jobs(0, True), time="year", main_job=True)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_every_form_of_a_subset_chooses_the_same_rows(library):
    df, cut = careers(0, 400, 10, 4, 0.3), 2002  # noqa: F841
    df["flag"] = (wanted := df["year"] > 2002).astype("int8")
    forms = ["year > cut", "year > @cut", "flag", "`year` == [2003, 2004]", pl.col("year") > 2002]
    forms += [pl.Series(wanted), pa.array(wanted), pa.chunked_array([wanted]), wanted.tolist()]
    forms += [wanted.astype(object).mask(~wanted), lambda d: np.asarray(d["year"]) > 2002]
    for subset in forms:
        assert (nr.twfe(AKM, library(df), subset=subset).sample.mask == wanted).all(), subset


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("label != 1", "never equal 1"),
        ("label in [1, 2]", "never equal 1"),
        ("label == 'mien'", "Did you mean 'mine'"),
        ("raw == 'mine'", "b'text'"),
        ("sector == b'mine'", "never equal b'mine'"),
        ("year == '2003'", "without quotes"),
        ("year = 2003", "Python's syntax"),
        ("year and x > 0", "not true or false"),
        ("yaer > 2003", "Did you mean 'year'"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_refused(condition, message):
    df = jobs(0)
    df = df.assign(label=df["sector"].astype("category"), raw=df["sector"].map(str.encode))
    with pytest.raises(nr.InputError, match=message):
        nr.twfe(AKM, df, subset=condition)
    if " = " not in condition:
        with pytest.raises(nr.InputError, match=message):
            nr.twfe(f"{AKM} + I({condition})", df)


@pytest.mark.parametrize(
    "term",
    [
        *("lag(x, fill=0)", "lead(x, 1, 2)", "diff(x, n=2)", "lag(x, True)", "lag(x, year)"),
        *("lag(C(n))", "diff(sector)", "scale(x, worker)", "center(day)", "scale(text)"),
        *("np.maximum(x, z, w)", "I(text)", "lead(text)", "lag(day)", "i(year, ref2=1)"),
        *("i(year, x, var=z)", "i(year, 2003, ref=2004)", "i(year, x, z)", "i(year, x, bin=2)"),
    ],
)
def test_no_argument_of_a_function_is_ignored_or_misread(term):
    df = jobs(0)
    df = df.assign(text=df["x"].round(3).astype(str), day=pd.to_datetime(df["year"].astype(str)))
    with pytest.raises(nr.InputError):
        nr.twfe(f"{AKM} + {term}", df, time="year")


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms", ["i(g):x", "x + i(g):x", "i(g) * x", "i(g) + i(g):x:z", "i(g, base)"]
)
def test_i_spans_what_c_spans(terms, engine):
    df, base = jobs(0).rename(columns={"sector": "g"}), "shop"  # noqa: F841
    found = nr.twfe(f"{AKM} + {terms}", df, engine=engine).fit()
    expected = nr.twfe(f"{AKM} + {terms.replace('i(', 'C(').replace(', base', '')}", df).fit()
    assert len(found.params) == len(expected.params)
    assert found.ssr == pytest.approx(expected.ssr)


@pytest.mark.parametrize("blank", [b"", b"  ", b"\0\0"])
@pytest.mark.parametrize("name", ["firm", "sector", "year"])
def test_blank_bytes_are_missing_wherever_they_stand(name, blank):
    df = jobs(0)
    df[name] = df[name].map(lambda value: f"{value}".encode()).mask(df.index % 10 == 0, blank)
    assert nr.twfe(f"{AKM} + C(sector)", df, time="year").nobs == (df.index % 10 != 0).sum()


def lazy_forms(df, folder):
    df.to_parquet(path := folder / "panel.parquet")
    return [pl.scan_parquet(path), duckdb.connect().read_parquet(str(path)), ds.dataset(path)]


@pytest.mark.filterwarnings("ignore:Fewer than 15 levels")
def test_lazy_tables_give_the_figures_of_pandas(tmp_path):
    def figures(data):
        res = nr.twfe(f"{AKM} + x", data, subset="z < 2", weights="w").fit(
            "cluster", {"groups": "n"}
        )
        again = pickle.loads(pickle.dumps(res))
        groups = res.components_by("sector", leave_out="match")
        return [again.bse, groups.table, res.predict(data).dropna()]

    df = jobs(0)
    expected = figures(df)
    for data in lazy_forms(df, tmp_path):
        for found, wanted in zip(figures(data), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-9)


def test_only_the_columns_that_are_needed_are_collected():
    data = pl.from_pandas(jobs(0)).lazy().with_columns(pl.col("sector").cast(pl.Int64))
    model = nr.twfe(f"{AKM} + x", data)
    with pytest.raises(nr.InputError, match="Cannot collect"):
        model.column("sector")


def test_a_later_column_follows_the_first_order_of_the_rows(tmp_path):
    df = jobs(0)
    model = nr.twfe(AKM, lazy_forms(df, tmp_path)[1])
    df[::-1].to_parquet(tmp_path / "panel.parquet")
    assert_allclose(model.column("x"), df["x"])
    df.assign(y=df["y"] + 1).to_parquet(tmp_path / "panel.parquet")
    with pytest.raises(nr.InputError, match="other rows"):
        model.column("z")


def test_levels_may_be_a_mask_but_not_a_mask_of_rows():
    df = careers(1, 300, 12, 4, 0.35)
    res, small = nr.twfe(AKM, df).fit(), df.groupby("firm").size() < 80
    expected = res.get_effects(reference=small.index[small])
    for mask in (small, small[::-1], small.to_numpy(), small.to_dict()):
        pd.testing.assert_frame_equal(res.get_effects(reference=mask), expected)
    assert list(res.effect_table(levels=small).index) == list(small.index[small])
    for wrong in (df["firm"] > 5, True):
        with pytest.raises(nr.InputError, match="which levels"):
            res.get_effects(reference=wrong)


def test_series_by_row_follow_their_index():
    df = jobs(0)
    model = nr.twfe(AKM, df)
    assert list(model.subset((df["x"] > 0)[::-1], "low").index) == list(df.index[df["x"] > 0])
    assert_allclose(model.solver.residualize(df["x"][::-1]), model.solver.residualize(df["x"]))
