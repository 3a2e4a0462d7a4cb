"""The benchmark's data. Every design has the columns worker, firm, y and x."""

from functools import partial

import numpy as np
import pandas as pd

from tests.support.panels import example

# workers, firms, years, yearly move rate, markets, share of moves that leave the market
ECONOMIES = {
    "small": (50_000, 5_000, 2, 0.21, 10, 0.10),
    "region": (930_000, 90_000, 2, 0.21, 50, 0.10),
    "region_x3": (2_790_000, 270_000, 2, 0.21, 150, 0.10),
    "region_x10": (9_300_000, 900_000, 2, 0.21, 500, 0.10),
    "bottleneck": (930_000, 90_000, 2, 0.21, 500, 0.01),
    "long": (2_000_000, 200_000, 6, 0.10, 100, 0.10),
    "nation": (10_000_000, 1_000_000, 6, 0.10, 400, 0.10),
}


def economy(n_workers, n_firms, n_years, move_rate, n_markets, far_share, seed=0):
    """Log-normal firm sizes, local markets, sorting, and more noise in small firms."""
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 1.6, n_firms)
    premium = 0.03 * np.log(size) + rng.normal(0, 0.14, n_firms)
    cumulative, market_size = np.cumsum(size) / size.sum(), n_firms // n_markets
    borders = np.append(0, cumulative[market_size - 1 :: market_size])

    def pick(bounds, n):
        return np.searchsorted(cumulative[:-1], rng.uniform(*bounds, n))

    history = [pick((0, 1), n_workers)]
    for _ in range(n_years - 1):
        employer = history[-1].copy()
        movers = np.flatnonzero(rng.random(n_workers) < move_rate)
        home = employer[movers] // market_size
        bounds = np.where(
            rng.random(len(movers)) < far_share, [[0], [1]], borders[[home, home + 1]]
        )
        employer[movers] = pick(bounds, len(movers))
        history.append(employer)
    ability = 4.7 + 0.6 * premium[history[0]] + rng.normal(0, 0.32, n_workers)
    firm = np.column_stack(history).ravel()
    worker, period = np.divmod(np.arange(len(firm)), n_years)
    y = rng.normal(size=len(firm)) * (0.08 + 0.15 / np.sqrt(1 + size))[firm]
    alpha, psi = ability[worker], premium[firm]
    x = (rng.integers(20, 58, n_workers)[worker] + period - 40) ** 2 / 100
    columns = {"worker": worker, "firm": firm, "year": 2000 + period, "x": x, "y": alpha + psi + y}
    return pd.DataFrame(columns | {"alpha": alpha, "psi": psi}, copy=False)


def _with_outcome(worker, firm):
    rng = np.random.default_rng(1)
    alpha, psi = rng.normal(0, 0.3, worker.max() + 1), rng.normal(0, 0.2, firm.max() + 1)
    x, noise = rng.normal(size=(2, len(firm)))
    y = alpha[worker] + psi[firm] + 0.1 * noise
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})


def _movers(origin, destination, copies=1):
    ends = np.repeat(np.column_stack([origin, destination]), copies, axis=0)
    return _with_outcome(np.arange(ends.size) // 2, ends.ravel())


def ring(n=50_000):
    return _movers(np.arange(n), (np.arange(n) + 1) % n, 5)


def grid(side=300):
    at = np.arange(side**2).reshape(side, side)
    return _movers(np.append(at[1:], at[:, 1:]), np.append(at[:-1], at[:, :-1]), 2)


def cliques(n=1_000, size=30):
    first = size * np.arange(n)
    a, b = (np.add.outer(first, side).ravel() for side in np.triu_indices(size, 1))
    links = np.tile(first[1:], 2)
    return _movers(np.append(a, links), np.append(b, links - 1))


def _medium():
    return economy(250_000, 25_000, 4, 0.15, 20, 0.10)


def giant_firm():
    df = _medium()
    return df.assign(firm=df["firm"].where(df["firm"] % 2 == 1, 0))


def busy_workers():
    """Ten workers are seen at 5,000 firms each."""
    df, rng = _medium(), np.random.default_rng(2)
    worker = np.append(df["worker"], 250_000 + np.arange(50_000) // 5_000)
    return _with_outcome(worker, np.append(df["firm"], rng.integers(25_000, size=50_000)))


def table(side=1_000):
    return _with_outcome(*np.divmod(np.arange(side**2), side))


def more_terms(n_terms):
    df, rng = _medium(), np.random.default_rng(3)
    occupation = rng.integers(500, size=(250_000, 2))[df["worker"], df["year"] // 2 % 2]
    extra = {"fe3": occupation, "fe4": df["year"]}
    return df.assign(**dict(list(extra.items())[: n_terms - 2]))


def covariates(k=100):
    df = _medium()
    more = np.random.default_rng(4).normal(size=(len(df), k - 1))
    return df.join(pd.DataFrame(more).add_prefix("x"))


def text_ids():
    df = _medium()
    return df.assign(
        worker=df["worker"].map("p{:08x}".format), firm=df["firm"].map("firm-{}".format)
    )


def unordered_x10():
    """`region_x10`, with its firms' ids in no order."""
    df = economy(*ECONOMIES["region_x10"])
    return df.assign(firm=np.random.default_rng(9).permutation(df["firm"].max() + 1)[df["firm"]])


def cube(side=40):
    at = np.arange(side**3).reshape(side, side, side)
    return _movers(
        np.tile(at.ravel(), 3), np.concatenate([np.roll(at, 1, k).ravel() for k in range(3)]), 2
    )


def power_law(m=500_000):
    weights = np.arange(1, 60_001) ** -0.9
    return _movers(
        *np.random.default_rng(5).choice(len(weights), (2, m), p=weights / weights.sum())
    )


def coastline(n=40_000, m=500_000):
    """Firms along a line, with moves of up to 100 places, and ids and rows in no order."""
    rng = np.random.default_rng(6)
    origin, name = rng.integers(n - 100, size=m), rng.permutation(n)
    df = _movers(name[origin], name[origin + rng.integers(1, 101, m)])
    return df.sample(frac=1, random_state=0).reset_index(drop=True)


def towns(side=200, m=400_000):
    """Firms on a map, with moves of a few places, and ids in no order."""
    rng = np.random.default_rng(7)
    origin, name = rng.integers(side, size=(2, m)), rng.permutation(side**2).reshape(side, side)
    destination = (origin + np.rint(rng.normal(0, 3, (2, m))).astype(int)) % side
    return _movers(name[tuple(origin)], name[tuple(destination)])


def schools(n=1_500, teachers=20, pupils=200_000):
    """Each pupil has five teachers, and 3% of lessons are in the next school."""
    rng, pupil = np.random.default_rng(8), np.arange(5 * pupils) // 5
    school = (pupil % n + (rng.random(len(pupil)) < 0.03)) % n
    return _with_outcome(pupil, school * teachers + rng.integers(teachers, size=len(pupil)))


HARD = {
    "ring": ring,
    "grid": grid,
    "cliques": cliques,
    "giant_firm": giant_firm,
    "busy_workers": busy_workers,
    "table": table,
    "three_terms": partial(more_terms, 3),
    "four_terms": partial(more_terms, 4),
    "covariates": covariates,
    "text_ids": text_ids,
    "coastline": coastline,
    "schools": schools,
}
# Not to be used for tuning: these check that the tuning carries over.
HELD_BACK = {"cube": cube, "power_law": power_law, "towns": towns}
DESIGNS = {name: partial(economy, *spec) for name, spec in ECONOMIES.items()} | HARD | HELD_BACK
DESIGNS |= {"example": example, "unordered_x10": unordered_x10}
