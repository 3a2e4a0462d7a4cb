"""The design of Table V of Kline, Saggio and Sølvsten (2020).

    python -m tests.replication.kss [DRAWS] [DESIGN ...]

Errors are Student's t with 5 degrees of freedom, at the paper's level of variance. They are more
heteroskedastic than the paper's: the variance falls with the fourth root of the firm's size. The
graph is fixed, so the script keeps one fit's paths and matrices for all draws.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import netreg as nr
from netreg.inference.leave_out_se._form_variance import Limit
from netreg.results._variance_components import figures_of
from tests.replication.tables import print_table
from tests.support.panels import AKM, example, from_moves

ROWS = ["var(firm)", "cov(worker, firm)", "var(worker)"]


def with_effects(df, gap=0.0):
    rng = np.random.default_rng(1)
    worker, firm = (pd.factorize(df[name], sort=True)[0] for name in ("worker", "firm"))
    psi = rng.normal(0, 0.15, firm.max() + 1)[firm] + gap * (firm > firm.max() / 2)
    alpha = (
        rng.normal(0, 0.3, worker.max() + 1)[worker]
        + 0.5 * pd.Series(psi).groupby(worker).transform("mean").to_numpy()
    )
    return df.assign(alpha=alpha, psi=psi, y=alpha + psi + rng.normal(0, 0.1, len(df)))


def two_blocks(firms=100, movers=1500, bridges=20):
    """Twenty bridging movers give about the effective sample size of the paper's older workers."""
    rng = np.random.default_rng(0)
    ends = rng.integers(firms, size=(2 * movers + bridges, 2))
    ends[movers : 2 * movers] += firms
    ends[2 * movers :, 1] += firms
    return with_effects(from_moves(*ends.T), gap=0.02)


def six_periods():
    return with_effects(nr.datasets.simulate_panel(2500, 400, 6, move_rate=0.12))


# name: data, sample, standard deviation of match effects
DESIGNS = {
    "example, leave-two-out": (lambda: with_effects(example()), "leave_two_out", 0.0),
    "example, leave-one-out": (lambda: with_effects(example()), "leave_out", 0.0),
    "two blocks": (two_blocks, "leave_two_out", 0.0),
    "six periods, leave-two-out": (six_periods, "leave_two_out", 0.1),
    "six periods, leave-one-out": (six_periods, "leave_out", 0.1),
}


class Remembering:
    """Split-sample noise that reuses the entries of each matrix, and rotates among its probes."""

    def __init__(self, noise, memory, draw):
        self.noise, self.memory, self.draw = noise, memory, draw
        self.covariance, self.floor = noise.covariance, noise.floor

    def excess(self, matrix, first):
        if id(matrix) not in self.memory:
            probes = [(r, matrix @ r) for r in matrix.system.probes(matrix.system.n)]
            self.memory[id(matrix)] = next(self.noise.splits.entries(matrix, None))[0], probes
        entries, probes = self.memory[id(matrix)]
        used = (
            probes
            if matrix.system.sums_exactly
            else [probes[(self.draw + k) % len(probes)] for k in range(2)]
        )
        scale = self.noise.common[:, None]
        total = sum(np.sum(scale * image * (matrix @ (scale * r))) for r, image in used)
        total *= len(probes) / len(used)
        return 2 * (total + self.noise.pair_terms(entries, matrix.strict).sum())


def study(make, sample, match_sd, draws):
    df, rng = make(), np.random.default_rng(2)
    df = df[nr.twfe(AKM, df, sample=sample).sample.mask]
    size = df.groupby("firm")["y"].transform("size").to_numpy() ** -0.25
    spread = np.sqrt(np.exp(-3.3441) / 2 * size / size.mean())
    match = df.groupby(["worker", "firm"]).ngroup().to_numpy()
    moves = df.groupby("worker")["firm"].transform("nunique").to_numpy() > 1

    def outcome():
        t = rng.standard_t(5, size=(2, len(df))) * np.sqrt(3 / 5)
        return (df["alpha"] + df["psi"]).to_numpy() + spread * t[0] + match_sd * moves * t[1][match]

    vc = nr.twfe(AKM, df.assign(y=outcome())).fit().variance_components()
    inference, memory, found = figures_of(vc).inference, {}, []
    sampling, covariance = inference.sampling, df[["psi", "alpha"]].cov(ddof=0).to_numpy()
    truths = dict(zip(ROWS, covariance.ravel()[[0, 1, 3]]))
    for draw in range(draws):
        y = outcome()
        drawn = sampling.system.outcome(
            sampling.by_unit((y - y.mean())[:, None])[:, 0], sampling.outcome.constant
        )
        noise = Remembering(sampling.noise_of(drawn), memory, draw)
        for row, truth in truths.items():
            spectrum = inference.spectrum(row)
            estimate = spectrum.matrix.estimate(drawn)
            limits = [Limit.of(spectrum, q, drawn, noise) for q in range(1 + (row == "var(firm)"))]
            covered = [
                low <= truth <= high
                for low, high in (limit.interval(estimate, 0.05) for limit in limits)
            ]
            found.append([row, estimate, limits[0].error, covered[0], covered[-1]])
    for row, runs in pd.DataFrame(found, columns=["row", "estimate", "error", "q0", "q1"]).groupby(
        "row", sort=False
    ):
        yield [
            row,
            f"{vc.no_split_share:.0%}",
            f"{inference.spectrum(row).shares(1)[0]:.2f}",
            f"{runs['estimate'].mean() / truths[row] - 1:+.1%}",
            f"{runs['error'].mean() / runs['estimate'].std():.2f}",
            runs["q0"].mean(),
            runs["q1"].mean() if row == "var(firm)" else "",
        ]


def main(draws=1000, *names):
    warnings.simplefilter("ignore", nr.NetregWarning)
    rows = ([name, *row] for name in names or DESIGNS for row in study(*DESIGNS[name], int(draws)))
    header = [
        "design",
        "component",
        "no split",
        "top share",
        "bias",
        "error / spread",
        "coverage, q = 0",
        "q = 1",
    ]
    print_table("Table V: 95% intervals", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
