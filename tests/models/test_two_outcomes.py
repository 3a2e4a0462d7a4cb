"""Cross components, regressions on effects, and figures of further terms."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from netreg.inference.effects._clustering import Clustering
from netreg.inference.leave_out._sample import Refit, Refits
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
        fits[0].regress("y ~ effect(firm)", **options),
    )
    assert cross.mc_error["cov(firm, firm)"] > 1e-5 * cross["cov(firm, firm)"]
    for side in SIDES:
        row, twice = f"var({side})", 2 * cross[f"cov({side}, {side})"]
        assert both[row] == pytest.approx(y[row] + z[row] + twice, rel=1e-5)
    numerator = y["var(firm)"] + y["cov(worker, firm)"]
    assert slope.params["effect(firm)"] == pytest.approx(numerator / y["var(firm)"], rel=1e-4)


def test_rows_without_the_second_outcome_are_dropped_and_counted(df):
    holes = df.assign(z=df.z.where(df.index % 10 > 0))
    with pytest.warns(nr.NetregWarning, match=f"{holes.z.isna().sum()} rows of the fit lack"):
        found = nr.twfe(AKM, holes).fit().cross_components("z")
    assert found.sample.dropped["missing z"] == holes.z.isna().sum()
    right = nr.twfe(AKM, holes.dropna()).fit().cross_components("z")
    pd.testing.assert_frame_equal(found.table, right.table)


def dense_regression(rows, left, covariate, weights="w", is_related=False):
    """The coefficients of both effects, an intercept and a covariate, and a reliability."""
    dense, clusters, s = DenseFit(rows, SIDES, "w"), match_clusters(rows), rows[weights].to_numpy()
    sums = pd.DataFrame({"x": s * rows[covariate], "s": s}).groupby(rows.firm).transform("sum")
    means = (sums.x / sums.s).fillna(np.average(rows[covariate], weights=s))
    x, y = sm.add_constant(rows[covariate].where(s > 0, means)).to_numpy(), rows.y.to_numpy()
    rest = np.eye(len(x)) - x @ np.linalg.solve(x.T * s @ x, x.T * s)
    maps = [rest @ dense.by_row[side] for side in SIDES[::-1]]
    effects = nr.twfe(AKM, rows, weights="w").fit().row_effects()[["fe(firm)", "fe(worker)"]]
    columns = np.c_[effects, x, rows[left]]
    moments = columns.T * s @ columns
    for (i, a), (j, b) in product(enumerate(maps), repeat=2):
        moments[i, j] -= dense.bias(a.T * s @ b, clusters, y, y)
    for at in (3, 4) if is_related else (4,):
        v = columns[:, at]
        v = s / dense.w * (v - np.average(v, weights=s) if is_related else rest @ v)
        moments[:2, at] -= [dense.bias(dense.hat.T * dense.w @ a, clusters, v, y) for a in maps]
        moments[at, :2] = moments[:2, at]
    plugin = maps[0].T * s @ maps[0]
    reliability = dense.corrected(plugin, clusters, y) / (y @ plugin @ y)
    return np.linalg.solve(moments[:4, :4], moments[:4, 4]), reliability


@pytest.mark.filterwarnings("ignore:The corrected variance")
@pytest.mark.parametrize("target", [None, "s", "some"])
def test_a_regression_on_effects_equals_the_dense_formula(df, target):
    df = df.assign(some=df.s * (df.firm > 1) * (df.year > 2000))
    res, weights = nr.twfe(AKM, df, weights="w").fit(), target or "w"
    found = res.regress("z ~ effect(firm) + effect(worker) + x", target_weights=target)
    rows = df[res.variance_components().sample.mask]
    params, reliability = dense_regression(rows, "z", "x", weights)
    np.testing.assert_allclose(found.params, params)
    effects = nr.twfe(AKM, rows, weights="w").fit().row_effects()[["fe(firm)", "fe(worker)"]]
    naive = sm.WLS(rows.z, np.c_[effects, sm.add_constant(rows.x)], rows[weights]).fit()
    np.testing.assert_allclose(found.naive_params, naive.params)
    assert found.reliability["effect(firm)"] == pytest.approx(reliability)
    assert found.nobs == (rows[weights] > 0).sum()
    assert "effect(firm)" in str(nr.summary_col([res, found]).as_frame().index.tolist())


@pytest.mark.filterwarnings("ignore:The corrected variance")
@pytest.mark.parametrize("leave_out", ["observation", "match", "worker"])
def test_a_left_side_that_is_no_sum_of_effects_gets_no_false_correction(leave_out):
    """With hardly any noise in y, the slope on the true effects is the answer."""
    df = with_second_outcome(4, 600, firms=60)
    df["y"] = df.alpha + df.psi + 1e-6 * df.e
    df["q"] = df.alpha / df.groupby("firm").y.transform("size") + df.year * df.psi**2
    found = nr.twfe(AKM, df, weights="w").fit().regress("q ~ effect(firm)", leave_out=leave_out)
    rows = df[found.sample.mask]
    right = sm.WLS(rows.q, sm.add_constant(rows.psi), rows.w).fit().params["psi"]
    assert found.params["effect(firm)"] == pytest.approx(right, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The corrected variance")
@pytest.mark.parametrize("related", [[], ["s"]])
def test_adding_a_covariate_to_the_left_side_moves_only_its_coefficient(res, related):
    first, second = (
        res.regress(f"{left} ~ effect(firm) + effect(worker) + x + s", related=related)
        for left in ("z", "I(z + 50 * x + 20 * s)")
    )
    np.testing.assert_allclose(second.params - first.params, [0, 0, 0, 50, 20], atol=1e-7)
    np.testing.assert_allclose(second.bse, first.bse, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The corrected variance")
def test_the_weights_of_the_fit_as_a_target_change_no_slope_or_error(df, res):
    formula = "z ~ effect(firm) + effect(worker) + x"
    plain, same = res.regress(formula), res.regress(formula, target_weights=7 * df.w)
    np.testing.assert_allclose(np.r_[same.params, same.bse], np.r_[plain.params, plain.bse])
    with (
        pytest.warns(nr.NetregWarning, match="rest on about 1 level of firm"),
        pytest.raises(nr.InputError, match="single cluster of firm"),
    ):
        res.regress("z ~ effect(worker)", target_weights=df.firm == 1)


@pytest.mark.parametrize("seed", range(4))
def test_the_p_value_of_a_weak_slope_is_where_its_interval_reaches_zero(seed):
    df = careers(seed, 1000, 60, 4, 0.2, noise=0.9).assign(q=lambda d: 2 * d.psi + d.firm / 600)
    with pytest.warns(nr.NetregWarning, match="too near zero"):
        found = nr.twfe(AKM, df).fit().regress("q ~ effect(firm)")
    p = found.pvalues["effect(firm)"]
    for alpha in (0.99 * p, min(1.01 * p, 0.9999)):
        lower, upper = found.conf_int(alpha).loc["effect(firm)"]
        assert (lower <= 0 <= upper) == (alpha < p)
    with pytest.warns(nr.NetregWarning, match="This test takes the slope"):
        found.t_test("effect(firm) = 0")


def test_an_effect_with_no_variance_gets_a_set_and_a_warning(tmp_path):
    df = careers(1, 400, 20, 4, 0.3).assign(y=lambda d: d.alpha + d.e)
    df["q"] = by(np.random.default_rng(0), df.firm)
    with pytest.warns(nr.NetregWarning, match="too near zero"):
        found = nr.twfe(AKM, df).fit().regress("q ~ effect(firm)")
    assert np.isinf(found.conf_int().loc["effect(firm)"]).all() and len(found.confidence_sets)
    found.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(nr.load(tmp_path / "fit").conf_int(), found.conf_int())


@pytest.mark.parametrize(
    "formula",
    [
        "z ~ x",
        "effect(firm)",
        "z ~ effect(firm):x",
        "z ~ effect(firm) + fe(year)",
        "z ~ effect(firm) + .",
    ],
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
        of_y = np.linalg.solve(rest, (y - dense.hat @ y)[own])
        y_within, z_within = ((v - career @ v)[own] for v in (y, z))
        both = (of_n[block] + of_n[block].T) / 2
        d -= y_within @ of_d[block] @ of_y
        n -= z_within @ both @ of_y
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
    "both with a target": lambda res, **more: res.regress(
        "z ~ effect(worker) + effect(firm) + x", target_weights="s", **more
    ),
    "related": lambda res, **more: res.regress("z ~ effect(worker) + x", related="x", **more),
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
    monkeypatch.setattr(Refit, "_suits_panel", lambda *given: False)
    by_row = CALLS[call](model.fit(), controls="partial")  # whose variances are modelled by row
    np.testing.assert_allclose(estimates(merged), estimates(by_row), rtol=1e-9)
    if not call.startswith("cross"):  # which tell the stayers apart on either panel
        np.testing.assert_allclose(merged.bse, by_row.bse, rtol=0.05)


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


@pytest.fixture(scope="module")
def noisy_rows():
    """`hours` shares the error of y, and `q` rises by one with it and with each true effect."""
    rng, df = np.random.default_rng(0), careers(0, 2000, 60, 3, 0.3, noise=0.3)
    df["hours"], df["x"] = df.e + rng.normal(0, 0.1, len(df)), rng.normal(size=len(df))
    df["q"] = df.alpha + df.psi + df.hours + rng.normal(0, 0.1, len(df))
    df["profit"] = 2 * df.psi + 0.1 * by(rng, df.firm)
    return df.assign(one=df.q + 1e3 * (df.worker == 7), rare=1.0 * (df.worker < 4))


@pytest.fixture(scope="module")
def noisy(noisy_rows):
    return nr.twfe(AKM, noisy_rows).fit()


@pytest.mark.parametrize("options", [{}, {"leave_out": "observation"}, {"algorithm": "projection"}])
def test_a_covariate_that_shares_the_errors_is_found_and_can_be_corrected(noisy, options):
    formula = "q ~ effect(firm) + effect(worker) + hours + x"
    with pytest.warns(nr.NetregWarning, match="errors of hours are related.*Add 'hours' to"):
        biased = noisy.regress(formula, **options)
    found, names = noisy.regress(formula, related="hours", **options), ["effect(worker)", "hours"]
    assert ((found.params - 1).abs() < 3 * found.bse)[names].all()
    assert (((biased.params - 1).abs() / biased.bse)[names] > [3, 20]).all()
    np.testing.assert_allclose(found.naive_params, biased.naive_params)
    itself = noisy.regress("q ~ effect(firm) + I(2 * q)", related="I(2 * q)", **options)
    np.testing.assert_allclose(itself.params, [0, 0, 0.5], atol=1e-6)
    with pytest.raises(nr.InputError, match="no 'hour'. Did you mean 'hours'"):
        noisy.regress(formula, related="hour")


@pytest.mark.filterwarnings("ignore:The corrected variance")
@pytest.mark.parametrize("target", [None, "s"])
def test_a_related_covariate_equals_the_dense_formula(df, res, target):
    found = res.regress("x ~ effect(firm) + effect(worker) + z", related="z", target_weights=target)
    right = dense_regression(df[found.sample.mask], "x", "z", target or "w", is_related=True)[0]
    np.testing.assert_allclose(found.params, right)


def test_an_outcome_of_the_firm_has_no_worker_effects_to_correlate(noisy):
    with pytest.warns(nr.NetregWarning, match="variance of the worker effects on profit is zero"):
        table = noisy.cross_components("profit").table
    assert (table.loc[["cov(worker, worker)", "cov(firm, worker)"]] == 0).all(axis=None)
    assert table.loc[["corr(worker, worker)", "corr(firm, worker)"]].isna().all(axis=None)
    assert 0.8 < table.loc["corr(firm, firm)", "leave_out"] < 1.1


def test_each_pair_of_outcomes_has_rows_of_its_own(noisy, tmp_path):
    own = noisy.variance_components(), noisy.cross_components("q"), noisy.cross_components("2 * y")
    own[2].save(tmp_path / "cross")
    table = nr.summary_col([*own[:2], nr.load(tmp_path / "cross")])
    lines = {
        line.split("  ")[0]: line for line in table.as_text().splitlines() if line[-1].isdigit()
    }
    words = "Covariance of worker effects on y and firm effects on"
    for vc, row in zip(
        own, ("Covariance of worker and firm effects", f"{words} q", f"{words} 2 * y")
    ):
        assert lines[row].removeprefix(row).split() == [f"{vc['cov(worker, firm)']:.4f}"]
    keys = table.as_frame().index.get_level_values(0)
    assert {"cov(worker, firm)", "cov(worker on y, firm on q)"} <= set(keys)


@pytest.mark.filterwarnings("ignore:The variance of the firm effects on rare")
def test_a_second_outcome_that_few_workers_make_up_is_masked(noisy):
    for call, text in ((noisy.cross_components, "{}"), (noisy.regress, "{} ~ effect(firm)")):
        for outcome, is_shown in (("q", True), ("one", False), ("rare", False)):
            found = call(text.format(outcome))
            shown = str(found.summary(disclosure=True, digits=3))
            first = next(
                own for own in shown.splitlines() if own.startswith(("effect(", "Covariance of"))
            )
            assert (f"{estimates(found).iloc[0]:.3f}" in first) is is_shown
            assert ("(D)" in first) is not is_shown


def test_regress_says_what_to_do_about_calls_that_it_does_not_take(noisy, tmp_path):
    with pytest.raises(nr.InputError, match="Pass target_weights="):
        noisy.regress("q ~ effect(firm)", weights="x")
    with pytest.raises(nr.InputError, match="Use project"):
        noisy.regress("effect(worker) ~ effect(firm)")
    for formula in ("q ~ 0 + effect(firm)", "q ~ effect(firm) + x - 1"):
        with pytest.raises(nr.InputError, match="needs an intercept"):
            noisy.regress(formula)
    found = noisy.regress("q ~ effect(firm)")
    assert "q ~ effect(firm)" in repr(found)
    with pytest.raises(AttributeError, match="noise of the effects"):
        _ = found.rsquared
    noisy.save(tmp_path / "fit")
    with pytest.raises(AttributeError, match="their own save"):
        nr.load(tmp_path / "fit").regress("q ~ effect(firm)")


@pytest.mark.filterwarnings("ignore:The corrected variance")
def test_the_units_of_the_fitted_outcome_rescale_the_slopes_and_their_errors(df):
    small, large = (
        CALLS["both"](nr.twfe(AKM, df.assign(y=scale * df.y)).fit()) for scale in (1e-3, 1e3)
    )
    unit = np.where(small.params.index.str.startswith("effect"), 1e6, 1)
    np.testing.assert_allclose(small.params, unit * large.params, rtol=1e-6)
    np.testing.assert_allclose(small.bse, unit * large.bse, rtol=1e-5)


def test_match_effects_that_stayers_absorb_get_a_warning():
    df = nr.datasets.simulate_panel(4000, 80, 4, move_rate=0.25, noise=0.25, match_sd=0.15)
    df["q"] = df.worker_effect + np.random.default_rng(0).normal(0, 0.2, len(df))
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
    with pytest.warns(nr.NetregWarning, match="show match effects"):
        found = res.regress("q ~ effect(worker)")
    assert "show match effects" in " ".join(str(found.summary()).split())
    with pytest.warns(nr.NetregWarning, match=r"cov\(worker, worker\) and the correlations"):
        res.cross_components("100 * (wage - q)").conf_int()
    cross = res.cross_components("wage - q")
    assert "A stayer's match cannot be left out" in str(cross)
    with pytest.warns(nr.NetregWarning, match="show match effects"):
        text = str(cross.summary(errors=True))
    assert "Correlation of worker effects on wage and worker effects on wage - q†" in text
    res.regress("q ~ effect(firm)")
    res.regress(
        "q ~ effect(worker)", target_weights=df.groupby("worker").firm.transform("nunique") > 1
    )


def test_a_control_of_the_fit_is_no_related_covariate():
    df = nr.datasets.load_baseball()
    df["last"] = df.groupby("playerID").yearID.transform("max")
    res = nr.twfe("log_salary ~ fe(playerID) + fe(teamID) + fe(yearID)", df).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = res.regress("last ~ effect(playerID) + C(yearID)")
    assert not [own for own in caught if "related=" in str(own.message)]
    assert len(plain.params) == df.yearID.nunique() + 1


def test_related_takes_a_term_as_the_formula_has_it(noisy):
    formula, own = "q ~ effect(firm) + I(2*hours) + C(year)", "Related covariates"
    for related in (["I(2*hours)", "year"], ["I(2 * hours)", "C(year)"]):
        text = " ".join(str(noisy.regress(formula, related=related).summary()).split())
        assert f"{own} I(2 * hours), " in text and text.count("2002") == 2


@pytest.mark.parametrize("n_ways", [1, 2, 3, 4])
def test_each_pair_of_rows_that_shares_any_cluster_counts_once(n_ways):
    rng = np.random.default_rng(n_ways)
    ways = [rng.integers(0, size, 200).astype(np.int32) for size in (5, 150, 9, 40)[:n_ways]]
    scores, cluster = rng.normal(size=(200, 2)), Clustering(ways, ways[-1] // 2)
    shares = np.any([way[:, None] == way for way in ways], axis=0)
    found = cluster(cluster.by_cell(scores, np.ones(200)))
    np.testing.assert_allclose(found, scores.T @ shares @ scores)


def test_the_order_and_the_names_of_the_clusters_change_no_error(noisy, noisy_rows):
    rows, formula = noisy_rows, "q ~ effect(firm)"
    given = ["firm", "year"], ["year", "firm"], [rows.firm.to_numpy(), rows.year.to_numpy()]
    given += (rows[["firm", "year"]],)
    first, *others = (noisy.regress(formula, cluster=ways) for ways in given)
    assert first.df_resid_inference <= 2
    for other in others:
        pd.testing.assert_frame_equal(other.conf_int(), first.conf_int())


def test_a_third_effect_as_a_regressor_is_clustered_by_its_own_term():
    rng, df = np.random.default_rng(0), careers(0, 1000, 60, 4, 0.3)
    df["job"] = rng.integers(0, 40, len(df))
    df["premium"] = 0.2 * by(rng, df.job)
    df = df.assign(y=df.y + df.premium, risk=df.premium + 0.2 * by(rng, df.job))
    found = nr.twfe(AKM + " + fe(job)", df).fit().regress("risk ~ effect(job)")
    jobs = df.groupby("job")[["risk", "premium"]].first()
    right = sm.OLS(jobs.risk, sm.add_constant(jobs.premium)).fit(cov_type="HC2")
    assert found.bse["effect(job)"] == pytest.approx(right.bse["premium"], rel=0.15)
    assert found.df_resid_inference < 40


@pytest.mark.parametrize("side", SIDES)
def test_a_left_side_that_is_a_mean_of_the_outcome_gets_a_warning(side):
    df = careers(0, 2000, 100, 4, 0.3)
    res = nr.twfe(AKM, df.assign(pay=np.exp(df.groupby(side).y.transform("mean")))).fit()
    with pytest.warns(nr.NetregWarning, match=f"made of the mean of y by {side}"):
        res.regress("pay ~ effect(firm)")
    res.regress("y ~ effect(firm)")


def test_a_third_term_has_its_figures_when_careers_are_left_out(df):
    res = nr.twfe(AKM + " + fe(origin)", df, weights="w", sample="leave_out").fit()
    found = res.paired_components("firm", "origin", weighting="level", leave_out="worker")
    rows = df[found.sample.mask].reset_index(drop=True)
    dense, y = DenseFit(rows, [*SIDES, "origin"], "w"), rows.y.to_numpy()
    firm, origin = (dense.by_level[name].loc[range(8)].to_numpy() for name in ("firm", "origin"))
    matrix = firm.T @ (np.eye(8) / 8 - 1 / 64) @ origin
    expected, matrix = y @ matrix @ y, (matrix + matrix.T) / 2
    for own in rows.groupby("worker").indices.values():
        block, career = np.ix_(own, own), dense.w[own] / dense.w[own].sum()
        rest = np.eye(len(own)) - dense.hat[block] + career
        expected -= y[own] @ matrix[block] @ np.linalg.solve(rest, (y - dense.hat @ y)[own])
    assert found["cov(firm, origin)"] == pytest.approx(expected)
    assert found.bse["cov(firm, origin)"] > 0


def test_terms_that_share_few_ids_and_matches_of_one_row_get_warnings(df, res):
    with pytest.warns(nr.NetregWarning, match=r"Only \d of the \d+ ids of worker are in both"):
        res.paired_components("worker", "firm")
    with pytest.warns(nr.NetregWarning, match="Each pair of year and worker has one row"):
        nr.twfe("y ~ fe(year) + fe(worker) + fe(firm)", df).fit().row_effects(matches=True)


def test_a_table_says_which_effects_are_regressors_and_which_are_dummies(noisy, noisy_rows):
    fit = nr.twfe(AKM + " + fe(year)", noisy_rows).fit()
    text = nr.summary_col([noisy.regress("q ~ effect(firm) + C(year)"), fit]).as_text()
    said = {line.split()[0]: line.split()[2] for line in text.splitlines() if line.endswith("yes")}
    assert said == {"worker": "no", "firm": "regressor", "year": "yes"}


def test_a_table_in_several_panels_has_no_empty_rows(noisy):
    tables = [
        noisy.variance_components(),
        *(noisy.cross_components(f"{k} * q") for k in range(1, 7)),
    ]
    text = nr.summary_col(tables).as_text()
    assert text.count("Decomposition") > 1 and text.count("Variance of worker effects") == 1


def test_a_fit_to_a_dummy_of_few_workers_is_masked(noisy_rows, tmp_path):
    res = nr.twfe("rare ~ x + fe(firm)", noisy_rows).fit()
    rule = nr.Disclosure(worker_id="worker", firm_id="firm")
    line = next(own for own in str(res.summary(disclosure=rule)).splitlines() if own[0] == "x")
    assert line.split()[1] == "(D)"
    nr.twfe("rare ~ fe(worker) + fe(firm)", noisy_rows).fit().save(tmp_path / "fit")
    lines = str(nr.load(tmp_path / "fit").summary(disclosure=True)).splitlines()
    assert next(own for own in lines if own.startswith("R-squared")).split()[1] == "(D)"


def test_rows_that_do_not_count_stay_in_the_fit_whatever_they_lack(noisy_rows):
    asked = noisy_rows.index % 5 == 0
    rows = noisy_rows.assign(region=noisy_rows.firm // 2)
    holes = rows.assign(**{name: rows[name].where(asked) for name in ("profit", "x", "region")})
    whole, survey = (
        nr.twfe(AKM, own)
        .fit()
        .regress("profit ~ effect(firm) + x", target_weights=asked, cluster="region")
        for own in (rows, holes)
    )
    pd.testing.assert_frame_equal(survey.tidy(), whole.tidy())
    assert survey.sample.dropped == whole.sample.dropped
    assert survey.sample.dropped["target weight zero"] > 0.79 * len(rows)


@pytest.mark.filterwarnings("ignore:The target weights rest", "ignore:The corrected variance")
def test_a_second_stage_on_few_workers_at_many_firms_is_masked(noisy_rows):
    firms = noisy_rows.groupby("worker").firm.transform("nunique")
    few = noisy_rows.worker.isin(noisy_rows.worker[firms == 3].unique()[:10])
    res = nr.twfe(AKM, noisy_rows.assign(seen=noisy_rows.x.where(few))).fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(dropped|lack)")
        projected = res.project("firm", "seen")
    for found in res.regress("q ~ effect(firm)", target_weights=few), projected:
        text = str(found.summary(disclosure=True))
        assert "workers ('worker')" in " ".join(text.split())
        assert "(D)" in next(
            own for own in text.splitlines() if own.startswith(("effect(", "seen"))
        )
    one_year = res.regress("profit ~ effect(firm)", target_weights=noisy_rows.year == 2001)
    assert f"{one_year.params.iloc[0]:.3f}" in str(one_year.summary(disclosure=True, digits=3))


@pytest.mark.parametrize("tested_rows", [10**6, 6000])
@pytest.mark.parametrize("formula", [AKM, AKM + " + fe(year)"])
def test_a_starting_wage_as_the_left_side_gets_a_warning(formula, tested_rows, monkeypatch):
    monkeypatch.setattr("netreg.inference.effects._job_errors.TESTED_ROWS", tested_rows)
    df = careers(0, 3000, 100, 4, 0.2, noise=0.4)
    df["start"] = df.groupby(["worker", "firm"]).y.transform("first")
    res, right = nr.twfe(formula, df).fit(), " ~ effect(worker) + effect(firm)"
    with pytest.warns(nr.NetregWarning, match="start moves with the errors of y in other rows"):
        found = res.regress("start" + right, controls="joint")
    assert found.params["effect(worker)"] - 1 > 3 * found.bse["effect(worker)"]
    res.regress("I(y + e)" + right, controls="joint")
    res.regress("start ~ effect(firm)", controls="joint")


@pytest.mark.simulation
def test_the_error_of_a_related_covariate_has_the_noise_of_its_correction():
    found = []
    for seed in range(300):
        df = careers(seed, 1000, 40, 4, 0.2)
        df["hours"] = (
            0.5 * df.alpha + df.e + np.random.default_rng([seed, 1]).normal(0, 0.1, len(df))
        )
        formula = "I(psi + alpha + hours) ~ effect(firm) + effect(worker) + hours"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nr.NetregWarning)
            fit = nr.twfe(AKM, df).fit().regress(formula, related="hours")
        found.append((fit.params["hours"] - 1) / fit.bse["hours"])
    assert abs(np.mean(found)) < 0.2 and 0.85 < np.std(found) < 1.13


@pytest.mark.parametrize(
    ("formula", "ways"),
    [
        ("profit ~ effect(firm) + x", ["firm"]),
        ("profit ~ effect(firm) + effect(worker)", ["firm", "worker"]),
        ("q ~ effect(firm)", ["firm", "worker"]),
    ],
)
def test_the_default_clusters_follow_the_left_side_and_the_effects(noisy, formula, ways):
    pd.testing.assert_series_equal(
        noisy.regress(formula).bse, noisy.regress(formula, cluster=ways).bse
    )


def test_a_short_list_of_clusters_names_ways_and_a_long_one_has_values(noisy, noisy_rows):
    given = "firm", ["firm"] * 5, noisy_rows.firm.tolist()
    first, *others = (noisy.regress("q ~ effect(firm)", cluster=own).bse for own in given)
    for other in others:
        pd.testing.assert_series_equal(other, first)
    with pytest.raises(nr.InputError, match="6 values"):
        noisy.regress("q ~ effect(firm)", cluster=["firm"] * 6)
