import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import netreg as nr
from tests.support import dense
from tests.support.panels import AKM, edges, ragged

FORMULA = "y ~ x + z + fe(worker) + fe(firm)"
TERMS = {
    "fe(worker)": lambda df: [dense.dummies(df["worker"])],
    "fe(worker) + fe(firm)": lambda df: [dense.dummies(df[c]) for c in ("worker", "firm")],
    "fe(firm) + fe(worker)": lambda df: [dense.dummies(df[c]) for c in ("worker", "firm")],
    "fe(worker) + fe(firm:year)": lambda df: [
        dense.dummies(c) for c in (df["worker"], df["firm"] * 9 + df["year"])
    ],
    "fe(worker) + fe(firm) + fe(year)": lambda df: [
        dense.dummies(df[c]) for c in ("worker", "firm", "year")
    ],
    "fe(worker) + fe(worker):year": lambda df: [
        dense.dummies(df["worker"]) * s for s in (1, df[["year"]].to_numpy())
    ],
    "fe(worker) + fe(firm):w": lambda df: [
        dense.dummies(df["worker"]),
        dense.dummies(df["firm"]) * df[["w"]].to_numpy(),
    ],
}


def reference(df, terms="fe(worker) + fe(firm)", weighted=False):
    """statsmodels, on the covariates and a basis of the dummy columns."""
    exog = np.column_stack([df["x"], df["z"], linalg.orth(np.hstack(TERMS[terms](df)))])
    return sm.WLS(df["y"].to_numpy(), exog, weights=df["w"].to_numpy() if weighted else 1.0)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("islands", [1, 3])
def test_fit_equals_statsmodels_on_dummies(terms, weighted, islands, either_core):
    df = ragged(2, workers=120, islands=islands)
    ours = nr.twfe(f"y ~ x + z + {terms}", df, weights="w" if weighted else None).fit()
    theirs = reference(df, terms, weighted).fit()
    for name in ("params", "bse", "tvalues", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name)[:2], rtol=1e-7)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1)[:2], rtol=1e-7)
    np.testing.assert_allclose(ours.resid, theirs.resid, atol=1e-8)
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-8)
    for name in ("nobs", "df_resid", "df_model", "rsquared", "rsquared_adj", "ssr", "scale"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-9)


def test_two_terms_with_a_slope_have_their_exact_rank(either_core):
    df = ragged(2, workers=120, islands=2).assign(
        w=lambda d: np.where(d["firm"] < 6, 1.0 + d["firm"], d["w"])
    )
    expected = np.linalg.matrix_rank(np.hstack(TERMS["fe(worker) + fe(firm):w"](df)))
    assert nr.twfe("y ~ fe(worker) + fe(firm):w", df).solver.rank == expected == 120 + 12 - 1


def test_beyond_two_terms_the_rank_is_never_understated(either_core):
    df = ragged(3, workers=150).assign(age=lambda d: d["year"] + d["worker"] % 5)
    names = ["worker", "firm", "year", "age"]
    res = nr.twfe("y ~ " + " + ".join(f"fe({name})" for name in names), df).fit()
    true_df = len(df) - np.linalg.matrix_rank(np.hstack([dense.dummies(df[c]) for c in names]))
    assert res.df_resid == true_df - ("lower bound" in str(res.summary()))


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("weighted", [False, True])
def test_robust_errors_equal_statsmodels(cov_type, weighted):
    df = ragged(4, workers=80)
    df = df[nr.twfe(AKM, df, sample="leave_out").sample.mask]
    ours = nr.twfe(FORMULA, df, weights="w" if weighted else None).fit(cov_type)
    theirs = reference(df, weighted=weighted).fit(cov_type=cov_type)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params()[:2, :2], rtol=1e-8)
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues[:2], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_singletons_add_nothing_to_leverage_based_errors(cov_type):
    df = ragged(4, workers=80)
    repeated = df[df.duplicated("worker", keep=False)]
    assert len(repeated) < len(df)
    np.testing.assert_allclose(*(nr.twfe(FORMULA, d).fit(cov_type).bse for d in (df, repeated)))


def test_a_coefficient_that_rests_on_one_row_has_no_robust_error():
    df = ragged(4, workers=80).query("worker.duplicated(keep=False)").assign(once=0.0)
    df.loc[df.index[0], "once"] = 1.0
    with pytest.warns(nr.NetregWarning, match=r"\['once'\] are NaN.*leverage one"):
        res = nr.twfe("y ~ x + once + fe(worker)", df).fit("HC3")
    assert res.bse.isna().tolist() == [False, True]


def test_leave_out_covariance_equals_refitting():
    df = ragged(5).pipe(lambda d: d[nr.twfe(AKM, d, sample="leave_out").sample.mask])
    x, y, w = reference(df).exog, df["y"].to_numpy(), df["w"].to_numpy()
    keep = ~np.eye(len(y), dtype=bool)
    errors = np.array([y[i] - x[i] @ dense.wls(x[k], y[k], w[k]) for i, k in enumerate(keep)])
    influence = np.linalg.inv(x.T @ (x * w[:, None]))[:2] @ (x.T * w)
    expected = influence * (y - np.average(y, weights=w)) * errors @ influence.T
    np.testing.assert_allclose(
        nr.twfe(FORMULA, df, weights="w").fit("leave_out").cov_params(), expected
    )


def test_leverages_by_projection_give_nearly_the_exact_errors(panel):
    model = nr.twfe("wage ~ I(age**2) + fe(worker) + fe(firm)", panel)
    exact, rough = (model.fit("HC3", {"algorithm": name}) for name in ("exact", "projection"))
    assert 0 < abs(rough.bse.iloc[0] / exact.bse.iloc[0] - 1) < 1e-3
    assert "random projection" in str(rough.summary())


@pytest.mark.parametrize(
    "groups", [["firm"], ["worker"], ["occupation"], ["firm", "year"], ["worker", "firm"]]
)
@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_clustered_errors_equal_pyfixest(groups, effects, weights):
    pf = pytest.importorskip("pyfixest")
    df, formula = ragged(6, workers=300, firms=20), f"y ~ x + z | {effects}"
    ours = nr.twfe(formula, df, weights=weights).fit("cluster", {"groups": groups})
    options = {"weights": weights, "fixef_rm": "none", "demeaner": pf.MapDemeaner(fixef_tol=1e-13)}
    theirs = pf.feols(formula, df, vcov={"CRV1": "+".join(groups)}, **options)
    np.testing.assert_allclose(ours.bse, theirs.se(), rtol=1e-7)
    np.testing.assert_allclose(ours.conf_int(), theirs.confint(), rtol=1e-7)


def test_the_full_rule_gives_the_clustered_errors_of_statsmodels():
    df = ragged(6, workers=100, islands=2)
    ours = nr.twfe(FORMULA, df).fit("cluster", {"groups": df["firm"].to_numpy(), "k_fixef": "full"})
    theirs = reference(df).fit(cov_type="cluster", cov_kwds={"groups": df["firm"]})
    np.testing.assert_allclose(ours.bse, theirs.bse[:2])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_hypothesis_tests_equal_statsmodels(cov_type):
    df = ragged(7)
    ours, theirs = nr.twfe(FORMULA, df).fit(cov_type), reference(df).fit(cov_type=cov_type)
    mine, other = ours.t_test("x - 2 * z = 0.4"), theirs.t_test("x1 - 2 * x2 = 0.4")
    np.testing.assert_allclose(mine.summary_frame(), other.summary_frame())
    for test, options in (("f_test", {}), ("wald_test", {"scalar": True})):
        mine = getattr(ours, test)("x = 0.5, z = 0")
        other = getattr(theirs, test)("x1 = 0.5, x2 = 0", **options)
        np.testing.assert_allclose([mine.statistic, mine.pvalue], [other.statistic, other.pvalue])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2", "leave_out", "cluster"])
@pytest.mark.simulation
def test_intervals_for_a_coefficient_cover(cov_type):
    df, rng = ragged(8, workers=250, firms=15), np.random.default_rng(0)
    spread = 1.0 if cov_type == "nonrobust" else 0.5 + df["x"].abs()
    covered = []
    for _ in range(400):
        df["y"] = df["x"] + 0.1 * df["firm"] + spread * rng.normal(size=len(df))
        res = nr.twfe(FORMULA, df).fit(
            cov_type, {"groups": "worker"} if cov_type == "cluster" else None
        )
        covered.append(res.conf_int().loc["x"].pipe(lambda b: b["lower"] < 1 < b["upper"]))
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_collinear_covariates_are_dropped_by_name_at_any_scale(scale, either_core):
    df = ragged(9, workers=150)
    absorbed = np.sin(df["worker"]) + np.cos(df["firm"])
    df = df.assign(
        absorbed=scale * (absorbed + 1e6), twin=scale * (df["x"] + absorbed), flat=0.1 * scale
    )
    with pytest.warns(nr.NetregWarning, match="absorbed, twin, flat"):
        res = nr.twfe(
            "y ~ absorbed + x + twin + flat + z | worker + firm", df.assign(z=df["z"] * scale)
        ).fit()
    clean = nr.twfe(FORMULA, df).fit()
    assert res.collinear == ["absorbed", "twin", "flat"]
    assert res.df_resid == clean.df_resid
    np.testing.assert_allclose(res.params * [1, scale], clean.params)
    np.testing.assert_allclose(res.bse * [1, scale], clean.bse)


def test_a_cubic_in_the_raw_year_is_kept_and_accurate():
    df = ragged(10, workers=200, longest=12).assign(raw=lambda d: d["year"] + 2000.0)
    raw, small = (
        nr.twfe(f"y ~ {t} + I({t}**2) + I({t}**3) | worker + firm", df).fit()
        for t in ("raw", "year")
    )
    assert raw.params.iloc[2] == pytest.approx(small.params.iloc[2], rel=1e-6)
    assert raw.bse.iloc[2] == pytest.approx(small.bse.iloc[2], rel=1e-6)


def test_a_slope_far_from_zero_loses_nothing():
    df = ragged(10).assign(far=lambda d: d["year"] + 1e9)
    near, far = (nr.twfe(f"y ~ fe(firm) + fe(firm):{t}", df).fit() for t in ("year", "far"))
    np.testing.assert_allclose(far.effects["firm[far]"], near.effects["firm[year]"], atol=1e-9)


def test_an_edge_model_is_least_squares_on_the_incidence_matrix():
    df = edges(0)
    res = nr.twfe("y ~ x + edge(o, d)", df, weights="w").fit()
    b = dense.incidence(df["o"], df["d"])
    theirs = sm.WLS(df["y"], np.column_stack([df["x"], b[:, 1:]]), weights=df["w"]).fit()
    effects = np.r_[0, theirs.params[1:]]
    np.testing.assert_allclose(
        res.effects["node"], effects - np.average(effects, weights=df["w"] @ b**2)
    )
    assert list(res.params.index) == ["x"]
    assert (res.bse["x"], res.rsquared_adj) == pytest.approx(
        (theirs.bse.iloc[0], theirs.rsquared_adj)
    )


def test_arrays_give_the_fit_of_the_formula():
    df = ragged(11).rename(index=lambda i: i + 500)
    res = nr.TWFE(
        df["y"],
        df[["x", "z"]],
        effects={"worker": df["worker"], "firm": list(df["firm"])},
        weights=df["w"],
    ).fit()
    expected = nr.twfe(FORMULA, df, weights="w").fit()
    pd.testing.assert_series_equal(res.params, expected.params)
    assert res.resid.index.equals(df.index)
    plain = nr.TWFE(
        df["y"].to_numpy(), df["x"].to_numpy(), effects={"a": df["firm"].to_numpy()}
    ).fit()
    assert list(plain.params.index) == ["x1"]
