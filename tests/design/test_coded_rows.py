"""What copies of the coded rows share, and how their ids and their table are held."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import netreg as nr
from netreg._errors import Flaw, collecting
from netreg.base._model import rows_of
from netreg.design.selection._selection import EmptySample, OnlyMatchesCanLeave
from netreg.design.table import _ids, _table
from tests.support.fits import panel


def test_a_copy_shares_a_layout_only_if_it_has_the_same_design():
    data = rows_of(nr.twfe("wage ~ age | worker + firm + year", panel())).data
    net = data.with_main_terms(2 * data.endog)
    assert net.layout is net.main_layout is data.main_layout is not data.layout
    assert [term.name for term in net.terms] == ["worker", "firm"]
    assert net.exog.shape == (data.nobs, 0) and net.exog_names == ()
    assert_array_equal(net.endog, 2 * data.endog)
    assert data.with_values(endog=net.endog).layout is data.layout
    assert data.with_values(weights=np.ones(data.nobs)).layout is not data.layout


@pytest.mark.parametrize("largest, is_dense", [(12, True), (13, False)])
def test_integer_ids_get_the_same_codes_with_and_without_hashing(largest, is_dense):
    ids = pd.Series([largest, -3, 5, -3], name="firm")
    assert (_ids._encode_dense_integers(ids.to_numpy()) is not None) == is_dense
    codes, levels = _ids.encode(ids)
    assert (codes.tolist(), levels.tolist(), levels.name) == (
        [2, 0, 1, 0],
        [-3, 5, largest],
        "firm",
    )


def test_an_edit_misses_a_table_that_was_copied_and_is_refused_in_a_larger_one(monkeypatch):
    monkeypatch.setattr(_table, "_COPY_UP_TO", 80)
    arrays = np.zeros(10), np.zeros(11)
    small, large = (
        _table.UserTable.of(pd.DataFrame({"x": x}, copy=False)).frozen(shared=True) for x in arrays
    )
    for x in arrays:
        x[0] = 1
    assert small.column("x")[0] == 0
    with pytest.raises(nr.InputError, match="has been edited"):
        large.column("x")


def test_an_empty_sample_says_by_its_class_whether_matches_can_be_left_out():
    def model(workers, firms):
        ids = {"worker": np.repeat(workers, 2), "firm": np.repeat(firms, 2)}
        return nr.TWFE(np.arange(2.0 * len(firms)), effects=ids, sample="leave_out")

    with pytest.raises(EmptySample) as tree:
        model([0, 0], [0, 1])
    assert type(tree.value) is EmptySample
    with pytest.raises(OnlyMatchesCanLeave):  # Each worker alone ties one firm to the rest.
        model([0, 0, 0, 1, 1, 1], [0, 1, 2, 0, 1, 3])


def test_a_warning_about_a_column_carries_its_cause_to_another_process():
    with collecting() as messages:
        _ids.encode(pd.Series(["a", "A", "b"], name="firm"))
    (sent,) = pickle.loads(pickle.dumps(messages))
    assert (sent.flaw, sent.column, sent) == (Flaw.NEAR_TWINS, "firm", messages[0])


def test_partitions_warn_once_for_each_column_and_say_whose_count_it_is():
    dd = pytest.importorskip("dask.dataframe")
    df = panel().astype({"firm": str, "worker": str})
    df["firm"] = df["firm"].where(df.index % 7 > 0, df["firm"] + " ")
    for name in ("a", "b"):
        df[name] = np.where(df.index % 5, np.where(df.index % 3, "x", "y"), ".")
    with pytest.warns(nr.NetregWarning) as caught:
        nr.twfe("wage ~ a + b | worker + firm", dd.from_pandas(df, npartitions=3))
    said = [str(warning.message) for warning in caught]
    assert ["one partition" in text for text in said if "Stata" in text] == [True, True]
    assert ["one partition" in text for text in said if "differ from another" in text] == [False]
