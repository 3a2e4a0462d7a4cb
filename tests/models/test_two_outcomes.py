"""Cross components, regressions on effects, and figures of further terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from netreg.inference.leave_out._sample import Refits
from tests.support.dense_forms import DenseFit, match_clusters
from tests.support.departures import AKM, by, careers, with_second_outcome

SIDES = "worker", "firm"


@pytest.fixture(scope="module")
def df():
    return with_second_outcome(0)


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


def test_the_tables_add_up_under_projection_too():
    """One seed gives every outcome the same draws."""
    df, options = with_second_outcome(3, 1500, firms=150), {"algorithm": "projection", "seed": 4}
    fits = [nr.twfe(f"{y} ~ fe(worker) + fe(firm)", df).fit() for y in ("y", "z", "sum")]
    y, z, both = (own.variance_components(**options) for own in fits)
    cross, slope = (
        fits[0].cross_components("z", **options),
        fits[0].regress("z ~ effect(firm)", **options),
    )
    assert cross.mc_error["cov(firm, firm)"] > 1e-5 * cross["cov(firm, firm)"]
    for side in SIDES:
        row, twice = f"var({side})", 2 * cross[f"cov({side}, {side})"]
        assert both[row] == pytest.approx(y[row] + z[row] + twice, rel=1e-5)
    numerator = cross["cov(firm, firm)"] + cross["cov(firm, worker)"]
    assert slope.params["effect(firm)"] == pytest.approx(numerator / y["var(firm)"], rel=1e-4)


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


@pytest.mark.filterwarnings("ignore:The corrected variance", "ignore:The clusters")
@pytest.mark.parametrize("last_year", [2001, 2004])
@pytest.mark.parametrize("left_out", [{"leave_out": "worker"}, {"groups": "pair"}])
def test_a_regression_that_leaves_out_careers_equals_the_dense_formula(df, left_out, last_year):
    """The careers' means of the left side meet the firm effects from all other clusters."""
    df = df.assign(pair=df.worker // 2).query("year <= @last_year")
    res = nr.twfe(AKM, df, weights="w").fit()
    found = res.regress("z ~ effect(firm)", **{"leave_out": "cluster"} | left_out)
    rows = df[found.sample.mask].reset_index(drop=True)
    dense, share = DenseFit(rows, SIDES, "w"), (rows.w / rows.w.sum()).to_numpy()
    effects, centring = dense.by_row["firm"], np.diag(share) - np.outer(share, share)
    of_d, of_n = effects.T @ centring @ effects, centring @ effects
    same = rows[["worker"]].to_numpy() == rows["worker"].to_numpy()
    career = same * dense.w / (same @ dense.w)[:, None]
    y, z = rows.y.to_numpy(), rows.z.to_numpy() - share @ rows.z
    d, n = y @ of_d @ y, z @ of_n @ y
    for own in rows.groupby(left_out.get("groups", "worker")).indices.values():
        block = np.ix_(own, own)
        rest = np.eye(len(own)) - (dense.hat - career)[block]
        of_y, of_z = (np.linalg.solve(rest, (v - dense.hat @ v)[own]) for v in (y, z))
        y_within, z_within = ((v - career @ v)[own] for v in (y, z))
        both = (of_n[block] + of_n[block].T) / 2
        d -= y_within @ of_d[block] @ of_y
        n -= (z_within @ both @ of_y + y_within @ both @ of_z) / 2
        n -= (career @ z)[own] @ of_n[block] @ of_y
    assert found.params["effect(firm)"] == pytest.approx(n / d)
    with pytest.raises(nr.InputError, match="leave with their rows"):
        res.regress("z ~ effect(worker)", leave_out="worker")


CALLS = {
    "cross": lambda res, **more: res.cross_components("z", **more),
    "cross with a target": lambda res, **more: res.cross_components(
        "z", target_weights="s", **more
    ),
    "firm": lambda res, **more: res.regress("z ~ effect(firm) + x", **more),
    "both": lambda res, **more: res.regress("z ~ effect(worker) + effect(firm) + x", **more),
    "split stayers": lambda res, **more: res.regress("z ~ effect(worker)", cluster="year", **more),
}


def estimates(found):
    return found.params if hasattr(found, "params") else found.table["leave_out"]


@pytest.mark.filterwarnings("ignore:The corrected variance")
@pytest.mark.parametrize("formula", [AKM, AKM + " + x + fe(year)"])
@pytest.mark.parametrize("call", CALLS)
def test_merging_the_stayers_changes_no_figure(call, formula, monkeypatch):
    df = with_second_outcome(1, 500, move_rate=0.1, noise=0.3)
    model, design = nr.twfe(formula, df, weights="w"), Refits.design
    merged = CALLS[call](model.fit(), controls="partial")
    monkeypatch.setattr(Refits, "design", lambda *a, **k: design(*a, **k | {"merged": False}))
    apart = CALLS[call](model.fit(), controls="partial")
    np.testing.assert_allclose(estimates(merged), estimates(apart), rtol=1e-9)
    allowed = 4 * np.hypot(merged.bse_mc_error, apart.bse_mc_error) + 2e-3 * apart.bse
    assert ((merged.bse - apart.bse).abs() <= allowed).all() and (allowed < 0.05 * apart.bse).all()


@pytest.mark.filterwarnings("ignore:The corrected variance")
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from(list(CALLS)),
    st.sampled_from(["match", "observation"]),
    st.sampled_from(["joint", "partial"]),
    st.floats(1e-3, 1e6),
)
def test_no_figure_depends_on_row_order_ids_or_units(seed, call, level, controls, scale):
    df = with_second_outcome(seed)
    other = df.sample(frac=1, random_state=seed).assign(
        worker=lambda d: -d.worker, firm=lambda d: (9 - d.firm).astype(str), z=lambda d: scale * d.z
    )
    first, second = (
        CALLS[call](
            nr.twfe(AKM + " + s", rows, weights="w").fit(), leave_out=level, controls=controls
        )
        for rows in (df, other)
    )
    unit = np.where(first.bse.index.str.startswith("corr"), 1, scale)
    np.testing.assert_allclose(estimates(second), unit * estimates(first), rtol=1e-6)
    np.testing.assert_allclose(second.bse, unit * first.bse, rtol=0.05)


@pytest.mark.filterwarnings("ignore:The corrected variance")
@pytest.mark.parametrize("call", ["cross", "both"])
def test_the_stated_simulation_errors_are_the_spread_over_seeds(call):
    res = nr.twfe(AKM, with_second_outcome(2, 600, firms=60, noise=0.3)).fit()
    for algorithm, figure, error in (
        ("projection", estimates, "mc_error"),
        ("exact", lambda found: found.bse, "bse_mc_error"),
    ):
        found = [CALLS[call](res, algorithm=algorithm, draws=64, seed=seed) for seed in range(25)]
        stated = np.sqrt(np.mean([getattr(own, error) ** 2 for own in found], axis=0))
        ratio = np.std(list(map(figure, found)), axis=0, ddof=1) / stated
        assert (ratio < 1.6).all() and ratio[1] > 0.6
