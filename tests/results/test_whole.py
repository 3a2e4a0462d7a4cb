"""Every kind of result comes back whole from a file and from a pickle."""

import gc
import pickle
import weakref
from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from tests.support.fits import one_of_each, panel

F = "wage ~ fe(worker) + fe(firm)"
pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
# A file holds nothing by row, and none of these unless they were computed before.
NEED_ROWS = {"resid", "fittedvalues", "model", "network", "cycles", "alternative_effects", "sample"}
ON_REQUEST = {"bse_mc_error", "diagnostics", "jackknife", "no_split_share", "bounded_pair_share"}


@cache
def results():
    return one_of_each()


def same(first, second):
    if isinstance(first, Mapping):
        return list(first) == list(second) and all(same(first[k], second[k]) for k in first)
    if isinstance(first, pd.Series | pd.DataFrame):
        return first.to_csv() == second.to_csv()
    if isinstance(first, nr.Analysis | nr.VarianceComponents):
        return same(first.table, second.table)
    return first == second or bool(np.isnan(first) and np.isnan(second))


def members(result, skipped):
    for name in (name for name in dir(result) if name[0] != "_" and name not in skipped):
        try:
            value = getattr(result, name)
        except (nr.NetregError, AttributeError):
            continue
        if not callable(value):
            yield name, value


def test_the_walk_has_every_kind_that_can_be_saved():
    kinds = [getattr(nr, name) for name in nr.__all__]
    kinds = {kind for kind in kinds if isinstance(kind, type) and hasattr(kind, "save")}
    assert kinds - set(map(type, results().values())) <= {nr.Results, nr.SavedResults}


def test_each_member_has_its_value_after_save_and_load(tmp_path):
    lost = []
    for kind, result in results().items():
        result.save(tmp_path / "first")
        nr.load(tmp_path / "first").save(tmp_path / "second")
        skipped = (
            NEED_ROWS
            | ON_REQUEST
            | ({"reliability"} if isinstance(result, nr.TWFEResults) else set())
        )
        for loaded in map(nr.load, (tmp_path / "first", tmp_path / "second")):
            for name, value in members(result, skipped):
                if not hasattr(loaded, name) or not same(value, getattr(loaded, name)):
                    lost.append((kind, name))
            assert loaded.cite() == result.cite(), kind
            assert (
                kind == "attrition" or loaded.summary().as_text() == result.summary().as_text()
            ), kind
    assert lost == []


def test_each_member_has_its_value_after_a_pickle():
    for kind, result in results().items():
        own = dict(members(result, {"model", "network", "sample"}))  # which fills every cache
        copy = pickle.loads(pickle.dumps(result))
        assert [(kind, name) for name in own if not same(own[name], getattr(copy, name))] == []
        assert copy.summary().as_text() == result.summary().as_text()


@pytest.mark.parametrize(
    "kind, method, arguments",
    [
        ("twfe", "between_within", ()),
        ("twfe", "components_by", ("year",)),
        ("twfe", "shrink", ()),
        ("twfe", "attrition", ([0.5, 1], 2)),
        ("sorkin", "effect_table", ()),
        ("mixture", "reallocation", ()),
        ("tukey", "interaction_table", ()),
        ("tukey", "test_modularity", ("wald",)),
        ("seriation", "rankings", ()),
    ],
)
def test_a_loaded_fit_repeats_a_call(kind, method, arguments, tmp_path):
    result = results()[kind]
    expected = getattr(result, method)(*arguments)
    result.save(tmp_path / "fit")
    assert same(expected, getattr(nr.load(tmp_path / "fit"), method)(*arguments))


def test_a_loaded_fit_says_which_calls_it_has(tmp_path):
    results()["twfe"].save(tmp_path / "fit")
    with pytest.raises(nr.InputError, match=r"it has components_by\(column='year'\)"):
        nr.load(tmp_path / "fit").components_by("size")
    results()["sorkin"].save(tmp_path / "fit")
    assert same(
        results()["sorkin"].conf_int(0.1, term="firm"),
        nr.load(tmp_path / "fit").conf_int(0.1, term="firm"),
    )


def test_analyses_that_differ_in_any_argument_are_all_kept(tmp_path):
    df = panel().assign(other=lambda d: d["year"] // 2)
    res = nr.twfe(F, df, time="year").fit()
    found = [res.components_by(df["age"] > cut) for cut in (30, 50, 30)][:2]
    found += [res.goodness_of_fit(), res.goodness_of_fit(algorithm="projection", seed=1)]
    found += [res.rolling_components(2), res.rolling_components(2, time="other")]
    res.save(tmp_path / "fit")
    loaded = list(nr.load(tmp_path / "fit").analyses.values())
    assert len(loaded) == len(found) and all(map(same, found, loaded))


def test_a_discarded_analysis_is_freed_and_still_saved_with_its_errors(tmp_path):
    res, groups = nr.twfe(F, panel()).fit(), (panel()["age"] > 40).to_numpy(copy=True)
    expected = nr.twfe(F, panel()).fit().components_by(groups).bse
    gone = weakref.ref(res.components_by(groups))
    groups[:] = ~groups
    gc.collect()
    assert gone() is None
    res.save(tmp_path / "fit")
    assert same(expected, nr.load(tmp_path / "fit").analyses["components_by('group')"].bse)


def test_a_pickled_analysis_has_its_counts_and_none_of_the_rows():
    content = pickle.dumps(results()["by_year"])
    assert len(content) < 30_000
    assert "(D)" not in pickle.loads(content).summary(disclosure=True).as_frame().to_numpy()
