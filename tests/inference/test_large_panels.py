"""The routes that only large panels take, set against those of small ones on the same rows."""

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.design.rows import _coded_rows
from netreg.inference.leave_out import _attrition, _error_model, _merging, _routes
from netreg.inference.leave_out_se import _unit_system, _variance_model
from netreg.inference.node_shocks import _shock_response
from netreg.linalg import _algorithm, _solver
from netreg.linalg.direct import _dense
from netreg.linalg.iterative import _iterative
from netreg.linalg.randomized import _projection
from netreg.linalg.runtime import _threads
from tests.benchmarks import designs

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")

PLAIN = "wage ~ fe(worker) + fe(firm)"
CONTROLLED = PLAIN + " + x + fe(year)"


@pytest.fixture(scope="module")
def df():
    df, rng = (
        nr.datasets.simulate_panel(4000, 150, 4, move_rate=0.2, seed=2),
        np.random.default_rng(0),
    )
    df = df.assign(x=rng.normal(size=len(df)), w=rng.uniform(1, 3, len(df)), market=df["firm"] % 3)
    return df.assign(wage=df["wage"] + 0.1 * df["x"] + 0.02 * df["year"])


def calls(monkeypatch, owner, name):
    """A list that grows with each call of the method."""
    made, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: made.append(1) or method(*a, **k))
    return made


@pytest.mark.parametrize("formula", [PLAIN, CONTROLLED])
def test_merged_stayers_give_the_tables_and_nearly_the_errors_of_their_rows(
    df, formula, monkeypatch
):
    def figures():
        res = nr.twfe(formula, df, weights="w").fit()
        vc, split, by = res.variance_components(), res.between_within(), res.components_by("market")
        tables = [split.table, by.table, by.between, by.counts, [[res.shrink().prior_variance]]]
        return tables, [vc.bse, vc.conf_int().diff(axis=1)["upper"], split.bse, by.bse]

    expected, merged = figures(), calls(monkeypatch, _merging, "_merged")
    monkeypatch.setattr(_merging, "_MANY", 0)
    monkeypatch.setattr(_merging, "_MANY_WITH_CONTROLS", 0)
    found = figures()
    assert 1 <= len(merged) <= 2  # the leave-out sample, and the connected one
    for ours, theirs in zip(found[0], expected[0]):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)
    for ours, theirs in zip(found[1], expected[1]):
        pd.testing.assert_series_equal(ours, theirs, rtol=0.05, atol=1e-12)


@pytest.mark.simulation
def test_intervals_from_merged_stayers_cover_with_controls(df, monkeypatch):
    """Small firms are noisier, and the covariate is higher at firms that pay more."""
    monkeypatch.setattr(_merging, "_MANY", 0)
    monkeypatch.setattr(_merging, "_MANY_WITH_CONTROLS", 0)
    df = df[nr.twfe(PLAIN, df, sample="leave_out").fit().sample.mask]
    rng, merged = np.random.default_rng(5), calls(monkeypatch, _merging, "_merged")
    psi = rng.normal(0, 0.15, df["firm"].max() + 1)[df["firm"]]
    alpha = rng.normal(0, 0.3, df["worker"].max() + 1)[df["worker"]]
    df = df.assign(x=df["x"] + 5 * psi)
    sd = 0.15 + 0.5 / np.sqrt(df.groupby("firm")["x"].transform("size"))
    covariance, rows = np.cov(alpha, psi, ddof=0), ["var(worker)", "var(firm)", "cov(worker, firm)"]
    truth, covered = covariance[[0, 1, 0], [0, 1, 1]], []
    for _ in range(400):
        wage = alpha + psi + 0.1 * df["x"] + 0.02 * df["year"] + sd * rng.normal(size=len(df))
        vc = nr.twfe(CONTROLLED, df.assign(wage=wage)).fit().variance_components()
        bounds = vc.conf_int().loc[rows]
        covered.append((bounds["lower"] <= truth) & (truth <= bounds["upper"]))
    assert len(merged) == 400
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def decomposed(formula, df, weights=None, **options):
    """By projection, so that equal figures show equal draws."""
    res = nr.twfe(formula, df, weights=weights).fit()
    return res.variance_components(algorithm="projection", draws=64, **options)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-8, atol=1e-12)
    pd.testing.assert_series_equal(found.mc_error, expected.mc_error, rtol=1e-5, atol=1e-12)
    np.testing.assert_array_equal(found.sample.mask, expected.sample.mask)
    assert found.sample.dropped == expected.sample.dropped
    assert str(found.summary(digits=0)) == str(expected.summary(digits=0))


@pytest.fixture(scope="module")
def ragged():
    """With small firms to prune, workers seen once, ids and rows in no order, and wages in
    levels."""
    df = designs.economy(9000, 700, 5, 0.15, 2, 0.3).sample(frac=0.7, random_state=0)
    rng = np.random.default_rng(0)
    kept = nr.twfe("y ~ fe(worker) + fe(firm)", df, sample="leave_out").fit().sample.mask
    return df.assign(
        wage=40_000 + 9_000 * (df["y"] + 0.1 * df["x"] + 0.03 * (df["year"] - 2000)),
        w=rng.uniform(1, 3, len(df)),
        z=rng.normal(size=len(df)),
        sex=df["worker"] % 2,
        shift=rng.integers(3, size=len(df)),
        age=df["year"] - 1950 - df["worker"] % 5,
        rare=1 * (~kept & (rng.random(len(df)) < 0.5)),
        slow=df["psi"] + 1e-4 * rng.normal(size=len(df)),
    )


@pytest.fixture
def as_if_large(monkeypatch):
    def switch():
        monkeypatch.setattr(_error_model, "_KEEP_UP_TO", 0)
        monkeypatch.setattr(_merging, "_MANY", 0)
        return calls(monkeypatch, _routes, "_on_rows")

    return switch


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {}),
        (PLAIN, {"weights": "w", "sample": "leave_match_out"}),
        (PLAIN + " + x + z + sex", {"weights": "w"}),
        (CONTROLLED, {"controls": "partial"}),
        (PLAIN + " + fe(year) + fe(shift) + z + age + sex", {"weights": "w"}),
    ],
)
def test_the_reduced_panel_gives_the_figures_and_the_draws_of_its_rows(
    ragged, formula, options, as_if_large
):
    expected, on_rows = decomposed(formula, ragged, **options), as_if_large()
    found = decomposed(formula, ragged, **options)
    assert not on_rows and len(found.sample.dropped) > 1 and found.mc_error["var(firm)"] > 0
    assert_same(found, expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"leave_out": "observation"}),
        (PLAIN, {"weighting": "level"}),
        (PLAIN, {"leave_out": "worker"}),
        (PLAIN + " + x", {"controls": "joint"}),
        (PLAIN + " + slow", {}),
        (PLAIN + " + fe(year) + slow", {"controls": "partial"}),
        (PLAIN + " + fe(year) + fe(rare)", {"controls": "partial"}),
        (PLAIN + " + rare", {"controls": "partial"}),
    ],
)
def test_what_needs_the_rows_of_a_large_panel_keeps_its_figures_and_its_draws(
    ragged, formula, options, as_if_large
):
    expected, on_rows = decomposed(formula, ragged, **options), as_if_large()
    assert_same(decomposed(formula, ragged, **options), expected)
    assert on_rows


def test_windows_and_thinned_samples_are_the_same_on_reduced_panels(ragged, monkeypatch):
    def figures():
        res = nr.twfe(CONTROLLED, ragged, time="year").fit()
        windows = res.rolling_components(4, controls="partial")
        thinned = res.attrition([0.6, 1.0], repeats=2, controls="partial")
        return windows.table, windows.counts, thinned.table

    monkeypatch.setattr(_merging, "_MANY", np.inf)
    expected, on_rows = figures(), calls(monkeypatch, _routes, "_on_rows")
    monkeypatch.setattr(_merging, "_MANY", 0)
    for ours, theirs in zip(figures(), expected):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7, atol=1e-4)
    assert not on_rows


@pytest.mark.parametrize("more", ["fe(sex)", "fe(year) + fe(age)"])
def test_a_large_panel_refuses_effects_that_others_span(ragged, more, as_if_large):
    as_if_large()
    with pytest.raises(nr.InputError, match="not identified"):
        decomposed(f"{PLAIN} + {more}", ragged)


def test_a_large_panel_falls_back_on_leaving_out_matches(as_if_large):
    """One worker holds the two firms together, by two matches at each of two others."""
    firm = [0, 1, 2, 0, 3, 1, 3, 0, 0]
    df = pd.DataFrame({"worker": [0, 0, 0, 1, 1, 2, 2, 3, 3], "firm": firm})
    df["wage"] = np.random.default_rng(0).normal(size=len(df))
    expected, _ = decomposed(PLAIN, df), as_if_large()
    with pytest.warns(nr.NetregWarning, match="uses sample='leave_match_out'"):
        pd.testing.assert_frame_equal(decomposed(PLAIN, df).table, expected.table)


def test_a_large_panel_warns_once_of_controls_that_are_not_known(ragged, as_if_large):
    as_if_large()
    with pytest.warns(nr.NetregWarning) as caught:
        decomposed(PLAIN + " + slow", ragged, controls="partial")
    assert sum("takes the fitted controls as known" in str(w.message) for w in caught) == 1


@pytest.mark.parametrize("formula", [PLAIN, CONTROLLED])
def test_pieces_change_no_bit(df, formula, monkeypatch):
    def figures():
        res = nr.twfe(formula, df.iloc[:6000], weights="w").fit()
        vc = res.variance_components(algorithm="projection", draws=64, controls="joint")
        assert vc.sample.nobs < res.nobs
        return vc.table, vc.mc_error

    expected = figures()
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    for module in (_threads, _coded_rows):
        monkeypatch.setattr(module, "LONG", 700)
    for ours, theirs in zip(figures(), expected):
        np.testing.assert_array_equal(ours, theirs)


def test_a_third_effect_whose_entries_cancel_centres_on_the_exact_figures(monkeypatch):
    df = nr.datasets.simulate_panel(6000, 200, 2, move_rate=0.5, seed=4)
    df["job"] = np.random.default_rng(0).integers(60, size=len(df))
    df["job"] = df["job"].where(df["worker"] % 4 == 0, df["worker"] % 60)
    res = nr.twfe(PLAIN + " + fe(job)", df).fit()
    expected = res.variance_components(controls="joint", algorithm="exact").table["leave_out"]
    monkeypatch.setattr(_iterative, "_LARGE_CORE", 0)
    solved = calls(monkeypatch, _iterative.SinglePrecision, "solve")
    vc = res.variance_components(controls="joint", algorithm="projection")
    core = res._refits._kept[0].layout.absorber.solver.fringe.core
    assert solved and len(core.without_zeros().values) < 0.95 * len(core.values)
    gap = (vc.table["leave_out"] - expected).abs()
    assert (gap <= 4 * vc.mc_error + 1e-12).all()


def test_the_figures_of_one_fit_share_their_leverages_and_factorizations(df, monkeypatch):
    res = nr.twfe(CONTROLLED, df).fit()
    res.variance_components(algorithm="projection")
    res.variance_components().conf_int()
    estimates = calls(monkeypatch, _projection.RandomInverse, "_estimate")
    inverses = calls(monkeypatch, _dense.DenseCore, "__init__")
    systems = calls(monkeypatch, _unit_system.UnitSystem, "__init__")
    res.components_by("market", algorithm="projection")
    assert res.between_within().bse.notna().all() and res.components_by("market").bse.notna().any()
    assert not (estimates or inverses or systems)
    res.components_by("market", algorithm="projection", seed=1)
    assert estimates


def test_work_side_by_side_gives_the_figures_of_work_in_turn(df, monkeypatch):
    def figures():
        res = nr.twfe(PLAIN, df).fit()
        vc = res.variance_components(algorithm="projection", draws=64)
        return vc.bse, vc.conf_int(), res.attrition([0.5, 0.8, 1.0], repeats=2).table

    expected = figures()
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(_unit_system, "_THREADED", (0, 10**9))
    monkeypatch.setattr(_attrition, "_MANY", 0)
    for ours, theirs in zip(figures(), expected):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_year_effects_of_a_balanced_panel_have_errors_on_a_large_core(df, monkeypatch):
    """cov(worker, xb) is then zero whatever the effects, and its gradient is rounding error."""

    def errors():
        return nr.twfe(PLAIN + " + fe(year)", df).fit().variance_components().bse

    expected = errors()
    monkeypatch.setattr(_solver, "SMALL_CORE", 0)
    pd.testing.assert_series_equal(errors(), expected, rtol=1e-6, atol=1e-12)


def test_auto_takes_draws_for_many_solves_on_a_core_that_it_inverts_for_one(df, monkeypatch):
    monkeypatch.setattr(_algorithm, "MAX_CORE_FOR_MANY_SOLVES", 10)
    res = nr.twfe(PLAIN, df).fit()
    assert res.variance_components().draws == 0 < res.between_within().draws
    assert res.between_within(algorithm="exact").draws == 0


@pytest.mark.parametrize("formula", [PLAIN, PLAIN + " + x"])
def test_the_shared_draws_of_a_large_network_centre_on_the_exact_figures(formula, monkeypatch):
    df = nr.datasets.simulate_panel(2500, 120, 3, move_rate=0.4, node_shock_sd=0.1, seed=3)
    df["x"] = np.random.default_rng(0).normal(size=len(df))

    def fitted(**options):
        return nr.network_robust(formula, df, time="year").fit(**options)

    exact = fitted(algorithm="exact")
    expected = exact.variance_components()
    monkeypatch.setattr(_shock_response, "_LARGE", 0)
    fits = [fitted(algorithm="projection", draws=256, seed=seed) for seed in range(8)]
    found = [res.variance_components() for res in fits]
    gaps = np.array([(vc.table - expected.table).loc["var(firm)"].iloc[1:] for vc in found])
    assert (np.abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0, ddof=1) / np.sqrt(8)).all()
    assert gaps[:, -1].std() < 0.3 * expected.bse["var(firm)"]
    np.testing.assert_allclose(found[0].bse, expected.bse, rtol=0.1)
    np.testing.assert_allclose(
        fits[0].network.nodes["balance"], exact.network.nodes["balance"], atol=0.1
    )


def test_bottlenecks_add_little_randomness_to_the_errors_of_a_large_network(monkeypatch):
    df = designs.economy(6000, 400, 2, 0.4, 20, 0.05)

    def errors(**options):
        res = nr.network_robust("y ~ fe(worker) + fe(firm)", df, time="year").fit(**options)
        return res.variance_components().bse.dropna()

    expected = errors(algorithm="exact")
    monkeypatch.setattr(_shock_response, "_LARGE", 0)
    gaps = np.array([errors(algorithm="projection", seed=seed) / expected - 1 for seed in range(4)])
    assert np.sqrt(np.mean(gaps**2)) < 0.03


@pytest.mark.parametrize("merged", [False, True])
def test_sandwiches_fit_the_model_of_variances_that_sums_over_all_units_fit(merged, monkeypatch):
    df = nr.datasets.simulate_panel(1400, 60, 2, move_rate=0.6, seed=1)
    if not merged:  # whose stayers' rows would be left out one by one
        df = df[df.groupby("worker")["firm"].transform("nunique") > 1]
    monkeypatch.setattr(_merging, "_MANY", 0 if merged else np.inf)
    used = calls(monkeypatch, _variance_model.VarianceDesign, "_expected_by_sandwiches")
    found = nr.twfe(PLAIN, df).fit().variance_components().bse
    monkeypatch.setattr(_unit_system.UnitSystem, "has_cheap_sandwiches", False)
    expected = nr.twfe(PLAIN, df).fit().variance_components().bse
    assert len(used) == 1
    pd.testing.assert_series_equal(found, expected, rtol=1e-8)
