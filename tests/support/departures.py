"""Panels with the features that break the assumptions of a decomposition."""

import numpy as np
import pandas as pd

AKM = "y ~ fe(worker) + fe(firm)"


def by(rng, codes):
    """A standard normal draw for each distinct value."""
    codes = pd.factorize(np.asarray(codes), sort=True)[0]
    return rng.normal(size=codes.max() + 1)[codes]


def careers(seed, workers, firms, years, move_rate, noise=0.2):
    """Workers move at random. `alpha` and `psi` are the true effects, and `e` the errors."""
    rng = np.random.default_rng(seed)
    firm = np.empty((workers, years), int)
    firm[:, 0] = rng.integers(firms, size=workers)
    for t in range(1, years):
        moves = rng.random(workers) < move_rate
        firm[:, t] = np.where(moves, rng.integers(firms, size=workers), firm[:, t - 1])
    worker, year = np.divmod(np.arange(firm.size), years)
    df = pd.DataFrame({"worker": worker, "firm": firm.ravel(), "year": 2000 + year})
    df["alpha"], df["psi"] = 0.35 * by(rng, worker), 0.15 * by(rng, df.firm)
    df["e"] = noise * rng.normal(size=len(df))
    return df.assign(y=df.alpha + df.psi + df.e)


def with_second_outcome(seed, workers=150, firms=8, move_rate=0.3, noise=0.1):
    """A ragged panel with weights `w` and `s`, and an outcome `z` that shares the errors of y."""
    rng, df = np.random.default_rng(seed), careers(seed, workers, firms, 5, move_rate, noise)
    df = df[rng.random(len(df)) < 0.85].reset_index(drop=True)
    df["w"], df["x"], df["s"] = rng.uniform(0.5, 2, len(df)), *rng.uniform(0, 1, (2, len(df)))
    df["z"] = 0.5 * df.psi + 0.3 * by(rng, df.worker) + 0.1 * by(rng, df.firm) + df.e
    df["z"] += 0.1 * rng.normal(size=len(df))
    df["origin"] = df.groupby("worker").firm.shift().fillna(-1).astype(int)
    return df.assign(sum=df.y + df.z)


def classrooms(seed, teachers=200):
    """Each teacher has a few classes, whose pupils share a shock."""
    rng = np.random.default_rng(seed)
    teacher = np.repeat(np.arange(teachers), rng.integers(2, 6, teachers))
    room = np.repeat(np.arange(len(teacher)), rng.integers(15, 28, len(teacher)))
    df = pd.DataFrame({"teacher": teacher[room], "room": room})
    df["psi"] = 0.13 * by(rng, df.teacher)
    return df.assign(y=df.psi + 0.1 * by(rng, room) + rng.normal(0, 0.5, len(df)))


def regions(seed, redraw=0.1):
    """Half of the variance of 300 firms' effects is that of 20 regions, which few movers leave."""
    rng = np.random.default_rng(seed)
    region = np.repeat(rng.integers(20, size=(3000, 1)), 4, axis=1)
    firm = 15 * region + rng.integers(15, size=region.shape)
    for t in range(1, 4):
        far = rng.random(3000) < redraw
        target = np.where(far, rng.integers(20, size=3000), firm[:, t - 1] // 15)
        moved = 15 * target + rng.integers(15, size=3000)
        firm[:, t] = np.where(rng.random(3000) < 0.3, moved, firm[:, t - 1])
    df = pd.DataFrame({"worker": np.arange(firm.size) // 4, "firm": firm.ravel()})
    df["psi"] = 0.106 * (by(rng, df.firm // 15) + by(rng, df.firm))
    return df.assign(y=0.35 * by(rng, df.worker) + df.psi + rng.normal(0, 0.2, len(df)))


def autoregressive(rng, df, rho):
    """Errors of variance one that follow an AR(1) within each spell of a balanced panel."""
    years = df.year.nunique()
    firm, e = df.firm.to_numpy().reshape(-1, years), rng.normal(size=(len(df) // years, years))
    for t in range(1, years):
        carried = rho * e[:, t - 1] + np.sqrt(1 - rho**2) * e[:, t]
        e[:, t] = np.where(firm[:, t] == firm[:, t - 1], carried, e[:, t])
    return e.ravel()
