"""One function for each package and job. Each takes a DataFrame and returns its figures.

A decomposition gives var(worker), var(firm) and their covariance, divided by n. A fit gives the
coefficient of x and its standard error, clustered by firm.
"""

from functools import partial

import numpy as np
import pandas as pd

# What papers estimate: an age profile that is flat at 40, and year effects.
PAPER = "y ~ I((age-40)**2/100) + I((age-40)**3/1000) + fe(worker) + fe(firm) + fe(year)"
# About 170 dummies, for each age by four levels of education. The ages of 39 to 41 are the base.
DUMMIES = "y ~ C(cell) + fe(worker) + fe(firm) + fe(year)"


def _terms(df):
    covariates = [name for name in df if name.startswith("x")]
    return covariates, ["worker", "firm", *(name for name in df if name.startswith("fe"))]


def _formula(df):
    covariates, effects = _terms(df)
    return f"y ~ {' + '.join(covariates)} | {' + '.join(effects)}"


def netreg_decomposition(df, algorithm, seed=0):
    import netreg as nr

    res = nr.twfe("y ~ fe(worker) + fe(firm)", df).fit()
    vc = res.variance_components(algorithm=algorithm, seed=seed)
    return vc.table["leave_out"].iloc[:3].tolist()


def netreg_fit(df):
    import netreg as nr

    res = nr.twfe(_formula(df), df).fit("cluster", {"groups": "firm"})
    return [res.params["x"], res.bse["x"]]


def xhdfe_decomposition(df, seed=0, **options):
    from xhdfe import akm

    worker, firm = (_codes(df[name]) for name in ("worker", "firm"))
    out = akm.akm_kss(
        df["y"].to_numpy(), worker, firm, leverages="jla", jla_draws=200, seed=seed, **options
    )
    n = out["sample"]["n_obs"]
    return [out["kss"][name] * (n - 1) / n for name in ("var_alpha", "var_psi", "cov_alpha_psi")]


def _codes(ids):
    return ids.to_numpy() if ids.dtype.kind == "i" else pd.factorize(ids)[0]


def xhdfe_fit(df):
    import xhdfe

    covariates, effects = _terms(df)
    codes = [_codes(df[name]) for name in effects]
    model = xhdfe.HdfeRegressor(se_type="cluster")
    model.fit(df["y"].to_numpy(), df[covariates].to_numpy(), fes=codes, clusters=codes[1])
    return [model.coef_[0], model.stderr_[0]]


def pyfixest_fit(df):
    import pyfixest as pf

    res = pf.feols(_formula(df), df, vcov={"CRV1": "firm"}, demeaner=pf.LsmrDemeaner())
    return [res.coef()["x"], res.se()["x"]]


def pytwoway_decomposition(df, seed=0):
    """At its default numbers of draws, on its own leave-out set of collapsed spells."""
    import bipartitepandas as bpd
    import pytwoway as tw

    time = df["year"] if "year" in df else df.groupby("worker").cumcount()
    frame = bpd.BipartiteDataFrame(i=_codes(df["worker"]), j=_codes(df["firm"]), y=df["y"], t=time)
    cleaning = {"connectedness": "leave_out_spell", "collapse_at_connectedness_measure": True}
    frame = frame.clean(
        bpd.clean_params(cleaning | {"drop_single_stayers": True, "verbose": False})
    )
    options = {"he": True, "ncore": 2, "progress_bars": False, "verbose": False}
    options |= {"Q_var": [tw.Q.VarPsi(), tw.Q.VarAlpha()], "Q_cov": tw.Q.CovPsiAlpha()}
    estimator = tw.FEEstimator(frame, tw.fe_params(options))
    estimator.fit(np.random.default_rng(seed))
    return [estimator.res[f"{name}_he"] for name in ("var(alpha)", "var(psi)", "cov(psi, alpha)")]


def _results(df):
    import netreg as nr

    return nr.twfe("y ~ fe(worker) + fe(firm)", df, time="year").fit()


def diagnostics(df, seed):
    network = _results(df).network
    network.summary()
    return [network.lambda2, network.mean_variance]


def intervals(method, df, seed):
    return [_results(df).conf_int(method=method, seed=seed).diff(axis=1)["upper"].median()]


def standard_errors(df, seed):
    vc = _results(df).variance_components(seed=seed, algorithm=_algorithm(df))
    return [*vc.bse, *vc.conf_int()["lower"]]


def check(df, seed):
    import netreg as nr

    return nr.twfe(_formula(df), df, time="year").fit().check(seed=seed).table["statistic"]


SECOND_OUTCOME = "cross_components", "regress", "regress_both", "target_weights"


def second_outcome(call, df, seed):
    """A decomposition's standard errors are the yardstick, so each call computes its own."""
    res = _results(df)
    options = {"seed": seed, "algorithm": _algorithm(df)}
    calls = {
        "cross_components": lambda: res.cross_components("hours", **options),
        "regress": lambda: res.regress("hours ~ effect(firm)", **options),
        "regress_both": lambda: res.regress("hours ~ effect(firm) + effect(worker) + x", **options),
        "target_weights": lambda: res.variance_components(target_weights="fte", **options),
    }
    return calls[call]().bse


def _algorithm(df):
    """That of the unit, but on panels so small that nobody would ask for it."""
    return "projection" if len(df) > 200_000 else "auto"


def xhdfe_errors(df, seed):
    return xhdfe_decomposition(df, seed, compute_se=True)


def with_age(df):
    """In place of x and of the true effects, with the same seed for every panel."""
    first = np.random.default_rng(0).integers(20, 58, df["worker"].max() + 1)
    age = first[df["worker"]] + df["year"] - df["year"].min()
    return df[["worker", "firm", "year", "y"]].copy().assign(age=age)


def _paper(df, formula=PAPER):
    import netreg as nr

    return nr.twfe(formula, df).fit("cluster", {"groups": "firm"})


def paper_fit(df, seed):
    res = _paper(df)
    return [*res.params, *res.bse]


def paper(formula, df, seed):
    vc = _paper(df, formula).variance_components(algorithm=_algorithm(df), seed=seed)
    return vc.table["leave_out"].iloc[:3].tolist()


def paper_errors(df, seed):
    vc = _paper(df).variance_components(algorithm=_algorithm(df), seed=seed)
    return [*vc.bse, *vc.conf_int()["lower"]]


def paper_effects(df, seed):
    return [_paper(df).effect_table(seed=seed)["std err"].median()]


_OF_PEERS = "y ~ age2 + age3 | worker + firm + year"


def _for_peers(df):
    profile = {"age2": (df["age"] - 40) ** 2 / 100, "age3": (df["age"] - 40) ** 3 / 1000}
    return df[["y", "worker", "firm", "year"]].assign(**profile)


def fereg_paper_fit(df, seed):
    import fereg

    res = fereg.feols(_OF_PEERS, _for_peers(df), vcov={"CRV1": "firm"})
    return [*res.coef(), *res.se()]


def hdfe_stream_paper(df, seed):
    import polars
    from hdfe_stream import leave_out_kss

    found = leave_out_kss(_OF_PEERS, polars.from_pandas(_for_peers(df)), n_draws=200, seed=seed)
    return [found.leave_out[name] for name in ("var(alpha)", "var(psi)", "cov(psi, alpha)")]


def prepared(job, df):
    """With any column that only this job needs, which is made before the clock starts."""
    if job.startswith("paper") or job == "dummies":
        df = with_age(df)
    if job == "dummies":
        cell = 4 * (df["age"] - 19) + df["worker"] % 4
        return df.assign(cell=cell.mask(df["age"].between(39, 41), 0).astype(np.int16))
    if job in SECOND_OUTCOME:
        noise = np.random.default_rng(0).normal(0, 0.1, (2, len(df)))
        return df.assign(hours=0.5 * df["y"] + noise[0], fte=np.exp(df["alpha"] + noise[1]))
    if job != "third_effect":
        return df
    drawn = np.random.default_rng(0).integers(300, size=(2, len(df)))
    return df.assign(job=np.where(drawn[0] < 45, drawn[1], (df["worker"] + df["firm"]) % 300))


def joint(more, df, seed):
    import netreg as nr

    res = nr.twfe(f"y ~ fe(worker) + fe(firm) + {more}", df).fit()
    return [
        res.variance_components(controls="joint", algorithm=_algorithm(df), seed=seed)["var(firm)"]
    ]


def node_shocks(df, seed):
    import netreg as nr

    res = nr.network_robust("y ~ fe(worker) + fe(firm)", df, time="year").fit()
    return [res.variance_components()["var(firm)"]]


def markets(df, seed):
    market = df["firm"] * 1000 // (df["firm"].max() + 1)
    found = _results(df).components_by(market, algorithm=_algorithm(df), seed=seed)
    return [found.between["leave_out"]["var(firm)"]]


def shrink(df, seed):
    return [_results(df).shrink(algorithm=_algorithm(df), seed=seed).prior_variance]


def section(df, seed):
    """The calls of the notebook of an empirical section, at their defaults."""
    import netreg as nr

    df = df.assign(market=df["firm"] * 50 // (df["firm"].max() + 1))
    formula = "y ~ fe(worker) + fe(firm) + fe(year)"
    res = nr.twfe(formula, df, time="year", main_job=True).fit()
    res.sample_table().summary()
    vc = res.variance_components()
    errors = vc.bse
    vc.summary(standard_deviations=True)
    res.between_within().summary()
    res.components_by("market").summary()
    res.rolling_components(2, controls="partial").plot("var(firm)")
    shrunk = res.shrink()
    shrunk.league(5, 5)
    shrunk.plot()
    base = nr.twfe("y ~ x + fe(year)", df, subset=res.sample.mask).fit()
    full = nr.twfe(formula + " + x", df, subset=res.sample.mask).fit()
    nr.gelbach(base, full).summary()
    res.goodness_of_fit().summary()
    res.plot_residuals(5)
    if df["year"].nunique() >= 4:
        res.adjusted_event_study().plot_symmetry()
    res.attrition([0.2, 0.5, 1.0], repeats=3, controls="partial").plot()
    return [errors["var(firm)"], len(res.cite())]


def model(name, df, seed, **options):
    """With its classes, and at its defaults."""
    import netreg as nr

    res = (
        getattr(nr, name).from_formula("y ~ fe(worker) + fe(firm)", df, time="year").fit(**options)
    )
    if name == "Sorkin":
        return [res.effect_table()["std err"].median()]
    return res.variance_components().table.iloc[1:3, -1].tolist()


def interaction(df, seed):
    import netreg as nr

    instruments = {"worker": "alpha", "firm": "psi"} if "alpha" in df else None
    return [nr.tukey("y ~ fe(worker) + fe(firm)", df, instruments=instruments).fit().params.item()]


def mixture(df, seed):
    """One start, on ten classes by the firms' mean outcome; and the mean log-likelihood."""
    import netreg as nr

    formula = "y ~ fe(worker) + fe(firm)"
    model = nr.GroupedBLM.from_formula(formula, df, time="year", classes=_deciles(df))
    res = model.fit(starts=1, seed=seed)
    return [res.llf / (df.groupby("worker")["firm"].nunique() > 1).sum()]


def _deciles(df):
    firms = df.groupby("firm")["y"].agg(["mean", "size"]).sort_values("mean")
    return (10 * (firms["size"].cumsum() - 1) // len(df)).astype(int)


def _event_study(df, classes=None):
    import bipartitepandas as bpd

    more = {} if classes is None else {"g": df["firm"].map(classes)}
    frame = bpd.BipartiteDataFrame(i=df["worker"], j=df["firm"], y=df["y"], t=df["year"], **more)
    frame = frame.clean(bpd.clean_params({"verbose": False})).collapse(is_sorted=True, copy=False)
    if classes is None:
        frame = frame.cluster(bpd.cluster_params({"grouping": bpd.grouping.KMeans(n_clusters=10)}))
    return frame.to_eventstudy(is_sorted=True, copy=False)


def pytwoway_cre(df, seed):
    import pytwoway as tw

    estimator = tw.CREEstimator(_event_study(df).get_cs(), tw.cre_params({"ncore": 1}))
    estimator.fit()
    return [estimator.summary[name] for name in ("var_tot", "cov_tot")]


def pytwoway_mixture(df, seed):
    import pytwoway as tw

    frame = _event_study(df, _deciles(df))
    moving = frame.get_worker_m(is_sorted=True)
    estimator = tw.BLMEstimator(tw.blm_params({"nl": 6, "nk": 10, "verbose": 0}))
    rng = np.random.default_rng(seed)
    estimator.fit(frame.loc[moving], frame.loc[~moving], n_init=1, n_best=1, rng=rng)
    return [estimator.model.lik1]


# job -> package -> function(df, seed)
JOBS = {
    "exact": {"netreg": lambda df, seed: netreg_decomposition(df, "exact")},
    "projection": {
        "netreg": lambda df, seed: netreg_decomposition(df, "projection", seed),
        "xhdfe": xhdfe_decomposition,
        "pytwoway": pytwoway_decomposition,
    },
    "paper_fit": {"netreg": paper_fit, "fereg": fereg_paper_fit},
    "paper": {"netreg": partial(paper, PAPER), "hdfe_stream": hdfe_stream_paper},
    "paper_errors": {"netreg": paper_errors},
    "paper_effects": {"netreg": paper_effects},
    "dummies": {"netreg": partial(paper, DUMMIES)},
    "diagnostics": {"netreg": diagnostics},
    **{
        method: {"netreg": partial(intervals, method)}
        for method in ("homoskedastic", "leave_out", "residual_tau", "moments", "shock_robust")
    },
    "standard_errors": {"netreg": standard_errors, "xhdfe": xhdfe_errors},
    "joint_controls": {"netreg": partial(joint, "x + C(year)")},
    "third_effect": {"netreg": partial(joint, "fe(job)")},
    "node_shocks": {"netreg": node_shocks},
    "check": {"netreg": check},
    **{call: {"netreg": partial(second_outcome, call)} for call in SECOND_OUTCOME},
    "markets": {"netreg": markets},
    "section": {"netreg": section},
    "shrink": {"netreg": shrink},
    **{
        name: {"netreg": partial(model, name)}
        for name in ("GroupedBLM", "Sorkin", "BorovickovaShimer")
    },
    "CRE": {"netreg": partial(model, "CRE"), "pytwoway": pytwoway_cre},
    "mixture": {"netreg": mixture, "pytwoway": pytwoway_mixture},
    "tukey": {"netreg": interaction},
    "fit": {
        "netreg": lambda df, seed: netreg_fit(df),
        "pyfixest": lambda df, seed: pyfixest_fit(df),
        "xhdfe": lambda df, seed: xhdfe_fit(df),
    },
}
