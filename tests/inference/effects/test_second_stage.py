import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import netreg as nr
from netreg.inference.effects import _second_stage
from tests.support import dense
from tests.support.fits import figure
from tests.support.panels import AKM, edges, ragged

pytestmark = pytest.mark.filterwarnings("ignore:corr.* is NaN", "ignore:.*conservative")


def leave_out(df):
    return df[nr.twfe(AKM, df, sample="leave_out").sample.mask]


def design(df):
    """The dummies, and the maps from their coefficients to the normalized effects."""
    workers, firms = dense.dummies(df["worker"]), dense.dummies(df["firm"])
    eye, centre = (
        np.eye(workers.shape[1] + firms.shape[1]),
        np.r_[0 * workers[0], df["w"] @ firms / df["w"].sum()],
    )
    return np.c_[workers, firms], {
        "worker": eye[: workers.shape[1]] + centre,
        "firm": eye[workers.shape[1] :] - centre,
    }


@pytest.mark.parametrize("term", ["firm", "worker"])
@pytest.mark.parametrize("level", ["match", "observation"])
def test_a_projection_has_the_errors_of_equation_7(term, level, monkeypatch):
    monkeypatch.setattr(_second_stage, "_NOISY", np.inf)  # or so few workers get the model
    full = ragged(0, workers=60)
    df, res = (
        leave_out(full),
        nr.twfe(AKM, full, weights="w").fit().project(term, "x * z", leave_out=level),
    )
    (x, maps), y, w = design(df), df["y"].to_numpy(), df["w"].to_numpy()
    effect = dense.dummies(df[term]) @ maps[term]
    naive = smf.wls("effect ~ x * z", df.assign(effect=effect @ dense.wls(x, y, w)), weights=w).fit(
        cov_type="HC1"
    )
    np.testing.assert_allclose(np.c_[res.params, res.naive_bse], np.c_[naive.params, naive.bse])
    weights = naive.normalized_cov_params.to_numpy() @ naive.model.exog.T * w @ effect
    clusters = dense.match_clusters(df) if level == "match" else np.arange(len(y))
    table = dense.three_estimators(
        x, y, w, clusters, {k: np.outer(c, c) for k, c in enumerate(weights)}
    )
    variances = table["plugin"] - table["leave_out"]
    assert (variances > 0).all() != ("HC3" in str(res.summary()))
    if (variances > 0).all():
        np.testing.assert_allclose(res.bse**2, variances)
    assert res.t_test("z = 0").pvalue == pytest.approx(res.pvalues["z"])
    assert "naive err" in str(res.summary())


@pytest.mark.simulation
def test_projection_errors_cover_where_naive_ones_do_not():
    df, rng, hits = (
        nr.datasets.simulate_panel(1500, 150, 3, move_rate=0.2, noise=0),
        np.random.default_rng(0),
        [],
    )
    truth = (
        nr.twfe("wage ~ fe(worker) + fe(firm)", df.assign(wage=df["wage"] + 1e-9 * df["age"]))
        .fit()
        .project("firm", "np.log(size)")
        .params.iloc[1]
    )
    for _ in range(200):
        res = (
            nr.twfe(
                AKM, df.assign(y=df["wage"] + rng.normal(size=len(df)) / np.sqrt(3 + df["size"]))
            )
            .fit()
            .project("firm", "np.log(size)")
        )
        hits.append(
            abs(res.params.iloc[1] - truth)
            < 1.96 * np.array([res.bse.iloc[1], res.naive_bse.iloc[1]])
        )
    ours, naive = np.mean(hits, axis=0)
    assert naive < 0.6 < 0.91 < ours < 0.985


def test_a_missing_observable_is_counted():
    df = leave_out(ragged(0)).assign(z=lambda d: d["z"].where(d["year"] > 0))
    assert nr.twfe(AKM, df).fit().project("firm", "z").sample.dropped == {
        "missing observable": df["z"].isna().sum()
    }


@pytest.mark.parametrize("term", ["firm", "worker", None])
def test_a_users_form_equals_refitting(term):
    df = leave_out(ragged(1))
    x, maps = design(df)
    reader = maps[term] if term else np.vstack(list(maps.values()))
    a = np.random.default_rng(0).normal(size=(len(reader),) * 2)
    vc = nr.twfe(AKM, df, weights="w").fit().quadratic_form(a, term)
    expected = dense.three_estimators(
        x,
        df["y"].to_numpy(),
        df["w"].to_numpy(),
        dense.match_clusters(df),
        {"theta": reader.T @ (a + a.T) @ reader / 2},
    )
    np.testing.assert_allclose(vc.table, expected)
    own = figure(vc, "theta")
    assert own.matrix.estimates(own.outcome)[1] == pytest.approx(vc["theta"])


def test_a_users_form_gets_the_inference_of_the_built_in_one():
    df = leave_out(ragged(1, workers=150))
    res, share = nr.twfe(AKM + " + x", df).fit(), df["firm"].value_counts(normalize=True)
    built_in, own = (
        res.variance_components(),
        res.quadratic_form(
            pd.DataFrame(np.diag(share), share.index, share.index), name="var(firm)"
        ),
    )
    np.testing.assert_allclose(own.table, built_in.table.loc[["var(firm)"]])
    np.testing.assert_allclose(own.conf_int(q=1), built_in.conf_int(q=1).loc[["var(firm)"]])


def test_a_form_on_pruned_levels_is_refused():
    res = nr.twfe(AKM, ragged(1)).fit()
    with pytest.raises(nr.InputError, match="not in the leave-out sample"):
        res.quadratic_form(sparse.eye_array(45), "worker")
    with pytest.raises(nr.InputError, match="got shape"):
        res.quadratic_form(np.eye(2))


@pytest.mark.parametrize("formula", [AKM, "y ~ edge(o, d)"])
def test_many_restrictions_give_one_test_by_matrix_or_by_merging(formula):
    df = edges(0, 12, 200) if "edge" in formula else leave_out(ragged(2, workers=150, firms=12))
    res, options = (
        nr.twfe(formula, df, weights="w").fit(),
        {"method": "leave_out", "restrictions": "many"},
    )
    merged, listed = (
        res.test_equal_effects(range(8), **options),
        res.test_effects([{0: 1, k: -1} for k in range(1, 8)], **options),
    )
    assert (merged.statistic, merged.df_num) == pytest.approx((listed.statistic, 7))
    gaps = (res.effects[res.model.design.focal][0] - res.effects[res.model.design.focal]).iloc[1:8]
    assert res.test_effects([{0: 1, k: -1} for k in range(1, 8)], gaps, **options).statistic < 0


def two_periods(seed, gap=0.0, firms=80):
    df = nr.datasets.simulate_panel(1400, firms, 2, move_rate=0.8, noise=0, seed=5)
    rng = np.random.default_rng(seed)
    noise = rng.standard_t(5, len(df)) / np.sqrt(8 + df["size"])
    return df.assign(
        null=df["worker_effect"] + noise,
        y=df["wage"] + noise + gap * np.sin(df["firm"]) * (df["worker"] % 2),
    )


@pytest.mark.simulation
def test_the_test_of_many_restrictions_has_size_and_power():
    def pvalue(df, outcome):
        return (
            nr.twfe(f"{outcome} ~ fe(worker) + fe(firm)", df, sample="leave_two_out")
            .fit()
            .test_equal_effects(method="leave_out")
            .pvalue
        )

    assert (
        0.02
        < np.mean(
            [pvalue(two_periods(seed).query("worker < 500"), "null") < 0.1 for seed in range(80)]
        )
        < 0.2
    )
    assert pvalue(two_periods(0), "y") < 0.01


def compare(df, **options):
    return nr.compare_effects(
        *(nr.twfe(AKM, part).fit() for _, part in df.groupby(df["worker"] % 2)), "firm", **options
    )


def test_a_comparison_equals_the_forms_of_each_group():
    df = two_periods(0, firms=30).query("worker < 500")
    found = compare(df)
    share = found.effects["weight"] / found.effects["weight"].sum()
    a = pd.DataFrame(np.diag(share) - np.outer(share, share), share.index, share.index)
    variances = [
        nr.twfe(AKM, part).fit().quadratic_form(a)["theta"]
        for _, part in df.groupby(df["worker"] % 2)
    ]
    covariance = found.effects["a"] @ a @ found.effects["b"]
    np.testing.assert_allclose(found.table["leave_out"].iloc[:3], [*variances, covariance])
    assert (found.slope, found.correlation) == pytest.approx(
        (covariance / variances[0], covariance / np.sqrt(np.prod(variances)))
    )


@pytest.mark.simulation
def test_a_comparison_removes_attenuation_and_its_test_has_size_and_power():
    runs = [compare(two_periods(seed, firms=40).query("worker < 500")) for seed in range(50)]
    moments = sum(run.table for run in runs)
    plugin, corrected = moments.loc["cov(a, b)"] / moments.loc["var(a)"]
    assert plugin < 0.85 and corrected == pytest.approx(1, abs=0.08)
    assert np.mean([run.test.pvalue < 0.05 for run in runs]) <= 0.12
    assert compare(two_periods(0, gap=0.25)).test.pvalue < 0.01


def test_one_way_effects_can_be_compared_and_overlapping_samples_cannot():
    df = two_periods(0, firms=30)
    first, second = (
        nr.twfe(
            "y ~ fe(firm)",
            df[df["year"] == year].assign(
                y=lambda d: d["null"] - d["worker_effect"] + d["firm_effect"] + d["year"]
            ),
        ).fit()
        for year in (2000, 2001)
    )
    assert nr.compare_effects(first, second).test.pvalue > 0.01
    with pytest.raises(nr.InputError, match="must be disjoint"):
        nr.compare_effects(first, first)


@pytest.mark.parametrize("kind", ["weights", "edges"])
def test_a_comparison_has_the_effects_of_each_fit(kind):
    frames = [
        ragged(k, workers=90).assign(worker=lambda d, k=k: d["worker"] + 100 * k) for k in (0, 1)
    ]
    fits = [nr.twfe(AKM, df, weights="w", sample="leave_out").fit() for df in frames]
    if kind == "edges":
        fits = [nr.twfe("y ~ edge(o, d)", edges(k, 8, 90)).fit() for k in (0, 1)]
    found = nr.compare_effects(*fits).effects
    for k, res in enumerate(fits):
        own = res.effects[res.model.design.focal]
        np.testing.assert_allclose(np.diff(found.iloc[:, k]), np.diff(own))
