"""Each side of each choice between exact and random computation estimates the same figure."""

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.linalg import _algorithm, _solver
from netreg.linalg.direct import _ordering
from netreg.linalg.iterative import _iterative
from netreg.linalg.runtime import _threads
from tests.support.panels import AKM, balanced, edges

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")


@pytest.fixture(scope="module")
def df():
    df = balanced(1500, 60, 4)
    return df.assign(w=np.random.default_rng(0).uniform(1, 3, len(df)))


def calls(monkeypatch, owner, name):
    """A list that grows with each call of the method."""
    made, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: made.append(1) or method(*a, **k))
    return made


def assert_within_simulation_error(drawn, exact):
    gap = (drawn.table["leave_out"] - exact.table["leave_out"]).abs()
    assert drawn.mc_error["var(firm)"] > 0 and (gap <= 4 * drawn.mc_error + 1e-12).all()


def test_auto_inverts_a_core_up_to_its_limit(df, monkeypatch):
    def decomposed(limit):
        monkeypatch.setattr(_algorithm, "MAX_CORE", limit)
        return nr.twfe(AKM, df).fit().variance_components()

    exact, drawn = decomposed(60), decomposed(59)
    assert (exact.algorithm, drawn.algorithm) == ("exact", "projection")
    assert_within_simulation_error(drawn, exact)


def test_auto_takes_draws_for_many_solves_on_a_core_that_it_inverts_for_one(df, monkeypatch):
    monkeypatch.setattr(_algorithm, "MAX_CORE_FOR_MANY_SOLVES", 10)
    res = nr.twfe(AKM, df).fit()
    exact, drawn = res.between_within(algorithm="exact"), res.between_within()
    assert res.variance_components().draws == exact.draws == 0 < drawn.draws
    gap = (drawn.table - exact.table).iloc[:, -1].abs()
    assert gap.max() > 0 and (gap <= 4 * drawn.mc_error + 1e-12).all()


@pytest.mark.parametrize("method", ["cluster", "moments", "shock_robust"])
def test_errors_of_effects_agree_on_both_sides_of_the_limit_on_work(df, method, monkeypatch):
    def table(**options):
        res = nr.twfe(AKM, df, time="year").fit("cluster", {"groups": "worker"})
        return res.effect_table(method=method, **options)["std err"]

    exact = table(algorithm="exact")
    assert method == "shock_robust" or table().equals(exact)
    monkeypatch.setattr(_algorithm, "MAX_WORK", 0)
    assert table(algorithm="exact").equals(exact)
    ratio = table(draws=1000) / exact
    assert 0.005 < ratio.std() < 0.05 and abs(ratio.mean() - 1) < 0.03


def test_exact_node_shocks_take_no_draws_at_any_size(monkeypatch):
    def figures(algorithm):
        res = nr.network_robust("y ~ x + edge(o, d)", edges(0, 60, 600)).fit(algorithm=algorithm)
        errors = res.effect_table()["std err"].mean(), res.variance_components().bse["var(node)"]
        return [res.test_node_shocks().statistic, res.test_equal_effects().statistic, *errors]

    drawn = calls(monkeypatch, _algorithm.Algorithm, "rng")
    expected = figures("auto")
    monkeypatch.setattr(_algorithm, "MAX_WORK", 0)
    assert figures("exact") == expected and not drawn
    np.testing.assert_allclose(figures("auto"), expected, rtol=0.1)
    assert drawn


@pytest.mark.parametrize("formula", [AKM, AKM + " + x + fe(year)"])
def test_cutting_long_vectors_into_pieces_changes_no_bit(df, formula, monkeypatch):
    def figures():
        res = nr.twfe(formula, df.iloc[5:], weights="w").fit()
        vc = res.variance_components(algorithm="projection", draws=64, controls="joint")
        return np.c_[vc.table, vc.mc_error]

    expected = figures()
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(_threads, "LONG", 700)
    np.testing.assert_array_equal(figures(), expected)


def test_a_third_effect_whose_entries_cancel_centres_on_the_exact_figures(monkeypatch):
    df = nr.datasets.simulate_panel(6000, 200, 2, move_rate=0.5, seed=4)
    jobs = np.random.default_rng(0).integers(60, size=len(df))
    df = df.assign(y=df["wage"], job=np.where(df["worker"] % 4 == 0, jobs, df["worker"] % 60))
    res = nr.twfe(AKM + " + fe(job)", df, sample="leave_out").fit()
    exact = res.variance_components(controls="joint", algorithm="exact")
    monkeypatch.setattr(_iterative, "_LARGE_CORE", 0)
    solved = calls(monkeypatch, _iterative.SinglePrecision, "solve")
    drawn = res.variance_components(controls="joint", algorithm="projection")
    core = res._data.layout.absorber.solver.fringe.core
    assert solved and len(core.without_zeros().values) < 0.95 * len(core.values)
    assert_within_simulation_error(drawn, exact)


def test_year_effects_of_a_balanced_panel_have_errors_on_a_large_core(df, monkeypatch):
    """cov(worker, xb) is then zero whatever the effects, and its gradient is rounding error."""

    def errors():
        return nr.twfe(AKM + " + fe(year)", df).fit().variance_components().bse

    expected = errors()
    monkeypatch.setattr(_solver, "SMALL_CORE", 0)
    monkeypatch.setattr(_ordering, "_THINNING_DEGREE", 0)
    pd.testing.assert_series_equal(errors(), expected, rtol=1e-6, atol=1e-12)
