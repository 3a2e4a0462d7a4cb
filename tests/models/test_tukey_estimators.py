"""The pooled and score estimators, covariates, the level of the outcome, and noise."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netreg as nr
from netreg.models.tukey import _findings
from tests.replication import interaction
from tests.support import dense
from tests.support.panels import AKM, balanced

INSTRUMENTS = {"worker": "skill", "firm": "rank"}


def panel(workers, firms, years, move_rate=1.0, beta=1.0, noise=0.1):
    df, rng = balanced(workers, firms, years, move_rate), np.random.default_rng(1)
    df["skill"] = df["alpha"] + rng.normal(0, 0.15, workers)[df["worker"]]
    df["rank"] = df["psi"] + rng.normal(0, 0.07, firms)[df["firm"]]
    df["mean"] = df["alpha"] + df["psi"] + beta * df["alpha"] * df["psi"]
    return df.assign(y=df["mean"] + rng.normal(0, noise, len(df)))


def fit(df, formula=AKM, instruments=INSTRUMENTS, **options):
    return nr.tukey(formula, df, instruments=instruments).fit(**options)


def test_the_pooled_estimate_and_its_error_are_sums_over_every_cycle():
    df = panel(150, 5, 2).query("firm != firm.groupby(worker).transform('mean')")
    y = df.pivot_table("y", "worker", "firm")
    z, u = (df.groupby(side)[name].first().rank() for side, name in INSTRUMENTS.items())
    cycles = []
    for j, k in combinations(y.columns, 2):
        both = y[[j, k]].dropna()
        for (i, (a, b)), (h, (c, d)) in combinations(both.iterrows(), 2):
            weight = (z[i] - z[h]) * (u[j] - u[k]) / len(both)
            cycles.append((i, h, weight * (a - b - c + d), weight * (a * d - b * c)))
    first, second, delta1, delta2 = np.array(cycles).T
    beta = -delta1.sum() / delta2.sum()
    linked = sum(a[:, None] == b for a in (first, second) for b in (first, second)) > 0
    resid, res = delta1 + beta * delta2, fit(df, method="pooled")
    expected = [beta, np.sqrt(resid @ linked @ resid) / abs(delta2.sum()), len(cycles)]
    assert_allclose([res.params.item(), res.bse.item(), res.n_cycles], expected)
    assert res.params.equals(fit(df, method="pooled", seed=1).params)


def test_the_score_test_is_a_leave_out_t_test_of_the_product_of_ranks():
    df = panel(120, 6, 3)
    matches = (
        df.groupby(["worker", "firm"], as_index=False).mean().query("worker.duplicated(keep=False)")
    )
    z, u = (
        matches[side].map(matches.groupby(side)[name].first().rank())
        for side, name in INSTRUMENTS.items()
    )
    x, y = (
        np.hstack([dense.dummies(matches[side]) for side in INSTRUMENTS]),
        matches["y"].to_numpy(),
    )
    m = np.eye(len(y)) - x @ np.linalg.pinv(x)
    label = m @ (z * u)
    variances = (label**2 @ (own * (m @ y) / m.diagonal()) for own in (y - y.mean(), m @ y))
    expected = label @ y / np.sqrt(max(variances))
    assert fit(df).test_modularity("score").statistic == pytest.approx(expected)
    with pytest.raises(nr.InputError, match="needs an instrument for worker"):
        fit(panel(800, 6, 6), instruments={"firm": "rank"}, method="pooled").conf_int(
            method="score"
        )


@pytest.mark.parametrize("beta, formula", [(0, AKM), (0.5, AKM + " + age")])
@pytest.mark.simulation
def test_every_estimator_covers_under_match_effects(beta, formula):
    df = interaction.with_instruments(balanced(500, 12, 3, 0.5))
    rejects, covers = interaction.study(df, beta, "match", 150, formula)
    assert (covers > 0.9).all() and (covers < 0.995).all()
    assert beta == 0 or rejects[0] < rejects[1] <= rejects[2]


@pytest.mark.parametrize("method", ["packed", "pooled"])
def test_a_covariate_does_not_absorb_the_interaction(method):
    df = panel(1500, 12, 3, noise=0).assign(x=lambda d: 1.0 * (d["skill"] > 0) * (d["rank"] > 0))
    df["y"] += 0.1 * (df["x"] - df["x"].mean())
    res = fit(df, AKM + " + x", method=method)
    assert_allclose([res.params.item(), res.control_params.item()], [1, 0.1])
    assert_allclose(res.predict(df), df["y"], atol=1e-7)
    assert res.model.control_params.item() > 0.15


def test_the_level_of_the_outcome_moves_nothing_at_the_mean(tmp_path):
    df = panel(1200, 10, 3)
    low, high = (fit(df.assign(y=df["y"] + c)) for c in (0, 4.7))
    assert (
        high.params.item() < 0 < high.interaction_at_mean == pytest.approx(low.interaction_at_mean)
    )
    assert_allclose(high.interaction_table(), low.interaction_table(), atol=1e-9)
    assert_allclose(high.variance_components().table, low.variance_components().table, atol=1e-8)
    psi = df.groupby("firm")["psi"].first()
    for name in INSTRUMENTS:
        assert_allclose(high.effects_at_mean[name], low.effects_at_mean[name], atol=1e-8)
    assert_allclose(high.effects_at_mean["firm"], psi - df["psi"].mean(), atol=0.02)
    with pytest.warns(nr.NetregWarning, match="run backwards"):
        assert high.effects["firm"].corr(psi) < 0
        high.save(tmp_path / "fit")
    pd.testing.assert_series_equal(
        nr.load(tmp_path / "fit").effects_at_mean["firm"], high.effects_at_mean["firm"]
    )


def test_an_additive_truth_gets_no_stars_at_the_level_of_a_log_wage(tmp_path):
    res = fit(panel(300, 10, 3, beta=0, noise=0.15).assign(y=lambda d: d["y"] + 50))
    assert abs(res.tvalues.item()) > 3 and res.pvalues.item() == res.test_modularity().pvalue > 0.1
    res.save(tmp_path / "fit", effects=False)
    for found in (res, nr.load(tmp_path / "fit")):
        assert "*" not in nr.summary_col([found]).as_frame().iloc[0, 0]
    for call in (res.conf_int, lambda: res.t_test("interaction = 0")):
        with pytest.warns(nr.NetregWarning, match="not centred, which spoils Wald"):
            call()


def test_without_instruments_long_careers_give_labels_and_short_ones_a_reason():
    res = fit(panel(1500, 10, 8), instruments=None, method="pooled")
    assert res.label_strength > 100 and abs(res.params.item() - 1) < 3 * res.bse.item()
    for method in ("packed", "pooled"):
        with pytest.warns(nr.NetregWarning, match="cannot be learned .* instrument for worker"):
            fit(panel(1500, 10, 2), instruments=None, method=method)


@pytest.mark.parametrize(
    "change", [lambda effects: effects, np.exp, lambda effects: effects.round(2)]
)
def test_fitted_effects_are_no_instruments(change):
    df = panel(800, 10, 3, beta=0)
    df["skill"] = df["worker"].map(change(nr.twfe(AKM, df).fit().effects["worker"]))
    with pytest.warns(nr.NetregWarning, match="instrument of worker follows the fitted effects"):
        fit(df)


def test_the_components_are_corrected_for_noise():
    df, rng = panel(1500, 150, 4, move_rate=0.4, beta=0.5), np.random.default_rng(0)
    spread = 0.1 + 0.2 * (df["firm"] % 2)
    found = [
        fit(
            df.assign(y=df["mean"] + spread * rng.normal(size=len(df))), method="pooled"
        ).variance_components()
        for _ in range(12)
    ]
    truth = df[["alpha", "psi"]].cov(ddof=0).to_numpy().ravel()[[0, 3, 1]]
    plugin, corrected = np.mean([vc.table.iloc[:3] for vc in found], axis=0).T
    assert (abs(corrected - truth) < abs(plugin - truth) / 3).all()


def test_a_large_table_shows_the_same_pooled_estimate_when_asked(monkeypatch):
    df = panel(400, 10, 3)
    expected = fit(df).interaction_table()
    monkeypatch.setattr(_findings, "_QUICK_ENTRIES", 0)
    with pytest.warns(nr.NetregWarning, match="pooled estimator is slow"):
        pd.testing.assert_frame_equal(fit(df).interaction_table(), expected.drop("pooled"))
    pd.testing.assert_frame_equal(fit(df, method="pooled").interaction_table(), expected)
