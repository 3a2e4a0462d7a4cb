"""A Dask DataFrame gives the results of the same rows in memory."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.partitioned import _graphs
from netreg.partitioned._transform_states import quantiles
from tests.support.panels import AKM, from_moves, ragged
from tests.support.partitions import agree, spread_out

CONTROLLED = "y ~ x + z + fe(worker) + fe(firm)"


@pytest.fixture(scope="module")
def df():
    """With islands, returners, singletons, firms that only stayers see, and missing values."""
    df = pd.concat(
        [ragged(1, workers=400, firms=70), ragged(2, workers=12, firms=5) + [1000, 100, *[0] * 6]],
        ignore_index=True,
    )
    df = df.assign(region=df["firm"] // 4, team=df["worker"] // 3, skill=np.sin(df["worker"]))
    df.loc[df["worker"] % 50 == 7, "firm"] = 200 + df["worker"]
    df.loc[[3, 77], "y"], df.loc[[5, 77], "x"] = np.nan, np.nan
    return df.assign(region=df["firm"] // 4).set_axis(df.index * 2)


def both(model, formula, df, **options):
    return model(formula, df, **options), model(formula, spread_out(df), **options)


@pytest.fixture(scope="module", params=[None, "w"])
def models(request, df):
    return both(nr.twfe, CONTROLLED, df, weights=request.param)


@pytest.mark.parametrize(
    "cov_type, groups",
    [(kind, None) for kind in ("nonrobust", "HC1", "HC3", "leave_out")]
    + [
        ("cluster", g)
        for g in ("worker", "firm", "region", "team", ["worker", "firm"], ["year", "firm"])
    ],
)
def test_coefficients_and_errors_agree(models, cov_type, groups):
    ours, lazy = (model.fit(cov_type, groups and {"groups": groups}) for model in models)
    agree(lazy.params, ours.params)
    agree(lazy.cov_params(), ours.cov_params())
    agree(lazy.pvalues, ours.pvalues)
    assert str(lazy.summary()) == str(ours.summary())


def test_results_by_row_and_by_worker_are_lazy_and_agree(models, df):
    ours, lazy = (model.fit() for model in models)
    for name in ("resid", "fittedvalues"):
        assert isinstance(getattr(lazy, name), dd.Series)
        agree(getattr(lazy, name).compute(), getattr(ours, name))
    agree(lazy.effects["worker"].compute().sort_index(), ours.effects["worker"])
    agree(lazy.effects["firm"], ours.effects["firm"])
    agree(*(res.get_effects(normalize="mean")[["effect", "nobs"]] for res in (lazy, ours)))
    np.testing.assert_array_equal(lazy.sample.mask.compute(), ours.sample.mask)
    joined = spread_out(df).map_partitions(
        lambda rows, e: rows.assign(e=e), lazy.resid, align_dataframes=False
    )
    agree(joined["e"].compute().dropna(), ours.resid)


def test_the_network_of_firms_agrees(models):
    ours, lazy = (model.network for model in models)
    agree(*(network.nodes.drop(columns="component") for network in (lazy, ours)))
    assert str(lazy.summary()) == str(ours.summary())


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "projection", "seed": 3}, {"sample": "leave_two_out"}]
)
def test_the_decomposition_agrees(models, options):
    ours, lazy = (model.fit().variance_components(**options) for model in models)
    agree(lazy.table, ours.table)
    agree(lazy.mc_error, ours.mc_error)
    assert str(lazy) == str(ours)
    np.testing.assert_array_equal(lazy.sample.mask.compute(), ours.sample.mask)


@pytest.mark.parametrize("sample", ["connected", "leave_out"])
def test_a_pruned_fit_agrees(df, sample):
    ours, lazy = (model.fit("HC2") for model in both(nr.twfe, CONTROLLED, df, sample=sample))
    assert lazy.sample.dropped == ours.sample.dropped
    agree(lazy.bse, ours.bse)
    agree(lazy.variance_components().table, ours.variance_components().table)


def test_a_panel_of_movers_alone_and_one_of_stayers_alone_agree(df):
    movers = from_moves(*np.triu_indices(8, 1))
    agree(*(model.fit().variance_components().table for model in both(nr.twfe, AKM, movers)))
    ours, lazy = (m.fit("HC1") for m in both(nr.twfe, CONTROLLED, df.assign(firm=df["team"])))
    agree(lazy.bse, ours.bse)
    with pytest.raises(nr.InputError, match="No worker is seen with more than one firm"):
        lazy.variance_components()


def doubled(values):
    return 2 * values


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(w) ~ C(year) * x + doubled(z)",
        "scale(w) ~ center(z) + I(standardize(`a b`) ** 2) + poly(w, 3):z",
        "y ~ bs(z, df=6) + bs(year, knots=[2], degree=1) + poly(scale(w), 2)",
        "y ~ job + level + C(year // 2, contr.treatment(base=2)) + flag",
    ],
)
def test_categories_and_transforms_are_those_of_the_whole_table(df, formula):
    df = df.assign(job=df["occupation"].map({0: "c", 1: "a", 2: "b"}), flag=df["z"] > 4)
    df["a b"], df["level"] = (
        df["z"] * df["w"],
        pd.cut(df["w"], [-5, 0, 1, 2, 9], labels=list("zyxw")),
    )
    df = df.sort_values(["year", "job"])  # so that no partition has every category
    scope = {"doubled": doubled}
    ours, lazy = (m.fit() for m in both(nr.twfe, f"{formula} | worker + firm", df, eval_env=scope))
    agree(lazy.params, ours.params)
    agree(lazy.bse, ours.bse)


def test_quantiles_over_partitions_are_numpys():
    rng, shares = np.random.default_rng(0), np.linspace(0, 1, 8)
    values = np.r_[rng.standard_cauchy(5000) ** 3, np.zeros(2000), np.nan]
    parts = list(map(_graphs.constant, np.split(values, [10, 10, 4000])))
    agree(quantiles(parts, shares, -np.inf, np.inf), np.nanquantile(values, shares))


@pytest.mark.parametrize(
    "term",
    [
        "I(z - z.mean())",
        "I(year - year.min())",
        "lag(z)",
        "np.minimum(z, z.quantile(0.99))",
        "cr(z, df=4)",
        "z.groupby(worker).transform('mean')",
        "C(pd.qcut(z, 3))",
    ],
)
def test_an_expression_that_reads_other_rows_is_refused(df, term):
    by_year = dd.concat([dd.from_pandas(rows, 1) for _, rows in df.groupby("year")])
    with pytest.raises(nr.InputError, match="Compute it as a column"):
        nr.twfe(f"y ~ {{{term}}} | worker + firm", by_year, eval_env={"pd": pd})


@pytest.mark.parametrize("kind", ["text", "category", "large", "index", "combined"])
def test_ids_of_any_kind_agree(df, kind):
    formula = CONTROLLED.replace("fe(firm)", "fe(firm:late)") if kind == "combined" else CONTROLLED
    df = df.assign(late=df["year"] > 2)
    if kind in ("text", "category"):
        df = df.assign(
            **{c: df[c].map("ид-{}".format).where(df["w"] > 0.35) for c in ("worker", "firm")}
        )
        df = df.astype({"worker": "category", "firm": "category"}) if kind == "category" else df
    df = df.assign(worker=df["worker"] + 2**60) if kind == "large" else df
    df = df.set_index("worker") if kind == "index" else df
    ours, lazy = (
        m.fit("cluster", {"groups": ["region", "year"]}) for m in both(nr.twfe, formula, df)
    )
    agree(lazy.bse, ours.bse)
    agree(lazy.variance_components().table, ours.variance_components(leave_out="match").table)
    agree(lazy.effects["worker"].compute().sort_index(), ours.effects["worker"])
    agree(lazy.resid.compute(), ours.resid)


def test_a_collinear_covariate_is_dropped_by_name(df):
    with pytest.warns(nr.NetregWarning, match="collinear.*skill"):
        lazy = nr.twfe("y ~ skill + x | worker + firm", spread_out(df)).fit("HC1")
    agree(lazy.bse, nr.twfe("y ~ x | worker + firm", df).fit("HC1").bse)


@pytest.mark.parametrize(
    "options, fitting",
    [
        ({"time": "year"}, {}),
        (
            {"time": "year", "weights": "w", "min_movers": 9},
            {"algorithm": "projection", "draws": 64},
        ),
        ({}, {}),
    ],
)
def test_network_robust_agrees(df, options, fitting):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        ours, lazy = (m.fit(**fitting) for m in both(nr.network_robust, CONTROLLED, df, **options))
        for weighting in ("level", "observation"):
            first, second = (res.variance_components(weighting=weighting) for res in (lazy, ours))
            agree(first.table, second.table)
            assert str(first) == str(second)
    assert sum("No time was given" in str(w.message) for w in given) == 2 * ("time" not in options)
    assert str(nr.summary_col([lazy])) == str(nr.summary_col([ours]))
    assert lazy.sample.dropped == ours.sample.dropped
    np.testing.assert_array_equal(lazy.sample.mask.compute(), ours.sample.mask)
    agree(lazy.model.edges, ours.model.edges)
    agree(lazy.conf_int(method="moments"), ours.conf_int(method="moments"))
    agree(lazy.effects["worker"].compute().sort_index(), ours.effects["worker"])


@pytest.mark.filterwarnings("ignore:The labels are weak", "ignore:The instrument of")
@pytest.mark.parametrize("instruments", [None, {"worker": "schooling", "firm": "size"}])
def test_tukey_agrees(instruments):
    df = nr.datasets.simulate_panel(1500, 15, 4, move_rate=0.3, complementarity=0.3, noise=0.02)
    df["w"], df["schooling"] = 1 + df["age"] % 3, df["schooling"].where(df["worker"] % 40 > 0)
    formula = "wage ~ I(age ** 2) | worker + firm"
    ours, lazy = (
        m.fit() for m in both(nr.tukey, formula, df, instruments=instruments, weights="w")
    )
    agree(lazy.cycles, ours.cycles)
    assert str(lazy.summary()) == str(ours.summary())
    agree(lazy.params, ours.params)
    agree(lazy.effects["firm"], ours.effects["firm"])
    agree(lazy.effects_at_mean["firm"], ours.effects_at_mean["firm"])
    agree(lazy.effects["worker"].compute().sort_index(), ours.effects["worker"])
    agree(lazy.fittedvalues.compute(), ours.fittedvalues)


@pytest.mark.parametrize(
    "side, column",
    [("worker", "y"), ("firm", "cubed"), ("firm", "of_firm"), ("worker", "of_worker")],
)
def test_the_outcome_is_refused_as_an_instrument(df, side, column):
    df = df.dropna().assign(cubed=df["y"] ** 3)
    df = df.assign(**{f"of_{c}": df.groupby(c)["y"].transform("mean") for c in ("worker", "firm")})
    with pytest.raises(nr.InputError, match="is the outcome"):
        nr.tukey(AKM, spread_out(df), instruments={side: column})


@pytest.mark.parametrize(
    "request_",
    [
        lambda data: nr.twfe("y ~ x | worker + firm + firm:year", data),
        lambda data: nr.twfe("y ~ edge(worker, firm)", data),
        lambda data: nr.twfe(AKM, data, weights=data["w"]),
        lambda data: nr.twfe(AKM, data, engine="patsy"),
        lambda data: nr.BLM.from_formula(AKM, data),
        lambda data: nr.twfe(AKM, data).endog,
        lambda data: nr.twfe(AKM, data, columns=["x"]),
        lambda data: nr.twfe(AKM, data).fit().predict({"worker": [0], "firm": [0]}),
        lambda data: nr.twfe(AKM, data).fit().get_effects("worker"),
        lambda data: nr.twfe(AKM, data).fit().quadratic_form([[1]]),
        lambda data: nr.twfe(AKM, data).fit().reliability,
        lambda data: nr.compare_effects(*[nr.twfe(AKM, data).fit()] * 2),
        lambda data: type("Mine", (nr.TWFE,), {}).from_formula(AKM, data),
        lambda data: nr.twfe(AKM, data).network.bipartite(),
        lambda data: nr.twfe(AKM, data).fit().event_study(),
        lambda data: nr.twfe(AKM, data).fit().conf_int(term="firm"),
        lambda data: nr.twfe(AKM, data).fit().project("firm", "x"),
        lambda data: nr.twfe(AKM, data).fit().variance_components(leave_out="observation"),
        lambda data: nr.network_robust(AKM, data, time="year").fit("cluster", {"groups": "team"}),
    ],
)
def test_what_needs_the_rows_says_so(df, request_):
    with pytest.raises(nr.InputError, match="not supported on a Dask DataFrame"):
        request_(spread_out(df))


def test_bad_input_gets_the_usual_messages(df):
    for formula, data, message in [
        ("y ~ fe(worker) + fe(frim)", df, "Did you mean 'firm'"),
        ("y ~ np.log(yeer) | worker + firm", df, "Did you mean 'year'"),
        ("np.log(year) ~ 1 | worker + firm", df, "infinite in .* one partition"),
        (AKM, df.assign(y=np.nan), f"No rows are left of {len(df):,}"),
        (AKM, df.iloc[:0], "has no rows"),
    ]:
        with pytest.raises(nr.InputError, match=message):
            nr.twfe(formula, spread_out(data))
    for column in ("worker", "firm"):
        twins = df[column].map("a{}".format).where(df["year"] > 0, df[column].map("A{}".format))
        with pytest.warns(
            nr.NetregWarning, match=f"in '{column}' differ from another only by case"
        ):
            nr.twfe(AKM, spread_out(df.assign(**{column: twins})))


def test_saving_leaves_out_nothing_silently(df, tmp_path):
    res = nr.twfe(CONTROLLED, spread_out(df)).fit()
    with pytest.raises(nr.InputError, match=r"effects=\['firm'\]"):
        res.save(tmp_path / "fit")
    res.save(tmp_path / "fit", effects=["firm"])
    assert str(nr.load(tmp_path / "fit").summary()) == str(res.summary())
