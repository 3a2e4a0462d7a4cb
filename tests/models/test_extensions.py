import ast
import inspect

import numpy as np
import pandas as pd
import pytest

import netreg as nr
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


def test_seriation_ranks_conflicts_by_the_additive_fit():
    df = blm_data(complete(15, 10), 0, noise=2.0)
    res = nr.Seriation.from_formula(AKM, df).fit()
    assert res.rankings()["conflict"].all() and np.isnan(res.compare(0, 1))
    np.testing.assert_array_equal(res.effects["firm"], df.groupby("firm")["y"].mean().rank())


@pytest.mark.parametrize("model", [nr.BLM, nr.Seriation])
def test_the_extensions_use_public_names_alone(model):
    tree = ast.parse(inspect.getsource(inspect.getmodule(model)))
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    own |= {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    for node in ast.walk(tree):
        assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("netreg"))
        assert not (
            isinstance(node, ast.Attribute) and node.attr.startswith("_") and node.attr not in own
        )


class Ridge(nr.Model):
    def __init__(self, endog, exog=None, *, penalty=1.0, **kwargs):
        super().__init__(endog, exog, **kwargs)
        self.penalty = penalty

    def fit(self):
        y, x = self.solver.residualize(self.endog), self.solver.residualize(self.exog)
        bread = np.linalg.inv(x.T @ x + self.penalty * np.eye(x.shape[1]))
        params, df_resid = bread @ x.T @ y, self.nobs - self.solver.rank - x.shape[1]
        resid = y - x @ params
        effects = self.solver.effects(self.endog - self.exog @ params)
        covariance = resid @ resid / df_resid * bread
        return nr.Results(
            self,
            params,
            covariance,
            effects=effects,
            fittedvalues=self.endog - resid,
            df_resid=df_resid,
            use_t=True,
        )


def test_a_subclass_gets_formulas_samples_the_solver_and_summaries():
    df, formula = ragged(0), "y ~ x + z + fe(worker) + fe(firm)"
    ours, twfe = (
        Ridge.from_formula(formula, df, sample="leave_out", penalty=0).fit(),
        nr.twfe(formula, df, sample="leave_out").fit(),
    )
    pd.testing.assert_frame_equal(ours.summary().as_frame(), twfe.summary().as_frame())
    pd.testing.assert_series_equal(ours.effects["firm"], twfe.effects["firm"])
    assert ours.rsquared_adj == pytest.approx(twfe.rsquared_adj)
    with pytest.raises(ValueError, match="none for effects"):
        ours.conf_int(term="firm")


def test_the_public_solver_solves_the_normal_equations():
    model = nr.twfe("y ~ fe(worker) + fe(firm) + fe(firm):z", ragged(0), weights="w")
    d = np.hstack([matrix.toarray() for matrix in model.design.incidence.values()])
    gram, rhs = d.T * model.weights @ d, d.T @ model.endog
    np.testing.assert_allclose(gram @ model.solver.solve(rhs), rhs)
    np.testing.assert_allclose(
        model.solver.leverage(), np.diag(d @ np.linalg.pinv(gram, 1e-11) @ d.T) * model.weights
    )
    with pytest.raises(nr.InputError, match="no solution"):
        model.solver.solve(np.eye(len(rhs))[0])
