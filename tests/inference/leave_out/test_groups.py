"""Components by group, between and within firms, in every connected set, and across years."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netreg as nr
from netreg.linalg import _algorithm
from tests.support import dense
from tests.support.panels import AKM, balanced, ragged

PARTS = ["var(worker)", "var(firm)", "cov(worker, firm)"]
CLOSE = {"rtol": 1e-8, "atol": 1e-10}


def pruned(seed=0, **shape):
    df = ragged(seed, **({"workers": 70} | shape))
    return df[nr.twfe(AKM, df, sample="leave_out").sample.mask].reset_index(drop=True)


def textbook(df, forms_of, controls=(), leave_out="match", partial=False, firm="firm"):
    """`forms_of` takes the matrices that read off each part of the fit, and the weights."""
    blocks = {"worker": dense.dummies(df["worker"]), "firm": dense.dummies(df[firm])}
    y, w, variance = df["y"].to_numpy(), df["w"].to_numpy(), None
    if controls:
        further = [dense.dummies(df[c]) if c == "occupation" else df[[c]] for c in controls]
        blocks["xb"] = np.hstack(further)
    x, readers = dense.block_readers(blocks)
    if partial:
        beta = dense.wls(x, y, w)
        variance = w @ (y - x @ beta) ** 2 / (len(y) - np.linalg.matrix_rank(x))
        y = y - readers["xb"] @ beta
        x, readers = dense.block_readers({k: blocks[k] for k in ("worker", "firm")})
    clusters = dense.match_clusters(df) if leave_out == "match" else np.arange(len(df))
    if firm != "firm":  # a stayer's years are left out one by one
        years = df.groupby(["worker", firm]).ngroup().to_numpy()
        clusters = np.where(clusters < 0, -1 - years, clusters)
    return dense.three_estimators(x, y, w, clusters, forms_of(readers, w), variance)


def means_by(group, reader, w):
    member = dense.dummies(group)
    return member @ ((member.T * w) @ reader / (w @ member)[:, None])


def by_occupation(df):
    def forms(readers, w):
        found = {}
        for group in range(3):
            own = dense.all_covariances(readers, w * (df["occupation"] == group).to_numpy())
            found |= {f"{group} {name}": a for name, a in own.items()}
        means = {name: means_by(df["occupation"], r, w) for name, r in readers.items()}
        return found | dense.all_covariances(means, w)

    return forms


@pytest.mark.parametrize(
    ("more", "controls", "options"),
    [
        ("", (), {}),
        ("", (), {"leave_out": "observation"}),
        (" + x + z", ("x", "z"), {"controls": "joint"}),
        (" + x", ("x",), {"controls": "partial"}),
    ],
)
def test_each_group_and_what_lies_between_them_match_the_textbook(more, controls, options):
    df = pruned()
    found = nr.twfe(AKM + more, df, weights="w").fit().components_by("occupation", **options)
    level, partial = options.get("leave_out", "match"), options.get("controls") == "partial"
    expected = textbook(df, by_occupation(df), controls, level, partial)
    table = pd.concat(
        [found.table.set_axis([f"{g} {c}" for g, c in found.table.index]), found.between]
    )
    np.testing.assert_allclose(table.loc[expected.index], expected, **CLOSE)
    first = df[df["occupation"] == 0]
    total = np.cov(first["y"], aweights=first["w"], ddof=0)
    np.testing.assert_allclose(found.table.loc[(0, "var(y)")], total)


@pytest.mark.parametrize("more", ["", " + x + fe(occupation)"])
def test_the_groups_and_the_part_between_them_add_up_to_the_whole(more):
    res = nr.twfe(AKM + more, pruned(1).assign(late=lambda d: d["year"] > 1), weights="w").fit()
    found, whole = res.components_by("late"), res.variance_components().table
    share = found.counts["weight"] / found.counts["weight"].sum()
    within = found.table.mul(share, axis=0, level=0).groupby(level=1).sum()
    rows = found.between.index
    np.testing.assert_allclose(within.loc[rows] + found.between, whole.loc[rows], **CLOSE)


@pytest.mark.parametrize("controls", [(), ("x", "occupation")])
def test_between_and_within_firms_match_the_textbook_and_the_errors_of_the_decomposition(controls):
    df = pruned(2)

    def forms(readers, w):
        mean = means_by(df["firm"], readers["worker"], w)
        rest, found = readers["worker"] - mean, dense.all_covariances(readers, w)
        found["var(mean worker)"] = dense.covariance_matrix(mean, mean, w)
        found["var(worker within firm)"] = dense.covariance_matrix(rest, rest, w)
        return {name: a for name, a in found.items() if name != "var(worker)"}

    res = nr.twfe(AKM + " + x + fe(occupation)" * bool(controls), df, weights="w").fit()
    found, expected = res.between_within(controls="joint"), textbook(df, forms, controls)
    np.testing.assert_allclose(found.table.loc[expected.index], expected, **CLOSE)
    np.testing.assert_allclose(found.shares.drop("var(y)").sum(), 1)
    whole = res.variance_components(controls="joint")
    shared = found.bse.index.intersection(whole.bse.index)
    np.testing.assert_allclose(found.bse[shared], whole.bse[shared], rtol=1e-7)
    np.testing.assert_allclose(
        found.conf_int().loc[shared], whole.conf_int().loc[shared], rtol=1e-5
    )


def test_a_third_set_of_effects_has_its_own_rows():
    df = pruned(3).assign(y=lambda d: d["y"] + d["occupation"])
    res = nr.twfe(AKM + " + x + fe(occupation)", df, weights="w").fit()
    blocks = {name: dense.dummies(df[name]) for name in ("worker", "firm", "occupation")}
    x, readers = dense.block_readers(blocks | {"xb": df[["x"]].to_numpy()})
    y, w = df["y"].to_numpy(), df["w"].to_numpy()
    forms = dense.all_covariances(readers, w)
    expected = dense.three_estimators(x, y, w, dense.match_clusters(df), forms)
    found = res.variance_components(terms="occupation")
    np.testing.assert_allclose(found.table.loc[expected.index], expected, **CLOSE)
    np.testing.assert_allclose(found.shares.drop("var(y)").sum(), 1)
    assert (found.bse[expected.index] > 0).all()
    roots = found.standard_deviations
    assert roots.loc["sd(firm)", "leave_out"] ** 2 == pytest.approx(found["var(firm)"])
    assert roots.loc["sd(firm)", "std err"] == pytest.approx(
        found.bse["var(firm)"] / 2 / found["var(firm)"] ** 0.5
    )
    assert "std dev" in found.summary(standard_deviations=True).as_frame()


@pytest.mark.parametrize(
    ("controls", "sample"), [((), "leave_out"), (("x", "occupation"), "leave_match_out")]
)
def test_every_connected_set_counts_with_variances_within_it(controls, sample):
    whole = ragged(4, workers=150, firms=4, islands=3)
    res = nr.twfe(AKM + " + x + fe(occupation)" * bool(controls), whole, weights="w").fit()
    found = res.variance_components(connected_sets="all", controls="joint", sample=sample)
    df = whole[found.sample.mask].reset_index(drop=True)
    assert df["firm"].nunique() == 12

    def forms(readers, w):
        means = {name: means_by(df["firm"] // 4, r, w) for name, r in readers.items()}
        within = dense.all_covariances({k: readers[k] - means[k] for k in readers}, w)
        return within | {"between sets": dense.covariance_matrix(*[sum(means.values())] * 2, w)}

    expected = textbook(df, forms, controls)
    np.testing.assert_allclose(found.table.loc[expected.index], expected, **CLOSE)
    np.testing.assert_allclose(found.shares.drop("var(y)").sum(), 1)
    assert (found.bse[expected.index] > 0).all()
    assert "connected_sets='all' can use" in str(res.variance_components()).replace("\n ", "")


def test_with_one_set_the_levels_count_as_in_the_usual_decomposition():
    res = nr.twfe(AKM, pruned(), weights="w").fit()
    every, usual = (
        res.variance_components(connected_sets=c, weighting="level") for c in ("all", "largest")
    )
    np.testing.assert_allclose(every.table.loc[usual.table.index], usual.table, **CLOSE)


def test_autocovariances_match_the_textbook():
    df = balanced(150, 5, 3, move_rate=0.5).assign(w=lambda d: 1 + d["worker"] % 3 / 2)
    df["cell"] = 3 * df["firm"] + df["year"] - 2001
    res = nr.twfe("y ~ fe(worker) + fe(firm:year)", df, weights="w").fit()
    mass, picks = df.groupby("cell")["w"].sum().to_numpy(), np.eye(165)[150:]

    def pair(s, t):
        weight = (mass[s::3] + mass[t::3]) / 2
        return weight.sum(), dense.covariance_matrix(picks[s::3], picks[t::3], weight)

    def forms(readers, w):
        lags = {k: [pair(s, s + k) for s in range(3 - k)] for k in range(3)}
        pooled = {k: sum(m * a for m, a in own) / sum(m for m, _ in own) for k, own in lags.items()}
        ends = [dense.covariance_matrix(*[picks[t::3]] * 2, mass[::3] + mass[2::3]) for t in (0, 2)]
        return pooled | {"first": ends[0], "last": ends[1]}

    expected, found = textbook(df, forms, firm="cell"), res.autocovariance()
    np.testing.assert_allclose(found.table.xs("cov(firm:year)", level=1), expected[:3], **CLOSE)
    correlation = expected.loc[2] / np.sqrt(expected.loc["first"] * expected.loc["last"])
    np.testing.assert_allclose(found.table.loc[(2, "corr(firm:year)")], correlation)
    by_pair = res.autocovariance(by_pair=True).table
    np.testing.assert_allclose(by_pair.loc["2001 and 2003"], found.table.loc[2])
    with pytest.raises(nr.InputError, match="for each firm and period"):
        nr.twfe(AKM, df).fit().autocovariance()


def test_each_window_is_the_decomposition_of_its_own_rows():
    df = balanced(120, 6, 5)
    found = nr.twfe(AKM + " + C(year)", df, time="year").fit().rolling_components(3, 2)
    own = nr.twfe(AKM + " + C(year)", df[df["year"] >= 2003]).fit().variance_components()
    assert list(found.counts.index) == ["2001 to 2003", "2003 to 2005"]
    np.testing.assert_allclose(found.table.loc["2003 to 2005"], own.table, **CLOSE)
    np.testing.assert_allclose(found.bse["2003 to 2005"][PARTS], own.bse[PARTS], rtol=1e-6)
    with pytest.raises(nr.InputError, match="Windows need a time"):
        nr.twfe(AKM, df).fit().rolling_components(3)


def test_as_movers_are_dropped_only_the_plug_in_figure_drifts():
    df = nr.datasets.simulate_panel(3000, 60, 2, move_rate=0.5, noise=0.3)
    found = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit().attrition([0.15, 1], repeats=8)
    drift = found.table.loc[(0.15, "var(firm)")] - found.table.loc[(1.0, "var(firm)")]
    assert (
        drift["plugin"] > 0.02 and abs(drift["leave_out"]) < 3 * found.mc_error[0.15, "var(firm)"]
    )
    assert found.counts["firm"].nunique() == 1 and found.counts["movers"].is_monotonic_increasing
    with pytest.raises(nr.InputError, match="larger share"):
        nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit().attrition([0.001, 1])


def test_draws_for_many_groups_agree_with_solves_within_their_stated_error(monkeypatch):
    df = nr.datasets.simulate_panel(3000, 150, 3, move_rate=0.3).assign(
        market=lambda d: d["firm"] % 40
    )
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
    exact, drawn = (res.components_by("market", algorithm=a) for a in ("exact", "projection"))
    score = ((drawn.table - exact.table)["leave_out"] / drawn.mc_error).unstack()[PARTS]
    assert 0.8 < np.sqrt((score**2).mean(axis=None)) < 1.4 and not exact.mc_error.any()
    monkeypatch.setattr(_algorithm, "MAX_WORK", 0)
    drawn, row = res.between_within(), "var(mean worker)"
    exact = res.between_within(algorithm="exact")
    assert abs(drawn[row] - exact[row]) < 4 * drawn.mc_error[row] and not exact.mc_error.any()
    assert drawn.bse[row] == pytest.approx(np.hypot(exact.bse[row], drawn.mc_error[row]), rel=0.02)


@pytest.mark.parametrize(
    ("column", "controls"), [("year", "joint"), ("year", "partial"), ("market", "partial")]
)
def test_simulated_errors_are_near_those_from_each_figures_own_matrix(column, controls):
    df = balanced(600, 48, 3).assign(market=lambda d: d["firm"] % 3)
    res = nr.twfe(AKM + " + x", df).fit()
    own, expected = (
        res.components_by(column, controls=controls, errors=e) for e in ("simulated", "model")
    )
    np.testing.assert_allclose(own.bse.dropna(), expected.bse.dropna(), rtol=0.15)
    assert "simulated" in str(own.summary()) and "simulated" not in str(expected.summary())


def test_auto_simulates_the_errors_of_many_figures_and_says_so():
    res = nr.twfe(AKM, balanced(400, 25, 6)).fit()
    for groups, errors in ((5, "model"), (6, "simulated")):  # of 23 figures, and of 27
        column = res.model.column("year") % groups
        found, expected = (res.components_by(column, errors=e) for e in ("auto", errors))
        assert found.bse.equals(expected.bse) and str(found.summary()) == str(expected.summary())


def test_bad_groups_get_a_clear_message():
    df = balanced(80, 6, 3).assign(one=1, gaps=lambda d: d["year"].where(d["worker"] > 0))
    df["moves"] = df.groupby("worker")["firm"].transform("nunique") > 1
    apart = pd.DataFrame({"worker": 99, "firm": 99, "y": [1, 2], "one": 1, "moves": False})
    res = nr.twfe(AKM, pd.concat([df, apart], ignore_index=True)).fit()
    for column, message in (("sex", "no column 'sex'"), ("one", "constant"), ("gaps", "in 3 rows")):
        with pytest.raises(nr.InputError, match=message):
            res.components_by(column)
    with pytest.warns(nr.NetregWarning, match="such as False, have no movers"):
        res.components_by("moves")
    with pytest.warns(nr.NetregWarning, match="Fewer than 15 levels of firm are in 3 groups"):
        res.components_by("year").conf_int()
    with pytest.warns(nr.NetregWarning, match="such as 99, are not in the table"):
        res.components_by("firm")


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-50, 50), st.floats(0.1, 10))
def test_no_figure_depends_on_row_order_ids_or_units(seed, shift, scale):
    df = balanced(60, 6, 3, seed=seed)
    other = df.sample(frac=1, random_state=seed).assign(
        worker=lambda d: -d["worker"],
        firm=lambda d: (5 - d["firm"]).astype(str),
        y=lambda d: shift + scale * d["y"],
    )
    first, second = (nr.twfe(AKM, rows, time="year").fit() for rows in (df, other))
    for call in (lambda r: r.components_by("year"), lambda r: r.between_within()):
        a, b = call(first), call(second)
        rows = ["corr" not in str(row) for row in a.table.index]
        np.testing.assert_allclose(a.table[rows] * scale**2, b.table[rows], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(a.bse * scale**2, b.bse, rtol=1e-5)
    a, b = (
        res.shrink(prior_variance=v).table for res, v in ((first, 0.04), (second, 0.04 * scale**2))
    )
    np.testing.assert_allclose(
        a[["effect", "upper"]] * scale, b[["effect", "upper"]][::-1], atol=1e-4 * scale
    )
