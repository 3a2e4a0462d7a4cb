"""The examples in the docs and the notebooks run, and the reference is complete."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import pytest

import netreg as nr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(read(p))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run_without_warnings(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(EXAMPLE.findall(read(page))), page.name, "exec"), names)
    assert names["nr"] is nr
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    if page.name == "tutorial.md" and shutil.which("pdflatex"):
        done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True)
        assert done.returncode == 0 and b"Overfull \\hbox" not in done.stdout


def test_the_site_builds_without_warnings(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(nr.__file__).parents[1]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for folder in ("docs", "notebooks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    command = [sys.executable, "-m", "sphinx", "-W", "-q", tmp_path / "docs", tmp_path / "site"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    site = tmp_path / "site"
    assert "netreg.TWFEResults.shrink" in read(site / "names" / "class_TWFEResults.html")
    assert "class_TWFEResults.html" in read(site / "api.html")
    tutorial = read(site / "tutorial.html")
    assert "Variance of firm effects" in tutorial and "<math" in tutorial and "<img" in tutorial
    for page in site.rglob("*.html"):  # nothing comes from the network
        assert not re.search(r"<(script|link|img)[^>]+(src|href)=.https?:", read(page)), page


def test_the_readme_shows_the_table_that_its_example_prints():
    df = nr.datasets.load_lecturers()
    vc = nr.twfe("rating ~ fe(student) + fe(lecturer)", df).fit().variance_components()
    assert vc.summary(errors=True, notes=False).as_text() in read(ROOT / "README.md")


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)]+)\)", read(page))
    ]
    assert {(page.parent / link).resolve() for page, link in links} >= set(PAGES[1:])
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), (page.name, link)
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    documented = set(
        re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", read(ROOT / "docs/api.md"))))
    )
    classes = [c for c in (getattr(nr, name) for name in nr.__all__) if inspect.isclass(c)]
    own = [c for c in classes if not issubclass(c, Exception | str)]
    members = {m for c in own for m in dir(c) if m[0] != "_"}
    assert {*nr.__all__, *nr.datasets.__all__, *members} - documented == set()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_outputs_and_runs(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    stored = [sum("data" in output for output in cell.outputs) for cell in code]
    monkeypatch.setenv("PYTHONPATH", str(Path(nr.__file__).parents[1]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.NotebookClient(notebook, timeout=200).execute()
    assert [sum("data" in output for output in cell.outputs) for cell in code] == stored
