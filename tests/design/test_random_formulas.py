"""Random formulas over random types fit as statsmodels does on hand-made floats."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from tests.support import dense
from tests.support.panels import balanced
from tests.support.partitions import TABLES

TYPES = {
    "n": ["int32", "int64", "uint32", "Int64", "Int32", "float64", "int64[pyarrow]"],
    "x": ["float64", "Float64", "float32", "double[pyarrow]"],
    "flag": ["bool", "boolean", "bool[pyarrow]"],
    "grade": ["object", "string", "category"],
}
NULLABLE = {"int32": "Int32", "int64": "Int64", "uint32": "UInt32", "bool": "boolean"}


def levels(values):
    return dense.dummies(values)[:, 1:]


# term: the columns that it reads, and its floats from the complete rows and the whole table
TERMS = {
    "n": ("n", lambda d, whole: d["n"]),
    "I(n ** 4)": ("n", lambda d, whole: d["n"] ** 4),
    "C(n % 3)": ("n", lambda d, whole: levels(d["n"] % 3)),
    "np.log(n):x": ("n x", lambda d, whole: np.log(d["n"]) * d["x"]),
    "scale(x)": ("x", lambda d, whole: (d["x"] - whole["x"].mean()) / whole["x"].std()),
    "I(center(x) ** 2)": ("x", lambda d, whole: (d["x"] - whole["x"].mean()) ** 2),
    "I(x > 0.3)": ("x", lambda d, whole: d["x"] > 0.3),
    "C(flag)": ("flag", lambda d, whole: d["flag"]),
    "I(~flag & (n > 90000))": ("flag n", lambda d, whole: (1 - d["flag"]) * (d["n"] > 90000)),
    "I(flag * n * n * n * n)": ("flag n", lambda d, whole: d["flag"] * d["n"] ** 4),
    "grade": ("grade", lambda d, whole: levels(d["grade"])),
    "I(x ** 3 * (grade == 'b'))": ("grade x", lambda d, whole: d["x"] ** 3 * (d["grade"] == "b")),
}


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=4, unique=True),
    st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in TYPES.items()}),
    st.sets(st.sampled_from([*TYPES, "y"])),
    st.integers(0, 1000),
)
def test_the_fit_is_that_of_hand_made_dummies_in_every_library(terms, types, holed, seed):
    rng, whole = np.random.default_rng(seed), balanced(40, 5, 6, seed=seed)[["worker", "firm", "y"]]
    whole = whole.assign(
        n=rng.integers(10_000, 200_000, 240).astype(float),
        x=rng.normal(size=240).astype("float32").astype(float),
        flag=rng.integers(2, size=240).astype(float),
        grade=pd.Series(rng.choice(list("abcd"), 240), dtype=object),
    )
    if "y" in holed:  # so that the first level is never fitted
        whole.loc[whole["grade"] == "a", "y"] = np.nan
    for name in sorted(holed):
        whole.loc[rng.choice(240, 3), name] = None
    typed = whole.astype({k: NULLABLE.get(t, t) if k in holed else t for k, t in types.items()})
    terms = sorted(terms, key=lambda term: ":" in term)  # as the engine orders them
    complete = whole.dropna(subset=["y", *" ".join(TERMS[term][0] for term in terms).split()])
    x = np.column_stack([np.asarray(TERMS[term][1](complete, whole), float) for term in terms])
    unit, effects = (
        np.abs(x).max(axis=0),
        [dense.dummies(complete["worker"]), levels(complete["firm"])],
    )
    expected = sm.OLS(complete["y"].to_numpy(), np.column_stack([x / unit, *effects])).fit()
    names = set()
    for table in TABLES.values():
        res = nr.twfe(f"y ~ {' + '.join(terms)} | worker + firm", table(typed)).fit()
        assert res.nobs == len(complete)
        np.testing.assert_allclose(res.params * unit, expected.params[: len(unit)], rtol=1e-6)
        np.testing.assert_allclose(res.bse * unit, expected.bse[: len(unit)], rtol=1e-6)
        names.add(tuple(res.params.index))
    assert len(names) == 1
