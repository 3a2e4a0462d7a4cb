"""Counts, kinds of row and causes are data. Only old files and a user's labels are read as text."""

from dataclasses import replace
from pathlib import Path

import pytest

import netreg as nr
from netreg._quantities import Kind, Quantity, read_labels
from netreg.report._counts import Counts
from netreg.results._figures import NoInference
from netreg.results._migration import upgraded_content
from netreg.results._variance_components import figures_of
from tests.support.fits import fit, panel

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
OLD = Path(__file__).parents[1] / "fixtures" / "saved_0.2.0"
STRICT = nr.Disclosure(firms=20)  # The panel has 12 firms.


def is_masked(result, rule=STRICT):
    return "(D)" in result.summary(disclosure=rule).as_frame().to_numpy(object)


def test_disclosure_reads_the_counts_and_not_what_is_printed():
    figures = figures_of(fit("bare").variance_components())
    assert figures.counts == Counts(levels={"worker": 600, "firm": 12}, movers=443)
    assert is_masked(nr.VarianceComponents(replace(figures, facts={"Levels of firm": 500})))
    assert not is_masked(nr.VarianceComponents(replace(figures, facts={"Levels of firm": 2})), True)


def test_a_table_of_the_users_keeps_the_counts_in_its_facts():
    info, sample = {"Levels of worker": 100, "Levels of firm": 5}, fit("bare").sample
    assert is_masked(nr.VarianceComponents.from_table({"a": {"var(firm)": 1}}, sample, info=info))


def test_counts_of_dropped_rows_are_rounded_in_a_fit_an_analysis_and_a_file(tmp_path):
    df = panel().assign(wage=lambda d: d["wage"].where(d.index >= 43))
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
    for result in (res, res.sample_table(), res.variance_components()):
        result.save(tmp_path / "x.netreg")
        for shown in (result, nr.load(tmp_path / "x.netreg")):
            assert "Rows dropped: 43 missing wage" in shown.summary().as_text()
            assert "Rows dropped: 40 missing wage" in shown.summary(disclosure=True).as_text()


def test_a_name_that_looks_like_a_component_is_left_alone():
    df = panel()
    model = nr.TWFE(df["wage"], df["age"].rename("var(x)"), effects={"firm": df["firm"]})
    assert "Variance of x" not in model.fit().summary().as_text()


@pytest.mark.parametrize(
    "label, kind, names, terms",
    [
        ("var(firm)", Kind.VARIANCE, ("firm",), {"firm"}),
        ("var(a, b)", Kind.VARIANCE, ("a, b",), {"a, b"}),
        ("cov(f(a, b), xb)", Kind.COVARIANCE, ("f(a, b)", "xb"), {"f(a, b)", "xb"}),
        ("corr(firm)", Kind.CORRELATION, ("firm",), {"firm"}),
        ("var(mean worker)", Kind.VARIANCE, ("mean worker",), {"worker"}),
        ("var(a within b)", Kind.VARIANCE, ("a within b",), {"a", "b"}),
        ("remainder", Kind.OTHER, ("remainder",), set()),
    ],
)
def test_a_label_is_read_into_a_quantity_that_gives_it_back(label, kind, names, terms):
    (found,) = read_labels([label])
    assert (found.kind, found.names, found.terms, found.label) == (kind, names, terms, label)


def test_an_old_decomposition_gains_its_types():
    figures = figures_of(nr.load(OLD / "components.netreg"))
    assert figures.counts == Counts(levels={"worker": 600, "firm": 12}, movers=443)
    assert figures.quantities["cov(worker, firm)"] == Quantity.cov("worker", "firm")
    assert (figures.left_out, figures.no_inference) == ("match", NoInference.NOT_SAVED)
    assert figures.joint is not None and list(figures.facts) == ["Largest leverage"]
    assert figures_of(nr.load(OLD / "cre.netreg").decompositions[0]).has_given_errors


@pytest.mark.parametrize(
    "name, words",
    [
        ("between_within", "Variance of worker effects within firm"),
        ("by_year", "Variance of firm effects"),
        ("gelbach", "firm effects"),
        ("fit", "Share of edge effects explained"),
    ],
)
def test_an_old_file_keeps_its_words_and_its_masks(name, words):
    loaded = nr.load(OLD / f"{name}.netreg")
    assert words in loaded.summary().as_text() and is_masked(loaded)


def test_an_old_note_on_dropped_rows_becomes_counts_unless_they_were_masked():
    empty = {"title": "", "blocks": [], "main": -1}
    note = "Rows dropped: 1,200 missing np.log(x); 3 not connected."
    found = upgraded_content(empty | {"notes": [note, "Other."]})
    assert found["dropped"] == {"missing np.log(x)": 1200, "not connected": 3}
    assert found["notes"] == ["Other."]
    masked = ["Rows dropped: 1,200 missing x; <15 not connected."]
    assert upgraded_content(empty | {"notes": masked}) == empty | {"notes": masked, "dropped": {}}
