"""leave_out="cluster"."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from tests.support.dense_forms import DenseFit
from tests.support.departures import AKM, by, careers, classrooms

PAIRS = {"var(worker)": ("worker",) * 2, "var(firm)": ("firm",) * 2}
PAIRS["cov(worker, firm)"] = ("worker", "firm")


def ragged(seed=0):
    rng, df = np.random.default_rng(seed), careers(seed, 90, 5, 6, 0.3)
    df = df[(rng.random(len(df)) < 0.8) | (df.year % 5 == 0)].reset_index(drop=True)
    df["w"], df["x"] = rng.uniform(0.5, 2, len(df)), rng.normal(size=len(df))
    df["cell"] = df.groupby(["firm", "year"]).ngroup()
    df["pair"] = df.groupby([df.worker, df.year // 2]).ngroup()
    return df.assign(y=df.y + 0.1 * by(rng, df.cell) + 0.2 * df.x)


@pytest.mark.parametrize("groups", ["cell", "pair", "year"])
@pytest.mark.parametrize("controls", [None, "joint", "partial"])
def test_two_way_clusters_equal_the_dense_formula(groups, controls):
    df = ragged()
    res = nr.twfe(AKM + " + x" * bool(controls), df, weights="w").fit()
    vc = res.variance_components(leave_out="cluster", groups=groups, controls=controls or "auto")
    rows = df[vc.sample.mask]
    y = rows.y
    if controls == "partial":
        y = y - rows.x * nr.twfe(AKM + " + x", rows, weights="w").fit().params["x"]
    dense = DenseFit(rows, ["worker", "firm"], "w", ["x"] * (controls == "joint"))
    for row, pair in PAIRS.items():
        assert vc[row] == pytest.approx(dense.corrected(dense.covariance(*pair), rows[groups], y))
    assert (vc.bse[list(PAIRS)] > 0).all()


def test_classrooms_give_the_estimate_on_their_means():
    df = classrooms(0)
    means = df.groupby(["teacher", "room"]).y.agg(y="mean", n="size").reset_index()
    right = nr.twfe("y ~ fe(teacher)", means, weights="n").fit().variance_components()
    res = nr.twfe("y ~ fe(teacher)", df).fit("cluster", {"groups": "room"})
    found = res.variance_components(leave_out="cluster")
    assert found["var(teacher)"] == pytest.approx(right["var(teacher)"])
    assert found.bse["var(teacher)"] == pytest.approx(right.bse["var(teacher)"], rel=0.1)
    assert found["var(y)"] == pytest.approx(df.y.var(ddof=0))
    plain = res.variance_components(leave_out="observation").table
    pd.testing.assert_frame_equal(found.table.iloc[:, :2], plain.iloc[:, :2])
    with pytest.warns(nr.NetregWarning, match="leave_out='cluster'"):
        res.variance_components()


def test_clusters_of_edges_equal_the_dense_formula():
    rng = np.random.default_rng(1)
    a, b = rng.integers(6, size=(2, 300))
    df = pd.DataFrame({"a": a, "b": b, "t": rng.integers(4, size=300)}).query("a != b")
    df["y"] = 0.2 * (df.b - df.a) + rng.normal(size=len(df))
    df["y"] -= df.y.mean()
    res = nr.twfe("y ~ 0 + edge(a, b)", df).fit()
    x = np.eye(6)[df.b] - np.eye(6)[df.a]
    dense, share = DenseFit(df, ["a"]), np.abs(x).sum(axis=0) / (2 * len(df))
    dense.hat, effects = x @ np.linalg.pinv(x), np.linalg.pinv(x)
    matrix = effects.T @ (np.diag(share) - np.outer(share, share)) @ effects
    for columns in (["a", "b", "t"], ["a", "t"]):
        vc = res.variance_components(leave_out="cluster", groups=":".join(columns))
        expected = dense.corrected(matrix, df.groupby(columns).ngroup(), df.y)
        assert vc.table["leave_out"].iloc[0] == pytest.approx(expected)
        assert vc.bse.iloc[0] > 0


@pytest.mark.parametrize(
    "level, groups", [("match", "worker:firm"), ("worker", "worker"), ("observation", "row")]
)
def test_the_ids_of_the_three_levels_give_those_levels(level, groups):
    df = ragged().assign(row=lambda d: d.index)
    res = nr.twfe(AKM, df, weights="w").fit()
    own = res.variance_components(leave_out=level)
    found = res.variance_components(leave_out="cluster", groups=groups)
    pd.testing.assert_frame_equal(found.table, own.table)
    pd.testing.assert_series_equal(found.bse, own.bse)


def test_movers_who_lie_within_a_cluster_leave_with_it():
    df = ragged().assign(family=lambda d: d.worker // 2)
    res = nr.twfe(AKM, df).fit()
    vc = res.variance_components(leave_out="cluster", groups="family")
    rows = df[vc.sample.mask]
    x = pd.get_dummies(rows.firm).astype(float)
    x = (x - x.groupby(rows.worker).transform("mean")).to_numpy()
    y = rows.y - rows.groupby("worker").y.transform("mean")
    dense, share = DenseFit(rows, ["firm"]), rows.firm.value_counts(normalize=True).sort_index()
    effects = np.linalg.pinv(x, 1e-10)
    dense.hat, matrix = x @ effects, effects.T @ (np.diag(share) - np.outer(share, share)) @ effects
    assert vc["var(firm)"] == pytest.approx(dense.corrected(matrix, rows.family, y))
    assert np.isnan(vc["var(worker)"]) and list(vc.bse.index) == ["var(firm)"]
    with pytest.raises(nr.InputError, match="leave with their rows"):
        res.effect_table(term="worker", leave_out="cluster", groups="family")


def test_clusters_that_cannot_be_left_out_are_counted_or_refused():
    df = classrooms(2, 40)
    df = df[(df.teacher > 0) | (df.room == 0)]
    res = nr.twfe("y ~ fe(teacher)", df).fit()
    vc = res.variance_components(leave_out="cluster", groups="room")
    assert vc.sample.dropped["cluster cannot be left out"] == (df.room == 0).sum()
    with pytest.raises(nr.InputError, match="holds all the rows"):
        res.variance_components(leave_out="cluster", groups=df.teacher // 2)
    with pytest.raises(nr.InputError, match="needs groups="):
        res.variance_components(leave_out="cluster")
    with pytest.raises(nr.InputError, match="Add leave_out='cluster'"):
        res.variance_components(groups="room")


def test_only_crossed_clusters_need_the_exact_inverse():
    res = nr.twfe(AKM, ragged()).fit()
    with pytest.raises(nr.InputError, match="exact inverse"):
        res.variance_components(leave_out="cluster", groups="cell", algorithm="projection")
    exact, drawn = (
        res.variance_components(leave_out="cluster", groups="pair", algorithm=name, draws=800)
        for name in ("exact", "projection")
    )
    assert abs(exact["var(firm)"] - drawn["var(firm)"]) < 4 * drawn.mc_error["var(firm)"] + 1e-9


def test_every_call_that_leaves_out_takes_clusters():
    df = classrooms(3, 60).assign(z=lambda d: d.teacher % 3, half=lambda d: d.room % 2)
    res, options = nr.twfe("y ~ fe(teacher)", df).fit(), {"leave_out": "cluster", "groups": "room"}
    assert (
        res.effect_table(**options)["std err"].mean() > 1.2 * res.effect_table()["std err"].mean()
    )
    assert (res.project("teacher", "z", **options).bse > res.project("teacher", "z").bse).all()
    centring = np.eye(60) / 60 - 1 / 60**2
    whole = res.variance_components(weighting="level", **options)["var(teacher)"]
    assert res.quadratic_form(centring, **options)["theta"] == pytest.approx(whole)
    assert res.shrink(**options).table["effect"].std() < res.shrink().table["effect"].std()
    assert np.isfinite(res.components_by("z", **options).bse.xs("var(teacher)", level=1)).all()
    other = classrooms(4, 60).assign(room=lambda d: d.room + 1000)
    found = nr.compare_effects(res, nr.twfe("y ~ fe(teacher)", other).fit(), **options)
    assert found.table.iloc[0, 1] == pytest.approx(whole, rel=0.3)
    with pytest.raises(nr.InputError, match="share .* clusters"):
        nr.compare_effects(res, nr.twfe("y ~ fe(teacher)", classrooms(4, 60)).fit(), **options)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.sampled_from(["cell", "pair"]))
def test_order_labels_and_units_do_not_matter(seed, groups):
    df = ragged()
    other = df.sample(frac=1, random_state=seed).assign(y=lambda d: 3 * d.y + 5)
    other[groups] = "c" + (-other[groups]).astype(str)
    first, second = (
        nr.twfe(AKM, own).fit().variance_components(leave_out="cluster", groups=groups)
        for own in (df, other)
    )
    assert second["var(firm)"] == pytest.approx(9 * first["var(firm)"])
    assert second.bse["var(firm)"] == pytest.approx(9 * first.bse["var(firm)"])
