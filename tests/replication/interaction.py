"""The three estimators of the Tukey interaction: python -m tests.replication.interaction [DRAWS]

The graph is that of the example's movers. Each instrument correlates at 0.9 with its effect.
"""

import sys
import warnings

import numpy as np

import netreg as nr
from tests.replication import kss
from tests.replication.tables import print_table
from tests.support.panels import AKM

METHODS = ("packed", "pooled", "score")


def with_instruments(df):
    df, rng = kss.with_truth(df), np.random.default_rng(3)
    df["alpha"], df["psi"] = 1.3 * (df["alpha"] - df["alpha"].mean()), 1.3 * df["psi"]
    for name, side, effect in (("skill", "worker", "alpha"), ("rank", "firm", "psi")):
        df[name] = df[effect] + rng.normal(0, df[effect].std() / 2, len(df))[df[side]]
    return df


def study(df, beta, errors, draws, formula=AKM):
    """For each method, how often it rejects β = 0 at 5%, and how often its 95% set covers."""
    rng, found = np.random.default_rng(0), []
    mean = df["alpha"] + df["psi"] + beta * df["alpha"] * df["psi"]
    truth = beta / (1 + beta * mean.mean())
    for _ in range(draws):
        drawn = df.assign(y=4.7 + mean + kss.draw_errors(df, errors, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nr.NetregWarning)
            res = nr.tukey(formula, drawn, instruments={"worker": "skill", "firm": "rank"}).fit()
        table = res.interaction_table()
        found.append([table["pvalue"] < 0.05, (table["lower"] < truth) & (truth < table["upper"])])
    return np.mean(found, axis=0)


def main(draws=500):
    df = with_instruments(kss.example_movers())
    designs = [(0, "by size"), (0, "at random"), (0, "match"), (0.25, "t"), (1, "t")]
    rows = ([str(b), e, *study(df, b, e, int(draws)).ravel()] for b, e in designs)
    header = ["β", "errors", *(f"{what}, {m}" for what in ("rejects", "covers") for m in METHODS)]
    print_table("Tests at 5% and sets at 95%", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
