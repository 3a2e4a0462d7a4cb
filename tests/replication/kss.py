"""Every inferential call on a TWFE fit, at its defaults, under hard errors and with controls.

    python -m tests.replication.kss [DRAWS] [PROCESSES] [GRAPH ...]

Each graph meets each kind of errors and each kind of controls once, in a Latin square. Further
designs have weights by worker, and one has over 300,000 rows. Effects and controls are fixed, and
only the errors are drawn. Every draw goes through the public calls, from the formula on.

A figure that lies outside its band by more than twice its simulation error is starred. It gets a
dagger instead if the call warned in most draws.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

import netreg as nr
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


def large_panel():
    return nr.datasets.simulate_panel(80_000, 1_000, 4, move_rate=0.05)


GRAPHS = {
    "example": example_movers,
    "thin": thin_panel,
    "lecturers": lecturers,
    "blocks": two_blocks,
    "large": large_panel,
}
ERRORS = ("t", "match", "by size", "at random")
# name: what the formula adds, and what the outcome does
CONTROLS = {
    "none": ("", "0 * age"),
    "age": (" + I((age - 40)**2) + I((age - 40)**3)", "-0.0005 * (age - 40)**2"),
    "slow": (" + slow", "0.1 * slow"),
    "third": (" + fe(job)", "job_effect"),
}

# graph, errors, controls, and whether workers have weights
FURTHER = [
    ("thin", "t", "none", True),
    ("thin", "match", "age", True),
    ("large", "by size", "age", True),
]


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
    df = df.assign(size=size, log_size=np.log(size), trait=by(worker) + df["alpha"])
    return df.assign(weight=np.exp(by(worker)))


def draw_errors(df, kind, rng):
    """Of variance 0.018, as in the paper. All but those with match effects are Student's t₅."""
    if kind == "match":
        return 0.1 * rng.normal(size=len(df))[df["match"]] + 0.09 * rng.normal(size=len(df))
    variance = {"t": 1.0, "by size": df["size"] ** -0.5, "at random": df["luck"]}[kind]
    return np.sqrt(0.018 * 0.6 * variance / np.mean(variance)) * rng.standard_t(5, len(df))


def against_truth(found):
    """From rows of truth, estimate, standard error and bounds, by draw."""
    truth, estimate, error, lower, upper = np.moveaxis(found, -1, 0)
    scale, spread, n = np.mean(np.abs(truth)), (estimate - truth).std(axis=0, ddof=1), len(found)
    covered = ((lower <= truth) & (truth <= upper)).reshape(n, -1).mean(axis=1)
    return {
        "bias": (np.mean(estimate - truth) / scale, np.mean(spread) / scale / np.sqrt(n)),
        "ratio": (np.mean(error.mean(axis=0) / spread), 1 / np.sqrt(2 * n)),
        "cover": (covered.mean(), min(covered.std(), np.sqrt(0.95 * 0.05)) / np.sqrt(n)),
    }


def against_level(pvalues):
    return {"size": (np.mean(pvalues < 0.05), np.sqrt(0.05 * 0.95 / len(pvalues)))}


class Calls:
    """Each method makes one public call on a draw, and gives its figures beside their truths."""

    NAMES = ("components", "form", "effects", "contrast", "mean", "firm", "worker", "equal", "same")

    def __init__(self, df, formula, weights):
        self.df, self.fit = df, partial(self._fit, formula, weights)
        self.res, self.weights = self.fit(df), df[weights] if weights else pd.Series(1.0, df.index)
        centred = df["psi"] - np.average(df["psi"], weights=self.weights)
        self.psi = centred.groupby(df["firm"]).first().to_numpy()
        movers = df[df.groupby("worker")["firm"].transform("nunique") > 1]
        self.order = np.argsort(
            movers.groupby("firm")["worker"].nunique().to_numpy(), kind="stable"
        )

    @staticmethod
    def _fit(formula, weights, df):
        return nr.twfe(formula, df, weights=weights).fit()

    @staticmethod
    def _rows(vc, truths):
        figures = [vc.table["leave_out"], vc.bse, vc.conf_int()]
        rows = pd.concat(figures, axis=1).loc[list(truths)]
        return {name: np.append(truth, rows.loc[name]) for name, truth in truths.items()}

    def components(self):
        vc = self.res.variance_components()
        kept = self.df.loc[vc.sample.mask, ["psi", "alpha"]]
        truth = np.cov(kept.T, aweights=self.weights[vc.sample.mask], ddof=0)
        return self._rows(vc, {row: truth[at] for row, at in PARTS.items()})

    def form(self):
        found = self.res.quadratic_form(sparse.eye_array(len(self.psi)), "firm")
        return {"quadratic_form": self._rows(found, {"theta": self.psi @ self.psi})["theta"]}

    def effects(self):
        found, n = np.c_[self.psi, self.res.effect_table().iloc[:, :4]], len(self.psi)
        return {
            "few links": found[self.order[: n // 4]],
            "many links": found[self.order[-n // 10 :]],
        }

    def contrast(self):
        first, last = self.order[0:20:4], self.order[-1:-21:-4]
        pairs, gaps = [{a: 1, b: -1} for a, b in zip(first, last)], self.psi[first] - self.psi[last]
        found = np.c_[gaps, self.res.contrast(pairs).iloc[:, :4]]
        return {"contrast": found, "test_effects": self.res.test_effects(pairs, gaps).pvalue}

    def mean(self):
        found = self.res.effect_mean(np.square)["corrected"]
        return {"effect_mean": np.append(np.mean(self.psi**2), [found] * 4)}

    def _project(self, term, x, effect):
        found = self.res.project(term, x)
        kept, weights = self.df[found.sample.mask], self.weights[found.sample.mask]
        slope = np.polyfit(kept[x], kept[effect], 1, w=np.sqrt(weights))[0]
        figures = found.params[x], found.bse[x], *found.conf_int().loc[x]
        return {f"project {term}": np.append(slope, figures)}

    def firm(self):
        return self._project("firm", "log_size", "psi")

    def worker(self):
        return self._project("worker", "trait", "alpha")

    def equal(self):
        flat = self.fit(self.df.assign(y=self.df["y"] - self.df["psi"]))
        return {"test_equal_effects": flat.test_equal_effects().pvalue}

    def same(self):
        halves = [self.fit(rows) for _, rows in self.df.groupby(self.df["worker"] % 2)]
        return {"compare_effects": nr.compare_effects(*halves).test.pvalue}


def study(df, errors, controls, draws, which=Calls.NAMES, weighted=False):
    """For each figure, its measures with their simulation errors, and whether its call warned."""
    rng, (more, adds), drawn, warned = np.random.default_rng(2), CONTROLS[controls], {}, {}
    mean = (df["alpha"] + df["psi"] + df.eval(adds)).to_numpy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nr.NetregWarning)
        for _ in range(draws):
            y = mean + np.asarray(draw_errors(df, errors, rng))
            calls = Calls(df.assign(y=y), AKM + more, "weight" if weighted else None)
            for call in which:
                caught.clear()
                for name, figures in getattr(calls, call)().items():
                    drawn.setdefault(name, []).append(figures)
                    warned[name] = warned.get(name, 0) + bool(caught)
    measures = {name: np.array(figures) for name, figures in drawn.items()}
    return {
        name: (against_level if own.ndim == 1 else against_truth)(own)
        | {"warned": warned[name] > draws / 2}
        for name, own in measures.items()
    }


def cell(measures, what):
    (value, error), (low, high) = measures[what], BANDS[what]
    text = format(value, {"bias": "+.1%", "ratio": ".2f"}.get(what, ".3f"))
    if low - 2 * error <= value <= high + 2 * error:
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


def designs(graphs=()):
    square = [
        (graph, ERRORS[(j + k) % len(ERRORS)], controls, False)
        for k, graph in enumerate(list(GRAPHS)[:4])
        for j, controls in enumerate(CONTROLS)
    ]
    return [design for design in square + FURTHER if design[0] in (graphs or GRAPHS)]


def run(draws, design):
    graph, errors, controls, weighted = design
    draws //= 2 if graph == "large" else 1
    return study(with_truth(GRAPHS[graph]()), errors, controls, draws, weighted=weighted)


def report(records):
    for title, columns in TABLES.items():
        rows = [
            [
                graph + ", weighted" * weighted,
                errors,
                controls,
                *(", ".join(cell(record[n], w) for w in ws) for n, ws in columns.items()),
            ]
            for (graph, errors, controls, weighted), record in records.items()
        ]
        print_table(title, ["graph", "errors", "controls", *columns], rows)


def main(draws=200, processes=1, *graphs):
    with ProcessPoolExecutor(int(processes)) as pool:
        found = pool.map(partial(run, int(draws)), designs(graphs))
        report(dict(zip(designs(graphs), found)))


if __name__ == "__main__":
    main(*sys.argv[1:])
