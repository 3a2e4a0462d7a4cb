"""Words, number formats, one LaTeX table, Excel and Word, and output under a rule of disclosure."""

import re
import shutil
import subprocess
import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import netreg as nr
from netreg.report._disclosure import rounded_count
from tests.support.panels import AKM, balanced

LABELS = {
    "firm": "Employer",
    "I(age**2)": nr.Latex("Age$^2$", "Age squared"),
    "x": "=1+1 & 5%",
    "kind": "Kind",
}


@pytest.fixture(scope="module")
def res():
    df = balanced(213, 11, 4).assign(age=lambda d: d["age"] % 7)
    df["kind"] = np.select([df["worker"] < 4, df["year"] < 2003], [df["year"] % 2 * 2, 1], 0)
    df["market"] = np.minimum(df["firm"], 9) // 3
    df.loc[:2, "x"] = np.nan
    return nr.twfe(AKM + " + x + I(age**2) + C(kind)", df, time="year").fit(
        "cluster", {"groups": "worker"}
    )


def test_defaults_are_words_and_a_label_reaches_every_row_that_names_its_term(res):
    vc = res.variance_components()
    summary = vc.summary(labels=LABELS, shares=True)
    for words in (
        "Leave-out",
        "Variance of Employer effects",
        "2 × covariance of worker and Employer",
    ):
        assert words in summary.as_text()
    assert not re.search(r"leave_out|var\(xb\)|Levels of firm", summary.as_text())
    pd.testing.assert_frame_equal(summary.as_frame()[vc.table.columns], vc.table)
    assert "Kind: 2" in res.summary(labels=LABELS).as_text()


def test_only_a_label_that_is_marked_as_latex_escapes_escaping(res):
    for summary in (res.summary(labels=LABELS), nr.summary_col([res], labels=LABELS)):
        assert "\nAge$^2$ &" in summary.as_latex() and r"=1+1 \& 5\%" in summary.as_latex()
        assert "Age squared" in summary.as_text()


@pytest.mark.parametrize("digits", [None, 2])
def test_a_column_has_one_number_format(digits):
    table = {
        "mine": {"var(a)": 0.0857, "cov(a, b)": 0.000087, "remainder": -2.48e-19, "var(y)": 0.3}
    }
    vc = nr.VarianceComponents.from_table(table, nr.twfe(AKM, balanced()).sample)
    cells = [row[1].data for row in vc.summary(digits=digits).tables[1][1:]]
    assert cells == (
        ["0.09", "0.00", "0.00", "0.30"] if digits else ["0.0857", "0.0001", "0.0000", "0.3000"]
    )


def test_decompositions_are_columns_and_a_bare_fit_names_its_options(res):
    first, second = (
        res.variance_components(),
        res.variance_components(leave_out="observation", seed=3),
    )
    table = nr.summary_col({"vc": first, "pair": (res, first), "bare": res}, errors=True).as_frame()
    assert table.loc[("var(firm)", "")].tolist() == [first["var(firm)"]] * 2 + [second["var(firm)"]]
    assert table.loc[("var(firm)", "std err")].tolist() == [first.bse["var(firm)"]] * 2 + [
        second.bse["var(firm)"]
    ]
    assert table["bare"][[("Left out", ""), ("Other options", "")]].tolist() == [
        "observation",
        "seed=3",
    ]


def test_latex_is_one_table_with_its_notes_beneath(res):
    text = res.summary().as_latex(caption="Pay & age", label="tab:pay")
    assert text.count(r"\begin{tabular}") == 1 and r"\caption{Pay \& age}\label{tab:pay}" in text
    assert text.index("Rows dropped") > text.index(r"\bottomrule")
    with pytest.raises(nr.InputError, match="label must be"):
        res.summary().as_latex(label=r"}\input{x")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_every_table_compiles_within_the_page(res, tmp_path):
    vc = res.variance_components()
    found = [
        res,
        res.network,
        res.sample_table(),
        res.components_by("year"),
        res.shrink(),
        res.goodness_of_fit(),
    ]
    tables = [r.summary(labels=LABELS) for r in found] + [
        vc.summary(True),
        nr.summary_col([res, vc], stars=True),
    ]
    body = "\\clearpage\n".join(table.as_latex("Table") for table in tables)
    head = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
    (tmp_path / "t.tex").write_text(rf"{head}\begin{{document}}{body}\end{{document}}", "utf-8")
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and b"Overfull \\hbox" not in done.stdout


def test_excel_has_numbers_and_word_has_text_and_neither_has_a_formula(res, tmp_path):
    summary = nr.summary_col([res], labels=LABELS, stars=True)
    summary.to_excel(tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows())
    at = [row[0].value for row in rows].index("=1+1 & 5%")
    assert "f" not in {cell.data_type for row in rows for cell in row}
    assert [rows[at + k][1].value for k in (0, 1)] == pytest.approx([res.params["x"], res.bse["x"]])
    assert rows[at + 1][1].number_format.startswith('"("')
    summary.to_word(tmp_path / "t.docx", "Pay")
    document = docx.Document(tmp_path / "t.docx")
    assert "=1+1 & 5%" in [cell.text for cell in document.tables[0].columns[0].cells]
    assert document.paragraphs[0].text == "Pay"


def test_counts_follow_the_rules_of_the_census_bureau():
    counts = [14, 15, 94, 124, 125, 9_949, 10_249, 999_499, 1_234_567]
    expected = ["<15", 20, 90, 100, 150, 9_900, 10_000, 999_000, 1_235_000]
    assert list(map(rounded_count, counts)) == expected


def test_disclosure_rounds_masks_and_lists_the_counts(res):
    summary = res.summary(disclosure=True)
    table, text = summary.as_frame(), summary.as_text()
    assert table.loc["C(kind)[T.2]"].eq("(D)").all() and "(D)" not in table.loc["x"].tolist()
    assert table.loc["x", "coef"] == float(f"{res.params['x']:.3e}")
    assert "Counts behind" in text and "<15 missing covariate" in " ".join(text.split())
    assert not re.search(r"(?<![.\d])(849|213|11)\b", text)
    groups = res.components_by("market").summary(disclosure=True).as_frame()
    assert groups["var(firm)"].eq("(D)").tolist() == [False, False, False, True, True]
    both = (
        nr.summary_col([res], stars=True, disclosure=nr.Disclosure(firms=12)).as_frame().iloc[:, 0]
    )
    assert not any(isinstance(value, float) for value in both)
    for found in (res.shrink(), res.components_by("firm")):
        with pytest.raises(nr.InputError, match="by their ids"):
            found.summary(disclosure=True)


@pytest.mark.filterwarnings("ignore:Fewer than 15 levels")
def test_a_file_holds_to_the_same_rule(res, tmp_path):
    vc = res.variance_components()
    res.shrink(), res.sample_table()
    res.save(tmp_path / "fit.netreg", disclosure=True)
    saved = nr.load(tmp_path / "fit.netreg")
    assert not saved.effects and saved.nobs == 850 and np.isnan(saved.params["C(kind)[T.2]"])
    assert saved.variance_components()["var(firm)"] == float(f"{vc['var(firm)']:.3e}")
    assert "sample_table()" in saved.analyses and not any(
        "shrink" in call for call in saved.analyses
    )
    assert "(D)" in saved.summary().as_text() and str(nr.summary_col([saved]))
    with zipfile.ZipFile(tmp_path / "fit.netreg") as file:
        text = file.read("manifest.json").decode()
        arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith("npy")]
    assert not re.search(r"[1-9]\d{4,}|(?<![.\d])(849|213)\b", text)
    values = np.concatenate([a.ravel() for a in arrays if a.dtype.kind == "f"])
    np.testing.assert_array_equal(values, [float(f"{v:.3e}") for v in values])


def test_coefficients_and_an_event_study_are_plotted_with_their_intervals():
    df = balanced(60, 5, 4).assign(treated=lambda d: d["worker"] % 2)
    res = nr.twfe("y ~ x + i(year, treated, ref=2002) | worker + year", df).fit()
    ax = res.plot_event_coefficients()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2001", "2002", "2003", "2004"]
    bars = np.array([bar for bar in ax.collections[0].get_segments() if len(bar)])
    np.testing.assert_allclose(bars[:, :, 1], res.conf_int().drop("x"))
    assert ax.lines[-1].get_xydata().tolist() == [[2002, 0]]
    ax = res.plot_coefficients(["x"], labels={"x": "Hours"})
    assert (
        ax.get_yticklabels()[0].get_text() == "Hours"
        and ax.lines[0].get_xdata()[0] == res.params["x"]
    )
