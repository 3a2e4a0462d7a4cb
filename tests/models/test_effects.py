import numpy as np
import pandas as pd
import pytest

import netreg as nr
from tests.support.panels import AKM, edges, ragged


@pytest.mark.parametrize(
    "names", [["worker", "firm"], ["firm", "worker"], ["worker", "firm", "year"]]
)
def test_effects_add_up_and_all_but_the_first_are_centred_in_each_component(names, either_core):
    df = ragged(0, workers=150, islands=2)
    res = nr.twfe(f"y ~ x | {' + '.join(names)}", df, weights="w").fit()
    parts = pd.DataFrame({name: df[name].map(res.effects[name]) for name in names})
    np.testing.assert_allclose(parts.sum(axis=1) + res.params["x"] * df["x"], res.fittedvalues)
    for name in names[1:]:
        component = df[name].map(res.get_effects(name)["component"])
        assert component.nunique() == (1 if name == "year" else 2)
        np.testing.assert_allclose((parts[name] * df["w"]).groupby(component).sum(), 0, atol=1e-8)


def test_other_normalizations_shift_within_components():
    res = nr.twfe(AKM, ragged(0, workers=150, islands=2)).fit()
    table = res.get_effects("firm", normalize="mean")
    np.testing.assert_allclose(table.groupby("component")["effect"].mean(), 0, atol=1e-12)
    assert table["nobs"].sum() == res.nobs
    with pytest.warns(nr.NetregWarning, match="6 levels .* another component"):
        relative = res.get_effects("firm", reference=2)["effect"]
    np.testing.assert_allclose(
        relative.loc[:5], res.effects["firm"].loc[:5] - res.effects["firm"][2]
    )
    assert relative.loc[6:].isna().all()


def test_slopes_equal_a_regression_in_each_group_and_are_nan_without_variation():
    df = ragged(1).assign(x=lambda d: d["x"].where(d["firm"] != 0, 0.3))
    res = nr.twfe("y ~ fe(firm) + fe(firm):x", df).fit()
    with pytest.warns(nr.NetregWarning, match="1 effect of .* NaN"):
        ours = pd.concat([res.effects["firm[x]"], res.effects["firm"]], axis=1)
    assert ours.loc[0].isna().all()
    for firm, rows in df[df["firm"] > 0].groupby("firm"):
        np.testing.assert_allclose(ours.loc[firm], np.polyfit(rows["x"], rows["y"], 1))


def test_age_period_and_cohort_effects_are_nan_and_not_arbitrary(either_core):
    df = ragged(3, workers=150).assign(age=lambda d: d["year"] + d["worker"] % 5)
    res = nr.twfe("y ~ fe(worker) + fe(firm) + fe(year) + fe(age)", df).fit()
    assert res.effects["firm"].notna().all()
    with pytest.warns(nr.NetregWarning, match="cannot be told apart"):
        assert res.effects["age"].isna().sum() >= 9
    with pytest.raises(nr.InputError, match="not identified"):
        res.variance_components()


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms", ["fe(worker) + fe(firm)", "fe(firm:year)", "fe(worker) + fe(worker):center(z)"]
)
def test_predicting_some_of_the_sample_gives_its_fitted_values(terms, engine):
    df = ragged(4).rename(index=str)
    res = nr.twfe(f"y ~ bs(x, df=4) + C(occupation) + {terms}", df, engine=engine).fit()
    new = df.iloc[::7].drop(columns="y")
    pd.testing.assert_series_equal(res.predict(new), res.fittedvalues.iloc[::7], check_names=False)


def test_predict_is_nan_for_an_unseen_level_and_across_components():
    res = nr.twfe(AKM, ragged(0, workers=150, islands=2)).fit()
    with pytest.warns(nr.NetregWarning, match=r"1 row whose firm .* row 1 \(99\)"):
        unseen = res.predict(pd.DataFrame({"worker": [0, 0], "firm": [1, 99]}))
    with pytest.warns(nr.NetregWarning, match="different components"):
        apart = res.predict(pd.DataFrame({"worker": [0, 0], "firm": [1, 7]}))
    for prediction in (unseen, apart):
        np.testing.assert_allclose(
            prediction, [res.effects["worker"][0] + res.effects["firm"][1], np.nan]
        )


def test_predict_refuses_an_unseen_category_of_a_covariate():
    df = ragged(0)
    res = nr.twfe("y ~ C(occupation) + fe(firm)", df).fit()
    with pytest.raises(nr.InputError, match="categories"):
        res.predict(df.assign(occupation=9))


def test_an_edge_prediction_is_a_difference():
    res = nr.twfe("y ~ edge(o, d)", edges(0)).fit()
    effect = res.effects["node"]
    np.testing.assert_allclose(res.predict({"o": [3, 5], "d": [4, 5]}), [effect[4] - effect[3], 0])


def test_an_unknown_term_names_the_nearest():
    with pytest.raises(KeyError, match="Did you mean 'firm'"):
        nr.twfe(AKM, ragged(0)).fit().effects["frim"]
