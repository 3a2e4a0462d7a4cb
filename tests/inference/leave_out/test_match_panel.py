"""The match panel gives the figures of its rows, and no size or earlier call changes them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from netreg.design.rows import _layout
from netreg.inference.leave_out import _sample, _subsamples, _units
from netreg.inference.leave_out._estimates import Traces
from netreg.inference.leave_out._moments import decomposition
from netreg.inference.leave_out_se import _figures, _variance_model
from netreg.linalg import _algorithm
from netreg.linalg.direct import _dense
from netreg.linalg.randomized import _projection
from netreg.models.twfe._results import refits_of
from netreg.results._variance_components import figures_of
from tests.benchmarks import designs
from tests.support import dense, panels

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


def unmerged(monkeypatch):
    """From now on each stayer keeps a unit of its own."""
    design = _sample.Refit.design
    monkeypatch.setattr(_sample.Refit, "design", lambda it, *a: design(it, *a[:2], False))


def on_rows(monkeypatch):
    monkeypatch.setattr(_sample.Refit, "_suits_panel", lambda *_: False)


@pytest.mark.parametrize("formula", [PLAIN, CONTROLLED])
def test_merged_stayers_give_the_tables_and_the_errors_of_single_ones(df, formula, monkeypatch):
    """With weights by worker and match effects, under which stayers differ most."""
    rng, match = np.random.default_rng(1), df.groupby(["worker", "firm"]).ngroup()
    df = df.assign(w=df["w"] * np.exp(rng.normal(size=4000))[df["worker"]])
    df["wage"] += rng.normal(0, 0.15, len(df))[match]
    df = df[df["worker"] < 700]  # few enough for sums without random probes

    def figures():
        res = nr.twfe(formula, df, weights="w").fit()
        vc, split = (
            res.variance_components(controls="partial"),
            res.between_within(controls="partial"),
        )
        by, shrunk = res.components_by("market", controls="partial"), res.shrink(controls="partial")
        tables = [vc.table, vc.jackknife, split.table, by.table, by.between, by.counts]
        errors = [vc.bse, vc.conf_int(q=0).diff(axis=1)["upper"], split.bse, by.bse, by.between_bse]
        errors += [shrunk.table["std err"], res.effect_table(controls="partial")["std err"]]
        return [*tables, [[shrunk.prior_variance]]], errors

    found, _ = figures(), unmerged(monkeypatch)
    expected = figures()
    for ours, theirs in zip(found[0], expected[0]):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)
    for ours, theirs in zip(found[1], expected[1]):
        pd.testing.assert_series_equal(ours, theirs, rtol=0.01, atol=1e-12)
    assert not found[1][0].equals(expected[1][0])


def test_one_row_more_does_not_move_a_standard_error():
    df = nr.datasets.simulate_panel(8200, 400, 4, move_rate=0.1, match_sd=0.15)
    df = df[nr.twfe(PLAIN, df, sample="leave_out").sample.mask]
    moves = df.groupby("worker")["firm"].transform("nunique") > 1
    df = pd.concat([df[moves], df[~moves]]).head(30_000)
    df["w"] = np.exp(np.random.default_rng(1).normal(size=8200))[df["worker"]]
    fewer, more = (
        nr.twfe(PLAIN, d, weights="w").fit().variance_components() for d in (df[:-1], df)
    )
    assert (fewer.nobs, more.nobs) == (29_999, 30_000)
    np.testing.assert_allclose(more.bse, fewer.bse, rtol=0.005)


def test_the_error_of_the_workers_variance_is_that_of_the_dense_form_on_the_rows():
    """The stayers' sums stand in for their rows, under the variances that the model fitted."""
    df = panels.ragged(5, workers=400, firms=4, longest=4)
    df = df.assign(
        w=1.0 + df["worker"] % 4, firm=df["firm"].where(df["worker"] < 80, df["worker"] % 4)
    )
    df["y"] = (
        np.sin(df["worker"]) + df["firm"] / 4 + np.random.default_rng(0).normal(0, 0.6, len(df))
    )
    vc = nr.twfe(panels.AKM, df, weights="w").fit().variance_components()
    df, sampling = df[vc.sample.mask], figures_of(vc).inference.sampling
    stays = df.groupby("worker")["firm"].transform("nunique") == 1
    unit = df.groupby([stays, df["worker"].mask(stays, 0), "firm"]).ngroup().to_numpy()
    model, root, n = sampling.variances, np.sqrt(df["w"].to_numpy()), len(df)
    a, b, absorbed = model.of_stayers[:, unit]
    match = df.groupby(["worker", "firm"]).ngroup().to_numpy()
    sigma = np.diag(np.where(stays, a + b * root**2, model.sigma[unit]))
    tau = np.where(stays, absorbed, model.tau[model.facts.job[unit]])
    sigma += (match == match[:, None]) * tau * np.outer(root, root)
    x, readers = dense.block_readers({name: dense.dummies(df[name]) for name in ("worker", "firm")})
    inverse, clusters = np.linalg.pinv(x * root[:, None]), dense.match_clusters(df)
    same, m = clusters == clusters[:, None], np.eye(n) - x * root[:, None] @ inverse
    plugin = inverse.T @ dense.all_covariances(readers, root**2)["var(worker)"] @ inverse
    correction = (plugin * same) @ np.linalg.inv(m * same) @ m
    c, y = plugin - (correction + correction.T) / 2, df["y"].to_numpy()
    y = root * (y - np.average(y, weights=root**2))
    assert y @ c @ y == pytest.approx(vc["var(worker)"])
    expected = 4 * y @ c @ sigma @ c @ y - 2 * np.trace(c @ sigma @ c @ sigma)
    assert vc.bse["var(worker)"] == pytest.approx(np.sqrt(expected), rel=0.01)


def test_a_form_in_two_outcomes_is_the_polarization_of_the_form_in_one():
    df = panels.ragged(1, workers=80)
    df = df[df.groupby("worker")["firm"].transform("nunique") > 1]

    def design(y):
        refits = refits_of(nr.twfe(panels.AKM, df.assign(y=y), weights="w").fit())
        return refits.design(_sample.ErrorModel("match", "auto", _algorithm.Algorithm()))

    def estimate(first, second):
        units, form = (
            first.units(_algorithm.Algorithm()),
            list(decomposition(first).moments.values())[1].form,
        )
        traces = Traces([form], units, units.algorithm, [(first.outcome, second.outcome)])
        return form.at(first.theta, second.theta)[0] - traces.run(units.leverages)[0, 1, 0]

    plus, minus = (
        nr.twfe(panels.AKM, df.assign(y=df["y"] + sign * df["z"]), weights="w")
        .fit()
        .variance_components()
        for sign in (1, -1)
    )
    expected = (plus["var(firm)"] - minus["var(firm)"]) / 4
    assert estimate(design(df["y"]), design(df["z"])) == pytest.approx(expected)


@pytest.mark.simulation
def test_intervals_from_merged_stayers_cover_with_controls(df):
    """Small firms are noisier, and the covariate is higher at firms that pay more."""
    df = df[nr.twfe(PLAIN, df, sample="leave_out").fit().sample.mask]
    rng = np.random.default_rng(5)
    psi = rng.normal(0, 0.15, df["firm"].max() + 1)[df["firm"]]
    alpha = rng.normal(0, 0.3, df["worker"].max() + 1)[df["worker"]]
    df = df.assign(x=df["x"] + 5 * psi)
    sd = 0.15 + 0.5 / np.sqrt(df.groupby("firm")["x"].transform("size"))
    covariance, rows = np.cov(alpha, psi, ddof=0), ["var(worker)", "var(firm)", "cov(worker, firm)"]
    truth, covered = covariance[[0, 1, 0], [0, 1, 1]], []
    for _ in range(400):
        wage = alpha + psi + 0.1 * df["x"] + 0.02 * df["year"] + sd * rng.normal(size=len(df))
        vc = nr.twfe(CONTROLLED, df.assign(wage=wage)).fit().variance_components()
        assert figures_of(vc).inference.sampling.design.is_merged
        bounds = vc.conf_int().loc[rows]
        covered.append((bounds["lower"] <= truth) & (truth <= bounds["upper"]))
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


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {}),
        (PLAIN, {"weights": "w", "sample": "leave_match_out"}),
        (PLAIN, {"weighting": "level"}),
        (PLAIN, {"leave_out": "worker"}),
        (PLAIN + " + x + z + sex", {"weights": "w"}),
        (CONTROLLED, {"controls": "partial"}),
        (PLAIN + " + fe(year) + fe(shift) + z + age + sex", {"weights": "w"}),
        (PLAIN + " + fe(year) + slow", {"controls": "partial"}),
        (PLAIN + " + fe(year) + fe(rare)", {"controls": "partial"}),
        (PLAIN + " + rare", {"controls": "partial"}),
    ],
)
def test_the_panel_gives_the_figures_of_its_rows(ragged, formula, options, monkeypatch):
    """The rows' solver has further entries, and so other draws. So both are exact here."""

    def decomposed():
        res = nr.twfe(formula, ragged, weights=own.pop("weights", None)).fit()
        return res.variance_components(**own)

    own = dict(options)
    found, _, own = decomposed(), on_rows(monkeypatch), dict(options)
    expected = decomposed()
    assert figures_of(found).inference.sampling.design.panel is not None
    assert figures_of(expected).inference.sampling.design.panel is None
    assert len(found.sample.dropped) > 1
    assert_same(found, expected)


@pytest.mark.parametrize("formula", [PLAIN, PLAIN + " + fe(year) + z + age"])
def test_rows_too_many_to_keep_give_the_same_figures_and_draws(ragged, formula, monkeypatch):
    def figures():
        res = nr.twfe(formula, ragged, time="year").fit()
        vc = res.variance_components(algorithm="projection", draws=64)
        return vc, res.attrition([0.6, 1.0], repeats=2).table, refits_of(res)._kept

    expected = figures()
    for module in (_sample, _subsamples):
        monkeypatch.setattr(module, "KEEP_ROWS", 0)
    found = figures()
    assert expected[2] and not found[2] and found[0].mc_error["var(firm)"] > 0
    assert_same(found[0], expected[0])
    pd.testing.assert_series_equal(found[0].bse, expected[0].bse, rtol=1e-6)
    pd.testing.assert_frame_equal(found[1], expected[1], rtol=1e-7, atol=1e-4)


@pytest.mark.parametrize("more", ["fe(sex)", "fe(year) + fe(age)"])
def test_effects_that_others_span_are_refused(ragged, more):
    with pytest.raises(nr.InputError, match="not identified"):
        decomposed(f"{PLAIN} + {more}", ragged)


def test_an_empty_sample_falls_back_on_leaving_out_matches():
    """One worker holds the two firms together, by two matches at each of two others."""
    firm = [0, 1, 2, 0, 3, 1, 3, 0, 0]
    df = pd.DataFrame({"worker": [0, 0, 0, 1, 1, 2, 2, 3, 3], "firm": firm})
    df["wage"] = np.random.default_rng(0).normal(size=len(df))
    expected = decomposed(PLAIN, df, sample="leave_match_out")
    with pytest.warns(nr.NetregWarning, match="uses sample='leave_match_out'"):
        pd.testing.assert_frame_equal(decomposed(PLAIN, df).table, expected.table)


def test_each_call_warns_once_of_controls_that_are_not_known(ragged):
    res = nr.twfe(PLAIN + " + slow", ragged).fit()
    for call in (res.variance_components, res.variance_components, res.between_within):
        with pytest.warns(nr.NetregWarning) as caught:
            call(controls="partial")
        assert sum("takes the fitted controls as known" in str(w.message) for w in caught) == 1


def test_further_effects_of_many_levels_have_the_noise_of_the_exact_root(df, monkeypatch):
    df = df.assign(job=np.random.default_rng(0).integers(40, size=len(df)))

    def figures():
        res = nr.twfe(PLAIN + " + x + fe(job)", df).fit()
        vc = res.variance_components(controls="partial")
        return vc.bse, res.effect_table()["std err"], refits_of(res).refit("leave_out").controls

    expected = figures()
    monkeypatch.setattr(_layout, "MAX_BORDER", 0)
    found = figures()
    pd.testing.assert_series_equal(found[0], expected[0], rtol=1e-5)
    pd.testing.assert_series_equal(found[1], expected[1], rtol=0.002)
    assert found[2].for_components == pytest.approx(expected[2].for_components, rel=0.2)
    assert found[2].inverse.solver is not None and expected[2].inverse.solver is None


def test_a_further_knot_barely_moves_the_errors(df, monkeypatch):
    def errors(units_per_knot):
        monkeypatch.setattr(_variance_model, "UNITS_PER_KNOT", units_per_knot)
        return nr.twfe(PLAIN, df).fit().variance_components().bse

    found = [errors(units) for units in (100, 600, 10**6)]
    for more, fewer in zip(found, found[1:]):
        assert 0 < (more / fewer - 1).abs().max() < 0.05


def test_the_figures_of_one_fit_share_their_leverages_and_factorizations(df, monkeypatch):
    res = nr.twfe(CONTROLLED, df).fit()
    res.variance_components(algorithm="projection")
    res.variance_components().conf_int()
    estimates = calls(monkeypatch, _projection.RandomInverse, "estimate")
    inverses = calls(monkeypatch, _dense.DenseCore, "__init__")
    systems = calls(monkeypatch, _units.Units, "__init__")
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
    monkeypatch.setattr(_figures, "SIDE_BY_SIDE", 0)
    monkeypatch.setattr(_subsamples, "KEEP_ROWS", 0)
    for ours, theirs in zip(figures(), expected):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


CALLS = {
    "errors": lambda res: res.variance_components().bse,
    "intervals": lambda res: res.variance_components().conf_int(),
    "weak": lambda res: res.variance_components().conf_int(q=1),
    "drawn": lambda res: res.variance_components(algorithm="projection", seed=3).bse,
    "groups": lambda res: res.components_by("year").bse,
    "effects": lambda res: res.effect_table(),
    "shrink": lambda res: res.shrink().table,
    "test": lambda res: res.test_equal_effects(restrictions="many").statistic,
}


@settings(max_examples=3)
@given(st.permutations(list(CALLS)))
def test_no_figure_depends_on_earlier_calls(order):
    df = nr.datasets.simulate_panel(150, 8, 3, move_rate=0.4)
    used = (model := nr.twfe(PLAIN + " + I(age ** 2)", df)).fit()
    for name in order[:4]:
        fresh = nr.twfe(model.formula, df).fit()
        np.testing.assert_array_equal(CALLS[name](used), CALLS[name](fresh))


def test_the_residuals_covariance_is_that_of_the_dense_residual_maker():
    df = panels.ragged(2, workers=60)
    res = nr.twfe(panels.AKM + " + x", df, weights="w").fit()
    units = figures_of(res.variance_components(controls="joint")).inference.sampling.units
    clusters, vector = units.clusters, np.random.default_rng(0).normal(size=units.n)
    errors = clusters.outer(vector, vector)
    df = df[res.variance_components(controls="joint").sample.mask]
    x = np.c_[dense.dummies(df["worker"]), dense.dummies(df["firm"]), df["x"]]
    x *= np.sqrt(df["w"].to_numpy())[:, None]
    m = np.eye(units.n) - x @ np.linalg.pinv(x)
    expected = (m @ clusters.matrix(errors) @ m)[clusters.left, clusters.right]
    np.testing.assert_allclose(units.residual_covariance(errors), expected, atol=1e-10)


def test_a_fit_leaves_the_allocator_of_the_process_alone():
    code = """
import numpy as np, psutil, netreg as nr
nr.twfe("wage ~ fe(worker) + fe(firm)", nr.datasets.simulate_panel(100, 5)).fit()
before = psutil.Process().memory_info().rss
arrays = [np.ones(1_000_000) for _ in range(50)]
del arrays[:-1]
assert psutil.Process().memory_info().rss - before < 100e6
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
