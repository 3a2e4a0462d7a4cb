import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib import summary2

import netreg as nr
from tests.support.fits import FORMULA, KINDS, fit, panel

SLOPE = "I(age ** 2)"
LABELS = ["=SUM(A1)", "@x", "+1+1", "-a", "<b>&amp;", r"50% $_#{}\input~^|[é]"]


@pytest.fixture(scope="module")
def hostile():
    rng, df = np.random.default_rng(0), panel()
    df = df.assign(**{name: rng.normal(size=len(df)) for name in LABELS})
    terms = " + ".join(f"`{name}`" for name in LABELS)
    res = nr.twfe(
        f"wage ~ {terms} + fe(worker) + fe(`<i>_%`)", df.rename(columns={"firm": "<i>_%"})
    ).fit()
    components = res.variance_components()
    table = nr.summary_col([res, res], model_names=["=1", "a&b"], stars=True)
    return [res.summary(), table, components.summary(inference=True), res.network.summary()]


def test_columns_hold_each_results_own_figures():
    res, robust, tukey = map(fit, ("twfe", "robust", "tukey"))
    components = res.variance_components()
    error = components.bse["var(firm)"]
    ols = smf.ols("wage ~ age", panel()).fit()
    table = nr.summary_col({"A": res, "B": robust, "C": tukey, "D": ols}).as_frame()
    assert table.loc[(SLOPE, "coef")].tolist() == [
        res.params[SLOPE],
        robust.params[SLOPE],
        None,
        None,
    ]
    assert table.loc[("interaction", "std err"), "C"] == tukey.bse["interaction"]
    assert table.loc[("age", "std err"), "D"] == ols.bse["age"]
    assert table.loc[("firm effects", "")].tolist() == [True, True, True, False]
    assert table.loc[("Observations", "")].tolist() == [3000, robust.sample.nobs, 3000, 3000]
    assert table.loc[("Edges", ""), "B"] == robust.nobs
    assert table.loc[("var(firm)", "")].tolist() == [components["var(firm)"], None, None, None]
    assert table.loc[("var(firm)", "std err"), "A"] == error


def test_the_decomposition_shown_is_the_latest_unless_chosen():
    res = fit("bare")

    def shown(**options):
        return nr.summary_col([res], **options).as_frame().iloc[:, 0].droplevel(1)

    assert "var(firm)" not in shown()
    assert shown(variance_components=True)["Left out"] == "match"
    by_row = res.variance_components(leave_out="observation")
    assert shown()["var(firm)"] == by_row["var(firm)"]
    res.variance_components()
    assert shown()["Left out"] == "match"
    assert shown(variance_components=[by_row])["Left out"] == "observation"
    assert "var(firm)" not in shown(variance_components=False)


def test_stars_order_and_labels():
    model = nr.twfe(FORMULA, panel())
    res = nr.Results(model, {"a": 1.0, "b": 1.7, "c": 2.0, "d": 3.0}, np.eye(4))
    text = nr.summary_col(res, stars=True, digits=2, regressor_order=["d"], labels={"d": "Dee"})
    rows = [line.split() for line in str(text).splitlines()]
    assert [row for row in rows if row[0] in ("a", "b", "c", "Dee")] == [
        ["Dee", "3.00***"],
        ["a", "1.00"],
        ["b", "1.70*"],
        ["c", "2.00**"],
    ]
    assert "1.7000" not in str(nr.summary_col(res, regressor_order=["d"], drop_omitted=True))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"model_names": ["a", "b"]}, "1 result and 2 names"),
        ({"regressor_order": ["I(age**2)"]}, "Did you mean"),
        ({"variance_components": [1]}, "a VarianceComponents or None"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(nr.InputError, match=message):
        nr.summary_col([fit("twfe")], **arguments)
    with pytest.raises(nr.InputError, match=r"Call fit\(\)"):
        nr.summary_col([nr.twfe(FORMULA, panel())])


@pytest.mark.parametrize("kind", KINDS)
def test_every_summary_has_every_format(kind):
    res = fit(kind)
    for summary in (res.summary(), nr.summary_col([res])):
        texts = [summary.as_text(), summary._repr_html_(), summary.as_markdown(), summary.as_csv()]
        assert all("Observations" in text or "Edges" in text for text in texts)
        assert r"\toprule" in summary.as_latex()
        assert len(summary.as_frame()) > 0


def test_labels_stay_text_in_html(hostile):
    for summary in hostile:
        tags = {element.tag for element in ElementTree.fromstring(summary.as_html()).iter()}
        assert not tags & {"b", "i"}
    cells = {cell.text for cell in ElementTree.fromstring(hostile[1].as_html()).iter("th")}
    assert set(LABELS) <= cells


def test_no_label_is_a_formula_in_csv_and_no_error_reads_as_negative(hostile):
    cells = [c for s in hostile for row in csv.reader(io.StringIO(s.as_csv())) for c in row]
    assert "'=SUM(A1)" in cells
    for cell in cells:
        if cell.startswith(("=", "+", "-", "@", "(")):
            assert float(cell.rstrip("*")) < 0


def test_markdown_rows_keep_their_columns(hostile):
    rows = [line for line in hostile[1].as_markdown().splitlines() if line.startswith("|")]
    assert {row.replace(r"\\", "").replace(r"\|", "").count("|") for row in rows} == {4}


def test_latex_is_escaped(hostile):
    assert r"50\% \$\_\#\{\}\textbackslash{}input" in hostile[1].as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(hostile, tmp_path):
    tables = "\n\\newpage\n".join(
        s.as_latex() for s in [*hostile, *(fit(k).summary() for k in KINDS)]
    )
    source = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}" + tables + r"\end{document}"
    )
    (tmp_path / "page.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-600:]


def test_statsmodels_summary_col_takes_our_results():
    with pytest.warns(nr.NetregWarning, match="collinear"):
        dropped = nr.twfe("wage ~ schooling + age | worker + firm", panel()).fit()
    fits = [dropped, *map(fit, ("bare", "twfe", "robust", "tukey"))]
    table = summary2.summary_col(fits, float_format="%.8f").tables[0]
    assert table.loc["age"].iloc[0] == f"{dropped.params['age']:.8f}"
    assert table.loc["interaction"].iloc[4] == f"{fits[4].params['interaction']:.8f}"
    assert "schooling" not in table.index


def test_maketables_reads_the_plug_in_attributes():
    fits = list(map(fit, ("twfe", "bare", "tukey")))
    fits[0].variance_components()
    plugged = [res.for_maketables() for res in fits]
    table = maketables.ETable(plugged, model_stats=["N", "var(firm)"]).df.droplevel(0)
    assert table.loc["firm"].tolist() == ["x"] * 3
    assert table.loc["interaction"].iloc[2].startswith(f"{fits[2].params['interaction']:.3f}")
    assert table.loc["var(firm)"].iloc[0] == f"{fits[0].variance_components()['var(firm)']:.3f}"
    direct = maketables.ETable([fits[2]]).df.droplevel(0)
    assert direct.loc["interaction"].item() == table.loc["interaction"].iloc[2]


def test_the_tables_within_a_summary_keep_labels_as_text():
    model = nr.Model([1.0, 2.0], effects={"firm": [0, 1]})
    table = nr.Results(model, {"=<b>&_": 1.0}).summary().tables[1]
    assert "=&lt;b&gt;&amp;_" in table.as_html() and "=<b>&_" in table.as_text()
    assert r"\textgreater{}\&\_" in table.as_latex_tabular() and "'=<b>" in table.as_csv()
