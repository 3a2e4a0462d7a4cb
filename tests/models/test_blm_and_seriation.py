import ast
import inspect

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.inference.complementarity import _blm
from tests.support.panels import AKM, from_moves, ragged


def blm_data(df, seed, noise=0.0):
    rng = np.random.default_rng(seed)
    alpha = rng.normal(size=df["worker"].max() + 1)[df["worker"]]
    a, b = rng.uniform([[-1], [0.5]], [[1], [2]], (2, df["firm"].max() + 1))[:, df["firm"]]
    return df.assign(alpha=alpha, a=a, b=b, y=a + b * alpha + noise * rng.normal(size=len(df)))


def complete(workers, firms):
    return pd.DataFrame(dict(zip(["worker", "firm"], np.divmod(np.arange(workers * firms), firms))))


@pytest.mark.parametrize("seed", range(4))
def test_noiseless_blm_is_recovered_on_the_largest_snowball(seed):
    df = blm_data(ragged(seed, workers=200, firms=45), seed)
    res = nr.BLM.from_formula(AKM, df).fit()
    df = df[res.sample.mask]
    assert set(df["firm"]) == set(res.network.snowball().index)
    b = df["b"] / df["b"].mean()
    expected = {
        "firm[worker]": b,
        "firm": df["a"] - b * df["a"].mean(),
        "worker": df["b"].mean() * df["alpha"] + df["a"].mean(),
    }
    for name, truth in expected.items():
        np.testing.assert_allclose(df[name.split("[")[0]].map(res.effects[name]), truth, atol=1e-7)
    np.testing.assert_allclose(res.predict(df), df["y"], atol=1e-7)
    assert res.converged and res.rsquared == pytest.approx(1)


def test_noisy_blm_on_a_complete_table_is_the_first_principal_component():
    df = blm_data(complete(40, 12), 0, noise=0.3)
    y = df["y"].to_numpy().reshape(40, 12)
    u, s, vt = np.linalg.svd(y - y.mean(axis=0))
    expected = y.mean(axis=0) + s[0] * np.outer(u[:, 0], vt[0])
    np.testing.assert_allclose(
        nr.BLM.from_formula(AKM, df).fit().fittedvalues, expected.ravel(), atol=1e-6
    )


def test_weighted_blm_is_the_first_principal_component_of_the_scaled_table():
    rng = np.random.default_rng(1)
    by_worker, by_firm = rng.uniform(0.1, 3, 40), rng.uniform(0.1, 3, 12)
    w = np.outer(by_worker, by_firm)
    df = blm_data(complete(40, 12), 0, noise=0.3).assign(w=w.ravel())
    y = df["y"].to_numpy().reshape(40, 12)
    centre = np.average(y, axis=0, weights=by_worker)
    u, s, vt = np.linalg.svd((y - centre) * np.sqrt(w))
    res = nr.BLM.from_formula(AKM, df, weights="w").fit()
    expected = centre + s[0] * np.outer(u[:, 0], vt[0]) / np.sqrt(w)
    np.testing.assert_allclose(res.fittedvalues, expected.ravel(), atol=1e-6)
    means = [np.average(res.effects[name], weights=by_firm) for name in ("firm", "firm[worker]")]
    np.testing.assert_allclose(means, [0, 1], atol=1e-9)


def test_blm_drops_a_firm_that_only_equal_workers_reach():
    df = blm_data(from_moves([0, 0, 0, 0, 0], [1, 1, 1, 2, 2]), 0)
    df.loc[[8, 9], "y"] = df.loc[[6, 7], "y"].to_numpy()
    assert nr.BLM.from_formula(AKM, df).fit().sample.dropped == {"reached only by equal workers": 2}


def test_blm_without_a_snowball_names_what_the_graph_supports():
    with pytest.raises(nr.InputError, match="supports TWFE"):
        nr.BLM.from_formula(AKM, from_moves([0, 1, 2], [1, 2, 0])).fit()


def monotone(df, seed):
    rng = np.random.default_rng(seed)
    alpha, psi = rng.uniform(size=df["worker"].max() + 1), rng.uniform(size=df["firm"].max() + 1)
    a, p = alpha[df["worker"]], psi[df["firm"]]
    return df.assign(y=np.exp(6 * a * p) + np.minimum(a, p)), {"worker": alpha, "firm": psi}


def test_seriation_recovers_both_rankings_at_diameter_two():
    df, truth = monotone(complete(30, 25).sample(frac=0.6, random_state=0), 0)
    res = nr.Seriation.from_formula(AKM, df).fit()
    assert res.network.identification().loc["seriation", "met"]
    for name, values in truth.items():
        np.testing.assert_array_equal(res.effects[name], pd.Series(values).rank())
        assert res.is_total(name)


def test_seriation_gives_a_true_partial_order_on_a_sparse_graph():
    df, truth = monotone(ragged(0, workers=30, firms=9), 1)
    res, alpha = nr.Seriation.from_formula(AKM, df).fit(), truth["worker"]
    table = res.rankings("worker")
    assert pd.Series(alpha).rank().between(table["lowest"], table["highest"]).all()
    verdicts = np.array([[res.compare(i, k, "worker") for k in range(30)] for i in range(30)])
    known = ~np.isnan(verdicts)
    assert 0.1 < known.mean() < 1 and not res.is_total("worker")
    for values in (alpha, table["rank"].to_numpy()):
        np.testing.assert_array_equal(verdicts[known], np.sign(values[:, None] - values)[known])


@pytest.mark.filterwarnings("ignore:The comparisons contradict")
def test_seriation_ranks_conflicts_by_the_additive_fit():
    df = blm_data(complete(15, 10), 0, noise=2.0)
    res = nr.Seriation.from_formula(AKM, df).fit()
    assert res.rankings()["conflict"].all() and np.isnan(res.compare(0, 1))
    np.testing.assert_array_equal(res.effects["firm"], df.groupby("firm")["y"].mean().rank())


@pytest.mark.parametrize(
    "model",
    [nr.BLM, nr.Seriation, nr.Sorkin, nr.BorovickovaShimer, nr.CRE, nr.GroupedBLM, nr.classify],
)
def test_these_models_use_only_the_public_members_of_their_bases(model):
    tree = ast.parse(inspect.getsource(inspect.getmodule(model)))
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    own |= {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    own |= {"_classified"}  # which the two models of classes inherit from their own base
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("netreg.base"):
            assert {alias.name for alias in node.names} <= set(nr.__all__)
        assert not (
            isinstance(node, ast.Attribute) and node.attr.startswith("_") and node.attr not in own
        )


def test_blm_at_the_mean_does_not_depend_on_the_level_and_its_intercepts_say_that_they_do():
    df = nr.datasets.simulate_panel(1500, 8, 4, move_rate=0.5, complementarity=1.0, noise=0.03)
    low, high = (nr.BLM.from_formula(AKM, df.assign(y=df["wage"] + c)).fit() for c in (0, 13))
    for name in ("worker", "firm"):
        np.testing.assert_allclose(high.effects_at_mean[name], low.effects_at_mean[name], atol=1e-5)
    psi = df.groupby("firm")["firm_effect"].first() - df["firm_effect"].mean()
    expected = psi * (1 + df["worker_effect"].mean())
    np.testing.assert_allclose(high.effects_at_mean["firm"], expected, atol=0.01)
    with pytest.warns(nr.NetregWarning, match="may run backwards"):
        assert high.effects["firm"].corr(psi) < 0 < low.effects["firm"].corr(psi)


def test_each_model_says_what_a_thin_and_noisy_graph_lacks():
    df = nr.datasets.simulate_panel(600, 80, 4, move_rate=0.3).rename(columns={"wage": "y"})
    with pytest.warns(nr.NetregWarning, match="too thin for BLM.* under 10 movers"):
        nr.BLM.from_formula(AKM, df).fit()
    with pytest.warns(nr.NetregWarning, match="contradict each other.* additive effects"):
        nr.Seriation.from_formula(AKM, df, sample="connected").fit()


def test_a_complete_table_identifies_every_model_and_has_total_orders():
    df = pd.DataFrame({"y": [0, 1, 1, 4, 2, 7], "worker": [0, 0, 1, 1, 2, 2], "firm": [0, 1] * 3})
    res = nr.Seriation.from_formula(AKM, df).fit()
    assert (res.network.identification()["share"] == 1).all()
    assert "Order of firm total" in " ".join(str(res.summary()).split())


def test_blm_says_at_once_that_a_large_table_is_too_noisy():
    rng = np.random.default_rng(0)
    worker, firm = np.repeat(np.arange(1300), 8), rng.integers(300, size=10_400)
    df = pd.DataFrame({"worker": worker, "firm": firm}).drop_duplicates()
    signal = rng.normal(size=1300)[df["worker"]] + rng.normal(size=300)[df["firm"]]
    noise = rng.normal(size=len(df))
    assert nr.BLM.from_formula(AKM, df.assign(y=signal + 0.2 * noise)).fit().converged
    with pytest.warns(nr.NetregWarning, match="too noisy for BLM"):
        nr.BLM.from_formula(AKM, df.assign(y=signal + 4 * noise)).fit()


def test_blm_names_the_length_of_its_search_and_the_user_can_set_it(monkeypatch):
    df = nr.datasets.simulate_panel(600, 80, 4, move_rate=0.3).rename(columns={"wage": "y"})

    def fit(evaluations, **options):
        with pytest.warns(nr.NetregWarning, match=f"cut short after {evaluations} evaluations"):
            res = nr.BLM.from_formula(AKM, df).fit(**options)
        assert res.evaluations == evaluations and not res.converged
        return res.fittedvalues

    longer, shorter = fit(20), fit(3, max_evaluations=3)
    monkeypatch.setattr(_blm, "_LARGE", 0)
    pd.testing.assert_series_equal(fit(3), shorter)
    pd.testing.assert_series_equal(fit(20, max_evaluations=20), longer)
    with pytest.raises(nr.InputError, match="max_evaluations"):
        nr.BLM.from_formula(AKM, df).fit(max_evaluations=0)


def test_the_check_of_noise_on_large_tables_changes_no_fit_that_passes_it(monkeypatch):
    df = nr.datasets.simulate_panel(500, 6, 4, move_rate=0.5, noise=0.03)
    model = nr.BLM.from_formula(AKM, df.rename(columns={"wage": "y"}))
    expected = model.fit()
    monkeypatch.setattr(_blm, "_LARGE", 0)
    assert expected.converged
    pd.testing.assert_series_equal(model.fit().fittedvalues, expected.fittedvalues)
