"""Classes of firms, and the three models that rest on them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import netreg as nr
from tests.support import dense, economies
from tests.support.panels import AKM


def on_classes(model, df, k, **options):
    classes = pd.Series(np.arange(df["firm"].max() + 1) % k)
    return model.from_formula(AKM, df, time="year", classes=classes, **options)


@pytest.mark.parametrize("on", ["distribution", "moments"])
@pytest.mark.parametrize("held_out", [None, "stayers", "early"])
def test_classify_finds_classes_that_are_far_apart_in_order_of_their_means(on, held_out):
    df = economies.mixture(0, 9000).assign(early=lambda d: d["year"] == 0)
    df = df.assign(firm="f" + df["firm"].astype(str), y=df["y"] + df["group"])
    found = nr.classify(AKM, df, 3, on=on, held_out=held_out)
    assert found.to_dict() == df.groupby("firm")["group"].first().to_dict()


def test_each_firm_is_nearest_to_the_size_weighted_centre_of_its_own_class():
    df = nr.datasets.simulate_panel(1500, 80, 1).assign(y=lambda d: d["wage"])
    found, cuts = (
        nr.classify(AKM, df, 5),
        np.quantile(df["y"], np.arange(1, 10) / 10, method="inverted_cdf"),
    )
    below = pd.DataFrame(df[["y"]].to_numpy() <= cuts)
    firms, centres = (below.groupby(by).mean() for by in (df["firm"], df["firm"].map(found)))
    distance = ((firms.to_numpy()[:, None] - centres.to_numpy()) ** 2).sum(axis=2)
    assert distance.argmin(axis=1).tolist() == found.tolist()
    assert (np.diff(nr.plot_classes(AKM, df, [2, 4, 8, 999]).lines[0].get_ydata()) < 0).all()


@pytest.mark.filterwarnings("ignore:The levels of .firm. are small")
def test_held_out_classes_ignore_the_other_rows():
    df = economies.random_effects(0, 1500, 300)
    moves = df.groupby("worker")["firm"].transform("nunique") > 1
    with pytest.warns(nr.NetregWarning, match="no held-out row"):
        first, second = (
            nr.classify(AKM, df.assign(y=df["y"] + c * moves), 4, held_out="stayers")
            for c in (0, 9)
        )
    pd.testing.assert_series_equal(first, second)
    assert (
        "no class" in nr.CRE.from_formula(AKM, df, time="year", classes=first).fit().sample.dropped
    )


def test_liml_is_the_smallest_ratio_and_recovers_the_slopes():
    df = economies.lines(0)
    res = nr.BLM.from_formula(AKM, df, time="year").fit("liml")
    y, k = (df[name].to_numpy().reshape(-1, 2) for name in ("y", "firm"))
    y, k = y[k[:, 0] != k[:, 1]], k[k[:, 0] != k[:, 1]]
    z, d = dense.dummies(4 * k[:, 0] + k[:, 1]), np.eye(4)[k]
    x = np.hstack([d[:, 1] * y[:, 1:] - d[:, 0] * y[:, :1], (d[:, 0] - d[:, 1])[:, 1:]])
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    values, vectors = np.linalg.eig(np.linalg.solve(x.T @ x, x.T @ fitted))
    slopes = 1 / vectors[:4, values.argmin()]
    np.testing.assert_allclose(res.params, slopes / slopes[df["firm"]].mean(), rtol=1e-6)
    assert (np.abs(res.params - [0.7, 0.9, 1.1, 1.3]) < 3 * res.bse).all() and res.bse.max() < 0.03
    assert res.rsquared > 0.98
    with pytest.warns(nr.NetregWarning, match="weakly identified"):
        nr.BLM.from_formula(AKM, economies.lines(0, sorting=0), time="year").fit("liml")


def test_cre_recovers_the_variances_and_its_posterior_beats_both_fixed_effects_and_classes():
    df = economies.random_effects(0)
    res = on_classes(nr.CRE, df, 4).fit()
    vc, truth = res.variance_components(), df[["alpha", "psi"]].cov(ddof=0).to_numpy()
    gaps = vc.table["cre"][:3] - truth[[0, 1, 0], [0, 1, 1]]
    assert (gaps.abs() < 3 * vc.bse[:3]).all() and (vc.bse[:3] < 0.004).all()
    assert vc.shares.drop("var(y)").sum().item() == pytest.approx(1)
    psi = df.groupby("firm")["psi"].first() - df["psi"].mean()
    rivals = nr.twfe(AKM, df).fit().effects["firm"], res.classes.map(res.class_effects)
    assert all((res.effects["firm"] - psi).std() < 0.93 * (r - psi).std() for r in rivals)


def test_the_variance_within_classes_and_the_posterior_match_plain_loops():
    df = economies.random_effects(1, 500, 24)
    res = on_classes(nr.CRE, df, 4).fit()
    y, j = (df[name].to_numpy().reshape(-1, 2) for name in ("y", "firm"))
    y, j = y[j[:, 0] != j[:, 1]], j[j[:, 0] != j[:, 1]]
    k, change = j % 4, y[:, 1] - y[:, 0]
    a = dense.wls(dense.incidence(*k.T), change, np.ones(len(k)))
    u = (
        pd.Series(change)
        .groupby(4 * k[:, 0] + k[:, 1])
        .transform(lambda v: v - v.mean())
        .to_numpy()
    )
    products = [
        [
            u[i] * u[mates].mean()
            for i in range(len(u))
            if (mates := (j[:, t] == j[i, t]) & (k[:, 1 - t] != k[i, 1 - t])).any()
        ]
        for t in (0, 1)
    ]
    within = np.mean([np.mean(own) for own in products])
    assert res.within_variance == pytest.approx(within)
    d, noise = dense.incidence(*j.T), np.mean(u**2) - 2 * within
    mean = np.linalg.solve(
        np.eye(24) / within + d.T @ d / noise, a[np.arange(24) % 4] / within + d.T @ change / noise
    )
    np.testing.assert_allclose(res.effects["firm"], mean - mean[df["firm"]].mean(), atol=1e-9)


def test_cre_takes_off_controls_and_allows_for_long_careers_with_match_effects():
    df = nr.datasets.simulate_panel(12_000, 300, 5, match_sd=0.1, age_effect=-0.1)
    formula = "wage ~ I((age - 40)**2) + fe(worker) + fe(firm)"
    vc = (
        nr.CRE.from_formula(formula, df, time="year", weights=1 + df["worker"] % 2)
        .fit()
        .variance_components()
    )
    truth = df[["worker_effect", "firm_effect"]].cov().to_numpy()[[0, 1, 0], [0, 1, 1]]
    np.testing.assert_allclose(vc.table["cre"][:3], truth, atol=0.004)


@pytest.fixture(scope="module")
def mixture():
    df = economies.mixture(0).assign(w=lambda d: 1 + d["worker"] % 3 / 10)
    return df, on_classes(nr.GroupedBLM, df, 3, types=3, weights="w").fit(starts=3)


def test_the_likelihood_never_falls_and_equals_an_independent_one(mixture):
    df, res = mixture
    movers, found = df[df.groupby("worker")["firm"].transform("nunique") > 1], res.parameters
    y, k, w = (movers[name].to_numpy().reshape(-1, 2) for name in ("y", "group", "w"))
    logs = np.log(found["movers"].to_numpy()[3 * k[:, 0] + k[:, 1]])
    for t, end in enumerate(("origin", "destination")):
        mean, variance = (
            found[name].loc[end].to_numpy()[k[:, t]] for name in ("means", "variances")
        )
        logs += stats.norm.logpdf(y[:, [t]], mean, np.sqrt(variance / w[:, [t]] * df["w"].mean()))
    assert res.llf == pytest.approx(special.logsumexp(logs, axis=1).sum(), rel=1e-10)
    assert res.converged and res.likelihood_path.diff().min() > -1e-8


def test_the_mixture_recovers_its_means_shares_and_components(mixture):
    df, res = mixture
    np.testing.assert_allclose(res.means, economies.MEANS, atol=0.05)
    np.testing.assert_allclose(
        res.type_shares, pd.crosstab(df["group"], df["kind"], normalize="index"), atol=0.02
    )
    oracle = (
        nr.twfe("mean ~ fe(kind) + fe(group)", df).fit().row_effects().iloc[:, :2].cov().to_numpy()
    )
    found = res.variance_components().table["mixture"][:3]
    errors = res.bootstrap(20).std()
    assert ((found - oracle[[0, 1, 0], [0, 1, 1]]).abs() < 3 * errors[:3]).all()
    shuffled = economies.MEANS[df["group"], df["kind"].sample(frac=1, random_state=0)]
    change = res.reallocation()["change"]
    assert change["mean"] == pytest.approx(shuffled.mean() - df["mean"].mean(), abs=0.01)
    assert change["variance"] == pytest.approx(shuffled.var() - df["mean"].var(), abs=0.01)
    assert res.reallocation().loc["quantile 0.9", "fitted"] == pytest.approx(
        df["y"].quantile(0.9), abs=0.03
    )
    assert 0.003 < errors["mean[1, 1]"] < 0.02 and errors[:3].max() < 0.01
    assert len(res.plot_means().containers) == len(res.plot_type_shares().containers) == 3


@pytest.mark.parametrize("constraint", ["additive", "monotone", "stationary"])
def test_a_constraint_holds_and_costs_likelihood(constraint):
    df = economies.mixture(1)
    df["y"] -= 1.0 * (df["group"] == 0) * (df["kind"] == 2)
    model = on_classes(nr.GroupedBLM, df, 3, types=3)
    free, res = (model.fit(constraints=c, starts=1) for c in ((), constraint))
    means = res.parameters["means"].to_numpy()
    gaps = {
        "additive": np.ptp(np.diff(means), axis=0).max(),
        "monotone": -np.diff(means).min(),
        "stationary": np.abs(means[:3] - means[3:]).max(),
    }
    assert gaps[constraint] < 1e-9 and res.llf < free.llf + 1e-3
    assert res.likelihood_path.diff().min() > -1e-6


def test_monotone_means_are_the_isotonic_regression():
    from netreg.inference.grouped._mixture import _constrained

    target, weight = np.random.default_rng(0).uniform(0.1, 1, (2, 2, 4, 6))
    found = _constrained(target, weight, frozenset(["monotone"])).reshape(-1, 6)
    expected = [
        optimize.isotonic_regression(y, weights=w).x
        for y, w in zip(target.reshape(-1, 6), weight.reshape(-1, 6))
    ]
    np.testing.assert_allclose(found, expected)


def test_faults_get_a_clear_message():
    df = economies.mixture(0, 600)
    with pytest.raises(nr.InputError, match="too many classes: 50, for 30 firms"):
        nr.classify(AKM, df, 50)
    with pytest.raises(nr.InputError, match="too many classes or types"):
        on_classes(nr.GroupedBLM, df, 20, types=10).fit()
    lonely = pd.concat([df, pd.DataFrame({"worker": -1, "firm": 30, "year": [0, 1], "y": 1.0})])
    classes = pd.Series(["a", "b"] * 15 + ["c"])
    with pytest.raises(nr.InputError, match="class 'c' is empty"):
        nr.CRE.from_formula(AKM, lonely, time="year", classes=classes).fit()
    with pytest.raises(nr.InputError, match="not one for each row"):
        nr.CRE.from_formula(AKM, df, time="year", classes=df["group"])
    with pytest.warns(nr.NetregWarning, match="variance has collapsed"):
        on_classes(nr.GroupedBLM, df.assign(y=df["y"].clip(0.4)), 3, types=3).fit(starts=1)


def test_starts_that_are_as_likely_but_far_apart_are_reported():
    df = economies.mixture(3, 120).assign(y=lambda d: np.random.default_rng(0).normal(size=len(d)))
    with pytest.warns(nr.NetregWarning) as caught:
        on_classes(nr.GroupedBLM, df, 2, types=2).fit(starts=12)
    assert any("best starts disagree" in str(w.message) for w in caught)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_no_model_depends_on_row_order_ids_or_units(seed, shift, scale):
    df = economies.mixture(seed, 1500)
    other = df.sample(frac=1, random_state=seed)
    other = other.assign(worker=-other["worker"], firm=-other["firm"], y=shift + scale * other["y"])
    for model, options in (
        (nr.CRE, {"classes": 3}),
        (nr.GroupedBLM, {"classes": 3, "types": 3}),
        (nr.BorovickovaShimer, {}),
    ):
        a, b = (model.from_formula(AKM, rows, time="year", **options).fit() for rows in (df, other))
        np.testing.assert_allclose(
            a.variance_components().table[:3] * scale**2,
            b.variance_components().table[:3],
            rtol=1e-3,
        )


def test_every_model_has_a_column_and_is_saved_with_its_errors(tmp_path):
    df = economies.mixture(0, 900)
    fits = [
        on_classes(nr.CRE, df, 3).fit(),
        on_classes(nr.GroupedBLM, df, 3, types=3).fit(starts=1),
    ]
    fits += [m.from_formula(AKM, df, time="year").fit() for m in (nr.BorovickovaShimer, nr.Sorkin)]
    errors = fits[0].variance_components().bse
    table = nr.summary_col(fits).as_frame()
    assert table.loc[("var(firm)", "")].notna().tolist() == [True, True, True, False]
    for res in fits[::-1]:
        res.save(tmp_path / "fit.netreg")
        assert str(nr.load(tmp_path / "fit.netreg").summary()) == str(res.summary())
    assert nr.load(tmp_path / "fit.netreg").variance_components().bse.equals(errors)
