import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import netreg as nr
from tests.support import dense
from tests.support.panels import AKM, balanced, edges, from_moves, ragged

pytestmark = pytest.mark.filterwarnings("ignore:.*HC3 .* stands in")


def influence(formula, df, term):
    """Effects are linear in y, so fitting each unit vector gives their exact weights."""
    fits = (nr.twfe(formula, df.assign(y=unit), weights="w").fit() for unit in np.eye(len(df)))
    return np.column_stack([fit.effects[term] for fit in fits])


FORMULAS = {
    "y ~ x + fe(worker) + fe(firm)": ["firm", "worker"],
    "y ~ fe(worker) + fe(firm) + fe(occupation)": ["firm", "worker", "occupation"],
    "y ~ z + fe(firm) + fe(firm):x": ["firm", "firm[x]"],
    "y ~ x + edge(firm, occupation)": ["node"],
}


@pytest.mark.parametrize(
    "formula, term", [(f, term) for f, terms in FORMULAS.items() for term in terms]
)
def test_variances_and_contrasts_equal_those_of_the_linear_map(formula, term):
    df = ragged(2, workers=36, firms=3, islands=2).query("worker.duplicated(keep=False)")
    df = df[df["firm"] != df["occupation"]] if term == "node" else df
    res, h = nr.twfe(formula, df, weights="w").fit(), influence(formula, df, term)
    w, y = df["w"].to_numpy(), df["y"].to_numpy()
    x = (
        np.hstack([m.toarray() for m in res.model.design.incidence.values()] + [res.model.exog])
        * np.sqrt(w)[:, None]
    )
    leverage = np.diag(x @ np.linalg.pinv(x, 1e-10))
    assert leverage.max() < 0.999
    noise = {
        "homoskedastic": res.scale / w,
        "leave_out": (y - np.average(y, weights=w)) * res.resid.to_numpy() / (1 - leverage),
    }
    for method, variances in noise.items():
        options = {"method": method, "term": term}
        options |= {"leave_out": "observation"} if method == "leave_out" else {}
        expected, table = h**2 @ variances, res.effect_table(0.1, **options)
        fallback = h**2 @ (res.resid / (1 - leverage)) ** 2
        np.testing.assert_allclose(
            table["std err"] ** 2, np.where(expected > 0, expected, fallback)
        )
        critical = (
            stats.t.ppf(0.95, res.df_resid) if method == "homoskedastic" else stats.norm.ppf(0.95)
        )
        np.testing.assert_allclose(table["upper"], res.effects[term] + critical * table["std err"])
        if (variance := (h[0] - 2 * h[2]) ** 2 @ variances) > 0:
            weights = dict(zip(table.index[[0, 2]], [1, -2]))
            assert res.contrast(weights, **options)["std err"].item() ** 2 == pytest.approx(
                variance
            )


def test_first_order_errors_are_local_sums_of_squared_residuals():
    df = edges(0)
    on_edges = nr.twfe("y ~ edge(o, d)", df).fit()
    ends = abs(dense.incidence(df["o"], df["d"]))
    expected = np.sqrt(on_edges.resid**2 @ ends) / ends.sum(axis=0)
    np.testing.assert_allclose(on_edges.effect_table(method="first_order")["std err"], expected)
    panel = from_moves(df["o"], df["d"]).assign(y=np.c_[0 * df["y"], df["y"]].ravel())
    np.testing.assert_allclose(
        nr.twfe(AKM, panel).fit().effect_table(method="first_order")["std err"], expected
    )


@pytest.mark.parametrize("levels", [None, [1, 3, 4]])
@pytest.mark.parametrize("kind", ["two-way", "edge"])
def test_the_f_test_equals_statsmodels(levels, kind):
    if kind == "edge":
        df, formula = edges(3), "y ~ x + edge(o, d)"
        own, others = dense.incidence(df["o"], df["d"]), df[["x"]]
    else:
        df, formula = ragged(3), AKM + " + x"
        own, others = dense.dummies(df["firm"]), np.c_[dense.dummies(df["worker"]), df["x"]]
    chosen = levels or list(range(own.shape[1]))
    full = sm.WLS(df["y"].to_numpy(), np.c_[own[:, 1:], others], weights=df["w"]).fit()
    weights = np.eye(own.shape[1])[chosen[1:]] - np.eye(own.shape[1])[chosen[0]]
    expected = full.f_test(np.c_[weights[:, 1:], np.zeros((len(weights), others.shape[1]))])
    res = nr.twfe(formula, df, weights="w").fit()
    for test in (
        res.test_equal_effects(levels, method="homoskedastic"),
        res.test_effects(weights, method="homoskedastic"),
    ):
        assert (test.statistic, test.pvalue) == pytest.approx((expected.fvalue, expected.pvalue))
        assert (test.df_num, test.df_denom) == (expected.df_num, expected.df_denom)


@pytest.mark.parametrize("method", ["homoskedastic", "first_order", "leave_out"])
@pytest.mark.simulation
def test_intervals_cover_and_tests_keep_their_size_on_a_dense_graph(method):
    df, rng = edges(4, 40, 3000), np.random.default_rng(0)
    b = dense.incidence(df["o"], df["d"])
    truth = np.r_[np.zeros(4), rng.normal(0, 0.3, 36)]
    truth -= np.average(truth, weights=abs(b).sum(axis=0))
    spread = 1 if method == "homoskedastic" else df["w"]
    options = {"leave_out": "observation"} if method == "leave_out" else {"method": method}
    covered, rejected = [], []
    for _ in range(300):
        res = nr.twfe(
            "y ~ edge(o, d)", df.assign(y=b @ truth + spread * rng.normal(size=len(df)))
        ).fit()
        bounds = res.conf_int(term="node", **options)
        covered.append((bounds["lower"] < truth) & (truth < bounds["upper"]))
        rejected.append(res.test_equal_effects([0, 1, 2, 3], **options).pvalue < 0.05)
    assert 0.935 < np.mean(covered) < 0.965
    assert 0.02 < np.mean(rejected) < 0.085


def test_the_mean_of_a_smooth_function_loses_its_bias():
    df, rng = edges(5, 150, 1500), np.random.default_rng(0)
    b, truth = dense.incidence(df["o"], df["d"]), rng.normal(0, 0.4, 150)
    truth -= np.average(truth, weights=abs(b).sum(axis=0))
    fits = [
        nr.twfe("y ~ edge(o, d)", df.assign(y=b @ truth + 1.5 * rng.normal(size=len(df)))).fit()
        for _ in range(100)
    ]
    means = pd.DataFrame([fit.effect_mean(np.exp) for fit in fits]) - np.exp(truth).mean()
    assert abs(means["corrected"].mean()) < 0.1 * means["plugin"].mean()
    table = fits[0].effect_table(method="first_order")
    expected = np.mean(np.exp(table["effect"]) * table["std err"] ** 2) / 2
    assert fits[0].effect_mean(np.exp, np.exp, method="first_order")["bias"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("method", ["homoskedastic", "leave_out"])
def test_errors_by_projection_lie_within_their_stated_error(method):
    res = nr.twfe("y ~ x + edge(o, d)", edges(1, 300, 3000)).fit()
    options = {"leave_out": "observation"} if method == "leave_out" else {"method": method}
    exact, rough = (res.effect_table(algorithm=name, **options) for name in ("exact", "projection"))
    z = ((rough["std err"] - exact["std err"]) / rough["mc_error"])[rough["mc_error"] > 0]
    assert 0.8 < z.std() < 1.4
    assert res.conf_int(method=method, algorithm="projection").attrs["mc_error"] > 0


def test_rows_that_cannot_be_left_out_are_counted():
    with pytest.warns(nr.NetregWarning, match="rows cannot be left out"):
        bounds = nr.twfe(AKM, ragged(0)).fit().conf_int(term="worker")
    assert (bounds["upper"] > bounds["lower"]).all()


def test_levels_pick_rows_in_the_order_given():
    res = nr.twfe(AKM, ragged(0)).fit()
    whole = res.conf_int(method="homoskedastic")
    pd.testing.assert_frame_equal(
        res.conf_int(method="homoskedastic", levels=[4, 1]), whole.loc[[4, 1]]
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda res: res.conf_int(method="wald"), "'first_order', 'homoskedastic'"),
        (lambda res: res.conf_int(term="frim"), "Did you mean 'firm'"),
        (lambda res: res.conf_int(levels=[99]), "not among the levels"),
        (lambda res: res.conf_int(1.5, method="homoskedastic"), "alpha"),
        (lambda res: res.conf_int(method="homoskedastic", sed=1), "Did you mean 'seed'"),
        (lambda res: res.contrast({0: 1, 7: -1}), "different components"),
        (lambda res: res.contrast([1, -1]), "one for each"),
        (lambda res: res.test_equal_effects([0, 7]), "two levels in one component"),
    ],
)
def test_a_bad_request_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(nr.twfe(AKM, ragged(0, workers=150, islands=2)).fit())


def test_a_contrast_is_the_t_test_of_statsmodels():
    df = ragged(3)
    x = np.c_[dense.dummies(df["firm"])[:, 1:], dense.dummies(df["worker"])]
    expected = sm.WLS(df["y"].to_numpy(), x, weights=df["w"]).fit().t_test(np.eye(x.shape[1])[:5])
    res = nr.twfe(AKM, df, weights="w").fit()
    found = res.contrast([{k: 1, 0: -1} for k in range(1, 6)], 0.1, method="homoskedastic")
    columns = expected.effect, expected.sd, expected.conf_int(0.1), expected.pvalue
    np.testing.assert_allclose(found, np.column_stack(columns))


def test_few_restrictions_have_the_statistic_of_remark_5():
    df = edges(2, 8, 200)
    x, y = dense.incidence(df["o"], df["d"]), df["y"].to_numpy()
    r = np.eye(8)[1:4] - np.eye(8)[0]
    h, value = r @ np.linalg.pinv(x), np.array([0.1, -0.2, 0.3])
    hat = x @ np.linalg.pinv(x)
    covariance = h * ((y - y.mean()) * (y - hat @ y) / (1 - hat.diagonal())) @ h.T
    gap, metric = h @ y - value, np.linalg.inv(h @ h.T)
    test = nr.twfe("y ~ edge(o, d)", df).fit().test_effects(r, value, leave_out="observation")
    assert test.statistic == pytest.approx((gap @ metric @ gap - np.trace(metric @ covariance)) / 3)


def test_a_row_that_cannot_be_left_out_counts_with_its_squared_deviation():
    df = pd.DataFrame({"g": [0, 1, 1, 1], "y": [9.0, 1.0, 2.0, 4.0]})
    with pytest.warns(nr.NetregWarning, match="cannot be left out"):
        table = nr.twfe("y ~ fe(g)", df).fit().effect_table(leave_out="observation")
    np.testing.assert_allclose(table["std err"] ** 2, [25, df["y"][1:].var() / 3])


@pytest.mark.parametrize(("levels", "default"), [(51, "few"), (52, "many")])
def test_a_joint_test_names_its_statistic_and_either_can_be_chosen(levels, default):
    df = balanced(500, 60, 3, 0.8)
    unequal, equal = (nr.twfe(AKM, df.assign(y=df["y"] - k * df["psi"])).fit() for k in (0, 1))
    chosen = {r: equal.test_equal_effects(range(levels), restrictions=r) for r in ("few", "many")}
    assert equal.test_equal_effects(range(levels)) == chosen[default]
    for restrictions, found in chosen.items():
        assert found.method == f"{restrictions} restrictions" and found.method in repr(found)
        other = unequal.test_equal_effects(range(levels), restrictions=restrictions)
        assert other.pvalue < 0.01 < found.pvalue
