"""Further effects as a border, and dummies as codes, against dense least squares and fereg."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from netreg import _memory
from netreg.design.rows import _layout
from netreg.inference.regression import _covariance, _least_squares
from netreg.linalg import _net_columns
from tests.support import dense
from tests.support.panels import AKM, balanced, edges, ragged

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "use_correction": False}}
PAPER = "I((age-40)**2/100) + I((age-40)**3/1000)"


def panel(islands=1):
    df = ragged(3, 200, 8, islands)
    worker = df["worker"]
    return df.assign(age=20 + worker % 9 + df["year"], school=worker % 3, trade=df["firm"] % 3)


def effects_of(res):
    return np.hstack([block.toarray() for block in res.model.design.incidence.values()])


def check_against_dense(res, w, clusters):
    """Frisch-Waugh-Lovell on dense dummies, and the sandwich of Liang and Zeger."""
    d, y, every = effects_of(res), res.model.endog, res.model.exog
    x = every[:, [res.model.exog_names.index(name) for name in res.params.index]]
    rank = np.linalg.matrix_rank(np.c_[d, every])
    assert res.df_resid == len(y) - rank
    assert np.linalg.matrix_rank(d) + x.shape[1] == rank
    root = np.sqrt(w)[:, None]
    net = np.c_[x, y] - d @ np.linalg.lstsq(d * root, np.c_[x, y] * root, rcond=1e-11)[0]
    x, y = net[:, :-1], net[:, -1]
    params = dense.wls(x, y, w)
    resid = y - x @ params
    influence = dense.dummies(clusters).T @ (np.linalg.pinv(x * root).T * root * resid[:, None])
    assert_allclose(res.params, params, rtol=1e-8)
    assert_allclose(res.resid, resid, atol=1e-9)
    assert_allclose(res.bse, np.linalg.norm(influence, axis=0), rtol=1e-8)


@pytest.mark.parametrize("islands", [1, 3])
@pytest.mark.parametrize(
    "controls",
    [
        f"{PAPER} + fe(year)",
        "x + age + fe(year)",
        "x + fe(year) + fe(age)",
        "x + fe(trade) + fe(year)",
        "x + fe(occupation) + fe(occupation):z",
        "x + C(age):C(school) + fe(year)",
        "C(year) * x + C(occupation, contr.sum):z",
    ],
)
def test_the_fit_is_that_of_dense_dummies(controls, islands, either_core):
    df = panel(islands)
    res = nr.twfe(f"{AKM} + {controls}", df, weights="w", sample="all").fit(**BY_FIRM)
    check_against_dense(res, df["w"].to_numpy(), df["firm"])


def test_a_border_can_hold_the_constant_that_an_edge_lacks():
    df = edges(0).assign(wave=lambda d: d.index % 4, group=lambda d: d.index % 7)
    model = nr.twfe("y ~ x + C(o > 5):w + edge(o, d) + fe(wave)", df, weights="w")
    res = model.fit("cluster", {"groups": "group", "use_correction": False})
    check_against_dense(res, df["w"].to_numpy(), df["group"])
    assert_allclose(res.predict(df), res.fittedvalues, atol=1e-9)


def test_the_papers_formula_is_that_of_fereg():
    fereg = pytest.importorskip("fereg")
    df = balanced(400, 30, 6)
    df = df.assign(a2=(df["age"] - 40) ** 2 / 100, a3=(df["age"] - 40) ** 3 / 1000)
    theirs = fereg.feols("y ~ a2 + a3 | worker + firm + year", df, vcov={"CRV1": "firm"})
    ours = nr.twfe(f"{AKM} + {PAPER} + fe(year)", df).fit("cluster", {"groups": "firm"})
    assert_allclose(ours.params, theirs.coef(), rtol=1e-6)
    assert_allclose(ours.bse, theirs.se(), rtol=1e-6)


def figures(formula, df):
    res = nr.twfe(formula, df, weights="w").fit("cluster", {"groups": ["firm", "worker"]})
    table = res.variance_components(controls="partial").table
    return [res.params, res.cov_params(), res.df_resid, table, *res.effects.values()]


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (_layout, "MAX_BORDER", 0),
        (_net_columns, "IN_PLACE", 0),
        (_net_columns, "WEAK", 2.0),
        (_net_columns, "ONE_BY_ONE", 1_000),
        (_covariance, "MAX_SCORES", 500),
        (_least_squares, "_SAFE_EXPONENT", -1),
    ],
)
def test_no_limit_changes_a_figure(module, name, value, monkeypatch, either_core):
    formula = f"{AKM} + x + C(occupation):z + C(school):C(year) + fe(occupation) + fe(year)"
    expected = figures(formula, panel())
    monkeypatch.setattr(module, name, value)
    for found, wanted in zip(figures(formula, panel()), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("gap", "is_kept"), [(1e-6, True), (1e-8, False), (0.0, False)])
def test_collinearity_is_judged_more_finely_than_cross_products_allow(gap, is_kept, either_core):
    df = panel()
    df["near"] = df["x"] + df["age"] + gap * df["age"].std() * df["z"]
    res = nr.twfe(f"{AKM} + x + near + fe(year)", df).fit()
    assert ("near" in res.params) == is_kept
    if is_kept:
        expected = nr.twfe(f"{AKM} + x + z + fe(year)", df).fit().params["z"]
        assert res.params["near"] * gap * df["age"].std() == pytest.approx(expected, rel=1e-6)


def test_dummies_have_the_components_and_errors_of_the_same_numbers():
    df = panel()
    model = nr.twfe(f"{AKM} + x + C(occupation):z + C(age):C(school) + fe(year)", df, weights="w")
    numbers = pd.DataFrame(model.exog, df.index[model.sample.mask]).add_prefix("c")
    kept = [f"c{model.exog_names.index(name)}" for name in model.fit().params.index]
    twin = nr.twfe(f"{AKM} + {' + '.join(kept)} + fe(year)", df.join(numbers), weights="w")
    found, expected = (m.fit().variance_components(controls="partial") for m in (model, twin))
    assert_allclose(found.table, expected.table, rtol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-8)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms", ["C(year) * x", "C(school):C(year):z + x:z", "C(school):bs(x, df=4) + C(year, Poly)"]
)
def test_coded_columns_are_those_of_the_engine(terms, engine):
    df = panel()
    terms = terms if engine == "patsy" else terms.replace("Poly", "contr.poly")
    matrix = (patsy.dmatrix if engine == "patsy" else formulaic.model_matrix)(terms, df)
    model = nr.twfe(f"{AKM} + {terms}", df, engine=engine, sample="all")
    assert_allclose(model.exog, np.asarray(matrix)[:, 1:], rtol=1e-13, atol=1e-15)


def test_the_year_does_not_split_the_cells(monkeypatch):
    keys, seen = _layout._cell_keys, []
    monkeypatch.setattr(_layout, "_cell_keys", lambda terms: seen.append(len(terms)) or keys(terms))
    res = nr.twfe(f"{AKM} + age + {PAPER} + fe(year)", panel()).fit(**BY_FIRM)
    assert res.summary() and np.isfinite(res.variance_components(controls="partial").bse).any()
    assert set(seen) == {2}


def test_dummies_are_dense_only_on_demand(monkeypatch):
    df = balanced(10_000, 100, 8, 0.1).assign(cell=lambda d: d.index * 7919 % 251)

    def decompose(rows):
        res = nr.twfe(f"{AKM} + C(cell)", rows).fit(**BY_FIRM)
        return res, res.variance_components(controls="partial")

    decompose(df[:8_000])  # which loads the kernels
    tracemalloc.start()
    try:
        res, _ = decompose(df)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * len(df) * 250 * 8
    monkeypatch.setattr(_memory, "memory_limit", lambda: 2e8)
    for needs_dense in (lambda: res.model.exog, lambda: res.model.fit("HC2")):
        with pytest.raises(nr.TooLargeError, match="dense matrix of 80,000 rows by 250 covariates"):
            needs_dense()
