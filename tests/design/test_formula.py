import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import netreg as nr
from tests.support import dense
from tests.support.panels import AKM, edges, ragged

DF = ragged(0)
SHIFT = 10


@pytest.mark.parametrize(
    "right, terms, covariates",
    [
        ("fe(worker)+fe( firm )", ["worker", "firm"], []),
        ("fe(firm:year) + x - 1", ["firm:year"], ["x"]),
        ("fe(firm) + fe(firm):x + z:fe(firm)", ["firm", "firm[x]", "firm[z]"], []),
        ("fe(firm):x", ["firm[x]"], ["Intercept"]),
        ("x | worker + firm", ["worker", "firm"], ["x"]),
        ("1 | firm^year", ["firm:year"], []),
        ("0 | firm[x, z] + year[[x]]", ["firm", "firm[x]", "firm[z]", "year[x]"], []),
        ("x * z + I(x - z) + fe(`firm`)", ["firm"], ["x", "z", "I(x - z)", "x:z"]),
        ("0 + C(occupation) + fe(firm)", ["firm"], ["C(occupation)[T.1]", "C(occupation)[T.2]"]),
        ("x + edge(worker, firm)", ["node"], ["x"]),
        ("1 + edge(worker, firm)", ["node"], ["Intercept"]),
    ],
)
def test_terms_get_their_names(right, terms, covariates):
    model = nr.twfe(f"y ~ {right}", DF)
    assert (model.design.terms, model.exog_names) == (terms, covariates)


def test_incidence_matrices_are_sparse_and_right():
    design = nr.twfe("y ~ fe(firm:year) + fe(firm):x", DF).design
    assert isinstance(design.incidence["firm[x]"], sparse.csr_array)
    np.testing.assert_array_equal(
        design.incidence["firm[x]"].toarray(), dense.dummies(DF["firm"]) * DF[["x"]].to_numpy()
    )
    np.testing.assert_array_equal(
        design.incidence["firm:year"].toarray(), dense.dummies(DF["firm"] * 9 + DF["year"])
    )
    assert design.levels["firm:year"].names == ["firm", "year"]
    df = edges(0)
    node = nr.twfe("y ~ edge(o, d)", df).design.incidence["node"]
    np.testing.assert_array_equal(node.toarray(), dense.incidence(df["o"], df["d"]))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("build", [nr.twfe, nr.TWFE.from_formula])
def test_names_resolve_in_the_callers_scope(build, engine):
    def double(values):
        return 2 * values

    df = DF.sample(frac=1, random_state=1)
    outside, other, x = DF["z"], DF, "a column wins over a variable"  # noqa: F841
    model = build(
        "double(y) ~ I(x + SHIFT) + outside + I(x * other.w) + fe(firm)", df, engine=engine
    )
    np.testing.assert_allclose(model.endog, 2 * df["y"])
    np.testing.assert_allclose(model.exog, np.c_[df["x"] + SHIFT, df["z"], df["x"] * df["w"]])


def test_eval_env_reaches_further_up_or_takes_a_mapping():
    def wrapper(**options):
        return nr.twfe("y ~ I(k * x) + fe(firm)", DF, **options).exog[:, 0]

    k = 3
    np.testing.assert_allclose(wrapper(eval_env=1), k * DF["x"])
    np.testing.assert_allclose(wrapper(eval_env={"k": 5}), 5 * DF["x"])


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ fe(worker) - fe(firm)", r"edge\(origin, destination\)"),
        ("y ~ x", r"no fe\(\) or edge\(\) term"),
        ("fe(worker)", "needs an outcome"),
        ("y ~ x ~ fe(firm)", "exactly one '~'"),
        ("y ~ fe(firm", "never closed"),
        ("y ~ fe(firm))", "unmatched"),
        ("y ~ fe(firm) +", "empty term"),
        ("y ~ fe()", "take column names"),
        ("y ~ fe(worker, firm)", "take column names"),
        ("y ~ fe(firm) * x", "an intercept and a slope"),
        ("y ~ fe(firm):fe(year)", "one effect a combination"),
        ("y ~ np.log(fe(firm))", "Cannot read the term"),
        ("y ~ edge(firm)", "two different columns"),
        ("y ~ fe(firm) | firm", "twice"),
        ("y ~ x | firm | z", "more than one"),
        ("y + x ~ fe(firm)", "one numeric column"),
        ("y ~ fe(frim)", "no column 'frim'. Did you mean 'firm'"),
        ("y ~ ocupation + fe(firm)", "Did you mean 'occupation'"),
        ("np.log(salary) ~ fe(firm)", "no column 'salary'. Its columns are"),
        ("y ~ C(yaer) + fe(firm)", "Did you mean 'year'"),
        ("y ~ x $ z + fe(firm)", "Cannot evaluate"),
        (DF, "must be text"),
    ],
)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_bad_formula_says_what_to_do(formula, message, engine):
    with pytest.raises(nr.InputError, match=message):
        nr.twfe(formula, DF, engine=engine)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_each_missing_value_is_counted_once_and_the_data_is_unchanged(engine):
    df = DF.assign(kind=DF["occupation"].astype(str)).astype({"firm": float})
    df.loc[[0, 1], "y"], df.loc[[1, 2], "firm"], df.loc[3, "kind"], df.loc[4, "w"] = (
        np.nan,
        np.nan,
        None,
        np.nan,
    )
    before = df.copy()
    res = nr.twfe(f"{AKM} + kind", df, weights="w", engine=engine).fit()
    res.variance_components()
    assert res.sample.dropped == {
        "missing firm": 2,
        "missing y": 1,
        "missing w": 1,
        "missing covariate": 1,
    }
    assert res.resid.index.equals(df.index[5:])
    assert "Rows dropped: 2 missing firm" in str(res.summary())
    pd.testing.assert_series_equal(
        res.params, nr.twfe(f"{AKM} + kind", df[5:], weights="w", engine=engine).fit().params
    )
    pd.testing.assert_frame_equal(df, before)
    with pytest.raises(nr.InputError, match="'firm' is missing in 2 rows, such as row 1"):
        nr.twfe(AKM, df, missing="raise")


@pytest.mark.parametrize(
    "df, message",
    [(DF[:0], "no rows"), (DF.assign(y=np.nan), "No rows are left"), ("a.csv", "Read a file")],
)
def test_a_table_with_nothing_in_it_says_so(df, message):
    with pytest.raises(nr.InputError, match=message):
        nr.twfe(AKM, df)
