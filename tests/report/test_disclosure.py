"""The rule of disclosure: whom it counts, what it masks, and that nothing gets past it."""

import io
import re
import zipfile
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.report._disclosure import significant
from tests.support.partitions import spread_out

F = "wage ~ fe(worker) + fe(firm)"
NAMED = nr.Disclosure(worker_id="worker", firm_id="firm")
PERSON, FIRM, PAY = "Zuleika", "Xanadu", (777.0, 555.0)
pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")


@cache
def panel():
    df = nr.datasets.simulate_panel(900, 30, 5, move_rate=0.3)
    return df.assign(region=df["firm"] % 3, x=np.random.default_rng(0).normal(size=len(df)))


def masked(summary, row, column="coef"):
    return summary.as_frame().loc[row, column] == "(D)"


@pytest.mark.parametrize(
    "effects, options",
    [
        ("fe(firm)", {}),
        ("fe(worker) + fe(year)", {}),
        ("fe(year) + fe(worker)", {}),
        ("fe(firm) + fe(year)", {}),
        ("fe(worker) + fe(k)", {}),  # laid out like time, under another name and other values
        ("fe(worker) + fe(half)", {"time": "year"}),
        ("fe(worker) + fe(firm:region)", {}),
        ("fe(firm) + fe(region)", {}),
    ],
)
def test_sides_that_are_not_plainly_workers_and_firms_are_refused(effects, options):
    df = panel().assign(k=lambda d: "k" + d["year"].astype(str), half=lambda d: d["year"] % 2)
    res = nr.twfe(f"wage ~ x + {effects}", df, **options).fit()
    with pytest.raises(nr.InputError, match="worker_id="):
        res.summary(disclosure=True)
    assert not masked(res.summary(disclosure=NAMED), "x")


@pytest.mark.parametrize("effects", ["fe(firm) + fe(worker)", "fe(worker) + fe(firm:year)"])
def test_the_rule_says_which_columns_it_took(effects):
    text = nr.twfe(f"wage ~ x + {effects}", panel()).fit().summary(disclosure=True).as_text()
    assert "15 workers ('worker') or 3 firms ('firm')" in " ".join(text.split())


def test_the_counts_equal_those_of_pandas():
    df = panel().assign(w=lambda d: 1 + d["x"] ** 2, group=lambda d: d["firm"] // 4 + d["year"] % 2)
    found = nr.twfe(F, df, weights="w", sample="leave_out").fit().components_by("group")
    table, groups = found._backing.tally(None, None).table, df.groupby("group")
    own = table.loc[list(map(str, groups.groups))]
    assert own["workers"].tolist() == groups["worker"].nunique().tolist()
    assert own["firms"].tolist() == groups["firm"].nunique().tolist()
    by_firm = df.groupby(["group", "firm"])["w"].agg(["size", "sum"])
    shares = (by_firm / by_firm.groupby("group").sum()).groupby("group").max().max(axis=1)
    np.testing.assert_allclose(own["share"], shares)


def test_a_group_that_one_firm_dominates_is_masked_with_the_totals():
    sizes = panel()["firm"].value_counts()
    chosen = [sizes.index[0], *sizes.index[-3:]]
    assert 0.7 < sizes.iloc[0] / sizes[chosen].sum() < 0.95
    res = nr.twfe(F, panel().assign(g=lambda d: d["region"].mask(d["firm"].isin(chosen), 9))).fit()
    summary = res.components_by("g").summary(disclosure=True)
    assert summary.as_frame()["var(firm)"].eq("(D)").tolist() == [False] * 3 + [True] * 2
    assert (
        re.search(r"Observations +\(D\)\n", summary.as_text())
        and "one dominates" in summary.as_text()
    )
    lax = res.components_by("g").summary(disclosure=nr.Disclosure(dominance=None))
    assert "(D)" not in lax.as_frame().to_numpy()


@pytest.mark.parametrize(
    "column",
    [
        lambda d: (d["worker"] == 0) * (d["year"] > 2001) + 1e-5 * d["x"] ** 2,  # under noise
        lambda d: 1.0 * ((d["worker"] % 2 == 0) | ((d["worker"] == 1) & (d["year"] > 2001))),
        lambda d: 1.0 * ((d["firm"] == 3) & (d["year"] > 2001)),
        lambda d: 1.0 * ~((d["worker"] == 0) & (d["year"] > 2001)),
    ],
    ids=["dominant", "one switcher", "one firm", "one in the base"],
)
@pytest.mark.parametrize("model", [nr.twfe, nr.network_robust, nr.tukey])
def test_a_coefficient_that_one_person_or_firm_identifies_is_masked(column, model):
    df = panel().assign(z=column)
    if model is nr.network_robust:  # whose workers 0 and 1 must move when z changes
        df.loc[(df["worker"] < 2) & (df["year"] > 2001), "firm"] = 29
        df.loc[(df["worker"] < 2) & (df["year"] <= 2001), "firm"] = 28
    text = model(F + " + x + z", df, time="year").fit().summary(disclosure=True).as_text()
    assert re.search(r"\nz +\(D\)", text) and re.search(r"\nx +-?\d", text)


def test_the_variance_of_a_narrow_control_is_masked_with_the_residual():
    df = panel().assign(ceo=lambda d: 1.0 * ((d["worker"] == 0) & (d["year"] > 2001)))
    table = (
        nr.twfe(F + " + ceo", df).fit().variance_components().summary(disclosure=True).as_frame()
    )
    hidden = table.index[table["leave_out"] == "(D)"]
    assert list(hidden) == ["var(xb)", "cov(worker, xb)", "cov(firm, xb)", "var(resid)"]


def test_two_samples_do_not_give_back_the_few_rows_between_them():
    alone = pd.DataFrame({"worker": -1, "firm": -1, "year": [2000, 2001], "wage": 50.0})
    res = nr.twfe(F, pd.concat([panel(), alone], ignore_index=True)).fit()
    table = res.sample_table().summary(disclosure=True).as_frame()
    assert table.loc["Mean of wage"].eq("(D)").tolist() == [False, True, True]
    assert "(D)" not in table.loc["Observations"].tolist()


def test_a_form_of_two_firms_is_masked_and_one_of_all_is_not():
    res = nr.twfe(F, panel()).fit()
    gap = pd.DataFrame([[1, -1], [-1, 1]], [0, 1], [0, 1])
    assert masked(res.quadratic_form(gap, "firm").summary(disclosure=True), "theta", "leave_out")
    assert not masked(res.quadratic_form(np.eye(30)).summary(disclosure=True), "theta", "plugin")


def test_what_has_no_counts_is_masked():
    import statsmodels.formula.api as smf

    class Mine(nr.Model):
        def fit(self):
            return nr.Results(self, {"top pay": 777.0}, info={"Best": "Xanadu", "Most": 555.0})

    text = Mine.from_formula(F, panel()).fit().summary(disclosure=True).as_text()
    assert not re.search("777|555|Xanadu", text) and "counts not known" in text
    table = nr.summary_col([smf.ols("wage ~ x", panel()).fit()], disclosure=True).as_frame()
    assert table.loc[("x", "coef")].tolist() == ["(D)"]


def test_an_old_file_is_masked_until_the_user_confirms_its_ids():
    old = nr.load(Path(__file__).parents[1] / "fixtures" / "saved_0.2.0" / "components.netreg")
    assert masked(old.summary(disclosure=True), "var(firm)", "leave_out")
    rule = nr.Disclosure(worker_id="worker", firm_id="firm", dominance=None)
    assert not masked(old.summary(disclosure=rule), "var(firm)", "leave_out")


def test_a_figure_is_rounded_once():
    assert [significant(0.0141527, 4), significant(0.0141527, 4, 4)] == [0.01415, 0.0142]
    res = nr.twfe(F, panel()).fit()
    vc = res.add_decomposition(
        nr.VarianceComponents.from_table({"a": {"var(firm)": 0.0141527}}, res.sample)
    )
    assert " 0.01415\n" in vc.summary(disclosure=True).as_text()
    assert " 0.0142\n" in vc.summary(disclosure=True, digits=4).as_text()


def test_counts_of_years_and_components_are_no_secret():
    res = nr.twfe(F + " + x + fe(year)", panel()).fit("cluster", {"groups": "year"})
    text = res.summary(disclosure=True).as_text()
    assert re.search(r"\nyear +5 +1 ", text) and "by year (5)" in text
    assert nr.summary_col([res], disclosure=True).as_frame().loc[("Levels of year", "")].item() == 5


def test_dask_masks_a_decomposition_as_memory_does():
    fits = [nr.twfe(F, data).fit() for data in (panel(), spread_out(panel()))]
    for rule in (nr.Disclosure(), nr.Disclosure(dominance=0.22), nr.Disclosure(firms=11)):
        first, second = (
            r.components_by("region").summary(disclosure=rule).as_frame() for r in fits
        )
        assert first.eq("(D)").equals(second.eq("(D)"))


@cache
def planted():
    """Every kind of result, on data with one person and one firm of extreme pay."""
    df = panel().assign(worker=lambda d: "w" + d["worker"].astype(str))
    df["firm"] = ("f" + df["firm"].astype(str)).replace("f3", FIRM)
    mover = df.groupby("worker")["firm"].nunique().idxmax()
    df["worker"] = df["worker"].replace(mover, PERSON)
    df["ceo"] = 1.0 * ((df["worker"] == PERSON) & (df["year"] > 2001))
    df["boom"] = 1.0 * ((df["firm"] == FIRM) & (df["year"] > 2001))
    df["wage"] += PAY[0] * df["ceo"] + PAY[1] * df["boom"]
    df["employer"], df["sector"] = df["firm"] + " Ltd", df["firm"].where(df["firm"] == FIRM, "rest")
    formula = f"{F} + x + ceo + boom"
    res = nr.twfe(formula, df, time="year").fit()
    found = {
        "twfe": res,
        "by name": nr.twfe(f"{F} + ceo + I((firm == '{FIRM}') * (year > 2001))", df).fit(),
        "slopes": nr.twfe(f"{formula} + C(employer):x", df).fit(),
        "dropped": nr.twfe(f"{formula} + C(employer)", df).fit(),
        "projection": res.project("firm", "C(sector)"),
        "robust": nr.network_robust(formula, df, time="year").fit(),
        "tukey": nr.tukey(formula, df).fit(),
        "components": res.variance_components(),
        "level": res.variance_components(weighting="level"),
        "between": res.between_within(),
        "network": res.network,
        "samples": res.sample_table(),
        "sector": res.components_by("sector"),
        "employer": res.components_by("employer"),
        "year": res.components_by("year"),
        "rolling": res.rolling_components(4),
        "attrition": res.attrition([0.5, 1], 2),
        "shrinkage": res.shrink(),
        "ranked": res.ranked_effects(),
        "gelbach": nr.gelbach("wage ~ ceo", res),
        "part": nr.gelbach("wage ~ x", res),
        "fit": res.goodness_of_fit(),
        "checks": res.check(),
        "cross": res.cross_components("wage + x"),
        "regression": res.regress("wage ~ effect(worker) + ceo"),
        "target": res.variance_components(target_weights=df["ceo"] + 1e-9),
        "events": res.adjusted_event_study(1),
        "compared": nr.compare_effects(
            *(nr.twfe(formula, own).fit() for _, own in df.groupby(df["schooling"] > 12))
        ),
    }
    found["gap"] = found["compared"].gap([FIRM])
    for model in (nr.BLM, nr.Seriation, nr.BorovickovaShimer):
        found[model.__name__] = model.from_formula(formula, df).fit()
    found["CRE"] = nr.CRE.from_formula(formula, df, time="year", classes=3).fit()
    found["GroupedBLM"] = nr.GroupedBLM.from_formula(
        formula, df, time="year", classes=2, types=2
    ).fit(starts=1)
    found["Sorkin"] = nr.Sorkin.from_formula(F, df, time="year").fit()
    res.network.summary()
    return found


def inside(path):
    """The text of a zip file, with the numbers of its arrays."""
    with zipfile.ZipFile(path) as file:
        parts = [
            (name, file.read(name))
            for name in file.namelist()
            if "theme" not in name and "styles" not in name
        ]
    return " ".join(
        " ".join(map(repr, np.load(io.BytesIO(own)).ravel().tolist()))
        if name.endswith(".npy")
        else own.decode("utf-8", "ignore")
        for name, own in parts
    )


def drawn(ax):
    figure, parts = ax.figure, []
    for own in figure.findobj():
        parts += [own.get_text()] if hasattr(own, "get_text") else []
        parts += map(str, np.ravel(own.get_xydata())) if hasattr(own, "get_xydata") else []
    plt.close(figure)
    return " ".join(parts)


def outputs(result, folder):
    """Whatever leaves under the rule, or None for each call that refuses."""

    def formats(summary):
        summary.to_excel(folder / "t.xlsx"), summary.to_word(folder / "t.docx")
        texts = summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()
        more = (
            summary.as_csv(),
            summary.as_frame().to_csv(),
            inside(folder / "t.xlsx"),
            inside(folder / "t.docx"),
        )
        return " ".join([*texts, *more])

    def saved():
        result.save(folder / "t.netreg", disclosure=True)
        return inside(folder / "t.netreg")

    calls = {"summary": lambda: formats(result.summary(disclosure=True))}
    if hasattr(result, "save"):
        calls["save"] = saved
    if isinstance(result, nr.Results | nr.VarianceComponents):
        calls["column"] = lambda: formats(nr.summary_col([result], disclosure=True))
    for name in (name for name in dir(type(result)) if name.startswith("plot")):
        calls[name] = lambda name=name: drawn(getattr(result, name)(disclosure=True))
    for name, call in calls.items():
        try:
            yield name, call()
        except nr.InputError:
            yield name, None


def has_secret(text):
    numbers = np.array(re.findall(r"(?<![\w.#-])-?\d+\.\d+", text), float)
    is_pay = np.abs(np.abs(numbers)[:, None] - PAY) < 1
    return PERSON in text or FIRM in text or bool(is_pay.any())


@pytest.mark.parametrize("part", range(3))
def test_no_output_under_the_rule_shows_the_planted_person_or_firm(part, tmp_path):
    found = planted()
    assert all(
        has_secret(found[name].summary().as_text()) for name in ("twfe", "sector", "gelbach")
    )
    for kind, result in list(found.items())[part::3]:
        texts = dict(outputs(result, tmp_path))
        assert (texts["summary"] is None) == (kind in ("employer", "shrinkage", "ranked")), kind
        assert [(kind, name) for name, text in texts.items() if text and has_secret(text)] == []


def test_the_walk_has_every_kind_of_result():
    kinds = [getattr(nr, name) for name in nr.__all__]
    kinds = {kind for kind in kinds if isinstance(kind, type) and hasattr(kind, "summary")}
    assert kinds - {type(result) for result in planted().values()} <= {nr.Results, nr.SavedResults}


def test_a_file_without_effects_has_no_id(tmp_path):
    for kind, result in planted().items():
        if isinstance(result, nr.Results):
            result.save(tmp_path / "t.netreg", effects=False)
            assert not re.search(f"{PERSON}|{FIRM}|f12|w100", inside(tmp_path / "t.netreg")), kind
    planted()["twfe"].save(tmp_path / "t.netreg", effects=False)
    assert "components_by('year')" in nr.load(tmp_path / "t.netreg").analyses


@pytest.mark.parametrize("kind", ["twfe", "tukey", "level", "year", "attrition", "fit", "compared"])
def test_a_file_under_the_rule_prints_what_the_result_does(kind, tmp_path):
    result = planted()[kind]
    options = {"errors": True} if kind in ("year", "level") else {}
    expected = result.summary(disclosure=True, **options).as_text()
    result.save(tmp_path / "t.netreg", disclosure=True)
    loaded = nr.load(tmp_path / "t.netreg")
    assert loaded.summary().as_text() == expected
    assert loaded.summary(disclosure=True).as_text() == loaded.summary().as_text()
    with pytest.raises(nr.InputError, match="another rule"):
        loaded.summary(disclosure=nr.Disclosure(firms=5))


def test_a_plot_under_the_rule_has_the_rounded_figures_alone():
    res = planted()["twfe"]
    points = res.plot_coefficients(disclosure=True).lines[0].get_xdata()
    np.testing.assert_array_equal(points, [float(f"{res.params['x']:.3e}"), np.nan, np.nan])
    with pytest.raises(nr.InputError, match="single workers or firms"):
        res.plot_effects(disclosure=True)
    plt.close("all")


def test_one_person_who_makes_up_a_slope_or_a_variance_is_masked():
    df = panel()
    boss, noise = df["worker"] == 7, np.random.default_rng(0).normal(size=len(df))
    df["z"] = np.where(boss, 300.0 * (df["year"] - 2002), noise)
    res = nr.twfe(f"{F} + z", df).fit()
    assert res.summary(disclosure=True).as_frame().loc["z", "coef"] == "(D)"
    rich = nr.twfe(F, df.assign(wage=df["wage"] + 777 * boss)).fit().variance_components()
    assert (rich.summary(disclosure=True).as_frame()["leave_out"] == "(D)").all()


def test_a_name_that_quotes_an_id_is_hidden():
    df = panel().assign(firm=lambda d: ("f" + d["firm"].astype(str)).replace("f3", FIRM))
    res = nr.twfe(f"{F} + I((firm != '{FIRM}') * x)", df).fit()
    assert FIRM not in res.summary(disclosure=True).as_text()
