"""The models of classes, flows and types, each on its own design: bias, errors and coverage.

    python -m tests.replication.grouped [DRAWS]

Each draw has new workers at the same firms. The truth is that of two million workers.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import netreg as nr
from tests.replication.tables import print_table
from tests.support import economies
from tests.support.panels import AKM

MANY = 2_000_000
PARTS = ["var(worker)", "var(firm)", "cov(worker, firm)"]
# Target weights that favour the better workers.
TARGETS = {nr.CRE: "1 + 4 * (alpha > 4.2)", nr.GroupedBLM: "1 + 2 * kind"}


def moments(frame, weights=None):
    return pd.Series(np.cov(frame.T, aweights=weights)[[0, 1, 0], [0, 1, 1]], PARTS)


def components(model, df, weighted=False, **options):
    res = model.from_formula(AKM, df, time="year", **options).fit()
    vc = res.variance_components(target_weights=df.eval(TARGETS[model]) if weighted else None)
    return vc.table.iloc[:3, -1], vc.bse[:3]


def cre(seed, weighted=False):
    return components(
        nr.CRE, economies.random_effects(seed), weighted, classes=pd.Series(np.arange(400) % 4)
    )


def mixture(seed, weighted=False):
    classes = pd.Series(np.arange(30) % 3)
    return components(nr.GroupedBLM, economies.mixture(seed), weighted, classes=classes, types=3)


def liml(seed):
    res = nr.BLM.from_formula(AKM, economies.lines(seed), time="year").fit("liml")
    return res.params.iloc[[0, 3]], res.bse.iloc[[0, 3]]


def sorkin(seed):
    res = nr.Sorkin.from_formula(AKM, economies.flows(seed), time="year").fit()
    return res.effects["firm"].rename(lambda _: "values"), res.effect_errors["firm"]


def true_types():
    """A worker's type is the mean of one of its matches, given all but that match's own draws."""
    df = economies.types(0, MANY)
    other = df["y"].to_numpy().reshape(-1, 2)[:, ::-1].ravel()
    firm = df.groupby("firm")["y"].transform("mean")
    return [np.cov(df["y"], other)[0, 1], firm.var(), np.cov(firm, other)[0, 1]]


def truths():
    drawn, typed = economies.random_effects(0, MANY), economies.mixture(0, MANY)
    true = nr.twfe("mean ~ fe(kind) + fe(group)", typed).fit().row_effects().iloc[:, :2]
    return {
        "`CRE`": (cre, moments(drawn[["alpha", "psi"]])),
        "`CRE`, target weights": (
            partial(cre, weighted=True),
            moments(drawn[["alpha", "psi"]], drawn.eval(TARGETS[nr.CRE])),
        ),
        "`GroupedBLM`": (mixture, moments(true)),
        "`GroupedBLM`, target weights": (
            partial(mixture, weighted=True),
            moments(true, typed.eval(TARGETS[nr.GroupedBLM])),
        ),
        "`BLM`, by LIML": (liml, [0.7, 1.3]),
        "`Sorkin`": (sorkin, economies.flows(0).groupby("firm")["value"].first()),
        "`BorovickovaShimer`": (
            lambda seed: components(nr.BorovickovaShimer, economies.types(seed)),
            true_types(),
        ),
    }


def main(draws=150):
    warnings.simplefilter("ignore", nr.NetregWarning)
    rows = []
    for name, (estimate, truth) in truths().items():
        found = [estimate(seed + 1) for seed in range(int(draws))]
        labels, (values, errors) = found[0][0].index, np.array(found).swapaxes(0, 1)
        gap = values - np.asarray(truth)
        measures = [np.asarray(truth), gap.mean(axis=0), errors.mean(axis=0) / gap.std(axis=0)]
        measures.append(np.mean(np.abs(gap) <= 1.96 * errors, axis=0))
        for label, v in (
            pd.DataFrame(measures, columns=labels).T.groupby(level=0, sort=False).mean().iterrows()
        ):
            rows.append([name, label, f"{v[0]:.4f}", f"{v[1]:.4f}", f"{v[2]:.2f}", f"{v[3]:.3f}"])
    print_table(
        "Models", ["model", "figure", "truth", "bias", "error over spread", "coverage"], rows
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
