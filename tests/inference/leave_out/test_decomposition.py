import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import netreg as nr
from tests.support import dense
from tests.support.panels import AKM, edges, from_moves, ragged

pytestmark = pytest.mark.filterwarnings("ignore:corr.* is NaN")


def decompose(formula, df, weighted=False, **options):
    """The decomposition, the rows that it used, and their outcome and weights."""
    vc = (
        nr.twfe(formula, df, weights="w" if weighted else None).fit().variance_components(**options)
    )
    kept = df[vc.sample.mask]
    return vc, kept, kept["y"].to_numpy(), kept["w"].to_numpy() if weighted else np.ones(len(kept))


def two_way(df):
    return {name: dense.dummies(df[name]) for name in ("worker", "firm")}


def clusters_of(df, level):
    return dense.match_clusters(df) if level == "match" else np.arange(len(df))


def assert_rows(vc, expected):
    np.testing.assert_allclose(vc.table.loc[expected.index], expected, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(vc.shares.drop("var(y)").sum(), 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("level", ["observation", "match"])
def test_two_way_equals_refitting(seed, weighted, level, either_core):
    vc, df, y, w = decompose(AKM, ragged(seed, firms=9), weighted, leave_out=level)
    x, readers = dense.block_readers(two_way(df))
    assert_rows(
        vc,
        dense.three_estimators(x, y, w, clusters_of(df, level), dense.all_covariances(readers, w)),
    )
    assert vc["var(y)"] == pytest.approx(np.cov(y, aweights=w, ddof=0))
    assert vc["corr(worker, firm)"] == pytest.approx(
        vc["cov(worker, firm)"] / np.sqrt(vc["var(worker)"] * vc["var(firm)"])
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("covariate", [False, True])
def test_worker_level_equals_refitting_the_within_model(weighted, covariate):
    formula = AKM + " + x" * covariate
    vc, df, y, w = decompose(formula, ragged(3), weighted, leave_out="worker", controls="joint")
    workers, firms = two_way(df).values()
    within = (
        np.eye(len(df))
        - workers @ np.linalg.pinv(workers.T @ (workers * w[:, None])) @ workers.T * w
    )
    x, readers = dense.block_readers(
        {"firm": firms} | ({"xb": df[["x"]].to_numpy()} if covariate else {})
    )
    forms = {"var(firm)": dense.covariance_matrix(readers["firm"], readers["firm"], w)}
    expected = dense.three_estimators(within @ x, within @ y, w, df["worker"].to_numpy(), forms)
    assert vc["var(firm)"] == pytest.approx(expected.loc["var(firm)", "leave_out"], rel=1e-8)
    assert vc.table["leave_out"].dropna().index.tolist() == ["var(firm)", "var(y)"]


CONTROLS = {
    "x + z": lambda df: df[["x", "z"]].to_numpy(),
    "fe(occupation)": lambda df: dense.dummies(df["occupation"]),
    "x + fe(occupation)": lambda df: np.c_[df["x"], dense.dummies(df["occupation"])],
}


@pytest.mark.parametrize("controls", CONTROLS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("level", ["observation", "match"])
def test_joint_controls_equal_refitting(controls, weighted, level):
    vc, df, y, w = decompose(
        f"{AKM} + {controls}", ragged(4), weighted, leave_out=level, controls="joint"
    )
    x, readers = dense.block_readers(two_way(df) | {"xb": CONTROLS[controls](df)})
    assert_rows(
        vc,
        dense.three_estimators(x, y, w, clusters_of(df, level), dense.all_covariances(readers, w)),
    )


@pytest.mark.parametrize("controls", CONTROLS)
@pytest.mark.parametrize("weighted", [False, True])
def test_partial_controls_are_subtracted_after_refitting_on_the_pruned_sample(controls, weighted):
    vc, df, y, w = decompose(f"{AKM} + {controls}", ragged(5), weighted)
    full, all_readers = dense.block_readers(two_way(df) | {"xb": CONTROLS[controls](df)})
    beta = dense.wls(full, y, w)
    scale = w @ (y - full @ beta) ** 2 / (len(y) - np.linalg.matrix_rank(full))
    x, readers = dense.block_readers(two_way(df))
    net, forms = y - all_readers["xb"] @ beta, dense.all_covariances(readers, w)
    assert_rows(vc, dense.three_estimators(x, net, w, dense.match_clusters(df), forms, scale))
    for row, form in dense.all_covariances(all_readers, w).items():
        if "xb" in row:
            np.testing.assert_allclose(vc.table.loc[row], beta @ form @ beta)


def test_level_weighting_counts_each_level_once():
    vc, df, y, w = decompose(AKM, ragged(6), True, weighting="level")
    x, readers = dense.block_readers(two_way(df))
    forms = dense.all_covariances(readers, w)
    for name, reader in readers.items():
        levels = np.unique(reader, axis=0)
        forms[f"var({name})"] = dense.covariance_matrix(levels, levels, np.ones(len(levels)))
    assert_rows(vc, dense.three_estimators(x, y, w, dense.match_clusters(df), forms))
    usual = decompose(AKM, ragged(6), True)[0].table
    shared = ["corr(worker, firm)", "var(resid)", "var(y)"]
    np.testing.assert_allclose(vc.table.loc[shared], usual.loc[shared])


def test_one_way_is_equation_4_of_kss():
    vc, df, _, _ = decompose("y ~ fe(worker)", ragged(7))
    groups = df.groupby("worker")["y"].agg(["size", "mean", "var"])
    terms = (
        groups["size"] * (groups["mean"] - df["y"].mean()) ** 2
        - (1 - groups["size"] / len(df)) * groups["var"]
    )
    assert vc["var(worker)"] == pytest.approx(terms.sum() / len(df))
    assert list(vc.table.index) == ["var(worker)", "var(resid)", "var(y)"]
    assert list(vc.sample.dropped) == ["seen once"]


@pytest.mark.parametrize("weighted", [False, True])
def test_random_slopes_equal_refitting_on_groups_of_three_or_more(weighted):
    full = ragged(8)
    vc, df, y, w = decompose("y ~ fe(worker) + fe(worker):z", full, weighted)
    assert df.index.equals(full.index[full.groupby("worker")["y"].transform("size") >= 3])
    d = dense.dummies(df["worker"])
    readers = {"worker": np.c_[d, 0 * d], "worker[z]": np.c_[0 * d, d]}
    x = np.c_[d, d * df[["z"]].to_numpy()]
    assert_rows(
        vc, dense.three_estimators(x, y, w, np.arange(len(y)), dense.all_covariances(readers, w))
    )


def test_two_way_with_a_slope_leaves_out_whole_matches():
    vc, df, y, w = decompose(f"{AKM} + fe(firm):x", ragged(9, workers=70), True)
    blocks = two_way(df) | {"firm[x]": dense.dummies(df["firm"])}
    _, readers = dense.block_readers(blocks)
    x = np.c_[blocks["worker"], blocks["firm"], blocks["firm"] * df[["x"]].to_numpy()]
    assert_rows(
        vc,
        dense.three_estimators(
            x, y, w, dense.match_clusters(df), dense.all_covariances(readers, w)
        ),
    )


@pytest.mark.parametrize("weighting", ["observation", "level"])
def test_an_edge_model_equals_refitting(weighting):
    vc, df, y, w = decompose("y ~ edge(o, d)", edges(0), True, weighting=weighting)
    x = dense.incidence(df["o"], df["d"])
    mass = w @ x**2 if weighting == "observation" else np.ones(x.shape[1])
    form = dense.covariance_matrix(np.eye(len(mass)), np.eye(len(mass)), mass)
    assert_rows(vc, dense.three_estimators(x, y, w, np.arange(len(y)), {"var(node)": form}))


def test_a_row_of_leverage_one_under_joint_controls_is_dropped_and_counted():
    df = ragged(4).assign(once=0.0)
    df.loc[df.groupby("worker")["y"].transform("size").idxmax(), "once"] = 1.0
    vc = decompose(f"{AKM} + once", df, leave_out="observation", controls="joint")[0]
    assert vc.sample.dropped["leverage one"] == 1
    np.testing.assert_allclose(
        vc.table.iloc[:3],
        decompose(AKM, df[df["once"] == 0], leave_out="observation")[0].table.iloc[:3],
    )


@pytest.mark.simulation
def test_only_the_match_level_is_unbiased_under_correlated_heteroskedastic_errors():
    df = nr.datasets.simulate_panel(700, 70, 5, move_rate=0.2, seed=3)
    df = df[nr.twfe("wage ~ fe(worker) + fe(firm)", df, sample="leave_out").sample.mask].copy()
    match, rng = df.groupby(["worker", "firm"]).ngroup(), np.random.default_rng(0)
    spread = 0.9 / np.sqrt(df["size"].clip(lower=2))
    errors = []
    for _ in range(250):
        noise = spread * (rng.normal(size=match.max() + 1)[match] + 0.5 * rng.normal(size=len(df)))
        res = nr.twfe(AKM, df.assign(y=df["worker_effect"] + df["firm_effect"] + noise)).fit()
        by_row = res.variance_components(leave_out="observation")["var(firm)"]
        errors.append(
            [by_row, *res.variance_components().table.loc["var(firm)"]]
            - df["firm_effect"].var(ddof=0)
        )
    z = np.mean(errors, axis=0) / np.std(errors, axis=0) * np.sqrt(len(errors))
    assert abs(z[-1]) < 3
    assert z[:-1].min() > 8


@given(
    seed=st.integers(0, 50),
    shift=st.floats(-1e4, 1e4),
    scale=st.sampled_from([1e-3, -2.0, 1e5]),
    level=st.sampled_from(["observation", "match", "worker"]),
    controls=st.sampled_from(["partial", "joint"]),
)
def test_order_ids_level_and_units_do_not_matter(seed, shift, scale, level, controls):
    df, rng = ragged(seed, workers=60), np.random.default_rng(seed)
    other = df.sample(frac=1, random_state=seed).assign(
        y=lambda d: scale * (d["y"] + shift),
        worker=lambda d: [f"w{i}" for i in rng.permutation(60)[d["worker"]]],
        firm=lambda d: -(10**15) * d["firm"],
        w=lambda d: 7 * d["w"],
    )
    first, second = (
        decompose(f"{AKM} + x", d, True, leave_out=level, controls=controls)[0] for d in (df, other)
    )
    units = np.where(first.table.index.str.startswith("corr"), 1, scale**2)[:, None]
    np.testing.assert_allclose(second.table / units, first.table, rtol=1e-6, atol=1e-9)


def test_a_negative_variance_is_reported_as_it_is_with_a_note():
    rng = np.random.default_rng(3)
    res = nr.twfe(
        AKM, ragged(1).assign(y=lambda d: d["worker"] % 5 + rng.normal(size=len(d)))
    ).fit()
    with pytest.warns(nr.NetregWarning, match="variance is not positive"):
        vc = res.variance_components()
    assert vc["var(firm)"] < 0
    assert "not clipped" in " ".join(str(vc).split())


@pytest.mark.parametrize(
    "df, message",
    [
        (
            pd.DataFrame({"worker": [1, 1, 2, 2], "firm": [1, 1, 2, 2], "y": [1, 2, 3, 5]}),
            "No worker is seen with more",
        ),
        (from_moves([0, 1, 2], [1, 2, 3]), "leave_out sample is empty.*Use more periods"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model has no residual")
def test_a_graph_with_nothing_to_leave_out_says_what_to_do(df, message):
    with pytest.raises(nr.InputError, match=message):
        nr.twfe(AKM, df).fit().variance_components()


@pytest.mark.parametrize(
    "options",
    [
        {"leave_out": "obs"},
        {"algorithm": "jla"},
        {"draws": 0},
        {"seed": None},
        {"rtol": 0},
        {"weighting": 1},
        {"controls": "x"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(nr.InputError, match=next(iter(options))):
        nr.twfe(AKM, ragged(0)).fit().variance_components(**options)
