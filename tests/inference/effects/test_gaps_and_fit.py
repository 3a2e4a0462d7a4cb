"""Gaps between groups, Gelbach's split, and the checks of the additive model."""

import warnings

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf

import netreg as nr
from tests.support import dense
from tests.support.panels import AKM, balanced, ragged


def test_a_set_of_reference_levels_has_mean_zero():
    df = ragged(0, islands=2)
    res = nr.twfe(AKM, df[df["firm"] < 6], weights="w").fit()
    effect, rows = res.get_effects(reference=[1, 4])["effect"], df[df["firm"].isin([1, 4])]
    assert np.average(rows["firm"].map(effect), weights=rows["w"]) == pytest.approx(0, abs=1e-12)
    with pytest.raises(nr.InputError, match="several components"):
        nr.twfe(AKM, df).fit().get_effects(reference=[1, 7])


def test_the_gap_splits_into_sorting_and_pay_setting_both_ways():
    df = ragged(0, workers=160)
    groups = [rows for _, rows in df.groupby(df["worker"] % 2)]
    fits = [nr.twfe(AKM, rows, weights="w", sample="leave_out").fit() for rows in groups]
    compared = nr.compare_effects(*fits, names=("men", "women"))
    found, rows = compared.gap([0, 1]).table, [g[f.sample.mask] for g, f in zip(groups, fits)]
    psi = [fit.get_effects(reference=[0, 1])["effect"] for fit in fits]
    mean = [[np.average(r["firm"].map(e), weights=r["w"]) for r in rows] for e in psi]
    expected = {
        "gap": mean[0][0] - mean[1][1],
        "sorting, at the effects of men": mean[0][0] - mean[0][1],
        "pay setting, over the jobs of women": mean[0][1] - mean[1][1],
        "sorting, at the effects of women": mean[1][0] - mean[1][1],
        "pay setting, over the jobs of men": mean[0][0] - mean[1][0],
    }
    pd.testing.assert_series_equal(found["estimate"], pd.Series(expected, name="estimate"))
    assert "slope of women on men" in compared.table.index and (found["std err"] > 0).all()
    with pytest.raises(nr.InputError, match="No reference"):
        compared.gap([77])


def test_gelbach_agrees_with_pyfixest():
    df = balanced(40, 5, 4).assign(z=lambda d: d["x"] + d["psi"] * 3 + d["age"] ** 2 / 900)
    found = nr.gelbach("y ~ z", nr.twfe(AKM + " + z + x", df).fit()).table["estimate"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = pf.feols("y ~ z + x + C(worker) + C(firm)", df)
        names = list(peer.coef().index)
        groups = {f"fe({k})": [n for n in names if k in n] for k in ("worker", "firm")}
        split = peer.decompose(
            decomp_var="z", combine_covariates=groups | {"x": ["x"]}, only_coef=True
        )
    theirs = split.results.absolute
    np.testing.assert_allclose(
        found[[*groups, "x"]], [theirs[k] for k in [*groups, "x"]], rtol=1e-7
    )


def test_gelbach_takes_any_base_and_its_ends_have_the_usual_errors():
    df = ragged(1, workers=80).assign(female=lambda d: d["worker"] % 2)
    full = nr.twfe(AKM + " + x + z + fe(occupation)", df, weights="w").fit()
    short = smf.wls("y ~ female + C(occupation)", df, weights=df["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": df["worker"], "use_correction": False}
    )
    bases = (
        short,
        "female + C(occupation)",
        nr.twfe("y ~ female | occupation", df, weights="w").fit(),
    )
    tables = [nr.gelbach(b, full, "female", groups={"both": ["x", "z"]}).table for b in bases]
    for table in tables:
        pd.testing.assert_frame_equal(table.loc[tables[2].index], tables[2])
    parts = tables[2].loc[["both", "fe(worker)", "fe(firm)"], "estimate"]
    assert parts.sum() == pytest.approx(short.params["female"])
    assert tables[2].loc["base", "std err"] == pytest.approx(short.bse["female"] * np.sqrt(80 / 79))
    with pytest.raises(nr.InputError, match="not nested"):
        nr.gelbach("year", full)
    with pytest.raises(nr.InputError, match="Fit both on the same"):
        nr.gelbach(smf.ols("y ~ female", df[1:]).fit(), full)
    with pytest.warns(nr.NetregWarning, match="not identified apart"):
        nr.gelbach("z", nr.twfe(AKM + " + z", ragged(0, islands=2)).fit())


def hat(x, w):
    root = x * np.sqrt(w)[:, None]
    return root @ np.linalg.pinv(root, 1e-10)


def left_out(y, w, cells, form):
    """The plug-in and leave-out values of a form in the weighted outcome, for a mean by cell."""
    own, z = hat(dense.dummies(cells), w), np.sqrt(w) * (y - np.average(y, weights=w))
    return z @ form @ z - np.array([0, np.diag(form) @ (z * (z - own @ z) / (1 - np.diag(own)))])


def test_the_measures_of_fit_match_dense_ones():
    df = ragged(2, workers=160, firms=4).sort_values(["worker", "year"])
    df["match"] = df.groupby(["worker", "firm"]).ngroup()
    found = nr.twfe(AKM, df, weights="w", time="year").fit().goodness_of_fit()
    for name, formula in (("additive", "C(worker) + C(firm)"), ("match", "C(match)")):
        peer = smf.wls(f"y ~ {formula}", df, weights=df["w"]).fit()
        np.testing.assert_allclose(found.models[name][:2], [peer.rsquared, peer.rsquared_adj])

    rows = df[df.duplicated("match", keep=False)]
    rows = rows[rows.groupby("worker")["firm"].transform("nunique") > 1]
    y, w = rows["y"].to_numpy(), rows["w"].to_numpy()
    cells, additive = (
        dense.dummies(rows["match"]),
        [dense.dummies(rows[k]) for k in ("worker", "firm")],
    )
    gap = hat(cells, w) - hat(np.hstack(additive), w)
    expected = left_out(y, w, rows["match"], gap) / (np.diag(gap) @ cells @ (w @ cells))
    np.testing.assert_allclose(found.table.loc["var(match effect)"][:2], expected)

    spell = (df[["worker", "firm"]].diff() != 0).any(axis=1).cumsum()
    spells = (
        df.assign(y=df["y"] * df["w"])
        .groupby(spell)
        .agg({"worker": "first", "firm": "first", "y": "sum", "w": "sum"})
    )
    moves = spells.join(spells.groupby("worker").shift(-1), rsuffix="2")
    moves = moves[spells.groupby("worker").cumcount() % 2 == 0].dropna()
    y, w = moves.eval("y2 / w2 - y / w").to_numpy(), moves.eval("1 / (1 / w + 1 / w2)").to_numpy()
    edge, ones = moves.groupby(["firm", "firm2"]).ngroup(), np.ones((len(y), 1))
    own, flows = hat(dense.dummies(edge), w), dense.incidence(moves["firm"], moves["firm2"])
    missed = left_out(y, w, edge, own - hat(np.hstack([ones, flows]), w))
    share = 1 - missed / left_out(y, w, edge, own - hat(ones, w))
    np.testing.assert_allclose(found.table.loc["share of edge effects explained"][:2], share)


def test_each_test_of_fit_rejects_its_own_alternative():
    df, rng = balanced(600, 6, 6, move_rate=0.3), np.random.default_rng(0)

    def pvalues(more):
        found = nr.twfe(AKM, df.assign(y=df["y"] + more), time="year").fit().goodness_of_fit()
        return found.test.pvalue, found.edge_test.pvalue

    assert min(pvalues(0)) > 0.01
    matches, edges = pvalues(rng.normal(0, 0.15, len(df))[df["match"]])
    assert matches < 1e-4 and edges > 0.01
    first = df.groupby("worker")["firm"].transform("first")
    assert pvalues(rng.normal(0, 0.15, (6, 6))[first, df["firm"]])[1] < 1e-4


def test_mean_residuals_by_deciles_show_a_complementarity():
    df = nr.datasets.simulate_panel(2000, 40, move_rate=0.4, complementarity=2.0, noise=0.05)
    means = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit().goodness_of_fit().residuals
    assert min(means.loc[1, 1], means.loc[10, 10]) > 0 > max(means.loc[1, 10], means.loc[10, 1])


def test_the_adjusted_event_study_is_that_of_the_net_outcome_with_the_errors_of_its_means():
    df = balanced(400, 12, 2, move_rate=0.6).assign(y=lambda d: d["y"] + 0.5 * d["x"])
    res = nr.twfe(AKM + " + x", df, time="year").fit()
    net = df.assign(y=df["y"] - res.params["x"] * (df["x"] - df["x"].mean()))
    found, plain = res.adjusted_event_study(), nr.twfe(AKM, net, time="year").fit().event_study()
    np.testing.assert_allclose(found.table[plain.columns], plain)
    moved = net.groupby("worker")["firm"].nunique() > 1
    change, t = net.groupby("worker")["y"].diff().dropna()[moved.to_numpy()], found.table
    within = found.bse["change"] ** 2 @ (t["moves"] * (t["moves"] - 1))
    between = (t["change"] - change.mean()) ** 2 @ t["moves"]
    assert within + between == pytest.approx(change.var(ddof=0) * len(change))
