from itertools import combinations

import numpy as np
import pytest

import netreg as nr
from netreg.inference.leave_out import _estimates
from netreg.linalg import _algorithm, _solver
from netreg.linalg.iterative import _slow_modes
from tests.benchmarks import designs
from tests.support.panels import AKM, from_moves

WAGE = "wage ~ fe(worker) + fe(firm)"


def assert_honest(res, seeds=100, **options):
    """Over many seeds, the spread is the stated error and the mean is the exact value."""
    exact = res.variance_components(algorithm="exact", **options).table
    runs = [
        res.variance_components(algorithm="projection", seed=s, **options) for s in range(seeds)
    ]
    rows = exact.index[np.min([run.mc_error for run in runs], axis=0) > 1e-12]
    errors = np.array([(run.table - exact).loc[rows].iloc[:, 1:] for run in runs])
    stated = np.sqrt(np.mean([run.mc_error[rows] ** 2 for run in runs], axis=0))
    assert len(rows) > 0
    assert (
        np.abs(np.log(errors[..., -1].std(axis=0, ddof=1) / stated)) < 3 / np.sqrt(2 * seeds)
    ).all()
    assert (np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0) / np.sqrt(seeds) + 1e-12).all()


@pytest.mark.simulation
def test_mc_error_is_honest_on_a_thin_two_period_panel(two_periods):
    assert_honest(nr.twfe(AKM, two_periods, sample="leave_out").fit(), seeds=30)


@pytest.mark.parametrize(
    "more, options",
    [
        ("", {"leave_out": "observation", "weighting": "level"}),
        ("", {"leave_out": "worker"}),
        (" + I(age**2)", {"controls": "joint"}),
        (" + I(age**2) + fe(year)", {"controls": "joint", "leave_out": "observation"}),
    ],
)
@pytest.mark.simulation
def test_mc_error_is_honest_for_other_designs(panel, more, options):
    res = nr.twfe(WAGE + more, panel, weights=1 + panel["age"] % 3, sample="leave_out").fit()
    assert_honest(res, draws=64, **options)


@pytest.mark.filterwarnings("ignore:corr.* is NaN")
def test_leverages_near_one_inside_the_core_stay_right():
    """A ring of cliques: each link between cliques has leverage above 0.95."""
    pairs = np.array(list(combinations(range(16), 2)))
    inner = np.concatenate([pairs + 16 * k for k in range(30)])
    ends = np.r_[inner, np.c_[16 * np.arange(30), (16 * np.arange(30) + 17) % 480]]
    assert_honest(nr.twfe(AKM, from_moves(*ends.T, noise=0.02)).fit(), seeds=30, draws=64)


@pytest.fixture(scope="module")
def schools():
    """A ring of thirty schools, with weak links between neighbours."""
    return designs.schools(30, 20, 4_000).rename(columns={"y": "wage"})


@pytest.mark.simulation
def test_bottlenecks_add_little_error(schools, monkeypatch):
    def error():
        res = nr.twfe(WAGE, schools).fit()
        return res.variance_components(algorithm="projection").mc_error["var(firm)"]

    assert_honest(nr.twfe(WAGE, schools).fit(), draws=64)
    ours = error()
    monkeypatch.setattr(_slow_modes, "_SLOW", 0)
    assert ours < error() / 3


@pytest.mark.parametrize("data", ["panel", "schools"])
def test_draws_depend_on_the_seed_but_not_on_row_order_or_threads(data, request, monkeypatch):
    def run(df, seed, threads):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        return nr.twfe(WAGE, df).fit().variance_components(algorithm="projection", seed=seed).table

    panel = request.getfixturevalue(data)
    first = run(panel, 1, 1)
    np.testing.assert_array_equal(run(panel, 1, 3), first)
    np.testing.assert_allclose(run(panel.sample(frac=1, random_state=0), 1, 2), first, rtol=1e-9)
    assert not np.allclose(run(panel, 2, 2), first, rtol=1e-7, atol=0)


def test_rtol_draws_until_the_precision_is_reached(panel, monkeypatch):
    res = nr.twfe(WAGE, panel).fit()
    loose, tight = (res.variance_components(algorithm="projection", rtol=r) for r in (0.1, 1e-4))
    assert loose.draws < tight.draws
    assert tight.mc_error["var(firm)"] <= 1e-4 * tight["var(firm)"]
    assert tight["var(firm)"] == pytest.approx(res.variance_components()["var(firm)"], rel=4e-4)
    monkeypatch.setattr(_estimates, "MAX_DRAWS", 300)
    with pytest.warns(nr.NetregWarning, match="short of rtol"):
        res.variance_components(algorithm="projection", rtol=1e-9)


def test_auto_turns_to_projection_when_the_core_is_large(panel, monkeypatch):
    assert nr.twfe(WAGE, panel).fit().variance_components().algorithm == "exact"
    monkeypatch.setattr(_algorithm, "MAX_CORE", 10)
    assert nr.twfe(WAGE, panel).fit().variance_components().algorithm == "projection"


@pytest.mark.parametrize("sample", ["leave_out", "all"])
def test_later_calls_share_the_factorizations_of_the_panel_and_of_the_rows(sample, monkeypatch):
    res = nr.twfe(WAGE, nr.datasets.simulate_panel(), sample=sample).fit()
    assert (res.variance_components().nobs < res.nobs) == (sample == "all")
    if sample == "all":  # or the rows' factorization is that of the fit
        res.variance_components(leave_out="observation")
    monkeypatch.setattr(_solver, "Elimination", None)
    assert res.variance_components(algorithm="projection")["var(firm)"] > 0
    assert res.variance_components(leave_out="observation", algorithm="projection")["var(firm)"] > 0
