"""Event plots before and after saving, and the rows that terms share in a table."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import netreg as nr
from tests.support.cases import careers

MONTHS = ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"]


def panel():
    df, rng = careers(0, 60, 5, 6, 0.3), np.random.default_rng(0)
    month = pd.Categorical.from_codes(df["year"] - 2001, MONTHS, ordered=True)
    x, w = rng.normal(size=(2, len(df)))
    return df.assign(month=month, treat=df["worker"] % 2, x=x, w=w)


def drawn(res, name=None):
    """The ticks from left to right, and those that are marked as references."""
    ax = res.plot_event_coefficients(name)
    ticks = dict(zip(ax.get_xticks(), (label.get_text() for label in ax.get_xticklabels())))
    marked = [at for line in ax.lines if line.get_label() == "Reference" for at in line.get_xdata()]
    plt.close("all")
    return [ticks[at] for at in sorted(ticks)], [ticks[at] for at in marked]


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize(
    ("terms", "name", "references"),
    [
        ("i(month, treat, ref='Dec')", None, ["Dec"]),
        ("i(month, treat, ref=['Oct', 'Jan'])", None, ["Oct", "Jan"]),
        ("i(month, treat)", None, ["Oct"]),
        ("i(month, treat, ref='Dec') + i(month, x)", "month:x", []),
        ("i(month, treat, ref='Dec') + I(treat * (month == 'Mar'))", None, ["Dec"]),
    ],
)
def test_the_periods_keep_their_order_and_their_reference(terms, name, references, tmp_path):
    res = nr.twfe(f"y ~ {terms} | worker + month", panel()).fit()
    res.save(tmp_path / "fit")
    assert drawn(res, name) == drawn(nr.load(tmp_path / "fit"), name) == (MONTHS, references)


def coefficient_rows(formulas, **options):
    fits = [nr.twfe(formula, panel()).fit() for formula in formulas]
    frame = nr.summary_col(fits, **options).as_frame().xs("coef", level=1)
    return frame.notna().sum(axis=1).to_dict()


def test_terms_that_share_a_label_share_a_row_but_not_within_a_column():
    labels = {"x": "Size", "w": "Size"}
    assert coefficient_rows(["y ~ x | firm", "y ~ w | firm"], labels=labels) == {"Size": 2}
    both = nr.summary_col(nr.twfe("y ~ x + w | firm", panel()).fit(), labels=labels).as_frame()
    assert len(both.xs("coef", level=1)) == 2


def test_either_spelling_of_an_interaction_can_be_labelled_and_ordered():
    formulas = ["y ~ x + x:w | firm", "y ~ w:x | firm"]
    found = coefficient_rows(formulas, labels={"w:x": "Both"}, regressor_order=["x:w"])
    assert list(found.items()) == [("Both", 2), ("x", 1)]
