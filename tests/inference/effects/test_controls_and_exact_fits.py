import warnings

import numpy as np
import pytest

import netreg as nr
from tests.support.panels import AKM


@pytest.fixture(scope="module")
def cohorts():
    """Careers that start in different years, so that a trend moves the workers' effects apart."""
    df = nr.datasets.simulate_panel(1500, 12, 8, move_rate=0.3)
    tenure = df["year"] - df["year"].min()
    start = np.random.default_rng(0).integers(40, size=df["worker"].max() + 1)[df["worker"]]
    return df.assign(y=df["wage"] + 0.2 * tenure, tenure=tenure, year=start + tenure)


@pytest.mark.parametrize("controls", ["auto", "partial"])
@pytest.mark.parametrize("trend", ["year", "tenure"])
def test_errors_of_effects_do_not_depend_on_how_a_trend_is_written(cohorts, trend, controls):
    res = nr.twfe(f"{AKM} + {trend}", cohorts).fit()
    for call in (res.effect_table, lambda **options: res.contrast({0: 1, 1: -1}, **options)):
        found, joint = (call(controls=own)["std err"] for own in (controls, "joint"))
        np.testing.assert_allclose(found, joint, rtol=0.02)


@pytest.fixture(scope="module")
def exact():
    df = nr.datasets.simulate_panel(500, 12, 4, move_rate=0.3)
    return nr.twfe(AKM, df.assign(y=np.sin(df["worker"]) + np.cos(df["firm"]))).fit()


@pytest.mark.filterwarnings("ignore:Fewer than")
def test_an_exact_fit_has_no_standard_errors(exact):
    vc = exact.variance_components()
    for call in (lambda: vc.bse, vc.conf_int, lambda: exact.components_by("year").bse):
        with pytest.warns(nr.NetregWarning, match="no residuals"):
            assert call().isna().all(axis=None)
    with pytest.warns(nr.NetregWarning, match="fits exactly"):
        exact.effect_table()


def test_an_exact_fit_is_neither_shrunk_nor_tested(exact):
    with pytest.raises(nr.InputError, match="fits exactly"):
        exact.shrink()
    with pytest.warns(nr.NetregWarning, match="fits exactly"):
        assert exact.goodness_of_fit().table.empty


def test_summaries_say_what_ran_and_warn_once():
    df = nr.datasets.simulate_panel(4000, 40, 2, move_rate=0.4)
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
    assert "split samples" in str(
        res.variance_components(errors="split_sample").summary(errors=True)
    )
    assert "projection, 208" in str(res.rolling_components(2, algorithm="projection").summary())
    assert "random probes" in str(res.components_by("year", errors="model").summary())

    df = nr.datasets.simulate_panel(4000, 40, 4, move_rate=0.2)
    match = np.random.default_rng(0).normal(size=len(df))[df.groupby(["worker", "firm"]).ngroup()]
    vc = nr.twfe(AKM, df.assign(y=df["wage"] + 0.3 * match)).fit().variance_components()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vc.summary(inference=True)
    assert sum("show match effects" in str(one.message) for one in caught) == 1


def test_exact_fits_can_be_compared_but_not_tested():
    df = nr.datasets.simulate_panel(600, 10, 4, move_rate=0.4, noise=0)
    fits = [nr.twfe("wage ~ 1 | worker + firm", own).fit() for _, own in df.groupby(df.worker % 2)]
    with pytest.warns(nr.NetregWarning, match="fit exactly"):
        found = nr.compare_effects(*fits)
    assert found.slope == pytest.approx(1) and np.isnan(found.test.statistic)
