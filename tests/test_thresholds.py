"""Limits that only cut work into pieces or refuse it. Each is crossed here, on a small panel."""

import numpy as np
import pytest

import netreg as nr
from tests.support.fits import fit, panel

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")


def two_years(formula="wage ~ fe(worker) + fe(firm)"):
    return nr.twfe(formula, nr.datasets.simulate_panel(1500, 100, 2, move_rate=0.6)).fit()


def split_sample():
    return two_years().variance_components(errors="split_sample").bse


def by_projection():
    vc = two_years().variance_components(algorithm="projection")
    return np.append(vc.table, vc.bse)


def collinear():
    res = two_years("wage ~ np.log(age) + np.log(2 * age) + fe(worker) + fe(firm)")
    return [*res.params, len(res.collinear)]


@pytest.mark.parametrize(
    "limit, value, figures",
    [
        ("graph._paths._LINKS_PER_TASK", 50, split_sample),
        ("linalg.matrices._block_matrix._WORK_PER_CHUNK", 2_000, by_projection),
        ("linalg.iterative._eigen._DENSE_UP_TO", 1_000, lambda: two_years().network.lambda2),
        ("linalg.iterative._eigen._DENSE_UP_TO", 0, lambda: two_years().network.lambda2),
        ("design.formula._expressions._ROWS_FOR_ROUNDING", 100, collinear),
        ("design.formula._traits._FIRST_ROWS", 1, collinear),
        (
            "inference.complementarity._seriation._ENTRIES_AT_ONCE",
            10_000,
            lambda: fit("seriation").effects["firm"],
        ),
    ],
)
def test_a_limit_on_the_size_of_a_piece_moves_no_figure(limit, value, figures, monkeypatch):
    expected = figures()
    monkeypatch.setattr(f"netreg.{limit}", value)
    np.testing.assert_allclose(figures(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "limit, figures",
    [
        ("leave_out_se._split_sample.MAX_PAIRS", split_sample),
        ("complementarity._seriation._MAX_WORK", lambda: fit("seriation").effects["firm"]),
    ],
)
def test_work_beyond_a_limit_is_refused(limit, figures, monkeypatch):
    assert np.isfinite(figures()).any()
    monkeypatch.setattr(f"netreg.inference.{limit}", 0)
    with pytest.raises(nr.TooLargeError):
        figures()


def test_predictions_beyond_the_limit_are_refused(monkeypatch):
    res = nr.twfe("wage ~ np.log(age) + fe(worker) + fe(firm)", df := panel()).fit("HC1")
    assert np.isfinite(res.get_prediction(df.head()).se_mean).all()
    monkeypatch.setattr("netreg.inference.effects._predictions._MAX_WORK", len(df))
    with pytest.raises(nr.TooLargeError, match="5 predictions"):
        res.get_prediction(df.head())


def test_a_table_without_the_slow_pooled_estimator_says_so(monkeypatch):
    whole = fit("tukey").interaction_table()
    monkeypatch.setattr("netreg.models.tukey._findings._QUICK_ENTRIES", 0)
    res = fit("tukey")
    with pytest.warns(nr.NetregWarning, match="pooled estimator is slow"):
        assert res.interaction_table().equals(whole.drop("pooled"))
    assert "not run, as it is slow here" in res.summary().as_text()
