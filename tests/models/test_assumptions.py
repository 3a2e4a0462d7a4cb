"""Ordinary features of real data that break an assumption. Each is handled, or pointed out."""

import warnings

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from tests.support.departures import AKM, autoregressive, by, careers, classrooms, regions


def fit(df, **options):
    return nr.twfe(AKM, df, time="year", **options).fit()


def flagged(df):
    table = fit(df).check().table
    return set(table.index[table["flagged"]])


@pytest.fixture(scope="module")
def clean():
    return careers(4, 2000, 40, 5, 0.15)


def test_clean_data_pass_every_check(clean):
    found = fit(clean).check()
    assert list(found.table) == ["statistic", "pvalue", "flagged", "advice"]
    assert not found.table["flagged"].any() and found.table["statistic"].notna().all()
    assert "No check found" in str(found)


def test_the_checks_do_not_depend_on_ids_order_or_units(clean):
    other = clean.sample(frac=1, random_state=0).assign(firm=lambda d: (-d.firm).astype(str))
    rows = ["top_coding", "firm_period_shocks", "serial_correlation", "mass_moves"]
    first, second = (
        fit(df).check().table["statistic"] for df in (clean, other.assign(y=3 * other.y + 1))
    )
    np.testing.assert_allclose(first[rows], second[rows], atol=1e-8)
    assert first["additivity"] == pytest.approx(second["additivity"], abs=0.05)


def test_each_departure_is_flagged(clean):
    rng, df = np.random.default_rng(0), clean
    cell, job = (df.groupby([a, b]).ngroup() for a, b in (("firm", "year"), ("worker", "firm")))
    assert "top_coding" in flagged(df.assign(y=df.y.clip(upper=df.y.quantile(0.9))))
    assert "firm_period_shocks" in flagged(df.assign(y=df.y + 0.05 * by(rng, cell)))
    assert "serial_correlation" in flagged(df.assign(y=df.y + 0.2 * autoregressive(rng, df, 0.6)))
    assert flagged(df.assign(y=df.y + 0.1 * by(rng, job))) == {"match_effects"}
    assert "additivity" in flagged(df.assign(y=df.y + 2 * df.alpha * df.psi))
    renamed = df.firm.where((df.firm > 5) | (df.year < 2003), df.firm + 100)
    assert "mass_moves" in flagged(df.assign(firm=renamed))
    other = careers(5, 2000, 40, 5, 0.15)
    both = pd.concat([df, other.assign(worker=other.worker + 2000, firm=other.firm + 40)])
    both.loc[(both.worker < 3) & (both.year == 2004), "firm"] = 40
    assert "weak_links" in flagged(both.reset_index(drop=True))


def test_the_statistic_of_shared_shocks_equals_its_sum_over_pairs():
    df = careers(0, 40, 3, 4, 0.2)
    df["job"] = df.groupby(["worker", "firm"]).ngroup()
    df["u"] = nr.twfe("y ~ fe(job) + fe(year)", df).fit().resid
    u = df.pivot(index="job", columns="year", values="u").fillna(0).to_numpy()
    firm = df.groupby("job").firm.first().to_numpy()
    products = (u @ u.T)[(firm == firm[:, None]) & ~np.eye(len(firm), dtype=bool)]
    found = fit(df).check().table.loc["firm_period_shocks", "statistic"]
    assert found == pytest.approx(products.sum() / np.sqrt(2 * products @ products))


def test_a_check_that_the_data_cannot_support_says_so(clean, tmp_path):
    found = nr.twfe(AKM, clean).fit().check()
    row = found.table.loc["serial_correlation"]
    assert np.isnan(row["statistic"]) and "time=" in row["advice"] and not row["flagged"]
    assert nr.twfe("y ~ fe(teacher)", classrooms(0)).fit().check().table["statistic"].count() == 2
    found.save(tmp_path / "checks")
    assert str(nr.load(tmp_path / "checks")) == str(found)


def test_ceilings_that_change_by_year_warn(clean):
    ceiling = clean.y.quantile(0.88) + 0.01 * (clean.year - 2000)
    df = clean.assign(y=np.minimum(clean.y, ceiling))
    for res in (fit(df), nr.twfe(AKM, df).fit()):
        with pytest.warns(nr.NetregWarning, match="1[01]% of the rows.*top-coded"):
            assert "top-coded" in str(res.variance_components())
    ratings = clean.assign(y=(2 * clean.y).round().clip(-2, 1))
    assert "top-coded" not in str(fit(ratings).variance_components())


def test_frequencies_on_a_continuous_outcome_warn(clean):
    res = nr.twfe(AKM, clean.assign(n=1 + clean.worker % 2), freq_weights="n").fit()
    with pytest.warns(nr.NetregWarning, match="weights= instead"):
        res.variance_components()


def test_the_warning_about_workers_fires_when_the_bias_is_there():
    rng, df = np.random.default_rng(3), careers(3, 4000, 80, 6, 0.12)
    moves = df.groupby("worker").firm.transform("nunique") > 1
    job = df.groupby(["worker", "firm"]).ngroup()
    ends = (job != job.shift()) | (job != job.shift(-1))

    def intervals(errors, rows=slice(None)):
        return fit(df.assign(y=df.alpha + df.psi + errors)[rows]).variance_components().conf_int()

    intervals(np.where(moves, 1.5, 1) * df.e)
    intervals(np.where(ends, 3, 1) * df.e)
    with pytest.warns(nr.NetregWarning, match="serially correlated"):
        intervals(0.2 * autoregressive(rng, df, 0.7))
    with pytest.warns(nr.NetregWarning, match="show match effects"):
        intervals(df.e + 0.15 * by(rng, job))
    with pytest.warns(nr.NetregWarning, match="cannot tell"):
        intervals(df.e + 0.15 * by(rng, job), ~moves | ~job.duplicated())


def test_an_upper_bound_has_no_lower_limit(clean):
    vc = nr.NetworkRobust.from_formula(AKM, clean, time="year").fit().variance_components()
    lower = vc.conf_int()["lower"]
    assert lower["var(worker)"] == -np.inf < lower["var(firm)"] and "upper bound" in str(vc)


def test_a_correlation_that_is_nan_warns_once():
    df = careers(2, 300, 30, 3, 0.3).assign(y=lambda d: d.alpha + d.e)
    with pytest.warns(nr.NetregWarning) as caught:
        for seed in range(20):
            noise = np.random.default_rng(seed).normal(size=len(df))
            if (vc := fit(df.assign(y=df.alpha + 0.2 * noise)).variance_components())[
                "var(firm)"
            ] < 0:
                break
        vc.bse, vc.conf_int()
    assert sum("corr(" in str(own.message) for own in caught) == 1


def test_sampled_workers_add_the_variance_of_their_effects():
    df = careers(1, 3000, 30, 4, 0.3)
    res = fit(df)
    fixed, sampled = res.variance_components(), res.variance_components(errors="sampled_workers")
    pd.testing.assert_frame_equal(fixed.table, sampled.table)
    added = (df.groupby("worker").alpha.first() ** 2).var() / 3000
    assert (sampled.bse**2 - fixed.bse**2)["var(worker)"] == pytest.approx(added, rel=0.1)
    assert "population from which" in str(sampled) and "in this sample" in str(fixed)


@pytest.mark.filterwarnings("ignore:The shrunken effects")
def test_shrinkage_covers_when_neighbours_are_alike():
    covered = []
    for df in map(regions, range(10)):
        table = nr.twfe(AKM, df, sample="connected").fit().shrink().table
        truth = df.groupby("firm").psi.first() - df.psi.mean()
        covered.append(truth[table.index].between(table.lower, table.upper).mean())
    assert np.mean(covered) > 0.92


def test_shrinkage_that_does_harm_warns(clean):
    with pytest.warns(nr.NetregWarning, match="times the squared error"):
        fit(clean).shrink(prior_variance=1e-4)


def test_priors_and_groups_made_of_the_outcome_warn():
    df = careers(5, 1500, 100, 3, 0.3)
    df["pay"] = df.groupby("firm").y.transform("mean")
    res = fit(df, sample="leave_out")
    with pytest.warns(nr.NetregWarning, match="made of the outcome"):
        res.shrink(prior="pay")
    effects = res.row_effects()
    for values in (df.pay, df.y, effects["fe(firm)"], effects["fe(worker)"]):
        with pytest.warns(nr.NetregWarning, match="look like intervals"):
            res.components_by(pd.qcut(values, 3, labels=False))
    assert "intervals" not in str(res.components_by(df.firm % 3))


@pytest.mark.parametrize("groups", [100, 101])
def test_groups_are_examined_up_to_percentiles(groups):
    df = careers(5, 4000, 40, 3, 0.3)
    res, pay = fit(df), df.groupby("worker").y.transform("mean")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.components_by(pd.qcut(pay, groups, labels=False))
        res.components_by(df.worker % groups)
    assert sum("look like intervals" in str(own.message) for own in caught) == (groups == 100)


def test_serial_correlation_is_found_in_some_of_the_rows(monkeypatch):
    rng, df = np.random.default_rng(3), careers(3, 4000, 80, 6, 0.12)
    monkeypatch.setattr("netreg.inference.effects._assumptions.TESTED_ROWS", len(df) // 3)
    assert "within a job" not in str(fit(df).variance_components().summary(errors=True))
    related = df.assign(y=df.alpha + df.psi + 0.2 * autoregressive(rng, df, 0.7))
    with pytest.warns(nr.NetregWarning, match="serially correlated"):
        fit(related).variance_components().conf_int()


def test_classes_of_small_firms_warn():
    with pytest.warns(nr.NetregWarning, match="where there is no sorting"):
        nr.classify(AKM, careers(6, 6000, 1200, 4, 0.15), 4)
    assert nr.classify(AKM, careers(6, 6000, 60, 4, 0.15), 4).nunique() == 4


def test_windows_with_other_firms_warn_and_can_be_made_alike():
    early, late = careers(7, 3000, 400, 3, 0.3), careers(7, 3000, 400, 3, 0.08)
    late = late.assign(year=late.year + 3, worker=late.worker + 3000)
    df, periods = pd.concat([early, late], ignore_index=True), [(2000, 2002), (2003, 2005)]
    res = fit(df)
    with pytest.warns(nr.NetregWarning, match="firms='common'"):
        chosen, sliding = res.rolling_components(periods), res.rolling_components(3, 3)
    pd.testing.assert_frame_equal(chosen.table, sliding.table)
    common = res.rolling_components(periods, firms="common").counts["firm"]
    assert common.nunique() == 1 and common.iloc[0] <= chosen.counts["firm"].min()
    with pytest.raises(nr.InputError, match="No row lies"):
        res.rolling_components([(1985, 1991)])
