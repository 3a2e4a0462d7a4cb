from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import netreg as nr
from netreg.design.selection._selection import matches_of, mobility_of
from netreg.graph._paths import disjoint_paths
from tests.support.panels import AKM, from_moves, ragged


@pytest.mark.parametrize("seed", range(12))
def test_paths_are_disjoint_and_as_many_as_menger_allows(seed):
    data = nr.twfe(AKM, ragged(seed, workers=90, firms=40), sample="connected")._rows.data
    graph = mobility_of(data, matches_of(data))
    at = np.flatnonzero(graph.mover[1:] == graph.mover[:-1])
    paths, matches = (
        disjoint_paths(graph, graph.mover[at], graph.firm[at], graph.firm[at + 1]),
        set(zip(graph.mover.tolist(), graph.firm.tolist())),
    )
    flow = nx.DiGraph([arc for m, f in matches for arc in ((f, ("in", m)), (("out", m), f))])
    for link, (own, start, stop) in enumerate(
        np.c_[graph.mover[at], graph.firm[at], graph.firm[at + 1]].tolist()
    ):
        flow.add_edges_from(
            (("in", m), ("out", m), {"capacity": int(m != own)}) for m in range(graph.n_movers)
        )
        steps = paths.link == link
        assert len(set(paths.number[steps])) == min(2, nx.maximum_flow_value(flow, start, stop))
        assert len({own, *paths.mover[steps]}) == steps.sum() + 1
        for number in set(paths.number[steps]):
            mover, origin, target = (
                part[steps & (paths.number == number)]
                for part in (paths.mover, paths.start, paths.stop)
            )
            assert [start, *target] == [*origin, stop]
            assert {*zip(mover, origin), *zip(mover, target)} <= matches


def test_a_shortest_path_that_blocks_both_others_is_rerouted():
    ends = np.array(
        [(0, 3), (0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (5, 3), (0, 6), (6, 7), (7, 2)]
    )
    data = nr.twfe(AKM, from_moves(*ends.T))._rows.data
    paths = disjoint_paths(
        mobility_of(data, matches_of(data)), np.array([0]), np.array([0]), np.array([3])
    )
    assert sorted(paths.mover) == [1, 3, 4, 5, 6, 7, 8, 9]


def cuts(df, removed):
    graph = nx.Graph((w, -1 - f) for w, f in zip(df["worker"], df["firm"]))
    graph.remove_nodes_from(removed)
    return not nx.is_connected(graph)


@pytest.mark.parametrize("seed", range(6))
def test_the_leave_two_out_sample_follows_its_definition(seed):
    full = df = ragged(seed, workers=75, firms=20, longest=5)
    while True:
        df = df[nr.twfe(AKM, df, sample="leave_out").sample.mask]
        movers = df.groupby("worker")["firm"].nunique().loc[lambda n: n > 1].index
        weak = {worker for pair in combinations(movers, 2) if cuts(df, pair) for worker in pair}
        if not weak:
            break
        df = df[~df["worker"].isin(weak)]
    sample = nr.twfe(AKM, full, sample="leave_two_out").sample
    np.testing.assert_array_equal(sample.mask, full.index.isin(df.index))
    assert sample.nobs + sum(sample.dropped.values()) == len(full)
