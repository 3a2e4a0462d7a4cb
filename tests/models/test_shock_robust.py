"""Node shocks together with noise of any variances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from netreg.inference.node_shocks import _sources
from netreg.inference.node_shocks._shock_robust import ShockRobust
from netreg.linalg import _algorithm
from netreg.results._decomposition_tables import decomposition_content
from netreg.results._variance_components import figures_of
from tests.benchmarks import designs
from tests.replication import shocks
from tests.support import dense
from tests.support.panels import AKM, balanced, edges, ragged

EDGE = "y ~ edge(o, d)"
pytestmark = pytest.mark.filterwarnings("ignore:corr.* is NaN")


def left_out(b, m, same):
    correction = (b * same) @ np.linalg.inv(m * same) @ m
    return b - (correction + correction.T) / 2


@pytest.mark.parametrize("kind", ["edges", "weights and a covariate", "panel"])
def test_the_estimate_its_error_and_the_test_equal_dense_algebra(kind):
    if kind == "panel":
        res = nr.network_robust(AKM, ragged(2, 150, 14), time="year").fit()
        df = res.model.edges.set_axis(["o", "d", "mover", "y"], axis=1)
    else:
        df = edges(0, 20, 200).assign(mover=np.arange(200))
        more = (" + x", "w") if "weights" in kind else ("", None)
        res = nr.network_robust(EDGE + more[0], df, weights=more[1]).fit()
    root = np.sqrt(df[["w"]].to_numpy()) if "weights" in kind else np.ones((len(df), 1))
    b = dense.incidence(df["o"], df["d"]) * root
    x = np.c_[b, df[["x"]] * root] if "weights" in kind else b
    n, f, same = b.shape[1], abs(b), df[["mover"]].to_numpy() == df["mover"].to_numpy()
    h, m = np.linalg.pinv(x), np.eye(len(df)) - x @ np.linalg.pinv(x)
    y = df["y"].to_numpy() * root[:, 0]
    y = y - x[:, n:] @ h[n:] @ y
    c = left_out(h[:n].T @ (np.eye(n) - 1 / n) @ h[:n] / n, m, same)
    q = left_out(m @ f / (f**2).sum(axis=0) @ f.T @ m, m, same)
    c -= q * np.trace(f.T @ c @ f) / np.trace(f.T @ q @ f)
    vc, row = res.variance_components(), f"var({res.model.design.focal})"
    assert vc[row] == pytest.approx(y @ c @ y)

    def variance(kernel, loadings):
        sigma = (loadings @ loadings.T).toarray()
        quadratic = 2 * np.trace(kernel @ sigma @ kernel @ sigma)
        return max(4 * y @ kernel @ sigma @ kernel @ y - quadratic, quadratic)

    model = res._shocks.robust
    assert vc.bse[row] ** 2 == pytest.approx(variance(c, model.fitted))
    null = model.loadings(model.fit(model.expected, m @ y, first=1))
    assert res.test_node_shocks().statistic == pytest.approx(y @ q @ y / variance(q, null) ** 0.5)
    centred = (np.eye(n) - (f**2).sum(axis=0) / (f**2).sum()) @ h[:n] @ model.fitted
    assert_allclose(res.effect_table()["std err"], np.linalg.norm(centred, axis=1))
    assert res.contrast({0: 1, 1: -1})["std err"].item() == pytest.approx(
        np.linalg.norm(centred[0] - centred[1])
    )
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(res.variance_components())).bse, vc.bse
    )


def test_it_is_unbiased_and_covers_when_small_firms_are_noisier():
    df = nr.datasets.simulate_panel(1500, 250, 6, move_rate=0.25).rename(columns={"wage": "y"})
    res, names = (
        nr.network_robust(AKM, df, time="year").fit(),
        ["no shocks, falling noise", "both falling"],
    )
    found = dict(shocks.study(res, names, 400, 30))
    for bias, _, ratio, *coverage, _ in found.values():
        assert (
            abs(bias) < 0.08
            and 0.8 < ratio < 1.25
            and 0.925 < min(coverage) <= max(coverage) < 0.97
        )
    assert found[names[0]][-1] <= 0.15 and found[names[1]][-1] > 0.9


def uneven(rng, n=300):
    ring = np.arange(n)
    ends = (np.r_[np.roll(ring, k), (n * rng.random(5 * n) ** 3).astype(int)] for k in (0, 1))
    df = pd.DataFrame(dict(zip("od", ends))).query("o != d")
    degree, shock = np.bincount(np.r_[df["o"], df["d"]]), rng.normal(0, 0.5, n)
    noise = np.sqrt(0.1 + 4 / degree[df["o"]] + 4 / degree[df["d"]]) * rng.normal(size=len(df))
    return df.assign(y=shock[df["o"]] + shock[df["d"]] + noise)


def test_moments_warns_where_the_noise_is_uneven_and_not_elsewhere():
    res = nr.network_robust(EDGE, uneven(np.random.default_rng(0))).fit()
    for call in (lambda: res.error_variances, lambda: res.conf_int(method="moments")):
        with pytest.warns(nr.NetregWarning, match="'moments' cannot be trusted"):
            call()
    assert "'moments' cannot be trusted" in str(res.variance_components())
    assert nr.network_robust(EDGE, edges(0, 300, 2000)).fit().error_variances["node"] > 0


@pytest.mark.simulation
def test_many_equal_effects_are_tested_by_their_corrected_variance():
    rng = np.random.default_rng(0)
    frames = [uneven(rng, 60) for _ in range(25)]
    found = [nr.network_robust(EDGE, df).fit().test_equal_effects().pvalue for df in frames]
    assert np.mean(np.array(found) < 0.05) <= 0.12
    unequal = frames[0].assign(y=lambda d: d["y"] + d["d"] % 2 - d["o"] % 2)
    assert nr.network_robust(EDGE, unequal).fit().test_equal_effects().pvalue < 0.01


def test_common_growth_is_pointed_out_and_period_effects_remove_it():
    df = balanced(2000, 50, 3).assign(y=lambda d: d["y"] + 0.3 * (d["year"] - 2001))
    with pytest.warns(nr.NetregWarning, match=r"changes by 0.3\d*.* fe\(year\)"):
        nr.network_robust(AKM, df, time="year").fit()
    with pytest.warns(nr.NetregWarning, match="common growth"):
        nr.twfe(AKM, df, time="year").fit().test_node_shocks()
    assert (
        nr.network_robust(AKM + " + C(year)", df, time="year").fit().test_node_shocks().pvalue
        > 0.05
    )


@pytest.mark.parametrize("formula", [AKM, AKM + " + x"])
def test_on_twfe_it_gives_the_errors_of_its_own_effects(formula):
    df = balanced(60, 6, 5)
    res = nr.twfe(formula, df, time="year").fit()
    table, model = res.effect_table(method="shock_robust"), res._shock_models.default
    assert_allclose(table[["lower", "upper"]].mean(axis=1), res.effects["firm"], atol=1e-12)
    x = np.c_[dense.dummies(df["firm"]), dense.dummies(df["worker"]), res.model.exog]
    h = (np.eye(6) - np.bincount(df["firm"]) / len(df)) @ np.linalg.pinv(x)[:6]
    starts, rows = np.flatnonzero(model.moves.edges.sample.mask), np.arange(len(df))[:, None]
    after = (rows >= starts) & (rows // 5 == starts // 5)
    spells = dense.dummies(model.moves.spell)
    within = np.eye(len(df)) - spells @ np.linalg.pinv(spells)
    noise = np.sum((within @ res.resid) ** 2) / np.trace(within)
    errors = np.c_[h @ after @ model.robust.fitted, noise**0.5 * h @ within]
    assert_allclose(table["std err"], np.linalg.norm(errors, axis=1), rtol=1e-6)
    gap = res.contrast({0: 1, 1: -1}, method="shock_robust")["std err"].item()
    assert gap == pytest.approx(np.linalg.norm(errors[0] - errors[1]))
    with pytest.warns(nr.NetregWarning, match="centred on the effects of the mover network"):
        res.conf_int(method="moments")


def test_the_summaries_agree_with_themselves():
    df = nr.datasets.simulate_panel(2000, 40, move_rate=0.3, node_shock_sd=0.05)
    res = nr.network_robust("wage ~ 1 | worker + firm", df, time="year").fit()
    vc, by_rows = res.variance_components(), res.variance_components(weighting="observation")
    shown = decomposition_content(figures_of(vc)).blocks[-1].frame
    assert list(figures_of(vc).printed()[0].index[:2]) == [
        "var(worker), each level once",
        "var(firm), each level once",
    ]
    assert_allclose(shown.astype(float), by_rows.table)
    assert abs(by_rows.shares.loc["remainder"]).max() < 0.02
    assert (by_rows.bse > 0).all() and len(by_rows.bse) == 4
    text = " ".join(str(res.network.summary()).split())
    assert f"suits the {res.reliability['trusted'].mean():.0%} of nodes" in text
    assert f"reveal their shock {len(res.tau)}" in text


@pytest.fixture
def as_if_large(monkeypatch):
    """No exact sum is affordable, and the draws take their fewest batches."""
    return lambda: monkeypatch.setattr(_algorithm, "MAX_WORK", 0)


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("formula", [AKM, AKM + " + x"])
def test_the_fewest_draws_centre_on_the_exact_figures(formula, as_if_large):
    df = nr.datasets.simulate_panel(2500, 120, 3, move_rate=0.4, node_shock_sd=0.1, seed=3)
    df = df.assign(y=df["wage"], x=np.random.default_rng(0).normal(size=len(df)))
    model = nr.network_robust(formula, df, time="year")
    exact = model.fit(algorithm="exact")
    expected = exact.variance_components()
    as_if_large()
    fits = [model.fit(algorithm="projection", draws=256, seed=seed) for seed in range(8)]
    found = [res.variance_components() for res in fits]
    gaps = np.array([(vc.table - expected.table).loc["var(firm)"].iloc[1:] for vc in found])
    assert (np.abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0, ddof=1) / np.sqrt(8)).all()
    assert gaps[:, -1].std() < 0.3 * expected.bse["var(firm)"]
    assert_allclose(found[0].bse, expected.bse, rtol=0.1)
    assert_allclose(fits[0].network.nodes["balance"], exact.network.nodes["balance"], atol=0.1)


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
def test_bottlenecks_take_more_batches_and_add_little_randomness(as_if_large, monkeypatch):
    model = nr.network_robust(AKM, designs.economy(6000, 400, 2, 0.4, 20, 0.05), time="year")

    def errors(**options):
        return model.fit(**options).variance_components().bse.dropna()

    expected, batches, run = errors(algorithm="exact"), [], ShockRobust._batch
    as_if_large()
    monkeypatch.setattr(ShockRobust, "_batch", lambda *a: batches.append(a[-1]) or run(*a))
    gaps = np.array([errors(algorithm="projection", seed=seed) / expected - 1 for seed in range(4)])
    assert np.sqrt(np.mean(gaps**2)) < 0.03
    assert max(batches) >= _algorithm.MIN_BATCHES


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
def test_no_figure_depends_on_an_earlier_decomposition(as_if_large):
    """At a bottleneck, the decomposition takes more batches than the test does."""
    df = designs.economy(6000, 400, 2, 0.4, 20, 0.05)
    as_if_large()
    fresh, used = (nr.network_robust(AKM, df, time="year").fit() for _ in range(2))
    used.variance_components()
    assert used.test_node_shocks() == fresh.test_node_shocks()
    for figure in (lambda res: res.reliability, lambda res: res.effect_table()):
        pd.testing.assert_frame_equal(figure(used), figure(fresh), check_exact=True)


def test_more_work_buys_more_batches_and_a_smaller_simulation_error(as_if_large):
    model = nr.network_robust(EDGE, edges(0, 150, 1500))
    exact = model.fit(algorithm="exact").variance_components()["var(node)"]
    many = model.fit(algorithm="projection").variance_components()
    as_if_large()
    few = model.fit(algorithm="projection").variance_components()
    assert many.mc_error["var(node)"] < few.mc_error["var(node)"]
    for vc in (many, few):
        assert abs(vc["var(node)"] - exact) < 4 * vc.mc_error["var(node)"]


def test_a_knot_more_moves_the_estimate_by_little_of_its_standard_error(monkeypatch):
    model = nr.network_robust(EDGE, uneven(np.random.default_rng(0), 100))

    def fitted(nodes_per_knot):
        monkeypatch.setattr(_sources, "_NODES_PER_KNOT", nodes_per_knot)
        res = model.fit()
        vc = res.variance_components()
        return res._shocks.robust.n_hats, vc["var(node)"], vc.bse["var(node)"]

    knots, estimates, errors = np.transpose([fitted(n) for n in (100, 40, 25, 20)])
    assert list(knots) == [1, 2, 3, 4]
    assert np.abs(np.diff(estimates)).max() < 0.5 * errors.min()


@pytest.mark.parametrize(("levels", "default"), [(51, "few"), (52, "many")])
def test_a_joint_test_names_its_statistic_and_either_can_be_chosen(levels, default):
    df = uneven(np.random.default_rng(0), 60)
    res = nr.network_robust(EDGE, df).fit()
    unequal = nr.network_robust(EDGE, df.assign(y=df["y"] + 2 * (df["d"] % 2 - df["o"] % 2))).fit()

    def run(res, statistic):
        return res.test_equal_effects(range(levels), restrictions=statistic)

    assert res.test_equal_effects(range(levels)).statistic == run(res, default).statistic
    for statistic, name in [("few", "Wald"), ("many", "many restrictions")]:
        found = run(res, statistic)
        assert found.method == name and name in repr(found) and found.df_num == levels - 1
        assert run(unequal, statistic).pvalue < 0.01 < found.pvalue


def test_nodes_with_under_four_edges_take_the_shock_variance_of_those_with_four():
    df = edges(0, 300, 900)
    features = nr.network_robust(EDGE, df).fit()._shocks.robust.shocks[0].features
    degree = np.bincount(np.r_[df["o"], df["d"]])
    three, four, five = (features[degree == k][0] for k in (3, 4, 5))
    assert_allclose(three, four)
    assert not np.allclose(four, five)
