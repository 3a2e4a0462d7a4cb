"""The figures around the decomposition: bias, errors and coverage, on a thin and noisy panel.

    python -m tests.replication.section [DRAWS] [PART ...]

The parts are `components`, `gaps` and `shrinkage`. Effects are fixed and only the errors are drawn,
except for Gelbach's split, whose errors are those of drawing workers, and for shrinkage.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import netreg as nr
from tests.replication.kss import example_movers
from tests.replication.tables import print_table
from tests.support.panels import AKM


def panel(workers=1500, firms=120, years=3, move_rate=0.3, seed=0):
    df = nr.datasets.simulate_panel(workers, firms, years, move_rate=move_rate, seed=seed)
    df = df.assign(y=df["worker_effect"] + df["firm_effect"], market=df["firm"] % 12)
    return df[nr.twfe(AKM, df, sample="leave_out").sample.mask].reset_index(drop=True)


def noisy(df, rng, sd=0.25):
    scale = sd * np.sqrt(0.6) * (0.6 + 1 / np.sqrt(df["size"]))
    return df.assign(y=df["y"] + scale * rng.standard_t(5, len(df)))


def study(df, figures, draws):
    """`figures` gives a frame with `plugin`, `leave_out` and `std err`; without noise, the
    truth."""
    rng, truth = np.random.default_rng(0), figures(df, False)["plugin"]
    found = pd.concat([figures(noisy(df, rng), True) for _ in range(draws)], keys=range(draws))
    rows = []
    for name in truth.index.get_level_values(-1).unique():
        own = found.xs(name, level=-1)
        target = np.tile(truth[truth.index.get_level_values(-1) == name], draws)
        gap = (own[["plugin", "leave_out"]].sub(target, axis=0)).to_numpy().T.reshape(2, draws, -1)
        error = own["std err"].to_numpy().reshape(draws, -1)
        ratio = np.nanmean(np.nanmean(error, axis=0) / np.nanstd(gap[1], axis=0))
        cover = np.mean(np.abs(gap[1]) <= 1.96 * error)
        means = target.mean(), *np.nanmean(gap, axis=(1, 2))
        rows.append([name, *(f"{v:.4f}" for v in means), f"{ratio:.2f}", f"{cover:.3f}"])
    return rows


def of(call, rows, formula=AKM):
    def figures(df, with_errors):
        found = call(nr.twfe(formula, df, time="year").fit())
        table = found.table.assign(**{"std err": found.bse}) if with_errors else found.table
        return table[table.index.get_level_values(-1).isin(rows)]

    return figures


def of_fit(df, _):
    table = nr.twfe(AKM, df, time="year").fit().goodness_of_fit().table
    return table.loc[["var(match effect)", "share of edge effects explained"]]


def of_gap(df, _):
    fits = [nr.twfe(AKM, rows).fit() for _, rows in df.groupby(df["worker"] % 2)]
    table = nr.compare_effects(*fits).gap(range(10)).table.iloc[:3]
    return table.assign(plugin=table["estimate"], leave_out=table["estimate"])


def components(draws):
    df, rng = panel(), np.random.default_rng(1)
    parts = ["var(worker)", "var(firm)", "cov(worker, firm)"]
    apart = pd.concat([panel(300, 20, seed=k).assign(k=k) for k in range(4)], ignore_index=True)
    apart = apart.assign(worker=apart.eval("4 * worker + k"), firm=apart.eval("4 * firm + k"))
    jobs = df.assign(job=np.where(rng.random(len(df)) < 0.7, df["firm"], df.index) % 30)
    jobs["y"] += rng.normal(0, 0.1, 30)[jobs["job"]]
    yearly = panel(1200, 25)
    yearly["y"] += rng.normal(0, 0.08, (25, 3))[yearly["firm"], yearly["year"] - 2000]
    within = ["var(mean worker)", "var(worker within firm)"]
    studies = {
        "By two groups": (df, of(lambda r: r.components_by(df["worker"] % 2), parts)),
        "By 12 markets": (df, of(lambda r: r.components_by("market"), parts)),
        "Between and within": (df, of(lambda r: r.between_within(), within)),
        "All sets": (
            apart,
            of(lambda r: r.variance_components(connected_sets="all"), [*parts, "between sets"]),
        ),
        "A third term": (
            jobs,
            of(lambda r: r.variance_components(terms="job"), ["var(job)"], AKM + " + fe(job)"),
        ),
        "Lags 0 to 2": (
            yearly,
            of(lambda r: r.autocovariance(), ["cov(firm:year)"], AKM[:-1] + ":year)"),
        ),
    }
    report(studies, draws)


def report(studies, draws):
    rows = [[name, *row] for name, both in studies.items() for row in study(*both, draws)]
    header = ["call", "figure", "truth", "plug-in bias", "bias", "error over spread", "coverage"]
    print_table("Corrected figures", header, rows)


def gaps(draws):
    df, rng = panel(1200, 12, 4), np.random.default_rng(1)
    unequal = panel(1500, 30).assign(
        y=lambda d: d["y"] - 0.3 * d["firm_effect"] * (d["worker"] % 2)
    )
    first = df.groupby("worker")["firm"].transform("first")
    misfit = df.assign(y=df["y"] + rng.normal(0, 0.08, (12, 12))[first, df["firm"]])
    report({"Gap": (unequal, of_gap), "Goodness of fit": (misfit, of_fit)}, draws)

    sizes, changes, splits = [], [], []
    population = nr.datasets.simulate_panel(100_000, 20, 4, move_rate=0.3, noise=0.25, match_sd=0.1)
    population["x"] = population["schooling"] + 8 * population["firm_effect"]
    truth = [
        np.polyfit(population["x"], population[f"{k}_effect"], 1)[0] for k in ("worker", "firm")
    ]
    paths = (
        nr.twfe("wage ~ 1 | worker + firm", population, time="year").fit().adjusted_event_study(1)
    )
    for _ in range(draws):
        fit = nr.twfe(AKM, noisy(df, rng), time="year").fit().goodness_of_fit()
        sizes.append([fit.test.pvalue < 0.05, fit.edge_test.pvalue < 0.05])
        rows = population.iloc[
            (4 * rng.choice(100_000, 1500, False)[:, None] + np.arange(4)).ravel()
        ]
        res = nr.twfe("wage ~ fe(worker) + fe(firm)", rows, time="year").fit()
        table = nr.gelbach("x", res).table.iloc[1:3]
        splits.append((table["lower"] <= truth) & (truth <= table["upper"]))
        moves = res.adjusted_event_study(1)
        changes.append(
            ((moves.table - paths.table)["change"].abs() <= 1.96 * moves.bse["change"]).mean()
        )
    names = "Size of the test of matches", "Size of the test of edges"
    names += "Coverage of Gelbach's part of workers", "Coverage of Gelbach's part of firms"
    values = *np.mean(sizes, axis=0), *np.mean(splits, axis=0), np.mean(changes)
    rows = zip((*names, "Coverage of the event study's changes"), map("{:.3f}".format, values))
    print_table("Tests and other intervals", ["figure", "value"], list(map(list, rows)))


def shrinkage(draws):
    df, rng, rows = example_movers(), np.random.default_rng(0), []
    df = df[nr.twfe(AKM, df, sample="leave_out").sample.mask]
    worker, firm = (pd.factorize(df[name], sort=True)[0] for name in ("worker", "firm"))
    n, size = firm.max() + 1, np.bincount(firm)
    priors = {
        "normal": lambda: rng.normal(size=n),
        "exponential": lambda: rng.exponential(size=n),
        "lognormal": lambda: rng.lognormal(0, 0.75, n) / 1.15,
    }
    for name, prior in priors.items():
        found = []
        for _ in range(max(draws // 10, 2)):
            psi = 0.15 * prior()
            y = psi[firm] + rng.normal(0, 0.3, len(df))[worker] + rng.normal(0, 0.15, len(df))
            res = nr.twfe(AKM, df.assign(y=y)).fit()
            shrunk, truth = res.shrink(), psi - np.average(psi, weights=size)
            t, tau = shrunk.table, shrunk.prior_variance
            own = t["raw"].mean() + (t["raw"] - t["raw"].mean()) * tau / (
                tau + res.effect_table()["std err"] ** 2
            )
            place = pd.Series(truth, t.index).rank(ascending=False)
            errors = [np.mean((e - truth) ** 2) / psi.var() for e in (t["raw"], own, t["effect"])]
            inside = (
                (t["lower"] <= truth) & (truth <= t["upper"]),
                place.between(t["rank_lower"], t["rank_upper"]),
            )
            found.append([*errors, *np.mean(inside, axis=1)])
        rows.append([name, *(f"{v:.3f}" for v in np.mean(found, axis=0))])
    header = ["effects", "raw", "by own variance", "`shrink`", "coverage", "of ranks"]
    print_table("Shrinkage: squared error over the effects' variance, and coverage", header, rows)


def main(draws=200, *parts):
    warnings.simplefilter("ignore", nr.NetregWarning)
    for part in (shrinkage, gaps, components):
        if part.__name__ in (parts or [part.__name__]):
            part(int(draws))


if __name__ == "__main__":
    main(*sys.argv[1:])
