"""Cross components, regressions on effects, target weights, and figures of further terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import netreg as nr
from tests.support.dense_forms import DenseFit, match_clusters
from tests.support.departures import AKM, by, careers

SIDES = "worker", "firm"


@pytest.fixture(scope="module")
def df():
    rng, df = np.random.default_rng(0), careers(0, 150, 8, 5, 0.3, noise=0.1)
    df = df[rng.random(len(df)) < 0.85].reset_index(drop=True)
    df["w"], df["x"], df["s"] = rng.uniform(0.5, 2, len(df)), *rng.uniform(0, 1, (2, len(df)))
    df["z"] = 0.5 * df.psi + 0.3 * by(rng, df.worker) + 0.1 * by(rng, df.firm) + df.e
    df["z"] += 0.1 * rng.normal(size=len(df))
    df["origin"] = df.groupby("worker").firm.shift().fillna(-1).astype(int)
    return df.assign(sum=df.y + df.z)


@pytest.fixture(scope="module")
def res(df):
    return nr.twfe(AKM, df, weights="w", time="year").fit()


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("level", ["match", "observation"])
def test_cross_components_equal_the_dense_formula(df, level, joint):
    res = nr.twfe(AKM + " + x" * joint, df, weights="w").fit()
    found = res.cross_components("z", leave_out=level, controls="joint")
    rows = df[found.sample.mask]
    dense = DenseFit(rows, SIDES, "w", ["x"] * joint)
    clusters = match_clusters(rows) if level == "match" else rows.index
    for a in SIDES:
        for b in SIDES:
            matrix, own = dense.covariance(a, b), found.table.loc[f"cov({a}, {b})"]
            assert own["plugin"] == pytest.approx(rows.y @ matrix @ rows.z)
            assert own["leave_out"] == pytest.approx(
                dense.corrected(matrix, clusters, rows.y, rows.z)
            )


def test_the_tables_of_two_outcomes_and_of_their_sum_add_up(df):
    fits = {y: nr.twfe(f"{y} ~ x + fe(worker) + fe(firm)", df).fit() for y in ("y", "z", "sum")}
    y, z, both = (own.variance_components(controls="partial") for own in fits.values())
    cross = fits["y"].cross_components("z", controls="partial")
    for side in SIDES:
        row = f"var({side})"
        assert both[row] == pytest.approx(y[row] + z[row] + 2 * cross[f"cov({side}, {side})"])
        root = np.sqrt(y[row] * z[row])
        assert cross[f"corr({side}, {side})"] == pytest.approx(cross[f"cov({side}, {side})"] / root)
    row = "cov(worker, firm)"
    assert both[row] == pytest.approx(y[row] + z[row] + cross[row] + cross["cov(firm, worker)"])


def test_an_outcome_against_itself_has_the_errors_of_the_decomposition(res):
    vc, cross = res.variance_components(), res.cross_components("1000 * y")
    rows = {"var(firm)": "cov(firm, firm)", "var(worker)": "cov(worker, worker)"}
    for own, other in (rows | {"cov(worker, firm)": "cov(firm, worker)"}).items():
        assert cross[other] == pytest.approx(1000 * vc[own])
        assert cross.bse[other] == pytest.approx(1000 * vc.bse[own], rel=0.05)


def test_projection_agrees_within_its_error(res):
    exact, drawn = res.cross_components("z"), res.cross_components("z", algorithm="projection")
    gap = (exact.table - drawn.table)["leave_out"].abs()
    assert drawn.draws and (gap <= 4 * drawn.mc_error + 1e-9).all()


def test_rows_without_the_second_outcome_are_dropped_and_counted(df):
    holes = df.assign(z=df.z.where(df.index % 10 > 0))
    with pytest.warns(nr.NetregWarning, match=f"{holes.z.isna().sum()} rows of the fit lack"):
        found = nr.twfe(AKM, holes).fit().cross_components("z")
    assert found.sample.dropped["missing z"] == holes.z.isna().sum()
    right = nr.twfe(AKM, holes.dropna()).fit().cross_components("z")
    pd.testing.assert_frame_equal(found.table, right.table)


@pytest.mark.filterwarnings("ignore:The corrected variance")
def test_a_regression_on_effects_equals_the_dense_formula(df, res):
    found = res.regress("z ~ effect(firm) + effect(worker) + x")
    rows = df[found.sample.mask]
    dense, x = DenseFit(rows, SIDES, "w"), sm.add_constant(rows.x).to_numpy()
    net = np.diag(rows.w) @ (
        np.eye(len(rows)) - x @ np.linalg.solve(x.T * dense.w @ x, x.T * dense.w)
    )
    maps, clusters = [dense.by_row[side] for side in SIDES[::-1]], match_clusters(rows)
    d = [[dense.corrected(a.T @ net @ b, clusters, rows.y) for b in maps] for a in maps]
    fitted = [dense.hat.T @ net @ a for a in maps]
    bias = [rows.z @ m @ rows.y - dense.corrected(m, clusters, rows.z, rows.y) for m in fitted]
    n = [rows.z @ net @ a @ rows.y - own for a, own in zip(maps, bias)]
    np.testing.assert_allclose(found.params.iloc[:2], np.linalg.solve(d, n))
    effects = nr.twfe(AKM, rows, weights="w").fit().row_effects()[["fe(firm)", "fe(worker)"]]
    naive = sm.WLS(rows.z, np.c_[effects, x], rows.w).fit()
    np.testing.assert_allclose(found.naive_params, naive.params)
    plugin = rows.y @ maps[0].T @ net @ maps[0] @ rows.y
    assert found.reliability["effect(firm)"] == pytest.approx(d[0][0] / plugin)
    assert "effect(firm)" in str(nr.summary_col([res, found]).as_frame().index.tolist())


def test_an_effect_with_no_variance_gets_a_set_and_a_warning(tmp_path):
    df = careers(1, 400, 20, 4, 0.3).assign(y=lambda d: d.alpha + d.e)
    df["q"] = by(np.random.default_rng(0), df.firm)
    with pytest.warns(nr.NetregWarning, match="too near zero"):
        found = nr.twfe(AKM, df).fit().regress("q ~ effect(firm)")
    assert np.isinf(found.conf_int().loc["effect(firm)"]).all() and len(found.confidence_sets)
    found.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(nr.load(tmp_path / "fit").conf_int(), found.conf_int())


@pytest.mark.parametrize(
    "formula", ["z ~ x", "effect(firm)", "z ~ effect(firm):x", "z ~ effect(firm) + fe(year)"]
)
def test_a_formula_without_plain_effects_is_refused(res, formula):
    with pytest.raises(nr.InputError, match="Expected a formula"):
        res.regress(formula)


def test_target_weights_equal_the_dense_formula(df, res):
    vc = res.variance_components(target_weights="s")
    rows = df[vc.sample.mask]
    dense = DenseFit(rows, SIDES, "w")
    for row, pair in {"var(worker)": SIDES[:1] * 2, "cov(worker, firm)": SIDES}.items():
        matrix = dense.covariance(*pair, rows.s)
        assert vc[row] == pytest.approx(dense.corrected(matrix, match_clusters(rows), rows.y))
    assert vc["var(y)"] == pytest.approx(np.cov(rows.y, aweights=rows.s, ddof=0))
    np.testing.assert_allclose(vc.shares.drop("var(y)").sum(), 1)


@pytest.mark.filterwarnings("ignore:Fewer than 15")
def test_target_weights_reproduce_the_other_calls(df):
    res = nr.twfe(AKM + " + x", df, sample="leave_out", time="year").fit()
    rows, plain = df[res.sample.mask], res.variance_components()
    ones = res.variance_components(target_weights=np.ones(len(df)))
    pd.testing.assert_frame_equal(ones.table, plain.table)
    assert ones.bse["var(firm)"] == pytest.approx(plain.bse["var(firm)"], rel=0.02)
    once = res.variance_components(target_weights=1 / rows.groupby("firm").y.transform("size"))
    assert once["var(firm)"] == pytest.approx(
        res.variance_components(weighting="level")["var(firm)"]
    )
    group = res.variance_components(target_weights=df.year == 2001).table
    pd.testing.assert_frame_equal(
        group, res.components_by("year").table.loc[2001], check_names=False
    )
    for call in (res.between_within, lambda **more: res.rolling_components(4, **more)):
        pd.testing.assert_frame_equal(call(target_weights=2 + 0 * df.s).table, call().table)


def test_bad_target_weights_are_refused(df, res):
    with pytest.raises(nr.InputError, match="negative or infinite in 1 row"):
        res.variance_components(target_weights=df.s.where(df.index != 3, -1))
    with pytest.raises(nr.InputError, match="zero throughout"):
        res.components_by("year", target_weights=df.year == 2001)
    with pytest.raises(nr.InputError, match="not for shrink"):
        res.shrink(target_weights="s")


def test_a_target_of_one_firm_is_masked(df, res):
    rule = nr.Disclosure(firms=3)
    for found in (res.variance_components, lambda **more: res.cross_components("z", **more)):
        narrow = found(target_weights=1e-9 + (df.firm == 1))
        assert f"{narrow.table.iloc[0, 0]:.4f}" not in str(
            narrow.summary(disclosure=rule, digits=4)
        )
        wide = found(target_weights="s")
        assert f"{wide.table.iloc[0, 0]:.4f}" in str(wide.summary(disclosure=rule, digits=4))


def test_match_effects_are_the_mean_residuals(df, res):
    found = res.row_effects(matches=True)
    np.testing.assert_allclose(found.drop(columns="component").sum(axis=1), df.y)
    sums = (found.resid * df.w).groupby([df.worker, df.firm]).sum()
    assert np.abs(sums).max() < 1e-10 < found.match.std()


def test_figures_of_a_third_term_equal_the_dense_formula(df):
    res = nr.twfe(AKM + " + fe(origin)", df, weights="w", sample="leave_out").fit()
    found = res.paired_components("firm", "origin", weighting="level")
    rows = df[found.sample.mask]
    dense, clusters = DenseFit(rows, [*SIDES, "origin"], "w"), match_clusters(rows)
    firm, origin = (dense.by_level[name].loc[range(8)].to_numpy() for name in ("firm", "origin"))
    centring = np.eye(8) / 8 - 1 / 64
    expected = dense.corrected(firm.T @ centring @ origin, clusters, rows.y)
    assert found["cov(firm, origin)"] == pytest.approx(expected)
    form = res.quadratic_form(pd.DataFrame(centring), "origin")
    assert form["theta"] == pytest.approx(
        dense.corrected(origin.T @ centring @ origin, clusters, rows.y)
    )
    assert form.bse["theta"] == pytest.approx(found.bse["var(origin)"])
    slope = res.project("origin", "x").params["x"]
    right = sm.WLS(dense.by_row["origin"] @ rows.y, sm.add_constant(rows.x), rows.w).fit()
    assert slope == pytest.approx(right.params["x"])


@pytest.mark.parametrize("term", ["firm", "year"])
def test_a_form_that_is_not_centred_takes_the_normalized_effects(df, term):
    res = nr.twfe(AKM + " + fe(year)", df.assign(y=df.y + df.year), sample="leave_out").fit()
    effects = res.effects[term]
    found = res.quadratic_form(np.eye(len(effects)), term, controls="joint")
    assert found.table.loc["theta", "plugin"] == pytest.approx(effects @ effects)


def test_only_other_target_weights_get_rows_of_their_own(res):
    plain, weighted = res.variance_components(), res.variance_components(target_weights="s")
    assert "weighted by" not in str(weighted) + str(nr.summary_col([weighted, weighted]))
    assert "Variance of firm effects, weighted by s" in str(nr.summary_col([plain, weighted]))


def test_the_single_batch_of_a_large_panel_changes_only_the_noise_of_the_errors(monkeypatch):
    df = careers(3, 1500, 60, 4, 0.3).assign(z=lambda d: d.y + d.psi + 0.1 * np.sin(d.index))

    def figures():
        res = nr.twfe(AKM, df).fit()
        cross, slope = res.cross_components("z"), res.regress("z ~ effect(firm)")
        shrunk = res.shrink().table
        estimates = np.r_[cross.table["leave_out"], slope.params, shrunk["effect"]]
        return estimates, np.r_[cross.bse, slope.bse, shrunk["upper"] - shrunk["lower"]]

    estimates, errors = figures()
    monkeypatch.setattr("netreg.linalg._algorithm.ROWS_FOR_ONE_BATCH", 1)
    large_estimates, large_errors = figures()
    np.testing.assert_allclose(large_estimates, estimates)
    np.testing.assert_allclose(large_errors, errors, rtol=0.1)
    assert (large_errors != errors).any()
