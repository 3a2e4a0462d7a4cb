"""Two outcomes, regressions on effects, and target weights."""

import sys
import warnings

import numpy as np

import netreg as nr
from tests.replication.assumptions import HEADER, summarized
from tests.replication.tables import print_table
from tests.support.departures import AKM, by, careers

DRAWS = 1000
PARTS = {"var(worker)": ("alpha", "alpha"), "var(firm)": ("psi", "psi")}
PARTS["cov(worker, firm)"] = "alpha", "psi"


def components(design, vc, rows, parts, weights=None):
    """Each figure's estimate, error, interval, true value and naive estimate."""
    rows = rows[vc.sample.mask]
    errors, bounds = vc.bse, vc.conf_int() if design != "Tukey, target weights" else None
    for row, columns in parts.items():
        truth = np.cov(rows[list(columns)].T, aweights=weights and rows[weights], ddof=0)
        truth = truth[0, 1] / (np.sqrt(truth[0, 0] * truth[1, 1]) if "corr" in row else 1)
        interval = [np.nan] * 2 if bounds is None else bounds.loc[row]
        yield (design, row), (vc[row], errors[row], *interval, truth, vc.table.loc[row, "plugin"])


def slopes(design, fit, truth):
    for name, value in truth.items():
        own = fit.params[name], fit.bse[name], *fit.conf_int().loc[name]
        yield (f"regress, {design}", name), (*own, value, fit.naive_params[name])


def two_outcomes(seed):
    rng, df = np.random.default_rng(seed), careers(seed, 2500, 200, 4, 0.2)
    noise = np.exp(0.3 * by(rng, df.firm)) * rng.normal(0, 0.15, len(df))
    df["a"] = 0.4 * df.alpha + 0.2 * by(rng, df.worker)
    df["p"] = 0.5 * df.psi + 0.1 * by(rng, df.firm)
    df["z"] = df.a + df.p + df.e + noise
    df["s"] = rng.uniform(0, 2, len(df)) * np.exp(0.5 * by(rng, df.worker) + 2 * df.psi)
    df["by_firm"] = 2 * df.psi + 0.3 * by(rng, df.firm)
    df["by_row"] = 2 * df.psi + 0.5 * df.alpha + 2 * df.e + 0.1 * by(rng, df.firm) + noise
    df["by_worker"] = df.alpha + 0.3 * by(rng, df.worker)
    # The whole career's left side moves with the error at the worker's last firm.
    last = df.e.where(df.firm == df.groupby("worker").firm.transform("last"))
    df["by_career"] = 2 * df.psi + 2 * df.e + 2 * last.groupby(df.worker).transform("mean") + noise
    df["hours"] = 0.5 * df.alpha + df.e + 0.1 * rng.normal(size=len(df))
    df["with_hours"] = df.by_firm + 0.5 * df.alpha + df.hours + noise
    res = nr.twfe(AKM, df, sample="leave_out").fit()
    parts = {"cov(firm, firm)": ("psi", "p"), "cov(worker, worker)": ("alpha", "a")}
    parts["corr(firm, firm)"] = "psi", "p"
    yield from components("cross_components", res.cross_components("z"), df, parts)
    yield from components(
        "target weights",
        res.variance_components(target_weights="s"),
        df,
        dict(list(PARTS.items())[:2]),
        "s",
    )
    cross = res.cross_components("z", target_weights="s")
    parts = {"cov(worker, worker)": ("alpha", "a")}
    yield from components("cross_components, target weights", cross, df, parts, "s")
    firm, both = {"effect(firm)": 2}, {"effect(firm)": 2, "effect(worker)": 0.5}
    yield from slopes("outcome by firm", res.regress("by_firm ~ effect(firm)"), firm)
    yield from slopes("outcome by row", res.regress("by_row ~ effect(firm) + effect(worker)"), both)
    fit = res.regress("by_worker ~ effect(worker)")
    yield from slopes("outcome by worker", fit, {"effect(worker)": 1})
    fit = res.regress("by_career ~ effect(firm)", leave_out="worker")
    yield from slopes("careers left out", fit, firm)
    fit = res.regress("with_hours ~ effect(firm) + effect(worker) + hours", related="hours")
    yield from slopes("a related covariate", fit, {"effect(worker)": 0.5, "hours": 1})
    formula = "I(psi + alpha + hours) ~ effect(firm) + effect(worker) + hours"
    fit = res.regress(formula, related="hours")
    yield from slopes("a related covariate, and no other noise", fit, {"hours": 1})


def unequal_firms(seed):
    """Firms of very unequal sizes, and jobs that have effects of their own."""
    rng, df = np.random.default_rng(seed), careers(seed, 4000, 4000, 4, 0.25)
    df["firm"] = (400 * (df.firm / 4000) ** 2).astype(int)
    df["psi"], size = 0.15 * by(rng, df.firm), df.groupby("firm").y.transform("size")
    df["y"], df["once"] = df.alpha + df.psi + df.e, 1 / size
    df["by_firm"] = 2 * df.psi + 0.3 * by(rng, df.firm)
    df["by_row"] = df.by_firm + 0.5 * df.alpha + 2 * df.e + 0.15 * rng.normal(size=len(df))
    df["not_additive"] = 2 * df.psi + 100 * df.alpha / size + df.e
    res = nr.twfe(AKM, df, sample="leave_out").fit()
    asked = rng.random(len(df)) < 0.2
    firm, both = {"effect(firm)": 2}, {"effect(firm)": 2, "effect(worker)": 0.5}
    yield from slopes("outcome not additive", res.regress("not_additive ~ effect(firm)"), firm)
    fit = res.regress("by_firm ~ effect(firm)", target_weights="once")
    yield from slopes("each firm once, outcome by firm", fit, firm)
    fit = res.regress("by_row ~ effect(firm) + effect(worker)", target_weights="once")
    yield from slopes("each firm once, outcome by row", fit, both)
    fit = res.regress("by_row ~ effect(firm) + effect(worker)", target_weights=asked)
    yield from slopes("a fifth of the rows", fit, both)
    df["job"] = rng.integers(0, 100, len(df))
    df["premium"] = 0.05 * by(rng, df.job)
    df = df.assign(y=df.y + df.premium, by_job=2 * df.premium + 0.1 * by(rng, df.job))
    fit = nr.twfe(AKM + " + fe(job)", df, sample="leave_out").fit().regress("by_job ~ effect(job)")
    yield from slopes("a third term", fit, {"effect(job)": 2})


def other_models(seed):
    true = {"worker_effect": "alpha", "firm_effect": "psi", "wage": "y"}
    df = nr.datasets.simulate_panel(4000, 200, 2, move_rate=0.5, node_shock_sd=0.03, seed=seed)
    df = df.rename(columns=true).assign(s=lambda d: np.exp(d.alpha) / np.sqrt(d["size"]))
    vc = nr.network_robust(AKM, df, time="year").fit().variance_components(target_weights="s")
    parts = dict(list(PARTS.items())[1:])
    yield from components("NetworkRobust, target weights", vc, df, parts, "s")
    df = nr.datasets.simulate_panel(1500, 100, 4, move_rate=0.4, seed=seed).rename(columns=true)
    df["s"], instruments = np.exp(df.alpha) / df["size"], {"worker": "schooling", "firm": "size"}
    res = nr.tukey(AKM, df, instruments=instruments).fit(method="pooled")
    vc = res.variance_components(target_weights="s")
    yield from components("Tukey, target weights", vc, df, PARTS, "s")


def table(draw, n):
    found = {}
    for seed in range(n):
        for key, values in draw(seed):
            found.setdefault(key, []).append(values)
    for key, draws in found.items():
        draws = np.array(draws, float)
        row = summarized(*key, draws[:, :5])
        row[3:] = row[3:] if np.isfinite(draws[:, 1]).any() else ["", ""]
        yield [*row[:2], f"{draws[:, 5].mean() / draws[:, 4].mean() - 1:+.1%}", *row[2:]]


def main(parts):
    warnings.simplefilter("ignore")
    header = [*HEADER[:2], "naive bias", *HEADER[2:]]
    if "twfe" in parts:
        print_table("Two outcomes", header, table(two_outcomes, DRAWS))
    if "unequal" in parts:
        print_table("Unequal firms", header, table(unequal_firms, DRAWS))
    if "others" in parts:
        print_table("Other models", header, table(other_models, DRAWS // 2))


if __name__ == "__main__":
    main(sys.argv[1:] or ["twfe", "unequal", "others"])
