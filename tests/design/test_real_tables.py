"""Tables as economists have them give the results of a clean frame, in every model."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import netreg as nr

pytestmark = pytest.mark.filterwarnings(
    "ignore:The labels are weak", "ignore:The BLM fit did not", "ignore:The comparisons contradict"
)

CLEAN = nr.datasets.simulate_panel(150, 6, 4, move_rate=0.5, noise=0.01, complementarity=0.3)
CLEAN = CLEAN[["worker", "firm", "year", "age", "wage", "schooling", "size"]]
CLEAN = CLEAN.assign(job=np.where((CLEAN["age"] + CLEAN["worker"]) % 3 == 0, "a", "b"))
CLEAN = CLEAN.sample(frac=1, random_state=0).reset_index(drop=True)
FORMULA = "wage ~ I(age ** 2) + job + fe(worker) + fe(firm)"


def figures(data, formula=FORMULA, time="year"):
    res = nr.twfe(formula, data).fit("cluster", {"groups": "firm"})
    robust = nr.network_robust(formula, data, time=time).fit()
    tukey = nr.tukey(formula, data, instruments={"worker": "schooling", "firm": "size"}).fit()
    parts = [res.params, res.bse, res.variance_components().table, res.effects["firm"], res.resid]
    parts += [robust.bse, robust.conf_int(method="moments"), tukey.params, tukey.bse]
    parts += [
        model.from_formula(formula, data).fit().effects["firm"] for model in (nr.BLM, nr.Seriation)
    ]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.fixture(scope="module")
def expected():
    return figures(CLEAN)


def through_stata(df):
    file = io.BytesIO()
    labels = {"firm": {k: f"Firm {k}" for k in range(6)}}
    df.assign(job=df["job"].astype("category")).to_stata(
        file, write_index=False, value_labels=labels
    )
    return pd.read_stata(io.BytesIO(file.getvalue()))


def with_ids(change):
    """Ids in the same order, since a seed chooses among cycles by their order."""
    return lambda df: df.assign(worker=change(df["worker"]), firm=change(df["firm"]))


def with_time(change):
    return lambda df: df.assign(year=change(pd.to_datetime(df["year"].astype(str))))


def with_empty_rows(df):
    return df.reindex([-1, *df.index[:50], -2, *df.index[50:], -3])


FORMS = {
    "polars": lambda df: pl.DataFrame(df.to_dict("list")),
    "polars categories": lambda df: pl.DataFrame(df.to_dict("list")).cast({"job": pl.Categorical}),
    "polars with nulls": lambda df: pl.from_pandas(with_empty_rows(df).convert_dtypes()),
    "pyarrow": pa.Table.from_pandas,
    "pyarrow dictionaries": lambda df: pa.Table.from_pandas(
        df.astype({"firm": "category", "job": "category"})
    ),
    "nullable": lambda df: with_empty_rows(df).convert_dtypes(),
    "arrow dtypes": lambda df: with_empty_rows(df).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda df: df.astype(object),
    "stata": through_stata,
    "unused categories": lambda df: df.assign(
        firm=pd.Categorical(df["firm"], range(-3, 20)), job=pd.Categorical(df["job"], list("_abc"))
    ),
    "any script": with_ids(lambda ids: ids.map("公司-Ж-ع-{:04d}".format)),
    "negative": with_ids(lambda ids: ids - 10**6),
    "above 2^53": with_ids(lambda ids: ids + 2**62),
    "above 2^63": with_ids(lambda ids: ids.astype("uint64") + np.uint64(2**63)),
    "above 2^53 with nulls": lambda df: with_empty_rows(
        with_ids(lambda i: (i + 2**62).astype("Int64"))(df)
    ),
    "repeated index": lambda df: df.set_axis(df.index % 7),
    "MultiIndex": lambda df: df.set_axis(pd.MultiIndex.from_arrays([df.index % 2, df.index % 3])),
    "ids in the index": lambda df: df.set_index(["worker", "year", "firm"]),
    "empty rows": with_empty_rows,
    "dates": with_time(lambda dates: dates),
    "zoned dates": with_time(lambda dates: dates.dt.tz_localize("Asia/Tokyo")),
    "date objects": with_time(lambda dates: dates.dt.date),
    "periods": with_time(lambda dates: dates.dt.to_period("Q")),
    "ISO text": with_time(lambda dates: dates.dt.strftime("%Y-%m-%d")),
    "years as text": with_time(lambda dates: dates.dt.strftime("%Y")),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_real_table_gives_the_results_of_a_clean_one(form, expected):
    data = FORMS[form](CLEAN)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    np.testing.assert_allclose(figures(data), expected, rtol=1e-6, atol=1e-9)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


def test_column_names_may_have_spaces_and_accents(expected):
    names = {
        "wage": "salário (log)",
        "age": "âge",
        "worker": "worker id",
        "year": "año fiscal",
        "job": "job type",
    }
    formula = "`salário (log)` ~ I(âge ** 2) + `job type` + fe(`worker id`) + fe(firm)"
    found = figures(CLEAN.rename(columns=names), formula, "año fiscal")
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_empty_rows_are_counted():
    assert nr.twfe(FORMULA, with_empty_rows(CLEAN)).sample.dropped == {"missing worker": 3}


def first_rows(column, value, n=3):
    values = CLEAN[column].astype(object if isinstance(value, str) else float)
    return {column: values.mask(CLEAN.index < n, value)}


MESSAGES = {
    "decimal comma": (
        first_rows("wage", "1.234,5"),
        {},
        r"'wage' is stored as text.*3 rows.*'1\.234,5'",
    ),
    "dollars": (first_rows("wage", "$1,200"), {}, r"'wage' is stored as text.*3 rows.*'\$1,200'"),
    "Stata's dot": (first_rows("wage", "."), {}, r"'wage' is stored as text.*3 rows.*'\.'"),
    "numbers as text": (
        {"job": CLEAN["wage"].astype(str)},
        {},
        r"'job' is stored as text.*600 rows, such as.*599 dummies",
    ),
    "infinite": (
        first_rows("wage", -np.inf),
        {},
        r"'wage' is infinite in 3 rows, such as row 0.*log\(0\)",
    ),
    "zero weight": (
        first_rows("size", 0),
        {"weights": "size"},
        "zero or negative in 3 rows, such as row 0",
    ),
    "negative weight": (
        first_rows("size", -2),
        {"weights": "size"},
        "3 rows, such as row 0, with -2",
    ),
    "ambiguous dates": (
        {"year": CLEAN["year"].map("01/02/{}".format)},
        {},
        "ambiguous in 600 rows, such as '01/02/",
    ),
    "inexact ids": (
        first_rows("worker", 2.0**60),
        {},
        "too large to be exact in 3 rows, such as 1152921504606846976",
    ),
    "misspelt": ({}, {"weights": "siez"}, "no column 'siez'. Did you mean 'size'"),
}


@pytest.mark.parametrize("model", [nr.twfe, nr.network_robust, nr.tukey])
@pytest.mark.parametrize("fault", MESSAGES)
def test_a_fault_is_named_with_its_count_and_an_example(model, fault):
    columns, options, message = MESSAGES[fault]
    with pytest.raises(nr.InputError, match=message):
        model(FORMULA, CLEAN.assign(**columns), time="year", **options)


@pytest.mark.parametrize("twin, example", [("F1", "'f1'"), ("f1 ", "'f1 '"), ("7", "'7'")])
def test_ids_that_nearly_repeat_get_a_warning(twin, example):
    firm = CLEAN["firm"].map(lambda k: 7 if k == 0 else f"f{k}").mask(CLEAN.index < 3, twin)
    with pytest.warns(
        nr.NetregWarning, match=f"2 ids in 'firm' differ.*case, spaces or type.*{example}"
    ):
        nr.twfe(FORMULA, CLEAN.assign(firm=firm))


def test_two_firms_at_one_time_matter_only_where_order_does():
    df = pd.concat([CLEAN, CLEAN.iloc[:2].assign(firm=99)], ignore_index=True)
    assert nr.twfe(FORMULA, df, time="year").fit().nobs == len(df)
    with pytest.raises(
        nr.InputError, match="more than one firm at one time in 2 cases, such as worker"
    ):
        nr.network_robust(FORMULA, df, time="year")


def test_dummies_for_a_million_levels_are_refused():
    ids = np.arange(2_000_000)
    df = pd.DataFrame({"y": 1.0 * ids, "worker": ids // 2, "firm": ids % 7})
    with pytest.raises(nr.TooLargeError, match=r"1,000,000 levels: absorb it with fe\(worker\)"):
        nr.twfe("y ~ C(worker) + fe(firm)", df)


def test_exact_on_too_large_a_core_is_refused_with_the_alternative(monkeypatch):
    monkeypatch.setattr("netreg.linalg._solver.memory_limit", lambda: 32 * 1000**2)
    df = nr.datasets.simulate_panel(20_000, 4_000, 5, move_rate=0.6)
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
    with pytest.raises(nr.TooLargeError, match="over 1,000 levels.*algorithm='projection'"):
        res.variance_components(algorithm="exact")
