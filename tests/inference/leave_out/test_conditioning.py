"""Graphs so weakly connected that rounding, or a solver's tolerance, could show in the answer."""

from itertools import combinations

import numpy as np
import pytest

import netreg as nr
from tests.support.panels import AKM, from_moves


@pytest.mark.filterwarnings("ignore:corr.* is NaN")
def test_a_long_ring_equals_its_closed_form():
    """Two movers on each link. Every one of them has the same leverage and the same Bᵢᵢ."""
    n = 100_000
    origin, name = np.arange(2 * n) // 2, np.random.default_rng(0).permutation(n)
    df = from_moves(name[origin], name[(origin + 1) % n], noise=0.1)
    change = np.diff(df["y"].to_numpy().reshape(n, 2, 2))[..., 0]
    step = change.mean(axis=1) - change.mean()
    variances = change * (change - step[:, None]) / (1 - (1 - 1 / n) / 2)
    expected = np.cumsum(step).var() - variances.mean() / 2 * (n * n - 1) / (12 * n)
    vc = nr.twfe(AKM, df).fit().variance_components(algorithm="exact")
    assert vc["var(firm)"] == pytest.approx(expected, abs=1e-5)


def bridged(weight):
    """Three cliques of 70 firms in a row, with three movers of this weight between neighbours."""
    pairs = np.array(list(combinations(range(70), 2)))
    links = [(70 * k + i, 70 * (k + 1) + i) for k in range(2) for i in range(3)]
    df = from_moves(*np.concatenate([links, *(pairs + 70 * k for k in range(3))]).T, noise=0.1)
    return nr.twfe(AKM, df, weights=np.where(np.arange(len(df)) < 12, weight, 1.0)).fit()


@pytest.mark.parametrize("algorithm", ["exact", "projection"])
def test_light_bridges_give_the_limit_of_heavier_ones(algorithm):
    limit = bridged(1e-2).variance_components(algorithm="exact")["var(firm)"]
    vc = bridged(1e-4).variance_components(algorithm=algorithm)
    assert vc["var(firm)"] == pytest.approx(limit, abs=1e-5)
    assert vc.mc_error["var(firm)"] < 1e-5


@pytest.mark.parametrize("algorithm", ["exact", "projection"])
def test_bridges_too_light_for_double_precision_get_a_warning(algorithm):
    with pytest.warns(nr.NetregWarning, match="rows of very little weight"):
        bridged(1e-6).variance_components(algorithm=algorithm)
