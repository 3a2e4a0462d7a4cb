"""The command gives the API's numbers from each format of file, or one line that says why not."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import netreg as nr
from netreg.cli import _files
from netreg.cli._main import main

FORMULA = "wage ~ I((age - 40)**2) + fe(worker) + fe(firm) + fe(year)"
OPTIONS = "--time", "year", "--cluster", "firm", "--quiet"


@pytest.fixture(scope="module")
def df():
    df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
    df.loc[5, "wage"] = np.nan
    return df[["worker", "firm", "year", "age", "wage", "schooling", "size"]].assign(town="Köln")


@pytest.fixture(scope="module")
def res(df):
    return nr.twfe(FORMULA, df, time="year").fit("cluster", {"groups": "firm"})


def run(path, *options, formula=FORMULA):
    return main([str(path), formula, "--out", str(path.parent / "out"), *options])


def long_ids(df):
    """Too long for a float, with one missing."""
    ids = (df.worker + 10**17).astype("Int64")
    return df.assign(worker=ids.mask(df.index == 5))


def excel(df, path):
    path.write_text("sep=;\n" + df.to_csv(sep=";", decimal=",", index=False), encoding="cp1252")


WRITERS = {
    "a.dta": lambda df, path: df.to_stata(path, version=118, value_labels={"firm": {1: "One"}}),
    "a.xpt": lambda df, path: pyreadstat.write_xport(
        df.drop(columns=["schooling", "town"]), str(path), file_format_version=5
    ),
    "a.parquet": lambda df, path: long_ids(df).to_parquet(path),
    "long.csv": lambda df, path: long_ids(df).to_csv(path),
    "padded.csv": lambda df, path: df.assign(firm=df.firm.map(lambda j: "0" * j + "7")).to_csv(
        path
    ),
    "marked.csv": lambda df, path: df.to_csv(path, index=False, encoding="utf-8-sig", na_rep="."),
    "quoted.csv": lambda df, path: df.to_csv(path, index=False, decimal=","),
    "wide.txt": lambda df, path: df.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "excel.csv": excel,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_numbers_of_the_api(df, res, tmp_path, name):
    WRITERS[name](df, tmp_path / name)
    assert run(tmp_path / name, *OPTIONS, "--effects") == 0
    found, vc = pd.read_csv(tmp_path / "out/components.csv", index_col=0), res.variance_components()
    assert list(found.index) == list(vc.table.index)
    np.testing.assert_allclose(found[list(vc.table)], vc.table, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(found["std err"].dropna(), vc.bse, rtol=1e-4)
    coefficients = pd.read_csv(tmp_path / "out/coefficients.csv", index_col=0)
    np.testing.assert_allclose(coefficients, res.tidy(), rtol=1e-6)
    assert len(pd.read_csv(tmp_path / "out/checks.csv")) == 7
    assert len(list((tmp_path / "out").glob("effects.*"))) == 1


@pytest.mark.parametrize("name", ["quoted.csv", "excel.csv"])
def test_a_file_is_read_beyond_the_lines_that_show_its_form(df, res, tmp_path, monkeypatch, name):
    monkeypatch.setattr(_files, "_SAMPLED_LINES", 20)
    WRITERS[name](df, tmp_path / name)
    assert run(tmp_path / name, *OPTIONS) == 0
    coefficients = pd.read_csv(tmp_path / "out/coefficients.csv", index_col=0)
    np.testing.assert_allclose(coefficients, res.tidy(), rtol=1e-6)


def test_a_decimal_comma_after_those_lines_is_refused(df, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_files, "_SAMPLED_LINES", 20)
    rows = df[["worker", "firm", "year", "age"]].assign(wage=df.wage.mask(df.index < 30, 3))
    rows.to_csv(tmp_path / "a.csv", sep=";", decimal=",", float_format="%g")
    assert run(tmp_path / "a.csv", *OPTIONS) != 0
    assert "wage" in capsys.readouterr().err


def test_the_effects_merge_back_into_stata(df, res, tmp_path):
    df.to_stata(tmp_path / "a.dta", version=118)
    assert run(tmp_path / "a.dta", *OPTIONS, "--effects") == 0
    found = pd.read_stata(tmp_path / "out/effects.dta")
    assert list(found.netreg_row) == list(range(1, len(df) + 1))
    assert list(found.in_sample) == list(df.wage.notna())
    np.testing.assert_allclose(found.fe_firm, res.row_effects()["fe(firm)"].reindex(df.index))


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize(
    "options",
    [
        ["--model", "network-robust"],
        ["--model", "tukey", "--instrument", "worker=schooling", "--instrument", "firm=size"],
    ],
)
def test_the_other_models_run(df, tmp_path, options):
    df.to_csv(tmp_path / "a.csv")
    formula = "wage ~ fe(worker) + fe(firm)"
    assert run(tmp_path / "a.csv", "--time", "year", "--effects", *options, formula=formula) == 0
    found = pd.read_csv(tmp_path / "out/components.csv", index_col=0)
    if "tukey" in options:
        model = nr.tukey(formula, df, instruments={"worker": "schooling", "firm": "size"})
    else:
        model = nr.network_robust(formula, df, time="year")
    expected = model.fit().variance_components().table
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-6, atol=1e-10)
    assert "fe_firm" in pd.read_csv(tmp_path / "out/effects.csv")


def test_a_rule_of_disclosure_reaches_every_file(df, res, tmp_path):
    df.to_csv(tmp_path / "a.csv")
    assert run(tmp_path / "a.csv", *OPTIONS, "--effects") == 0
    assert run(tmp_path / "a.csv", *OPTIONS, "--min-firms", "50", "--overwrite") == 0
    files = {path.name: path.read_text() for path in (tmp_path / "out").iterdir()}
    assert "effects.csv" not in files and all("(D)" in text for text in files.values())
    assert f"{res.variance_components()['var(worker)']:.3f}"[:4] not in "".join(files.values())


@pytest.mark.parametrize(
    "text, options, cause",
    [
        ("y,a,b\n1,5,1,2\n", [], "has 4 fields"),
        ("y,a,b\n1,1.23457E+15,2\n", [], "saved rounded"),
        ("y;a;b\n1,234;1;2\n", [], "may be a decimal comma"),
        ("u,v\n1,2\n", [], "names no column"),
        ("", [], "is empty"),
        ("y,a,b\n1,1,2\n", ["--model", "tukey", "--leave-out", "match"], "not for --model tukey"),
        ("y,a,b\n1,1,2\n", ["--effects", "--disclosure"], "rule of disclosure"),
        ("y,a,b\n1,1,2\n", ["--nonsense"], "unrecognized"),
    ],
)
def test_a_failure_takes_one_line(tmp_path, capsys, text, options, cause):
    (tmp_path / "a.csv").write_text(text)
    assert run(tmp_path / "a.csv", "--quiet", *options, formula="y ~ fe(a) + fe(b)") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "components.csv").write_text("mine")
    command = [sys.executable, "-m", "netreg", "a.csv", FORMULA, "--out", str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "--overwrite" in done.stderr
    assert (tmp_path / "components.csv").read_text() == "mine"
