"""Sorkin's values, and the types of Borovičková and Shimer."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import netreg as nr
from netreg.inference.grouped import _flows
from netreg.inference.grouped._careers import jackknife
from netreg.linalg import _algorithm
from tests.support import economies
from tests.support.panels import AKM, EXAMPLE, example, from_moves, ragged

MOVES = "fe(worker) + fe(firm)"


@pytest.mark.skipif(not EXAMPLE.exists(), reason="needs the example data")
def test_the_reference_values_of_pytwoway():
    res = nr.Sorkin.from_formula(MOVES, example(), time="year").fit()
    values = res.effects["firm"]
    assert (len(values), res.n_moves, values.idxmax()) == (702, 2602, 7165)
    found = [values.mean(), values.std(ddof=0), values[20], values.max()]
    np.testing.assert_allclose(
        found, [-7.83340099, 1.89306836, -9.63890422, -3.25387426], atol=1e-6
    )
    res = nr.BorovickovaShimer.from_formula(AKM, example()).fit()
    assert (res.n_matches, *map(len, res.effects.values())) == (13_220, 6_610, 1_800)
    found = res.variance_components().table["types"][:3]
    np.testing.assert_allclose(found, [0.0554294718, 0.0268293611, 0.0169207590], atol=1e-9)


def dense_values(moves, weight):
    flows = pd.crosstab(moves["firm"], moves["next"], weight, aggfunc="sum").fillna(0).to_numpy()
    x = linalg.null_space(np.diag(flows.sum(axis=1)) - flows.T)[:, 0]
    return np.log(x / x.sum())


@pytest.mark.parametrize("direct", [True, False])
def test_values_and_errors_match_a_dense_solution_and_its_derivatives(monkeypatch, direct):
    if not direct:
        monkeypatch.setattr(_algorithm, "MAX_WORK", 0)
    df = ragged(0).sort_values(["worker", "year"]).assign(w=lambda d: 1 + d["worker"] % 3)
    res = nr.Sorkin.from_formula(MOVES, df, time="year", weights="w").fit()
    assert res.algorithm == ("exact" if direct else "projection")
    assert ("300 random draws" in " ".join(str(res.summary()).split())) != direct
    table = res.effect_table()
    moves = df.assign(next=df.groupby("worker")["firm"].shift(-1)).dropna().query("firm != next")
    values = dense_values(moves, moves["w"])
    nudged = [
        dense_values(moves, moves["w"] * (1 + 1e-6 * (moves["worker"] == i)))
        for i in set(moves["worker"])
    ]
    np.testing.assert_allclose(table["effect"], values, atol=1e-9)
    errors = np.linalg.norm(nudged - values, axis=0) / 1e-6
    np.testing.assert_allclose(table["std err"], errors, rtol=1e-4 if direct else 0.12)


def test_the_user_chooses_how_the_errors_of_values_are_computed(monkeypatch):
    model = nr.Sorkin.from_formula(MOVES, ragged(0, 200, 20), time="year")
    expected = model.fit().effect_table()
    drawn = model.fit(algorithm="projection", draws=40).effect_table()
    assert 0.01 < (drawn["std err"] / expected["std err"]).std() < 2 * 80**-0.5
    monkeypatch.setattr(_algorithm, "MAX_WORK", 0)
    pd.testing.assert_frame_equal(model.fit(algorithm="exact").effect_table(), expected)
    monkeypatch.setattr(_flows, "_MAX_ITERATIONS", 1)  # so that the same draws are factorized
    pd.testing.assert_frame_equal(model.fit(draws=40).effect_table(), drawn, rtol=1e-5)


@pytest.mark.parametrize(("workers", "error"), [(100, 1e-12), (101, 0.03), (5000, 0.21)])
def test_the_jackknife_of_a_mean_is_its_standard_error_with_or_without_groups(workers, error):
    y = np.random.default_rng(0).normal(size=workers)
    table = pd.DataFrame({"worker": np.arange(workers), "y": y})
    found = jackknife(table, lambda rows: {"mean": rows["y"].mean()}, 0)
    assert found["mean"] == pytest.approx(y.std(ddof=1) / workers**0.5, rel=error)


def test_a_long_ring_falls_back_on_a_factorization():
    n = 3000
    df = from_moves(np.r_[np.arange(n), 0], np.r_[(np.arange(n) + 1) % n, 1])
    x = np.exp(nr.Sorkin.from_formula(MOVES, df, time="year").fit().effects["firm"])
    np.testing.assert_allclose(x / x[1], np.r_[0.5, np.ones(n - 1)])


def test_intervals_cover_the_values_behind_the_choices():
    df = economies.flows(0)
    res = nr.Sorkin.from_formula(MOVES, df, time="year").fit()
    truth, bounds = df.groupby("firm")["value"].first(), res.conf_int(term="firm")
    assert truth.between(bounds["lower"], bounds["upper"]).mean() >= 0.9
    assert res.effects["firm"].corr(truth) > 0.93 and res.plot_effects().has_data()


def test_data_with_no_cycle_get_a_clear_message():
    df = from_moves([0, 1, 0], [1, 2, 3])
    with pytest.raises(nr.InputError, match="no strongly connected set"):
        nr.Sorkin.from_formula(MOVES, df, time="year").fit()
    with pytest.raises(nr.InputError, match="No set of matches"):
        nr.BorovickovaShimer.from_formula(AKM, df).fit()


def test_weighted_types_match_sums_over_pairs():
    df = ragged(0)
    res = nr.BorovickovaShimer.from_formula(AKM, df, weights="w").fit()
    rows = df[res.sample.mask].assign(
        y=lambda d: d["w"] * (d["y"] - np.average(d["y"], weights=d["w"]))
    )
    matches = rows.groupby(["worker", "firm"])[["y", "w"]].sum().eval("y = y / w")
    expected, others = [], []
    for side in ("worker", "firm"):
        total = 0
        for _, own in matches.groupby(side):
            y, w = np.moveaxis(np.array(list(permutations(own.to_numpy(), 2))).prod(axis=1), 1, 0)
            total += own["w"].sum() * np.average(y, weights=np.sqrt(w))
        expected.append(total / matches["w"].sum())
        sums = matches.eval("y = y * w").groupby(side).transform("sum") - matches.eval("y = y * w")
        others.append(sums["y"] / sums["w"])
    expected.append(np.average(others[0] * others[1], weights=matches["w"]))
    vc = res.variance_components()
    np.testing.assert_allclose(vc.table["types"][:3], expected)
    assert "not AKM" in " ".join(str(vc).split()) and (vc.bse[:3] > 0).all()
