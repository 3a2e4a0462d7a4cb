"""Small data sets for tests."""

from pathlib import Path

import numpy as np
import pandas as pd

import netreg as nr

EXAMPLE = Path(__file__).parents[3] / "shared" / "data" / "leave_out_example.csv"
AKM = "y ~ fe(worker) + fe(firm)"


def example():
    return pd.read_csv(
        EXAMPLE, header=None, usecols=range(4), names=["worker", "firm", "year", "y"]
    )


def twin(workers=12_000, firms=1_600):
    """Like the example data: two periods, a fifth of workers move, and most firms are small."""
    df = nr.datasets.simulate_panel(workers, firms, 2, move_rate=0.25, seed=3)
    return df[["worker", "firm", "year"]].assign(y=df["wage"])


def ragged(seed, workers=45, firms=6, islands=1, longest=6):
    """Unbalanced careers, with returners, stayers and singletons, in shuffled order."""
    rng = np.random.default_rng(seed)
    rows = []
    for worker in range(workers):
        firm = rng.integers(firms)
        for year in range(rng.integers(1, longest + 1)):
            firm = rng.integers(firms) if rng.random() < 0.45 else firm
            rows.append((worker, firm + firms * (worker % islands), year))
    df = pd.DataFrame(rows, columns=["worker", "firm", "year"])
    n = len(df)
    df["x"], df["z"] = rng.normal(size=n), rng.normal(size=n) + 0.2 * df["firm"]
    df["w"], df["occupation"] = rng.uniform(0.3, 3, n), rng.integers(3, size=n)
    effects = rng.normal(size=workers)[df["worker"]] + rng.normal(size=firms * islands)[df["firm"]]
    df["y"] = 5 + effects + 0.5 * df["x"] + rng.normal(size=n) * (0.15 + 0.05 * df["year"])
    return df.sample(frac=1, random_state=seed).reset_index(drop=True)


def edges(seed, nodes=12, m=70):
    """A directed, weighted multigraph without self-loops."""
    rng = np.random.default_rng(seed)
    origin = np.r_[np.arange(nodes), rng.integers(nodes, size=m - nodes)]
    step = np.r_[np.ones(nodes, int), rng.integers(1, nodes, m - nodes)]
    df = pd.DataFrame({"o": origin, "d": (origin + step) % nodes, "x": rng.normal(size=m)})
    alpha, shock = rng.normal(size=nodes), 0.5 * rng.normal(size=nodes)
    noise = shock[df["o"]] + shock[df["d"]] + 0.3 * rng.normal(size=m)
    return df.assign(
        y=alpha[df["d"]] - alpha[df["o"]] + 0.4 * df["x"] + noise, w=rng.uniform(0.3, 3, m)
    )


def from_moves(origin, destination, seed=0, noise=0.2):
    """A two-period panel with one worker for each move."""
    rng, m = np.random.default_rng(seed), len(origin)
    firm = np.column_stack([origin, destination]).ravel()
    y = np.repeat(rng.normal(0, 0.3, m), 2) + rng.normal(0, 0.5, firm.max() + 1)[firm]
    columns = {"worker": np.repeat(np.arange(m), 2), "firm": firm, "year": np.tile([0, 1], m)}
    return pd.DataFrame(columns).assign(y=y + noise * rng.normal(size=2 * m))


def balanced(workers=60, firms=10, years=8, move_rate=0.4, seed=0):
    """With true effects `alpha` and `psi`, each row's `match`, and an `x` that has no effect."""
    rng = np.random.default_rng(seed)
    firm = rng.integers(firms, size=(workers, years))
    for t in range(1, years):
        firm[:, t] = np.where(rng.random(workers) < move_rate, firm[:, t], firm[:, t - 1])
    worker, year = np.divmod(np.arange(firm.size), years)
    df = pd.DataFrame({"worker": worker, "firm": firm.ravel(), "year": 2001 + year})
    df["age"] = rng.integers(20, 50, workers)[worker] + year
    df["match"] = df.groupby(["worker", "firm"]).ngroup()
    df["alpha"] = rng.normal(0, 0.4, workers)[worker]
    df["psi"] = rng.normal(0, 0.2, firms)[df["firm"]]
    df["x"] = rng.normal(size=len(df))
    return df.assign(y=df["alpha"] + df["psi"] + rng.normal(0, 0.2, len(df)))
