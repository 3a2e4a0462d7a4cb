"""Tables that a reader would misread."""

import re

import docx
import numpy as np
import pytest

import netreg as nr
from tests.support.cases import AKM, careers

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
MODELS = (nr.twfe, nr.network_robust, nr.tukey)


@pytest.fixture
def df():
    return careers(1, 6000, 60, 2, 0.3)


def test_the_three_models_take_one_formula():
    df = careers(2, 1500, 20, 4, 0.3)
    fits = [model(AKM + " + fe(year)", df, time="year").fit() for model in MODELS]
    assert list(nr.summary_col(fits).as_frame().loc[("year effects", "")]) == ["yes"] * 3


def test_one_row_of_a_table_has_one_weighting(df):
    """Large firms differ less. One column counts firms once, and the other counts their rows."""
    df["y"] += 2 * df.psi * (df.firm > 20)
    fits = [model(AKM, df, time="year").fit() for model in MODELS[:2]]
    table = nr.summary_col(fits, variance_components=True).as_frame()
    first, second = table.loc[("var(firm)", "")].astype(float)
    assert second == pytest.approx(first, rel=0.1)


def test_a_warning_about_a_figure_reaches_its_table(df):
    """With two periods and no instrument, the interaction cannot be learned."""
    fit = nr.tukey(AKM, df).fit()
    assert fit.label_strength < 10
    assert f"({fit.bse['interaction']:.4f})" not in nr.summary_col([fit], digits=4).as_latex()


def test_standard_errors_have_the_decimals_of_their_estimates(df):
    vc = nr.twfe(AKM, df).fit().variance_components()
    assert vc.bse.notna().all()
    row = next(r for r in vc.summary().as_latex().splitlines() if "of firm effects" in r)
    assert len({len(decimals) for decimals in re.findall(r"\d\.(\d+)", row)}) == 1


def test_rounding_noise_is_printed_as_zero(df):
    res = nr.twfe(AKM + " + C(year)", df, sample="leave_out").fit()
    vc = res.variance_components()
    assert vc.bse.notna().all()
    for table in (
        vc.summary(),
        res.between_within().summary(),
        res.components_by("year").summary(),
    ):
        assert not re.search(r"e-\d\d", table.as_text())


def test_word_gives_labels_more_room_than_numbers(df, tmp_path):
    import docx

    nr.twfe(AKM, df).fit().variance_components().summary().to_word(tmp_path / "t.docx")
    widths = [column.width for column in docx.Document(tmp_path / "t.docx").tables[0].columns]
    assert widths[0] > 2 * np.median(widths[1:])


def test_rows_notes_and_folds_choose_what_a_table_shows():
    df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
    res = nr.twfe("wage ~ C(year) + fe(worker) + fe(firm)", df).fit()
    vc = res.variance_components()
    chosen = vc.summary(rows=["var(firm)"], notes=["Mine."]).as_latex()
    assert "firm effects" in chosen and "worker effects" not in chosen
    assert "Mine." in chosen and "stayer" not in chosen
    assert "Algorithm" in vc.summary().as_text() and "Algorithm" not in vc.summary().as_latex()
    assert "2001" in nr.summary_col([res]).as_text()
    assert "2001" not in nr.summary_col([res], fold=["C(year)"]).as_text()


def test_a_long_label_goes_on_beside_its_standard_error():
    df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
    cross = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit().cross_components("2 * wage")
    assert re.search(r"\\quad [^&]*wage & +& \(", cross.summary(errors=True).as_latex())


@pytest.mark.parametrize("covariate", ["", "I(age**2) + "])
def test_network_robust_takes_period_effects_as_it_takes_their_dummies(covariate):
    df = nr.datasets.simulate_panel(1500, 20, 4, move_rate=0.3)
    df["wage"] += 0.1 * df["year"]
    formula = f"wage ~ {covariate}fe(worker) + fe(firm) + "
    first, second = (
        nr.network_robust(formula + years, df, time="year").fit()
        for years in ("C(year)", "fe(year)")
    )
    np.testing.assert_allclose(first.effects["firm"], second.effects["firm"], atol=1e-8)
    np.testing.assert_allclose(np.diff(second.effects["year"]), 0.1, atol=0.05)


def test_a_long_table_in_word_repeats_the_headings_of_its_own_columns(tmp_path):
    df = nr.datasets.simulate_panel(200, 6, 32, move_rate=0.2)
    res = nr.twfe("wage ~ fe(worker) + fe(firm) + fe(year)", df).fit()
    res.components_by("year").summary().to_word(tmp_path / "t.docx")
    tables = docx.Document(tmp_path / "t.docx").tables
    first_years = [sum(row.cells[0].text == "2000" for row in table.rows) for table in tables]
    assert sum(first_years) > 1 and max(first_years) == 1
