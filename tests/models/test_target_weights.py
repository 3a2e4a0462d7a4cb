"""Target weights, in the decompositions of every model that takes them."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from netreg.inference.effects import _assumptions
from netreg.inference.leave_out._sample import Refits
from tests.support import dense, economies
from tests.support.dense_forms import DenseFit, match_clusters
from tests.support.departures import AKM, by, careers, with_second_outcome

# The panels are small, and some of the weights are narrow on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The target weights rest on")
SIDES = "worker", "firm"
PARTS = {"var(worker)": SIDES[:1] * 2, "var(firm)": SIDES[1:] * 2, "cov(worker, firm)": SIDES}


@pytest.fixture(scope="module")
def df():
    return with_second_outcome(0)


@pytest.fixture(scope="module")
def res(df):
    return nr.twfe(AKM, df, weights="w", time="year").fit()


def uneven(df, seed=0):
    """Weights that are far apart, and zero for some rows, some workers and a whole firm."""
    rng = np.random.default_rng(seed)
    kept = (rng.random(len(df)) < 0.8) & (df.worker % 4 > 0) & (df.firm != 2)
    return df.s * np.exp(1.5 * by(rng, df.worker)) * kept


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


def test_only_other_target_weights_get_rows_of_their_own(res):
    plain, weighted = res.variance_components(), res.variance_components(target_weights="s")
    assert "weighted by" not in str(weighted) + str(nr.summary_col([weighted, weighted]))
    assert "Variance of firm effects, weighted by s" in str(nr.summary_col([plain, weighted]))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([None, "w"]), st.sampled_from([1e-200, 1.0, 1e200]))
def test_uneven_weights_give_every_column_of_the_dense_formula(seed, weights, unit):
    df = with_second_outcome(seed, move_rate=0.15)
    df = df.assign(s=uneven(df, seed)).sample(frac=1, random_state=seed)
    vc = nr.twfe(AKM, df, weights=weights).fit().variance_components(target_weights=unit * df.s)
    rows = df[vc.sample.mask]
    fit = DenseFit(rows, SIDES, weights)
    scale = fit.w @ (rows.y - fit.hat @ rows.y) ** 2 / (len(rows) - np.trace(fit.hat))
    for row, pair in PARTS.items():
        matrix = fit.covariance(*pair, rows.s)
        plugin, corrected = (
            rows.y @ matrix @ rows.y,
            fit.corrected(matrix, match_clusters(rows), rows.y),
        )
        expected = plugin, plugin - scale * np.sum(matrix.diagonal() / fit.w), corrected
        np.testing.assert_allclose(vc.table.loc[row], expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Fewer than 15")
@pytest.mark.parametrize(
    "call",
    [
        lambda res, **more: res.variance_components(**more),
        lambda res, **more: res.variance_components(leave_out="worker", **more),
        lambda res, **more: res.between_within(**more),
        lambda res, **more: res.components_by("half", errors="model", **more),
    ],
)
def test_merging_the_stayers_changes_no_figure_and_no_error(call, monkeypatch):
    df = with_second_outcome(1, 300, move_rate=0.1, noise=0.3)
    df = df.assign(s=uneven(df), half=df.firm % 2)
    model, design = nr.twfe(AKM + " + x + fe(year)", df, weights="w"), Refits.design
    merged = call(model.fit(), target_weights="s", controls="partial")
    monkeypatch.setattr(Refits, "design", lambda *a, **k: design(*a, **k | {"merged": False}))
    apart = call(model.fit(), target_weights="s", controls="partial")
    pd.testing.assert_frame_equal(merged.table, apart.table, rtol=1e-9)
    np.testing.assert_allclose(merged.bse, apart.bse, rtol=1e-6)


@pytest.mark.parametrize("column", ["year", "half"])
def test_groups_add_up_under_the_weights_that_they_report(df, column):
    res = nr.twfe(AKM, df.assign(half=df.firm % 2), weights="w").fit()
    found, whole = (
        call(target_weights=uneven(df))
        for call in (lambda **more: res.components_by(column, **more), res.variance_components)
    )
    share = found.counts["weight"] / found.counts["weight"].sum()
    for row in PARTS:
        within = share @ found.table.xs(row, level="component")["leave_out"]
        assert within + found.between.loc[row, "leave_out"] == pytest.approx(whole[row])


def test_a_group_that_one_worker_dominates_is_masked(df, res):
    heavy = df.index == df.query("year == 2002").index[0]
    found = res.components_by("year", target_weights=np.where(heavy, 400, 1))
    text, values = str(found.summary(disclosure=True, digits=4)), found.table["leave_out"]
    assert f"{values[2002, 'var(y)']:.4f}" not in text
    assert f"{values[2001, 'var(y)']:.4f}" in text


def test_node_shocks_take_target_weights(df):
    df = df.assign(s=uneven(df))
    res = nr.network_robust(AKM, df, time="year").fit()
    plain = res.variance_components(weighting="observation")
    ones = res.variance_components(target_weights=np.ones(len(df)))
    pd.testing.assert_frame_equal(ones.table, plain.table)
    pd.testing.assert_series_equal(ones.bse, plain.bse)
    once = res.variance_components(target_weights=1 / df.groupby("firm").y.transform("size"))
    np.testing.assert_allclose(
        once.table.loc["var(firm)"], res.variance_components().table.loc["var(firm)"]
    )

    vc, edges = res.variance_components(target_weights="s"), res.model.edges
    rows, b = df[vc.sample.mask], dense.incidence(edges.iloc[:, 0], edges.iloc[:, 1])
    firms, workers = (pd.get_dummies(rows[side]).to_numpy(float) for side in SIDES[::-1])
    errors = {"firm": firms @ np.linalg.pinv(b)}
    errors["worker"] = -workers @ np.linalg.pinv(workers) @ errors["firm"]
    change, share = edges.iloc[:, -1].to_numpy(), (rows.s / rows.s.sum()).to_numpy()
    scale = np.sum((change - b @ np.linalg.pinv(b) @ change) ** 2) / (len(b) - b.shape[1] + 1)
    centring = np.diag(share) - np.outer(share, share)
    for row, (first, second) in PARTS.items():
        left, right = (rows[side].map(res.effects[side]) for side in (first, second))
        plugin, bias = (
            left @ centring @ right,
            np.trace(errors[first].T @ centring @ errors[second]),
        )
        np.testing.assert_allclose(vc.table.loc[row].iloc[:2], [plugin, plugin - scale * bias])
    with pytest.raises(nr.InputError, match="does not go with target_weights"):
        res.variance_components(weighting="level", target_weights="s")


def test_the_nodes_of_an_edge_count_by_their_target_degrees(df):
    edges = df.assign(origin=df.groupby("worker").firm.shift(), y=df.y.diff()).dropna()
    edges = edges.astype({"origin": int}).query("origin != firm")
    res = nr.network_robust("y ~ edge(origin, firm)", edges).fit()
    found, (name, effects) = res.variance_components(target_weights="s"), *res.effects.items()
    degree = edges.groupby("origin").s.sum() + edges.groupby("firm").s.sum()
    expected = np.cov(effects, aweights=degree[effects.index], ddof=0)
    assert found.table.loc[f"var({name})", "plugin"] == pytest.approx(expected)
    ones = res.variance_components(target_weights=np.ones(len(edges)))
    pd.testing.assert_frame_equal(
        ones.table, res.variance_components(weighting="observation").table
    )


def test_tukey_takes_target_weights_and_keeps_its_mean_partner():
    df = nr.datasets.simulate_panel(800, 10, 4, move_rate=0.4, complementarity=0.4, noise=0.03)
    df["s"], instruments = (
        np.exp(df.worker_effect) * (df.firm != 3),
        {"worker": "schooling", "firm": "size"},
    )
    res = nr.tukey("wage ~ fe(worker) + fe(firm)", df, instruments=instruments).fit()
    ones = res.variance_components(target_weights=np.ones(len(df)))
    pd.testing.assert_frame_equal(ones.table, res.variance_components().table)
    found = res.variance_components(target_weights="s").table["plugin"]
    for row, pair in PARTS.items():
        values = [df[side].map(res.effects_at_mean[side]) for side in pair]
        assert found[row] == pytest.approx(np.cov(values, aweights=df.s, ddof=0)[0, 1])
    assert found["var(y)"] == pytest.approx(np.cov(df.wage, aweights=df.s, ddof=0))


def test_types_take_target_weights(df):
    res = nr.BorovickovaShimer.from_formula(AKM, df).fit()
    ones = res.variance_components(target_weights=np.ones(len(df)))
    pd.testing.assert_frame_equal(ones.table, res.variance_components().table)
    rows = df[res.sample.mask].assign(y=lambda d: d.y - d.y.mean())
    matches = rows.groupby(list(SIDES)).agg(y=("y", "mean"), w=("y", "size"), s=("s", "sum"))
    found = res.variance_components(target_weights="s")
    for side in SIDES:
        squares, means, mass = [], [], matches.groupby(side).s.sum()
        for _, own in matches.groupby(side):
            y, w = np.array(list(permutations(own[["y", "w"]].to_numpy(), 2))).prod(axis=1).T
            squares.append(np.average(y, weights=np.sqrt(w)))
            means.append(np.average(own.y, weights=own.w))
        expected = np.average(squares, weights=mass) - np.average(means, weights=mass) ** 2
        assert found[f"var({side})"] == pytest.approx(expected)


def test_random_effects_follow_weights_that_favour_some_workers():
    df = economies.random_effects(0, 30_000)
    res = nr.CRE.from_formula(AKM, df, time="year", classes=pd.Series(np.arange(400) % 4)).fit()
    ones = res.variance_components(target_weights=np.ones(len(df)))
    pd.testing.assert_frame_equal(ones.table, res.variance_components().table)
    chosen = df[(df.alpha > 4) & (df.firm % 4 > 0)]
    found = res.variance_components(target_weights=df.index.isin(chosen.index))
    assert found["var(worker)"] == pytest.approx(chosen.alpha.var(), rel=0.15)
    assert found["var(firm)"] == pytest.approx(chosen.psi.var(), rel=0.1)
    assert found["var(y)"] == pytest.approx(chosen.y.var(ddof=0))
    assert ones["var(worker)"] > 2 * found["var(worker)"]


def test_a_mixture_follows_weights_that_favour_some_types():
    df, classes = economies.mixture(0, 10_000), pd.Series(np.arange(30) % 3)
    res = nr.GroupedBLM.from_formula(AKM, df, time="year", classes=classes, types=3).fit(starts=2)
    ones = res.variance_components(target_weights=np.ones(len(df)))
    pd.testing.assert_frame_equal(ones.table, res.variance_components().table, rtol=1e-3)
    true = nr.twfe("mean ~ fe(kind) + fe(group)", df).fit().row_effects().iloc[:, :2]
    weights = (1 + 4 * (df.kind == 1)) * (1 + df.year)
    expected = np.cov(true.T, aweights=weights)[[0, 1, 0], [0, 1, 1]]
    found = res.variance_components(target_weights=weights)
    np.testing.assert_allclose(found.table["mixture"].iloc[:3], expected, rtol=0.06)
    assert ones["var(worker)"] > 1.5 * found["var(worker)"]


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize(
    "model", [nr.TWFE, nr.NetworkRobust, nr.Tukey, nr.BorovickovaShimer, nr.CRE, nr.GroupedBLM]
)
def test_every_model_saves_its_target_and_masks_a_narrow_one(df, model, tmp_path):
    more = {"instruments": {"worker": "alpha", "firm": "psi"}} if model is nr.Tukey else {}
    more |= {"classes": 3} if model in (nr.CRE, nr.GroupedBLM) else {}
    res = model.from_formula(AKM, df.assign(one=1e-9 + (df.firm == 1)), time="year", **more).fit()
    wide, narrow = (res.variance_components(target_weights=name) for name in ("s", "one"))
    for found, is_shown in ((wide, True), (narrow, False)):
        text = str(found.summary(disclosure=True, digits=4))
        assert (f"{found.table.loc['var(worker)'].iloc[0]:.4f}" in text) is is_shown
    res.save(tmp_path / "fit")
    loaded = nr.load(tmp_path / "fit").variance_components(target_weights="s")
    pd.testing.assert_frame_equal(loaded.table, wide.table)
    with pytest.raises(nr.InputError, match="zero in every row"):
        res.variance_components(target_weights=0 * df.s)
    with pytest.raises(nr.InputError, match="Look it up in `decompositions`"):
        nr.load(tmp_path / "fit").variance_components(target_weights=df.s)


def test_refitted_samples_that_one_firm_dominates_are_masked(df, res):
    calls = (
        lambda **more: res.rolling_components(4, **more),
        lambda **more: res.attrition([1, 0.8], 2, **more),
    )
    for call in calls:
        for heavy, is_shown in ((1.5, True), (1e4, False)):
            found = call(target_weights=np.where(df.firm == 1, heavy, 1))
            value = found.table.xs("var(worker)", level="component")["leave_out"].iloc[0]
            assert (f"{value:.4f}" in str(found.summary(disclosure=True, digits=4))) is is_shown


def test_weights_that_are_made_of_the_outcome_get_a_warning(df, res):
    means = df.groupby("worker").y.transform("mean")
    cases = [(df.y > 0, "y"), (np.exp(df.y), "y"), (means > 0, "the mean of y by")]
    for weights, what in [*cases, (df.y.rank().between(100, 500, "left"), "y")]:
        with pytest.warns(nr.NetregWarning, match=f"made of {what}"):
            found = res.variance_components(target_weights=weights)
        assert "favour rows for their noise" in " ".join(str(found).split())
    types = nr.BorovickovaShimer.from_formula(AKM, df).fit()
    with pytest.warns(nr.NetregWarning, match="made of y"):
        found = types.variance_components(target_weights=df.y > 0)
    assert "favour rows for their noise" in " ".join(str(found).split())
    res.variance_components(target_weights=1 + (df.worker == df.worker[means.idxmax()]))


def test_a_table_says_which_weights_it_has_and_how_many_rows_count(df, res):
    early, late = (
        res.between_within(target_weights=own) for own in (df.year < 2002, df.year > 2002)
    )
    counted, text = (df.year[early.sample.mask] < 2002).sum(), " ".join(str(early).split())
    assert f"Target weights given by row Observations that count {counted}" in text
    assert "Target weights s " in " ".join(
        str(res.rolling_components(4, target_weights="s")).split()
    )
    both = str(nr.summary_col({"Early": early, "Late": late}))
    assert "weighted as in Early" in both and "weighted as in Late" in both


def test_a_split_by_the_fitted_effects_gets_a_warning_on_a_graph_in_pieces():
    df = nr.datasets.simulate_panel(3000, 500, 3, move_rate=0.2, noise=0.3)
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
    effects = df.firm.map(res.effects["firm"])
    with pytest.warns(nr.NetregWarning, match="made of the fitted effects of firm"):
        res.variance_components(target_weights=effects > effects.median())


def test_weights_on_very_few_get_a_warning(df):
    res = nr.BorovickovaShimer.from_formula(AKM, df).fit()
    one = df.worker == df.worker[res.sample.mask].iloc[0]
    for weights, name in ((df.firm == 1, "firm"), (one, "worker")):
        with pytest.warns(nr.NetregWarning, match=f"rest on about 1 level of {name}"):
            found = res.variance_components(target_weights=weights)
    with pytest.raises(nr.InputError, match="too few workers"):
        found.summary(errors=True)


@pytest.mark.parametrize("dtype", ["bool[pyarrow]", "boolean", "int8[pyarrow]"])
def test_an_indicator_of_any_type_is_a_weight(df, res, dtype):
    found, plain = (
        res.variance_components(target_weights=(df.year > 2001).astype(own))
        for own in (dtype, float)
    )
    pd.testing.assert_frame_equal(found.table, plain.table)


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("algorithm", ["exact", "projection"])
def test_a_single_firm_has_no_correlation(algorithm):
    df, row = nr.datasets.simulate_panel(1500, 20, 4, move_rate=0.3), "corr(worker, firm)"
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
    for firm in range(6):
        vc = res.variance_components(target_weights=df.firm == firm, algorithm=algorithm)
        assert vc.table.loc[row].isna().all() and np.isnan(vc.bse[row])
        assert "effects is NaN" in str(vc.summary())
    for errors in ("model", "simulated"):
        groups = res.components_by(df.firm.clip(upper=6), algorithm=algorithm, errors=errors)
        for found in (groups.table.xs(row, level=1), groups.bse.xs(row, level=1)):
            assert found.iloc[:6].isna().all(axis=None) and found.iloc[6:].notna().all(axis=None)


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("model", [nr.NetworkRobust, nr.Tukey, nr.GroupedBLM])
def test_a_single_firm_has_no_correlation_in_other_models(model):
    df = nr.datasets.simulate_panel(1500, 20, 4, move_rate=0.3)
    res = model.from_formula("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
    for firm in range(4):
        vc = res.variance_components(target_weights=df.firm == firm)
        assert vc.table.loc["corr(worker, firm)"].isna().all()


@pytest.mark.parametrize("share", [1e-40, 1e-60, 1e-200])
def test_stayers_with_a_vanishing_weight_count_as_those_with_none(df, res, share):
    stays = df.groupby("worker").firm.transform("nunique") == 1
    # Each firm keeps one stayer of full weight, so that the others' shares are that small.
    faint = stays & (df.worker != df.worker.where(stays).groupby(df.firm).transform("min"))
    assert faint.sum() > 20
    found, none = (
        res.variance_components(target_weights=np.where(faint, own, 1.0)) for own in (share, 0.0)
    )
    pd.testing.assert_frame_equal(found.table, none.table, rtol=1e-9)
    pd.testing.assert_series_equal(found.bse, none.bse, rtol=1e-6)


def test_weights_made_of_the_outcome_are_found_in_some_of_the_rows(df, res, monkeypatch):
    monkeypatch.setattr(_assumptions, "_EXAMINED_ROWS", len(df) // 2)
    text = str(res.variance_components(target_weights="s"))
    assert "for their noise" not in " ".join(text.split())
    with pytest.warns(nr.NetregWarning, match="made of y"):
        res.variance_components(target_weights=np.exp(df.y))


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("side, fewest", [("worker", 15), ("firm", 2)])
def test_the_warning_about_narrow_weights_ends_at_its_limit(side, fewest):
    df = careers(0, 400, 10, 4, 0.4)
    res, once = nr.twfe(AKM, df).fit(), 1 / df.groupby(side).y.transform("size")
    for levels in (fewest - 1, fewest):
        text = str(res.variance_components(target_weights=once * (df[side] < levels)))
        assert ("weights rest on about" in " ".join(text.split())) is (levels < fewest)


def test_random_weights_give_a_mixture_about_the_errors_of_its_bootstrap():
    df, classes = economies.mixture(0), pd.Series(np.arange(30) % 3)
    res = nr.GroupedBLM.from_formula(AKM, df, time="year", classes=classes, types=3).fit(starts=2)
    ones = res.variance_components(target_weights=np.ones(len(df)))
    # Each has a simulation error of 7%, so this is three times that of their ratio.
    np.testing.assert_allclose(ones.bse[:3], res.variance_components().bse[:3], rtol=0.3)
