"""Models written as an outsider would write them, with public names alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.iolib.summary2 import summary_col

import netreg as nr
from tests.support import dense
from tests.support.panels import AKM, edges, ragged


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


class IV(nr.Model):
    def __init__(self, endog, exog=None, *, instrument, **kwargs):
        super().__init__(endog, exog, columns={"instrument": instrument}, **kwargs)

    def fit(self, cov_type="nonrobust", cov_kwds=None):
        given = self.endog, self.exog[:, 0], self.column("instrument")
        y, x, z = map(self.solver.residualize, given)
        first_stage = z * np.sum(self.weights * z * x) / np.sum(self.weights * z * z)
        slope = np.sum(self.weights * z * y) / np.sum(self.weights * z * x)
        resid = y - slope * x
        return nr.Results(
            self,
            slope,
            self.covariance(first_stage, resid, cov_type, cov_kwds),
            effects=self.solver.effects(self.endog - slope * self.exog[:, 0]),
            fittedvalues=self.endog - resid,
        )


@pytest.fixture(scope="module")
def df():
    df = ragged(0, workers=90).query("worker.duplicated(keep=False)")
    return df.assign(lottery=df["x"] + np.cos(df["z"]))


@pytest.mark.parametrize(
    "cov_type, groups",
    [(kind, None) for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3", "leave_out")]
    + [("cluster", "worker"), ("cluster", ["worker", "year"])],
)
def test_every_covariance_type_is_that_of_twfe_for_least_squares(df, cov_type, groups):
    model, kwds = nr.twfe(AKM + " + x + z", df, weights="w"), groups and {"groups": groups}
    expected = model.fit(cov_type, kwds)
    covariance = model.covariance(model.exog, expected.resid, cov_type, kwds)
    res = nr.Results(model, expected.params, covariance)
    pd.testing.assert_frame_equal(res.summary().as_frame(), expected.summary().as_frame())
    assert (res.cov_type, res.df_resid) == (cov_type, expected.df_resid)


@pytest.mark.parametrize(
    "cov_type, groups", [("nonrobust", None), ("HC1", None), ("cluster", "worker")]
)
def test_an_iv_model_has_the_estimates_and_errors_of_pyfixest(df, cov_type, groups):
    import pyfixest as pf

    df = df.assign(lottery=df["lottery"].mask(df["year"] == 4))
    model = IV.from_formula(AKM + " + x", df, instrument="lottery", weights="w")
    res = model.fit(cov_type, groups and {"groups": groups})
    vcov = {"nonrobust": "iid", "HC1": "hetero", "cluster": {"CRV1": groups}}[cov_type]
    peer = pf.feols(
        "y ~ 1 | worker + firm | x ~ lottery", df.dropna(), vcov=vcov, weights="w", fixef_rm="none"
    )
    assert res.sample.dropped == {"missing instrument": (df["year"] == 4).sum()}
    np.testing.assert_allclose([res.params, res.bse], [peer.coef(), peer.se()], rtol=1e-5)


def test_a_missing_further_column_is_dropped_before_the_sample_is_chosen(df):
    gone = df["year"] % 2 == 1
    model = nr.twfe(AKM, df.assign(z=df["z"].mask(gone)), columns=["z"], sample="leave_out")
    assert model.index.equals(nr.twfe(AKM, df[~gone], sample="leave_out").index)
    with pytest.raises(nr.InputError, match="'z' is missing in"):
        nr.twfe(AKM, df.assign(z=df["z"].mask(gone)), columns=["z"], missing="raise")
    arrays = IV(df["y"], df["x"], effects={"firm": df["firm"]}, instrument=df["z"].mask(gone))
    assert arrays.nobs == (~gone).sum()


def test_a_bread_gives_the_sandwich_of_a_ridge_regression(df):
    model = nr.twfe(AKM + " + x + z", df)
    x, resid = model.solver.residualize(model.exog), np.sin(np.arange(len(df)))
    bread = np.linalg.inv(x.T @ x + 30 * np.eye(2))
    found = model.covariance(model.exog, resid, "HC0", bread=bread).matrix
    np.testing.assert_allclose(found, bread @ (x.T * resid**2) @ x @ bread)
    with pytest.raises(nr.InputError, match="least squares only"):
        model.covariance(model.exog, resid, "leave_out")
    with pytest.raises(nr.InputError, match=r"columns \[1\] of the regressors"):
        model.covariance(np.c_[df["x"], df["worker"]], resid)


@pytest.mark.parametrize(
    "formula, penalties",
    [
        (AKM, {"firm": 3.0}),
        (AKM, {"worker": 0.5, "firm": np.arange(6.0)}),
        (AKM + " + fe(occupation)", {"occupation": 7.0}),
        (AKM + " + fe(firm):z", {"firm[z]": 4.0, "firm": 2.0}),
        ("y ~ edge(o, d)", {"node": 2.0}),
    ],
)
def test_the_penalized_solver_is_ridge_on_dummies(df, formula, penalties, either_core):
    model = nr.twfe(formula, edges(0) if "edge" in formula else df, weights="w")
    blocks = {name: matrix.toarray() for name, matrix in model.design.incidence.items()}
    d, w, y = np.hstack(list(blocks.values())), model.weights, model.endog
    penalty = np.concatenate([penalties.get(k, 0) * np.ones(b.shape[1]) for k, b in blocks.items()])
    gram = d.T * w @ d + np.diag(penalty)
    hat = d @ np.linalg.pinv(gram, 1e-11) @ d.T * w
    solver = model.solver.penalized(penalties)
    np.testing.assert_allclose(solver.residualize(y), y - hat @ y, atol=1e-8)
    np.testing.assert_allclose(solver.leverage(), hat.diagonal(), atol=1e-8)
    effects = np.concatenate(list(solver.effects(y).values()))
    for solution in (effects, solver.solve(d.T @ (w * y))):
        np.testing.assert_allclose(gram @ solution, d.T @ (w * y), atol=1e-7)


@pytest.mark.parametrize("penalties", [{"firm": -1}, {"firm": [1, 2]}, {"frim": 1}])
def test_a_bad_penalty_is_refused(df, penalties):
    with pytest.raises(nr.InputError, match="'firm'"):
        nr.twfe(AKM, df).solver.penalized(penalties)


def test_a_subclass_predicts_and_normalizes_as_twfe_does():
    df, formula = ragged(1, islands=2), AKM + " + C(occupation) + x"
    ours, twfe = Ridge.from_formula(formula, df, penalty=0).fit(), nr.twfe(formula, df).fit()
    new = df.assign(x=df["z"], firm=df["firm"].to_numpy()[::-1])
    with pytest.warns(nr.NetregWarning, match="different components"):
        pd.testing.assert_series_equal(ours.predict(new), twfe.predict(new))
    for options in ({}, {"normalize": "mean"}, {"term": "worker", "normalize": "mean"}):
        pd.testing.assert_frame_equal(ours.get_effects(**options), twfe.get_effects(**options))


def test_a_fit_that_is_not_a_sum_of_its_effects_does_not_predict(df):
    model = nr.twfe(AKM, df)
    effects = model.solver.effects(model.endog)
    for fitted in (None, model.endog):
        res = nr.Results(model, effects=effects, fittedvalues=fitted)
        with pytest.raises(nr.InputError, match="the sum of the effects"):
            res.predict(df)
        with pytest.raises(nr.InputError, match="Another normalization"):
            res.get_effects(reference=0)


def test_a_decomposition_of_ones_own_reaches_tables_and_files(df, tmp_path):
    res = Ridge.from_formula(AKM + " + x", df).fit()
    table = {"raw": {"var(firm)": 3.0, "var(y)": 8.0}, "mine": {"var(firm)": 2.0, "var(y)": 8.0}}
    built = nr.VarianceComponents.from_table(
        table, res.sample, bse={"var(firm)": 0.5}, notes=["Hi."]
    )
    vc = res.add_decomposition(built, penalty=1)
    assert (vc["var(firm)"], vc.shares.loc["var(firm)", "raw"]) == (2, 3 / 8)
    res.save(tmp_path / "fit")
    for found in (vc, nr.load(tmp_path / "fit").variance_components(penalty=1)):
        np.testing.assert_allclose(found.conf_int(), [[2 - 0.979982, 2 + 0.979982]], rtol=1e-6)
        assert "Hi." in str(found)
    assert nr.summary_col(res).as_frame().loc["var(firm)"].squeeze().tolist() == [2, 0.5]
    with pytest.raises(nr.InputError, match="not rows of the table"):
        nr.VarianceComponents.from_table(table, res.sample, bse={"var(frim)": 1})


def test_results_leave_their_model_as_it_was(df):
    model = nr.Model.from_formula(AKM + " + x", df)
    before = pickle.dumps(model)
    first, second = (nr.Results(model, {name: 1.0}, [[1.0]]) for name in ("x", "other"))
    assert pickle.dumps(model) == before and first.model is model
    for res, name in ((first, "x"), (second, "other")):
        assert name in str(summary_col([res], include_r2=False))


def test_a_fit_that_drops_a_covariate_keeps_its_own_model(df):
    model = nr.twfe(AKM + " + I(2 * worker) + x", df)
    with pytest.warns(nr.NetregWarning, match="collinear"):
        res = model.fit()
    assert res.model is model and model.data.param_names == ["x"]
    x = np.c_[df["x"], dense.dummies(df["worker"]), dense.dummies(df["firm"])[:, 1:]]
    assert res.params["x"] == pytest.approx(sm.OLS(df["y"].to_numpy(), x).fit().params[0])
