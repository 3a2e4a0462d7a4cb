import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import spatial, stats

import netreg as nr
from netreg._streams import Stream
from netreg.inference.leave_out_se import _form_matrix, _intervals, _split_sample
from netreg.linalg import _algorithm
from netreg.linalg._algorithm import Algorithm
from netreg.results._variance_components import figures_of
from tests.replication import kss
from tests.replication.kss import two_blocks
from tests.support import dense
from tests.support.fits import figure
from tests.support.panels import AKM, balanced, edges, from_moves, ragged

pytestmark = pytest.mark.filterwarnings("ignore:corr.* is NaN", "ignore:.*conservative")


def lemma_5(x, y, a, p1, p2):
    """Section 5.2, term by term. The direction of a difference is arbitrary, so ȳ is zero."""
    n, inverse = len(y), np.linalg.pinv(x.T @ x)
    b, m = x @ inverse @ a @ inverse @ x.T, np.eye(len(y)) - x @ inverse @ x.T
    ratio = np.diag(b) / np.diag(m)
    c = b - m * (ratio + ratio[:, None]) / 2
    cross_fit = (y - p1 @ y) * (y - p2 @ y)
    total = 4 * np.sum((c @ y) ** 2 * cross_fit)
    for i in range(n):
        for k in set(range(n)) - {i}:
            tilde = c[i, k] ** 2 + 2 * np.sum(
                c[:, i] * c[:, k] * (p1[:, i] * p2[:, k] + p2[:, i] * p1[:, k])
            )
            path_i, path_k = p1[i] if p1[i, k] == 0 else p2[i], p1[k] if p1[k, i] == 0 else p2[k]
            own, other = y[i] * (y[i] - path_i @ y), y[k] * (y[k] - path_k @ y)
            if not (path_i * path_k).any():
                product = own * other
            elif p1[i, k] == p2[i, k] == 0:
                product = cross_fit[i] * other
            elif p1[k, i] == p2[k, i] == 0:
                product = own * cross_fit[k]
            else:
                product = own * y[k] ** 2 * (tilde < 0)
            total -= 2 * tilde * product
    return y @ c @ y, total


@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("level", ["match", "observation", "worker"])
def test_the_variance_is_lemma_5_in_first_differences(seed, level):
    moves = edges(seed, 14, 42)
    df = from_moves(np.r_[moves["o"], 0, 0, 5], np.r_[moves["d"], 0, 0, 5], seed)
    options = {"sample": "leave_two_out", "leave_out": level, "errors": "split_sample"}
    vc = nr.twfe(AKM, df).fit().variance_components(**options)
    df, sampling = df[vc.sample.mask], figures_of(vc).inference.sampling
    firms, splits = dense.dummies(df["firm"]), sampling.splits
    moves = (df.groupby("worker")["firm"].transform("nunique") > 1).to_numpy()
    by_row = np.eye(sampling.units.n)[df[moves].groupby(["worker", "firm"]).ngroup()]
    by_row = by_row.T @ np.eye(len(df))[moves]
    link = splits.link @ by_row
    p1, p2 = (np.round(prediction @ by_row @ link.T / 2) for prediction in splits.predictions)
    x, y = link @ firms, link @ df["y"]
    assert np.allclose(p1 @ x, x) and np.allclose(p2 @ x, x) and not (p1 * p2).any()
    estimate, variance = lemma_5(
        x, y, dense.covariance_matrix(firms, firms, np.ones(len(df))), p1, p2
    )
    assert vc["var(firm)"] == pytest.approx(estimate)
    assert vc.bse["var(firm)"] ** 2 == pytest.approx(variance, rel=1e-9)
    assert vc.no_split_share == 0
    uses, pairs = (p1 != 0) | (p2 != 0), ~np.eye(len(y), dtype=bool)
    avoiding = np.where((p1 == 0)[:, :, None], p1[:, None], p2[:, None]) != 0
    bounded = (avoiding & avoiding.swapaxes(0, 1)).any(axis=2) & uses & uses.T
    assert vc.bounded_pair_share == pytest.approx(bounded[pairs].mean())


DESIGNS = [
    (AKM, {}),
    (AKM, {"leave_out": "observation", "weighting": "level"}),
    (AKM, {"leave_out": "worker"}),
    (AKM + " + x", {}),
    (AKM + " + x + fe(occupation)", {"controls": "joint"}),
    (AKM + " + x", {"controls": "joint", "leave_out": "worker"}),
    ("y ~ fe(worker) + fe(worker):x", {}),
    ("y ~ x + edge(firm, occupation)", {}),
    ("y ~ x + edge(firm, occupation)", {"controls": "joint"}),
]


@pytest.mark.parametrize("formula, options", DESIGNS)
def test_every_design_has_a_kernel_that_gives_its_estimate_and_a_positive_error(formula, options):
    vc = nr.twfe(formula, ragged(1, workers=90), weights="w").fit().variance_components(**options)
    for own in figures_of(vc).inference.forms:
        matrix, row, (moment, *_) = own.matrix, own.quantity.label, own.parts[0]
        spread = moment.within_units(own.sampling.design)[0, 2]  # of the stayers around their firm
        assert matrix.estimates(own.outcome)[1] + spread == pytest.approx(vc[row])
        clusters, n = matrix.units.clusters, matrix.units.n
        if options.get("leave_out") != "worker":
            pairs = matrix.times(np.eye(n))[clusters.left, clusters.right]
            moving = clusters.left < n - own.sampling.design.n_stayers
            np.testing.assert_allclose(pairs[moving], 0, atol=1e-12)
    expected = (
        vc.table["leave_out"].dropna().index.difference(["var(resid)", "var(y)", "remainder"])
    )
    assert (vc.bse[expected] > 0).all()
    for q in (0, 1, 2, "auto"):
        bounds = vc.conf_int(q=q).loc[expected]
        assert (bounds["lower"] < bounds["upper"]).all()


@pytest.mark.parametrize(
    "formula, options",
    [DESIGNS[k] for k in (1, 2, 3, 4, 6)]
    + [("y ~ fe(worker)", {}), ("y ~ edge(worker, firm)", {})],
)
@pytest.mark.simulation
def test_errors_match_the_spread_in_other_designs(formula, options):
    df, rng = ragged(2, workers=220, firms=8, longest=8), np.random.default_rng(0)
    df = df.assign(worker=df["worker"] % 20) if "edge" in formula else df
    df = df.assign(x=df["year"]) if ":x" in formula else df  # slopes that the data pin down
    first = nr.twfe(formula, df).fit().variance_components(**options)
    df = df[first.sample.mask]
    mean, spread = nr.twfe(formula, df).fit().fittedvalues, 0.5 + 0.3 * np.sin(df["worker"])

    if "edge" in formula:  # the normal approximation needs effects that differ
        mean += np.sin(df["firm"]) - np.sin(df["worker"])
    elif ":x" in formula:
        mean = np.sin(df["worker"]) + 2 * df["x"] * np.cos(df["worker"] ** 2)

    def draw():
        return (
            nr.twfe(formula, df.assign(y=mean + spread * rng.normal(size=len(df))))
            .fit()
            .variance_components(**options)
        )

    errors = pd.DataFrame([draw().bse for _ in range(6)])
    estimates = pd.DataFrame([draw().table["leave_out"] for _ in range(250)])
    ratio = (np.sqrt((errors**2).mean()) / estimates.std()).dropna()
    assert ratio.between(0.8, 1.25).all(), ratio


def test_random_probes_and_random_projection_give_nearly_the_exact_errors(monkeypatch):
    res = nr.twfe(AKM, ragged(3, workers=500, firms=25), sample="leave_two_out").fit()
    exact = res.variance_components().bse
    assert not res.variance_components().bse_mc_error.any()
    monkeypatch.setattr(_algorithm, "MAX_UNITS_IN_PAIRS", 0)
    rough = res.variance_components(algorithm="projection")
    assert 0 < (rough.bse / exact - 1).abs().max() < 0.02


def test_probes_report_their_error_under_the_exact_algorithm_too(monkeypatch):
    res = nr.twfe(AKM, ragged(3, workers=300, firms=60)).fit()
    exact = res.variance_components(algorithm="exact")
    assert "probes" not in str(exact.summary(errors=True))
    monkeypatch.setattr(_algorithm, "MAX_UNITS_IN_PAIRS", 0)
    runs = [res.variance_components(algorithm="exact", seed=seed) for seed in range(1, 31)]
    scores = np.array([(vc.bse - exact.bse) / vc.bse_mc_error for vc in runs])
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.4
    assert "random probes" in str(runs[0].summary(errors=True))


def test_the_probes_of_lemma_5_stop_early_once_they_are_precise(monkeypatch):
    df = nr.datasets.simulate_panel(700, 15, 2, move_rate=0.7).rename(columns={"wage": "y"})
    res, taken, signs = (
        nr.twfe(AKM, df, sample="leave_two_out").fit(),
        [],
        _form_matrix.Probes.signs,
    )

    def error():
        taken.clear()
        return figure(res.variance_components(errors="split_sample"), "var(firm)").limit().error

    exact = error()
    monkeypatch.setattr(_algorithm, "MAX_UNITS_IN_PAIRS", 0)
    monkeypatch.setattr(_form_matrix.Probes, "signs", lambda *a: taken.append(1) or signs(*a))
    early = error()
    assert len(taken) < _split_sample.MAX_BATCHES and 0 < abs(early / exact - 1) < 0.02
    monkeypatch.setattr(_split_sample, "PROBE_ERROR", 0)
    late = error()
    assert (
        len(taken) == _split_sample.MAX_BATCHES and late != early and abs(late / exact - 1) < 0.02
    )


def test_the_error_of_the_draws_is_included():
    res = nr.twfe(AKM, ragged(3, workers=200)).fit()
    plain, noisy = res.variance_components(), res.variance_components()
    figure(noisy, "var(firm)").mc_error = 0.5
    assert noisy.bse["var(firm)"] == pytest.approx(np.hypot(plain.bse["var(firm)"], 0.5))


def test_a_split_sample_variance_that_is_not_positive_gets_a_conservative_stand_in():
    with pytest.warns(nr.NetregWarning, match="conservative one stands in"):
        for seed in range(8):
            df = from_moves(*edges(seed, 5, 14)[["o", "d"]].T.to_numpy(), seed, noise=3)
            vc = nr.twfe(AKM, df).fit().variance_components(errors="split_sample")
            normal, weak = (np.ptp(vc.conf_int(q=q).loc["var(firm)"]) for q in (0, 2))
            assert 0 < 0.9 * normal < weak


def test_lemma_5_is_refused_where_the_paper_does_not_define_it():
    with pytest.raises(nr.InputError, match="two matches each"):
        nr.twfe(AKM, ragged(3)).fit().variance_components(errors="split_sample")


def test_diagnostics_and_jackknife_equal_dense():
    df = ragged(4)
    vc = nr.twfe(AKM, df).fit().variance_components(leave_out="observation")
    df = df[vc.sample.mask]
    x, readers = dense.block_readers({name: dense.dummies(df[name]) for name in ("worker", "firm")})
    y, n = df["y"].to_numpy(), len(df)
    refits = np.array(
        [dense.wls(x[keep], y[keep], np.ones(n - 1)) for keep in ~np.eye(n, dtype=bool)]
    )
    for row, a in dense.all_covariances(readers, np.ones(n)).items():
        values, vectors = np.linalg.eigh(np.linalg.pinv(x).T @ a @ np.linalg.pinv(x))
        top = np.argsort(-abs(values))[:3]
        expected = [
            *values[top] ** 2 / (values @ values),
            values @ values,
            *(vectors[:, top[:2]] ** 2).max(axis=0),
        ]
        np.testing.assert_allclose(vc.diagnostics.loc[row].iloc[1:7], expected, rtol=1e-6)
        assert vc.diagnostics.loc[row, "q"] == np.sum(values**2 >= 0.1 * values @ values)
        jackknife = n * vc.table.loc[row, "plugin"] - (n - 1) * np.mean(
            (refits @ a * refits).sum(axis=1)
        )
        assert vc.jackknife[row] == pytest.approx(jackknife)
    res = nr.twfe(AKM, df).fit()
    np.testing.assert_allclose(vc.rsquared.iloc[:2], [res.rsquared, res.rsquared_adj])
    assert "Curvature, q = 2" in str(vc.summary(inference=True))
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(vc)).conf_int(0.1, 3), vc.conf_int(0.1, 3)
    )


def test_critical_values_are_the_quantiles_that_define_them():
    critical, rng = _intervals.curved_critical_value, np.random.default_rng(0)
    np.testing.assert_allclose(
        [critical(0.05, 1, k) for k in (0.1, 0.5, 1, 5)], [2.01, 2.13, 2.22, 2.38], atol=0.006
    )
    np.testing.assert_allclose(
        [critical(0.05, 2, k) for k in (1e-6, np.inf)],
        np.sqrt(stats.chi2.ppf(0.95, [1, 3])),
        rtol=1e-5,
    )
    drawn = np.sqrt(rng.chisquare(3, 10**6) + (abs(rng.normal(size=10**6)) + 2) ** 2) - 2
    assert critical(0.1, 3, 0.5) == pytest.approx(np.quantile(drawn, 0.9), abs=0.005)


@pytest.mark.parametrize(
    "eigenvalues, b",
    [([1.0], [0.0]), ([-2.0], [0.7]), ([1.0, -0.5], [0.2, 1.0]), ([3.0, 1.0], [0.0, 0.0])],
)
def test_the_interval_is_the_range_over_the_ellipsoid(eigenvalues, b):
    rng, eigenvalues, b = np.random.default_rng(0), np.array(eigenvalues), np.array(b)
    root = np.tril(rng.normal(size=(len(b) + 1,) * 2)) if b.any() else np.eye(len(b) + 1)
    radius = _intervals.curved_critical_value(
        0.05, len(b), _intervals.curvature(eigenvalues, root @ root.T)
    )
    sphere = rng.normal(size=(400_000, len(b) + 1))
    points = (
        np.append(b, 0.3) + radius * sphere / np.linalg.norm(sphere, axis=1, keepdims=True) @ root.T
    )
    values = points[:, :-1] ** 2 @ eigenvalues + points[:, -1]
    found = _intervals.ellipsoid_range(eigenvalues, b, 0.3, root @ root.T, 0.05)
    np.testing.assert_allclose(found, [values.min(), values.max()], atol=2e-3)


@pytest.mark.simulation
def test_the_default_interval_covers_at_a_bottleneck():
    df = kss.with_truth(kss.two_blocks(20, 150, 20))
    found = kss.study(df, "t", "none", 100, ["components"])["var(firm)"]
    assert found["cover"][0] > 0.92 and 0.8 < found["ratio"][0] < 1.25


@pytest.mark.parametrize("errors, controls", [("match", "none"), ("t", "third")])
def test_tests_of_many_effects_keep_their_size(errors, controls):
    df = kss.with_truth(balanced(300, 55, 6, 0.4))
    found = kss.study(df, errors, controls, 60, ["equal", "same"])
    assert [measures["size"][0] <= 0.12 for measures in found.values()] == [True, True]


def test_other_models_say_that_they_have_no_standard_errors():
    df = nr.datasets.simulate_panel(1500, 10, noise=0.03)
    model = nr.tukey(
        "wage ~ 1 | worker + firm", df, instruments={"worker": "schooling", "firm": "size"}
    )
    vc = model.fit().variance_components()
    with pytest.warns(nr.NetregWarning, match="TWFE and NetworkRobust only"):
        assert vc.bse.isna().all()


def test_the_curvature_is_that_of_the_paper_for_one_direction():
    eigenvalue, of_b, of_rest, correlation = -3.0, 0.5, 2.0, 0.6
    cross = correlation * np.sqrt(of_b * of_rest)
    found = _intervals.curvature(
        np.array([eigenvalue]), np.array([[of_b, cross], [cross, of_rest]])
    )
    assert found == pytest.approx(2 * 3 * of_b / np.sqrt(of_rest * (1 - correlation**2)))


@pytest.mark.parametrize("formula", [AKM, AKM + " + x"])
def test_the_kernel_of_the_correlation_is_its_numerical_derivative(formula):
    df = ragged(1, workers=90)
    df = df[nr.twfe(formula, df).fit().variance_components(controls="joint").sample.mask]
    step, row = np.random.default_rng(0).normal(0, 1e-5, len(df)), "corr(worker, firm)"
    if formula == AKM:  # a match panel has the derivatives in its movers' outcomes
        moves = (df.groupby("worker")["firm"].transform("nunique") > 1).to_numpy()
        step = moves * (step - step[moves].mean())
    low, vc, high = (
        nr.twfe(formula, df.assign(y=df["y"] + k * (step - step.mean())))
        .fit()
        .variance_components(controls="joint")
        for k in (-1, 0, 1)
    )
    own, change = figure(vc, row), step - step.mean()
    design = own.sampling.design
    if design.panel is not None:  # whose first units are the movers' matches
        change = pd.Series(change).groupby([df["worker"].to_numpy(), df["firm"].to_numpy()]).sum()
        change = change[change.groupby(level=0).transform("size") > 1].to_numpy()
    slope = (own.matrix.gradient(own.outcome) / np.sqrt(design.weights))[: len(change)] @ change
    assert (high[row] - low[row]) / 2 == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_lemma_5_on_edges_is_that_of_the_same_moves_in_any_units(scale):
    df = edges(1, 14, 42).assign(y=lambda d: d["y"] - d["y"].mean())
    panel = from_moves(df["o"], df["d"]).assign(y=scale * np.c_[-df["y"], df["y"]].ravel() / 2)
    on_edges, moves = (
        nr.twfe(formula, rows).fit().variance_components(errors="split_sample")
        for formula, rows in (("y ~ edge(o, d)", df), (AKM, panel))
    )
    assert moves.bse["var(firm)"] == pytest.approx(scale**2 * on_edges.bse["var(node)"], rel=0.1)
    unscaled = nr.twfe(AKM, panel.assign(y=panel["y"] / scale)).fit()
    expected = unscaled.variance_components(errors="split_sample").conf_int(q=1).iloc[:3]
    np.testing.assert_allclose(moves.conf_int(q=1).iloc[:3] / scale**2, expected, rtol=1e-5)


def test_inference_takes_the_random_error_of_the_last_column():
    res = nr.twfe(AKM, nr.datasets.simulate_panel(1500, 150).rename(columns={"wage": "y"})).fit()
    vc = res.variance_components(algorithm="projection", draws=64)
    assert figure(vc, "var(firm)").mc_error == vc.mc_error["var(firm)"] > 0


@pytest.mark.parametrize("bends", [[0.3], [2.0], [0.4, -0.8]])
def test_the_tight_critical_value_covers_wherever_the_truth_lies(bends):
    bends, rng = np.array(bends), np.random.default_rng(0)
    critical = _intervals.tight_critical_value(0.05, bends)
    assert (
        critical < _intervals.curved_critical_value(0.05, len(bends), 2 * abs(bends).max()) - 0.05
    )
    line = np.linspace(-9, 9, 1801 if len(bends) == 1 else 181)
    grid = np.stack(np.meshgrid(*[line] * len(bends)), -1).reshape(-1, len(bends))
    surface, covered = spatial.KDTree(np.column_stack([grid, grid**2 @ bends])), []
    for length in (0, 0.5, 1, 2):
        truth = np.full(len(bends), length)
        points = np.append(truth, truth**2 @ bends) + rng.normal(size=(10_000, len(bends) + 1))
        distances = surface.query(points)[0]
        covered.append(np.mean(distances <= critical))
        # Far from the origin the surface is flat, so no critical value can be below the normal one.
        # At a saddle even that covers over 0.98, and ours must then add next to nothing to it.
        assert covered[-1] < max(0.98, np.mean(distances <= 1.96) + 0.002)
    assert 0.943 < min(covered) < 0.962
    assert max(covered) < 0.98 or bends.min() < 0 < bends.max()


@pytest.mark.parametrize(("firms", "bridges"), [(100, 6), (400, 400)], ids=["stark", "barely"])
def test_a_block_of_probes_finds_the_weak_directions_that_lanczos_does(firms, bridges):
    df = two_blocks(firms=firms, movers=9 * firms, bridges=bridges)
    spectrum = figure(nr.twfe(AKM, df).fit().variance_components(), "var(firm)").spectrum
    assert len(spectrum.weak.values) == np.sum(spectrum.leading(3).shares >= 0.1) == 1
    assert spectrum.weak.values == pytest.approx(spectrum.leading(1).values, rel=1e-4)


def test_a_form_of_rank_one_takes_few_probes_of_its_rounding(monkeypatch):
    """Its weak direction holds all of it, so the rest cannot be probed to a relative precision."""
    df = nr.datasets.simulate_panel(3000, 20, 4, move_rate=0.3)
    gap = np.eye(20)[0] - np.eye(20)[1]
    form = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit().quadratic_form(np.outer(gap, gap))
    streams, rng = [], Algorithm.rng
    monkeypatch.setattr(Algorithm, "rng", lambda *given: streams.append(given[1]) or rng(*given))
    lower, upper = form.conf_int().loc["theta"]
    assert lower < form["theta"] < upper and 0 < streams.count(Stream.VARIANCE_TRACE) < 10
