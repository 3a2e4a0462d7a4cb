"""Clusters, sampled workers, shrinkage, and the size and power of `check`."""

import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import netreg as nr
from tests.replication.tables import print_table
from tests.support.departures import AKM, autoregressive, by, careers, classrooms, regions

DRAWS = 300
HEADER = ["design", "figure", "bias", "error over spread", "coverage"]


@contextmanager
def listening():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def summarized(design, figure, draws):
    """Each draw is an estimate, its standard error, its interval and the truth."""
    estimate, error, lower, upper, truth = np.array(draws, float).T
    bias, gap = (estimate - truth).mean() / truth.mean(), estimate - truth
    covers = np.mean((lower <= truth) & (truth <= upper))
    return [design, figure, f"{bias:+.1%}", f"{np.sqrt(np.mean(error**2)) / gap.std():.2f}", covers]


def drawn(vc, row, truth):
    return vc[row], vc.bse[row], *vc.conf_int().loc[row], truth


def moving_together(seed):
    """Groups of three move together, and share a shock at their destination."""
    rng, df = np.random.default_rng(seed), careers(seed, 120, 20, 2, 0.9)
    df = pd.concat([df.assign(group=df.worker, worker=3 * df.worker + k) for k in range(3)])
    shared = 0.1 * by(rng, 2 * df.group + df.year % 2)
    df["y"] = 0.35 * by(rng, df.worker) + df.psi + shared + rng.normal(0, 0.2, len(df))
    return df.reset_index(drop=True)


def cohorts(seed):
    """Coworkers share a shock in each year."""
    rng, df = np.random.default_rng(seed), careers(seed, 150, 25, 4, 0.4)
    df["group"] = df.groupby(["firm", "year"]).ngroup()
    return df.assign(y=df.y + 0.1 * by(rng, df.group))


def clusters():
    designs = {
        "classrooms": (lambda seed: classrooms(seed).rename(columns={"room": "group"}), "teacher"),
        "moving together": (moving_together, "firm"),
        "firm-year shocks": (cohorts, "firm"),
    }
    for name, (make, term) in designs.items():
        found = {"default": [], "cluster": []}
        for seed in range(DRAWS):
            df = make(seed)
            res = nr.twfe("y ~ fe(teacher)" if term == "teacher" else AKM, df).fit()
            options = {"default": {}, "cluster": {"leave_out": "cluster", "groups": "group"}}
            for how, own in options.items():
                vc = res.variance_components(**own)
                found[how].append(drawn(vc, f"var({term})", df.psi[vc.sample.mask].var(ddof=0)))
        yield from (summarized(f"{name}, {how}", f"var({term})", d) for how, d in found.items())


def sampled_workers():
    population = careers(0, 100_000, 40, 4, 0.3)
    population["alpha"] += 0.5 * population.groupby("worker").psi.transform("mean")
    moments = population[["alpha", "psi"]].cov(ddof=0).to_numpy()
    truth = dict(zip(["var(worker)", "cov(worker, firm)", "var(firm)"], moments.ravel()[[0, 1, 3]]))
    found = {}
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        df = population[np.repeat(rng.random(100_000) < 0.02, 4)]
        res = nr.twfe(AKM, df.assign(y=df.alpha + df.psi + rng.normal(0, 0.2, len(df)))).fit()
        for errors in ("model", "sampled_workers"):
            vc = res.variance_components(errors=errors)
            for row, value in truth.items():
                found.setdefault((errors, row), []).append(drawn(vc, row, value))
    return [summarized(f"2% sample, {errors}", row, d) for (errors, row), d in found.items()]


def shrinkage():
    for redraw in (0.02, 0.1, 1.0):
        found = []
        for seed in range(DRAWS // 5):
            df = regions(seed, redraw)
            with listening() as caught:
                table = nr.twfe(AKM, df, sample="connected").fit().shrink().table
            rows = df[df.firm.isin(table.index)]
            truth = rows.groupby("firm").psi.first() - rows.psi.mean()
            ratio = ((table.effect - truth) ** 2).mean() / ((table.raw - truth) ** 2).mean()
            warns = any("squared error" in str(own.message) for own in caught)
            found.append([truth.between(table.lower, table.upper).mean(), ratio, warns])
        yield [f"{redraw:.0%}", *map(float, np.mean(found, axis=0))]


def two_markets(df, seed):
    other = careers(seed + DRAWS, 2000, 40, 5, 0.15)
    df = pd.concat([df, other.assign(worker=other.worker + 2000, firm=other.firm + 40)])
    df.loc[(df.worker < 3) & (df.year == 2004), "firm"] = 40
    return df.assign(y=df.alpha + df.groupby("firm").psi.transform("last") + df.e)


def checks():
    def cell(df, *columns):
        return df.groupby(list(columns)).ngroup()

    departures = {
        "none": lambda df, rng: df,
        "none, uneven noise": lambda df, rng: df.assign(
            y=df.y + df.e * (np.exp(0.5 * by(rng, df.firm)) - 1)
        ),
        "top_coding": lambda df, rng: df.assign(y=df.y.clip(upper=df.y.quantile(0.95))),
        "firm_period_shocks": lambda df, rng: df.assign(
            y=df.y + 0.05 * by(rng, cell(df, "firm", "year"))
        ),
        "serial_correlation": lambda df, rng: df.assign(
            y=df.y - df.e + 0.2 * autoregressive(rng, df, 0.3)
        ),
        "match_effects": lambda df, rng: df.assign(
            y=df.y + 0.1 * by(rng, cell(df, "worker", "firm"))
        ),
        "mass_moves": lambda df, rng: df.assign(
            firm=df.firm.where((df.firm > 2) | (df.year < 2003), df.firm + 100)
        ),
        "weak_links": lambda df, rng: two_markets(df, int(rng.integers(10**6))),
        "additivity": lambda df, rng: df.assign(y=df.y + 2 * df.alpha * df.psi),
    }
    for name, change in departures.items():
        flags = []
        for seed in range(DRAWS if name.startswith("none") else DRAWS // 3):
            df = change(careers(seed, 2000, 40, 5, 0.15), np.random.default_rng([seed, 1]))
            flags.append(nr.twfe(AKM, df, time="year").fit().check().table["flagged"])
        flags = pd.DataFrame(flags)
        yield [name, *map(float, flags.mean()), float(flags.any(axis=1).mean())]


def main(parts):
    warnings.simplefilter("ignore")
    if "clusters" in parts:
        print_table("Clusters", HEADER, clusters())
    if "sampled" in parts:
        print_table("Sampled workers", HEADER, sampled_workers())
    if "shrinkage" in parts:
        print_table(
            "Shrinkage", ["moves that redraw the region", "coverage", "ratio", "warns"], shrinkage()
        )
    if "checks" in parts:
        names = ["top", "shocks", "serial", "match", "mass", "weak", "additive"]
        print_table("Checks", ["departure", *names, "any"], checks())


if __name__ == "__main__":
    main(sys.argv[1:] or ["clusters", "sampled", "shrinkage", "checks"])
