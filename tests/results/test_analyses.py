"""Every table about a fit prints, plots, pickles and is saved."""

import pickle

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import netreg as nr
from tests.support.panels import AKM, balanced

DF = balanced(120, 8, 4)


def halves():
    return [nr.twfe(AKM, rows).fit() for _, rows in DF.groupby(DF["worker"] % 2)]


CALLS = {
    "samples": lambda res: res.sample_table(),
    "groups": lambda res: res.components_by(DF["year"] > 2002),
    "between": lambda res: res.between_within(),
    "windows": lambda res: res.rolling_components(3),
    "years": lambda res: nr.twfe("y ~ fe(worker) + fe(firm:year)", DF).fit().autocovariance(),
    "shrink": lambda res: res.shrink(),
    "attrition": lambda res: res.attrition([0.5, 1], 2),
    "fit": lambda res: res.goodness_of_fit(),
    "moves": lambda res: res.adjusted_event_study(1),
    "gap": lambda res: nr.compare_effects(*halves()).gap([0, 1]),
    "gelbach": lambda res: nr.gelbach("alpha", res),
}


@pytest.mark.filterwarnings("ignore:Fewer than 15 levels")
@pytest.mark.parametrize("name", CALLS)
def test_a_result_is_the_same_after_saving_or_pickling(name, tmp_path):
    found = CALLS[name](nr.twfe(AKM, DF, time="year").fit())
    errors = getattr(found, "bse", None)
    found.save(tmp_path / "table.netreg")
    for copy in (nr.load(tmp_path / "table.netreg"), pickle.loads(pickle.dumps(found))):
        assert type(copy) is type(found) and copy.summary().as_latex() == found.summary().as_latex()
        pd.testing.assert_frame_equal(copy.table, found.table)
        assert errors is None or copy.bse.equals(errors)
        assert name == "samples" or copy.plot().has_data()
    plt.close("all")


def test_a_saved_fit_has_its_tables_but_no_ids_that_were_withheld(tmp_path):
    res = nr.twfe(AKM, DF).fit()
    shrunk, _ = res.shrink(), res.shrink("worker")
    res.sample_table()
    res.save(tmp_path / "fit.netreg", effects=["firm"])
    saved = nr.load(tmp_path / "fit.netreg").analyses
    assert list(saved) == ["shrink('firm', '1')", "sample_table()"]
    pd.testing.assert_frame_equal(saved["shrink('firm', '1')"].league(), shrunk.league())
