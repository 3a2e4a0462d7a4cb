from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import netreg as nr
from tests.support import dense
from tests.support.panels import edges, ragged


def network_of(pairs):
    return nr.Network.from_formula("edge(o, d)", pd.DataFrame(list(pairs), columns=["o", "d"]))


def assert_matches_laplacian(network, laplacian):
    d = np.diag(laplacian)
    a, n, star = np.diag(d) - laplacian, len(d), dense.star_inverse(laplacian)
    lambda2 = np.linalg.eigvalsh(laplacian / np.sqrt(np.outer(d, d)))[1]
    h_i, h = d / (a**2 @ (1 / d)), n / np.sum(1 / d)
    expected = {
        "degree": d,
        "h": h_i,
        "H": d / h_i / ((a > 1e-12) @ (1 / d / h_i)),
        "variance": np.diag(star),
        "ratio": d * np.diag(star),
        "lower": 1 / d - 2 / d.sum(),
        "upper": (1 + 1 / (lambda2 * h_i)) / d - 2 / d.sum(),
    }
    np.testing.assert_allclose(network.nodes[list(expected)], pd.DataFrame(expected), atol=1e-9)
    ours = [network.lambda2, network.h, network.H, network.mean_variance]
    np.testing.assert_allclose(
        ours, [lambda2, h, n / h / np.sum(1 / d / h_i), np.trace(star) / (n - 1)]
    )
    np.testing.assert_allclose(
        network.mean_zero_bounds()["variance"], np.diag(np.linalg.pinv(laplacian, 1e-11))
    )
    difference = network.difference(network.levels[0], network.levels[-1])["variance"].item()
    assert difference == pytest.approx(star[0, 0] + star[-1, -1] - 2 * star[0, -1])


@pytest.mark.parametrize("nodes", [12, 260])
def test_an_edge_list_equals_dense(nodes, either_core):
    df = edges(0, nodes, 6 * nodes)
    network, root = (
        nr.twfe("y ~ x + edge(o, d)", df, weights="w").fit().network,
        np.sqrt(df[["w"]].to_numpy()),
    )
    b = dense.incidence(df["o"], df["d"]) * root
    assert_matches_laplacian(network, b.T @ b)
    f, d = abs(b), (b**2).sum(axis=0)
    residual = np.eye(len(b)) - b @ np.linalg.pinv(b)
    balance, lambda_f = np.diag(f.T @ residual @ f) / d, np.linalg.eigvalsh(f.T @ f)[-1]
    convergence = lambda_f / (d * network.lambda2 * network.nodes["h"])
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(
        df.groupby(["o", "d"])["w"].sum().reset_index().itertuples(index=False)
    )
    expected = {
        "in_degree": (b**2 * (b > 0)).sum(axis=0),
        "imbalance": (b * f).sum(axis=0) / d,
        "balance": balance,
        "convergence": convergence,
        "pagerank": pd.Series(nx.pagerank(graph, tol=1e-14, max_iter=999)),
    }
    np.testing.assert_allclose(network.nodes[list(expected)], pd.DataFrame(expected), atol=1e-8)
    x = df["x"].to_numpy() * root[:, 0]
    np.testing.assert_allclose(
        [network.lambda_f, network.eta, network.H_n, network.rho],
        [lambda_f, np.mean(1 / d[balance > 0.2]), convergence.mean(), x @ residual @ x / (x @ x)],
    )


def test_two_way_data_gives_both_projections_and_the_bipartite_graph():
    df = ragged(1, workers=60)
    network = nr.Network.from_formula("x + z + fe(worker) + fe(firm)", df, weights="w")
    root = np.sqrt(df[["w"]].to_numpy())
    workers, firms, x = (
        dense.dummies(df["worker"]) * root,
        dense.dummies(df["firm"]) * root,
        df[["x", "z"]].to_numpy() * root,
    )

    def net_of(a, b):
        return b - a @ np.linalg.lstsq(a, b, rcond=None)[0]

    assert_matches_laplacian(network, firms.T @ net_of(workers, firms))
    assert_matches_laplacian(network.projection("worker"), workers.T @ net_of(firms, workers))
    both = np.c_[workers, -firms]
    assert_matches_laplacian(network.bipartite(), both.T @ both)
    assert network.rho == pytest.approx(
        linalg.eigvalsh(x.T @ net_of(both, x), x.T @ net_of(workers, x))[0]
    )


@pytest.mark.parametrize("dimension", [4, 8])
def test_the_hypercube_has_its_closed_form(dimension):
    network = network_of(
        (i, i ^ 1 << k) for i in range(2**dimension) for k in range(dimension) if i >> k & 1
    )
    assert network.lambda2 == pytest.approx(2 / dimension)
    np.testing.assert_allclose(network.nodes[["degree", "h", "H"]], dimension)
    np.testing.assert_allclose(network.nodes["upper"], (1.5 - 2 / 2**dimension) / dimension)


def test_the_star_has_its_closed_form():
    network = network_of((0, i) for i in range(1, 9))
    assert (network.lambda2, network.lambda_f) == pytest.approx((1, 9))
    np.testing.assert_allclose(network.nodes[["degree", "h"]], [[8, 1]] + [[1, 8]] * 8)
    np.testing.assert_allclose(network.difference(1, 2), 2)  # equation (S.1)


def test_the_complete_graph_needs_the_corrected_upper_bound():
    node = network_of(combinations(range(10), 2)).nodes.loc[0]
    assert node["upper"] + 2 / 90 - 2 / 45 < node["variance"] <= node["upper"]


@given(seed=st.integers(0, 10_000), extra=st.integers(3, 60), unit=st.sampled_from([0.01, 1, 50]))
def test_every_bound_holds_on_random_weighted_graphs(seed, extra, unit):
    df = edges(seed, 9, 9 + extra).assign(
        w=lambda d: unit * d["w"] ** 2, z=lambda d: d["d"] - d["o"] + 0.2 * d["x"] ** 2
    )
    network = nr.Network.from_formula("x + z + edge(o, d)", df, weights="w")
    first, second = np.triu_indices(9, 1)
    mean_zero, nodes = network.mean_zero_bounds(), network.nodes
    for table in (nodes, mean_zero, network.difference(first, second)):
        assert (table["variance"].between(table["lower"] - 1e-9, table["upper"] + 1e-9)).all()
    assert (mean_zero["variance"] <= mean_zero["global_upper"]).all()

    root = np.sqrt(df[["w"]].to_numpy())
    b, x = dense.incidence(df["o"], df["d"]) * root, df[["x", "z"]].to_numpy() * root
    star = dense.star_inverse(b.T @ b)
    moved = star @ b.T @ x
    added = np.diag(moved @ np.linalg.inv(x.T @ (x - b @ moved)) @ moved.T)
    assert (added <= nodes["covariate_bound"]).all()
    assert (((star @ b.T @ abs(b)) ** 2).sum(axis=1) <= nodes["shock_bound"]).all()

    sides = (np.arange(1, 2**9 - 1)[:, None] >> np.arange(9) & 1) * 1.0
    volume = sides @ nodes["degree"].to_numpy()
    cheeger = np.min(
        ((sides @ b.T) ** 2).sum(axis=1) / np.minimum(volume, nodes["degree"].sum() - volume)
    )
    low, high = network.cheeger_bounds
    assert low <= cheeger + 1e-12 <= network.bottleneck.conductance + 2e-12 <= high + 3e-12


def test_the_bottleneck_of_a_barbell_is_its_bridge():
    cut = network_of(
        [*combinations(range(5), 2), *combinations(range(5, 12), 2), (0, 5)]
    ).bottleneck
    assert (cut.nodes.tolist(), cut.weight, cut.conductance) == (list(range(5)), 1, 1 / 21)


def test_a_disconnected_graph_is_measured_on_its_largest_component():
    small, large = list(combinations(range(3), 2)), list(combinations(range(3, 9), 2))
    network = network_of(small + large)
    assert network.components["nodes"].tolist() == [6, 3]
    assert network.lambda2 == pytest.approx(6 / 5)
    np.testing.assert_allclose(network.nodes["variance"], [2 / 9] * 3 + [5 / 36] * 6)
    with pytest.raises(nr.InputError, match="one component"):
        network.difference(0, 8)


def test_random_variances_and_balances_lie_within_their_stated_errors():
    network = nr.Network.from_formula("edge(o, d)", edges(1, 300, 3000))
    exact, rough = network.nodes, network.using(algorithm="projection", draws=400).nodes
    for name, error in (("variance", "mc_error"), ("balance", "balance_mc_error")):
        z = ((rough[name] - exact[name]) / rough[error]).dropna()
        assert 0.85 < z.std() < 1.25
        assert abs(z.mean()) < 0.3


def test_the_verdict_follows_the_graph():
    def text(network):
        return " ".join(str(network.summary()).split())

    assert "The graph is well connected" in text(network_of(combinations(range(30), 2)))
    ring = text(network_of((i, (i + 1) % 400) for i in range(400)))
    assert "The graph is weakly connected" in ring
    assert all(f"{k}0%" in ring for k in range(1, 10))


def test_one_set_of_effects_has_no_network():
    with pytest.raises(nr.InputError, match="no network"):
        _ = nr.twfe("y ~ fe(firm)", ragged(0)).fit().network
