from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.graph._cycles import find_cycle, pack_four_cycles
from tests.support.panels import from_moves, ragged


def pairs_of(df):
    return (
        df[["worker", "firm"]]
        .drop_duplicates()
        .sort_values(["worker", "firm"])
        .to_numpy(np.int32)
        .T.copy()
    )


def four_cycles(worker, firm):
    firms = pd.Series(firm).groupby(worker).agg(set)
    return [
        (i, k, *js)
        for i, k in combinations(firms.index, 2)
        for js in combinations(firms[i] & firms[k], 2)
    ]


@pytest.mark.parametrize("seed", range(10))
def test_the_packing_is_of_disjoint_cycles_and_leaves_none(seed):
    worker, firm = pairs_of(ragged(seed, workers=70, firms=7, longest=9))
    cycles = pack_four_cycles(worker, firm, seed)
    assert len(np.unique(cycles)) == cycles.size > 0
    np.testing.assert_array_equal(worker[cycles[:, [0, 2]]], worker[cycles[:, [1, 3]]])
    np.testing.assert_array_equal(firm[cycles[:, :2]], firm[cycles[:, 2:]])
    assert four_cycles(np.delete(worker, cycles), np.delete(firm, cycles)) == []


@pytest.mark.parametrize("firms", [5, 40, 150])
def test_with_two_firms_a_mover_the_packing_is_the_maximum(firms):
    ends = np.sort(np.random.default_rng(0).integers(firms, size=(2, 900)), axis=0)
    movers = pd.DataFrame(ends.T).loc[ends[0] != ends[1]].value_counts()
    assert len(pack_four_cycles(*pairs_of(from_moves(*ends)), 0)) == (movers // 2).sum()


def test_a_complete_table_is_packed_whole():
    assert len(pack_four_cycles(*np.divmod(np.arange(40 * 26, dtype=np.int32), 26), 3)) == 20 * 13


@pytest.mark.parametrize("seed", range(5))
def test_a_found_cycle_is_one(seed):
    worker, firm = pairs_of(from_moves(*np.random.default_rng(seed).integers(40, size=(2, 45))))
    edges = find_cycle(worker, firm)
    assert set(pd.Series(np.r_[worker[edges], -1 - firm[edges]]).value_counts()) == {2}
    assert (
        (worker[edges] == np.roll(worker[edges], 1)) | (firm[edges] == np.roll(firm[edges], 1))
    ).all()


def snowball(df, seed):
    firms = {seed}
    while True:
        workers = set(df["worker"][df["firm"].isin(firms)])
        links = df[df["worker"].isin(workers)].groupby("firm")["worker"].nunique()
        if not set(links.index[links >= 2]) - firms:
            return len(firms), len(workers)
        firms |= set(links.index[links >= 2])


@pytest.mark.parametrize(
    "seed, workers, firms", [(s, 25 + 5 * s, f) for s in range(6) for f in (3, 18)]
)
def test_identification_follows_the_definitions(seed, workers, firms):
    df = ragged(seed, workers, firms)
    graph = nx.Graph(zip(df["worker"], -1 - df["firm"]))
    distance = dict(nx.all_pairs_shortest_path_length(graph, cutoff=2))
    counts = [
        max(map(len, nx.connected_components(graph))),
        len({node for i, k, a, b in four_cycles(*pairs_of(df)) for node in (i, k, -1 - a, -1 - b)}),
        sum(max(snowball(df, firm) for firm in df["firm"].unique())),
        sum(all(v in distance[u] for v in graph if (v < 0) == (u < 0)) for u in graph),
    ]
    table = nr.Network.from_formula("fe(worker) + fe(firm)", df).identification()
    np.testing.assert_allclose(table["share"], np.array(counts) / len(graph))
    assert table["met"].tolist() == [
        counts[0] == len(graph),
        counts[1] > 0,
        counts[2] == len(graph),
        counts[3] == len(graph),
    ]


def test_a_ring_is_leave_one_out_connected_but_fails_the_snowball():
    model = nr.twfe(
        "y ~ fe(worker) + fe(firm)",
        from_moves(np.arange(6), (np.arange(6) + 1) % 6),
        sample="leave_out",
    )
    assert model.sample.dropped == {}
    assert model.network.identification()["met"].tolist() == [True, False, False, False]
