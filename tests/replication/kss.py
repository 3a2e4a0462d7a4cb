"""Every inferential call on a TWFE fit, at its defaults, under hard errors and with controls.

    python -m tests.replication.kss [DRAWS] [GRAPH ...]

Each graph meets each kind of errors and each kind of controls once, in a Latin square. Effects and
controls are fixed, and only the errors are drawn. A figure outside its band is starred, and gets a
dagger instead if the call warned. The first draw goes through the public calls, which settle the
sample and the controls, and against which the quicker route of the other draws is checked. Chance
alone takes some of so many figures out of their bands, so a call that misses without a warning gets
four times as many draws again, and is reported on all of them.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import sparse, stats

import netreg as nr
from tests.replication import redraws
from tests.replication.tables import print_table
from tests.support.panels import AKM, example, from_moves

PARTS = {"var(firm)": (0, 0), "cov(worker, firm)": (0, 1), "var(worker)": (1, 1)}
BANDS = {"bias": (-0.05, 0.05), "cover": (0.93, 0.98), "size": (0.02, 0.08), "ratio": (0.9, 1.25)}


def example_movers():
    df = example()
    return df[df.groupby("worker")["firm"].transform("nunique") > 1]


def thin_panel():
    return nr.datasets.simulate_panel(1500, 200, 6, move_rate=0.12)


def lecturers(students=450, teachers=120, courses=8):
    rng = np.random.default_rng(0)
    popularity = rng.dirichlet(np.full(teachers, 1.5))
    taken = [rng.choice(teachers, courses, replace=False, p=popularity) for _ in range(students)]
    student, year = np.divmod(np.arange(students * courses), courses)
    return pd.DataFrame({"worker": student, "firm": np.concatenate(taken), "year": year})


def two_blocks(firms=60, movers=800, bridges=20):
    """Twenty bridging movers give about the effective sample size of the paper's older workers."""
    ends = np.random.default_rng(0).integers(firms, size=(2 * movers + bridges, 2))
    ends[movers : 2 * movers] += firms
    ends[2 * movers :, 1] += firms
    return from_moves(*ends.T)


GRAPHS = {
    "example": example_movers,
    "thin": thin_panel,
    "lecturers": lecturers,
    "blocks": two_blocks,
}
ERRORS = ("t", "match", "by size", "at random")
# name: what the formula adds, and what the outcome does
CONTROLS = {
    "none": ("", "0 * age"),
    "age": (" + I((age - 40)**2) + I((age - 40)**3)", "-0.0005 * (age - 40)**2"),
    "slow": (" + slow", "0.1 * slow"),
    "third": (" + fe(job)", "job_effect"),
}


def with_truth(df):
    """The leave-out sample, with effects, observables and controls."""
    df = df[["worker", "firm", "year"]].assign(y=0.0)
    df = df[nr.twfe(AKM, df, sample="leave_out").sample.mask].reset_index(drop=True)
    rng = np.random.default_rng(1)
    worker, firm, year = (pd.factorize(df[name], sort=True)[0] for name in df.columns[:3])
    df = df.assign(worker=worker, firm=firm, match=df.groupby(["worker", "firm"]).ngroup())

    def by(codes, sd=1.0):
        return rng.normal(0, sd, codes.max() + 1)[codes]

    df["psi"] = by(firm, 0.15)
    df["psi"] -= df["psi"].mean()
    df["alpha"] = 4 + by(worker, 0.3) + 0.5 * df.groupby("worker")["psi"].transform("mean")
    df["age"] = rng.integers(20, 55, worker.max() + 1)[worker] + year
    df["slow"] = by(firm) + by(firm * (year.max() + 1) + year, 0.1)
    df["job"] = np.where(rng.random(len(df)) < 0.8, firm % 12, rng.integers(12, size=len(df)))
    df["job_effect"], df["luck"] = by(df["job"], 0.1), np.exp(by(firm, 0.5) + by(worker, 0.5))
    size = df.groupby("firm")["y"].transform("size")
    return df.assign(size=size, log_size=np.log(size), trait=by(worker) + df["alpha"])


def draw_errors(df, kind, rng):
    """Of variance 0.018, as in the paper. All but those with match effects are Student's t₅."""
    if kind == "match":
        return 0.1 * rng.normal(size=len(df))[df["match"]] + 0.09 * rng.normal(size=len(df))
    variance = {"t": 1.0, "by size": df["size"] ** -0.5, "at random": df["luck"]}[kind]
    return np.sqrt(0.018 * 0.6 * variance / np.mean(variance)) * rng.standard_t(5, len(df))


def against_truth(truth, found):
    """From rows of estimate, error and bounds, by draw."""
    estimate, error, lower, upper = np.moveaxis(found, -1, 0)
    gap, spread = np.mean(estimate - truth), estimate.std(axis=0)
    return {
        "bias": gap / np.mean(np.abs(truth)),
        "by chance": abs(gap) < 2.5 * np.mean(spread) / np.sqrt(len(found)),
        "ratio": np.mean(error.mean(axis=0) / spread),
        "cover": np.mean((lower <= truth) & (truth <= upper)),
    }


def calls(df, formula):
    """For each: what of the outcome it takes off, its `redraws`, and how to read its draws."""
    res, psi = nr.twfe(formula, df).fit(), df.groupby("firm")["psi"].first().to_numpy()
    movers = df[df.groupby("worker")["firm"].transform("nunique") > 1]
    order = np.argsort(movers.groupby("firm")["worker"].nunique().to_numpy(), kind="stable")
    first, last = order[0:20:4], order[-1:-21:-4]
    pairs = [{a: 1, b: -1} for a, b in zip(first, last)]
    few, many, gaps = order[: len(psi) // 4], order[-len(psi) // 10 :], psi[first] - psi[last]
    vc = res.variance_components()
    truth = df.loc[vc.sample.mask, ["psi", "alpha"]].cov(ddof=0).to_numpy()

    def of_effects(found):
        return {
            "few links": against_truth(psi[few], found[:, few]),
            "many links": against_truth(psi[many], found[:, many]),
            "contrast": against_truth(gaps, found[:, len(psi) : -1]),
            "test_effects": {"size": np.mean(found[:, -1, 0] < 0.05)},
            "effect_mean": against_truth(np.mean(psi**2), found[:, -1, [1, 1, 1, 1]]),
        }

    def size(name):
        return lambda found: {name: {"size": np.mean(stats.norm.sf(found) < 0.05)}}

    yield (
        0,
        lambda: redraws.forms(vc, list(PARTS)),
        lambda x: {row: against_truth(truth[PARTS[row]], x[:, k]) for k, row in enumerate(PARTS)},
    )
    yield (
        0,
        lambda: redraws.forms(res.quadratic_form(sparse.eye_array(len(psi)), "firm"), ["theta"]),
        lambda x: {"quadratic_form": against_truth(psi @ psi, x)},
    )
    yield 0, lambda: redraws.effects(res, pairs, gaps), of_effects
    for term, x, effect in (("firm", "log_size", "psi"), ("worker", "trait", "alpha")):
        slope = np.polyfit(df[x][vc.sample.mask], df[effect][vc.sample.mask], 1)[0]
        yield (
            0,
            lambda term=term, x=x: redraws.projection(res, term, x),
            lambda x, term=term, slope=slope: {f"project {term}": against_truth(slope, x)},
        )
    flat = nr.twfe(formula, df.assign(y=df["y"] - df["psi"])).fit()
    yield df["psi"].to_numpy(), lambda: redraws.equal_effects(flat), size("test_equal_effects")
    groups = [df["worker"].to_numpy() % 2 == k for k in (0, 1)]
    halves = [nr.twfe(formula, df[group]).fit() for group in groups]
    yield 0, lambda: redraws.comparison(halves, groups), size("compare_effects")


def study(df, errors, controls, draws, which=slice(None)):
    """The measures of each figure, and whether its call warned."""
    rng, (more, adds), found = np.random.default_rng(2), CONTROLS[controls], {}
    mean = (df["alpha"] + df["psi"] + df.eval(adds)).to_numpy()
    outcomes = [mean + np.asarray(draw_errors(df, errors, rng)) for _ in range(draws)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nr.NetregWarning)
        for less, call, read in list(calls(df.assign(y=outcomes[0]), AKM + more))[which]:
            caught.clear()
            first, again = call()
            warned = {"warned": bool(caught)}
            np.testing.assert_allclose(again(outcomes[0] - less, 0), first, 1e-4, 1e-6)
            drawn = []
            for total in (draws, 5 * draws):
                while len(outcomes) < total:
                    outcomes.append(mean + np.asarray(draw_errors(df, errors, rng)))
                with redraws.rough_probes():
                    drawn += [again(outcomes[k] - less, k) for k in range(len(drawn), total)]
                own = {name: measures | warned for name, measures in read(np.array(drawn)).items()}
                if not any("*" in cell(own[name], what) for name, what in reported(own)):
                    break
            found |= own
    return found


def cell(measures, what):
    value, (low, high) = measures[what], BANDS[what]
    text = format(value, {"bias": "+.1%", "ratio": ".2f"}.get(what, ".3f"))
    if low <= value <= high or (what == "bias" and measures["by chance"]):
        return text
    return text + ("†" if measures["warned"] else "\\*")


TABLES = {
    "Components: bias, error over spread, coverage": dict.fromkeys(
        (*PARTS, "quadratic_form"), ("bias", "ratio", "cover")
    ),
    "Effects: error over spread, coverage": dict.fromkeys(
        ("few links", "many links", "contrast", "project firm", "project worker"),
        ("ratio", "cover"),
    ),
    "Tests: size; and the bias of effect_mean": {
        **dict.fromkeys(("test_effects", "test_equal_effects", "compare_effects"), ("size",)),
        "effect_mean": ("bias",),
    },
}


def reported(names):
    wanted = {name: whats for columns in TABLES.values() for name, whats in columns.items()}
    return [(name, what) for name in names for what in wanted[name]]


def designs(graphs=()):
    for k, graph in enumerate(GRAPHS):
        for j, controls in enumerate(CONTROLS if graph in (graphs or GRAPHS) else ()):
            yield graph, ERRORS[(j + k) % len(ERRORS)], controls


def report(records):
    for title, columns in TABLES.items():
        rows = [
            [*design, *(", ".join(cell(record[n], w) for w in ws) for n, ws in columns.items())]
            for design, record in records.items()
        ]
        print_table(title, ["graph", "errors", "controls", *columns], rows)


def main(draws=500, *graphs):
    report({d: study(with_truth(GRAPHS[d[0]]()), *d[1:], int(draws)) for d in designs(graphs)})


if __name__ == "__main__":
    main(*sys.argv[1:])
