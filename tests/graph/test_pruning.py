import networkx as nx
import numpy as np
import pandas as pd
import pytest

import netreg as nr
from tests.support.panels import AKM, from_moves, ragged
from tests.support.partitions import spread_out


def graph_of(df):
    return nx.Graph([(("w", w), ("f", f)) for w, f in zip(df["worker"], df["firm"])])


def components(df):
    return [
        df[df["firm"].isin([n for side, n in c if side == "f"])]
        for c in nx.connected_components(graph_of(df))
    ]


def largest(df):
    return max(
        components(df), key=lambda part: (part["firm"].nunique(), len(part), -part["firm"].min())
    )


def leave_one_out(df):
    while cuts := [node for side, node in nx.articulation_points(graph_of(df)) if side == "w"]:
        df = df[~df["worker"].isin(cuts)]
    df = largest(df)
    return df[df.groupby("worker")["firm"].transform("size") > 1]


@pytest.mark.parametrize("seed", range(25))
def test_samples_follow_their_definitions(seed):
    df = ragged(seed, workers=110, firms=30, islands=1 + seed % 2, longest=4)
    for sample, expected in (("connected", largest(df)), ("leave_out", leave_one_out(df))):
        record = nr.twfe(AKM, df, sample=sample).sample
        np.testing.assert_array_equal(record.mask, df.index.isin(expected.index))
        assert sum(record.dropped.values()) == len(df) - len(expected)


def test_a_chain_of_a_million_firms_needs_no_recursion():
    link = np.r_[np.repeat(np.arange(999_999), 2), 999_999]  # the last link has one mover
    model = nr.twfe(AKM, from_moves(link, link + 1), sample="leave_out")
    assert len(model.design.levels["firm"]) == 1_000_000
    assert model.sample.dropped == {"not leave-one-out connected": 2}


def test_a_set_that_unravels_one_firm_at_a_time_is_pruned_to_its_core():
    n = 50_000  # worker i links firms i, i + 1 and the hub, firm n + 1
    firms = np.c_[np.arange(n), np.arange(1, n + 1), np.full(n, n + 1)].ravel()
    df = pd.DataFrame({"worker": np.r_[np.repeat(np.arange(n), 3), -1, -1, -2, -2]})
    df = df.assign(firm=np.r_[firms, [n + 1, n + 2] * 2], y=1.0)
    assert nr.twfe(AKM, df, sample="leave_out").nobs == 4


def test_an_edge_list_loses_its_bridges_and_counts_its_self_loops():
    df = pd.DataFrame({"o": [0, 1, 2, 2, 4, 7], "d": [1, 2, 0, 3, 4, 8], "y": 1.0})
    sample = nr.twfe("y ~ edge(o, d)", df, sample="leave_out").sample
    assert sample.dropped == {"self-loop": 1, "not connected": 1, "not leave-one-out connected": 1}
    assert sample.mask.tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("sample", ["leave_out", "leave_two_out"])
@pytest.mark.parametrize("table", [lambda df: df, spread_out])
def test_the_set_is_the_largest_that_survives_pruning(sample, table):
    chain, small = np.arange(10, 20), np.tile([0, 1], 4)
    df = from_moves(np.r_[chain, small], np.r_[chain + 1, small + 1])
    model = nr.twfe(AKM, table(df), sample=sample)
    assert (model.nobs, model.sample.dropped) == (16, {"not connected": 20})


@pytest.mark.parametrize("table", [lambda df: df, spread_out])
def test_an_empty_set_says_whether_swapping_the_terms_would_help(table):
    """Each student also rates a lecturer whom nobody else has."""
    df = pd.DataFrame(
        {"worker": np.repeat(range(4), 3), "firm": [0, 1, 5, 0, 1, 6, 0, 1, 7, 0, 1, 8]}
    )
    df = df.assign(y=np.sin(df.index))
    with pytest.raises(nr.InputError, match=r"swapped, as fe\(firm\) \+ fe\(worker\)"):
        nr.twfe(AKM, table(df), sample="leave_out")
    assert nr.twfe("y ~ fe(firm) + fe(worker)", df, sample="leave_out").nobs == 8
    with pytest.raises(nr.InputError, match="Use more periods"):
        nr.twfe(AKM, table(from_moves([0, 1], [1, 2])), sample="leave_out")
