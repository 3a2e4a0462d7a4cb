"""Standard errors appear in a table on request, whatever was called before."""

import pickle

import pytest
from numpy.testing import assert_allclose

import netreg as nr
from tests.support.fits import fit

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")


def test_a_summary_does_not_depend_on_earlier_calls():
    vc = fit("bare").variance_components()
    without, shown = vc.summary(errors=False).as_text(), vc.summary(errors=True).as_text()
    assert "Std. error" in shown and "Std. error" not in without
    assert vc.summary(errors=False).as_text() == without
    assert_allclose(vc.summary(errors=True).as_frame()["std err"][vc.bse.index].tolist(), vc.bse)
    assert vc.summary(errors=False).as_text() == without


def test_only_reading_bse_changes_the_default(tmp_path):
    res = fit("bare")
    vc = res.variance_components()

    def shown():
        vc.save(tmp_path / "vc.netreg")
        tables = vc.summary(), nr.summary_col([res]), nr.load(tmp_path / "vc.netreg").summary()
        return [*(table.as_text() for table in tables), list(vc.standard_deviations)]

    before = shown()
    vc.summary(errors=True), vc.summary(inference=True), vc.conf_int()
    assert ("var(firm)", "std err") in nr.summary_col([res], errors=True).as_frame().index
    errors = vc.standard_deviations_bse
    assert shown() == before
    assert "Std. error" in nr.load(tmp_path / "vc.netreg").summary(errors=True).as_text()
    assert errors["sd(firm)"] == pytest.approx(vc.bse["var(firm)"] / 2 / vc["var(firm)"] ** 0.5)
    assert all(now != then for now, then in zip(shown(), before))
    assert_allclose(vc.standard_deviations["std err"], errors)


def test_groups_show_errors_on_request_and_not_after_a_save(tmp_path):
    groups = fit("bare").components_by("year")
    without, shown = groups.as_text(), groups.summary(errors=True)
    table = shown.as_frame().xs("std err", level=1)
    groups.conf_int(), groups.save(tmp_path / "groups.netreg"), pickle.dumps(groups)
    assert groups.as_text() == without != shown.as_text()
    assert nr.load(tmp_path / "groups.netreg").as_text() == shown.as_text()
    assert_allclose(table["var(firm)"].iloc[:-1].tolist(), groups.bse.xs("var(firm)", level=1))
    assert groups.as_text() == shown.as_text()
    assert groups.summary(errors=False).as_text() == without


def test_attrition_shows_errors_only_on_request():
    thinned = fit("bare").attrition([0.5, 1], 2)
    errors = thinned.summary(errors=True).as_frame()["std err"]
    assert_allclose(errors, thinned.bse.xs("var(firm)", level=1))
    assert "std err" not in thinned.as_frame()


def test_the_name_of_a_method_is_not_taken_for_true():
    with pytest.raises(nr.InputError, match="errors must be True or False or None"):
        fit("bare").variance_components().summary(errors="split_sample")
