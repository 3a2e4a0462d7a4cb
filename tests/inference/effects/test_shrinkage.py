"""Shrunken effects, their intervals and their ranks."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import netreg as nr
from netreg.inference.effects import _shrinkage
from netreg.inference.effects._robust_intervals import robust_critical_values
from tests.support import dense
from tests.support.panels import AKM, balanced, edges, ragged


@pytest.fixture
def known_noise(monkeypatch):
    """Each unit of weight has the variance 0.25."""
    monkeypatch.setattr(_shrinkage, "_precisions", lambda sampling: sampling.design.weights / 0.25)


@pytest.mark.parametrize("term", ["firm", "worker"])
@pytest.mark.parametrize("more", [[], ["x", "occupation"]])
@pytest.mark.filterwarnings("ignore:The shrunken effects")
def test_the_posterior_matches_a_dense_one(known_noise, term, more):
    df = ragged(0, workers=60)
    formula = AKM + " + x + fe(occupation)" * bool(more)
    res = nr.twfe(formula, df, weights="w").fit()
    found = res.shrink(term, "z", prior_variance=0.3, controls="joint").table
    y, w, other = df["y"].to_numpy(), df["w"].to_numpy(), {"firm": "worker", "worker": "firm"}[term]
    own, rest = dense.dummies(df[term]), [dense.dummies(df[n]) for n in [other, *more[1:]]]
    x, n = np.hstack([own, *rest, df[more[:1]]]), own.shape[1]
    z = np.column_stack([np.ones(n), (w * df["z"].to_numpy()) @ own / (w @ own)])
    precision = x.T @ (x * w[:, None]) / 0.25
    precision[:n, :n] += (np.eye(n) - z @ np.linalg.pinv(z)) / 0.3
    covariance, reader = np.linalg.pinv(precision, 1e-11, hermitian=True), np.eye(n, x.shape[1])
    if term == "firm":
        reader[:, :n] -= w @ own / w.sum()
    else:
        reader[:, n : x.shape[1] - len(more[:1])] += w @ np.hstack(rest) / w.sum()
    np.testing.assert_allclose(
        found["effect"], reader @ covariance @ x.T @ (w * y) / 0.25, atol=1e-8
    )
    np.testing.assert_allclose(found["std err"] ** 2, np.diag(reader @ covariance @ reader.T))
    np.testing.assert_allclose(found["raw"], res.effects[term])


def test_the_prior_variance_is_the_leave_out_one_around_the_regression():
    df = ragged(1, workers=70)
    df = df[nr.twfe(AKM, df, sample="leave_out").sample.mask].assign(size=lambda d: d["firm"] ** 2)
    x = np.hstack([dense.dummies(df["firm"]), dense.dummies(df["worker"])])
    z, form = np.column_stack([np.ones(6), np.arange(6) ** 2]), np.zeros((x.shape[1],) * 2)
    form[:6, :6] = (np.eye(6) - z @ np.linalg.pinv(z)) / 4
    y, w, clusters = df["y"].to_numpy(), df["w"].to_numpy(), dense.match_clusters(df)
    expected = dense.three_estimators(x, y, w, clusters, {"": form}).loc["", "leave_out"]
    found = nr.twfe(AKM, df, weights="w").fit().shrink("firm", "size")
    assert found.prior_variance == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "df"), [("y ~ fe(firm)", ragged(0)), ("y ~ edge(o, d)", edges(0))]
)
def test_a_wide_prior_leaves_the_effects_of_one_term_alone(formula, df):
    found = nr.twfe(formula, df).fit().shrink(prior_variance=1e6).table
    assert (found["effect"] - found["raw"]).abs().max() < 0.3 * found["raw"].std()
    with pytest.warns(nr.NetregWarning, match="times the squared error"):
        tight = nr.twfe(formula, df).fit().shrink(prior_variance=1e-8).table
    assert tight["effect"].std() < 1e-4


@pytest.mark.parametrize(("bias", "kurtosis"), [(0.1, 3), (1, 3), (1, 12), (10, 5)])
def test_the_critical_value_holds_against_the_worst_distribution(bias, kurtosis):
    cut = robust_critical_values(np.array([bias]), kurtosis, 0.05)[0] * np.sqrt(1 + bias)
    t = np.linspace(0, 3 * cut, 3000) ** 2
    miss = special.ndtr(-cut - t**0.5) + special.ndtr(-cut + t**0.5)
    worst = optimize.linprog(-miss, [t**2], [kurtosis * bias**2], [t**0, t], [1, bias])
    assert -worst.fun == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("skewed", [False, True])
def test_shrinking_cuts_the_error_and_intervals_cover_on_average(skewed):
    df, rng, found = (
        nr.datasets.simulate_panel(5000, 800, 2, move_rate=0.6),
        np.random.default_rng(0),
        [],
    )
    for _ in range(3):
        psi = 0.15 * (rng.exponential(size=800) if skewed else rng.normal(size=800))
        df["y"] = psi[df["firm"]] + df["worker_effect"] + rng.normal(0, 0.15, len(df))
        shrunk = nr.twfe(AKM, df).fit().shrink()
        truth = psi[shrunk.table.index] - np.average(
            psi[shrunk.table.index], weights=shrunk.table["nobs"]
        )
        found.append(shrunk.table.assign(truth=truth, place=_shrinkage.ranks(truth)))
    t = pd.concat(found)
    assert t.eval("(effect - truth)**2").mean() < 0.55 * t.eval("(raw - truth)**2").mean()
    assert 0.93 < t.eval("lower <= truth <= upper").mean() < 0.975
    assert 0.93 < t.eval("rank_lower <= place <= rank_upper").mean() < 0.99


def test_effects_that_are_only_noise_and_other_faults_get_a_clear_message():
    df = balanced(seed=3).assign(
        y=lambda d: d["y"] - d["psi"], size=lambda d: d["firm"].where(d["firm"] > 0)
    )
    res = nr.twfe(AKM + " + fe(year)", df).fit()
    with pytest.raises(nr.InputError, match="prior variance is negative"):
        res.shrink()
    with pytest.raises(nr.InputError, match="missing for 1 level of 'firm', such as 0"):
        res.shrink("firm", "size")
    with pytest.raises(nr.InputError, match="first two"):
        res.shrink("year")
