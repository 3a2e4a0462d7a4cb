"""One model of the errors under every inferential call of TWFE."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import netreg as nr
from netreg.results._variance_components import figures_of
from tests.replication import kss
from tests.support import dense
from tests.support.panels import AKM, balanced, ragged

pytestmark = pytest.mark.filterwarnings("ignore:corr.* is NaN")


def with_jobs(df, n, spread):
    """A third effect that mostly follows the firm."""
    rng = np.random.default_rng(1)
    job = np.where(rng.random(len(df)) < spread, rng.integers(n, size=len(df)), df["firm"] % n)
    return df.assign(job=job)


def with_slow_covariate(df):
    rng, shape = np.random.default_rng(1), (df["firm"].max() + 1, df["year"].max() + 1)
    slow = rng.normal(size=shape[0])[:, None] + rng.normal(0, 0.05, shape)
    return df.assign(slow=slow[df["firm"], df["year"]])


def test_under_firm_year_effects_a_whole_job_is_left_out():
    df = balanced(90, 4, 3, 0.3)
    vc = nr.twfe("y ~ fe(worker) + fe(firm:year)", df).fit().variance_components()
    df = df[vc.sample.mask]
    cells = {"worker": df["worker"], "firm:year": df.groupby(["firm", "year"]).ngroup()}
    x, readers = dense.block_readers({name: dense.dummies(ids) for name, ids in cells.items()})
    ones = np.ones(len(df))
    forms = dense.all_covariances(readers, ones)
    expected = dense.three_estimators(x, df["y"].to_numpy(), ones, dense.match_clusters(df), forms)
    assert_allclose(vc.table.loc[expected.index], expected)
    movers = (df.groupby("worker")["firm"].nunique() > 1).sum()
    assert movers < 90 and figures_of(vc).counts.movers == movers


@pytest.mark.parametrize("level", ["match", "worker"])
def test_effects_with_many_links_have_the_errors_of_refitting_without_each_unit(level):
    df = balanced(330, 3, 3, 0.9).assign(y=lambda d: d["y"] - d["alpha"] - d["psi"])
    res = nr.twfe(AKM + " + x", df).fit()
    x = np.c_[dense.dummies(df["firm"])[:, 1:], df["x"], dense.dummies(df["worker"])]
    y, clusters = df["y"].to_numpy() - df["y"].mean(), dense.match_clusters(df)
    if level == "worker":
        within = df.assign(one=df["firm"] == 1, two=df["firm"] == 2)[["one", "two", "x", "y"]]
        within = within.astype(float) - within.groupby(df["worker"]).transform("mean")
        x, y, clusters = within.to_numpy()[:, :3], within["y"].to_numpy(), df["worker"].to_numpy()
    inverse = np.linalg.pinv(x)
    resid, variance = y - x @ (inverse @ y), 0
    for cluster in np.unique(clusters):
        out = clusters == cluster
        error = np.linalg.solve(np.eye(out.sum()) - x[out] @ inverse[:, out], resid[out])
        variance += (inverse[0, out] @ y[out]) * (inverse[0, out] @ error)
    found = res.contrast({1: 1, 0: -1}, leave_out=level, controls="joint")["std err"].item()
    assert found**2 == pytest.approx(variance)
    usual = res.contrast({1: 1, 0: -1}, leave_out=level)["std err"].item()
    assert usual == pytest.approx(found, rel=0.005)  # x is subtracted, and its noise added


class TestClusters:
    df = balanced(150, 4, 3, 0.8)

    def expected(self, groups):
        df = self.df
        x = np.c_[dense.dummies(df["firm"])[:, 1:], df["x"], dense.dummies(df["worker"])]
        options = {"groups": groups, "use_correction": False}
        return sm.OLS(df["y"].to_numpy(), x).fit(cov_type="cluster", cov_kwds=options).cov_params()

    def test_a_clustered_fit_gives_the_sandwich_of_statsmodels(self):
        res = nr.twfe(AKM + " + x", self.df).fit("cluster", {"groups": "worker"})
        expected = self.expected(self.df["worker"].to_numpy())
        factor = res.bse["x"] ** 2 / expected[3, 3]
        found = res.contrast([{k: 1, 0: -1} for k in (1, 2, 3)])
        assert_allclose(found["std err"] ** 2, factor * expected.diagonal()[:3])
        share = np.bincount(self.df["firm"])[1:] / len(self.df)
        centring = np.eye(4)[:, 1:] - share
        variances = factor * np.diag(centring @ expected[:3, :3] @ centring.T)
        assert_allclose(res.effect_table()["std err"] ** 2, variances)
        plain = nr.twfe(AKM + " + x", self.df).fit()
        assert_allclose(plain.effect_table(method="cluster", groups="worker"), res.effect_table())
        rough = res.effect_table(algorithm="projection", draws=800)
        assert (abs(rough["std err"] - variances**0.5) < 4 * rough["mc_error"]).all()

    def test_effects_within_their_clusters_and_few_clusters_are_pointed_out(self):
        res = nr.twfe(AKM, self.df).fit("cluster", {"groups": "firm"})
        with pytest.warns(nr.NetregWarning, match="absorbs the error"):
            assert res.effect_table().equals(res.effect_table(method="leave_out"))
        with pytest.raises(nr.InputError, match="within one cluster"):
            res.effect_table(method="cluster")
        with pytest.warns(nr.NetregWarning, match="fewer than 30 clusters"):
            res.effect_table(method="cluster", groups="year")


class TestVarianceModel:
    @staticmethod
    def fitted(df, **options):
        vc = nr.twfe(AKM, df).fit().variance_components(**options)
        return vc, figures_of(vc).inference.sampling

    @staticmethod
    def units_of(df, sampling):
        """For each row of the sample, its unit: in a match panel the movers' matches come first,
        and then the stayers of each firm."""
        if sampling.design.panel is None:
            return np.arange(len(df))
        stays = df.groupby("worker")["firm"].transform("nunique") == 1
        return df.groupby([stays, df["worker"].mask(stays, 0), "firm"]).ngroup().to_numpy()

    @staticmethod
    def covariance(sampling):
        return sampling.units.clusters.matrix(sampling.variances.by_pair(sampling.units))

    @pytest.mark.parametrize("formula", [AKM, AKM + " + x"])
    def test_the_error_is_that_of_the_dense_form_under_the_fitted_variances(self, formula):
        df = ragged(5, workers=70)
        vc = nr.twfe(formula, df).fit().variance_components(controls="joint")
        df, sampling = df[vc.sample.mask], figures_of(vc).inference.sampling
        blocks = {name: dense.dummies(df[name]) for name in ("worker", "firm")}
        x, readers = dense.block_readers(blocks | ({"xb": df[["x"]]} if "x" in formula else {}))
        clusters, inverse, n = dense.match_clusters(df), np.linalg.pinv(x), len(df)
        same, m = clusters == clusters[:, None], np.eye(n) - x @ inverse
        to_units = dense.dummies(self.units_of(df, sampling)) / np.sqrt(sampling.design.weights)
        sigma = to_units @ self.covariance(sampling) @ to_units.T
        b = inverse.T @ dense.all_covariances(readers, np.ones(n))["var(firm)"] @ inverse
        correction = (b * same) @ np.linalg.inv(m * same) @ m
        c, y = b - (correction + correction.T) / 2, (df["y"] - df["y"].mean()).to_numpy()
        assert y @ c @ y == pytest.approx(vc["var(firm)"])
        expected = 4 * y @ c @ sigma @ c @ y - 2 * np.trace(c @ sigma @ c @ sigma)
        assert vc.bse["var(firm)"] ** 2 == pytest.approx(expected)

    def test_it_finds_noise_and_match_effects_that_fall_with_size(self):
        df, rng = nr.datasets.simulate_panel(9000, 500, 6, move_rate=0.25), np.random.default_rng(0)
        scale = df.groupby("firm")["wage"].transform("size").to_numpy() ** -0.2
        match = rng.normal(0, 0.6, len(df))[df.groupby(["worker", "firm"]).ngroup()]
        vc, sampling = self.fitted(df.assign(y=scale * (match + rng.normal(size=len(df)))))
        model, scale = sampling.variances, pd.Series(scale[vc.sample.mask])
        scale = scale.groupby(self.units_of(df[vc.sample.mask], sampling)).first().to_numpy()
        moves, weight = ~model.facts.absorbed, sampling.design.weights
        tau = np.where(moves, model.tau[model.facts.job], model.absorbed)
        for third in (pd.qcut(scale, 3, labels=False) == k for k in range(3)):
            whole = (model.sigma + tau * weight) / (1 + 0.36 * weight)
            assert np.mean((whole / scale**2)[third & moves]) == pytest.approx(1, abs=0.08)
            assert np.mean((model.sigma / scale**2)[third & ~moves]) == pytest.approx(1, abs=0.08)
            assert np.mean((tau / scale**2)[third & ~moves]) == pytest.approx(0.36, abs=0.1)

    def test_a_noisy_firm_gets_a_variance_of_its_own(self):
        df, rng = balanced(1500, 30, 4, 0.9), np.random.default_rng(0)
        noise = np.where(df["firm"] % 2, 2, 1) * rng.normal(size=len(df))
        vc, sampling = self.fitted(df.assign(y=noise))
        firms = sampling.design.data.focal
        noisy, found = firms.levels[firms.codes] % 2 == 1, self.covariance(sampling).diagonal()
        assert_allclose([found[~noisy].mean(), found[noisy].mean()], [1, 4], rtol=0.25)

    def test_a_contrast_of_levels_below_its_range_is_pointed_out(self):
        df, rng = kss.with_truth(kss.lecturers()), np.random.default_rng(0)
        order = df["firm"].value_counts().index
        even, uneven = (
            nr.twfe(AKM, df.assign(y=kss.draw_errors(df, kind, rng))).fit()
            for kind in ("t", "by size")
        )
        even.contrast({order[-1]: 1, order[0]: -1}), uneven.contrast({order[60]: 1, order[0]: -1})
        with pytest.warns(nr.NetregWarning, match="errors may be too small"):
            uneven.contrast({order[-1]: 1, order[0]: -1})

    def test_match_effects_of_stayers_are_pointed_out_and_widen_a_projection(self):
        df, rng = balanced(2500, 30, 5, 0.1), np.random.default_rng(0)
        df["y"] += rng.normal(0, 0.3, len(df))[df["match"]]
        res = nr.twfe(AKM, df.assign(z=rng.normal(size=2500)[df["worker"]])).fit()
        with pytest.warns(nr.NetregWarning, match=r"show match effects.* var\(worker\)"):
            res.variance_components().conf_int(q=0)
        share = df.groupby(["worker", "match"]).size() / 5
        expected = np.sqrt((0.09 * (share**2).sum() / 2500 + 0.04 / 5) / 2500)
        assert res.project("worker", "z").bse["z"] == pytest.approx(expected, rel=0.12)


class TestControls:
    @pytest.mark.parametrize("more", [" + fe(job)", " + slow"])
    def test_those_whose_noise_matters_stay_in_the_design(self, more):
        res = nr.twfe(
            AKM + more, with_slow_covariate(with_jobs(balanced(300, 25, 4), 8, 0.05))
        ).fit()
        vc = res.variance_components()
        assert vc.table.equals(res.variance_components(controls="joint").table)
        assert "joint" in str(vc.summary())
        with pytest.warns(nr.NetregWarning, match="takes the fitted controls as known"):
            res.variance_components(controls="partial")

    def test_year_dummies_on_a_large_panel_stay_partial(self):
        res = nr.twfe(AKM + " + C(year)", balanced(3000, 50, 4)).fit()
        vc = res.variance_components()
        assert vc.table.equals(res.variance_components(controls="partial").table)
        joint = res.variance_components(controls="joint")
        assert abs(vc["var(firm)"] - joint["var(firm)"]) < 0.05 * vc.bse["var(firm)"]

    @pytest.mark.filterwarnings("ignore:controls='partial'")
    def test_errors_include_the_noise_of_those_taken_as_known(self):
        df = with_slow_covariate(balanced(300, 15, 4))
        res = nr.twfe(AKM + " + slow", df).fit()
        gradient = 2 * np.cov(res.effects["firm"][df["firm"]], df["slow"])[0, 1]
        alone = nr.twfe(AKM, df.assign(y=df["y"] - res.params["slow"] * df["slow"])).fit()
        known = alone.variance_components().bse["var(firm)"]
        found = res.variance_components(controls="partial").bse["var(firm)"]
        assert found == pytest.approx(np.hypot(known, gradient * res.bse["slow"]), rel=0.15)

    @pytest.mark.parametrize("controls", ["auto", "partial"])
    @pytest.mark.parametrize("covariate", ["1", "x"])
    def test_the_mean_of_a_covariate_on_edges_changes_no_test(self, covariate, controls):
        rng = np.random.default_rng(0)
        df = pd.DataFrame(rng.integers(55, size=(500, 2)), columns=["a", "b"]).query("a != b")
        df = df.assign(x=5 + rng.normal(size=len(df)), noise=rng.normal(size=len(df)))
        tests = [
            nr.twfe(
                f"y ~ {covariate} + edge(a, b)", df.assign(y=df["noise"] + c * df.eval(covariate))
            )
            .fit()
            .test_equal_effects(controls=controls)
            for c in (0, 3)
        ]
        assert abs(tests[0].statistic) < 2.5 and abs(tests[1].statistic) < 2.5

    def test_a_projection_beside_slopes_prunes_rows_of_leverage_one(self):
        df = with_slow_covariate(balanced(60, 6, 5)).assign(t=lambda d: d["year"] - 2001)
        res = nr.twfe(AKM + " + fe(worker):t", df).fit()
        found = res.project("firm", "slow")
        assert (found.bse > 0).all() and found.nobs == res.variance_components().nobs


class TestWhatIsNotIdentified:
    @pytest.mark.filterwarnings("ignore:Dropped as collinear")
    def test_age_year_and_cohort(self):
        df = balanced(300).assign(female=lambda d: d["worker"] % 2)
        with pytest.warns(nr.NetregWarning, match=r"not identified: var\(worker\).*footnote 15"):
            nr.twfe(AKM + " + C(year) + age", df).fit().variance_components()
        fits = (nr.twfe(AKM + " + C(year)" + more, df).fit() for more in ("", " + female"))
        assert_allclose(*(res.variance_components().table for res in fits), atol=1e-12)

    def test_a_lone_firm_has_no_interval(self):
        lone = pd.DataFrame({"worker": 900, "firm": 900, "y": [1.0, 1.2]})
        res = nr.twfe(AKM, pd.concat([balanced(), lone], ignore_index=True)).fit()
        with pytest.warns(nr.NetregWarning, match="1 level of 'firm', such as 900"):
            table = res.effect_table()
        assert table["lower"].isna().tolist() == [False] * 10 + [True]
        assert table["component"].tolist() == [0] * 10 + [1]

    def test_overlap_is_judged_by_ids(self):
        df = balanced(600, 10, 3).assign(y=lambda d: (d["y"] > 0).astype(float))
        low, high, whole = (
            nr.twfe(AKM, rows.reset_index(drop=True)).fit()
            for rows in (df[df["worker"] < 300], df[df["worker"] >= 300], df)
        )
        assert nr.compare_effects(low, high).slope > 0
        with pytest.raises(nr.InputError, match="share 900 rows"):
            nr.compare_effects(high, whole)


def every_figure(df, formula, firm):
    """`firm` gives the present ids of the original firms."""
    res, pair = nr.twfe(formula, df).fit(), {firm[0]: 1, firm[1]: -1}
    vc, halves = res.variance_components(), (df[df["half"] == k] for k in (0, 1))
    form = res.quadratic_form(pd.DataFrame(np.eye(3), firm[:3], firm[:3]), "firm")
    comparison = nr.compare_effects(*(nr.twfe(formula, rows).fit() for rows in halves))
    figures = [
        *(vc.table, vc.bse, vc.conf_int(q=1), form.table, form.bse),
        res.effect_table().loc[firm],
        res.contrast(pair),
        res.test_effects(pair).statistic,
        res.test_equal_effects(restrictions="many").statistic,
        res.effect_mean(np.square),
        *(res.project(term, "x").bse["x"] for term in ("worker", "firm")),
        *(comparison.table, comparison.test.statistic),
    ]
    return np.concatenate([np.ravel(figure) for figure in figures])


@settings(max_examples=4)
@given(st.integers(0, 99), st.floats(-50, 50), st.sampled_from(["", " + x", " + fe(job)"]))
def test_no_call_depends_on_ids_order_or_the_level_of_the_outcome(seed, shift, more):
    df, rng = with_jobs(balanced(80, 6, 4), 2, 0.3), np.random.default_rng(seed)
    df, firm = df.assign(half=df["worker"] % 2), 7 * rng.permutation(6)
    other = df.assign(firm=firm[df["firm"]], worker=rng.permutation(80)[df["worker"]])
    other = other.assign(y=df["y"] + shift).sample(frac=1, random_state=seed)
    expected = every_figure(df, AKM + more, np.arange(6))
    assert_allclose(every_figure(other, AKM + more, firm), expected, rtol=1e-5, atol=1e-9)
