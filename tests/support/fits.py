"""One fit of each kind, for the tests of tables, plots and files."""

import warnings
from functools import cache

import netreg as nr
from netreg.results._variance_components import figures_of

FORMULA = "wage ~ I(age ** 2) + fe(worker) + fe(firm)"
KINDS = ["twfe", "bare", "robust", "tukey", "blm", "seriation", "projection"]


@cache
def panel():
    return nr.datasets.simulate_panel(600, 12, 5, move_rate=0.3, complementarity=0.3, noise=0.03)


def fit(kind):
    df, instruments = panel(), {"worker": "schooling", "firm": "size"}
    makers = {
        "twfe": lambda: nr.twfe(FORMULA, df, time="year").fit("cluster", {"groups": "firm"}),
        "bare": lambda: nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit(),
        "robust": lambda: nr.network_robust(FORMULA, df, time="year").fit(),
        "tukey": lambda: nr.tukey(FORMULA, df, instruments=instruments).fit(),
        "blm": lambda: nr.BLM.from_formula(FORMULA, df).fit(),
        "seriation": lambda: nr.Seriation.from_formula(FORMULA, df).fit(),
        "projection": lambda: nr.twfe(FORMULA, df).fit().project("firm", "np.log(size)"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.NetregWarning)
        return makers[kind]()


def one_of_each():
    """One of every kind of result that can be saved, by name, with its standard errors computed."""
    df, bare = panel(), "wage ~ fe(worker) + fe(firm)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.NetregWarning)
        found = {kind: fit(kind) for kind in KINDS}
        found["cre"] = nr.CRE.from_formula(bare, df, time="year", classes=3).fit()
        mixture = nr.GroupedBLM.from_formula(bare, df, time="year", classes=3, types=2)
        found["mixture"] = mixture.fit(starts=2)
        found["sorkin"] = nr.Sorkin.from_formula(bare, df, time="year").fit()
        found["types"] = nr.BorovickovaShimer.from_formula(bare, df, time="year").fit()
        for kind in ("tukey", "cre", "mixture", "types"):
            found[kind].variance_components()
        res = found["twfe"]
        found["components"] = res.variance_components()
        found["components"].summary(inference=True), res.network.summary()
        found["robust_components"] = found["robust"].variance_components()
        found["between_within"] = res.between_within()
        found["samples"], found["by_year"] = res.sample_table(), res.components_by("year")
        found["rolling"], found["attrition"] = res.rolling_components(4), res.attrition([0.5, 1], 2)
        found["shrinkage"], found["gelbach"] = res.shrink(), nr.gelbach("wage ~ schooling", res)
        found["fit"], found["event_study"] = res.goodness_of_fit(), res.adjusted_event_study(1)
        halves = [nr.twfe(bare, rows).fit() for _, rows in df.groupby(df["worker"] % 2)]
        found["compared"], found["ranked"] = nr.compare_effects(*halves), res.ranked_effects()
        found["checks"], found["cross"] = res.check(), res.cross_components("np.log(size) + wage")
        found["regression"] = res.regress("schooling ~ effect(worker) + age")
        found["weighted"] = res.between_within(target_weights="size")
        for kind in (
            "cross",
            "weighted",
            "robust_components",
            "between_within",
            "by_year",
            "rolling",
            "attrition",
        ):
            assert found[kind].bse.notna().any()
    return found


def figure(components, row):
    """What stands behind the standard error of one row of a decomposition."""
    (found,) = [f for f in figures_of(components).inference.figures if f.quantity.label == row]
    return found
