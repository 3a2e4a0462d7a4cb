import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import netreg as nr
from netreg.models.network_robust import _model
from tests.replication import moments
from tests.support import dense
from tests.support.panels import AKM, edges, from_moves, ragged

EDGE = "y ~ edge(o, d)"
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*cannot be trusted", "ignore:corr.* is NaN", "ignore:The outcome changes"
)


class Textbook:
    """Sakamoto (2025) and the moments estimator, in his notation."""

    def __init__(self, df, weighted=False, covariate=False, ratio=1.0, noise=None):
        root = np.sqrt(df[["w"]].to_numpy()) if weighted else np.ones((len(df), 1))
        self.b = b = dense.incidence(df["o"], df["d"]) * root
        self.f, self.d, eye = abs(b), (b**2).sum(axis=0), np.eye(len(df))
        self.g = ratio * np.maximum(b, 0) + np.maximum(-b, 0)
        x = df[["x"] * covariate].to_numpy() * root
        m_x = eye - x @ np.linalg.pinv(x) if covariate else eye
        centre = np.eye(len(self.d)) - self.d / self.d.sum()
        self.h = centre @ np.linalg.pinv(m_x @ b, 1e-11) @ m_x
        self.m = eye - np.c_[b, x] @ np.linalg.pinv(np.c_[b, x], 1e-11)
        self.alpha, self.e = self.h @ (df["y"] * root[:, 0]), self.m @ (df["y"] * root[:, 0])
        self.c = np.diag(self.f.T @ (eye - b @ np.linalg.pinv(b, 1e-11)) @ self.f) / self.d
        self.tau = (
            2 / (1 + ratio) * (self.f.T @ self.e / self.d)[self.c > 0.2] / self.c[self.c > 0.2]
        )
        self.loading = (b * self.g).sum(axis=0) / self.d
        self.df_resid = np.trace(self.m)
        self.noise = eye if noise is None else noise
        filters = [eye, self.f / self.d @ self.f.T]
        expected = [
            [np.trace(q @ self.m @ v @ self.m) for v in (self.g @ self.g.T, self.noise)]
            for q in filters
        ]
        self.scales = np.maximum(
            np.linalg.solve(expected, [self.e @ q @ self.e for q in filters]), 0
        )
        self.pieces = [self.h @ v @ self.h.T for v in (self.g @ self.g.T, self.noise, eye)]
        self.covariance = self.scales[0] * self.pieces[0] + self.scales[1] * self.pieces[1]

    def biases(self, a, ratio=1.0):
        shock, noise, white = (np.sum(a * piece) for piece in self.pieces)
        tau2, sigma2 = np.mean(self.tau**2), np.mean(self.e**2)
        leftover = max(0, sigma2 - (1 + ratio**2) * tau2)
        return np.array(
            [
                0,
                self.e @ self.e / self.df_resid * white,
                tau2 * shock,
                tau2 * shock + leftover * white,
                self.scales @ [shock, noise],
            ]
        )


@pytest.mark.parametrize(
    "weighted, covariate, ratio", [(0, 0, 1.0), (1, 0, 1.0), (1, 1, 1.0), (0, 1, -0.4)]
)
def test_an_edge_list_equals_the_textbook(weighted, covariate, ratio, either_core):
    df = edges(0, 25, 110)
    book = Textbook(df, weighted, covariate, ratio)
    res = nr.network_robust(EDGE + " + x" * covariate, df, weights="w" if weighted else None).fit(
        shock_ratio=ratio
    )
    np.testing.assert_allclose(res.effects["node"], book.alpha)
    np.testing.assert_allclose(res.tau, book.tau)
    ordered = np.sort(book.tau)
    quantiles = ordered[np.ceil(np.array([0.05, 0.95]) * len(ordered)).astype(int) - 1]
    expected = np.sort(book.alpha[:, None] - book.loading[:, None] * quantiles, axis=1)
    np.testing.assert_allclose(res.conf_int(0.1, method="residual_tau"), expected)
    np.testing.assert_allclose(res.error_variances, book.scales)
    half = stats.norm.ppf(0.975) * np.sqrt(np.diag(book.covariance))
    np.testing.assert_allclose(
        res.conf_int(method="moments"), np.c_[book.alpha - half, book.alpha + half]
    )
    weights = np.eye(25)[:3] - np.eye(25)[3]
    gap = weights @ book.alpha - 0.1
    assert res.test_effects(weights, 0.1, method="moments").statistic == pytest.approx(
        gap @ np.linalg.solve(weights @ book.covariance @ weights.T, gap)
    )
    for weighting, mass in (("level", np.ones(25)), ("observation", book.d)):
        a, vc = (
            dense.covariance_matrix(np.eye(25), np.eye(25), mass),
            res.variance_components(weighting=weighting),
        )
        np.testing.assert_allclose(
            vc.table.loc["var(node)"][:-1], book.alpha @ a @ book.alpha - book.biases(a, ratio)
        )
        np.testing.assert_allclose(vc.shares.drop("var(y)").sum(), 1)


@pytest.mark.filterwarnings("ignore:.*effect is NaN")
def test_corrected_and_alternative_effects_equal_the_textbook():
    df = edges(1, 15, 120).query("o != 3 and d != 7")
    book, res = Textbook(df), nr.network_robust(EDGE, df).fit()
    expected = book.alpha[book.c > 0.2] - book.loading[book.c > 0.2] * book.tau
    np.testing.assert_allclose(res.corrected_effects.dropna(), expected)
    assert res.corrected_effects[[3, 7]].isna().all()
    two_way = np.delete(book.f, [3, 7], axis=1)
    alternative = np.linalg.lstsq(np.c_[book.b, two_way], df["y"], rcond=None)[0][:15]
    np.testing.assert_allclose(
        res.alternative_effects, alternative - np.average(alternative, weights=book.d)
    )


def test_spells_become_edges_across_gaps_and_returns():
    df = pd.DataFrame(
        [
            (1, "a", 2000, 1.0),
            (1, "a", 2003, 3.0),
            (1, "b", 2004, 5.0),
            (1, "a", 2009, 4.0),
            (2, "b", 2001, 0.0),
        ]
        + [
            (2, "c", 2002, 7.0),
            (3, "c", 2000, 1.0),
            (3, "c", 2001, 1.0),
            (4, "x", 2000, 0.0),
            (4, "z", 2001, 1.0),
        ],
        columns=["worker", "firm", "year", "y"],
    )
    model = nr.network_robust(AKM, df[::-1], time="year")
    assert model.edges.sort_index().values.tolist() == [
        ["a", "b", 1, 3.0],
        ["b", "a", 1, -1.0],
        ["b", "c", 2, 7.0],
    ]
    assert model.sample.dropped == {"stayer": 2, "not connected": 2}
    with pytest.warns(nr.NetregWarning, match="No time was given"):
        pd.testing.assert_frame_equal(nr.network_robust(AKM, df).edges, model.edges.sort_index())
    assert (
        nr.network_robust(
            AKM,
            pd.concat([df, df.assign(worker=-df["worker"]).query("firm < 'c'")]),
            time="year",
            min_movers=2,
        ).nobs
        == 4
    )
    with pytest.raises(
        nr.InputError, match="more than one firm at one time in 1 case, such as worker 2"
    ):
        nr.network_robust(AKM, df.replace({2002: 2001}), time="year")


def test_a_panel_equals_the_textbook_with_appendix_d():
    df = ragged(2, workers=150, firms=14)
    res = nr.network_robust(AKM, df, time="year").fit()
    moves = res.model.edges.rename(columns={"origin": "o", "destination": "d", "outcome": "y"})
    rank = df.loc[moves.index].groupby("worker")["year"].rank().to_numpy()
    follows = (moves[["mover"]].to_numpy() == moves["mover"].to_numpy()) & (
        abs(rank - rank[:, None]) == 1
    )
    book = Textbook(moves, noise=np.eye(len(moves)) - 0.5 * follows)
    np.testing.assert_allclose(
        res.effect_table(method="moments")["std err"] ** 2, np.diag(book.covariance)
    )
    workers, firms = dense.dummies(df["worker"]), dense.dummies(df["firm"])
    phi = np.linalg.pinv(workers) @ (df["y"] - firms @ book.alpha)
    np.testing.assert_allclose(res.effects["worker"], phi)
    np.testing.assert_allclose(res.predict(df), workers @ phi + firms @ book.alpha)
    a = dense.covariance_matrix(-workers @ np.linalg.pinv(workers) @ firms, firms, np.ones(len(df)))
    plugin = np.cov(workers @ phi, firms @ book.alpha, ddof=0)[0, 1]
    np.testing.assert_allclose(
        res.variance_components().table.loc["cov(worker, firm)"][:-1], plugin - book.biases(a)
    )


def test_twfe_answers_through_the_mover_network_in_its_own_normalization():
    df = edges(2, 30, 200)
    panel = from_moves(df["o"], df["d"]).assign(y=np.c_[0 * df["y"], df["y"]].ravel())
    robust = nr.network_robust(EDGE, df).fit()
    for method in ("residual_tau", "moments", "shock_robust"):  # without stayers, they agree
        np.testing.assert_allclose(
            nr.twfe(AKM, panel, time="year").fit().conf_int(method=method),
            robust.conf_int(method=method),
        )
    stayers = pd.DataFrame(
        {
            "worker": np.arange(500, 560) // 2,
            "firm": [0] * 58 + [99] * 2,
            "year": [0, 1] * 30,
            "y": 1.0,
        }
    )
    res = nr.twfe(AKM, pd.concat([panel, stayers]), time="year").fit()
    with pytest.warns(nr.NetregWarning, match="1 level .* no other level"):
        middle = res.conf_int(method="moments").mean(axis=1)
    np.testing.assert_allclose(middle, res.effects["firm"].mask(middle.index == 99))


def simulate(df, rng, truth, shock_sd=1.0, ratio=1.0):
    shock = shock_sd * rng.normal(size=len(truth))
    noise = shock[df["o"]] + ratio * shock[df["d"]] + rng.normal(size=len(df))
    return df.assign(y=truth[df["d"]] - truth[df["o"]] + noise)


def unbalanced(nodes, m):
    rng = np.random.default_rng(0)
    pull = rng.uniform(0.05, 0.95, nodes)
    df = pd.DataFrame(
        {
            "o": rng.choice(nodes, m, p=(1 - pull) / sum(1 - pull)),
            "d": rng.choice(nodes, m, p=pull / sum(pull)),
        }
    )
    return df.query("o != d")


@pytest.mark.simulation
def test_residual_tau_covers_where_it_is_trusted_and_its_test_has_size_and_power():
    df, rng, covered, pvalues = unbalanced(100, 6000), np.random.default_rng(1), [], []
    for _ in range(120):
        res = nr.network_robust(EDGE, simulate(df, rng, np.zeros(100))).fit()
        bounds, nodes = res.conf_int(method="residual_tau"), res.reliability
        covered.append(pd.DataFrame({"hit": bounds.prod(axis=1) < 0, "trusted": nodes["trusted"]}))
        chosen = nodes["imbalance"].abs().nlargest(6).index
        false = res.test_effects([{node: 1} for node in chosen], 2.0, method="residual_tau")
        pvalues.append([res.test_equal_effects(chosen, method="residual_tau").pvalue, false.pvalue])
    coverage = pd.concat(covered).groupby("trusted")["hit"].mean()
    assert coverage[False] < 0.8 < 0.92 < coverage[True] < 0.97
    size, power = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert size < 0.11 and power > 0.9
    with pytest.warns(
        nr.NetregWarning, match=f"For {(~nodes['trusted']).sum()} levels .* cannot be trusted"
    ):
        res.conf_int(method="residual_tau")


@pytest.mark.simulation
def test_the_ratio_of_asymmetric_shocks_is_recovered():
    df, rng = unbalanced(200, 16_000), np.random.default_rng(2)
    ratios = [
        nr.network_robust(EDGE, simulate(df, rng, np.zeros(200), ratio=2))
        .fit(shock_ratio="estimate")
        .shock_ratio
        for _ in range(8)
    ]
    assert np.mean(ratios) == pytest.approx(2, abs=0.25)


@pytest.mark.simulation
def test_errors_of_covariates_allow_for_shared_nodes():
    df, rng, hits = unbalanced(150, 2500), np.random.default_rng(3), []
    trait = rng.normal(size=150)
    df = df.assign(x=trait[df["o"]] + trait[df["d"]] + rng.normal(size=len(df)))
    for _ in range(300):
        model = nr.network_robust(EDGE + " + x", simulate(df, rng, np.zeros(150)))
        hits.append([model.fit(kind).pvalues["x"] > 0.05 for kind in ("dyadic", "HC1")])
    dyadic, independent = np.mean(hits, axis=0)
    assert independent < 0.6 < 0.91 < dyadic < 0.98
    res, b = model.fit(), dense.incidence(df["o"], df["d"])
    within = df["x"] - b @ np.linalg.lstsq(b, df["x"], rcond=None)[0]
    score = (within * res.resid).to_numpy()
    expected = (
        score
        @ (abs(b) @ abs(b).T > 0)
        @ score
        / (within @ within) ** 2
        * 150
        / 149
        * len(df)
        / res.df_resid
    )
    assert res.bse["x"] ** 2 == pytest.approx(expected)


@pytest.mark.simulation
def test_projection_is_unbiased_and_states_its_error():
    res = nr.network_robust(EDGE + " + x", edges(3, 60, 400)).fit()
    runs = [
        res.variance_components(algorithm="projection", draws=128, seed=seed) for seed in range(40)
    ]
    errors = np.array([run["var(node)"] for run in runs]) - res.variance_components()["var(node)"]
    assert abs(errors.mean()) < 3 * errors.std() / 40**0.5
    assert errors.std() == pytest.approx(
        np.mean([run.mc_error["var(node)"] for run in runs]), rel=0.3
    )


@given(
    seed=st.integers(0, 100),
    scale=st.sampled_from([0.01, 30.0]),
    algorithm=st.sampled_from(["exact", "projection"]),
)
def test_row_order_level_and_units_do_not_matter(seed, scale, algorithm):
    df = ragged(seed, workers=120, firms=10)
    other = df.sample(frac=1, random_state=seed).assign(
        y=scale * (df["y"] + 100), firm=3 * df["firm"] - 50
    )
    first, second = (
        nr.network_robust(AKM, d, time="year").fit(algorithm=algorithm, draws=64)
        for d in (df, other)
    )
    for method in ("moments", "residual_tau", "shock_robust"):
        np.testing.assert_allclose(
            second.conf_int(method=method) / scale, first.conf_int(method=method), atol=1e-7
        )


def test_self_loops_are_counted():
    df = edges(0)
    assert nr.network_robust(EDGE, pd.concat([df, df[:3].assign(d=df["o"])])).sample.dropped == {
        "self-loop": 3
    }


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: nr.network_robust(EDGE, edges(0).assign(d=lambda d: d["d"] + 100)),
            "No node has both an inflow and an outflow",
        ),
        (lambda: nr.network_robust(EDGE + " + fe(o)", edges(0)), r"C\(year\)"),
        (lambda: nr.network_robust(EDGE, edges(0), min_movers=99), "Lower min_movers"),
        (lambda: nr.network_robust(EDGE, edges(0)).fit(shock_ratio=-1), "other than -1"),
        (lambda: nr.network_robust(EDGE, edges(0)).fit(threshold=0.999).tau, "Lower the threshold"),
        (
            lambda: nr.network_robust(EDGE, edges(0, 12, 12)).fit().conf_int(method="moments"),
            "too few cycles",
        ),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(nr.InputError, match=message):
        call()


@pytest.mark.simulation
def test_moments_cover_in_each_imbalance_group_on_a_thin_panel(two_periods):
    res = nr.network_robust(AKM, two_periods, time="year").fit()
    for _, figures in moments.study(res, ["normal shocks", "no shocks"], 300):
        assert all(0.93 <= coverage <= 0.97 for coverage in figures[:3])


@pytest.mark.simulation
def test_pair_shocks_are_told_from_the_other_errors():
    df, rng, found = unbalanced(40, 2500), np.random.default_rng(4), []
    pair = df[["o", "d"]].min(axis=1) * 40 + df[["o", "d"]].max(axis=1)
    for _ in range(12):
        drawn = simulate(df, rng, np.zeros(40)).assign(
            y=lambda d: d["y"] + 2 * rng.normal(size=1600)[pair]
        )
        found.append(nr.network_robust(EDGE, drawn).fit(pair_shocks=True).error_variances)
    np.testing.assert_allclose(np.mean(found, axis=0), [1, 1, 4], rtol=0.2)


def test_workers_and_residuals_are_net_of_the_covariates():
    df = ragged(2, workers=150, firms=14)
    res = nr.network_robust(AKM + " + x", df, time="year").fit()
    net = df["y"] - res.params["x"] * df["x"] - df["firm"].map(res.effects["firm"])
    np.testing.assert_allclose(res.effects["worker"], net.groupby(df["worker"]).mean())
    resid = net - df["worker"].map(res.effects["worker"])
    assert res.variance_components().table.loc["var(resid)", "plugin"] == pytest.approx(
        np.var(resid)
    )


def test_a_contrast_of_one_node_has_the_interval_of_that_node():
    df = simulate(unbalanced(300, 9000), np.random.default_rng(0), np.zeros(300))
    res = nr.network_robust(EDGE, df).fit(algorithm="projection", draws=128)
    node = res.reliability["imbalance"].abs().idxmax()
    found = res.contrast({node: 1}, 0.4, method="residual_tau")[["lower", "upper"]].iloc[0]
    expected = res.conf_int(0.4, method="residual_tau").loc[node]
    np.testing.assert_allclose(found, expected, atol=0.04 * np.ptp(expected))


def test_balances_by_projection_lie_within_their_stated_error():
    model = nr.network_robust(EDGE, edges(0, 200, 700))
    exact, rough = (model.fit(algorithm=name).network.nodes for name in ("exact", "projection"))
    z = (rough["balance"] - exact["balance"]) / rough["balance_mc_error"]
    assert 0.87 < z[rough["balance_mc_error"] > 1e-9].std() < 1.15


def test_further_terms_are_dummies_up_to_a_limit(monkeypatch):
    df = nr.datasets.simulate_panel(1500, 30, 4, move_rate=0.3)
    formula = "wage ~ fe(worker) + fe(firm) + {}(year)"
    monkeypatch.setattr(_model, "_MAX_DUMMIES", 4)
    absorbed, written = (
        nr.NetworkRobust.from_formula(formula.format(how), df, time="year").fit()
        for how in ("fe", "C")
    )
    np.testing.assert_allclose(absorbed.effects["firm"], written.effects["firm"], atol=1e-8)
    monkeypatch.setattr(_model, "_MAX_DUMMIES", 3)
    with pytest.raises(nr.InputError, match="of up to 3 levels"):
        nr.NetworkRobust.from_formula(formula.format("fe"), df, time="year")
